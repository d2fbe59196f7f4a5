"""A spline's knots follow the moves, and its curves and intervals follow real studies."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import BSpline

import jaxmsm
from jaxmsm import DataError, Visits
from jaxmsm.design.knots import Knots
from tests.defaults.studies import DATED, command, saved_and_loaded
from tests.reference import FILES

# From survival 3.5.3: survfit's chances with their errors, at 20 quantiles of the moves' times, and
# coxph's coefficients with their errors, for the transitions with 50 moves or more.
SURVIVAL = json.loads((FILES / "search" / "survival.json").read_text())
STUDIES = {
    "myeloid": ("entry", 0, "trt + sex"),
    "ebmt3": ("transplant", 0, "dissub + age + drmatch + tcd"),
    "ebmt4": (1, 0, "match + proph + year + agecl"),
    "nafld": ("free", 40, "male + nafld + htn + bmi"),
}
EVENT = "at_risk->event"


def spells(table, name):
    if name == "ebmt4":
        table = table.sort_values("status").groupby(["id", "from"], as_index=False).last()
        table = table.rename(columns={"Tstart": "start", "Tstop": "stop", "from": "state"})
        table = table.assign(next_state=table["to"].where(table["status"] == 1).astype("Int64"))
    if name == "ebmt3":
        later = table.groupby("id")[["days", "state"]].shift(-1)
        moved = later["state"].where(later["state"] != table["state"])
        table = table.assign(start=table["days"], stop=later["days"], next_state=moved)
    return table.dropna(subset=table.columns.intersection(["stop", "bmi"]))


@pytest.mark.slow
@pytest.mark.parametrize("name", STUDIES)
def test_real_studies_agree_with_aalen_johansen_and_with_coxph(name, public_data):
    (first, start, formula), reference = STUDIES[name], SURVIVAL[name]
    table = spells(pd.read_csv(public_data(f"{name}.csv")), name)
    moves = table.dropna(subset="next_state").query("state != next_state")
    model = ", ".join(sorted({f"{a}->{b}" for a, b in moves[["state", "next_state"]].to_numpy()}))
    fit = jaxmsm.fit_smooth(Visits.from_spells(table), model)
    found = fit.transition_probabilities(reference["times"], start=start, from_state=first)
    for state, rows in found.groupby("to_state"):
        chances, errors = np.array(reference["states"][str(state)])
        assert (np.abs(rows["estimate"] - chances) < 2 * errors + 0.01).all()
        assert (rows["std_error"] < 1.5 * errors + 0.002).all()

    found = jaxmsm.fit_smooth(Visits.from_spells(table), model, covariates=formula).coefficients()
    for transition, (coefficients, errors) in reference["cox"].items():
        rows = found[
            found["from_state"].astype(str) + "->" + found["to_state"].astype(str) == transition
        ]
        assert (np.abs(rows["estimate"] - coefficients) < 0.25 * np.array(errors)).all()
        np.testing.assert_allclose(rows["std_error"], errors, rtol=0.15)


@pytest.mark.slow
def test_the_rate_of_death_of_the_young_has_a_believable_interval(public_data):
    visits = Visits.from_spells(public_data("nafld.csv"))
    model, formula = (
        "free->diabetes, free->dead, diabetes->dead",
        "male + nafld + htn + cr(bmi, df=4)",
    )
    fit = jaxmsm.fit_smooth(visits, model, covariates=formula, missing="drop")
    row = fit.predict().intensities([30]).iloc[1]
    assert 5e-5 < row["ci_lower"] < row["ci_upper"] < 2e-3


def test_the_bends_span_the_cubic_splines_and_on_equal_segments_are_second_differences():
    times, coefficients = np.linspace(0, 5, 200), np.random.default_rng(0).normal(size=8)
    for edges in np.array([0, 0.1, 0.15, 1, 4, 5]), np.arange(6.0):
        knots = np.concatenate([[-3, -2, -1], edges, [6, 7, 8]])
        basis = np.vstack([Knots(edges).bends(times), np.ones(200), times]).T
        curve = BSpline(knots, coefficients, 3)(times)
        values = np.linalg.lstsq(basis, curve)[0]
        np.testing.assert_allclose(basis @ values, curve, atol=1e-9)
    np.testing.assert_allclose(values[:6], np.diff(coefficients, 2), atol=1e-9)


def lifetimes(times, end=10.0):
    return Visits.from_intervals(
        {"left": np.minimum(times, end), "right": np.where(times < end, times, np.inf)}
    )


def early_peak(n=2000):
    """Half have the event between 0.2 and 0.3, and the others at a low, even rate."""
    rng = np.random.default_rng(0)
    return np.where(rng.random(n) < 0.5, rng.uniform(0.2, 0.3, n), 0.2 + rng.exponential(20, n))


def test_a_sudden_early_peak_is_followed_and_nothing_is_invented_before_it():
    times, at = early_peak(), [0.1, 0.19, 0.22, 0.25, 0.28, 0.35, 1, 5]
    fit = jaxmsm.fit_smooth(lifetimes(times), EVENT)
    found = fit.state_probabilities(at).query("state == 'event'")
    np.testing.assert_allclose(found["estimate"], [(times <= t).mean() for t in at], atol=0.015)
    # With no event among 2,000, the rule of three allows 0.0015.
    assert found["ci_upper"].iloc[0] < 0.003
    ten = jaxmsm.fit_smooth(lifetimes(times), EVENT, segments=10)
    assert (ten.estimates()["name"].str.contains("bend").sum(), fit.aic < ten.aic - 20) == (
        11,
        True,
    )


def test_rounded_times_get_no_spikes():
    times = np.ceil(np.random.default_rng(0).exponential(3, 20_000))
    fit = jaxmsm.fit_smooth(lifetimes(times, 30.0), EVENT)
    rates = fit.intensities(np.linspace(2, 10, 50))["estimate"]
    assert rates.max() < 1.5 * rates.min()


def test_two_deaths_keep_a_line():
    fit = jaxmsm.fit_smooth(lifetimes(np.append([3.0, 3.1], np.full(200, 11.0))), EVENT)
    assert fit.converged
    assert fit.smoothness()["edf"][0] < 3.5
    assert fit.intensities([3.05])["estimate"][0] < 10 * 2 / 2000


def test_knots_by_hand_and_by_transition_are_kept(tmp_path):
    table = jaxmsm.simulate(DATED, [0.2, 0.1, 0.2], 300, visits=np.arange(9.0), seed=0)
    knots = {"1->3": [2, 5], "2->3": [4]}
    fit = jaxmsm.fit_smooth(table, DATED, knots=knots, smoothing={"1->3": 0, "2->3": 1})
    names = fit.estimates()["name"]
    assert [names.str.startswith(f"{x}: bend").sum() for x in ("1->3", "2->3")] == [4, 3]
    for left, right in (0, 2), (2, 5), (5, 8):
        times = np.linspace(left, right, 9)[1:]
        logs = np.log(fit.intensities(times).query("from_state == 1 and to_state == 3")["estimate"])
        assert np.abs(np.diff(logs, 4)).max() < 1e-9 < np.abs(np.diff(logs, 3)).min()
    assert saved_and_loaded(fit, tmp_path).intensities().equals(fit.intensities())

    table.to_csv(tmp_path / "visits.csv", index=False)
    flags = ["--model", DATED, "--exact", 3, "--method", "smooth", "--out", tmp_path / "out"]
    flags += [
        "--knots",
        "1->3=2,5",
        "--knots",
        "2->3=4",
        "--smoothing",
        "1->3=0",
        "--smoothing",
        "2->3=1",
    ]
    assert command("fit", tmp_path / "visits.csv", *flags).exit_code == 0
    found = jaxmsm.load(tmp_path / "out" / "fit.jaxmsm")
    assert found.log_likelihood == pytest.approx(fit.log_likelihood)


def test_bad_knots_are_refused():
    visits = lifetimes(early_peak(100))
    with pytest.raises(DataError, match="knot at 12 is not inside the follow-up"):
        jaxmsm.fit_smooth(visits, EVENT, knots=[5, 12])
    with pytest.raises(ValueError, match="a list of times"):
        jaxmsm.fit_smooth(visits, EVENT, knots=3)
    with pytest.raises(ValueError, match="takes the place of segments"):
        jaxmsm.fit_smooth(visits, EVENT, knots=[5], segments=4)


def test_after_the_last_move_the_upper_limit_is_what_the_time_at_risk_allows():
    rng = np.random.default_rng(0)
    times = np.append(rng.lognormal(-1.5, 0.4, 400), np.full(100, 11.0))
    fit = jaxmsm.fit_smooth(lifetimes(times), EVENT)
    # From time 2 on there are 800 years with no event, and 100 of them lie around each time.
    assert (fit.intensities([3, 6, 9.5])["ci_upper"] < 3 / 100).all()
    drawn = jaxmsm.bootstrap(fit, 400, method="normal").transition_probabilities(10, start=2)
    assert drawn["ci_upper"][1] < 0.1
