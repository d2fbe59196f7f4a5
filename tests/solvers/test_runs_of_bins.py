"""The short cut of a fit with covariates, over bins in which nobody can move unseen."""

import jax
import numpy as np
import pytest

import jaxmsm
from jaxmsm.core.discrete.hazards import to_matrices
from jaxmsm.data.design import build_design
from jaxmsm.data.grid import lay_on_grid
from jaxmsm.data.panel import build_panel
from jaxmsm.estimators.nonparametric import pose
from jaxmsm.estimators.options import resolve
from jaxmsm.solvers.objectives import proportional
from jaxmsm.solvers.objectives.evaluation import Parameters
from tests import oracle


@pytest.mark.filterwarnings("ignore::jaxmsm.DataWarning")
@pytest.mark.parametrize("place", [2, 4], ids=["inside", "in the last bin too"])
@pytest.mark.slow
def test_runs_equal_a_scan_over_every_bin(monkeypatch, place):
    monkeypatch.setattr(proportional, "_STEPS_SAVED", 0)
    (table, model), rng = oracle.random_study(38), np.random.default_rng(0)
    table["x"] = rng.normal(size=len(table))
    panel, design = build_design(build_panel(jaxmsm.Visits(table, weights="weight"), model), "x")
    problem = pose(lay_on_grid(panel, 5), resolve(model, "npmle", "kkt", None, None, 5, 0), design)
    objective = problem.with_covariates(panel.weights)
    graph = objective.graph
    hazards = rng.uniform(0.01, 0.2, (graph.n_transitions, objective.n_bins))
    # Visits then fall inside a run.
    hazards *= graph.exact[graph.target, None] | (np.arange(objective.n_bins) % 5 == place)
    matrices, beta = to_matrices(hazards, graph), rng.normal(size=graph.n_transitions) / 2

    with jax.enable_x64(True):
        full = objective.evaluate(matrices, Parameters(beta))
        quick = objective.on_support(full).evaluate(matrices, Parameters(beta))
    assert (objective.unobserved.chained & objective.unobserved.exact).any()
    assert quick.objective.unseen.sum() < objective.n_bins / 4
    assert np.isfinite(full.log_likelihood)
    assert quick.log_likelihood == pytest.approx(full.log_likelihood, abs=1e-11)
    np.testing.assert_allclose(quick.score, full.score, atol=1e-11)
    np.testing.assert_allclose(
        quick.reduced_gradient[matrices > 0], full.reduced_gradient[matrices > 0], atol=1e-10
    )
    np.testing.assert_allclose(quick.exposure, full.exposure, atol=1e-11)
