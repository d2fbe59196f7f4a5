"""Hidden Markov models against msm and nhm, on the cav study."""

import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxmsm
from tests.reference import CONTINUOUS

pytestmark = pytest.mark.slow

FORWARD, ORDER = "1->2, 1->4, 2->3, 2->4, 3->4", [1, 2, 3, 4]
MODEL = jaxmsm.Model(FORWARD, exact=[4], misclassification="1<->2, 2<->3")
PROBABILITIES = [f"probability_{state}" for state in ORDER]


@pytest.fixture
def cav(public_data):
    return pd.read_csv(public_data("cav.csv")).rename(columns={"PTNUM": "id", "years": "time"})


def late(cav):
    rows = cav[cav["firstobs"] == 0]
    return rows[rows.duplicated("id", keep=False)]


def cells(case, name, table):
    states = table.filter(regex="_state$").to_numpy().T - 1
    return np.array(case[name])[tuple(states)]


def assert_intensities_equal_msm(fit, case):
    assert fit.log_likelihood == pytest.approx(case["log_likelihood"], abs=2e-3)
    table = fit.intensities()
    np.testing.assert_allclose(table["estimate"], cells(case, "intensities", table), rtol=1e-3)
    np.testing.assert_allclose(table["std_error"], cells(case, "intensities_se", table), rtol=2e-3)
    matrix = fit.transition_matrix(1, 6).loc[ORDER, ORDER]
    np.testing.assert_allclose(matrix, case["transition_matrix"]["t=5"], atol=1e-4)
    if "initial_probabilities" in case:
        found = fit.initial_probabilities().set_index("state").loc[[1, 2, 3]]
        expected = np.array(case["initial_probabilities"][:3])
        np.testing.assert_allclose(found["estimate"], expected[:, 0], atol=1e-4)
        # msm simulates its intervals.
        np.testing.assert_allclose(found[["ci_lower", "ci_upper"]], expected[:, 1:], atol=0.01)


@pytest.mark.parametrize("name", ["cav_misclassified", "cav_late_initprobs"])
def test_constant_intensities_equal_msm(name, cav):
    case, whole = CONTINUOUS[name], name == "cav_misclassified"
    first_state = "known" if whole else "estimate"
    fit = jaxmsm.fit_piecewise(cav if whole else late(cav), MODEL, first_state=first_state)
    assert_intensities_equal_msm(fit, case)
    table = fit.misclassification()
    np.testing.assert_allclose(
        table["estimate"], cells(case, "misclassification", table), rtol=1e-3
    )
    # Where a state has two errors, msm's standard errors are not those of the delta method. nhm's
    # are, and the test against it has them.
    single = table[table["true_state"] != 2]
    expected = cells(case, "misclassification_se", single)
    np.testing.assert_allclose(single["std_error"], expected, rtol=2e-3)
    decoded = jaxmsm.decode(fit)
    for subject, own in case["subjects"].items():
        assert decoded["likeliest_state"][decoded["id"] == int(subject)].tolist() == own["viterbi"]


def test_decoding_equals_msm_if_deaths_are_undated_as_it_takes_them(cav):
    """msm's likelihood uses the date of a death, and its decoding does not."""
    case = CONTINUOUS["cav_misclassified"]
    errors = {(a, b): case["misclassification"][a - 1][b - 1] for a, b in MODEL.misclassification}
    model = jaxmsm.Model(FORWARD, misclassification=errors)
    logs = np.log([case["intensities"][a - 1][b - 1] for a, b in model.transitions])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxmsm.ConvergenceWarning)
        fit = jaxmsm.fit_custom(cav, model, lambda p, t, x: jnp.asarray(p), logs, max_iter=0)
    decoded = jaxmsm.decode(fit)
    for subject, own in case["subjects"].items():
        found = decoded.loc[decoded["id"] == int(subject), PROBABILITIES]
        np.testing.assert_allclose(found, own["posterior"], atol=1e-9)
    counts = pd.crosstab(decoded["recorded_state"], decoded["likeliest_state"])
    assert counts.to_numpy().tolist() == case["observed_by_viterbi_counts"]


def test_first_visits_that_are_sets_equal_msm(cav):
    table = late(cav).astype({"state": object})
    table.loc[~table.duplicated("id") & table["state"].isin([1, 2]), "state"] = "mild"
    model = jaxmsm.Model(f"{FORWARD}, 2->1, 3->2", exact=[4], state_sets={"mild": [1, 2]})
    fit = jaxmsm.fit_piecewise(table, model, first_state="estimate")
    assert_intensities_equal_msm(fit, CONTINUOUS["cav_censored_first_initprobs"])


def test_gompertz_equals_nhm(cav):
    case, fit = CONTINUOUS["cav_gompertz_misc"], jaxmsm.fit_parametric(cav, MODEL, "gompertz")
    assert fit.log_likelihood == pytest.approx(case["log_likelihood"], abs=2e-3)
    rate, slope = (rows for _, rows in fit.parameters().groupby("parameter"))
    table = fit.misclassification()
    right = 1 - table.groupby("true_state")["estimate"].transform("sum")
    found = np.hstack(
        [np.log(rate["estimate"]), slope["estimate"], np.log(table["estimate"] / right)]
    )
    of_logits = np.sqrt(np.diag(fit._maximum.covariance.of(slice(-len(table), None))))
    errors = np.hstack([rate["std_error"] / rate["estimate"], slope["std_error"], of_logits])
    assert (np.abs(found - case["parameters"]["estimate"]) < 0.01 * errors).all()
    np.testing.assert_allclose(errors, case["parameters"]["se"], rtol=5e-3)
    curves = case["from_state_1_at_0"]
    table = fit.transition_probabilities(curves["times"], start=0, from_state=1)
    table = table.sort_values(["time", "to_state"])
    np.testing.assert_allclose(table["estimate"], np.ravel(curves["probabilities"]), atol=2e-4)
    np.testing.assert_allclose(table["ci_lower"], np.ravel(curves["lower"]), atol=2e-4)
