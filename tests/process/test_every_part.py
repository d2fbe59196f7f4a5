"""Each part, under one of the families, through all that is done with a fit."""

import pickle
import warnings
from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit

import jaxmsm
from jaxmsm import Model, Visits
from jaxmsm.simulation import RandomVisits
from tests.estimators import studies

pytestmark = pytest.mark.slow

DYING = studies.MODEL
ERRORS = Model(DYING, misclassification="1<->2")
RATES = {"1->2: rate": 0.25, "1->3: rate": 0.04, "2->3: rate": 0.2, "1->2: x": 0.5}
X = {"1->2": "x"}
# For each case: the model, the options, and the true values beyond the rates.
CASES = {
    "stay": (DYING, {"sojourn": {2: "weibull"}}, {"stay in 2: shape": 1.3}),
    "visits": (
        DYING,
        {"informative_visits": True, "covariates": X | {"visits": "x"}},
        {
            "visits in 1: rate": 0.3,
            "visits in 2: rate": 1.0,
            "visits in 1: x": 0.4,
            "visits in 2: x": 0.0,
        },
    ),
    "frailty": (DYING, {"frailty": "centre"}, {"frailty: sd": 0.6}),
    "stayers": (
        DYING,
        {"stayers": ["1->2"], "covariates": X | {"stayers": "x"}},
        {"stayers: share": 0.3, "stayers: x": 0.5},
    ),
    "errors": (
        ERRORS,
        {"first_state": "estimate", "covariates": X | {"error 2->1": "x", "first state": "x"}},
        {
            "error 1->2": 0.06,
            "error 2->1": 0.12,
            "error 2->1: x": 0.5,
            "first state 2": 0.2,
            "first state 2: x": 0.6,
        },
    ),
    "outcome": (
        Model(DYING, outcomes={"y": "normal"}),
        {"covariates": X | {"y": "x"}},
        {
            "y in 1: mean": 0.0,
            "y in 2: mean": 2.0,
            "y in 1: sd": 1.0,
            "y in 2: sd": 1.2,
            "y in 1: x": 0.3,
            "y in 2: x": 0.0,
        },
    ),
}
FAMILIES = {
    "constant": jaxmsm.fit_piecewise,
    "weibull": lambda *given, **options: jaxmsm.fit_parametric(
        *given, {"1->2": "weibull", "1->3": "gompertz"}, **options
    ),
    # A smoothness that the data choose would widen the covariance past the inverse curvature.
    "smooth": lambda *given, **options: jaxmsm.fit_smooth(
        *given, segments=4, smoothing=10, **options
    ),
}
FAMILY = dict(
    zip(CASES, ["weibull", "smooth", "constant", "constant", "weibull", "smooth"], strict=True)
)


def read(table):
    return Visits(table, **({"scheduled": "scheduled"} if "scheduled" in table else {}))


def truth_of(model, options, values):
    """Fix every parameter, on a few made-up rows, to have something to simulate from."""
    rows = {"id": [1, 1, 1, 2, 2, 2], "time": [0, 1, 8, 0, 2, 3], "state": [1, 2, 2, 1, 1, 3]}
    rows |= {
        "x": [0] * 3 + [1] * 3,
        "centre": [1] * 3 + [2] * 3,
        "y": range(6),
        "scheduled": [0, 0, 1] * 2,
    }
    table = pd.DataFrame(rows)
    table = pd.concat([table, table.assign(id=table["id"] + 2, x=1 - table["x"])])
    with warnings.catch_warnings(action="ignore"):
        return jaxmsm.fit_piecewise(
            read(table), model, **{"covariates": X} | options, fixed=RATES | values
        )


def drawn(case, n, seed):
    columns = {"x": np.arange(n) % 2} | (
        {"centre": np.arange(n) // 20} if "frailty" in case[1] else {}
    )
    visits = [0, 8] if "informative_visits" in case[1] else RandomVisits(8, 2.5, end=8)
    initial = None if "first_state" in case[1] else 1
    return truth_of(*case).simulate(
        n, visits=visits, initial=initial, covariates=columns, seed=seed
    )


@cache
def fitted(name):
    (model, options, _), table = CASES[name], drawn(CASES[name], 800, 1)
    return table, FAMILIES[FAMILY[name]](read(table), model, **{"covariates": X} | options)


def within(fit, truth):
    estimates = fit.estimates(level=1 - 1e-3).set_index("name").loc[list(truth)]
    assert fit.converged
    assert (estimates["ci_lower"] < pd.Series(truth)).all(), estimates
    assert (estimates["ci_upper"] > pd.Series(truth)).all(), estimates


@pytest.mark.parametrize("name", CASES)
def test_a_refit_recovers_the_truth(name):
    within(fitted(name)[1], CASES[name][2] | {"1->2: x": 0.5})


@pytest.mark.parametrize("name", CASES)
def test_simulated_shares_agree_with_the_curves(name):
    fit, n = fitted(name)[1], 20_000
    columns = {"x": 1} | ({"centre": np.arange(n)} if name == "frailty" else {})
    paths = fit.simulate(n, visits=[0, 6], initial=1, covariates=columns, paths=True, seed=1)
    ends, curves = paths.groupby("id").tail(1), fit.predict({"x": 1})
    shares = np.bincount(ends["next_state"].fillna(ends["state"]).astype(int))[1:] / n
    np.testing.assert_allclose(shares, curves.transition_matrix(0, 6).iloc[0], atol=0.012)
    times = (paths["stop"] - paths["start"]).groupby(paths["state"]).sum() / n
    np.testing.assert_allclose(
        times, curves.expected_time(6, from_state=1)["estimate"][:2], atol=0.055
    )
    # A forecast from one visit is the same curve, by the likelihood's own route.
    first = {
        "id": [1],
        "time": [0.0],
        "state": [1],
        "x": [1],
        "centre": ["new"],
        "y": [np.nan],
        "sure": [1],
    }
    found = jaxmsm.forecast(fit, Visits(first, true_state="sure"), 6)
    wanted = curves.transition_probabilities(6, from_state=1)
    for column in "estimate", "std_error":
        np.testing.assert_allclose(found[column], wanted[column], atol=2e-4)


@pytest.mark.parametrize("name", CASES)
def test_it_is_saved_resampled_checked_and_reported(name, tmp_path):
    (table, fit), path = fitted(name), tmp_path / "fit"
    fit.save(path)
    for other in jaxmsm.load(path), pickle.loads(pickle.dumps(fit)):
        pd.testing.assert_frame_equal(other.estimates(), fit.estimates())
        pd.testing.assert_frame_equal(
            *(x.predict({"x": 1}).state_probabilities(3) for x in (other, fit))
        )
    assert jaxmsm.log_likelihoods(jaxmsm.load(path), read(table)).sum() == pytest.approx(
        fit.log_likelihood, abs=2e-3
    )
    own = [*CASES[name][2], "1->2: x"]
    errors = fit.estimates().set_index("name").loc[own, "std_error"]
    for options, tolerance in (
        ({"replicates": 12}, 0.75),
        ({"replicates": 400, "method": "normal"}, 0.2),
    ):
        resampled = jaxmsm.bootstrap(jaxmsm.load(path), visits=read(table), **options).estimates()
        np.testing.assert_allclose(
            resampled.set_index("name").loc[own, "std_error"], errors, tolerance
        )
    assert len(jaxmsm.decode(fit)) == len(table)
    assert jaxmsm.influence(fit)["influence"].gt(0).all()
    if name != "outcome":
        counts = jaxmsm.goodness_of_fit(fit, 1)
        np.testing.assert_allclose(counts["observed"], counts["expected"], 0.05)
        counts = jaxmsm.prevalence(fit, [2, 5], level=0.999)
        assert counts["observed"].between(counts["ci_lower"], counts["ci_upper"]).all()
        assert len(jaxmsm.pearson_test(fit, 2).simulated) == 2
    page = jaxmsm.write_report(fit, tmp_path / "report.html").read_text("utf-8")
    assert own[0].rpartition(": ")[2].replace("error 1->2", "wrong record") in page


@pytest.mark.parametrize("name", CASES)
def test_the_log_density_has_the_fit_s_maximum_and_curvature(name):
    fit = fitted(name)[1]
    density = jaxmsm.log_density(fit)
    covariance = fit.covariance(full=True).loc[density.names, density.names].to_numpy()
    with jax.enable_x64(True):
        gradient, step = (
            jax.jit(jax.grad(density)),
            1e-2 * covariance[-1] / covariance[-1, -1] ** 0.5,
        )
        assert jax.jit(density.subjects)(density.point).sum() == pytest.approx(
            fit.log_likelihood, abs=2e-3
        )
        here, there = (np.asarray(gradient(density.point + x)) for x in (0, step))
    assert here @ covariance @ here < 1e-3
    assert (here - there) @ step == pytest.approx(1e-4, 0.05)
    same = fit.with_draws(np.tile(density.point, (40, 1))).estimates()
    np.testing.assert_allclose(same["ci_lower"], same["estimate"], 1e-7, 1e-9)


def test_a_spline_with_a_frailty_a_weibull_stay_and_misclassification():
    values = {"error 1->2": 0.05, "error 2->1": 0.1, "frailty: sd": 0.6, "stay in 2: shape": 1.3}
    options = {"frailty": "centre", "sojourn": {2: "weibull"}}
    table = drawn((ERRORS, options, values), 500, 2)
    fit = jaxmsm.fit_smooth(table, ERRORS, covariates=X, segments=4, **options)
    within(fit, values | {"1->2: x": 0.5, "1->2: rate": 0.25, "2->3: rate": 0.2})


def test_a_custom_family_with_stayers_a_stay_and_chosen_visits():
    values = CASES["stayers"][2] | {
        "stay in 2: shape": 2.0,
        "visits in 1: rate": 0.3,
        "visits in 2: rate": 1.0,
    }
    options = {"stayers": ["1->2"], "sojourn": {2: "gamma"}, "informative_visits": True}
    table = drawn((DYING, options | {"covariates": X | {"stayers": "x"}}, values), 800, 3)

    def constant(params, time, x):
        return params["level"].at[0].add(params["effect"] * x[0])

    start, formulas = (
        {"level": np.full(3, -2.0), "effect": 0.0},
        {"transitions": "x", "stayers": "x"},
    )
    fit = jaxmsm.fit_custom(read(table), DYING, constant, start, covariates=formulas, **options)
    within(fit, values | {"params['effect']": 0.5})
    plain = jaxmsm.fit_piecewise(read(table), DYING, covariates=X | {"stayers": "x"}, **options)
    assert fit.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-3)


def test_curves_start_from_each_subject_s_own_first_state():
    fit = fitted("errors")[1]
    first = fit.estimates().set_index("name")["estimate"]
    ill = expit(logit(first["first state 2"]) + first["first state 2: x"])
    assert fit.predict({"x": 1}).state_probabilities(0)["estimate"][1] == pytest.approx(ill)
    each = [fit.predict({"x": x}).state_probabilities(3)["estimate"] for x in (0, 1)]
    both = fit.predict(pd.DataFrame({"x": [0, 1]})).state_probabilities(3)["estimate"]
    np.testing.assert_allclose(both, np.mean(each, axis=0), atol=1e-6)


def test_other_outcomes_are_other_data():
    table, fit = fitted("outcome")
    with pytest.raises(jaxmsm.DataError, match="differ"):
        jaxmsm.influence(fit, visits=table.assign(y=2 * table["y"]))


def test_new_subjects_whose_planned_visits_are_not_marked_are_refused():
    table, fit = fitted("visits")
    with pytest.raises(jaxmsm.DataError, match="scheduled=column"):
        jaxmsm.log_likelihoods(fit, table[:50].dropna(subset="state"))


def test_a_frailty_by_cluster_simulates_and_a_vague_shape_gets_a_note():
    table = drawn(CASES["frailty"], 200, 1).rename(columns={"centre": "cluster"})
    drawn_again = jaxmsm.fit_piecewise(table, DYING, frailty="cluster").simulate(50, seed=1)
    assert set(drawn_again["cluster"]) <= set(table["cluster"])
    priors = {"stay in 2: shape": (0.4, 0.5)}
    few = drawn(CASES["stay"], 12, 1)
    fit = jaxmsm.fit_piecewise(few, DYING, sojourn={2: "weibull"}, priors=priors)
    assert fit.estimates()["ci_upper"].iloc[-1] > 2.1
    assert any("its interval goes further" in note for note in fit.notes)


@pytest.mark.parametrize("name", ["stay", "visits", "frailty", "stayers"])
def test_the_replicates_matrices_made_together_are_those_made_one_by_one(name):
    draws = jaxmsm.bootstrap(fitted(name)[1], 40, method="normal").predict({"x": 1}).replicates
    for end in (1, 6):
        expected = draws.transition_probabilities(end, 1, [1, 2], stayed=0.5)["estimate"]
        found = draws.transition_matrix(1, end, stayed=0.5).drop(index=3, level="from_state")
        np.testing.assert_allclose(found.to_numpy().ravel(), expected, atol=1e-12)
