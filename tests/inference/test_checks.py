"""The checks and the answers of msm's manual on psor, and checks where the truth is known."""

import numpy as np
import pandas as pd
import pytest

import jaxmsm
from tests.estimators import studies
from tests.reference import PARTS

pytestmark = pytest.mark.slow

MSM = PARTS["psor_diagnostics"]


@pytest.fixture(scope="module")
def psor(public_data):
    visits = jaxmsm.Visits(public_data("psor.csv"), id="ptnum", time="months")
    return jaxmsm.fit_piecewise(visits, "1->2->3->4")


def test_sojourns_first_passages_and_entries(psor):
    columns = ["estimate", "std_error", "ci_lower", "ci_upper"]
    np.testing.assert_allclose(psor.sojourn_times()[columns], MSM["sojourn"], 1e-3)
    for name, states in {"to_4": 4, "to_3": 3, "to_3_or_4": [3, 4]}.items():
        wanted = [np.inf if x is None else x for x in MSM["first_passage"][name]]
        np.testing.assert_allclose(
            psor.first_passage_time(states, from_state=[1, 2, 3, 4])["estimate"], wanted, 1e-4
        )
    entries = psor.expected_entries([11, np.inf], start=1, from_state=1)["estimate"]
    np.testing.assert_allclose(entries, MSM["entries"]["finite"] + MSM["entries"]["infinite"], 1e-4)


def test_observed_prevalence_and_score_residuals(psor):
    table = jaxmsm.prevalence(psor, MSM["prevalence"]["times"])
    assert (
        table["observed"].tolist()
        == np.array(MSM["prevalence"]["observed"])[:, :4].ravel().tolist()
    )
    found = jaxmsm.influence(psor).set_index("id")["influence"]
    np.testing.assert_allclose(
        4 * found[[*map(int, MSM["score_residuals"])]],
        [*MSM["score_residuals"].values()],
        2e-3,
        1e-6,
    )


@pytest.mark.parametrize("case", MSM["pearson"])
def test_pearson_s_test_rejects_constant_intensities(psor, case):
    test = jaxmsm.pearson_test(psor, 39, periods=case["periods"], gaps=case["gaps"])
    table = test.table.sort_values(["gap", "period", "from_state", "to_state"])
    assert table["observed"].tolist() == np.ravel(case["observed"]).tolist()
    np.testing.assert_allclose(table["expected"], np.ravel(case["expected"]), 1e-3)
    assert test.statistic == pytest.approx(case["statistic"], 1e-3)
    assert test.p_value == 1 / 40


def test_influence_is_near_the_change_on_leaving_a_subject_out():
    table, fit = studies.study(), studies.fitted("weibull")
    row = jaxmsm.influence(fit).sort_values("influence").iloc[-20]
    without = studies.fit_of("weibull", table[table["id"] != row["id"]])
    change = fit.coefficients()["estimate"] - without.coefficients()["estimate"]
    np.testing.assert_allclose(row.iloc[-3:], change, 0.15, 2e-3)


@pytest.mark.parametrize("right", [True, False])
def test_prevalence_tells_a_right_model_from_a_wrong_one(right):
    table = studies.study(2000)
    fit = studies.fit_of("weibull" if right else "constant", table)
    counts = jaxmsm.prevalence(fit, [2, 4, 6, 8, 10], by="z", level=0.99)
    assert list(counts["z"].unique()) == [0, 1]
    inside = counts["observed"].between(counts["ci_lower"], counts["ci_upper"]).mean()
    assert inside > 0.9 if right else inside < 0.5
    whole = jaxmsm.prevalence(fit, [2, 4, 6, 8, 10])["observed"]
    assert whole.tolist() == counts.groupby(["time", "state"])["observed"].sum().tolist()


def test_a_non_parametric_fit_has_prevalence_and_refuses_the_rest():
    fit = jaxmsm.fit(studies.study(), studies.MODEL, starts=1)
    counts = jaxmsm.prevalence(fit)
    assert counts["observed"].between(counts["ci_lower"], counts["ci_upper"]).mean() > 0.9
    for check in jaxmsm.pearson_test, jaxmsm.influence, jaxmsm.log_density:
        with pytest.raises(jaxmsm.ModelError, match="continuous time"):
            check(fit)
    with pytest.raises(jaxmsm.ModelError, match="no covariance"):
        jaxmsm.bootstrap(fit, method="normal")


@pytest.mark.parametrize("weights", [None, "count"])
def test_a_covariate_may_have_the_name_of_a_role(weights):
    table = jaxmsm.simulation.scenario(1, 100, seed=1)
    table = table.assign(x=table["id"] % 7, count=1 + table["id"] % 2)
    found = []
    for name in ("x", "weight"):
        visits = jaxmsm.Visits(
            table.rename(columns={"x": name}), weights=weights, weight_type=weights and "frequency"
        )
        fit = jaxmsm.fit_piecewise(visits, "1->2, 1->3, 2->3", covariates=name)
        found.append(jaxmsm.prevalence(fit, [2, 5]))
    pd.testing.assert_frame_equal(*found)
