"""Missing covariates: carried forward, imputed and pooled."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import approx_fprime

import jaxmsm
from jaxmsm import DataError, ModelError, Visits
from jaxmsm.fitting.logit import Logit, log_shares
from jaxmsm.simulation import RandomVisits
from tests.defaults.studies import DATED, saved_and_loaded

FORMULAS = {"1->2": "x + g", "2->3": "x"}


def study(n=1500):
    rng = np.random.default_rng(5)
    g, x = rng.integers(0, 3, n), rng.normal(size=n)
    options = {"covariates": {"x": x, "g": np.array(list("cab"))[g]}, "seed": rng}
    effects = {"1->2": x + 1.0 * (g == 0), "2->3": 0.4 * x}
    return jaxmsm.simulate(
        DATED, [0.1, 0.04, 0.15], n, visits=RandomVisits(6, 3), effects=effects, **options
    )


def with_holes(table):
    return table.assign(
        x=table["x"].mask(table["id"] % 5 < 2), g=table["g"].mask(table["id"] % 7 < 2)
    )


def noisy(table, count):
    """Tables that another program might have imputed."""
    rng, holes = np.random.default_rng(0), table["id"] % 3 == 0
    return [
        table.assign(x=table["x"] + holes * rng.normal(size=table["id"].max())[table["id"] - 1])
        for _ in range(count)
    ]


def test_carrying_is_filling_forward_also_for_new_subjects(tmp_path):
    table = study(300)
    table["x"] += np.sin(table["time"])
    holes = table.assign(x=table["x"].mask((table.index % 4 == 0) & (table["time"] > 0)))
    with pytest.raises(DataError, match=r'missing="carry".*missing="drop"'):
        jaxmsm.fit_piecewise(holes, DATED, covariates="x")
    fit = jaxmsm.fit_piecewise(holes, DATED, covariates="x", missing="carry")
    filled = jaxmsm.fit_piecewise(holes.ffill(), DATED, covariates="x")
    assert fit.log_likelihood == pytest.approx(filled.log_likelihood, abs=1e-9)
    assert fit.counts["carried"] == (holes["x"].isna() & holes["id"].duplicated(keep="last")).sum()
    some = jaxmsm.log_likelihoods(saved_and_loaded(fit, tmp_path), holes.query("id < 50"))
    np.testing.assert_allclose(some, jaxmsm.log_likelihoods(filled)[: len(some)], atol=1e-6)

    holes.loc[holes["id"] == 2, "x"] = np.nan
    # Imputation is not offered, since it is for covariates that do not change.
    with pytest.raises(DataError, match='needs one, or pass missing="carry, drop"'):
        jaxmsm.fit_piecewise(holes, DATED, covariates="x", missing="carry")
    fewer = jaxmsm.fit_piecewise(holes, DATED, covariates="x", missing="carry, drop")
    assert fewer.n_subjects == fit.n_subjects - 1


def rubin(estimates, errors):
    estimates, errors = np.array(estimates), np.array(errors)
    between = (1 + 1 / len(estimates)) * estimates.var(axis=0, ddof=1)
    return estimates.mean(axis=0), np.sqrt((errors**2).mean(axis=0) + between)


@pytest.mark.parametrize(
    ("estimator", "options", "tolerance"),
    [
        (jaxmsm.fit_piecewise, {"covariates": FORMULAS, "cuts": [4]}, 1e-6),
        (
            jaxmsm.fit_piecewise,
            {"covariates": {"2->3": "x", "stayers": "x"}, "stayers": ["1->2"]},
            1e-6,
        ),
        (jaxmsm.fit_smooth, {"covariates": {"1->2": "s(x) + g", "2->3": "poly(x, 2)"}}, 0.02),
    ],
    ids=["plain", "parts", "curves"],
)
def test_every_table_of_a_pooled_fit_is_rubin_s(estimator, options, tolerance, tmp_path):
    fits = [estimator(table, DATED, **options) for table in noisy(study(500), 4)]
    pooled = saved_and_loaded(jaxmsm.pool(fits), tmp_path)
    subject = {"x": 1.0} | ({"g": "a"} if "1->2" in options["covariates"] else {})

    def effects(fit):
        return fit.effect("x", [-1, 1.5], reference=0)

    def risks(fit):
        pair = fit.predict(subject), fit.predict(subject | {"x": 0})
        return jaxmsm.contrast(*pair).state_probabilities(6)

    for read, allowed in (effects, tolerance), (risks, 0.1):
        each, found = [read(fit) for fit in fits], read(pooled)
        mean, error = rubin([x["estimate"] for x in each], [x["std_error"] for x in each])
        assert (np.abs(found["estimate"] - mean) < allowed * error).all()
        np.testing.assert_allclose(found["std_error"], error, rtol=allowed)
    assert jaxmsm.wald_test(pooled, "x").p_value < 0.05
    assert "4 imputed tables" in pooled.summary()
    assert "imputed tables" in jaxmsm.write_report(pooled, tmp_path / "report.html").read_text()


def test_what_cannot_be_pooled_or_asked_of_a_pooled_fit():
    tables = noisy(study(200), 2)
    fits = [jaxmsm.fit_piecewise(table, DATED, covariates="x") for table in tables]
    with pytest.raises(ModelError, match="differs from the first"):
        jaxmsm.pool([fits[0], jaxmsm.fit_piecewise(tables[1], DATED, covariates="g")])
    with pytest.raises(ModelError, match="two fits or more"):
        jaxmsm.pool(fits[0])
    with pytest.raises(ModelError, match="in continuous time"):
        jaxmsm.pool([jaxmsm.fit(tables[0], DATED, starts=1)] * 2)
    pooled = jaxmsm.pool(fits)
    with pytest.raises(DataError, match="A pooled fit has no one table"):
        jaxmsm.bootstrap(pooled, visits=tables[0])
    with pytest.raises(ModelError, match="no likelihood ratio"):
        jaxmsm.likelihood_ratio_test(jaxmsm.fit_piecewise(tables[0], DATED), pooled)
    assert len(jaxmsm.bootstrap(pooled, 5, method="normal").replicates) == 5


def test_imputation_keeps_a_strong_effect_of_a_number_and_of_a_category():
    table = study()
    holes = with_holes(table)
    tables = jaxmsm.impute(Visits(holes), DATED, FORMULAS, 5, estimator=jaxmsm.fit_piecewise)
    for completed in map(Visits.to_frame, tables):
        assert (completed.groupby("id")[["x", "g"]].nunique() == 1).all(axis=None)
        known = holes[["x", "g"]].notna()
        assert ((completed[["x", "g"]].astype(object) == holes[["x", "g"]]) | ~known).all(axis=None)
    found = jaxmsm.pool(jaxmsm.fit_piecewise(x, DATED, covariates=FORMULAS) for x in tables)
    whole = jaxmsm.fit_piecewise(table, DATED, covariates=FORMULAS)
    found, whole = found.coefficients(), whole.coefficients()
    assert (np.abs(found["estimate"] - whole["estimate"]) < 2 * found["std_error"]).all()
    assert (found["std_error"] > whole["std_error"]).all()


def test_a_seed_gives_the_same_tables_and_a_positive_covariate_stays_so():
    table = with_holes(study(200)).eval("x = exp(x)")
    first, second = (
        jaxmsm.impute(table, DATED, {"1->2": "log(x)"}, 1, seed=1)[0].to_frame() for _ in range(2)
    )
    pd.testing.assert_frame_equal(first, second)
    assert first["x"].min() > 0
    assert first["g"].isna().any()
    with pytest.raises(DataError, match="both fixed for each subject and missing"):
        jaxmsm.impute(table.assign(x=table["x"] + table["time"]), DATED, "x")


def test_the_logit_s_covariance_is_that_of_its_numerical_hessian():
    rng = np.random.default_rng(0)
    columns, category = np.insert(rng.normal(size=(300, 2)), 0, 1, axis=1), rng.integers(0, 3, 300)
    fit = Logit.of(columns, np.eye(3)[category])

    def score(flat):
        residuals = np.eye(3)[category] - np.exp(log_shares(columns, flat.reshape(3, 2)))
        return (columns.T @ residuals[:, 1:]).ravel()

    assert np.abs(score(fit.coefficients.ravel())).max() < 0.02
    hessian = approx_fprime(fit.coefficients.ravel(), score)
    np.testing.assert_allclose(fit.covariance, np.linalg.inv(-hessian), atol=1e-4)
