"""Smooth and shrunk effects, and how any effect is shown as a curve."""

import json

import numpy as np
import pandas as pd
import pytest

import jaxmsm
from jaxmsm import DataError, ModelError, Visits
from jaxmsm.simulation import RandomVisits
from tests.defaults.studies import DATED, command, saved_and_loaded
from tests.reference import FILES

REFERENCE = json.loads((FILES / "reference_covariates.json").read_text())
NAFLD = "free->diabetes, free->dead, diabetes->dead"


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(3)
    columns = {"x": rng.uniform(-2, 2, 600), "g": rng.choice(["a", "b"], 600)}
    columns |= {"z": rng.normal(size=600), "born": rng.uniform(1990, 2000, 600)}
    effects = {"1->2": 0.4 * columns["x"] ** 2 - 0.5, "2->3": 0.4 * columns["x"]}
    options = {"covariates": columns, "effects": effects, "seed": rng}
    return jaxmsm.simulate(DATED, [0.15, 0.04, 0.15], 600, visits=RandomVisits(6, 3), **options)


@pytest.fixture(scope="module")
def curved(table):
    return jaxmsm.fit_piecewise(table, DATED, covariates={"1->2": "s(x) + g", "2->3": "s(x)"})


def test_the_curve_of_bmi_is_mgcv_s(public_data):
    spells = pd.read_csv(public_data("nafld.csv")).dropna(subset="bmi")
    fit = jaxmsm.fit_smooth(Visits.from_spells(spells), NAFLD, covariates="male + s(bmi)")
    mgcv = REFERENCE["nafld s(bmi)"]
    found = fit.effect("bmi", mgcv["values"], reference=mgcv["reference"])
    assert (np.abs(found["estimate"] - mgcv["estimate"]) / mgcv["std_error"]).max() < 0.5
    np.testing.assert_allclose(found["std_error"], mgcv["std_error"], rtol=0.25)


def test_a_u_is_found_and_a_line_stays_one(curved):
    smoothness = curved.smoothness()
    assert smoothness["term"].tolist() == ["s(x)"] * 2
    assert smoothness["edf"][0] > 2.5 > 1.5 > smoothness["edf"][1]
    values = np.array([-1.5, -0.7, 0.7, 1.5])
    found = curved.effect("x", values, reference=0)
    assert (
        np.abs(found["estimate"] - [*0.4 * values**2, *0.4 * values]) < 3 * found["std_error"]
    ).all()
    assert jaxmsm.wald_test(curved, "x") == jaxmsm.wald_test(curved, "s(x)")
    assert jaxmsm.wald_test(curved, "x").p_value < 1e-6
    with pytest.raises(ModelError, match="penalised"):
        jaxmsm.likelihood_ratio_test(curved, curved)


def test_an_effect_is_the_ratio_of_two_predictions(table):
    formula = {"1->2": "s(x, by=g) + s(time, by=z) + s(born + time)"}
    fit = jaxmsm.fit_parametric(table, DATED, "gompertz", covariates=formula)
    subject = {"x": 0.5, "g": "a", "z": 0.2, "born": 1995}
    for name, value, key, other in (
        ("x", -1, "x", -1),
        ("g", "b", "g", "b"),
        ("z", 1, "z", 1),
        ("born + time", 2001, "born", 1998),
    ):
        at = {k: x for k, x in subject.items() if k != key} | {"time": 3}
        found = fit.effect(name, value, reference=subject[key] if key == name else 1998, at=at)
        pair = fit.predict(subject | {key: other}), fit.predict(subject)
        ratio = jaxmsm.contrast(*pair, kind="ratio").intensities(3)
        ends = found[["hazard_ratio", "ci_lower"]], ratio[["estimate", "ci_lower"]][:1]
        np.testing.assert_allclose(*ends, rtol=1e-5)


def test_units_and_origins_change_nothing(table):
    found = []
    for unit, origin in (1, 0), (1000, 50):
        other = table.assign(x=table["x"] * unit + origin, z=table["z"] * unit + origin)
        formulas = {
            "1->2": "s(x) + s(time, by=z)",
            "2->3": "w:s(x) + w",
            "1->3": "ridge(x + z + g)",
        }
        fit = jaxmsm.fit_smooth(other.assign(w=table["z"] * unit), DATED, covariates=formulas)
        found.append([fit.log_likelihood, *fit.smoothness()["edf"]])
    np.testing.assert_allclose(*found, atol=0.02)


def test_a_ridge_is_the_prior_that_it_reports(table):
    both = table.assign(twice=2 * table["z"])
    fit = jaxmsm.fit_piecewise(both, DATED, covariates={"2->3": "ridge(x + z + twice)"})
    sds = 1 / np.sqrt(fit.smoothness()["smoothing"].item()) / fit._effects.terms.spread
    # Two copies of a covariate, each with a prior, are one with twice the variance.
    priors = {"2->3: x": (0, sds[0]), "2->3: z": (0, sds[1] * np.sqrt(2))}
    same = jaxmsm.fit_piecewise(table, DATED, covariates={"2->3": "x + z"}, priors=priors)
    x, z, twice = fit.coefficients()["estimate"]
    np.testing.assert_allclose([x, z + 2 * twice], same.coefficients()["estimate"], atol=1e-4)


def test_shared_curves_have_one_penalty_and_other_formulas_take_them(table):
    shared = {"s(x)": ["1->3", "2->3"]}
    fit = jaxmsm.fit_piecewise(table, DATED, covariates="s(x)", shared=shared)
    assert fit.smoothness()["smoothing"].nunique() == 2
    fit = jaxmsm.fit_piecewise(table, DATED, covariates={"stayers": "s(x)"}, stayers=["1->2"])
    assert fit.smoothness()["term"].tolist() == ["stayers: s(x)"]
    middle, end = (
        fit.predict({"x": x}).entry_probabilities(9, 0, 1)["estimate"][1] for x in (0, 1.8)
    )
    assert end > middle + 0.1


def test_no_basis_coefficient_is_shown_as_a_hazard_ratio(table, curved, tmp_path):
    cox = jaxmsm.fit_cox(table, DATED, {"1->2": "cr(x, df=3) + g"}, starts=1)
    for fit in curved, cox:
        loaded = saved_and_loaded(fit, tmp_path)
        pd.testing.assert_frame_equal(loaded.effect("x"), fit.effect("x"))
        page = jaxmsm.write_report(loaded, tmp_path / "report.html").read_text()
        labels = " ".join(x.get_text() for x in fit.plot_coefficients().get_yticklabels())
        for text in page, fit.summary(), labels:
            assert " against " in text
            assert "g[T.b]" in text
            assert not any(name in text for name in ("[bend", "[line", "df=3)["))
        assert "The effect of x" in page
    ours, theirs = (fit.effect("x", 1.5, reference=0).iloc[0] for fit in (cox, curved))
    assert abs(ours["estimate"] - theirs["estimate"]) < ours["std_error"]
    assert cox.effect("g", "b")["p_value"].item() == pytest.approx(cox.coefficients()["p_value"][3])


def test_a_covariate_is_tested_in_every_term_that_holds_it(table):
    fit = jaxmsm.fit_piecewise(table, DATED, covariates={"1->2": "x * g + I(x ** 2)"})
    assert [jaxmsm.wald_test(fit, x).df for x in ("x", "g", "g:x", "*: x")] == [3, 2, 1, 1]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("s(x, df=4)", "The data choose"),
        ("s(time)", "is the baseline"),
        ("s(x):s(z)", "two curves"),
        ("x + ridge(x + z)", "in a ridge and elsewhere"),
        ("ridge(s(x))", "plain terms"),
        ("s(I(x > 0))", "four distinct values"),
        ("x + s(x)", "collinear"),
    ],
)
def test_formulas_that_cannot_be_fitted(table, formula, message):
    with pytest.raises((ModelError, DataError), match=message):
        jaxmsm.fit_smooth(table, DATED, covariates=formula)


def test_cox_names_the_estimators_that_take_them(table):
    with pytest.raises(ModelError, match=r"needs fit_smooth.*cr\(x"):
        jaxmsm.fit_cox(table, DATED, "s(x)")


def test_the_command_writes_the_curves_and_the_test(table, tmp_path):
    table.to_csv(tmp_path / "visits.csv", index=False)
    usual = ["--model", DATED, "--exact", 3, "--method", "piecewise", "--out", tmp_path / "out"]
    done = command(
        "fit", tmp_path / "visits.csv", *usual, "--covariates", "s(x)", "--proportional-test"
    )
    assert done.exit_code == 0, done.output
    assert len(pd.read_csv(tmp_path / "out" / "effects.csv")) == 150
    assert pd.read_csv(tmp_path / "out" / "proportional_test.csv")["df"].tolist() == [1] * 3


def test_a_step_in_time_may_not_depend_on_where_a_covariate_has_its_zero(table):
    table = table.assign(age=60 + 5 * table["x"])
    with pytest.raises(ModelError, match=r"center\(age\):I\(time > 3\)"):
        jaxmsm.fit_smooth(table, DATED, covariates={"2->3": "age + age:I(time > 3)"})
    for formula in "age + center(age):I(time > 3)", "age * I(time > 3)", "age + age:time":
        fit = jaxmsm.fit_smooth(table, DATED, covariates={"2->3": formula})
        found = fit.effect("age", 65, reference=60, at={"time": [2, 6]})
        assert (np.abs(found["estimate"] - 0.4) < 2.5 * found["std_error"]).all()


def test_two_numbers_are_groups_and_a_measurement_brings_the_curve_itself(table):
    coded = table.assign(g=(table["g"] == "b").astype(int))
    words, numbers = (
        jaxmsm.fit_piecewise(x, DATED, covariates={"1->2": "s(x, by=g)"}) for x in (table, coded)
    )
    assert numbers.log_likelihood == pytest.approx(words.log_likelihood, abs=1e-6)
    measured = jaxmsm.fit_piecewise(table, DATED, covariates={"1->2": "s(x, by=z)"})
    assert measured.smoothness()["term"].tolist() == ["s(x)", "s(x, by=z)"]
    found = measured.effect("x", [-1.5, 1.5], reference=0)
    assert (np.abs(found["estimate"] - 0.9) < 3 * found["std_error"]).all()


def test_groups_that_share_a_curve_have_no_effect(table):
    fit = jaxmsm.fit_piecewise(table, DATED, covariates={"1->2": "s(x, by=g)"})
    test = jaxmsm.wald_test(fit, "g")
    assert test.p_value > 0.01 > 1e-4 > jaxmsm.wald_test(fit, "x").p_value
    shown = fit._shown_effects(fit.coefficients()).set_index("term")["p_value"]
    assert shown["g, as a curve"] == pytest.approx(test.p_value)
    slopes, usual = (
        jaxmsm.wald_test(jaxmsm.fit_piecewise(table, DATED, covariates={"2->3": formula}), "g")
        for formula in ("g + x:g", "x * g")
    )
    assert slopes == pytest.approx(usual, rel=1e-3)


def test_numbers_that_are_categories_have_effects(table):
    graded = table.assign(grade=table["id"] % 3 + 1)
    fit = jaxmsm.fit_piecewise(graded, DATED, covariates={"1->2": "C(grade)"})
    found = fit.effect("grade")
    assert found["value"].tolist() == [1, 2, 3]
    np.testing.assert_allclose(found["estimate"], [0, *fit.coefficients()["estimate"]])


def test_the_length_of_follow_up_does_not_pass_for_the_clock(table):
    days = 365 * table.groupby("id")["time"].transform("max")
    visits = Visits(table.rename(columns={"time": "years"}).assign(time=days), time="years")
    with pytest.raises(DataError, match="Drop that column"):
        jaxmsm.fit_smooth(visits, DATED, covariates="z + z:time")
