"""The pass with covariates, against autodiff, and its short cuts over runs of bins."""

from functools import reduce

import jax
import numpy as np
import pytest

import jaxmsm
from jaxmsm.core.discrete.hazards import hazard_gradient, to_matrices
from jaxmsm.core.discrete.runs import runs_of_bins
from jaxmsm.data.building import build_panel
from jaxmsm.design.matrix import build_design
from jaxmsm.estimators.jumps import pose
from jaxmsm.nonparametric.grid import lay_on_grid
from jaxmsm.nonparametric.objectives import walking
from jaxmsm.nonparametric.objectives.certificate import rising_stays
from jaxmsm.nonparametric.objectives.evaluation import Parameters
from jaxmsm.nonparametric.objectives.full_grid import on_full_grid
from jaxmsm.nonparametric.options import resolve
from tests import oracle


def objective_of(table, model, rng):
    table = table.assign(x=table.get("x", rng.normal(size=len(table))))
    panel, design = build_design(
        build_panel(jaxmsm.Visits(table, weights="weight", weight_type="frequency"), model), "x"
    )
    problem = pose(lay_on_grid(panel, 5), resolve(model, "npmle", "kkt", None, None, 5, 0), design)
    return problem.objective(panel.weights)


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


def assert_same(found, expected, cells):
    assert np.isfinite(expected.log_likelihood)
    assert found.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-11)
    np.testing.assert_allclose(found.score, expected.score, atol=1e-11)
    np.testing.assert_allclose(found.expected_moves, expected.expected_moves, atol=1e-11)
    slopes = (point.reduced_gradient[cells] for point in (found, expected))
    np.testing.assert_allclose(*slopes, atol=1e-10)


@pytest.mark.filterwarnings("ignore::jaxmsm.DataWarning")
@pytest.mark.parametrize("seed", [4, 20, 38])
@pytest.mark.slow
def test_the_pass_gives_the_gradient_of_the_pure_likelihood(seed, monkeypatch):
    monkeypatch.setattr(walking, "_BLOCK", (2, 1))
    (table, model), rng = oracle.random_study(seed), np.random.default_rng(0)
    table["x"] = rng.normal(size=table["id"].max() + 1)[table["id"]]
    objective = objective_of(table, model, rng)
    visits = jaxmsm.Visits(table, weights="weight", weight_type="frequency")
    intervals, graph = jaxmsm.prepare(visits, model, substeps=5), objective.graph
    panel, design = build_design(build_panel(visits, model), "x")
    hazards = rng.uniform(0.01, 0.2, (graph.n_transitions, objective.n_bins))
    beta = rng.normal(size=graph.n_transitions) / 2

    def total(hazards, beta):
        log_ratios = design.matrix[panel.first] * beta
        each = jaxmsm.core.subject_log_likelihoods(hazards.T, log_ratios, intervals)
        return intervals.weights @ each

    with jax.enable_x64(True):
        point = objective.evaluate(to_matrices(hazards, graph), Parameters(beta))
        value, (slope, score) = jax.value_and_grad(total, (0, 1))(hazards, beta)
    assert objective.weight.size > 2
    assert point.log_likelihood == pytest.approx(float(value), abs=1e-10)
    np.testing.assert_allclose(point.score, score, atol=1e-10)
    found = hazard_gradient(point.matrices, point.reduced_gradient, graph)
    np.testing.assert_allclose(found, slope, atol=1e-9)


@pytest.mark.filterwarnings("ignore::jaxmsm.DataWarning")
@pytest.mark.slow
def test_the_pass_on_the_support_has_the_right_gradient_there():
    rng = np.random.default_rng(0)
    objective, hazards = one_move_a_bin(rng)
    estimate = to_matrices(hazards, objective.graph), Parameters(rng.normal(size=3) / 2)
    with jax.enable_x64(True):
        full, quick = (x.evaluate(*estimate) for x in (objective, objective.confined(hazards > 0)))
    assert runs_of_bins(hazards > 0, objective.graph)[-1] < objective.n_bins / 2
    assert_same(quick, full, estimate[0] > 0)


@pytest.mark.filterwarnings("ignore::jaxmsm.DataWarning")
@pytest.mark.parametrize("place", [2, 4], ids=["inside", "in the last bin too"])
@pytest.mark.slow
def test_runs_equal_a_scan_over_every_bin(place):
    rng = np.random.default_rng(0)
    objective = objective_of(*oracle.random_study(38), rng)
    graph = objective.graph
    # Visits then fall inside a run.
    movable = graph.dated[:, None] | (np.arange(objective.n_bins) % 5 == place)
    hazards = rng.uniform(0.01, 0.2, movable.shape) * movable
    estimate = to_matrices(hazards, graph), Parameters(rng.normal(size=graph.n_transitions) / 2)
    with jax.enable_x64(True):
        full, quick = (x.evaluate(*estimate) for x in (objective, objective.confined(movable)))
    assert (objective.unobserved.chained & objective.unobserved.exact).any()
    assert_same(quick, full, estimate[0] > 0)
    np.testing.assert_allclose(quick.exposure, full.exposure, atol=1e-11)


@pytest.mark.filterwarnings("ignore::jaxmsm.DataWarning")
@pytest.mark.parametrize("seed", [15, 20, 38])
@pytest.mark.slow
def test_the_bins_with_a_jump_give_the_gradient_in_all_the_others(seed):
    rng = np.random.default_rng(0)
    objective = objective_of(*oracle.random_study(seed), rng)
    graph = objective.graph
    jumping = objective.timed | (np.arange(objective.n_bins) % 5 == 1)
    hazards = rng.uniform(0.01, 0.2, jumping.shape) * jumping
    estimate = to_matrices(hazards, graph), Parameters(rng.normal(size=graph.n_transitions) / 2)
    with jax.enable_x64(True):
        full, quick = objective.evaluate(*estimate), on_full_grid(objective, *estimate)
    assert quick.kept.size < 0.9 * objective.n_bins
    assert_same(quick, full, slice(None))
    for name in "at_risk", "exposure":
        cells = (graph.jumps(getattr(point, name)) for point in (quick, full))
        np.testing.assert_allclose(*cells, atol=1e-10)


def test_a_stay_is_probed_alike_over_runs_of_bins(monkeypatch):
    rng = np.random.default_rng(0)
    objective, hazards = one_move_a_bin(rng)
    hazards[2, 13] = 20
    estimate = to_matrices(hazards, objective.graph), Parameters(rng.normal(size=3) / 2)
    with jax.enable_x64(True):
        point = objective.evaluate(*estimate)
        found = point.kkt_gradient
        monkeypatch.setattr(type(objective), "confined", lambda self, movable: self)
        expected = objective.evaluate(*estimate).kkt_gradient
    assert rising_stays(point.matrices, point.found, point.graph).any()
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)
