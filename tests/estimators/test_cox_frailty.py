"""A frailty on a free baseline, against dense integrals, the plain fit and the other features."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp, softmax

import jaxmsm
from jaxmsm import ConvergenceWarning, DataError, ModelError, Visits
from jaxmsm.prediction.step_curves import hazards_of
from jaxmsm.simulation import RandomVisits
from tests.defaults.studies import command, saved_and_loaded

pytestmark = pytest.mark.slow

DYING = jaxmsm.Model("1->2, 1->3, 2->3", exact=[3])
GRID = np.linspace(-6, 6, 121)
PRIOR = softmax(-(GRID**2) / 2)


def study(n_groups, sd, n=200, seed=1):
    rng, centre = np.random.default_rng(seed), np.arange(n) % n_groups
    columns = {"x": rng.normal(size=n), "centre": centre, "z": rng.normal(size=n_groups)[centre]}
    effects = {"1->2": {"x": 0.5, "z": sd}, "1->3": {"z": sd}, "2->3": {"z": sd}}
    options = {"visits": RandomVisits(6, 3, end=10), "covariates": columns, "effects": effects}
    return jaxmsm.simulate(DYING, [0.2, 0.05, 0.2], n, seed=rng, **options)


@pytest.fixture(scope="module")
def table():
    return study(10, 0.7)


@pytest.fixture(scope="module")
def fitted(table):
    return jaxmsm.fit_cox(table, DYING, {"1->2": "x"}, frailty="centre", starts=1)


def on_a_dense_grid(fit, table, column):
    """Give a function from the parameters to each group's log-likelihood and prior at each z."""
    intervals, first = jaxmsm.prepare(table, DYING), table.groupby("id").first().reset_index()
    hazards = hazards_of(DYING, fit._bins.jumps, fit._bins.stays)
    x = first["x"].to_numpy() - fit._effects.terms.centre[0]
    members = first.groupby(column).indices.values()

    def logs(beta, sd):
        def at(z):
            log_ratios = beta * np.outer(x, [1, 0, 0]) + sd * z
            return jaxmsm.core.subject_log_likelihoods(hazards, log_ratios, intervals)

        with jax.enable_x64(True):
            each = np.array([*map(at, GRID)])
        return np.stack([each[:, who].sum(axis=1) for who in members], 1) + np.log(PRIOR)[:, None]

    return logs


@pytest.mark.parametrize("column", ["centre", "id"])
def test_the_fit_is_a_maximum_of_a_dense_integral(column, table, fitted):
    fit = fitted
    if column == "id":
        table = study(200, 1.2, seed=3)
        fit = jaxmsm.fit_cox(table, DYING, {"1->2": "x"}, frailty="id", starts=1)
    assert fit.kkt.satisfied
    assert fit.kkt.table()["satisfied"].all()
    beta, sd = fit.estimates()["estimate"]
    logs = on_a_dense_grid(fit, table, column)
    best = logsumexp(logs(beta, sd), axis=0).sum()
    assert fit.log_likelihood == pytest.approx(best, abs=2e-3)
    for nearby in (beta + 0.01, sd), (beta - 0.01, sd), (beta, sd + 0.01), (beta, sd - 0.01):
        assert logsumexp(logs(*nearby), axis=0).sum() < best
    means = sd * GRID @ softmax(logs(beta, sd), axis=0)
    np.testing.assert_allclose(fit.frailties()["mean"], means, atol=2e-3)


def test_with_no_variance_it_is_the_plain_fit():
    table = study(4, 0.0, seed=2)
    table = pd.concat([table.assign(id=2 * table["id"] + k, centre=k) for k in range(2)])
    fit = jaxmsm.fit_cox(table, DYING, {"1->2": "x"}, frailty="centre", starts=1)
    plain = jaxmsm.fit_cox(table, DYING, {"1->2": "x"}, starts=1)
    assert fit.estimates().iloc[-1][["estimate", "status"]].tolist() == [0, "boundary"]
    assert fit.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-6)
    np.testing.assert_allclose(
        fit.coefficients()["estimate"], plain.coefficients()["estimate"], 1e-4
    )
    curves = (each.predict({"x": 1}).state_probabilities(5)["estimate"] for each in (fit, plain))
    np.testing.assert_allclose(*curves, atol=1e-5)
    assert "on the boundary" in " ".join(fit.notes)
    assert jaxmsm.likelihood_ratio_test(plain, fit).p_value == 1


def test_the_population_is_the_mean_over_frailties_of_those_who_are_left(fitted):
    sd = fitted.estimates()["estimate"].iloc[-1]
    each = [fitted.predict({"x": 1}, frailty=sd * z) for z in GRID]
    early, late = (
        np.array([x.transition_matrix(*ends) for x in each]) for ends in ((0, 3), (3, 7))
    )
    everyone = fitted.predict({"x": 1})
    np.testing.assert_allclose(
        everyone.transition_matrix(0, 3), PRIOR @ early.swapaxes(0, 1), atol=1e-6
    )
    ill = PRIOR * early[:, 0, 1]
    np.testing.assert_allclose(
        everyone.transition_matrix(3, 7).loc[2], ill @ late[:, 1] / ill.sum(), atol=1e-6
    )
    # The population's own jumps multiply out to its chance of staying healthy.
    totals = (
        everyone.cumulative_intensities().query("from_state == 1").groupby("time")["estimate"].sum()
    )
    staying = np.prod(1 - np.diff(totals[:3.0], prepend=0))
    assert staying == pytest.approx(everyone.transition_matrix(0, 3).loc[1, 1], abs=1e-9)


def test_frequency_weights_are_independent_subjects_and_share_their_centre():
    table = study(100, 1.2, n=100, seed=3).eval("w = 1 + id % 2").eval("centre = id % 7")
    repeated = pd.concat([table, table.query("w == 2").eval("id = id + 1000")])
    for column in "id", "centre":
        one, other = (
            jaxmsm.fit_cox(visits, DYING, {"1->2": "x"}, frailty=column, starts=1)
            for visits in (Visits(table, weights="w", weight_type="frequency"), repeated)
        )
        assert one.log_likelihood == pytest.approx(other.log_likelihood, abs=2e-3)
        pd.testing.assert_frame_equal(one.estimates(), other.estimates(), rtol=0.01)


def test_it_is_tested_bootstrapped_saved_and_resumed(table, fitted, tmp_path):
    plain = jaxmsm.fit_cox(table, DYING, {"1->2": "x"}, starts=1)
    test = jaxmsm.likelihood_ratio_test(plain, fitted)
    assert test.df == 1
    assert test.p_value < 1e-6
    drawn = jaxmsm.bootstrap(fitted, 3)
    assert drawn.replicates.converged.all()
    loaded = saved_and_loaded(drawn, tmp_path)
    assert loaded.summary() == drawn.summary()
    pd.testing.assert_frame_equal(loaded.frailties(), fitted.frailties())
    curves = (each.predict({"x": 1}).state_probabilities(5) for each in (loaded, drawn))
    pd.testing.assert_frame_equal(*curves)
    again = jaxmsm.fit_cox(table, DYING, {"1->2": "x"}, frailty="centre", init=loaded)
    assert again.n_iter == 1
    assert again.log_likelihood == pytest.approx(fitted.log_likelihood, abs=1e-3)
    for follow in jaxmsm.goodness_of_fit, jaxmsm.log_likelihoods, type(fitted).simulate:
        with pytest.raises(ModelError, match="fit_smooth with the same frailty"):
            follow(fitted)


def test_it_needs_no_covariates_and_takes_strata_and_loadings(table, tmp_path):
    arms = table.assign(arm=table["id"] // 10 % 2)
    groups = {"centre": [["1->2", "1->3"], ["2->3"]]}
    fit = jaxmsm.fit_cox(arms, DYING, frailty=groups, strata="arm", starts=1)
    assert fit.kkt.satisfied
    found = fit.estimates()
    assert found["name"].tolist() == ["frailty: sd", "frailty on 2->3: loading"]
    assert (np.abs(found["estimate"] - [0.7, 1]) < 2.5 * found["std_error"]).all()
    loaded = saved_and_loaded(jaxmsm.bootstrap(fit, 2), tmp_path)
    assert "std_error" in loaded.predict({"arm": 1}).state_probabilities(5)


def test_one_move_a_subject_says_little_of_it():
    rng = np.random.default_rng(1)
    columns = {"x": rng.normal(size=300), "z": rng.normal(size=300)}
    options = {"covariates": columns, "effects": {"1->2": {"x": 1, "z": 1}}, "seed": rng}
    table = jaxmsm.simulate("1->2", [0.2], 300, visits=RandomVisits(6, 3, end=10), **options)
    with pytest.raises(DataError, match="any frailty as with none"):
        jaxmsm.fit_cox(table, "1->2", frailty="id")
    with pytest.warns(ConvergenceWarning) as said:
        fit = jaxmsm.fit_cox(table, "1->2", "x", frailty="id", starts=1)
    assert any("barely determine" in str(warning.message) for warning in said)
    assert fit.estimates()["status"].tolist() == ["ok", "undetermined"]


def test_the_command_takes_it(table, tmp_path):
    table.to_csv(tmp_path / "visits.csv", index=False)
    usual = ["--model", "1->2, 1->3, 2->3", "--exact", 3, "--starts", 1, "--out", tmp_path / "out"]
    done = command("fit", tmp_path / "visits.csv", *usual, "--frailty", "centre")
    assert done.exit_code == 0, done.output
    assert len(pd.read_csv(tmp_path / "out" / "frailties.csv")) == 10
    assert pd.read_csv(tmp_path / "out" / "estimates.csv")["name"].tolist() == ["frailty: sd"]
