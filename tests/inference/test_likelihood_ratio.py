import dataclasses

import numpy as np
import pytest
from scipy.stats import chi2

import jaxmsm
from jaxmsm.nonparametric import profile
from tests.results.fits import ILLNESS_DEATH, fitted, visits

pytestmark = pytest.mark.slow


def piecewise(table=None, cuts=(4,), **options):
    table = visits() if table is None else table
    return jaxmsm.fit_piecewise(table, ILLNESS_DEATH, cuts=cuts, **options)


@pytest.mark.parametrize("kinds", [("nonparametric", "cox"), ("piecewise", "piecewise_covariates")])
def test_the_statistic_is_chi_squared_on_the_extra_coefficients(kinds):
    smaller, larger = map(fitted, kinds)
    statistic, df, p_value = jaxmsm.likelihood_ratio_test(smaller, larger)
    assert statistic == 2 * (larger.log_likelihood - smaller.log_likelihood) > 0
    assert df == 6
    inflation = np.mean(larger._effects.inflation) if "cox" in kinds else 1
    assert p_value == pytest.approx(chi2.sf(statistic / inflation, 6))
    with pytest.raises(jaxmsm.ModelError, match="smaller fit first"):
        jaxmsm.likelihood_ratio_test(larger, smaller)


def test_a_cox_fits_statistic_is_scaled_as_the_added_terms_variance_is(tmp_path, monkeypatch):
    smaller = jaxmsm.fit_cox(visits(), ILLNESS_DEATH, {"1->2": "age"}, starts=1)
    arguments = visits(), ILLNESS_DEATH, {"1->2": "age", "2->3": "age"}
    larger = jaxmsm.fit_cox(*arguments, starts=1)
    monkeypatch.setattr(profile, "_widening", lambda scores, *_: np.eye(scores.shape[1]))
    factor = (larger.covariance() / jaxmsm.fit_cox(*arguments, starts=1).covariance()).iloc[1, 1]
    assert factor > 1.05
    test = jaxmsm.likelihood_ratio_test(smaller, larger)
    assert test.p_value == pytest.approx(chi2.sf(test.statistic / factor, 1))
    larger.save(tmp_path / "fit")
    assert jaxmsm.likelihood_ratio_test(smaller, jaxmsm.load(tmp_path / "fit")) == test


def test_nesting_is_judged_by_the_numbers_and_not_by_the_names():
    larger = fitted("piecewise_covariates")
    table = visits().assign(born=lambda t: 2020 - t["age"], male=lambda t: 1 * (t["sex"] == "M"))
    shared = piecewise(table, covariates="born + male", shared={"born": ["1->2", "2->3"]})
    assert jaxmsm.likelihood_ratio_test(shared, larger).df == 1
    squared = piecewise(
        table.assign(age=table["age"] ** 2),
        covariates="age + sex",
        shared={"age": ["1->2", "2->3"]},
    )
    for other in (squared, piecewise(cuts=[5])):
        with pytest.raises(jaxmsm.ModelError, match="not nested"):
            jaxmsm.likelihood_ratio_test(other, larger)


def test_fits_to_different_data_or_of_different_kinds_are_refused():
    fewer = piecewise(visits().query("id != 1"))
    with pytest.raises(jaxmsm.DataError, match="different data"):
        jaxmsm.likelihood_ratio_test(fewer, fitted("piecewise_covariates"))
    with pytest.raises(jaxmsm.ModelError, match="no chi-squared test"):
        jaxmsm.likelihood_ratio_test(fitted("piecewise"), fitted("nonparametric"))


@pytest.mark.parametrize(
    ("change", "message"),
    [({"converged": False}, "stopped short"), ({"log_likelihood": -999.0}, "local maximum")],
)
def test_a_fit_short_of_its_maximum_is_warned_of(change, message):
    larger = dataclasses.replace(fitted("piecewise_covariates"), **change)
    with pytest.warns(jaxmsm.ConvergenceWarning, match=message):
        jaxmsm.likelihood_ratio_test(fitted("piecewise"), larger)
