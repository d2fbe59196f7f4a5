import numpy as np
import pandas as pd
import pytest

import jaxmsm
from jaxmsm.data.building import build_panel
from jaxmsm.inference.markov import first_seen
from tests.estimators.studies import MODEL, fitted, study
from tests.process import stays

pytestmark = pytest.mark.slow


def test_the_clock_reads_only_the_past_and_restarts_with_each_run():
    model = jaxmsm.Model("a<->b", state_sets={"any": ["a", "b"]})
    states = ["a", "any", "b", "any", "b", "a", "b", "b", "b", "b"]
    table = pd.DataFrame({"id": [1] * 8 + [2] * 2, "time": np.arange(10.0), "state": states})
    expected = [np.nan, np.nan, 2, 2, 2, np.nan, 6, np.nan, 8, np.nan]
    np.testing.assert_array_equal(first_seen(build_panel(table, model))[:, 1], expected)


def test_it_finds_the_slope_of_a_clock_that_restarts_at_a_dated_illness():
    rng, n = np.random.default_rng(1), 1500
    ill = rng.exponential(4, n)
    dead = ill + np.log1p(0.3 * rng.exponential(size=n) / 0.1) / 0.3
    table = pd.DataFrame({"t1": np.minimum(ill, 12), "ill": ill < 12, "t2": np.minimum(dead, 12)})
    events = {"ill": ("t1", "ill"), "dead": ("t2", "dead")}
    visits = jaxmsm.Visits.from_events(table.assign(dead=dead < 12), events, initial="well")
    (row,) = jaxmsm.markov_test(jaxmsm.fit_piecewise(visits, "well->ill->dead")).itertuples()
    assert (row.from_state, row.to_state) == ("ill", "dead")
    assert abs(row.estimate - 0.3) < 3 * row.std_error < 0.08


def test_it_is_the_same_whatever_the_fit(tmp_path):
    constant = jaxmsm.fit_piecewise(study(), MODEL, covariates="z")
    constant.save(tmp_path / "fit.jaxmsm")
    found = jaxmsm.markov_test(jaxmsm.load(tmp_path / "fit.jaxmsm"), visits=study())
    assert list(found.columns) == ["from_state", "to_state", "estimate", "std_error", "p_value"]
    pd.testing.assert_frame_equal(found, jaxmsm.markov_test(fitted("custom")), rtol=0.02)


def test_a_large_study_whose_intensities_rise_with_time_passes():
    constant = jaxmsm.fit_piecewise(study(4000, 2), MODEL, covariates="z")
    (row,) = jaxmsm.markov_test(constant).itertuples()
    assert abs(row.estimate) < 3 * row.std_error < 0.1


def test_a_study_with_nothing_to_test_says_so():
    table = pd.DataFrame({"id": [1, 1, 2, 2], "time": [0, 1, 0, 2], "state": [1, 2, 1, 1]})
    with pytest.warns(jaxmsm.DataWarning, match="No transition can be tested"):
        assert jaxmsm.markov_test(jaxmsm.fit_piecewise(table, "1->2")).empty


def test_the_advice_to_a_non_parametric_fit_names_one_that_takes_stays():
    table, model = (
        stays.study("weibull", 0.2, 2.0, 600, 1),
        jaxmsm.Model("1->2, 1->3, 2->3", exact=[3]),
    )
    advice = jaxmsm.markov_test(jaxmsm.fit(table, model, starts=1)).attrs["advice"]
    assert advice.endswith('Use fit_smooth with sojourn={"2": "weibull"}.')
