"""A search finds the finite maximum where there is one, and names the cause where there is none."""

import numpy as np
import pandas as pd
import pytest

import jaxmsm
from jaxmsm import ConvergenceWarning
from tests.defaults.studies import DATED, saved_and_loaded
from tests.reference import FILES


def case(name):
    return pd.read_csv(FILES / "search" / f"{name}.csv")


@pytest.mark.slow
def test_a_large_effect_with_long_gaps_is_finite_as_in_msm():
    covariates = dict.fromkeys(["1->3", "2->3", "3->1"], "cut")
    table, model = case("large_effect"), "1<->2, 1<->3, 2<->3"
    # msm gives 35.6 to 179. But the likelihood is only 1.04 lower on the plateau beyond that.
    with pytest.warns(ConvergenceWarning, match="too far apart.* cut is 1.* 1.0 worse"):
        fit = jaxmsm.fit_piecewise(table, model, covariates=covariates)
    assert fit.log_likelihood == pytest.approx(-1329.884, abs=1e-3)
    row = fit.coefficients().iloc[0]
    assert [*row[["hazard_ratio", "ci_lower", "ci_upper"]]] == pytest.approx(
        [79.9, 35.6, np.inf], rel=0.005
    )
    assert row["p_value"] < 1e-20


@pytest.mark.parametrize(
    ("fast", "end", "limit"), [("B", "ci_upper", np.inf), ("0", "ci_lower", 0)]
)
def test_a_group_whose_moves_may_be_infinitely_fast_has_an_open_interval(
    fast, end, limit, tmp_path
):
    table = case("fast_ward").replace({"ward": {"B": fast}})
    with pytest.warns(ConvergenceWarning, match=f'too far apart.*ward is "{fast}".* 0.4 worse'):
        fit = saved_and_loaded(jaxmsm.fit_piecewise(table, "1<->2", covariates="ward"), tmp_path)
    assert fit.coefficients()["status"].tolist() == ["unbounded"] * 2
    assert fit.coefficients()[end].tolist() == [limit] * 2
    assert np.isinf(fit.predict({"ward": fast}).intensities()["ci_upper"]).all()
    alone = jaxmsm.fit_piecewise(table.query("ward == 'A'"), "1<->2").intensities()
    pd.testing.assert_frame_equal(fit.predict({"ward": "A"}).intensities(), alone, rtol=1e-3)


def test_a_group_whose_rates_run_to_infinity_is_told_the_cause():
    with pytest.warns(ConvergenceWarning, match='too far apart.*ward is "B"') as raised:
        jaxmsm.fit_piecewise(case("faster_ward"), "1<->2", covariates="ward")
    assert not any("never makes" in str(one.message) for one in raised)


@pytest.mark.filterwarnings("ignore:Left out 60 subjects")
def test_carriage_in_one_arm_is_too_fast_for_the_samples(public_data):
    visits = jaxmsm.Visits(public_data("btESBL_stoolESBL.rda"), id="pid", time="t", state="ESBL")
    with pytest.warns(ConvergenceWarning, match=r'too far apart.*C\(arm\) is "1"'):
        jaxmsm.fit_piecewise(visits, "Negative<->Positive", covariates="C(arm)")


@pytest.mark.parametrize("estimator", [jaxmsm.fit_piecewise, jaxmsm.fit_smooth])
def test_a_move_that_nobody_makes_has_the_upper_limit_of_the_rule_of_three(estimator, tmp_path):
    model = jaxmsm.Model(DATED, exact=[2, 3])
    table = jaxmsm.simulate(model, [0.2, 1e-12, 0.2], 200, visits=[0, 5], seed=1)
    gaps = table.groupby("id")["time"].diff().shift(-1)
    at_risk = gaps[table["state"] == 1].sum()
    fit = saved_and_loaded(estimator(table, model), tmp_path)
    for level in 0.95, 0.8:
        rows = (
            fit.intensities([2], level=level),
            fit.estimates(level=level).query("name == '1->3: rate'"),
        )
        for row in rows[0].iloc[1], rows[1].iloc[0]:
            assert (row["estimate"], row["ci_lower"]) == (0, 0)
            assert row["ci_upper"] == pytest.approx(-np.log(1 - level) / at_risk, rel=0.02)
