"""Simulation from each kind of fit, against the fit's own curves."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import jaxmsm
from jaxmsm import DataError, Visits
from jaxmsm.simulation import RandomVisits
from tests.estimators import studies

pytestmark = pytest.mark.slow

FITS = {
    "fit": lambda table: jaxmsm.fit(table, studies.MODEL, starts=1),
    "cox": lambda table: jaxmsm.fit_cox(table, studies.MODEL, "z", starts=1),
    "piecewise": lambda table: jaxmsm.fit_piecewise(table, studies.MODEL, cuts=[3], covariates="z"),
    "timed": lambda table: studies.fit_of("gompertz", table, {"1->2": "z + z:time"}),
    **{
        kind: lambda table, kind=kind: studies.fit_of(kind, table)
        for kind in ("weibull", "smooth", "custom")
    },
}


@cache
def fitted(kind):
    return FITS[kind](studies.study())


def subject(fit):
    return fit.predict({"z": 1}) if fit._effects.has_covariates else fit


@pytest.mark.parametrize("kind", FITS)
@pytest.mark.parametrize(("start", "state"), [(0, 1), (2.5, 2)])
def test_the_shares_agree_with_the_transition_matrix(kind, start, state):
    fit, n = fitted(kind), 50_000
    table = fit.simulate(
        n,
        visits=[start, 4, 9],
        initial=state,
        covariates=None if kind == "fit" else {"z": 1},
        seed=1,
    )
    for time in 4, 9:
        shares = (
            np.bincount(table[table["time"] <= time].groupby("id")["state"].last(), minlength=4)[1:]
            / n
        )
        np.testing.assert_allclose(
            shares, subject(fit).transition_matrix(start, time).loc[state], atol=0.008
        )


@pytest.mark.parametrize("kind", FITS)
def test_a_refit_recovers_the_fit(kind):
    fit = fitted(kind)
    again = FITS[kind](fit.simulate(3000, seed=1))
    ours, theirs = (subject(x).state_probabilities([3, 6, 9])["estimate"] for x in (fit, again))
    np.testing.assert_allclose(theirs, ours, atol=0.05)
    table = (
        again.estimates()
        if kind in ("piecewise", "timed", "weibull", "custom")
        else again.coefficients()
    )
    truth = fit.estimates() if "name" in table else fit.coefficients()
    assert (np.abs(table["estimate"] - truth["estimate"]) < 4 * table["std_error"]).all()


def test_paths_with_loops_are_read_back_as_spells():
    model, rates = jaxmsm.Model("a<->b, b->c"), [0.5, 0.3, 0.1]
    fit = jaxmsm.fit_piecewise(jaxmsm.simulate(model, rates, 200, visits=range(6), seed=1), model)
    paths = fit.simulate(4000, visits=[0, 10], paths=True, seed=1)
    exact = jaxmsm.fit_piecewise(Visits.from_spells(paths), model).intensities()
    assert (
        np.abs(exact["estimate"] - fit.intensities()["estimate"]) < 3.5 * exact["std_error"]
    ).all()
    entries = paths["next_state"].value_counts().sort_index() / 4000
    np.testing.assert_allclose(
        entries, fit.expected_entries(10, from_state="a")["estimate"], atol=0.05
    )


def test_with_no_n_it_is_the_study_s_own_design():
    table = studies.study().assign(id=lambda rows: "p" + rows["id"].astype(str))
    table["z"] = np.where(table["time"] > 3, "late", np.where(table["z"], "yes", "no"))
    fit = jaxmsm.fit_piecewise(table, studies.MODEL, covariates={"1->2": "z"})
    drawn = fit.simulate(seed=1)
    pd.testing.assert_frame_equal(drawn, fit.simulate(seed=1))
    assert set(drawn["id"]) == set(table["id"])
    alive = drawn[drawn["state"] != 3]
    ends = table.groupby("id").last().loc[alive["id"]]
    real = alive["time"].to_numpy() <= ends["time"].to_numpy()
    assert len(alive.merge(table, on=["id", "time", "z"])) == real.sum()
    # Only those who died are followed for longer than they were.
    assert set(ends["state"][~real]) == {3}
    assert ((alive["z"] == "late") == (alive["time"] > 3)).all()
    # The covariate that changes acts from its own visit on.
    again = jaxmsm.fit_piecewise(
        fit.simulate(10_000, seed=1), studies.MODEL, covariates={"1->2": "z"}
    )
    assert (
        np.abs(again.estimates()["estimate"] - fit.estimates()["estimate"])
        < 3.5 * again.estimates()["std_error"]
    ).all()


def test_a_loaded_fit_needs_a_design(tmp_path):
    fitted("piecewise").save(tmp_path / "fit")
    fit = jaxmsm.load(tmp_path / "fit")
    for options, message in (
        ({}, "Give n and visits"),
        ({"n": 5, "visits": [0, 1]}, 'Give "z" in `covariates`'),
        ({"n": 5, "visits": [0, 1], "covariates": {"z": [0, 1]}}, "one for each of 5"),
        ({"n": 5, "visits": [0, 1], "covariates": {"y": 0}}, "not a covariate"),
    ):
        with pytest.raises(DataError, match=message):
            fit.simulate(**options)
    table = fit.simulate(
        visits=RandomVisits(4, 2),
        covariates=pd.DataFrame({"z": [0, 1], "note": ["a", "b"]}),
        seed=1,
    )
    assert list(table) == ["id", "time", "state", "note", "z"]
    with pytest.raises(jaxmsm.ModelError, match="says nothing past"):
        fitted("fit").simulate(5, visits=[0, 50])
