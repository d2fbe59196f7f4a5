"""The one loop, and each reason that it gives for stopping."""

from typing import NamedTuple

import numpy as np
import pytest

import jaxmsm
from jaxmsm.core.discrete import em
from jaxmsm.fitting.loop import Status, iterate
from tests.reference import CASES, study


class Estimate(NamedTuple):
    log_likelihood: float
    violation: float


@pytest.mark.parametrize(
    ("steps", "max_iter", "status", "reached"),
    [
        ([(-2, 1), (-1, 0), (0, 0)], 5, Status.CONVERGED, [-3, -2, -1]),
        ([(-2, 1), (-1, 0)], 2, Status.CONVERGED, [-3, -2, -1]),
        ([(-2, 1), (-1, 0)], 1, Status.OUT_OF_ITERATIONS, [-3, -2]),
        ([(-2, 0)], 0, Status.OUT_OF_ITERATIONS, [-3]),
        ([(-2, 1)], 5, Status.STALLED, [-3, -2]),
        ([(-2, 1), (-np.inf, 0)], 5, Status.NOT_FINITE, [-3, -2]),
        ([(-2, np.nan)], 5, Status.NOT_FINITE, [-3]),
    ],
)
def test_the_loop_says_why_it_stopped(steps, max_iter, status, reached):
    points = (Estimate(*step) for step in steps)
    solution = iterate(Estimate(-3, 1), points, lambda _, new: new.violation == 0, max_iter)
    assert (solution.status, solution.log_likelihoods.tolist()) == (status, reached)
    assert solution.point.log_likelihood == reached[-1]


def test_a_fit_that_meets_no_finite_likelihood_says_so(monkeypatch):
    def nobody_moves(matrices, gradient, graph, n):
        return graph.with_stays(0 * graph.split(matrices)[0])

    monkeypatch.setitem(em.UPDATES, "multinomial", nobody_moves)
    with pytest.warns(jaxmsm.ConvergenceWarning, match="no finite likelihood"):
        fit = jaxmsm.fit(*study(CASES["scenario1_n100"]), method="multinomial")
    assert (fit.converged, fit.n_iter) == (False, 0)
