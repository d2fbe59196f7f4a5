"""With `sojourn`, a first visit says nothing of how long the stay had lasted."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxmsm
from jaxmsm import DataError, Visits
from jaxmsm.data.building import build_panel
from tests.defaults.studies import DATED, case, saved_and_loaded
from tests.storage import version3

DEATH, WEIBULL = jaxmsm.Model("2->3", exact=[3]), {"sojourn": {2: "weibull"}}


@cache
def saved(name):
    return version3.load(version3.FILES / "version3" / f"{name}.jaxmsm")


def test_prevalent_cases_are_refused_until_the_user_speaks():
    with pytest.raises(DataError, match=r'how long .* in "2".*`entered`.*entered="first"'):
        jaxmsm.fit_piecewise(case("prevalent"), DEATH, **WEIBULL)
    fit = jaxmsm.fit_piecewise(Visits(case("prevalent"), entered="first"), DEATH, **WEIBULL)
    subjects = case("prevalent").groupby("id")
    stays = stats.CensoredData.right_censored(
        subjects["time"].agg(np.ptp), subjects["state"].last() == 2
    )
    shape = stats.weibull_min.fit(stays, floc=0)[0]
    assert fit.estimates()["estimate"][1] == pytest.approx(shape, abs=1e-3)


def test_one_empty_time_of_entry_is_refused():
    table = case("prevalent").assign(since=lambda rows: np.where(rows["id"] == 3, np.nan, 0))
    with pytest.raises(DataError, match=r'how long 1 subject had .*: "3"'):
        jaxmsm.fit_piecewise(Visits(table, entered="since"), DEATH, **WEIBULL)


def test_a_study_that_starts_in_the_state_at_one_time_starts_the_stay(tmp_path):
    table = case("prevalent")
    table["time"] -= table.groupby("id")["time"].transform("min")
    fit = saved_and_loaded(jaxmsm.fit_piecewise(table, DEATH, **WEIBULL), tmp_path)
    found = jaxmsm.forecast(fit, {"id": ["new"], "time": [0], "state": [2]}, 2)
    np.testing.assert_allclose(found["estimate"], fit.transition_matrix(0, 2).iloc[0], atol=1e-6)
    with pytest.raises(DataError, match="entered"):
        jaxmsm.forecast(fit, {"id": ["new"], "time": [1], "state": [2]}, 2)


def test_the_ill_among_those_who_start_together_are_prevalent_too():
    with pytest.raises(DataError, match="entered"):
        jaxmsm.fit_piecewise(version3.table("visits"), DATED, **WEIBULL)


@pytest.mark.parametrize("ask", [jaxmsm.log_likelihoods, lambda *x: jaxmsm.forecast(*x, 5)])
def test_a_new_patient_needs_a_time_of_entry(ask):
    patient = {"id": ["new"] * 2, "time": [1, 2], "state": [2, 2]}
    with pytest.raises(DataError, match='entered="first"'):
        ask(saved("weibull_stay"), patient)
    assert len(ask(saved("weibull_stay"), Visits(patient, entered="first")))


def test_a_first_stay_that_is_over_does_not_stop_a_forecast():
    patient = {"id": ["new"] * 2, "time": [1, 2], "state": [2, 3]}
    found = jaxmsm.forecast(saved("weibull_stay"), patient, 5)
    np.testing.assert_allclose(found["estimate"], [0, 0, 1])


def test_a_new_patient_needs_to_say_which_visits_were_chosen():
    patient = {"id": ["new"] * 2, "time": [1, 2], "state": [1, 1], "planned": [0, 1]}
    with pytest.raises(DataError, match="scheduled="):
        jaxmsm.forecast(saved("visit_rates"), patient, 5)
    assert len(jaxmsm.forecast(saved("visit_rates"), Visits(patient, scheduled="planned"), 5)) == 3


WIDE = pd.DataFrame({"id": [1, 2], "in": [3, 4], "out": [5, 7], "since": [1, 4], "one": 1})
WIDE = WIDE.assign(a="at_risk", b="event")
LAYOUTS = {
    "spells": lambda **x: Visits.from_spells(
        WIDE, start="in", stop="out", state="a", next_state="b", **x
    ),
    "waves": lambda **x: Visits.from_waves(WIDE, states=["a", "b"], times=["in", "out"], **x),
    "intervals": lambda **x: Visits.from_intervals(WIDE, left="out", right="out", entry="in", **x),
    "events": lambda **x: Visits.from_events(WIDE, {"event": ("out", "one")}, entry="in", **x),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(("entered", "times"), [("since", [1, 4]), ("first", [3, 4])])
def test_every_layout_takes_the_times_of_entry(layout, entered, times):
    panel = build_panel(LAYOUTS[layout](entered=entered), "at_risk->event")
    assert panel.marks["entered"][panel.first].tolist() == times


@pytest.mark.parametrize("layout", ["spells", "waves"])
def test_times_of_entry_share_the_origin_of_the_visits(layout):
    panel = build_panel(LAYOUTS[layout](entered="since", origin="first"), "at_risk->event")
    assert panel.marks["entered"][panel.first].tolist() == [-2, 0]


def test_a_code_for_an_unknown_time_of_entry_is_refused():
    table = case("prevalent").assign(since=lambda rows: np.where(rows["id"] == 3, -999, 0))
    with pytest.raises(DataError, match=r"(?s)Subject 3 has -999.*as_recorded"):
        build_panel(Visits(table, entered="since"), DEATH)


@pytest.mark.parametrize("stayed", [100, 3650, 1e9])
def test_a_very_long_stay_has_the_hazard_of_the_slowest_phase(stayed):
    rates = {"2->3: rate": 0.1, "stay in 2: rate into phase 2": 2, "2->3: ratio in phase 2": 7}
    visits = Visits(case("prevalent"), entered="first")
    fit = jaxmsm.fit_piecewise(visits, DEATH, sojourn={2: 2}, fixed=rates)
    start = fit.follow_up[0]
    found = fit.transition_probabilities(start + 1, from_state=2, stayed=stayed)["estimate"][0]
    assert found == pytest.approx(np.exp(-0.7), rel=1e-9)
    hazards = fit.sojourn_hazards([0, stayed])["estimate"]
    np.testing.assert_allclose(hazards, [0.1, 0.7], rtol=1e-9)
