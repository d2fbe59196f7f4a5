"""Stray times and piled dates are refused, and long tails and rounding are not."""

import numpy as np
import pandas as pd
import pytest

import jaxmsm
from jaxmsm import DataError, Visits
from jaxmsm.data.building import build_panel
from tests.defaults.studies import DATED, case, command
from tests.storage import version3

DEATH = jaxmsm.Model("alive->dead", exact=["dead"])


def lifetimes(times, dead=True, entry=0.0):
    n, ends = len(times), np.where(np.broadcast_to(dead, len(times)), "dead", "alive")
    return pd.DataFrame(
        {
            "id": np.tile(np.arange(n), 2),
            "time": np.append(np.broadcast_to(entry, n), times),
            "state": np.append(["alive"] * n, ends),
        }
    )


def with_codes(code, count, end=15.0, n=1000):
    """Lives of 10 years on average, of which some censored ones have a code for their end."""
    lives = np.random.default_rng(0).exponential(10, n)
    times = np.minimum(lives, end)
    times[np.flatnonzero(lives > end)[:count]] = code
    return lifetimes(times, lives <= end)


@pytest.mark.parametrize(
    ("code", "count", "end"),
    [(999, 3, 15), (999, 1, 15), (9999, 200, 15), (999, 100, 20), (99, 3, 45), (2010.5, 1, 15)],
)
def test_a_code_for_a_time_is_refused(code, count, end):
    table = with_codes(code, count, end)
    with pytest.raises(DataError, match=rf"(?s)far from all.*at {code} .*as_recorded=True"):
        build_panel(table, DEATH)


def test_stray_times_count_once_the_user_vouches_for_them():
    table = with_codes(999, 3)
    fit = jaxmsm.fit_piecewise(Visits(table, as_recorded=True), DEATH)
    rate = (table["state"] == "dead").sum() / table["time"].sum()
    assert fit.intensities()["estimate"][0] == pytest.approx(rate)
    assert not fit.warnings


@pytest.mark.parametrize("code", [0, -9, -999])
def test_a_code_for_an_age_at_entry_is_refused(code):
    rng = np.random.default_rng(1)
    entry = rng.uniform(65, 75, 200)
    times = entry + rng.uniform(0, 15, 200)
    entry[:2] = code
    with pytest.raises(DataError, match=f"Subject 0 is seen at {code} "):
        build_panel(lifetimes(times, entry=entry), DEATH)


@pytest.mark.parametrize("code", [99, 9999, 1e6])
def test_a_far_right_end_gives_what_a_blank_one_gives(code):
    table, counts = case("never_is_9999"), {"weights": "n", "weight_type": "frequency"}
    far, blank = (
        jaxmsm.fit_smooth(
            Visits.from_intervals(table.replace(9999, end), **counts), "at_risk->event"
        )
        for end in (code, np.nan)
    )
    assert far.log_likelihood == blank.log_likelihood
    # By time 1, 4 of the 83 had the event, which has a standard error of 0.024.
    assert far.transition_matrix(0, 1).iloc[0, 1] == pytest.approx(4 / 83, abs=0.024)
    assert "2 right ends" in far.notes[0]


def test_a_table_of_counts_is_checked_by_its_people():
    table = lifetimes([1, 2, 3, 4, 5, 400], [True] * 4 + [False] * 2)
    table["n"] = np.tile([30, 25, 20, 15, 100, 2], 2)
    with pytest.raises(DataError, match="at 400"):
        build_panel(Visits(table, weights="n", weight_type="frequency"), DEATH)


def test_deaths_piled_on_a_date_are_refused_in_rows_and_in_counts():
    times = np.append(np.random.default_rng(2).uniform(0, 10, 100).round(2), [10.0] * 25)
    counts = lifetimes(times[:101]).assign(n=np.tile([1] * 100 + [25], 2))
    for visits in lifetimes(times), Visits(counts, weights="n", weight_type="frequency"):
        with pytest.raises(DataError, match=r"(?s)At time 10 are 25 of the 125.*as_recorded"):
            build_panel(visits, DEATH)
    assert len(build_panel(Visits(lifetimes(times), as_recorded=True), DEATH).ids) == 125


CLEAN = {
    "log-normal": lambda rng, n: rng.lognormal(0, 2, n),
    "log-logistic": lambda rng, n: np.exp(rng.logistic(0, 1, n)),
    "whole days": lambda rng, n: np.ceil(30 * rng.weibull(0.4, n)),
    "heaped": lambda rng, n: np.where(
        rng.random(n) < 0.2, *np.ceil(rng.uniform(0, 10, n) * [[1], [365]]) / [[1], [365]]
    ),
}


@pytest.mark.parametrize("name", CLEAN)
def test_long_tails_and_rounding_are_seldom_refused(name):
    rng, refused = np.random.default_rng(3), 0
    for n in [30, 300] * 100:
        try:
            build_panel(lifetimes(CLEAN[name](rng, n)), DEATH)
        except DataError:
            refused += 1
    assert refused <= 1


def test_an_event_that_goes_long_unwatched_is_refused():
    wide = {"t_ill": [2, 1, 5], "ill": [1, 0, 0], "t_dead": [4, 6, 5], "dead": [1, 1, 0]}
    wide = {name: values * 5 for name, values in wide.items()}
    events = {"ill": ("t_ill", "ill"), "dead": ("t_dead", "dead")}
    with pytest.raises(DataError, match=r"(?s)Row 1 is followed for 5 more.*as_recorded=True"):
        Visits.from_events(wide, events)
    assert len(Visits.from_events(wide, events, as_recorded=True).to_frame()) == 35


def test_the_command_takes_the_word_as_a_flag(tmp_path):
    with_codes(999, 3).to_csv(tmp_path / "visits.csv", index=False)
    check = "check", tmp_path / "visits.csv", "--model", DEATH, "--exact", "dead"
    assert "pass --as-recorded." in command(*check).output
    assert command(*check, "--as-recorded").exit_code == 0


def test_a_fit_that_was_saved_with_a_stray_time_still_takes_its_data():
    fit = version3.load(version3.FILES / "version3" / "smooth_stray.jaxmsm")
    assert fit.model == DATED
    assert len(jaxmsm.influence(fit, visits=version3.table("stray"))) == fit.n_subjects


def test_a_small_pile_that_takes_most_of_those_left_is_refused():
    times = np.random.default_rng(0).exponential(4, 1500)
    times[:12] = times.max()
    visits = jaxmsm.Visits.from_intervals({"left": times, "right": times})
    with pytest.raises(jaxmsm.DataError, match="Piles of dated entries"):
        jaxmsm.fit_piecewise(visits, "at_risk->event")


def test_many_ages_of_zero_are_refused_as_a_few_are():
    rng = np.random.default_rng(0)
    ages = rng.uniform(60, 70, (300, 1)) + np.arange(0, 12, 2)
    table = jaxmsm.simulate("1->2", [0.05], 300, visits=ages, seed=rng)
    table.loc[table.drop_duplicates("id").index[:30], "time"] = 0
    with pytest.raises(jaxmsm.DataError, match="Times far from all the others"):
        jaxmsm.fit_piecewise(table, "1->2")
