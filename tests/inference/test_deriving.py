"""`derive` against the errors of the tables that exist."""

import numpy as np
import pandas as pd
import pytest

import jaxmsm
from jaxmsm import ModelError, Visits

MODEL = jaxmsm.Model("healthy->ill, healthy->dead, ill->dead", exact=["dead"])
TABLE = jaxmsm.datasets.example()
NUMBERS = ["estimate", "std_error", "ci_lower", "ci_upper"]


def risks(fit):
    return fit.predict({"smoker": "yes"}).transition_probabilities([3, 6], from_state="healthy")


@pytest.fixture(scope="module")
def fitted():
    return jaxmsm.fit_piecewise(TABLE, MODEL, cuts=[4], covariates="smoker")


def test_it_gives_the_tables_own_intervals(fitted):
    smooth = jaxmsm.fit_parametric(TABLE, MODEL, "weibull", covariates="smoker")
    for fit in fitted, smooth, jaxmsm.bootstrap(fitted, 40, method="normal"):
        found = jaxmsm.derive(fit, risks, scale="logit", level=0.9)
        pd.testing.assert_frame_equal(found[NUMBERS], risks(fit._at_level(0.9))[NUMBERS], rtol=1e-5)
        for name in "coefficients", "estimates":
            found = jaxmsm.derive(fit, lambda x, name=name: getattr(x, name)())
            np.testing.assert_allclose(found["std_error"], getattr(fit, name)()["std_error"], 1e-4)


def test_it_takes_any_shape_of_answer(fitted):
    def twice(fit):
        return {"risk": (risk := risks(fit)["estimate"][2]), "twice": 2 * risk}

    found = jaxmsm.derive(fitted, twice)["std_error"]
    assert found["twice"] == pytest.approx(2 * found["risk"])
    matrix = jaxmsm.derive(fitted, lambda x: x.predict({"smoker": "yes"}).transition_matrix(0, 3))
    assert matrix.loc[("healthy", "dead"), "std_error"] == pytest.approx(found["risk"])
    with pytest.raises(ValueError, match="have no log"):
        jaxmsm.derive(fitted, lambda fit: -1.0, scale="log")
    with pytest.raises(TypeError, match="must give numbers"):
        jaxmsm.derive(fitted, lambda fit: "high")


def test_a_non_parametric_fit_takes_its_own_route(fitted):
    spells = fitted.simulate(150, paths=True, seed=1)
    for fit in (
        jaxmsm.fit_cox(Visits.from_spells(spells), MODEL, "smoker"),
        jaxmsm.fit(Visits.from_spells(spells), MODEL, strata="smoker"),
    ):
        for each in fit, jaxmsm.bootstrap(fit, 5):
            found = jaxmsm.derive(each, risks)
            np.testing.assert_allclose(found["std_error"], risks(each)["std_error"], 1e-4)
    with pytest.raises(ModelError, match="bootstrap"):
        jaxmsm.derive(jaxmsm.fit(TABLE, MODEL, starts=1), lambda fit: fit.expected_time(5))


def test_it_refuses_what_would_lose_some_error(fitted):
    outside = fitted.predict({"smoker": "no"})
    with pytest.raises(ModelError, match="from outside"):
        jaxmsm.derive(
            fitted, lambda x: risks(x)["estimate"][0] - outside.expected_time(3)["estimate"][0]
        )
    with pytest.raises(ModelError, match="move in steps"):
        jaxmsm.derive(fitted, lambda x: risks(x).round(2))
    assert outside.expected_time(3)["std_error"][0] > 0
