"""Run the paper's EM on the device, and come back now and then for progress and Ctrl-C.

The loop is `jaxmsm.core.discrete.em`, which `jaxmsm.core.fit_em` runs too.
"""

import sys
from typing import NamedTuple

import jax
import numpy as np

from jaxmsm.core.compiling import Kernel, kernel
from jaxmsm.core.discrete import em
from jaxmsm.core.discrete.em import Update
from jaxmsm.core.discrete.graph import Matrices
from jaxmsm.fitting.loop import Solution, Status
from jaxmsm.nonparametric.objectives.aggregated import AggregatedObjective, padded_matrices
from jaxmsm.nonparametric.objectives.base import JumpsPoint
from jaxmsm.nonparametric.objectives.evaluation import Parameters, Pass
from jaxmsm.nonparametric.stopping import Observer, Stopping

# One call to the device makes at most so many updates, over so many bins and intervals in all.
_MOST_UPDATES_AT_ONCE, _MOST_BINS_AND_INTERVALS_AT_ONCE = 256, 1 << 20
_STATUS = {
    em.CONVERGED: Status.CONVERGED,
    em.OUT_OF_ITERATIONS: Status.OUT_OF_ITERATIONS,
    em.NOT_FINITE: Status.NOT_FINITE,
}

_run: Kernel = kernel(em.run)


class _ReportedUpdate(NamedTuple):
    log_likelihood: float
    violation: float


def run_em(
    update: Update,
    objective: AggregatedObjective,
    matrices: Matrices,
    stopping: Stopping,
    observe: Observer | None = None,
) -> Solution[JumpsPoint]:
    packed, graph = jax.device_put(objective.data.packed()), objective.graph
    first = padded_matrices(matrices, objective.graph, packed.known.shape[1])
    state = em.start(first, _MOST_UPDATES_AT_ONCE, np.zeros)
    given = packed, graph, objective.n, em.Method(update, stopping.criterion), float(stopping.tol)
    at_once = int(
        np.clip(
            _MOST_BINS_AND_INTERVALS_AT_ONCE // (objective.n_bins + objective.weight.size),
            1,
            _MOST_UPDATES_AT_ONCE,
        )
    )
    parts, done = [], -1
    while int(state.status) == em.RUNNING:
        state = _run(state, *given, min(stopping.max_iter, sys.maxsize), done + at_once)
        updates = np.arange(done, int(state.n_iter)) + 1
        done = int(state.n_iter)
        parts.append(np.asarray(state.history)[updates % _MOST_UPDATES_AT_ONCE])
        if observe is not None:
            for row in parts[-1][updates > 0].tolist():
                observe(_ReportedUpdate(*row))

    found, gradient, at_risk = (np.asarray(x)[:, : objective.n_bins] for x in state.estimate[:3])
    with np.errstate(invalid="ignore"):  # An impossible start has infinite slopes.
        last = Pass(float(state.estimate.log_likelihood), gradient - at_risk, at_risk)
    point = JumpsPoint(objective, found, Parameters(), last)
    return Solution(point, _STATUS[int(state.status)], *np.concatenate(parts).T)
