"""The default solver: known maxima, its certificate, and its working sets."""

from itertools import chain, repeat

import numpy as np
import pandas as pd
import pytest

import jaxmsm
from jaxmsm import ConvergenceWarning, Model
from jaxmsm.core.discrete import aggregation
from jaxmsm.nonparametric.algorithms import hybrid
from jaxmsm.nonparametric.objectives import aggregated, full_grid
from tests import oracle
from tests.reference import CASES, ILLNESS_DEATH, REFERENCE, study

COLLAPSE = "ignore::jaxmsm.DataWarning"


def never_falls(fit):
    """The history is the true one, so it may fall by rounding."""
    history = fit.history["log_likelihood"]
    assert np.diff(history).min() > -1e-13 * (abs(history.iloc[-1]) + fit.n_subjects)


def verify(fit, visits, model):
    """Check the certificate again, with the plain kernel over every bin."""
    again = jaxmsm.fit(visits, model, method="multinomial", criterion="kkt", init=fit, max_iter=0)
    assert again.kkt.satisfied
    assert again.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-8)
    return again


@pytest.mark.filterwarnings(COLLAPSE)
@pytest.mark.parametrize("name", CASES)
def test_default_fit_is_certified_on_every_reference_case(name, public_data):
    case = CASES[name]
    fit = jaxmsm.fit(*study(case, public_data))
    assert fit.converged
    assert fit.kkt.table()["violation"].max() <= 1e-6
    assert len(fit.jump_array) == case.get("bins", case.get("bins_after_one_split"))
    never_falls(fit)
    assert fit.log_likelihood == pytest.approx(fit.starts["log_likelihood"].max(), abs=1e-7)
    if name.startswith("scenario"):
        assert fit.log_likelihood == pytest.approx(case["best_known"], abs=1e-3)


def test_competing_risks_reach_the_unique_maximum(public_data):
    case = REFERENCE["unique_maxima"][2]
    fit = jaxmsm.fit(*study(case, public_data))
    assert fit.log_likelihood == pytest.approx(case["log_likelihood"], abs=1e-5)


def test_exact_times_give_nelson_aalen_and_aalen_johansen(public_data):
    case = REFERENCE["aalen_johansen"]
    fit = jaxmsm.fit(*study(case, public_data))
    chances = fit.transition_probabilities(case["times"], from_state="transplant")
    for state, rows in chances.groupby("to_state"):
        expected = case["probability_from_transplant"][state]
        np.testing.assert_allclose(rows["estimate"], expected, atol=1e-8, rtol=0)
    for pair, rows in fit.cumulative_intensities(case["times"]).groupby(["from_state", "to_state"]):
        expected = case["cumulative_intensity"]["->".join(pair)]
        np.testing.assert_allclose(rows["estimate"], expected, atol=1e-8, rtol=0)


@pytest.mark.filterwarnings(COLLAPSE)
@pytest.mark.parametrize("seed", range(10))
def test_random_models_are_certified_and_nothing_nearby_is_higher(seed):
    table, model = oracle.random_study(seed)
    visits, rng = (
        jaxmsm.Visits(table, weights="weight", weight_type="frequency"),
        np.random.default_rng(seed),
    )
    fit = jaxmsm.fit(visits, model, share_knots=None)
    verify(fit, visits, model)
    weights = table.groupby("id")["weight"].first()
    nearby = (1 - 1e-4) * fit.jump_array + 1e-4 * rng.uniform(0, 0.3, fit.jump_array.shape)
    values, _ = oracle.by_enumeration(
        table, model, fit.times, lambda _: oracle.matrices(nearby, model)
    )
    assert weights @ values < fit.log_likelihood + 1e-7


@pytest.mark.filterwarnings(COLLAPSE)
@pytest.mark.parametrize("name", ["scenario2_n100", "scenario4_n100", "paquid"])
@pytest.mark.parametrize("merging", [0, np.inf], ids=["merged", "unmerged"])
@pytest.mark.slow
def test_working_sets_give_the_full_grids_gradient(name, merging, public_data, monkeypatch):
    visits, model = study(CASES[name], public_data)
    monkeypatch.setattr(full_grid, "_WORTH_MERGING", merging)
    monkeypatch.setattr(aggregated, "_FEW_BINS", 0)
    monkeypatch.setattr(aggregation, "_SMALL_CHUNK", 16)
    fit = jaxmsm.fit(visits, model, starts=1, share_knots=None)
    never_falls(fit)
    columns = ["gradient", "multiplier"]
    expected = verify(fit, visits, model).kkt.table()[columns]
    np.testing.assert_allclose(fit.kkt.table()[columns], expected, atol=1e-8)


@pytest.mark.slow
def test_a_large_grid_is_certified():
    visits = jaxmsm.simulation.scenario(3, 3000, seed=1)
    fit = jaxmsm.fit(visits, ILLNESS_DEATH)
    assert len(fit.starts) == 1
    verify(fit, visits, ILLNESS_DEATH)


def test_deaths_that_share_bins_and_have_many_causes_are_certified():
    model = Model("1->2, 2->3, 3->4, 1->5, 2->5, 3->5, 4->5", exact=[5])
    schedule = jaxmsm.simulation.RandomVisits(6, 4.4, end=15)
    visits = jaxmsm.simulate(model, [0.2] * 3 + [0.05] * 4, 2000, visits=schedule, seed=1)
    visits["time"] = np.ceil(visits["time"] * 6)
    visits = visits.drop_duplicates(["id", "time"], keep="last")
    verify(jaxmsm.fit(visits, model, starts=1, share_knots=None), visits, model)
    assert jaxmsm.fit(visits, model, starts=1).kkt.satisfied


@pytest.fixture(scope="module")
def example():
    visits, model = study(CASES["scenario1_n100"])
    return visits, model, jaxmsm.fit(visits, model, starts=1)


def test_a_step_that_loses_shows_in_the_history(example, monkeypatch):
    def careless(point):
        return point.moved(point.objective.graph.normalised(point.matrices + next(noise)))

    # The opening takes eleven of these steps, and then each round ends with one.
    noise = chain(repeat(0.0, 11), [1e-3, 1e-2])
    monkeypatch.setattr(hybrid, "em_step", careless)
    with pytest.warns(ConvergenceWarning):
        fit = jaxmsm.fit(*example[:2], max_iter=2, tol=0, starts=1)
    assert np.diff(fit.history["log_likelihood"]).min() < -1
    table, model = example[:2]
    again = jaxmsm.fit(table, model, init=fit, criterion="kkt", tol=1e9, max_iter=0)
    assert fit.log_likelihood == pytest.approx(again.log_likelihood, abs=1e-9)


def test_working_sets_finish_where_every_em_update_steps_off_the_maximum(example, monkeypatch):
    def sideways(point):
        matrices = point.matrices.copy()
        matrices[0] *= 1.001
        return point.moved(point.objective.graph.normalised(matrices))

    visits, model, best = example
    monkeypatch.setattr(aggregated, "_FEW_BINS", 0)
    monkeypatch.setattr(hybrid, "em_step", sideways)
    start = best.jumps().eval("estimate = 0.9 * estimate")
    fit = jaxmsm.fit(visits, model, init=start, max_iter=100)
    assert fit.kkt.satisfied
    # Some round ended as far from the conditions as the one before.
    assert fit.history["kkt_violation"].pct_change().abs().min() < 0.02


def test_certificate_fails_on_an_unconverged_fit(example):
    with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
        fit = jaxmsm.fit(*example[:2], max_iter=1)
    assert (fit.n_iter, fit.converged, fit.kkt.satisfied) == (1, False, False)
    assert fit.kkt.table()["violation"].max() == pytest.approx(fit.kkt.max_violation)


def test_certificate_finds_a_needed_jump_that_was_set_to_zero(example):
    visits, model, best = example
    jumps = best.jumps()
    removed = jumps.query("from_state == 1 and to_state == 3")["estimate"].idxmin()
    # EM cannot revive the jump, and comes to rest by its own rule.
    stuck = jaxmsm.fit(visits, model, method="multinomial", init=jumps.drop(removed), tol=1e-9)
    assert stuck.converged
    assert not stuck.kkt.satisfied
    table = stuck.kkt.table().set_index(["time", "from_state", "to_state"])
    row = table.loc[tuple(jumps.loc[removed, ["time", "from_state", "to_state"]])]
    assert (row["estimate"], row["satisfied"]) == (0, False)
    assert row["gradient"] > row["multiplier"]
    mended = jaxmsm.fit(visits, model, init=stuck)
    assert mended.log_likelihood == pytest.approx(best.log_likelihood, abs=1e-6)


def test_the_climb_goes_on_when_its_gains_are_lost_in_rounding(example):
    fit = jaxmsm.fit(*example[:2], starts=1, tol=1e-11)
    assert fit.converged
    assert verify(fit, *example[:2]).kkt.max_violation < 2e-11


def test_an_unreachable_tolerance_ends_with_advice(example):
    with pytest.warns(ConvergenceWarning, match="no further"):
        fit = jaxmsm.fit(*example[:2], tol=0)
    assert fit.kkt.satisfied
    assert not fit.converged


def test_open_mass_goes_to_the_latest_bin():
    # Subjects 3 and 4 cut (1, 4] into bins, but say nothing of when the others left.
    rows = [
        (1, 0, 1),
        (1, 1, 1),
        (1, 4, 2),
        (2, 1, 1),
        (2, 4, 3),
        (3, 2, 2),
        (3, 3, 2),
        (4, 0, 1),
        (4, 5, 1),
    ]
    visits = pd.DataFrame(rows, columns=["id", "time", "state"])
    jumps = jaxmsm.fit(visits, Model("1->2, 1->3, 2->4")).jumps()
    assert jumps["time"].tolist() == [4, 4]
    np.testing.assert_allclose(jumps["estimate"], 1 / 3, atol=1e-6)
