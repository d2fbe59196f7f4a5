"""The short cut of a fit with covariates, over runs of bins that one step can take."""

from functools import reduce

import jax
import numpy as np
import pytest

import jaxmsm
from jaxmsm.core.discrete.hazards import to_matrices
from jaxmsm.core.discrete.runs import runs_between, runs_of_bins
from jaxmsm.data.building import build_panel
from jaxmsm.design.matrix import build_design
from jaxmsm.estimators.nonparametric import pose
from jaxmsm.nonparametric.grid import lay_on_grid
from jaxmsm.nonparametric.objectives import proportional
from jaxmsm.nonparametric.objectives.evaluation import Parameters
from jaxmsm.nonparametric.options import resolve
from tests import oracle


def objective_of(table, model, rng):
    table = table.assign(x=rng.normal(size=len(table)))
    panel, design = build_design(
        build_panel(jaxmsm.Visits(table, weights="weight", weight_type="frequency"), model), "x"
    )
    problem = pose(lay_on_grid(panel, 5), resolve(model, "npmle", "kkt", None, None, 5, 0), design)
    return problem.with_covariates(panel.weights)


def one_move_a_bin(rng):
    table = jaxmsm.simulation.scenario(1, 20, 1).assign(weight=1)
    table = table.assign(time=np.ceil(table["time"])).drop_duplicates(["id", "time"], keep="last")
    objective = objective_of(table, jaxmsm.Model("1->2, 1->3, 2->3"), rng)
    hazards = rng.uniform(0.01, 0.2, (3, objective.n_bins))
    hazards *= np.arange(3)[:, None] == (np.arange(objective.n_bins) + 1) % 5 // 2
    return objective, hazards


@pytest.mark.filterwarnings("ignore::jaxmsm.DataWarning")
@pytest.mark.parametrize("seed", range(20))
def test_any_part_of_a_run_is_one_matrix_of_summed_hazards(seed):
    graph, rng = (
        lay_on_grid(build_panel(*oracle.random_study(seed))).graph,
        np.random.default_rng(seed),
    )
    hazards = rng.uniform(0.1, 1, (graph.n_transitions, 60))
    hazards *= rng.random(hazards.shape) < 1 / graph.n_transitions

    def between_visits(hazards):
        dense = np.zeros((hazards.shape[1], graph.n_states, graph.n_states))
        dense[:, graph.rows, graph.columns] = to_matrices(hazards, graph).T
        return dense * (np.eye(graph.n_states, dtype=bool) | ~graph.exact)

    runs, each = runs_of_bins(hazards > 0, graph), between_visits(hazards)
    assert runs[-1] < hazards.any(axis=0).sum() - 1
    for first, last in np.argwhere(np.triu(runs[:, None] == runs, 1)):
        summed = between_visits(hazards[:, first : last + 1].sum(axis=1, keepdims=True))[0]
        np.testing.assert_allclose(reduce(np.matmul, each[first : last + 1]), summed, atol=1e-14)


@pytest.mark.filterwarnings("ignore::jaxmsm.DataWarning")
@pytest.mark.slow
def test_the_pass_on_the_support_has_the_right_gradient_there(monkeypatch):
    monkeypatch.setattr(proportional, "FEW_INTERVALS", 0)
    monkeypatch.setattr(proportional, "_tables_pay", lambda *_: False)
    rng = np.random.default_rng(0)
    objective, hazards = one_move_a_bin(rng)
    matrices, beta = to_matrices(hazards, objective.graph), rng.normal(size=3) / 2
    with jax.enable_x64(True):
        full = objective.evaluate(matrices, Parameters(beta))
        quick = objective.on_support(matrices, full)[0].evaluate(matrices, Parameters(beta))
    assert quick.objective.runs[-1] < objective.n_bins / 2
    assert np.isfinite(full.log_likelihood)
    assert quick.log_likelihood == pytest.approx(full.log_likelihood, abs=1e-11)
    np.testing.assert_allclose(quick.score, full.score, atol=1e-11)
    np.testing.assert_allclose(
        quick.reduced_gradient[matrices > 0], full.reduced_gradient[matrices > 0], atol=1e-10
    )


@pytest.mark.filterwarnings("ignore::jaxmsm.DataWarning")
@pytest.mark.parametrize("place", [2, 4], ids=["inside", "in the last bin too"])
@pytest.mark.slow
def test_runs_equal_a_scan_over_every_bin(monkeypatch, place):
    monkeypatch.setattr(proportional, "_STEPS_SAVED", 0)
    rng = np.random.default_rng(0)
    objective = objective_of(*oracle.random_study(38), rng)
    graph = objective.graph
    hazards = rng.uniform(0.01, 0.2, (graph.n_transitions, objective.n_bins))
    # Visits then fall inside a run.
    unseen = np.arange(objective.n_bins) % 5 == place
    hazards *= graph.exact[graph.target, None] | unseen
    matrices, beta = to_matrices(hazards, graph), rng.normal(size=graph.n_transitions) / 2

    with jax.enable_x64(True):
        full = objective.evaluate(matrices, Parameters(beta))
        quick = objective.moving_unseen_in(unseen).evaluate(matrices, Parameters(beta))
    assert (objective.unobserved.chained & objective.unobserved.exact).any()
    assert quick.objective.unseen.sum() < objective.n_bins / 4
    assert np.isfinite(full.log_likelihood)
    assert quick.log_likelihood == pytest.approx(full.log_likelihood, abs=1e-11)
    np.testing.assert_allclose(quick.score, full.score, atol=1e-11)
    np.testing.assert_allclose(
        quick.reduced_gradient[matrices > 0], full.reduced_gradient[matrices > 0], atol=1e-10
    )
    np.testing.assert_allclose(quick.exposure, full.exposure, atol=1e-11)


def test_marked_bins_stand_alone_and_long_runs_are_cut():
    alone = np.array([0, 0, 0, 0, 1, 1, 0, 0, 0, 0, 0, 0, 0, 1], bool)
    assert runs_between(alone).tolist() == [0, 0, 0, 0, 1, 2, 3, 3, 3, 3, 3, 3, 3, 4]
    assert runs_between(alone, 3).tolist() == [0, 0, 0, 1, 2, 3, 4, 4, 4, 5, 5, 5, 6, 7]


@pytest.mark.filterwarnings("ignore::jaxmsm.DataWarning")
@pytest.mark.parametrize("seed", [15, 20, 38])
@pytest.mark.slow
def test_the_gradient_inside_runs_is_that_of_a_scan_over_every_bin(monkeypatch, seed):
    monkeypatch.setattr(proportional, "FEW_INTERVALS", 0)
    monkeypatch.setattr(proportional, "_DATED_PER_UNSEEN", 0)
    rng = np.random.default_rng(0)
    objective = objective_of(*oracle.random_study(seed), rng)
    graph, unseen = objective.graph, np.arange(objective.n_bins) % 5 == 2
    hazards = rng.uniform(0.01, 0.2, (graph.n_transitions, objective.n_bins))
    hazards *= graph.exact[graph.target, None] | unseen
    estimate = to_matrices(hazards, graph), Parameters(rng.normal(size=graph.n_transitions) / 2)
    with jax.enable_x64(True):
        full, quick = objective.evaluate(*estimate), objective.striding(unseen).evaluate(*estimate)
    assert quick.objective.runs[-1] < objective.n_bins / 2
    assert np.isfinite(full.log_likelihood)
    assert quick.log_likelihood == pytest.approx(full.log_likelihood, abs=1e-11)
    for name in "reduced_gradient", "at_risk", "exposure", "score":
        np.testing.assert_allclose(getattr(quick, name), getattr(full, name), atol=1e-10)
