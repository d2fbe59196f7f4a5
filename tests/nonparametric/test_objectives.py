"""The log-likelihoods that the solver compares, and their gradients."""

import jax
import numpy as np
import pytest

from jaxmsm.core.discrete.em import uniform
from jaxmsm.core.discrete.graph import Graph
from jaxmsm.core.discrete.hazards import capped, capped_gradient
from jaxmsm.data.building import build_panel
from jaxmsm.estimators.jumps import pose
from jaxmsm.nonparametric.grid import lay_on_grid
from jaxmsm.nonparametric.objectives.evaluation import Parameters
from jaxmsm.nonparametric.options import resolve
from tests.reference import CASES, study


def test_rows_that_miss_one_by_rounding_do_not_change_the_log_likelihood():
    panel = build_panel(*study(CASES["scenario4_n100"]))
    options = resolve(panel.model, "npmle", "kkt", None, None, 1, 0)
    objective = pose(lay_on_grid(panel), options, None).objective(panel.weights)
    with jax.enable_x64(True):
        matrices = np.asarray(
            objective.graph.with_stays(uniform(objective.graph, objective.n_bins))
        )
        point = objective.evaluate(matrices, Parameters())
        # Every subject at risk in every bin would gain this much, some 1e-8 in all.
        inflated = point.moved(matrices * (1 + 1e-12))
    assert inflated.log_likelihood == pytest.approx(point.log_likelihood, abs=1e-11)


def test_the_gradient_past_the_cap_is_that_of_the_capped_hazards():
    graph = Graph(np.array([0, 0, 1]), np.array([1, 2, 2]), np.zeros(3, bool))
    hazards = np.array([[900.0, 3.0], [400.0, 2.0], [20.0, 2000.0]])
    slope = np.random.default_rng(0).normal(size=hazards.shape)
    steps = 1e-3 * np.eye(hazards.size).reshape(-1, *hazards.shape)
    changes = [capped(hazards + step, graph) - capped(hazards - step, graph) for step in steps]
    differences = [np.vdot(slope, change) / 2e-3 for change in changes]
    np.testing.assert_allclose(
        capped_gradient(hazards, slope, graph).ravel(), differences, atol=1e-9
    )
