"""Visits that depend on the state."""

import numpy as np
import pandas as pd
import pytest

import jaxmsm
from jaxmsm import Model, ModelError, Visits
from tests.reference import FILES, ILLNESS_DEATH

pytestmark = pytest.mark.slow

MODEL = Model(ILLNESS_DEATH, exact=[3], state_sets={"alive": [1, 2]})
TABLE = pd.read_csv(FILES / "parts" / "sim_chosen_visits.csv")
VISITS, EQUAL = Visits(TABLE, scheduled="scheduled"), [["visits in 1: rate", "visits in 2: rate"]]


@pytest.fixture(scope="module")
def fit():
    return jaxmsm.fit_piecewise(VISITS, MODEL, informative_visits=True)


def test_equal_rates_give_the_plain_fit_times_a_poisson_process(fit):
    equal = jaxmsm.fit_piecewise(VISITS, MODEL, informative_visits=True, equal=EQUAL)
    plain = jaxmsm.fit_piecewise(VISITS, MODEL)
    pd.testing.assert_frame_equal(equal.intensities(), plain.intensities(), rtol=1e-4)
    chosen = ((TABLE["time"] > 0) & (TABLE["scheduled"] == 0) & (TABLE["state"] != "3")).sum()
    poisson = chosen * (np.log(chosen / TABLE.groupby("id")["time"].max().sum()) - 1)
    assert float(equal.log_likelihood) - poisson == pytest.approx(plain.log_likelihood, abs=1e-5)
    assert jaxmsm.likelihood_ratio_test(equal, fit).df == jaxmsm.visit_test(fit).df == 1
    for refused in (
        lambda: fit.aic < plain.aic,
        lambda: plain.log_likelihood - fit.log_likelihood,
        lambda: jaxmsm.likelihood_ratio_test(plain, fit),
    ):
        with pytest.raises(ModelError, match="times of the visits"):
            refused()
    assert fit.aic < equal.aic


def test_the_test_is_walds(fit):
    logs, covariance = (
        np.log(fit.estimates()["estimate"][3:]),
        fit.covariance(full=True).iloc[3:, 3:],
    )
    expected = (logs @ [1, -1]) ** 2 / (covariance @ [1, -1] @ [1, -1])
    assert jaxmsm.visit_test(fit).statistic == pytest.approx(expected)
    assert "equal rates gives p = " in " ".join(fit.summary().split())


def test_an_empty_state_ends_the_follow_up_as_a_set_does(fit):
    blank = Visits(TABLE.replace({"state": {"alive": None}}), scheduled="scheduled")
    other = jaxmsm.fit_piecewise(blank, Model(ILLNESS_DEATH, exact=[3]), informative_visits=True)
    assert other.log_likelihood == pytest.approx(fit.log_likelihood)


def test_data_with_no_end_of_follow_up_are_refused():
    with pytest.raises(jaxmsm.DataError, match="Add a row at each subject's end of follow-up"):
        jaxmsm.fit_piecewise(TABLE, MODEL, informative_visits=True)


def test_the_counts_of_chosen_visits_are_as_expected(fit):
    table = jaxmsm.goodness_of_fit(fit, 1)
    np.testing.assert_allclose(table["observed"], table["expected"], 0.03)
