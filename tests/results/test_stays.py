"""The next state, stays, ratios and the long run, against msm, closed forms and simulation."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import jaxmsm
from jaxmsm import DataWarning, ModelError, Visits
from tests.defaults.studies import DATED

CAV = jaxmsm.Model("1<->2, 2<->3, 1->4, 2->4, 3->4", exact=[4])


def alternating(well, ill, n=400):
    """Give the spells of subjects who go to and fro, with stays from two distributions."""
    rng = np.random.default_rng(1)
    stays = np.stack([x.rvs((n, 12), rng) for x in (well, ill)], axis=2).reshape(n, -1)
    stop = stays.cumsum(axis=1).ravel()
    table = pd.DataFrame({"id": np.arange(n).repeat(24), "stop": stop})
    table["start"] = table.groupby("id")["stop"].shift(fill_value=0.0)
    table["state"] = np.resize(["well", "ill"], len(table))
    table["next_state"] = np.where(stop < 8, np.resize(["ill", "well"], len(table)), None)
    return Visits.from_spells(table[table["start"] < 8].assign(stop=lambda x: x["stop"].clip(0, 8)))


def test_on_cav_they_are_msm_s(public_data):
    """From pnext.msm, qratio.msm and sojourn.msm of msm 1.7. The first has simulated intervals."""
    fit = jaxmsm.fit_piecewise(Visits(public_data("cav.csv"), id="PTNUM", time="years"), CAV)
    found = fit.next_state_probabilities()
    msm = [0.750614, 0.249386, 0.370254, 0.563511, 0.066234, 0.298855, 0.701145]
    np.testing.assert_allclose(found["estimate"], msm, atol=1e-5)
    np.testing.assert_allclose(
        found.loc[0, ["ci_lower", "ci_upper"]].tolist(), [0.701, 0.804], atol=0.01
    )
    ratio = fit.intensity_ratio("2->1", "2->3")[["estimate", "std_error", "ci_lower", "ci_upper"]]
    np.testing.assert_allclose(ratio, [[0.657049, 0.123123, 0.455085, 0.948644]], atol=1e-5)
    stays = fit.sojourn_times(0)
    np.testing.assert_allclose(stays["estimate"], [5.869938, 1.644836, 2.287900], 1e-5)
    np.testing.assert_allclose(stays["std_error"], [0.330821, 0.128819, 0.274353], 1e-4)
    medians = fit.sojourn_times(quantiles=0.5)[["estimate", "std_error"]]
    np.testing.assert_allclose(medians, np.log(2) * stays[["estimate", "std_error"]], 1e-6)


def test_a_stay_follows_intensities_that_change():
    fit = jaxmsm.fit_parametric(jaxmsm.simulation.scenario(1, 300, seed=1), DATED, "weibull")
    grid = np.linspace(3, 400, 8001)
    rates = fit.intensities(grid)["estimate"].to_numpy().reshape(-1, 3)[:, :2]
    staying = np.exp(-integrate.cumulative_simpson(rates.sum(axis=1), x=grid, initial=0))
    assert fit.sojourn_times(3, 1)["estimate"].item() == pytest.approx(
        integrate.simpson(staying, x=grid), 1e-5
    )
    np.testing.assert_allclose(
        fit.next_state_probabilities(3, 1)["estimate"],
        integrate.simpson(rates.T * staying, x=grid),
        1e-5,
    )
    np.testing.assert_allclose(
        fit.sojourn_times(3, 1, quantiles=[0.1, 0.9])["estimate"],
        np.interp([0.1, 0.9], 1 - staying, grid - 3),
        1e-3,
    )
    paths = fit.simulate(20_000, visits=[3, 400], initial=1, paths=True, seed=1).query("state == 1")
    assert paths["stop"].mean() - 3 == pytest.approx(fit.sojourn_times(3, 1)["estimate"][0], 0.025)


def test_the_long_run_is_the_share_of_the_mean_stays():
    visits = alternating(stats.expon(scale=2), stats.weibull_min(2))
    for parts in {}, {"sojourn": {"ill": "weibull"}}:
        fit = jaxmsm.fit_piecewise(visits, "well<->ill", **parts)
        stays = fit.sojourn_times()["estimate"]
        np.testing.assert_allclose(
            fit.long_run_probabilities()["estimate"], stays / stays.sum(), 2e-3
        )
    tenth = fit.sojourn_times(from_state="ill", quantiles=0.1).iloc[0]
    assert abs(tenth["estimate"] - stats.weibull_min(2).ppf(0.1)) < 3 * tenth["std_error"] < 0.05
    with pytest.raises(ValueError, match="no long run"):
        jaxmsm.fit_parametric(visits, "well<->ill", "gompertz").long_run_probabilities()


def test_contrasts_have_them_and_steps_do_not():
    visits = jaxmsm.datasets.example()
    model = jaxmsm.Model("healthy->ill, healthy->dead, ill->dead", exact=["dead"])
    fit = jaxmsm.fit_piecewise(visits, model, covariates="smoker")
    groups = [fit.predict({"smoker": x}) for x in ("yes", "no")]
    ratio = jaxmsm.contrast(*groups, kind="ratio").sojourn_times(from_state="ill", quantiles=0.3)
    effect = fit.coefficients().iloc[2]
    assert ratio["estimate"].item() == pytest.approx(1 / effect["hazard_ratio"])
    assert ratio["p_value"].item() == pytest.approx(effect["p_value"], 1e-4)
    cox = jaxmsm.fit_cox(visits, model, "smoker", starts=1)
    with pytest.raises(ModelError, match="non-parametric"):
        jaxmsm.contrast(cox.predict({"smoker": "yes"}), cox.predict()).next_state_probabilities()


def test_stayers_never_leave():
    visits = jaxmsm.simulate("a->b", [0.5], 600, visits=[0, 1, 2, 4, 8, 16], seed=1)
    visits.loc[visits["id"] % 3 == 0, "state"] = "a"
    idle = pd.DataFrame({"id": np.arange(3, 600, 3), "time": 30, "state": "a"})
    fit = jaxmsm.fit_piecewise(pd.concat([visits, idle]), "a->b", stayers="a->b")
    assert fit.next_state_probabilities()["estimate"].item() == pytest.approx(2 / 3, abs=0.02)
    with pytest.warns(DataWarning, match="never leave"):
        stays = fit.sojourn_times(quantiles=[0.5, 0.9])
    assert np.isfinite(stays["estimate"]).tolist() == [True, False]
