"""The paper's EM algorithms, against another program's numbers and the paper's own equations."""

import numpy as np
import pytest

import jaxmsm
from jaxmsm import ConvergenceWarning, ModelError
from tests import oracle
from tests.reference import CASES, study

FIGURES = [(name, key) for name, case in CASES.items() for key in case if key.endswith("_updates")]


def after(updates, visits, model, method="multinomial", **options):
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        return jaxmsm.fit(visits, model, method=method, max_iter=updates, tol=0, **options)


@pytest.mark.parametrize(("name", "key"), FIGURES)
def test_updates_reproduce_the_reference(name, key, public_data):
    method, _, *counts, _ = key.split("_")
    counts = [int(count) for count in counts]
    fit = after(counts[-1], *study(CASES[name], public_data), method)
    assert (fit.n_iter, fit.converged, fit.kkt.satisfied) == (counts[-1], False, False)
    assert len(fit.jump_array) == CASES[name]["bins"]
    found = fit.history["log_likelihood"][counts]
    np.testing.assert_allclose(found, CASES[name][key], atol=1e-6, rtol=0)


def test_tandmobiel_stops_where_the_papers_run_did(public_data):
    expected = CASES["tandmobiel"]["multinomial_intensity_criterion_1e-4"]
    fit = jaxmsm.fit(*study(CASES["tandmobiel"], public_data), method="multinomial")
    assert (fit.n_iter, fit.converged, fit.kkt.satisfied) == (expected["updates"], True, False)
    assert fit.log_likelihood == pytest.approx(expected["log_likelihood_about"], abs=1e-3)


@pytest.fixture(scope="module")
def example():
    return study(CASES["scenario1_n100"])


@pytest.mark.parametrize("criterion", ["intensity", "likelihood", "reduced_gradient"])
def test_each_rule_stops_at_the_first_update_that_meets_it(example, criterion):
    tol = 1e-2 if criterion == "reduced_gradient" else 1e-3
    last = jaxmsm.fit(*example, method="multinomial", criterion=criterion, tol=tol, max_iter=10**20)

    def measure(old, new):
        table = new.kkt.table().query(f"estimate > {tol / 10}")
        return {
            "intensity": np.abs(new.jump_array - old.jump_array).max(),
            "likelihood": new.log_likelihood - old.log_likelihood,
            "reduced_gradient": (table["multiplier"] - table["gradient"]).abs().max(),
        }[criterion]

    earlier, previous = (after(last.n_iter - back, *example) for back in (2, 1))
    assert measure(previous, last) <= tol < measure(earlier, previous)


@pytest.mark.filterwarnings("ignore::jaxmsm.DataWarning")
@pytest.mark.parametrize("seed", range(10))
def test_em_never_lowers_the_likelihood_and_rows_sum_to_one(seed):
    options = {"method": "multinomial", "criterion": "likelihood", "tol": 1e-6}
    fit = jaxmsm.fit(*oracle.random_study(seed), **options)
    assert np.diff(fit.history["log_likelihood"]).min() > -1e-12
    assert fit.jump_array.min() >= 0
    np.testing.assert_allclose(fit.transition_matrix(fit.times[0], 4).sum(axis=1), 1, atol=1e-13)


@pytest.mark.parametrize("method", ["canonical", "multinoulli"])
def test_closed_forms_solve_the_papers_linear_systems(example, method):
    model, start = example[1], after(0, *example).kkt.table()
    moves = (start["estimate"] * start["gradient"]).to_numpy().reshape(-1, 3)
    at_risk = start["multiplier"].to_numpy().reshape(-1, 3)
    found = after(1, *example, method).jump_array
    systems = [[0, 1, 2]] if method == "multinoulli" else [[0, 1], [2]]
    assert model.sources.tolist() == [0, 0, 1]
    for k in range(1, 350):
        for exits in systems:
            d, total = moves[k, exits], 100 if method == "multinoulli" else at_risk[k, exits[0]]
            shares, hollow = np.diag(d / (total - d.sum() + d)), 1 - np.eye(len(exits))
            solved = np.linalg.solve(np.eye(len(exits)) + shares @ hollow, shares.sum(axis=1))
            np.testing.assert_allclose(found[k, exits], solved, atol=1e-13)


def test_poisson_keeps_its_start_where_nobody_can_be_at_risk(example):
    start = after(0, *example, init="unfortunate").jump_array
    np.testing.assert_allclose(start[:39].sum(axis=0), 0.9)
    np.testing.assert_allclose(start.sum(axis=0), 1)
    # Everyone starts in state 1, so nobody is in state 2 during the first bin.
    poisson = after(20, *example, "poisson", init="unfortunate")
    assert poisson.jump_array[0, 2] == pytest.approx(start[0, 2], rel=1e-12)
    assert after(20, *example, init="unfortunate").jump_array[0, 2] == 0


def test_poisson_refuses_exact_states():
    with pytest.raises(ModelError, match=r"Poisson.*exactly observed"):
        jaxmsm.fit(*study(CASES["scenario4_n100"]), method="poisson")
