"""A prediction does not freeze a covariate that changes, unless it is told to."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import jaxmsm
from jaxmsm import DataError, ModelError
from tests.defaults.studies import case, command, path, saved_and_loaded
from tests.storage import version3

DEATH = jaxmsm.Model("1->2", exact=[2])


@cache
def by_age():
    return jaxmsm.fit_piecewise(case("updated_age"), DEATH, covariates="age")


ASKED = {
    "life": lambda fit: fit.predict({"age": 60}).life_expectancy(0),
    "mean subject": lambda fit: fit.predict().state_probabilities(10),
    "population": lambda fit: fit.predict(pd.DataFrame({"age": [60, 70]})).expected_time(10),
    "contrast": lambda fit: jaxmsm.contrast(
        fit.predict({"age": 60}), fit.predict({"age": 70})
    ).entry_probabilities(10),
    "draws": lambda fit: (
        jaxmsm.bootstrap(fit, 2, method="normal").predict().replicates.transition_matrix(0, 10)
    ),
    "simulation": lambda fit: fit.simulate(5, visits=[0, 10], covariates={"age": 60}),
}


@pytest.mark.parametrize("name", ASKED)
def test_an_updated_age_is_not_held_still(name, tmp_path):
    for fit in by_age(), saved_and_loaded(by_age(), tmp_path):
        with pytest.raises(ModelError, match=r'"age" runs with the clock.*age_at_entry \+ time'):
            ASKED[name](fit)


def test_what_the_refusal_offers_gives_the_right_life_expectancy():
    table = case("updated_age").assign(entry=lambda rows: rows["age"] - rows["time"])
    table["entry"] = table.groupby("id")["entry"].transform("first")
    fit = jaxmsm.fit_parametric(table, DEATH, "constant", covariates="I(entry + time)")
    life = fit.predict({"entry": 60}).life_expectancy(0)["estimate"].iloc[-1]
    ages = pd.DataFrame({"time": np.arange(50), "age": 60 + np.arange(50)})
    along = by_age().predict(path=ages).life_expectancy(0)["estimate"].iloc[-1]
    np.testing.assert_allclose([life, along], 22, atol=1)


def test_an_updated_age_is_held_for_as_long_as_the_fit_holds_it():
    subject = by_age().predict({"age": 60})
    rate = subject.intensities()["estimate"][0]
    assert subject.transition_matrix(3, 4).iloc[0, 0] == pytest.approx(np.exp(-rate))
    assert by_age().simulate(seed=1).groupby("id")["age"].nunique().max() > 1


@pytest.mark.parametrize(
    "age",
    [lambda x: x // 1, lambda x: 12 * x, lambda x: 100 - x],
    ids=["whole years", "months", "years left"],
)
def test_an_age_is_known_however_it_is_written(age):
    rng = np.random.default_rng(0)
    table = jaxmsm.simulate(DEATH, [0.1], 100, visits=np.arange(60) / 12, seed=rng)
    table["age"] = age(rng.uniform(50, 80, 101)[table["id"]] + table["time"])
    with pytest.raises(ModelError, match="runs with the clock"):
        jaxmsm.fit_piecewise(table, DEATH, covariates="age").predict().life_expectancy(0)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["piecewise", "npmle"])
def test_the_command_writes_no_probabilities_for_an_age_that_stands_still(method, tmp_path):
    options = "--model", DEATH, "--exact", 2, "--covariates", "age", "--method", method
    assert command("fit", path("updated_age"), *options, "--out", tmp_path).exit_code == 0
    assert (tmp_path / "coefficients.csv").exists()
    assert not (tmp_path / "transition_probabilities.csv").exists()
    assert "There are no probabilities" in (tmp_path / "report.html").read_text("utf-8")


@cache
def treated_later():
    """Treatment starts at time 3 for half of the subjects."""
    table = jaxmsm.simulate(DEATH, [0.1], 200, visits=range(7), seed=1)
    return table.assign(treated=(table["time"] >= 3) & (table["id"] % 2 == 0), x=table["id"] % 3)


PATIENT = {"id": ["new"], "time": [1], "state": [1], "treated": [True], "x": [1]}


def test_a_forecast_holds_a_changing_covariate_only_when_told_to(tmp_path):
    fit = jaxmsm.fit_piecewise(treated_later(), DEATH, covariates="treated + x")
    for each in fit, saved_and_loaded(fit, tmp_path):
        with pytest.raises(ModelError, match=r'^"treated" changed.*baseline.*hold=True'):
            jaxmsm.forecast(each, PATIENT, 5)
    wanted = fit.predict({"treated": True, "x": 1}).transition_matrix(1, 5).iloc[0]
    np.testing.assert_allclose(jaxmsm.forecast(fit, PATIENT, 5, hold=True)["estimate"], wanted)
    baseline = jaxmsm.fit_piecewise(treated_later(), DEATH, covariates="x")
    assert len(jaxmsm.forecast(baseline, PATIENT, 5)) == 2


def test_an_earlier_file_goes_by_the_records_that_it_is_given():
    fit = version3.load(version3.FILES / "version3" / "cox.jaxmsm")
    rows = {"id": [1, 1], "time": [0, 1], "state": [1, 1], "z": [0, 0]}
    assert len(jaxmsm.forecast(fit, rows, 5)) == 3
    with pytest.raises(ModelError, match="hold=True"):
        jaxmsm.forecast(fit, rows | {"z": [0, 1]}, 5)


def test_predict_refuses_a_table_of_visits_under_either_name_for_its_columns():
    table = treated_later().rename(columns={"id": "patient", "time": "years"})
    visits = jaxmsm.Visits(table, id="patient", time="years")
    fit = jaxmsm.fit_piecewise(visits, DEATH, covariates="treated + x")
    for rows in table, visits.to_frame(), table.set_index("patient"):
        with pytest.raises(DataError, match="one row for each subject"):
            fit.predict(rows)
    assert fit.predict(table.drop_duplicates("patient")).transition_matrix().shape == (2, 2)
    with pytest.raises(DataError, match="one subject's"):
        fit.predict(path=table.drop_duplicates("years", keep="last"))


@pytest.mark.parametrize(
    "coded",
    [lambda age: age // 10 * 10, lambda age: pd.cut(age, [0, 60, 65, 75, 200]).astype(str)],
    ids=["decades", "labels"],
)
def test_an_updated_age_group_is_not_held_still(coded):
    table = case("updated_age").assign(group=lambda rows: coded(rows["age"]))
    fit = jaxmsm.fit_piecewise(table, jaxmsm.Model("1->2", exact=[2]), covariates="group")
    with pytest.raises(jaxmsm.DataError, match='"group" runs with the clock'):
        fit.predict({"group": table["group"][0]}).life_expectancy(0)


def test_a_stage_that_rises_at_random_times_is_no_age_group():
    table = case("updated_age")
    rises = pd.Series(np.random.default_rng(0).random(len(table)) < 0.3)
    table["stage"] = rises.groupby(table["id"]).cumsum().clip(upper=3)
    fit = jaxmsm.fit_piecewise(table, jaxmsm.Model("1->2", exact=[2]), covariates="stage")
    assert np.isfinite(fit.predict({"stage": 1}).life_expectancy(0)["estimate"]).all()
