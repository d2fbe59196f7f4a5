"""Proportional hazards, against other programs, enumeration and the plain fit."""

import re
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import jaxmsm
from jaxmsm import ConvergenceWarning, Visits
from jaxmsm.estimators.init import first_start
from jaxmsm.estimators.jumps import problem_of
from jaxmsm.nonparametric import problem
from jaxmsm.nonparametric.objectives import proportional
from tests import oracle
from tests.reference import CASES, FILES, ILLNESS_DEATH, REFERENCE, study

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(("index", "ends"), [(0, ("left", "right")), (1, ("l", "u"))])
def test_one_event_equals_icenreg(index, ends, public_data):
    case = REFERENCE["cox"][index]
    visits = Visits.from_intervals(public_data(case["file"]), left=ends[0], right=ends[1])
    fit = jaxmsm.fit_cox(visits, "at_risk->event", case["covariates"], starts=1)
    assert fit.kkt.satisfied
    assert fit.log_likelihood == pytest.approx(case["log_likelihood"], abs=1e-3)
    np.testing.assert_allclose(
        fit.coefficients()["estimate"], [*case["estimate"].values()], atol=1e-3
    )


def test_exact_times_agree_with_coxph(public_data):
    case = REFERENCE["cox"][2]
    visits, model = study(REFERENCE["aalen_johansen"], public_data)
    fit = jaxmsm.fit_cox(visits, model, case["covariates"], starts=1)
    assert fit.log_likelihood == pytest.approx(case["log_likelihood"], abs=1e-3)
    np.testing.assert_allclose(fit.coefficients()["estimate"], case["estimate"], atol=1e-3)
    np.testing.assert_allclose(fit.coefficients()["std_error"], case["coxph_std_error"], rtol=0.05)


def test_stays_of_zero_do_not_spoil_the_certificate(public_data):
    fit = jaxmsm.fit_cox(*study(CASES["tandmobiel"], public_data), "gender", starts=1)
    assert (fit.jump_array == 1).any()
    assert fit.kkt.satisfied
    assert fit.kkt.table()["satisfied"].all()


@pytest.mark.filterwarnings("ignore::jaxmsm.DataWarning")
def test_changing_covariates_sets_and_weights_equal_a_sum_over_all_paths():
    table, model = oracle.random_study(4)
    table["x"] = np.random.default_rng(0).normal(size=len(table))
    shared = {"x": list(model.transitions)}
    fit = jaxmsm.fit_cox(
        Visits(table, weights="weight", weight_type="frequency"),
        model,
        "x",
        shared=shared,
        starts=1,
    )
    assert fit.coefficients()["estimate"].nunique() == 1

    def matrices_at(row):
        subject = fit.predict({"x": row["x"]})
        bins = zip(fit.times[:-1], fit.times[1:], strict=True)
        return np.array([subject.transition_matrix(*ends) for ends in bins])

    values, moves = oracle.by_enumeration(table, model, fit.times, matrices_at)
    assert fit.log_likelihood == pytest.approx(
        table.groupby("id")["weight"].first() @ values, abs=1e-9
    )
    np.testing.assert_allclose(
        fit._bins.at_risk[:, model.sources], moves.sum(axis=2)[:, model.sources], atol=1e-9
    )
    expected = moves.sum(axis=0)[model.sources, model.targets]
    np.testing.assert_allclose(fit._expected_moves, expected, atol=1e-9)


@pytest.mark.parametrize("by_pattern", [True, False], ids=["by pattern", "by interval"])
def test_expected_moves_are_the_counts_where_each_is_seen(by_pattern, monkeypatch):
    monkeypatch.setattr(proportional, "_tables_pay", lambda *_: by_pattern)
    table = pd.DataFrame(
        {"x": [0, 0, 1, 1], "left": [0, 1] * 2, "right": [1, np.inf] * 2, "n": [5, 95, 90, 10]}
    )
    visits = Visits.from_intervals(
        table, left="left", right="right", weights="n", weight_type="frequency"
    )
    summary = jaxmsm.fit_cox(visits, "at_risk->event", "x", starts=1).summary()
    assert re.search(r"expected_moves.*\n *at_risk +event +1 +95 ", summary)


@pytest.fixture(scope="module")
def visits():
    table = pd.read_csv(FILES / "scenario2_n100.csv")
    return table.assign(x=table["id"] % 3)


@pytest.fixture(scope="module")
def fitted(visits):
    return jaxmsm.fit_cox(visits, ILLNESS_DEATH, "x", starts=1)


def test_going_on_from_a_fit_keeps_its_coefficients(visits, fitted):
    again = jaxmsm.fit_cox(visits, ILLNESS_DEATH, "x", init=fitted, max_iter=0)
    assert again.kkt.satisfied
    assert again.log_likelihood == pytest.approx(fitted.log_likelihood, abs=1e-10)
    pd.testing.assert_frame_equal(again.coefficients(), fitted.coefficients(), rtol=1e-3)
    # Other data scale the covariate otherwise, and a new term starts at zero.
    fewer, formulas = visits.query("id > 20").eval("z = id % 2"), {"1->2": "x + z", "2->3": "x"}
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        other = jaxmsm.fit_cox(fewer, ILLNESS_DEATH, formulas, init=fitted, max_iter=1, tol=0)
    start = first_start(fitted, problem_of(other, other._panel), other._panel, other._design.spec)
    found = replace(other._effects, beta=start.parameters.beta).table(other.model)["estimate"]
    before = fitted.coefficients()["estimate"]
    np.testing.assert_allclose(found, [before[0], 0, before[2]], rtol=1e-12)


def test_no_terms_equal_the_plain_fit(visits):
    found, plain = jaxmsm.fit_cox(visits, ILLNESS_DEATH, "1"), jaxmsm.fit(visits, ILLNESS_DEATH)
    np.testing.assert_array_equal(found.jump_array, plain.jump_array)
    assert found.coefficients().empty


def test_tables_by_pattern_give_the_same_fit(visits, fitted, monkeypatch):
    monkeypatch.setattr(proportional, "_tables_pay", lambda *_: True)
    monkeypatch.setattr(problem, "FEW_INTERVALS", 0)
    scanned = jaxmsm.fit_cox(visits, ILLNESS_DEATH, "x", starts=1)
    assert scanned.log_likelihood == pytest.approx(fitted.log_likelihood, abs=1e-7)
    pd.testing.assert_frame_equal(scanned.coefficients(), fitted.coefficients(), rtol=1e-3)


def test_a_birth_year_in_odd_units_gives_the_same_ratios(visits, fitted):
    found = jaxmsm.fit_cox(
        visits.assign(x=1950e5 + 1e5 * visits["x"]), ILLNESS_DEATH, "x", starts=1
    )
    columns = ["estimate", "std_error"]
    np.testing.assert_allclose(
        found.coefficients()[columns] * 1e5, fitted.coefficients()[columns], rtol=1e-3
    )


def test_standard_error_has_the_closed_form_of_two_groups_seen_once():
    events, sizes = np.array([120, 210]), np.array([400, 400])
    table = pd.DataFrame(
        {"x": [0, 0, 1, 1], "left": [0, 1] * 2, "right": [1, np.inf] * 2, "n": [120, 280, 210, 190]}
    )
    visits = Visits.from_intervals(
        table, left="left", right="right", weights="n", weight_type="frequency"
    )
    row = jaxmsm.fit_cox(visits, "at_risk->event", "x").coefficients().iloc[0]
    p = events / sizes
    hazard = -np.log1p(-p)
    assert row["estimate"] == pytest.approx(np.log(hazard[1] / hazard[0]), abs=1e-5)
    assert row["std_error"] == pytest.approx(
        np.sqrt((p / (1 - p) / sizes / hazard**2).sum()), rel=0.01
    )


@pytest.mark.parametrize("sign", [1, -1])
def test_a_coefficient_that_runs_off_is_reported_as_infinite(visits, sign):
    ever_ill = visits["state"].eq(2).groupby(visits["id"]).transform("any")
    never = (
        ~ever_ill & (visits["id"] % 2 == 0) & visits.groupby("id")["state"].transform("last").eq(1)
    )
    with pytest.warns(ConvergenceWarning, match="never on 1->2 runs to infinity"):
        fit = jaxmsm.fit_cox(
            visits.assign(never=sign * never),
            ILLNESS_DEATH,
            {"1->2": "never", "2->3": "x"},
            starts=1,
        )
    table = fit.coefficients()
    assert table["status"].tolist() == ["infinite", "ok"]
    assert table["estimate"][0] == -sign * np.inf
    assert 0 < table["std_error"][1] < 1


def test_a_transition_that_nobody_makes_has_no_coefficient(visits):
    table = jaxmsm.fit_cox(visits, ILLNESS_DEATH + ", 1->9", "x", starts=1).coefficients()
    assert table["status"].tolist() == ["ok", "ok", "ok", "boundary"]


def test_an_unconverged_fit_has_no_standard_errors(visits):
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        fit = jaxmsm.fit_cox(visits, ILLNESS_DEATH, "x", max_iter=0)
    assert not fit.kkt.satisfied
    assert fit.coefficients()["std_error"].isna().all()


@pytest.mark.parametrize("share_knots", ["auto", None])
@pytest.mark.parametrize("seed", [1, 2, 3, 8, 35])
def test_tiny_studies_with_extreme_ratios_are_certified(seed, share_knots):
    """Subjects with a tiny ratio r need baseline stays like 1e-100, where s ** r is very steep.

    These need under 30 updates, which leaves any processor's rounding room for another route.
    """
    model, group = jaxmsm.Model(ILLNESS_DEATH, exact=[3]), pd.DataFrame({"x": np.arange(20) % 2})
    options = {"visits": jaxmsm.simulation.RandomVisits(5, 4), "effects": {"1->2": {"x": 2}}}
    table = jaxmsm.simulate(model, [0.1, 0.1, 0.2], 20, covariates=group, seed=seed, **options)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The coefficient of .* runs to infinity")
        fit = jaxmsm.fit_cox(table, model, "x", starts=1, max_iter=100, share_knots=share_knots)
    assert fit.kkt.satisfied
    assert (fit.coefficients().query("status == 'ok'")["estimate"].abs() < 8).all()


def test_a_term_in_time_is_refused_with_a_way_that_works(visits):
    with pytest.raises(jaxmsm.ModelError, match=r'fit_smooth.*changes=.*"x \+ x:late"'):
        jaxmsm.fit_cox(visits, ILLNESS_DEATH, "x + x:time")
    table = jaxmsm.Visits(visits, changes={"time": [0, 5], "late": [0, 1]})
    fit = jaxmsm.fit_cox(table, ILLNESS_DEATH, {"1->2": "x + x:late"}, starts=1)
    assert fit.converged
    assert len(fit.coefficients()) == 2
