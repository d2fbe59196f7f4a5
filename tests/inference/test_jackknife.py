"""Intervals where every path is known, against survfit and against refits with changed weights."""

import numpy as np
import pandas as pd
import pytest

import jaxmsm
from jaxmsm import Visits
from jaxmsm.estimators import jackknife
from tests.defaults.studies import saved_and_loaded
from tests.estimators.test_strata import MYELOID

# survival's survfit(Surv(start, stop, event) ~ trt, id, istate): each state's chance at days 100
# and 730 and its restricted mean to day 1,460, and then their standard errors.
SURVFIT = {
    "A": [
        [0.281224096, 0.602447885, 0.050259253, 0.066068766],
        [0.096863863, 0.299827255, 0.097243946, 0.506064935],
        [216.154140369, 497.159792345, 131.179683129, 615.506384157],
        [0.025929422, 0.028227224, 0.012646229, 0.014282305],
        [0.017288521, 0.026656065, 0.017505714, 0.029286735],
        [23.806662746, 34.272608592, 17.157745374, 33.401924863],
    ],
    "B": [
        [0.204382382, 0.718325347, 0.015494706, 0.061797565],
        [0.064840052, 0.395434043, 0.164946325, 0.374779580],
        [171.530387208, 645.867416634, 168.520476418, 474.081719741],
        [0.022439351, 0.025027220, 0.006875600, 0.013385367],
        [0.013869600, 0.027375486, 0.020893554, 0.027189744],
        [19.901895277, 34.163023501, 18.441581707, 30.847255088],
    ],
}


def test_myeloid_by_arm_is_survfit_s(public_data, tmp_path):
    visits = Visits.from_spells(pd.read_csv(public_data("myeloid.csv")))
    fit = saved_and_loaded(jaxmsm.fit(visits, MYELOID, strata="trt"), tmp_path)
    arms = {arm: fit.predict({"trt": arm}) for arm in SURVFIT}
    for arm, curves in arms.items():
        table = pd.concat(
            [curves.state_probabilities([100, 730]), curves.expected_time(1460, from_state="entry")]
        )
        found = table[["estimate", "std_error"]].to_numpy().T.reshape(6, 4)
        np.testing.assert_allclose(found, SURVFIT[arm], atol=1e-6, rtol=0)
    found = jaxmsm.contrast(*arms.values()).expected_time(1460, from_state="entry")
    np.testing.assert_allclose(found["std_error"], np.hypot(SURVFIT["A"][5], SURVFIT["B"][5]))


def test_weights_and_clusters_are_survfit_s(public_data):
    table = pd.read_csv(public_data("myeloid.csv")).query("trt == 'A'")
    table = table.assign(w=1 + table["id"] % 3, centre=table["id"] % 40)
    # The clusters' variance is from differences of survfit in their weights, times 40 / 39.
    for cluster, expected in [
        (None, [0.018927661, 0.028875507, 0.016736740, 0.031536097]),
        ("centre", [0.021858041, 0.033609098, 0.015538713, 0.035070956]),
    ]:
        visits = Visits.from_spells(table, weights="w", weight_type="sampling", cluster=cluster)
        found = jaxmsm.fit(visits, MYELOID).state_probabilities(730)["std_error"]
        np.testing.assert_allclose(found, expected, atol=1e-7, rtol=0)


KNOWN = jaxmsm.Model("1->2, 1->3, 2->3", exact=[2, 3])


def study(n, seed=1):
    """Times are rounded, so that moves out of one state share their bins."""
    rng = np.random.default_rng(seed)
    columns = {"x": rng.normal(size=n), "arm": np.arange(n) % 2}
    table = jaxmsm.simulate(
        KNOWN,
        [0.2, 0.1, 0.2],
        n,
        visits=[0, 8],
        covariates=columns,
        initial={1: 0.7, 2: 0.3},
        seed=rng,
    )
    return table.assign(w=rng.integers(1, 4, n + 1)[table["id"]] * 1.0)


def answers(fit):
    """Read every kind of table off a subject, a population, a path and a contrast."""
    path = pd.DataFrame({"time": [0, 3], "x": [-1.0, 1.0], "arm": 1})
    subject = fit.predict({"x": 0.5, "arm": 0})
    everyone = fit.predict(pd.DataFrame({"x": [-1, 0, 1.0], "arm": [0, 1, 1]}))
    tables = [
        subject.state_probabilities([5, 2]),
        subject.cumulative_intensities(4),
        subject.expected_time(6, 1, discount=0.1),
        subject.expected_entries(6, discount=0.1),
        subject.entry_probabilities(5),
        subject.first_passage_time(2, end=6),
        subject.life_expectancy([0, 2], end=7),
        everyone.state_probabilities(4),
        everyone.cumulative_intensities(4),
        fit.predict(path=path).transition_probabilities(6, 1),
        jaxmsm.contrast(subject, everyone, kind="ratio").state_probabilities(4),
    ]
    return pd.concat(tables)[["estimate", "std_error"]].to_numpy().T


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxmsm.DataWarning")
def test_every_table_has_the_errors_of_refits_with_one_weight_changed(tmp_path):
    table = study(30)
    table["time"] = np.ceil(table["time"]) - 0.5 * (table["state"] == 2) * (table["time"] > 0)

    def fitted(weights):
        visits = Visits(table.assign(w=weights), weights="w", weight_type="frequency")
        shared = {"x": ["1->2", "2->3"]}
        return jaxmsm.fit_cox(visits, KNOWN, "x", shared=shared, strata="arm", tol=1e-11)

    fit = fitted(table["w"])
    estimates, errors = answers(fit)
    weights = table.groupby("id")["w"].first()
    refits = (fitted(table["w"] + 1e-4 * (table["id"] == subject)) for subject in weights.index)
    influences = np.array([answers(refit)[0] - estimates for refit in refits]) / 1e-4
    np.testing.assert_allclose(errors, np.sqrt(weights @ influences**2), rtol=1e-3, atol=1e-6)
    np.testing.assert_array_equal(answers(saved_and_loaded(fit, tmp_path))[1], errors)


def test_blocks_of_jumps_give_nearly_the_errors_of_single_ones(monkeypatch):
    def errors():
        fit = jaxmsm.fit(study(600), KNOWN)
        tables = fit.state_probabilities([0.02, 1, 7]), fit.transition_probabilities(3.1, 3, 1)
        return pd.concat(tables)["std_error"].to_numpy()

    exact = errors()
    monkeypatch.setattr(jackknife, "_MOST_BLOCKS", 100)
    found = errors()
    assert (found != exact).all()
    np.testing.assert_allclose(found[3:9], exact[3:9], rtol=0.01)
    np.testing.assert_allclose(found, exact, rtol=0.2)


def test_unseen_moves_have_no_such_intervals_and_a_bootstrap_takes_their_place():
    unseen = jaxmsm.fit(jaxmsm.simulation.scenario(4, 50, seed=1), jaxmsm.simulation.truth(4).model)
    assert "std_error" not in unseen.state_probabilities(5)
    fit = jaxmsm.fit(study(200), KNOWN)
    assert "infinitesimal jackknife" in fit.summary()
    drawn = jaxmsm.bootstrap(fit, 100)
    assert "jackknife" not in drawn.summary()
    errors = (each.state_probabilities(4)["std_error"] for each in (fit, drawn))
    np.testing.assert_allclose(*errors, rtol=0.2)
