"""Arguments that could be taken to mean something else get an error or a warning."""

import numpy as np
import pandas as pd
import pytest

import jaxmsm
from jaxmsm import DataError, DataWarning
from tests.estimators.studies import MODEL, study


@pytest.fixture(scope="module")
def fit():
    return jaxmsm.fit_piecewise(study(), MODEL, covariates="z")


def test_a_table_of_visits_is_not_taken_for_subjects(fit):
    with pytest.raises(DataError, match=r"repeats some values of .id"):
        fit.predict(study())
    with pytest.raises(DataError, match="study's time column"):
        fit.predict(pd.DataFrame({"time": [0, 5], "z": [0, 1]}))
    assert len(fit.predict(study().drop_duplicates("id")).notes) == 1


def test_at_risk_is_said_to_be_the_whole_study(fit):
    assert "whole study" in fit.predict({"z": 1}).notes[-1]


@pytest.mark.parametrize("shares", [{1: 0.8, 2: 0.2}, pd.Series({1: 0.8, 2: 0.2})])
@pytest.mark.parametrize("table", ["transition_probabilities", "expected_time", "life_expectancy"])
def test_shares_of_states_are_not_dropped(fit, table, shares):
    with pytest.raises(ValueError, match="no shares"):
        getattr(fit.predict(), table)(5, from_state=shares)


def test_a_prediction_far_outside_the_data_is_pointed_out_after_saving_too(tmp_path):
    table = study().assign(age=lambda x: 40 + x["id"] % 30)
    jaxmsm.fit_piecewise(table, MODEL, covariates="age").save(tmp_path / "fit")
    loaded = jaxmsm.load(tmp_path / "fit")
    assert len(loaded.predict({"age": 72}).notes) == 1
    for values in {"age": 400}, pd.DataFrame({"age": [50, 400]}):
        with pytest.warns(DataWarning, match="is 400, and ran from 40 to 69"):
            loaded.predict(values)


def test_the_time_column_in_a_formula_points_to_a_shape_and_not_to_a_copy():
    visits = jaxmsm.Visits(study().rename(columns={"time": "age"}), time="age")
    with pytest.raises(DataError, match=r"the time of this study.*Gompertz") as caught:
        jaxmsm.fit_piecewise(visits, MODEL, covariates="age")
    assert "copy" not in str(caught.value)


def test_a_copy_of_the_time_is_pointed_out():
    table = study().assign(age=lambda x: 60 + x["time"] + np.mod(x["id"], 7))
    assert "rises with time" in " ".join(jaxmsm.fit_piecewise(table, MODEL, covariates="age").notes)
