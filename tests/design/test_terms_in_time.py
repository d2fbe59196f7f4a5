"""Terms in time are laid over the times that were lived, and may jump at each subject's own."""

import numpy as np
import pandas as pd
import pytest

import jaxmsm
from tests.defaults.studies import saved_and_loaded
from tests.reference import FILES

COHORT = pd.read_csv(FILES / "search" / "calendar.csv")


def fitted(table, formula):
    visits = jaxmsm.Visits.from_spells(table)
    return jaxmsm.fit_parametric(visits, "alive->dead", "gompertz", covariates=formula)


def test_a_spline_in_the_date_covers_the_dates_that_were_lived():
    fit = fitted(COHORT, "male + bs(born + time, df=5)")
    assert (fit.coefficients()["status"] == "ok").all()
    row = fit.coefficients()[["estimate", "std_error"]].iloc[0]
    np.testing.assert_allclose(row, [0.33, 0.085], atol=0.002)


@pytest.mark.parametrize(
    ("term", "dates"),
    [("I(born + time > 1999)", [1999]), ("I(1992 < born + time < 1995)", [1992, 1995])],
)
def test_a_step_at_a_date_equals_spells_that_are_split_there(term, dates):
    split = COHORT
    for date in dates:
        at = date - split["born"]
        across = (split["start"] < at) & (at < split["stop"])
        before = split[across].assign(stop=at, next_state=None)
        split = pd.concat(
            [before, split.assign(start=split["start"].mask(across, at))], ignore_index=True
        )
    middle = split.eval("born + (start + stop) / 2")
    split = split.assign(during=np.searchsorted(dates, middle) % 2)
    one, other = fitted(COHORT, term), fitted(split, "during")
    assert one.log_likelihood == pytest.approx(other.log_likelihood, abs=1e-3)
    assert one.warnings == ()
    born = np.array([1920.3, 1931.7])
    paths = (
        pd.DataFrame({"time": [0, *(dates - x)], "during": np.arange(len(dates) + 1) % 2})
        for x in born
    )
    expected = np.mean([other.predict(path=x).life_expectancy(60)["estimate"][0] for x in paths])
    found = one.predict(pd.DataFrame({"born": born})).life_expectancy(60)["estimate"][0]
    assert found == pytest.approx(expected, rel=1e-5)


def test_an_effect_that_is_a_spline_in_time_stays_level_past_the_follow_up():
    fit = fitted(COHORT, "male + male:bs(time, df=4)")
    times = fit.follow_up[1] + np.array([0, 5, 50])
    men, women = (fit.predict({"male": x}).intensities(times)["estimate"] for x in (1, 0))
    np.testing.assert_allclose(men / women, men[0] / women[0])
    assert 10 < fit.predict({"male": 1}).life_expectancy(60)["estimate"][0] < 30


def test_a_common_origin_does_not_take_the_knots_of_a_spline_in_time():
    x = np.arange(600) % 2
    times = np.random.default_rng(0).exponential(1 / np.exp(0.5 * x))
    visits = jaxmsm.Visits.from_intervals({"left": times, "right": times, "x": x})
    fit = jaxmsm.fit_parametric(
        visits, "at_risk->event", "constant", covariates="x + x:bs(time, df=5)"
    )
    assert (fit.coefficients()["status"] == "ok").all()
    rates = fit.predict({"x": 1}).intensities([0.1, 0.5, 1.5])
    assert ((rates["ci_lower"] < np.exp(0.5)) & (np.exp(0.5) < rates["ci_upper"])).all()


def test_a_curve_that_runs_off_is_not_blamed_on_a_group():
    early = COHORT.eval("born + stop") < COHORT.eval("born + (start + stop) / 2").median()
    with pytest.warns(jaxmsm.ConvergenceWarning, match="where that part of the curve acts"):
        fitted(
            COHORT.assign(next_state=COHORT["next_state"].mask(early)),
            "bs(born + time, df=5, degree=1)",
        )


def test_the_years_after_the_last_date_are_past_the_follow_up(tmp_path):
    fit = saved_and_loaded(fitted(COHORT, "I(born + time)"), tmp_path)
    last = COHORT.eval("born + stop").max()
    assert fit.predict({"born": last - 55}).life_expectancy(60)["past_follow_up"][0] == 1
    table = fit.predict({"born": last - 65}).state_probabilities([64, 70], start=60)
    np.testing.assert_allclose(table["past_follow_up"], [0, 0, 0.5, 0.5])
