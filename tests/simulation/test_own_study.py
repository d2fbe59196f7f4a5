"""A study that is simulated from its own fit looks like itself."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import jaxmsm
from jaxmsm import Model, Visits
from tests.reference import ILLNESS_DEATH
from tests.simulation.clinics import Clinic

pytestmark = pytest.mark.slow

DYING, CHOSEN = Model(ILLNESS_DEATH, exact=[3]), (0.5, 2.0)
INFORMATIVE = {"informative_visits": True}
CASES = {
    "blank": (Clinic(gap=1, named=0.7), DYING, {}),
    "late": (Clinic(gap=1, latest_entry=7, closes=8), DYING, {}),
    "changing": (
        Clinic(gap=1, treats=0.25, ratios=(1, 0.2), latest_entry=2),
        DYING,
        {"covariates": {"1->2": "age", "2->3": "treated"}},
    ),
    "treated": (
        Clinic(CHOSEN, treats=0.6, ratios=(0.6, 1), latest_entry=2),
        DYING,
        INFORMATIVE | {"covariates": {"1->2": "treated"}},
    ),
    "outcome": (
        Clinic(CHOSEN, named=0.5, outcome=True),
        Model(DYING, outcomes={"y": "normal"}),
        INFORMATIVE,
    ),
    "errors": (
        Clinic(CHOSEN, error=0.15),
        Model(DYING, misclassification=["1->2", "2->1"]),
        INFORMATIVE,
    ),
    "frailty": (Clinic(CHOSEN, frailty=0.6), DYING, INFORMATIVE | {"frailty": "centre"}),
}


def fit_of(name, table):
    clinic, model, options = CASES[name]
    visits = Visits(table, scheduled="scheduled", true_state="true_state" if clinic.error else None)
    return jaxmsm.fit_piecewise(visits, model, **options)


@cache
def fitted(name):
    table = CASES[name][0].study(200 if name == "frailty" else 500, seed=1)
    return table, fit_of(name, table)


def chosen_visits(table):
    return table[~table["scheduled"] & (table["state"] != 3)]


@pytest.mark.parametrize("name", [name for name in CASES if name != "frailty"])
def test_prevalence_is_in_its_bands(name, monkeypatch):
    monkeypatch.setattr("jaxmsm.inference.prevalence._SIMULATED", 4000)
    counts = jaxmsm.prevalence(fitted(name)[1], [3, 4.5, 6], level=0.999)
    assert counts["observed"].between(counts["ci_lower"], counts["ci_upper"]).all(), counts


@pytest.mark.parametrize("name", CASES)
def test_as_many_die_and_a_refit_recovers_the_fit(name):
    table, fit = fitted(name)
    drawn = [fit.simulate(seed=seed) for seed in range(10)]
    deaths = np.mean([(x["state"] == 3).sum() for x in drawn])
    assert deaths == pytest.approx((table["state"] == 3).sum(), rel=0.1)
    again = fit_of(name, drawn[0]).estimates(level=0.999)
    assert fit.estimates()["estimate"].between(again["ci_lower"], again["ci_upper"]).all()


def test_cav_keeps_its_deaths(public_data):
    visits = Visits(public_data("cav.csv"), id="PTNUM", time="years")
    fit = jaxmsm.fit_piecewise(visits, Model("1<->2, 2<->3, 1->4, 2->4, 3->4", exact=[4]))
    deaths = (fit.simulate(20 * 622, seed=1)["state"] == 4).sum() / 20
    assert deaths == pytest.approx(251, rel=0.05)


@pytest.mark.parametrize("options", [{}, {"n": 1}, {"n": 900}, {"initial": 2}])
def test_survivors_are_followed_until_the_study_closes(options):
    fit = fitted("late")[1]
    for seed in range(5):
        ends = fit.simulate(**options, seed=seed).groupby("id").tail(1)
        assert ((ends["state"] == 3) | (ends["time"] == 8)).all()
        ends = fit.simulate(**options, paths=True, seed=seed).groupby("id").tail(1)
        assert (ends["next_state"].notna() | (ends["stop"] == 8)).all()


def test_a_donor_has_already_entered():
    """A donor who entered later would leave years with no visit."""
    times = fitted("late")[1].simulate(20_000, seed=1).groupby("id")["time"]
    early = (times.min() < 2) & (times.max() == 8)
    yearly = times.size() - 2
    assert yearly[early].mean() == pytest.approx(np.floor(8 - times.min()[early]).mean(), abs=0.1)


def test_covariates_go_on_changing_after_a_real_death():
    fit = fitted("changing")[1]
    drawn = fit.simulate(20_000, seed=1).query("state != 3 and scheduled")
    subjects = drawn.groupby("id")
    assert (drawn["age"] - drawn["time"]).groupby(drawn["id"]).std().max() < 1e-9
    assert subjects["treated"].diff().min() == 0
    # Whoever is well at their fifth yearly visit has had five chances of treatment.
    fifth = drawn[subjects.cumcount() == 5].query("state == 1")
    assert fifth["treated"].mean() == pytest.approx(1 - 0.75**5, abs=0.04)


def test_a_donor_has_the_same_treatment_and_lends_the_steps_of_a_dose():
    """One arm switches at time 3, and the other arm's dose rises. Half die before the switch."""
    rows = []
    for k in range(80):
        arm, dies = "ab"[k % 2], k % 4 < 2
        for time in range(2 if dies else 5):
            drug = "c" if arm == "a" and time >= 3 else arm
            rows.append((k, time, 1, drug, k % 13 + time * (arm == "b")))
        if dies or k % 8 == 2:
            rows.append((k, 1.5 if dies else 4.5, 2, None, -1))
    table = pd.DataFrame(rows, columns=["id", "time", "state", "drug", "dose"])
    fit = jaxmsm.fit_piecewise(table, Model("1->2", exact=[2]), covariates="drug + dose")
    drawn = fit.simulate(seed=1).query("state == 1 and time == 4")
    assert (drawn["id"] % 4 < 2).sum() > 10
    assert (drawn["drug"] == np.where(drawn["id"] % 2, "b", "c")).all()
    assert (drawn["dose"] == drawn["id"] % 13 + 4 * (drawn["id"] % 2)).all()


def test_chosen_visits_are_recorded_as_the_real_ones():
    for name, share in (
        ("outcome", lambda rows: rows["state"].isna().mean()),
        ("outcome", lambda rows: rows["y"].isna().mean()),
        ("errors", lambda rows: rows["true_state"].mean()),
    ):
        table, fit = fitted(name)
        for visits in None, [0, 5]:
            drawn = chosen_visits(fit.simulate(3000, visits=visits, seed=1))
            assert share(drawn) == pytest.approx(share(chosen_visits(table)), abs=0.02)


def test_a_change_at_a_chosen_visit_stays_as_a_blank_row():
    table, fit = fitted("treated")
    drawn = fit.simulate(seed=1)
    starts = table[table["treated"] == 1].groupby("id")["time"].min()
    ends = drawn.groupby("id")["time"].max()
    starts = starts[starts < ends[starts.index]]
    shown = drawn[drawn["treated"] == 1].groupby("id").head(1).set_index("id").loc[starts.index]
    assert (shown["time"] == starts).all()
    assert (shown["scheduled"] & shown["state"].isna()).all()
    held = fit.simulate(covariates={"treated": 0}, seed=1)
    assert held.groupby("id")["scheduled"].sum().max() == 2
    assert (held["state"] == 3).sum() > 0.9 * (table["state"] == 3).sum()


def test_blank_rows_make_no_pairs_in_pearson_s_test():
    table, fit = fitted("treated")
    test = jaxmsm.pearson_test(fit, 9)
    assert test.table["from_state"].notna().all()
    records = table["state"].notna().sum() - table["id"].nunique()
    assert test.table["observed"].sum() == pytest.approx(records)


def test_a_blank_row_does_not_end_the_follow_up_of_an_undated_death():
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"id": np.arange(400).repeat(7), "time": np.tile(range(7), 400)})
    dead = table["time"] > rng.exponential(4, 400).repeat(7)
    table["scheduled"] = table["time"] % 2 == 1
    table["state"] = (1 + dead).mask(table["scheduled"])
    table = table[
        ~(table["state"] == 2).groupby(table["id"]).cummax().shift(fill_value=False)
        | (table["time"] == 0)
    ]
    fit = jaxmsm.fit_piecewise(Visits(table, scheduled="scheduled"), "1->2")
    drawn = fit.simulate(20_000, seed=1)
    assert (drawn["state"] == 2).sum() / 20_000 == pytest.approx(
        fit.transition_matrix(0, 6).loc[1, 2], abs=0.01
    )


def test_deaths_that_a_column_dates_stay_dated():
    table = fitted("blank")[0].dropna(subset="state").assign(died=lambda rows: rows["state"] == 3)
    table = table[table.duplicated("id", keep=False)]
    drawn = jaxmsm.fit_piecewise(Visits(table, exact_time="died"), ILLNESS_DEATH).simulate(seed=1)
    assert drawn["exact_time"].equals(drawn["state"] == 3)


def test_covariates_go_on_changing_in_an_absorbing_state_that_is_visited():
    rng, rows = np.random.default_rng(1), []
    for subject in range(60):
        ill, chosen = rng.exponential(2), rng.uniform(0, 8, 6)
        rows += [(subject, t, 1 + (t > ill), t >= 4, t not in chosen) for t in (0, 4, 8, *chosen)]
    table = pd.DataFrame(rows, columns=["id", "time", "state", "x", "scheduled"])
    visits, model = (
        Visits(table.assign(y=rng.normal(size=len(rows))), scheduled="scheduled"),
        Model("1->2", outcomes={"y": "normal"}),
    )
    drawn = jaxmsm.fit_piecewise(visits, model, covariates={"visits": "x"}, **INFORMATIVE).simulate(
        seed=1
    )
    assert ((drawn["state"] == 2) & ~drawn["scheduled"] & (drawn["time"] > 4)).any()
    assert (drawn["x"] == (drawn["time"] >= 4)).all()
