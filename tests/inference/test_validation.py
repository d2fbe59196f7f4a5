"""`validate` against plain formulas, scikit-survival, and refits by hand."""

import numpy as np
import pytest
from scipy import stats

import jaxmsm
from jaxmsm import DataError, Visits
from tests.core.test_devices import compilations

MODEL = jaxmsm.Model(
    "healthy->ill, healthy->dead, ill->dead",
    exact=["dead"],
    state_sets={"alive": ["healthy", "ill"]},
)
TABLE = jaxmsm.datasets.example()
DEATH = {"landmark": 2, "horizon": 9, "state": "dead"}


@pytest.fixture(scope="module")
def fitted():
    return jaxmsm.fit_piecewise(TABLE, MODEL, covariates="age")


def cohort(n=600, visits=(0, 2, 5, 9), seed=1):
    age = np.random.default_rng(seed).uniform(40, 80, n).round(2)
    return jaxmsm.simulate(
        MODEL, [0.1, 0.03, 0.2], n, visits=visits, covariates={"age": age},
        effects={"healthy->ill": (age - 60) / 20, "healthy->dead": (age - 60) / 20}, seed=seed,
    )  # fmt: skip


def measures(table):
    return table.set_index("measure")["estimate"]


def forecasts(table):
    return table.attrs["forecasts"].table.set_index("id")


@pytest.mark.parametrize(("state", "horizon"), [("dead", 9), ("ill", 5), (["ill", "dead"], 9)])
def test_with_nobody_lost_the_scores_are_the_plain_ones(fitted, state, horizon):
    new = cohort()
    found = measures(jaxmsm.validate(fitted, landmark=2, horizon=horizon, state=state, visits=new))
    states = np.atleast_1d(state)
    then = new[(new["time"] == 2) & ~new["state"].isin([*states, "dead"])]
    known = new[new["id"].isin(then["id"]) & (new["time"] <= 2)]
    chances = jaxmsm.forecast(fitted, known, horizon, intervals=False)
    assert "ci_lower" not in chances
    risk = chances[chances["state"].isin(states)].groupby("id")["estimate"].sum()
    happened = new[new["time"] <= horizon].groupby("id")["state"].last().isin(states)[risk.index]
    pairs = happened.sum() * (~happened).sum()
    assert found["brier"] == pytest.approx(((happened - risk) ** 2).mean())
    assert found["auc"] == pytest.approx(
        stats.mannwhitneyu(risk[happened], risk[~happened])[0] / pairs
    )
    assert found["observed"] == pytest.approx(happened.mean())
    assert found["expected"] == pytest.approx(risk.mean())


def test_with_losses_they_are_those_of_scikit_survival(fitted):
    new = cohort(visits=jaxmsm.simulation.RandomVisits(4, 4.4, end=15))
    table = jaxmsm.validate(fitted, **DEATH, visits=new)
    assert forecasts(table)["outcome"].isna().mean() > 0.2
    found = measures(table)
    # scikit-survival 0.28: brier_score and cumulative_dynamic_auc, of the same forecasts.
    np.testing.assert_allclose(found[["brier", "auc"]], [0.220958, 0.663335], rtol=1e-5)
    ends = new.groupby("id").last().loc[forecasts(table).index]
    deaths = stats.CensoredData.right_censored(ends["time"], ends["state"] != "dead")
    assert found["observed"] == pytest.approx(stats.ecdf(deaths).cdf.evaluate(9))


def test_nothing_after_the_landmark_reaches_a_forecast(fitted):
    new = cohort(visits=[0, 1, 3, 9, 10])
    new.loc[(new["time"] == 1) & (new["id"] % 2 == 0), "state"] = "alive"
    later = new["time"] > 2
    other = new.assign(
        age=new["age"] + 20 * later * (new["id"] % 3),
        state=new["state"].mask(later & (new["state"] == "healthy"), "ill"),
    )
    first, second = (forecasts(jaxmsm.validate(fitted, **DEATH, visits=x)) for x in (new, other))
    np.testing.assert_allclose(first["risk"], second["risk"], rtol=1e-10)


def test_each_cluster_is_forecast_by_a_fit_of_the_others():
    table = TABLE.assign(site=TABLE["id"] % 8)
    fit = jaxmsm.fit_piecewise(Visits(table, cluster="site"), MODEL, covariates="age")
    found = forecasts(jaxmsm.validate(fit, **DEATH, folds=8))["risk"]
    others = jaxmsm.fit_piecewise(TABLE[table["site"] != 3], MODEL, covariates="age")
    own = forecasts(jaxmsm.validate(others, **DEATH, visits=TABLE[table["site"] == 3]))["risk"]
    np.testing.assert_allclose(found[own.index], own, rtol=1e-4)


def test_the_refits_own_noise_does_not_count_against_a_model():
    """Without covariates, everyone in one state has one risk, which only the folds would part."""
    new = cohort()
    plain = jaxmsm.fit_piecewise(new, MODEL)
    folded = jaxmsm.validate(plain, **DEATH)
    apparent = jaxmsm.validate(plain, **DEATH, visits=new.assign(id=-new["id"]).query("id < -1"))
    assert len(folded.attrs["calibration"].table) == 2
    assert forecasts(folded)["fold"].nunique() == 10
    assert forecasts(apparent)["fold"].nunique() == 1
    assert measures(folded)["auc"] == pytest.approx(measures(apparent)["auc"], abs=0.003)


def test_folds_compile_nothing_and_a_loaded_fit_gives_the_same(fitted, tmp_path):
    with compilations() as counts:
        first = jaxmsm.validate(
            jaxmsm.fit_piecewise(TABLE, MODEL, covariates="age"), **DEATH, folds=2
        )
        of_two = counts.copy()
        jaxmsm.validate(fitted, **DEATH, folds=5, seed=2)
    assert counts == of_two
    fitted.save(tmp_path / "fit")
    again = jaxmsm.validate(jaxmsm.load(tmp_path / "fit"), **DEATH, folds=2, visits=TABLE)
    np.testing.assert_allclose(again["estimate"], first["estimate"], rtol=1e-5)


def test_fits_are_compared_on_the_same_resamples(fitted):
    plain = jaxmsm.fit_piecewise(TABLE, MODEL)
    table = jaxmsm.validate({"plain": plain, "age": fitted}, **DEATH, visits=cohort())
    auc = table[table["measure"] == "auc"].set_index("fit")
    assert auc.index.tolist() == ["plain", "age", "age less plain"]
    assert auc["estimate"].iloc[2] == pytest.approx(np.diff(auc["estimate"])[0])
    same = jaxmsm.validate([fitted, fitted], **DEATH, folds=2).query("fit == '2 less 1'")
    np.testing.assert_allclose(same[["estimate", "ci_lower", "ci_upper"]], 0, atol=1e-12)
    ax = jaxmsm.plots.calibration(table)
    assert [text.get_text() for text in ax.get_legend().get_texts()][:2] == ["plain", "age"]
    assert len(jaxmsm.plots.calibration(table[table["fit"] == "age"]).get_legend().get_texts()) == 2


@pytest.mark.slow
def test_flexible_fits_expect_the_share_that_is_observed():
    for fit in (
        jaxmsm.fit_smooth(TABLE, MODEL, covariates="age"),
        jaxmsm.fit_cox(TABLE, MODEL, "age", starts=1),
        jaxmsm.fit(TABLE, MODEL, strata="smoker", starts=1),
    ):
        found = measures(jaxmsm.validate(fit, **DEATH, folds=2))
        assert found["expected"] == pytest.approx(found["observed"], abs=0.03)


def test_it_refuses_what_cannot_be_scored(fitted):
    with pytest.raises(DataError, match="nothing to score"):
        jaxmsm.validate(fitted, landmark=2, horizon=90, state="dead")
    with pytest.raises(DataError, match="Nobody is under observation"):
        jaxmsm.validate(fitted, landmark=80, horizon=90, state="dead")
    with pytest.raises(ValueError, match="after the landmark"):
        jaxmsm.validate(fitted, landmark=5, horizon=3, state="dead")
    fewer = jaxmsm.fit_piecewise(TABLE[TABLE["id"] > 20], MODEL)
    with pytest.raises(DataError, match="same subjects"):
        jaxmsm.validate([fitted, fewer], **DEATH, folds=2)


def test_it_minds_few_events_and_fitted_subjects_given_as_new(fitted):
    with pytest.warns(jaxmsm.DataWarning, match="too few"):
        jaxmsm.validate(fitted, landmark=2, horizon=2.3, state="dead", folds=2)
    with pytest.raises(DataError, match="were fitted"):
        jaxmsm.validate(fitted, **DEATH, visits=TABLE[TABLE["smoker"] == "yes"])
