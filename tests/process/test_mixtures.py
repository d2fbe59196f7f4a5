"""Frailties and stayers, against dense integrals and closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp

import jaxmsm
from jaxmsm import Model, ModelError, Visits
from jaxmsm.simulation import RandomVisits

pytestmark = pytest.mark.slow

LOOP, RATES = Model("1<->2, 1->3, 2->3", exact=[3]), np.array([0.3, 0.4, 0.05, 0.2])
NAMES = [f"{a}->{b}: rate" for a, b in LOOP.transitions]


def study(n, size, sd, seed=1):
    rng, centre = np.random.default_rng(seed), np.arange(n) // size
    effects = dict.fromkeys(LOOP.transitions, sd * rng.normal(size=n)[centre])
    return jaxmsm.simulate(
        LOOP,
        list(RATES),
        n,
        visits=RandomVisits(6, 2),
        covariates={"centre": centre},
        effects=effects,
        seed=rng,
    )


def dense(table, rates, loadings, grid):
    """Give each subject's log-likelihood at each effect, by the eigenvalues of the generator."""
    up, down, well, ill = rates[:, None] * np.exp(np.outer(loadings, grid))
    values, vectors = np.linalg.eig(np.moveaxis([[-up - well, up], [down, -down - ill]], 2, 0))
    later = table[table["id"].diff() == 0]
    gaps, start = table["time"].diff()[later.index], table["state"].shift()[later.index].astype(int)
    rows = (
        vectors[:, start - 1]
        * np.exp(values[:, None] * gaps.to_numpy()[:, None])
        @ np.linalg.inv(vectors)
    )
    chances = np.choose(
        later["state"] - 1,
        [rows[..., 0], rows[..., 1], rows[..., 0] * well[:, None] + rows[..., 1] * ill[:, None]],
    )
    with np.errstate(divide="ignore"):
        return pd.DataFrame(np.log(np.maximum(chances.T, 0))).groupby(later["id"].to_numpy()).sum()


@pytest.mark.parametrize(
    ("n", "size", "sd", "seed"),
    [(60, 1, 0.6, 1), (60, 1, 1.2, 2), (60, 5, 1.0, 3), (2000, 500, 0.7, 4)],
)
def test_the_likelihood_and_the_posterior_equal_a_dense_integral(n, size, sd, seed):
    table, rates = (
        study(n, size, sd, seed),
        RATES * np.random.default_rng(seed).uniform(0.7, 1.4, 4),
    )
    given = dict(zip(NAMES, rates, strict=True)) | {
        "frailty: sd": sd,
        "frailty on 2->1: loading": -0.5,
    }
    frailty = {"centre" if size > 1 else "id": [["1->2", "2->3"], ["2->1"]]}
    fit, grid = (
        jaxmsm.fit_piecewise(table, LOOP, frailty=frailty, fixed=given),
        np.linspace(-6, 6, 1201),
    )
    logs = dense(table, rates, sd * np.array([1, -0.5, 0, 1]), grid)
    logs = (
        logs.groupby((logs.index - 1) // size).sum().to_numpy()
        + stats.norm.logpdf(grid)
        + np.log(0.01)
    )
    assert fit.log_likelihood == pytest.approx(logsumexp(logs, axis=1).sum(), abs=2e-3)
    posterior = np.exp(logs - logsumexp(logs, axis=1, keepdims=True))
    means = posterior @ grid
    np.testing.assert_allclose(fit.frailties()["mean"], sd * means, atol=3e-3)
    np.testing.assert_allclose(
        fit.frailties()["sd"], sd * np.sqrt(posterior @ grid**2 - means**2), atol=5e-3
    )
    assert jaxmsm.log_likelihoods(fit).sum() == pytest.approx(fit.log_likelihood, abs=2e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"frailty": "id", "fixed": {"frailty: sd": 0}},
        {"stayers": ["1->2"], "fixed": {"stayers: share": 0}},
    ],
)
def test_fixed_at_zero_it_is_the_plain_fit(options):
    table = study(200, 1, 0.8)
    fit, plain = jaxmsm.fit_piecewise(table, LOOP, **options), jaxmsm.fit_piecewise(table, LOOP)
    assert fit.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-6)
    pd.testing.assert_frame_equal(fit.estimates()[:4], plain.estimates(), rtol=1e-4)
    pd.testing.assert_frame_equal(fit.expected_time(5, 1), plain.expected_time(5, 1), rtol=1e-4)
    assert fit.aic == pytest.approx(plain.aic)


def deaths(times, end=np.inf):
    n = len(times)
    rows = {"id": [*range(n)] * 2, "time": [0] * n + [*np.minimum(times, end)]}
    return pd.DataFrame(rows | {"state": [1] * n + [*np.where(times < end, 2, 1)]})


DEATH = Model("1->2", exact=[2])


@pytest.mark.parametrize("options", [{"frailty": "id"}, {"stayers": "1->2"}])
def test_with_less_than_no_heterogeneity_it_is_on_the_boundary(options):
    table = deaths(np.random.default_rng(1).weibull(1.5, 300), 2)
    fit, plain = jaxmsm.fit_piecewise(table, DEATH, **options), jaxmsm.fit_piecewise(table, DEATH)
    row = fit.estimates().iloc[-1]
    assert (row["estimate"], row["status"], fit.converged) == (0, "boundary", True)
    assert np.isnan(row["ci_upper"])
    assert jaxmsm.likelihood_ratio_test(plain, fit).p_value == 1


def test_the_likelihood_ratio_allows_for_the_boundary():
    table = study(200, 10, 0.4)
    test = jaxmsm.likelihood_ratio_test(
        *(jaxmsm.fit_piecewise(table, LOOP, frailty=x) for x in (None, "centre"))
    )
    assert test.statistic > 1
    assert test.p_value == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2)


def test_one_move_and_a_free_baseline_give_no_made_up_interval():
    rng = np.random.default_rng(1)
    table = deaths(rng.exponential(np.exp(rng.normal(size=300))), 2)
    with pytest.warns(jaxmsm.ConvergenceWarning, match="barely determine"):
        fit = jaxmsm.fit_piecewise(table, DEATH, cuts=[0.1, 0.2, 0.4, 0.7, 1, 1.4], frailty="id")
    assert fit.estimates().iloc[-1][["ci_lower", "ci_upper"]].isna().all()


def test_the_population_s_curves_allow_for_the_frail_having_left():
    given = {"1->2: rate": 0.5, "frailty: sd": 1.2}
    fit = jaxmsm.fit_piecewise(deaths(np.arange(1.0, 5)), DEATH, frailty="id", fixed=given)

    def mean(function):
        return stats.norm.expect(lambda z: function(0.5 * np.exp(1.2 * z)), lb=-12, ub=12)

    def alive(time):
        return mean(lambda rate: np.exp(-rate * time))

    assert fit.transition_matrix(0, 3).iloc[0, 0] == pytest.approx(alive(3), abs=1e-5)
    assert fit.transition_matrix(2, 3).iloc[0, 0] == pytest.approx(alive(3) / alive(2), abs=1e-5)
    assert fit.predict(frailty=0.3).transition_matrix(2, 3).iloc[0, 0] == pytest.approx(
        np.exp(-0.5 * np.exp(0.3))
    )
    assert fit.cumulative_intensities(3)["estimate"][0] == pytest.approx(
        -np.log(alive(3)), abs=1e-4
    )
    assert fit.life_expectancy(0)["estimate"][0] == pytest.approx(mean(lambda rate: 1 / rate), 1e-4)
    assert fit.sojourn_times()["estimate"][0] == pytest.approx(mean(lambda rate: 1 / rate), 1e-4)
    survivor = {"id": [9, 9], "time": [0, 2], "state": [1, 1]}
    assert jaxmsm.forecast(fit, survivor, 3)["estimate"][0] == pytest.approx(
        alive(3) / alive(2), abs=1e-3
    )


def test_a_new_patient_starts_from_what_is_known_of_the_centre(tmp_path):
    jaxmsm.fit_piecewise(study(600, 100, 0.8), LOOP, frailty="centre").save(tmp_path / "fit")
    fit = jaxmsm.load(tmp_path / "fit")
    worst = fit.frailties().sort_values("mean").iloc[-1]
    rows = pd.DataFrame({"id": [1, 2], "time": 0, "state": 1, "centre": [worst["centre"], 99]})
    known, unknown = jaxmsm.forecast(fit, rows, 2)["estimate"].to_numpy().reshape(2, 3)
    np.testing.assert_allclose(
        known, fit.predict(frailty=worst["mean"]).transition_matrix(0, 2).iloc[0], atol=3e-3
    )
    np.testing.assert_allclose(unknown, fit.transition_matrix(0, 2).iloc[0], atol=1e-3)


def test_stayers_who_never_leave_and_stayers_who_die():
    given = {"1->2: rate": 0.5, "stayers: share": 0.3}
    cured = jaxmsm.fit_piecewise(
        deaths(np.arange(1.0, 5), 3.5), DEATH, stayers=["1->2"], fixed=given
    )
    assert cured.entry_probabilities(np.inf)["estimate"][1] == pytest.approx(0.7)
    left = (0.3 + 0.7 * np.exp(-1.5)) / (0.3 + 0.7 * np.exp(-1.0))
    assert cured.transition_matrix(2, 3).iloc[0, 0] == pytest.approx(left)
    assert cured.predict(stayer=False).life_expectancy(0)["estimate"][0] == pytest.approx(2)
    with pytest.warns(jaxmsm.DataWarning, match="never leave"):
        assert cured.life_expectancy(0)["estimate"][0] == np.inf
    given = dict(zip(NAMES, RATES, strict=True)) | {"stayers: share": 0.3}
    fit = jaxmsm.fit_piecewise(study(30, 1, 0), LOOP, stayers=["1->2"], fixed=given)
    mover = np.linalg.solve([[0.35, -0.3], [-0.4, 0.6]], [1, 1])[0]
    assert fit.life_expectancy(0, 1)["estimate"].iloc[-1] == pytest.approx(0.3 / 0.05 + 0.7 * mover)


@pytest.mark.parametrize("frailty", ["id", "centre"])
def test_frequencies_are_copies(frailty):
    table = study(120, 10, 0.8).assign(count=lambda rows: 1 + rows["id"] % 2)
    copies = pd.concat([table, table[table["count"] == 2].assign(id=lambda rows: -rows["id"])])
    weighted = jaxmsm.fit_piecewise(
        Visits(table, weights="count", weight_type="frequency"), LOOP, frailty=frailty
    )
    copied = jaxmsm.fit_piecewise(copies, LOOP, frailty=frailty)
    pd.testing.assert_frame_equal(weighted.estimates(), copied.estimates(), rtol=2e-3)


def test_robust_errors_are_near_the_model_s_when_it_is_right():
    table = study(600, 1, 0.8).assign(ward=lambda rows: rows["id"] // 4)
    fit = jaxmsm.fit_piecewise(Visits(table, cluster="ward"), LOOP, frailty="id")
    plain = jaxmsm.fit_piecewise(table, LOOP, frailty="id")
    np.testing.assert_allclose(fit.estimates()["std_error"], plain.estimates()["std_error"], 0.2)


def test_refusals():
    table = study(40, 10, 0.5).assign(
        w=1.5, odd=lambda rows: rows["id"] % 2, row=lambda rows: rows.index
    )
    for visits, frailty, message in (
        (Visits(table, weights="w"), "centre", "sampling weight for the centre"),
        (Visits(table, cluster="odd"), "centre", "not independent"),
        (table, "row", "changes between visits"),
        (table, "center", "not among the columns"),
        (table, {"centre": [["1->2"], ["1->2"]]}, "none may be in two"),
    ):
        with pytest.raises((ModelError, jaxmsm.DataError), match=message):
            jaxmsm.fit_piecewise(visits, LOOP, frailty=frailty)
    with pytest.raises(ModelError, match="has no frailty"):
        jaxmsm.fit_piecewise(table, LOOP).predict(frailty=0)
