"""Sampling weights and clusters."""

import re
from functools import cache

import numpy as np
import pandas as pd
import pytest

import jaxmsm
from jaxmsm import DataError, ModelError, Visits
from tests.estimators.studies import MODEL, fit_of, study
from tests.reference import FILES

pytestmark = pytest.mark.slow

DYING = jaxmsm.Model("alive->dead", exact=["dead"])
CLINICS = pd.read_csv(FILES / "clinics.csv")
# The robust standard errors of x and z from coxph, in survival 3.5.3.
DESIGNS = [
    ({"weights": "w"}, [0.074312, 0.160517]),
    ({"cluster": "clinic"}, [0.067253, 0.191043]),
    ({"weights": "w", "cluster": "clinic"}, [0.082910, 0.199696]),
]


def factor(options):
    """Give G / (G - 1) for the clinics, if they are the clusters."""
    return 60 / 59 if "cluster" in options else 1


def clinics(**options):
    return Visits.from_events(CLINICS, {"dead": ("time", "dead")}, initial="alive", **options)


@cache
def survey():
    table = study()
    return table.assign(w=np.random.default_rng(0).uniform(0.3, 3, 301)[table["id"]])


def fit_any(kind, visits):
    if kind == "cox":
        return jaxmsm.fit_cox(visits, MODEL, {"1->2": "z"}, starts=1)
    if kind == "piecewise":
        return jaxmsm.fit_piecewise(visits, MODEL, cuts=[4], covariates="z")
    return fit_of(kind, visits)


@pytest.mark.parametrize("options", [options for options, _ in DESIGNS])
def test_an_exponential_model_has_the_closed_form_sandwich(options):
    fits = [
        jaxmsm.fit_piecewise(clinics(**options), DYING, covariates="x + z"),
        jaxmsm.fit_parametric(clinics(**options), DYING, "constant", covariates="x + z"),
    ]
    design = CLINICS.assign(one=1)[["one", "x", "z"]].to_numpy()
    weights = CLINICS["w"].to_numpy() if "weights" in options else np.ones(len(design))
    level = np.log(fits[1].parameters()["estimate"][0])
    expected = CLINICS["time"].to_numpy() * np.exp(
        design @ [level, *fits[1].coefficients()["estimate"]]
    )
    scores = pd.DataFrame(design * (weights * (CLINICS["dead"].to_numpy() - expected))[:, None])
    totals = scores.groupby(CLINICS[options.get("cluster", "id")]).sum().to_numpy()
    bread = np.linalg.inv(design.T * (weights * expected) @ design)
    unit = weights @ weights / weights.sum()
    aic = 2 * (np.trace(bread @ totals.T @ totals) - fits[0].log_likelihood) / unit
    sandwich = factor(options) * bread @ totals.T @ totals @ bread
    for fit in fits:
        np.testing.assert_allclose(fit.covariance(), sandwich[1:, 1:], 1e-4)
        assert fit.aic == pytest.approx(aic, abs=1e-3)


@pytest.mark.parametrize(("options", "expected"), DESIGNS)
def test_cox_errors_equal_those_of_coxph(options, expected):
    fit = jaxmsm.fit_cox(clinics(**options), DYING, "x + z", starts=1)
    errors = fit.coefficients()["std_error"] / np.sqrt(factor(options))
    np.testing.assert_allclose(errors, expected, rtol=0.02)


def test_large_survey_weights_give_no_false_significance():
    visits = Visits(FILES / "survey_weights.csv", weights="w")
    fit = jaxmsm.fit_piecewise(visits, DYING, covariates="x")
    assert fit.coefficients()["std_error"][0] == pytest.approx(0.80, abs=0.005)
    assert "sampling weights" in fit.summary()


@pytest.mark.parametrize("kind", ["cox", "piecewise", "smooth"])
def test_the_scale_of_sampling_weights_changes_nothing(kind):
    small, large = (
        fit_any(kind, Visits(survey().assign(w=survey()["w"] * scale), weights="w"))
        for scale in (1e-4, 1e4)
    )
    assert small.log_likelihood * 1e8 == pytest.approx(large.log_likelihood, rel=1e-9)
    # The data do not fix the bin of the Cox fit's late jump, whose time a warning names.
    said = [re.sub(r"\(times .*?\)", "", str((x.warnings, x.notes))) for x in (small, large)]
    assert said[0] == said[1]
    pd.testing.assert_frame_equal(small.coefficients(), large.coefficients(), rtol=1e-3)
    first, second = (fit.predict().state_probabilities([3, 8]) for fit in (small, large))
    pd.testing.assert_frame_equal(*(t.drop(columns="at_risk") for t in (first, second)), atol=1e-4)
    if kind != "cox":
        assert (small.aic, small.edf) == pytest.approx((large.aic, large.edf))


@pytest.mark.parametrize("kind", ["cox", "piecewise", "weibull"])
def test_copies_in_one_cluster_add_no_information(kind):
    table = study().assign(family=study()["id"])
    twins = pd.concat([table, table.assign(id=-table["id"])])
    once = fit_any(kind, Visits(table, weight_type="sampling")).coefficients()
    twice = fit_any(kind, Visits(twins, cluster="family")).coefficients()
    np.testing.assert_allclose(
        twice["std_error"],
        once["std_error"] * np.sqrt(300 / 299),
        rtol=0.02 if kind == "cox" else 1e-3,
    )


def test_the_bootstrap_draws_clusters(tmp_path):
    twins = pd.concat([CLINICS] * 4, ignore_index=True)
    visits = Visits.from_events(
        twins, {"dead": ("time", "dead")}, initial="alive", cluster="clinic"
    )
    fit = jaxmsm.fit_piecewise(visits, DYING, covariates="x + z")
    fit.save(tmp_path / "fit.jaxmsm")
    loaded = jaxmsm.load(tmp_path / "fit.jaxmsm")
    assert str(loaded.summary()) == str(fit.summary())
    assert "over 60 clusters" in loaded.summary()
    drawn = jaxmsm.bootstrap(loaded, 100, visits=visits).coefficients()
    np.testing.assert_allclose(drawn["std_error"], fit.coefficients()["std_error"], rtol=0.2)
    with pytest.raises(DataError, match="clusters"):
        plain = Visits.from_events(twins, {"dead": ("time", "dead")}, initial="alive")
        jaxmsm.bootstrap(loaded, 10, visits=plain)


def test_whole_numbers_are_frequencies_or_sampling_weights_as_declared():
    table = study().assign(w=4)
    one, counted, sampled = (
        fit_any("piecewise", Visits(table, **options))
        for options in (
            {},
            *({"weights": "w", "weight_type": x} for x in ("frequency", "sampling")),
        )
    )
    errors = [fit.coefficients()["std_error"] for fit in (one, counted, sampled)]
    np.testing.assert_allclose(errors[1], errors[0] / 2, rtol=1e-6)
    np.testing.assert_allclose(errors[2], errors[0], rtol=0.25)
    assert ("frequencies" in counted.summary(), "Weights" in one.summary()) == (True, False)


def test_a_likelihood_ratio_test_is_refused_with_its_remedy():
    fits = [jaxmsm.fit_piecewise(clinics(weights="w"), DYING, covariates=x) for x in ("x", "x + z")]
    with pytest.raises(ModelError, match="robust Wald"):
        jaxmsm.likelihood_ratio_test(*fits)


def test_every_layout_takes_clusters():
    table = CLINICS.assign(zero=0, first="alive", last=np.where(CLINICS["dead"], "dead", "alive"))
    options = {"cluster": "clinic", "weights": "w", "weight_type": "sampling"}
    layouts = [
        Visits.from_spells(
            table, start="zero", stop="time", state="first", next_state="last", **options
        ),
        Visits.from_waves(table, states=["first", "last"], times=[0, "time"], **options),
        Visits.from_intervals(table, left="time", right=None, status="dead", **options),
    ]
    models = [DYING, DYING, "at_risk->event"]
    expected = jaxmsm.fit_piecewise(clinics(**options), DYING, covariates="x + z").covariance()
    for visits, model in zip(layouts, models, strict=True):
        found = jaxmsm.fit_piecewise(visits, model, covariates="x + z").covariance()
        np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_bad_clusters_are_refused_and_few_are_pointed_out():
    table = study().assign(site=study()["id"] % 5)
    with pytest.raises(DataError, match="differ within a subject"):
        Visits(table, cluster="time")
    with pytest.raises(DataError, match="no cluster"):
        Visits(table.assign(site=table["site"].where(table.index != 3)), cluster="site")
    with pytest.raises(DataError, match='"frequency" or "sampling"'):
        Visits(table, weight_type="survey")
    with pytest.raises(DataError, match="one cluster"):
        fit_any("piecewise", Visits(table.assign(site=1), cluster="site"))
    assert "t on 4 degrees" in fit_any("piecewise", Visits(table, cluster="site")).summary()
