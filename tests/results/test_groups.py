"""Mean curves over a table, and contrasts."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import jaxmsm
from tests.estimators.studies import MODEL, fit_of, fitted, study

pytestmark = pytest.mark.slow

ASKED = [
    lambda own: own.state_probabilities([3, 8]),
    lambda own: own.cumulative_intensities([3, 8]),
    lambda own: own.expected_time(8, start=1, discount=0.05),
    lambda own: own.entry_probabilities(8),
]
FAR_OUTSIDE = pytest.mark.filterwarnings("ignore:This prediction is far outside the data")


@cache
def fit_any(kind):
    if kind == "cox":
        return jaxmsm.fit_cox(study(), MODEL, {"1->2": "z"}, starts=1)
    if kind == "piecewise":
        return jaxmsm.fit_piecewise(study(), MODEL, cuts=[4], covariates="z")
    return fit_of("gompertz", study(), "z + z:time") if kind == "timed" else fitted(kind)


@FAR_OUTSIDE
@pytest.mark.parametrize("kind", ["cox", "piecewise", "weibull", "timed", "custom"])
def test_a_table_gives_the_mean_of_its_rows(kind):
    fit, table = fit_any(kind), pd.DataFrame({"Z": [0, 1, 1, -0.5, 2], "w": [1, 2, 3, 4, 0]})
    singles = [fit.predict({"z": z}) for z in table["Z"]]
    for ask in ASKED + [lambda own: own.life_expectancy(2)] * (kind in ("piecewise", "weibull")):
        each = [ask(single)["estimate"] for single in singles]
        np.testing.assert_allclose(ask(fit.predict(table))["estimate"], np.mean(each, 0), atol=2e-6)
    found = ask(fit.predict(table, weights="w"))["estimate"]
    np.testing.assert_allclose(found, np.average(each, 0, table["w"]), atol=2e-6)
    np.testing.assert_allclose(
        ask(fit.predict(table[::-1], weights=table["w"]))["estimate"], found, atol=2e-6
    )


@FAR_OUTSIDE
@pytest.mark.parametrize("resampled", [False, True])
def test_stand_ins_give_the_intervals_of_all_rows(resampled, monkeypatch):
    fit = jaxmsm.bootstrap(fit_any("piecewise"), 20) if resampled else fit_any("piecewise")
    table = pd.DataFrame({"z": np.random.default_rng(1).normal(0.5, 1.5, 2000)})
    quick = [ask(fit.predict(table)) for ask in ASKED]
    monkeypatch.setattr("jaxmsm.prediction.population._FEW", 2000)
    for found, ask in zip(quick, ASKED, strict=True):
        expected = ask(fit.predict(table))
        np.testing.assert_allclose(found["estimate"], expected["estimate"], atol=1e-14)
        np.testing.assert_allclose(found["std_error"], expected["std_error"], rtol=0.02, atol=1e-9)
        gaps = np.abs(found["ci_lower"] - expected["ci_lower"])
        assert (gaps <= 0.05 * expected["std_error"] + 1e-9).all()


@pytest.mark.parametrize("kind", ["piecewise", "smooth"])
def test_the_ratio_of_intensities_is_the_hazard_ratio(kind):
    fit = fit_any(kind)
    ratio = jaxmsm.contrast(fit.predict({"z": 1}), fit.predict({"z": 0}), kind="ratio")
    found = ratio.intensities(5, level=0.9)[["estimate", "ci_lower", "ci_upper"]]
    expected = fit.coefficients(level=0.9)[["hazard_ratio", "ci_lower", "ci_upper"]]
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_a_contrast_agrees_with_the_bootstrap():
    options = {"covariates": {"z": [0, 1] * 500}, "effects": {"1->2": {"z": 0.7}}, "seed": 1}
    visits = jaxmsm.simulate(MODEL, [0.1, 0.05, 0.2], 1000, visits=range(0, 12, 2), **options)
    fit = jaxmsm.fit_piecewise(visits, MODEL, covariates="z")
    resampled, table = jaxmsm.bootstrap(fit, 199), pd.DataFrame({"z": [0, 0, 1]})
    delta, drawn = (
        jaxmsm.contrast(own.predict({"z": 1}), own.predict(table)).life_expectancy(0, 1)
        for own in (fit, resampled)
    )
    np.testing.assert_allclose(delta["std_error"], drawn["std_error"], rtol=0.15)
    for end in ("ci_lower", "ci_upper"):
        assert (np.abs(delta[end] - drawn[end]) < 0.6 * delta["std_error"]).all()
    a, b = (resampled.predict(x).replicates.life_expectancy(0, 1) for x in ({"z": 1}, table))
    spread = (a["estimate"] - b["estimate"]).groupby(a["to_state"], sort=False).std()
    np.testing.assert_allclose(drawn["std_error"], spread)


def test_a_contrast_with_itself_has_no_error():
    subject = fit_any("weibull").predict({"z": 1})
    found = jaxmsm.contrast(subject, subject).state_probabilities(5)
    assert not found[["estimate", "std_error", "ci_lower", "ci_upper"]].to_numpy().any()


def test_mistakes_are_named():
    fit, other = fit_any("piecewise"), fit_any("weibull")
    with pytest.raises(jaxmsm.ModelError, match="different fits"):
        jaxmsm.contrast(fit.predict(), other.predict())
    with pytest.raises(TypeError, match="two predictions"):
        jaxmsm.contrast(fit, fit)
    with pytest.raises(ValueError, match='"difference" or "ratio"'):
        jaxmsm.contrast(fit.predict(), fit.predict(), kind="odds")
    for table, weights, message in [
        ({"y": [1]}, None, 'one column "z"'),
        ({"z": [1, None]}, None, 'lacks "z" in the rows "1"'),
        ({"z": ["high"]}, None, "needs a number"),
        ({"z": []}, None, "no rows"),
        ({"z": [1, 2]}, [1, -1], "zero or more"),
    ]:
        with pytest.raises(jaxmsm.DataError, match=message):
            fit.predict(pd.DataFrame(table), weights=weights)
