"""The kernels against sums over all paths, the paper's formulas and plain products."""

from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxmsm
from jaxmsm import core
from jaxmsm.core.discrete import aggregation
from jaxmsm.core.discrete.products import build_tables, locate, padded_bins
from tests import oracle
from tests.reference import CASES, study


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def random_jumps(seed, intervals):
    return np.random.default_rng(seed).uniform(
        0.02, 0.3, (intervals.n_bins, intervals.n_transitions)
    )


def as_table(jumps, times, model):
    rows = [
        (time, *pair, size)
        for time, sizes in zip(times[1:], jumps, strict=True)
        for pair, size in zip(model.transitions, sizes, strict=True)
    ]
    return pd.DataFrame(rows, columns=["time", "from_state", "to_state", "estimate"])


def e_step(visits, model, seed):
    """Give random jumps, and what the package says of them."""
    intervals = jaxmsm.prepare(visits, model)
    jumps = random_jumps(seed, intervals)
    start = as_table(jumps, intervals.times, model)
    with pytest.warns(jaxmsm.ConvergenceWarning):
        fit = jaxmsm.fit(visits, model, method="multinomial", init=start, max_iter=0)
    table = fit.kkt.table()
    moves = (table["estimate"] * table["gradient"]).to_numpy().reshape(jumps.shape)
    return jumps, fit, moves, table["multiplier"].to_numpy().reshape(jumps.shape)


@pytest.mark.parametrize("seed", range(10))
def test_likelihood_and_e_step_equal_a_sum_over_all_paths(seed, monkeypatch):
    if seed % 2:
        monkeypatch.setattr(aggregation, "_CHUNK", 2)
    table, model = oracle.random_study(seed)
    jumps, fit, moves, at_risk = e_step(
        jaxmsm.Visits(table, weights="weight", weight_type="frequency"), model, seed
    )
    values, expected = oracle.by_enumeration(
        table, model, fit.times, lambda row: oracle.matrices(jumps, model)
    )
    weights = table.groupby("id")["weight"].first()
    assert fit.log_likelihood == pytest.approx(weights @ values, abs=1e-11)
    np.testing.assert_allclose(moves, expected[:, model.sources, model.targets], atol=1e-12)
    np.testing.assert_allclose(at_risk, expected.sum(axis=2)[:, model.sources], atol=1e-12)


@pytest.mark.parametrize("name", ["scenario1_n100", "scenario4_n100"])
def test_e_step_equals_the_papers_formulas(name):
    visits, model = study(CASES[name])
    table = visits.to_frame().astype({"id": int, "state": int}).query("id <= 12")
    jumps, fit, moves, at_risk = e_step(table, model, 0)
    expected, present = oracle.by_the_paper(table, model, fit.times, jumps)
    np.testing.assert_allclose(moves, expected, atol=1e-11)
    np.testing.assert_allclose(at_risk, present[:, model.sources], atol=1e-11)


@pytest.mark.parametrize("roomy", [False, True])
@pytest.mark.parametrize("n_bins", [1, 95, 96, 700])
def test_tables_give_the_product_over_any_range_even_of_singular_matrices(n_bins, roomy):
    rng, size = np.random.default_rng(n_bins), padded_bins(n_bins)
    matrices = rng.dirichlet(np.full(3, 0.05), (size, 3)) * 0.1 + 0.9 * np.eye(3)
    matrices[rng.integers(n_bins)] = [[0, 1, 0], [0, 1, 0], [0, 0, 1]]
    left = rng.integers(0, n_bins + 1, 300)
    right = np.minimum(left + rng.geometric(1 / rng.choice([2, 200], 300)) - 1, n_bins)
    (head, middle, tail), short = locate(left, right, size, roomy)
    within, across = map(np.asarray, jax.jit(build_tables)(np.moveaxis(matrices, 0, 2), short))
    found = within[head].mT @ across[middle] @ within[tail]
    expected = [
        reduce(np.matmul, matrices[a:b], np.eye(3)) for a, b in zip(left, right, strict=True)
    ]
    np.testing.assert_allclose(found, expected, atol=1e-13)


@pytest.mark.parametrize("seed", [1, 4])
def test_subjects_own_hazards_equal_a_sum_over_all_paths(seed):
    table, model = oracle.random_study(seed)
    intervals = jaxmsm.prepare(table, model)
    hazards = 3 * random_jumps(seed, intervals)
    log_ratios = np.random.default_rng(seed).normal(size=(12, 4))

    def matrices_at(row):
        own = hazards * np.exp(log_ratios[row["id"]])
        total = own @ (model.sources[:, None] == model.sources)
        return oracle.matrices(own / total * (1 - np.exp(-total)), model)

    expected, _ = oracle.by_enumeration(table, model, intervals.times, matrices_at)
    found = core.subject_log_likelihoods(hazards, log_ratios, intervals)
    np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.fixture(scope="module")
def example():
    visits, model = study(CASES["scenario1_n100"])
    return jaxmsm.prepare(visits, model), jaxmsm.fit(visits, model, starts=1)


def test_public_em_reproduces_the_reference_inside_a_scan(example):
    intervals, _ = example

    @jax.jit
    def run(intervals):
        def update(jumps, _):
            return core.em_step(jumps, intervals), core.log_likelihood(jumps, intervals)

        return jax.lax.scan(update, core.uniform_jumps(intervals), length=21)[1]

    expected = CASES["scenario1_n100"]["multinomial_after_0_1_20_updates"]
    np.testing.assert_allclose(np.asarray(run(intervals))[[0, 1, 20]], expected, atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    ("method", "criterion"), [("multinomial", "intensity"), ("poisson", "reduced_gradient")]
)
def test_the_public_loop_is_the_estimators_under_jit_and_vmap(example, method, criterion):
    intervals, options = example[0], {"method": method, "criterion": criterion}
    start, tolerances = core.uniform_jumps(intervals), np.array([0.3, 0.01])
    each = jax.vmap(lambda tol, data: core.fit_em(start, data, tol=tol, **options), (0, None))
    found = jax.jit(each)(tolerances, intervals)
    assert found.n_iter[0] < found.n_iter[1]
    for k, tol in enumerate(tolerances):
        fit = jaxmsm.fit(*study(CASES["scenario1_n100"]), tol=tol, **options)
        assert (found.n_iter[k], found.converged[k]) == (fit.n_iter, True)
        assert found.kkt_violation[k] == pytest.approx(fit.kkt.max_violation, rel=1e-9)
        np.testing.assert_allclose(found.jumps[k], fit.jump_array, atol=1e-12)


def test_the_public_loop_reproduces_the_reference_and_says_when_it_cannot_start(example):
    intervals, expected = example[0], CASES["scenario1_n100"]["multinomial_after_0_1_20_updates"]
    start = core.uniform_jumps(intervals)
    for updates, value in zip((0, 1, 20), expected, strict=True):
        found = core.fit_em(start, intervals, tol=0.0, max_iter=updates)
        assert (found.n_iter, found.converged) == (updates, False)
        assert found.log_likelihood == pytest.approx(value, abs=1e-6)
    stuck = core.fit_em(0 * start, intervals, tol=1.0, max_iter=2**63 - 1)
    assert (stuck.n_iter, stuck.converged, stuck.log_likelihood) == (0, False, -np.inf)
    with pytest.raises(ValueError, match="method must be one of"):
        core.fit_em(start, intervals, method="npmle")


def test_core_agrees_with_the_fit(example):
    intervals, fit = example
    both = np.stack([fit.jump_array, core.uniform_jumps(intervals)])
    certified, uniform = jax.vmap(core.kkt_violation, (0, None))(both, intervals)
    assert certified == pytest.approx(fit.kkt.max_violation, abs=1e-12)
    assert uniform > 1e-2
    np.testing.assert_allclose(
        core.product_integral(fit.jump_array, intervals)[200],
        fit.transition_matrix(0, intervals.times[200]),
        atol=1e-13,
    )


def test_derivatives_are_finite_and_right_at_zero_jumps(example):
    intervals, fit = example
    hazards = np.minimum(fit.jump_array, 0.5)
    assert (hazards == 0).mean() > 0.9

    def pooled(hazards, beta):
        return core.log_likelihood(
            core.jumps_from_hazards(hazards * jnp.exp(beta), intervals), intervals
        )

    def by_subject(hazards, beta):
        return core.subject_log_likelihoods(hazards, beta, intervals).sum()

    def derivatives(function):
        both = jax.jit(lambda *at: (jax.grad(function)(*at), jax.hessian(function, 1)(*at)))
        return both(hazards, np.array([0.3, -0.2, 0.1]))

    for one, other in zip(derivatives(pooled), derivatives(by_subject), strict=True):
        assert np.isfinite(one).all()
        np.testing.assert_allclose(one, other, rtol=1e-8, atol=1e-9)


def test_core_refuses_float32_and_wrong_shapes(example):
    intervals, fit = example
    with jax.enable_x64(False), pytest.raises(RuntimeError, match="float64"):
        core.log_likelihood(fit.jump_array, intervals)
    with pytest.raises(ValueError, match=r"\[bins, transitions\]"):
        core.log_likelihood(fit.jump_array[1:], intervals)
    with pytest.raises(ValueError, match=r"values\[:, None\]"):
        core.subject_log_likelihoods(fit.jump_array, np.zeros(100), intervals)
