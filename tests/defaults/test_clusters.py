"""Intervals and tests allow for how few the clusters are, or are refused."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxmsm
from jaxmsm import DataError, ModelError, Visits
from tests.defaults.studies import DATED, command, saved_and_loaded

DEATH, CLUSTERS = jaxmsm.Model("1->2", exact=[2]), 10


@cache
def study(model=DEATH, seed=0, spread=0.5):
    rng, clinic = np.random.default_rng(seed), np.arange(400) % CLUSTERS
    covariates = {"clinic": clinic, "x": clinic % 2, "u": rng.normal(size=CLUSTERS)[clinic]}
    rates, effects = [0.2, 0.1, 0.3][: len(model.transitions)], {"1->2": {"u": spread}}
    return jaxmsm.simulate(
        model, rates, 400, visits=range(6), covariates=covariates, effects=effects, seed=rng
    )


@cache
def fitted(model=DEATH, covariates="x"):
    return jaxmsm.fit_piecewise(
        Visits(study(model), cluster="clinic"), model, covariates=covariates
    )


def by_hand():
    """Give an exponential model's coefficients, and their sandwich with the factor G / (G - 1)."""
    last = study().groupby("id").last().assign(died=lambda table: table["state"] == 2)
    totals = last.groupby(["x", "clinic"])[["died", "time"]].sum()
    rates = totals.groupby("x")["died"].sum() / totals.groupby("x")["time"].sum()
    scores = totals["died"] - totals["time"] * rates
    variances = (scores**2).groupby("x").sum() / totals.groupby("x")["died"].sum() ** 2
    return np.log(rates.to_numpy()), variances.to_numpy() * CLUSTERS / (CLUSTERS - 1)


def test_every_interval_has_the_factor_and_the_t_distribution(tmp_path):
    (logs, variances), t = by_hand(), stats.t(CLUSTERS - 1)
    for fit in fitted(), saved_and_loaded(fitted(), tmp_path):
        row, error = fit.coefficients().iloc[0], np.sqrt(variances.sum())
        assert row["std_error"] == pytest.approx(error, rel=1e-5)
        assert row["ci_upper"] == pytest.approx(
            np.exp(np.diff(logs) + t.ppf(0.975) * error), rel=1e-5
        )
        assert row["p_value"] == pytest.approx(2 * t.sf(abs(np.diff(logs)) / error), rel=1e-4)
        assert jaxmsm.wald_test(fit, "x").p_value == pytest.approx(row["p_value"])
        upper = np.exp(logs[0] + t.ppf(0.975) * np.sqrt(variances[0]))
        for table in fit.estimates(), fit.predict({"x": 0}).intensities([1]):
            assert table["ci_upper"][0] == pytest.approx(upper, rel=1e-5)
        difference = jaxmsm.contrast(fit.predict({"x": 1}), fit.predict({"x": 0}))
        row = difference.state_probabilities([3]).iloc[0]
        assert row["ci_upper"] - row["estimate"] == pytest.approx(t.ppf(0.975) * row["std_error"])


def test_a_joint_test_is_hotelling_s_for_two_samples():
    test = jaxmsm.wald_test(fitted(DATED), "x")
    assert test.p_value == pytest.approx(stats.f(3, 6).sf(test.statistic * 6 / 27))


def test_more_parameters_than_the_clusters_can_test_are_refused():
    visits = Visits(study(DATED), cluster="clinic")
    fit = jaxmsm.fit_piecewise(visits, DATED, cuts=[1, 2, 3])
    with pytest.raises(ModelError, match="10 clusters are too few to test 12"):
        jaxmsm.wald_test(fit, "*")


@pytest.mark.parametrize(("method", "count"), [("normal", 4000), ("resample", 300)])
def test_replicates_give_about_the_same_interval(method, count, tmp_path):
    plain = fitted(covariates=None)
    fit = saved_and_loaded(jaxmsm.bootstrap(plain, count, method=method), tmp_path)
    one, other = (np.log(x.estimates()[["ci_lower", "ci_upper"]]) for x in (fit, plain))
    assert np.ptp(one) == pytest.approx(np.ptp(other), rel=0.05 if method == "normal" else 0.15)


def test_five_clusters_are_not_resampled():
    fit = jaxmsm.fit_piecewise(Visits(study().query("clinic < 5"), cluster="clinic"), DEATH)
    with pytest.raises(DataError, match=r"5 clusters .* too few ways"):
        jaxmsm.bootstrap(fit)


@pytest.mark.filterwarnings("ignore::jaxmsm.DataWarning")
def test_a_prediction_for_one_clinic_has_no_interval():
    table = study().assign(first=lambda table: table["clinic"] == 0)
    fit = jaxmsm.fit_piecewise(Visits(table, cluster="clinic"), DEATH, covariates="first")
    assert fit.coefficients()["status"].tolist() == ["few clusters"]
    assert fit.predict({"first": True}).state_probabilities([3])["ci_lower"].isna().all()


@pytest.mark.parametrize("roles", [{"cluster": "clinic"}, {"weights": "w"}])
@pytest.mark.parametrize("call", [jaxmsm.log_density, jaxmsm.pearson_test])
def test_what_takes_the_subjects_for_independent_is_refused(call, roles):
    fit = jaxmsm.fit_piecewise(Visits(study().assign(w=1.5 + study()["x"]), **roles), DEATH)
    with pytest.raises(ModelError, match="sampling weights or clusters"):
        call(fit)


def test_the_command_refuses_that_before_it_fits(tmp_path):
    study().to_csv(tmp_path / "visits.csv", index=False)
    flags = "--model", "1->2", "--method", "piecewise", "--cluster", "clinic", "--pearson-test", 9
    result = command("fit", tmp_path / "visits.csv", *flags, "--out", tmp_path / "out")
    assert result.exit_code != 0
    assert "--pearson-test takes" in result.output


def test_the_bands_of_prevalence_hold_a_true_model_s_counts_in_other_clusters():
    def inside(**roles):
        tables = (
            jaxmsm.prevalence(fit, [3], visits=Visits(study(seed=k, spread=0.8), **roles))
            for k in range(1, 21)
        )
        table = pd.concat(tables).query("state == 2")
        return table["observed"].between(table["ci_lower"], table["ci_upper"]).sum()

    everyone = [
        study(seed=k, spread=0.8).assign(id=lambda x, k=k: x["id"] + 1000 * k) for k in range(1, 21)
    ]
    fit = jaxmsm.fit_piecewise(pd.concat(everyone), DEATH, cuts=[1, 2, 3])
    assert inside(cluster="clinic") >= 17
    assert inside() <= 13
