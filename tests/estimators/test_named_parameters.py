"""Parameters by name: `fixed`, `equal`, `priors`, `init`, offsets, profiles and the Wald test."""

import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar
from scipy.special import logit
from scipy.stats import chi2

import jaxmsm
from jaxmsm import ModelError
from jaxmsm.core import compiling
from tests.estimators.studies import MODEL, fit_of, fitted, study

pytestmark = pytest.mark.slow

MSM = json.loads((Path(__file__).parents[1] / "fixtures/reference_constraints.json").read_text())
EFFECTS = ["1->2: z", "1->3: z", "2->3: z"]


def constant(visits=None, covariates="z", **options):
    visits = study() if visits is None else visits
    return jaxmsm.fit_piecewise(visits, MODEL, covariates=covariates, **options)


def by_name(fit, **options):
    return fit.estimates(**options).set_index("name")


def assert_as_msm(fit, case, names):
    """``names`` are ours for msm's parameters, in their order."""
    reference, values = MSM[case], by_name(fit)["estimate"]
    assert fit.log_likelihood == pytest.approx(reference["loglik"], abs=2e-3)
    assert fit.edf == pytest.approx(reference["free_parameters"])
    links = [np.log if "rate" in x else logit if "error" in x else float for x in names]
    found = [link(values[name]) for link, name in zip(links, names, strict=True)]
    np.testing.assert_allclose(found, list(reference["estimates"].values()), atol=2e-3)
    errors = np.sqrt(np.diag(fit.covariance(full=True).loc[names, names]))
    np.testing.assert_allclose(errors, list(reference["se"].values()), rtol=5e-3)


@pytest.mark.parametrize("case", ["psor_equal_effects", "psor_fixed_effect"])
@pytest.mark.parametrize("how", ["equal", "shared"])
def test_equal_and_fixed_effects_are_as_in_msm(case, how, public_data):
    visits = jaxmsm.Visits(public_data("psor.csv"), id="ptnum", time="months")
    moves = ["1->2", "2->3", "3->4"]
    groups = {"hieffusn": [moves], "ollwsdrt": [moves[:2]]}
    equal = [[f"{move}: {term}" for move in own[0]] for term, own in groups.items()]
    options = {how: equal if how == "equal" else groups, "missing": "drop"}
    names = [*(f"{move}: rate" for move in moves), "1->2: ollwsdrt", "3->4: ollwsdrt"]
    if case == "psor_fixed_effect":
        options["fixed"] = {"2->3: hieffusn": 0.5}
    else:
        names.append("3->4: hieffusn")
    fit = jaxmsm.fit_piecewise(visits, "1->2->3->4", covariates="ollwsdrt + hieffusn", **options)
    assert_as_msm(fit, case, names)


def test_equal_baselines_are_as_in_msm(public_data):
    visits = jaxmsm.Visits(public_data("cav.csv"), id="PTNUM", time="years")
    model = jaxmsm.Model("1<->2, 2<->3, 1->4, 2->4, 3->4", exact=[4])
    groups = [["1->2", "1->4"], ["2->1", "2->3", "2->4"], ["3->2", "3->4"]]
    equal = [[f"{move}: rate" for move in group] for group in groups]
    fit = jaxmsm.fit_piecewise(visits, model, equal=equal)
    assert_as_msm(fit, "cav_equal_baselines", [group[-1] for group in equal])


def test_equal_errors_are_equal_as_probabilities_as_in_msm(public_data):
    visits = jaxmsm.Visits(public_data("cav.csv"), id="PTNUM", time="years", true_state="firstobs")
    moves = ["1->2", "1->4", "2->3", "2->4", "3->4"]
    model = jaxmsm.Model(", ".join(moves), exact=[4], misclassification="1<->2, 2<->3")
    equal = [["error 1->2", "error 2->1"], ["error 2->3", "error 3->2"]]
    fit = jaxmsm.fit_piecewise(visits, model, equal=equal)
    names = [*(f"{move}: rate" for move in moves), "error 2->1", "error 3->2"]
    assert_as_msm(fit, "cav_equal_errors", names)
    chances = by_name(fit)["estimate"]
    assert chances["error 1->2"] == pytest.approx(chances["error 2->1"], rel=1e-9)


@pytest.mark.parametrize("kind", ["constant", "weibull"])
def test_a_profile_interval_ends_where_a_refit_with_fixed_loses_chi_squared(kind):
    def fit(**options):
        return constant(**options) if kind == "constant" else fit_of(kind, study(), **options)

    whole = fit()
    profile = by_name(whole, method="profile", level=0.9)
    for name in "1->2: z", "2->3: rate":
        for end in profile.loc[name, ["ci_lower", "ci_upper"]]:
            test = jaxmsm.likelihood_ratio_test(fit(fixed={name: end}), whole)
            assert (test.statistic, test.df) == (pytest.approx(chi2.ppf(0.9, 1), abs=2e-3), 1)


@pytest.mark.parametrize("kind", ["weibull", "smooth", "custom"])
def test_effects_fixed_at_zero_leave_the_fit_without_them(kind):
    names = [f"params['effect'][{k}]" for k in range(3)] if kind == "custom" else EFFECTS
    fit = fit_of(kind, study(), fixed=dict.fromkeys(names, 0))
    plain = fit_of("gompertz" if kind == "custom" else kind, study(), None)
    assert (fit.log_likelihood, fit.aic) == pytest.approx(
        (plain.log_likelihood, plain.aic), abs=5e-3
    )
    rows = by_name(fit).loc[names]
    assert (rows["status"] == "fixed").all()
    assert rows["std_error"].isna().all()


def test_a_rate_is_that_of_a_subject_whose_terms_are_zero():
    fit = constant(fixed={"1->2: rate": 0.07})
    assert fit.predict({"z": 0}).intensities([1.0])["estimate"][0] == pytest.approx(0.07)


def test_an_offset_is_a_coefficient_of_one():
    one, other = constant(covariates="offset(z)"), constant(fixed=dict.fromkeys(EFFECTS, 1))
    assert (one.log_likelihood, one.edf) == pytest.approx((other.log_likelihood, 3))
    tables = [fit.predict({"z": 1}).state_probabilities([4]) for fit in (one, other)]
    pd.testing.assert_frame_equal(*tables, atol=1e-6)


def test_a_prior_gives_the_mode_of_the_profile_times_its_density():
    def cost(value):
        held = constant(fixed={"1->2: z": value})
        return ((value + 0.2) / 0.15) ** 2 / 2 - held.log_likelihood

    fit, flat = constant(priors={"1->2: z": (-0.2, 0.15)}), by_name(constant()).loc["1->2: z"]
    row = by_name(fit).loc["1->2: z"]
    assert row["estimate"] == pytest.approx(minimize_scalar(cost, (0, 0.5), tol=1e-4).x, abs=1e-3)
    assert row["std_error"] == pytest.approx((0.15**-2 + flat["std_error"] ** -2) ** -0.5, rel=0.03)
    assert 5 < fit.edf < 6
    with pytest.raises(ModelError, match="penalised"):
        jaxmsm.likelihood_ratio_test(constant(covariates=None), fit)


def test_an_infinite_coefficient_is_offered_a_prior_which_mends_it():
    table = study()
    table = table[(table["z"] == 0) | ~table["id"].isin(table.query("state != 1")["id"])]
    formula = {"1->2": "z", "1->3": "z"}
    with pytest.warns(jaxmsm.ConvergenceWarning, match="Or give it a prior"):
        assert (constant(table, formula).coefficients()["status"] != "ok").all()
    mended = constant(table, formula, priors={"*: z": (0, 1.5)})
    assert (mended.coefficients()["status"] == "ok").all()


@pytest.mark.parametrize("kind", ["smooth", "weibull", "custom"])
def test_init_starts_from_a_fit_or_from_values(kind):
    earlier = fitted(kind)
    again = fit_of(kind, study(), init=earlier)
    assert again.n_iter < earlier.n_iter / 2
    assert again.log_likelihood == pytest.approx(earlier.log_likelihood, abs=1e-3)
    named = fit_of(kind, study(), init=by_name(earlier)["estimate"].to_dict())
    # The first steps in time are not yet refined.
    assert named.history["log_likelihood"][0] == pytest.approx(earlier.log_likelihood, abs=2e-3)


def test_the_bootstrap_and_a_saved_file_keep_the_constraints(tmp_path):
    options = {"fixed": {"1->3: z": 0.25}, "equal": [["1->2: rate", "1->3: rate"]]}
    fit = constant(**options, priors={"2->3: z": (0, 0.01)})
    fit.save(tmp_path / "fit")
    loaded = jaxmsm.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(loaded.estimates(), fit.estimates())
    assert (loaded.aic, str(loaded.summary())) == (fit.aic, str(fit.summary()))
    table = by_name(jaxmsm.bootstrap(loaded, 20, seed=1, visits=study()))
    np.testing.assert_allclose(*table.loc[options["equal"][0], "ci_upper"], rtol=1e-8)
    assert table.loc["1->3: z", ["estimate", "status"]].tolist() == [pytest.approx(0.25), "fixed"]
    assert table.loc["2->3: z", "std_error"] < 0.01 < table.loc["1->2: z", "std_error"]


def test_the_wald_test_is_the_quadratic_form_and_counts_free_parameters():
    fit = constant()
    table = fit.coefficients()
    expected = table["estimate"] @ np.linalg.solve(fit.covariance(), table["estimate"])
    assert jaxmsm.wald_test(fit, "z") == pytest.approx((expected, 3, chi2.sf(expected, 3)))
    assert jaxmsm.wald_test(fit, ["1->2: z"]).p_value == pytest.approx(table["p_value"][0])
    assert jaxmsm.wald_test(constant(equal=[EFFECTS[:2]], fixed={EFFECTS[2]: 1}), "z").df == 1
    assert jaxmsm.wald_test(fitted("weibull"), "*: shape").df == 3
    assert jaxmsm.wald_test(jaxmsm.fit_cox(study(), MODEL, "z", starts=1), "z").df == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": {"1->2: rat": 1}}, "nearest are .1->2: rate"),
        ({"fixed": {"1->2: rate": -1}}, "must be"),
        ({"fixed": {"1->2: rate": 0}}, "impossible"),
        ({"fixed": [0.1]}, "dict by name"),
        ({"equal": EFFECTS}, "list of groups"),
        ({"equal": [["1->2: z", "1->2: rate"]]}, "different kinds"),
        ({"equal": [EFFECTS], "fixed": {"1->2: z": 1, "2->3: z": 2}}, "different values"),
        ({"fixed": {"1->2: z": 1}, "priors": {"1->2: z": (0, 1)}}, "prior too"),
        ({"priors": {"1->2: z": (0, 0)}}, "positive standard deviation"),
        ({"priors": {"*: age": (0, 1)}}, "not a parameter"),
    ],
)
def test_a_contradiction_is_refused(options, message):
    with pytest.raises(ModelError, match=message):
        constant(**options)


def test_a_change_of_formula_cuts_or_segments_compiles_nothing():
    seen = set()

    def noting(kernel, arguments):
        leaves, structure = jax.tree.flatten(arguments)
        seen.add((kernel, structure, tuple(np.shape(leaf) for leaf in leaves)))
        return kernel.run(arguments)

    table = study().assign(u=lambda x: np.sin(x["id"]), g=lambda x: (x["id"] % 4).astype(str))
    with compiling.calling_through(noting):
        constant(table, None), constant(table, "z * u + g"), constant(table, cuts=[3, 6])
        assert len(seen) == 1
        fit_of("smooth", table, None), fit_of("smooth", table, "g + u", segments=6)
        fit_of("gompertz", table, "z + z:time")
        assert len(seen) == 2


def test_a_rate_that_starts_at_zero_is_released():
    fit = constant(init={"1->3: rate": 0})
    assert fit.log_likelihood == pytest.approx(constant().log_likelihood, abs=1e-4)


def test_a_pattern_for_a_term_leaves_its_interactions_alone():
    table = study().assign(u=lambda x: np.sin(x["id"]))
    values = by_name(constant(table, "u * z", priors={"*:z": (0, 1e-4)}))["estimate"].abs()
    assert values[EFFECTS].max() < 1e-4 < values.filter(like="u:z").min()
    assert jaxmsm.wald_test(constant(table, "u * z"), "1->2: *").df == 4


def test_a_fit_that_lacks_a_fixed_effect_is_not_nested_whatever_the_effect_is_called():
    table = study().assign(rate_of_loss=lambda x: np.sin(x["id"]))
    larger = constant(table, "z + rate_of_loss", fixed={"1->2: rate_of_loss": 0.5})
    with pytest.raises(ModelError, match="not nested"):
        jaxmsm.likelihood_ratio_test(constant(table), larger)
