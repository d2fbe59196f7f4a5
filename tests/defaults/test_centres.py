"""A question about a centre has one answer, however its subjects are passed."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import jaxmsm
from jaxmsm import DataError
from tests.defaults.studies import saved_and_loaded
from tests.reference import FILES
from tests.storage import version3

LOOP = jaxmsm.Model("1<->2")
HELD = {"fixed": {"frailty: sd": 0.8}}


@cache
def study(jitter=0.3, n=96, seed=0):
    rng, centre = np.random.default_rng(seed), np.arange(n) % 12
    times = np.arange(6) + np.pad(rng.uniform(-jitter, jitter, (n, 5)), ((0, 0), (1, 0)))
    covariates = {"centre": centre, "u": np.linspace(-1.3, 1.3, 12)[centre]}
    effects = {"1->2": {"u": 1.0}, "2->1": {"u": 1.0}}
    return jaxmsm.simulate(
        LOOP, [0.2, 0.1], n, visits=times, covariates=covariates, effects=effects, seed=rng
    )


@cache
def by_centre(jitter=0.3):
    return jaxmsm.fit_piecewise(study(jitter), LOOP, frailty="centre", **HELD)


def test_a_count_means_the_same_when_every_centre_has_one_row():
    table = study(n=12).assign(count=lambda table: 1 + table["id"] % 4)
    copies = table.loc[table.index.repeat(table["count"])]
    copies = copies.assign(id=10 * copies["id"] + copies.groupby(level=0).cumcount())
    counted = jaxmsm.Visits(table, weights="count", weight_type="frequency")
    for column in "centre", "id":
        one, other = (
            jaxmsm.fit_piecewise(x, LOOP, frailty=column, **HELD) for x in (counted, copies)
        )
        assert one.log_likelihood == pytest.approx(other.log_likelihood, abs=1e-3)
        pd.testing.assert_frame_equal(one.estimates(), other.estimates(), rtol=1e-3)


@pytest.mark.parametrize(
    "centres",
    [lambda t: t["id"] // 9 % 12, lambda t: t["centre"] + 1],
    ids=["regrouped", "renamed"],
)
def test_the_fitted_subjects_in_other_centres_are_refused(centres, tmp_path):
    loaded, other = saved_and_loaded(by_centre(), tmp_path), study().assign(centre=centres)
    assert loaded.frailties(visits=study())["mean"].notna().all()
    for call in jaxmsm.log_density, jaxmsm.influence, jaxmsm.log_likelihoods, jaxmsm.decode:
        with pytest.raises(DataError, match='other values of "centre"'):
            call(loaded, visits=other)


def test_an_earlier_file_knows_its_centres_by_their_names():
    loaded, table = (
        jaxmsm.load(FILES / "version3" / "centre_frailty.jaxmsm"),
        version3.table("visits"),
    )
    assert np.isfinite(jaxmsm.log_likelihoods(loaded, table)).all()
    with pytest.raises(DataError, match='other values of "centre"'):
        jaxmsm.log_likelihoods(loaded, table.assign(centre=table["id"] % 3))


@pytest.mark.parametrize("jitter", [0.3, 0.0], ids=["own times", "waves"])
@pytest.mark.parametrize(
    "ids", [[12], range(0, 96, 12), range(1, 60)], ids=["one", "centre", "many"]
)
def test_a_forecast_for_some_fitted_subjects_is_their_part_of_that_for_all(jitter, ids, tmp_path):
    fit, table = by_centre(jitter), study(jitter)
    some = table[table["id"].isin(ids)]
    expected = jaxmsm.forecast(fit, None, 8).query("id in @some.id")["estimate"]
    for one in fit, saved_and_loaded(fit, tmp_path):
        np.testing.assert_allclose(
            jaxmsm.forecast(one, some, 8, new=None if jitter else False)["estimate"],
            expected,
            atol=5e-4,
        )


def test_new_subjects_add_to_what_the_fit_knows_of_their_centres(tmp_path):
    fit, new = by_centre(), study(n=36, seed=1).assign(id=lambda table: table["id"] + 1000)
    values = dict(zip(fit.estimates()["name"], fit.estimates()["estimate"], strict=True))
    joint = jaxmsm.fit_piecewise(pd.concat([study(), new]), LOOP, frailty="centre", fixed=values)
    expected = jaxmsm.forecast(joint, None, 8).query("id >= 1000")["estimate"]
    # A fit keeps each centre's posterior as a normal distribution, here from only eight subjects.
    for one in fit, saved_and_loaded(fit, tmp_path):
        np.testing.assert_allclose(jaxmsm.forecast(one, new, 8)["estimate"], expected, atol=0.01)
    strangers = new.assign(centre=new["centre"] + 100)
    assert np.abs(jaxmsm.forecast(fit, strangers, 8)["estimate"] - expected.to_numpy()).max() > 0.1


def test_a_forecast_from_a_fitted_subject_s_early_visits_does_not_see_the_later_ones():
    table, fit = study(), by_centre()
    early = table[(table["centre"] != 11) | (table["time"] == 0)]
    expected = fit.state_probabilities(4)["estimate"]
    found = jaxmsm.forecast(fit, early[early["centre"] == 11], 4)["estimate"][:2]
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_subjects_with_no_centre_are_dropped_when_asked_and_their_moves_counted(tmp_path):
    table = study().assign(centre=lambda table: table["centre"].where(table["id"] > 20))
    moved = table["state"] != table.groupby("id")["state"].shift().fillna(table["state"])
    lost = f"{moved[table['id'] <= 20].sum()} of the {moved.sum()} moves seen"
    with pytest.raises(DataError, match=f'20 subjects .*"centre".*missing="drop".*{lost}'):
        jaxmsm.fit_piecewise(table, LOOP, frailty="centre", **HELD)
    fit = jaxmsm.fit_piecewise(table, LOOP, frailty="centre", missing="drop", **HELD)
    others = jaxmsm.fit_piecewise(table.dropna(), LOOP, frailty="centre", **HELD)
    assert fit.log_likelihood == others.log_likelihood
    ill = moved & (table["state"] == 2)
    assert f"{ill[table['id'] <= 20].sum()} of {ill.sum()} into 2" in fit.notes[0]
    assert lost in fit.notes[0]
    assert fit.counts["missing_covariate_moves"] == moved[table["id"] <= 20].sum()
    loaded = saved_and_loaded(fit, tmp_path)
    pd.testing.assert_frame_equal(jaxmsm.influence(loaded, visits=table), jaxmsm.influence(others))


def test_a_loaded_fit_of_waves_must_be_told_whether_subjects_are_new(tmp_path):
    fit, new = by_centre(0.0), study(0.0, 12, 1).assign(id=lambda table: table["id"] + 1000)
    loaded = saved_and_loaded(fit, tmp_path)
    with pytest.raises(DataError, match="new=True"):
        jaxmsm.forecast(loaded, new, 8)
    pd.testing.assert_frame_equal(
        jaxmsm.forecast(loaded, new, 8, new=True), jaxmsm.forecast(fit, new, 8)
    )
