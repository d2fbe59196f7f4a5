"""The short cut of a fit with covariates, over bins in which nobody can move unseen."""

import jax
import numpy as np
import pytest

import jaxmsm
from jaxmsm.core.hazards import to_entries
from jaxmsm.data.design import build_design
from jaxmsm.data.grid import grid_links
from jaxmsm.data.panel import build_panel
from jaxmsm.estimators.nonparametric import pose
from jaxmsm.estimators.options import resolve
from jaxmsm.solvers import proportional
from jaxmsm.solvers.surface import Parameters
from tests import oracle


@pytest.mark.filterwarnings("ignore::jaxmsm.DataWarning")
def test_strides_equal_a_scan_over_every_bin(monkeypatch):
    monkeypatch.setattr(proportional, "_STEPS_SAVED", 0)
    (table, model), rng = oracle.random_study(38), np.random.default_rng(0)
    table["x"] = rng.normal(size=len(table))
    panel, design = build_design(build_panel(jaxmsm.Visits(table, weights="weight"), model), "x")
    problem = pose(grid_links(panel, 5), resolve(model, "npmle", "kkt", None, None, 5, 0), design)
    surface = problem.proportional(panel.weights)
    graph = surface.graph
    hazards = rng.uniform(0.01, 0.2, (graph.n_transitions, surface.n_bins))
    # Visits then fall inside a stride.
    hazards *= graph.exact[graph.target, None] | (np.arange(surface.n_bins) % 5 == 2)
    entries, beta = to_entries(hazards, graph), rng.normal(size=graph.n_transitions) / 2

    with jax.enable_x64(True):
        full = surface.evaluate(entries, Parameters(beta))
        quick = surface.on_support(full).evaluate(entries, Parameters(beta))
    assert (surface.hidden.chained & surface.hidden.exact).any()
    assert quick.surface.unseen.sum() < surface.n_bins / 4
    assert np.isfinite(full.log_likelihood)
    assert quick.log_likelihood == pytest.approx(full.log_likelihood, abs=1e-11)
    np.testing.assert_allclose(quick.score, full.score, atol=1e-11)
    np.testing.assert_allclose(quick.excess[entries > 0], full.excess[entries > 0], atol=1e-10)
    np.testing.assert_allclose(quick.exposure, full.exposure, atol=1e-11)
