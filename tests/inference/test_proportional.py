"""The test of proportional hazards, against `cox.zph` and against refits."""

import pandas as pd
import pytest

import jaxmsm
from jaxmsm import ModelError, Visits
from jaxmsm.simulation import RandomVisits, Weibull
from tests.defaults.studies import DATED
from tests.design.test_smooths import NAFLD, REFERENCE
from tests.estimators.test_strata import MYELOID


@pytest.mark.parametrize(
    ("name", "model", "formula"),
    [("nafld", NAFLD, "male + bmi + nafld + htn"), ("myeloid", MYELOID, "trt + sex")],
)
def test_it_reaches_the_clear_verdicts_of_cox_zph(public_data, name, model, formula):
    spells = pd.read_csv(public_data(f"{name}.csv"))
    spells = spells.dropna(subset=spells.columns[5:])
    fit = jaxmsm.fit_smooth(Visits.from_spells(spells), model, covariates=formula)
    table = jaxmsm.proportional_test(fit)
    ours = table["p_value"].set_axis(
        table["from_state"] + "->" + table["to_state"] + ": " + table["term"]
    )
    theirs = pd.Series(REFERENCE[f"{name} cox.zph"])
    assert (ours[theirs.index[theirs < 0.01]] < 0.05).all()
    assert (ours[theirs.index[theirs > 0.2]] > 0.05).all()


def arms(shapes, n=400):
    each = (
        jaxmsm.simulate(
            DATED, [Weibull(shape, 5), 0.04, 0.15], n, visits=RandomVisits(6, 3), seed=k
        ).assign(arm="ab"[k], x=k)
        for k, shape in enumerate(shapes)
    )
    return pd.concat(each).eval("id = 2 * id + x")


def test_it_finds_hazards_that_cross_in_every_kind_of_fit():
    table, formula = arms([0.8, 1.5]).eval("family = id // 4"), {"1->2": "arm"}
    fits = [
        jaxmsm.fit_smooth(table, DATED, covariates=formula),
        jaxmsm.fit_piecewise(Visits(table, cluster="family"), DATED, covariates=formula),
        jaxmsm.fit_piecewise(table, DATED, covariates=formula, frailty="family"),
        jaxmsm.fit_cox(table, DATED, formula, starts=1),
    ]
    for fit in fits:
        found = jaxmsm.proportional_test(fit)
        assert found["p_value"].item() < 1e-4
        line = jaxmsm.plots.proportional_test(found, DATED).lines[0].get_ydata()
        assert line[0] < 1 < line[-1]


def test_a_baseline_of_the_wrong_shape_does_not_pass_for_a_drift():
    table = arms([2.0, 2.0], n=1500).query("x == 0 or id % 10 == 1")
    fit = jaxmsm.fit_piecewise(table, DATED, covariates={"1->2": "x"}, cuts=[3, 6])
    assert jaxmsm.proportional_test(fit)["p_value"].item() > 0.05


def test_terms_that_already_change_are_left_out():
    table = arms([1, 1], n=150).eval("z = id % 7")
    fit = jaxmsm.fit_smooth(table, DATED, covariates={"1->2": "x + x:time + C(z)"})
    assert jaxmsm.proportional_test(fit)[["term", "df"]].to_numpy().tolist() == [["C(z)", 6]]
    with pytest.raises(ModelError, match="no hazard ratio"):
        jaxmsm.proportional_test(jaxmsm.fit_piecewise(table, DATED))
