"""Baselines for each stratum, against separate fits and coxph, and with the other features."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.stats import norm

import jaxmsm
from jaxmsm import DataError, ModelError, Visits
from jaxmsm.inference.resampling import Weights
from jaxmsm.simulation import RandomVisits
from tests.defaults.studies import command, saved_and_loaded

pytestmark = pytest.mark.slow

DYING = jaxmsm.Model("1->2, 1->3, 2->3", exact=[3])
MYELOID = "entry->CR, entry->relapse, entry->dead, CR->relapse, CR->dead, relapse->dead"


@pytest.fixture(scope="module")
def table():
    """Arm B falls ill twice as fast, is followed for less long, and starts ill more often."""
    arms = []
    for k, (arm, rate, end, ill) in enumerate([("A", 0.1, 12, 0.1), ("B", 0.2, 8, 0.4)]):
        rng = np.random.default_rng(k)
        rows = jaxmsm.simulate(
            DYING,
            [rate, 0.05, 0.15],
            120,
            visits=RandomVisits(6, 3, end=end),
            covariates={"x": rng.normal(size=120)},
            effects={"1->2": {"x": 0.5}},
            initial={1: 1 - ill, 2: ill},
            seed=rng,
        )
        arms.append(rows.assign(id=2 * rows["id"] + k, arm=arm))
    return pd.concat(arms, ignore_index=True)


@pytest.fixture(scope="module")
def plain(table):
    return jaxmsm.fit(table, DYING, strata="arm", starts=1)


@pytest.fixture(scope="module")
def apart(table):
    return {arm: jaxmsm.fit(rows, DYING, starts=1) for arm, rows in table.groupby("arm")}


@pytest.fixture(scope="module")
def cox(table):
    return jaxmsm.fit_cox(table, DYING, {"1->2": "x"}, strata="arm", starts=1)


def test_without_covariates_each_stratum_is_its_own_fit(table, plain, apart):
    assert plain.kkt.satisfied
    assert plain.log_likelihood == pytest.approx(sum(x.log_likelihood for x in apart.values()))
    for arm, alone in apart.items():
        found = plain.predict({"arm": arm}).state_probabilities()
        pd.testing.assert_frame_equal(found, alone.state_probabilities())
        jumps = plain.jumps().query("arm == @arm").drop(columns="arm").reset_index(drop=True)
        pd.testing.assert_frame_equal(jumps, alone.jumps())
    expected = pd.concat(jaxmsm.log_likelihoods(alone) for alone in apart.values()).sort_index()
    pd.testing.assert_series_equal(jaxmsm.log_likelihoods(plain), expected)
    counts = sum(
        jaxmsm.goodness_of_fit(x, [3, 6])[["observed", "expected"]] for x in apart.values()
    )
    np.testing.assert_allclose(jaxmsm.goodness_of_fit(plain, [3, 6])[[*counts]], counts)
    new = pd.DataFrame({"id": [1, 2, 3], "time": 1.0, "state": 1, "arm": ["B", "A", "B"]})
    found = jaxmsm.forecast(plain, new, 6).set_index("id")["estimate"]
    for subject, arm in zip(new["id"], new["arm"], strict=True):
        np.testing.assert_allclose(found[subject], apart[arm].transition_matrix(1, 6).loc[1])


def test_a_population_is_the_mean_of_its_strata_while_all_are_followed(plain, apart):
    everyone = pd.DataFrame({"arm": ["A", "B", "B", "B"]})
    found = plain.predict(everyone).state_probabilities([5, 10])["estimate"]
    each = [apart[arm].state_probabilities(5)["estimate"] for arm in everyone["arm"]]
    np.testing.assert_allclose(found[:3], np.mean(each, axis=0))
    assert found[3:].isna().all()


def test_a_contrast_ends_with_the_shorter_follow_up(plain, apart):
    a, b = (plain.predict({"arm": arm}) for arm in "AB")
    found = jaxmsm.contrast(a, b).state_probabilities([5, 10])["estimate"]
    first, second = (fit.state_probabilities(5)["estimate"] for fit in apart.values())
    np.testing.assert_allclose(found[:3], first - second)
    assert found[3:].isna().all()
    assert (jaxmsm.contrast(a, b).expected_time()["time"] == apart["B"].follow_up[1]).all()


def test_a_cox_fit_is_the_likelihood_of_its_strata_at_one_coefficient(table, plain, cox):
    assert cox.kkt.satisfied
    assert cox.kkt.table()["satisfied"].all()
    assert jaxmsm.log_likelihoods(cox).sum() == pytest.approx(cox.log_likelihood, abs=1e-8)
    assert sum(x.log_likelihood for x in cox.strata.values()) == pytest.approx(cox.log_likelihood)
    # A slope for each stratum leaves them nothing to share.
    both = jaxmsm.fit_cox(table, DYING, {"1->2": "x:C(arm)"}, strata="arm", init=cox)
    alone = [
        jaxmsm.fit_cox(rows, DYING, {"1->2": "x"}, starts=1) for _, rows in table.groupby("arm")
    ]
    assert both.log_likelihood == pytest.approx(sum(x.log_likelihood for x in alone), abs=0.05)
    assert both.predict({"arm": "B", "x": 1}).state_probabilities(5)[
        "estimate"
    ].sum() == pytest.approx(1)
    assert jaxmsm.likelihood_ratio_test(plain, cox).df == 1
    again = jaxmsm.fit_cox(table, DYING, {"1->2": "x"}, strata="arm", init=cox, max_iter=0)
    assert again.kkt.satisfied


def test_a_stratified_cox_fit_of_myeloid_is_coxph_s(public_data):
    visits = Visits.from_spells(pd.read_csv(public_data("myeloid.csv")))
    found = jaxmsm.fit_cox(visits, MYELOID, "sex", strata="trt").coefficients().iloc[[0, 3, 5]]
    # survival's coxph(Surv(start, stop, event) ~ sex + strata(trt)), for each transition.
    estimates, errors = [0.077466, -0.235531, 0.201938], np.array([0.094670, 0.142205, 0.159426])
    assert (np.abs(found["estimate"] - estimates) < errors / 10).all()
    np.testing.assert_allclose(found["std_error"], errors, rtol=0.01)


def test_replicates_keep_each_stratum_s_size_or_draw_clusters_across_them():
    stratum, rng = np.arange(40) // 30, np.random.default_rng(0)
    drawn = Weights.of(np.ones(40), None, False, stratum).draw(rng)
    assert np.bincount(stratum, drawn).tolist() == [30, 10]
    nested = Weights.of(np.ones(40), np.arange(40) // 5, True, stratum).draw(rng)
    np.testing.assert_allclose(np.bincount(stratum, nested), [30, 10])
    across = Weights.of(np.ones(40), np.arange(40) % 10, True, stratum).draw(rng)
    np.testing.assert_array_equal(across[:10], across[30:])


@pytest.mark.parametrize("kind", ["plain", "cox"])
def test_a_contrast_has_its_replicates_errors_and_is_saved(kind, request, table, tmp_path):
    fit = jaxmsm.bootstrap(request.getfixturevalue(kind), 6)
    subject = {"x": 0.5} if kind == "cox" else {}

    def difference(fit):
        a, b = (fit.predict({"arm": arm, **subject}) for arm in "AB")
        return a, b, jaxmsm.contrast(a, b).state_probabilities(5)

    a, b, found = difference(fit)
    first, second = (x.replicates.state_probabilities(5)["estimate"] for x in (a, b))
    spread = (first - second).to_numpy().reshape(6, 3).std(axis=0, ddof=1)
    np.testing.assert_allclose(found["std_error"], spread)
    np.testing.assert_allclose(found["p_value"], 2 * norm.sf(found["estimate"].abs() / spread))
    assert fit.replicates.converged.all()

    loaded = saved_and_loaded(fit, tmp_path)
    assert loaded.summary() == fit.summary()
    pd.testing.assert_frame_equal(difference(loaded)[2], found)
    pd.testing.assert_frame_equal(loaded.kkt.table(), fit.kkt.table())
    assert len(jaxmsm.bootstrap(loaded, 2, visits=table).replicates) == 2
    with pytest.raises(DataError, match="other strata"):
        jaxmsm.bootstrap(loaded, 2, visits=table.assign(arm=np.where(table["id"] % 3, "A", "B")))


def test_what_strata_cannot_mean_is_refused(table, plain, cox):
    with pytest.raises(DataError, match="constant within each stratum"):
        jaxmsm.fit_cox(table, DYING, "x + arm", strata="arm")
    with pytest.raises(DataError, match="changes between visits"):
        jaxmsm.fit(table.assign(arm=table["time"] > 3), DYING, strata="arm")
    with pytest.raises(DataError, match='both "A" and "a"'):
        jaxmsm.fit(table.assign(arm=table["arm"].replace("B", "a")), DYING, strata="arm")
    with pytest.raises(DataError, match="missing for 1 subject"):
        jaxmsm.fit(table.assign(arm=table["arm"].mask(table["id"] == 2)), DYING, strata="arm")
    with pytest.raises(ModelError, match=r'predict\({"arm": "A"}\)'):
        plain.state_probabilities()
    with pytest.raises(DataError, match='needs "arm"'):
        cox.predict({"x": 1})
    with pytest.raises(DataError, match='"C" is not a stratum'):
        plain.predict({"arm": "C"})
    with pytest.raises(ModelError, match="Bootstrap that fit"):
        jaxmsm.bootstrap(cox.strata["A"], 2)
    with pytest.raises(ModelError, match="different strata"):
        jaxmsm.likelihood_ratio_test(jaxmsm.fit(table, DYING, starts=1), cox)
    with pytest.raises(ModelError, match=r"fit.strata\['A'\]"):
        plain.simulate()
    assert set(plain.strata["B"].simulate(seed=1)["id"]) == set(table.query("arm == 'B'")["id"])


def test_the_plots_name_each_stratum(plain):
    for draw in plain.plot, plain.plot_transition_probabilities, plain.plot_cumulative_intensities:
        ax = draw(ax=Figure().add_subplot())
        assert "arm = B" in [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize("flags", [[], ["--covariates-on", "1->2=x"]], ids=["plain", "cox"])
def test_the_command_writes_every_stratum_and_their_difference(flags, table, tmp_path):
    table.to_csv(tmp_path / "visits.csv", index=False)
    usual = ["--model", "1->2, 1->3, 2->3", "--exact", 3, "--starts", 1, "--out", tmp_path / "out"]
    done = command("fit", tmp_path / "visits.csv", *usual, "--strata", "arm", *flags)
    assert done.exit_code == 0, done.output
    for name in "jumps", "cumulative_intensities", "transition_probabilities":
        assert set(pd.read_csv(tmp_path / "out" / f"{name}.csv")["arm"]) == {"A", "B"}
    assert set(pd.read_csv(tmp_path / "out" / "groups.csv")["group"]) == {"A", "B", "B less A"}
    assert "<strong>arm = A</strong>" in (tmp_path / "out" / "report.html").read_text("utf-8")


def test_many_small_strata_are_refused_since_they_inflate_hazard_ratios():
    rng, x = np.random.default_rng(1), np.arange(400) % 2
    table = pd.DataFrame({"time": rng.exponential(2.0**-x), "dead": 1, "x": x})
    table = table.assign(pair=table.index // 2, site=table.index // 80)
    visits = jaxmsm.Visits.from_events(table, {"dead": ("time", "dead")})
    with pytest.raises(jaxmsm.DataError, match='frailty="pair"'):
        jaxmsm.fit_cox(visits, "at_risk->dead", "x", strata="pair")
    found = jaxmsm.fit_cox(visits, "at_risk->dead", "x", strata="site").coefficients().iloc[0]
    assert found["ci_lower"] < 2 < found["ci_upper"]


def test_a_stratum_of_few_subjects_or_clusters_has_no_intervals():
    rng = np.random.default_rng(2)
    table = pd.DataFrame(
        {"time": rng.exponential(size=200), "dead": 1, "clinic": np.arange(200) // 20}
    )
    table = table.assign(few=table.index < 3, two_clinics=table["clinic"] < 2)
    for column, options in ("few", {}), ("two_clinics", {"cluster": "clinic"}):
        visits = jaxmsm.Visits.from_events(table, {"dead": ("time", "dead")}, **options)
        fit = jaxmsm.fit(visits, "at_risk->dead", strata=column)
        with pytest.warns(jaxmsm.DataWarning, match="fewer than 6"):
            small = fit.predict({column: True})
        large = fit.predict({column: False})
        compared = jaxmsm.contrast(large, small).state_probabilities(0.05)
        assert "p_value" not in compared
        assert compared["at_risk"][0] == small.state_probabilities(0.05)["at_risk"][0]
        assert "std_error" in large.state_probabilities(0.05)
        assert sum("std_error" in x.state_probabilities(0.05) for x in fit.strata.values()) == 1
