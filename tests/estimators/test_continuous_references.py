"""Parametric and smooth fits against SmoothHazard, nhm and msm."""

import numpy as np
import pytest

import jaxmsm
from tests.reference import CONTINUOUS, PAQUID, visits_of


@pytest.mark.parametrize("name", ["paquid_weib", "paquid_weib_cov"])
def test_weibull_equals_smoothhazard(name, public_data):
    case = CONTINUOUS[name]
    formula = "certif + gender" if "coefficients" in case else None
    fit = jaxmsm.fit_parametric(visits_of(case, public_data), PAQUID, "weibull", covariates=formula)
    assert fit.log_likelihood == pytest.approx(case["log_likelihood"], abs=2e-3)
    # SmoothHazard's own standard errors are up to 4% off, and those of the check are not.
    check = case["independent_check"]
    for parameter, rows in fit.parameters().groupby("parameter"):
        np.testing.assert_allclose(rows["estimate"], case[parameter], rtol=5e-4)
        np.testing.assert_allclose(rows["std_error"], check[f"{parameter}_se"], rtol=2e-3)
    if formula:
        table = fit.coefficients()
        np.testing.assert_allclose(table["estimate"], case["coefficients"]["estimate"], atol=5e-4)
        np.testing.assert_allclose(table["std_error"], check["coefficients_se"], rtol=2e-3)
    for prediction in case["predictions"]:
        matrix = fit.predict(prediction["covariates"]).transition_matrix(70, 80).to_numpy()
        expected = [prediction["from_70_to_80"][f"p{a}{b}"] for a, b in ("00", "01", "02", "11")]
        np.testing.assert_allclose(matrix[[0, 0, 0, 1], [0, 1, 2, 1]], expected, atol=2e-4)


def test_gompertz_equals_nhm(public_data):
    case = CONTINUOUS["cav_gompertz_plain"]
    model = jaxmsm.Model("1->2, 1->4, 2->3, 2->4, 3->4", exact=[4])
    fit = jaxmsm.fit_parametric(visits_of(case, public_data), model, "gompertz")
    assert fit.log_likelihood == pytest.approx(case["log_likelihood"], abs=2e-3)
    rate, slope = (rows for _, rows in fit.parameters().groupby("parameter"))
    found = np.append(np.log(rate["estimate"]), slope["estimate"])
    errors = np.append(rate["std_error"] / rate["estimate"], slope["std_error"])
    assert (np.abs(found - case["parameters"]["estimate"]) < 0.01 * errors).all()
    np.testing.assert_allclose(errors, case["parameters"]["se"], rtol=5e-3)
    curves = case["from_state_1_at_0"]
    table = fit.transition_probabilities(curves["times"], start=0, from_state=1)
    table = table.sort_values(["time", "to_state"])
    for ours, theirs in {
        "estimate": "probabilities",
        "ci_lower": "lower",
        "ci_upper": "upper",
    }.items():
        np.testing.assert_allclose(table[ours], np.ravel(curves[theirs]), atol=2e-4)


def test_constant_intensities_with_loops_equal_msm(public_data):
    case = CONTINUOUS["cav_loops"]
    model = jaxmsm.Model("1->2, 1->4, 2->1, 2->3, 2->4, 3->2, 3->4", exact=[4])
    fit = jaxmsm.fit_parametric(visits_of(case, public_data), model, "constant")
    assert fit.log_likelihood == pytest.approx(case["log_likelihood"], abs=2e-3)
    table, order = fit.parameters(), [1, 2, 3, 4]
    cells = table["from_state"] - 1, table["to_state"] - 1
    np.testing.assert_allclose(table["estimate"], np.array(case["intensities"])[cells], rtol=2e-3)
    np.testing.assert_allclose(table["std_error"], np.array(case["intensities_se"])[cells], 5e-3)
    for time in (1, 5, 10):
        matrix = fit.transition_matrix(0, time).loc[order, order]
        np.testing.assert_allclose(matrix, case["transition_matrix"][f"t={time}"], atol=1e-4)


def test_smooth_intervals_hold_smoothhazards_splines_where_data_are_dense(public_data):
    case = CONTINUOUS["paquid_splines_cv"]
    fit = jaxmsm.fit_smooth(visits_of(case, public_data), PAQUID)
    table = fit.intensities(case["intensities"]["age"])
    table["theirs"] = np.transpose(case["intensities"]["value"]).ravel()
    dense = table.query("75 <= time <= 90")
    assert dense["theirs"].between(dense["ci_lower"], dense["ci_upper"]).all()
    assert 6 < fit.edf < 13
