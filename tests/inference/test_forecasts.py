"""New subjects, against enumeration."""

import warnings
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import jaxmsm
from jaxmsm import DataError, Model
from jaxmsm.inference import forecast_slopes
from tests.estimators import studies

pytestmark = pytest.mark.slow

MODEL = Model("1<->2, 1->3, 2->3", exact=[3], misclassification="1<->2")
NEW = pd.DataFrame(
    [
        *[("a", 0, 1, "x"), ("a", 1, 2, "y"), ("a", 2.5, 1, "x"), ("a", 3, 2, "y")],
        *[("b", 1, 2, "x")],
        *[("c", 0, 1, "y"), ("c", 2, 2, "y"), ("c", 2.7, 3, None)],
        *[("d", 0, 2, "y"), ("d", 5, 1, None)],
    ],
    columns=["id", "time", "state", "group"],
)


@cache
def fitted(first_state):
    options = {
        "covariates": {"group": ["x", "y"] * 200},
        "misclassification": {"1<->2": 0.1},
        "misread_first": first_state != "known",
    }
    table = jaxmsm.simulate(
        MODEL,
        [0.4, 0.2, 0.1, 0.3],
        400,
        visits=np.arange(12) / 2,
        initial={1: 0.7, 2: 0.3},
        seed=1,
        **options,
    )
    return table, jaxmsm.fit_piecewise(
        table, MODEL, covariates={"1->2": "group"}, first_state=first_state
    )


@pytest.mark.parametrize("first_state", ["known", "estimate"])
def test_forecasts_and_log_likelihoods_equal_enumeration(first_state, tmp_path):
    fitted(first_state)[1].save(tmp_path / "fit")
    fit = jaxmsm.load(tmp_path / "fit")
    up, down = fit.misclassification()["estimate"]
    errors, first = (
        np.array([[1 - up, up], [down, 1 - down]]),
        fit.initial_probabilities()["estimate"],
    )

    def generator(group):
        matrix = np.zeros((3, 3))
        matrix[MODEL.sources, MODEL.targets] = fit.predict({"group": group}).intensities()[
            "estimate"
        ]
        return matrix - np.diag(matrix.sum(axis=1))

    logs, found = jaxmsm.log_likelihoods(fit, NEW), jaxmsm.forecast(fit, NEW, [8, 3, 4])
    decoded = jaxmsm.decode(fit, visits=NEW)
    for name, rows in NEW.ffill().groupby("id"):
        alive, joint = rows[rows["state"] != 3], np.zeros(3)
        steps = [
            expm(generator(group) * gap)
            for group, gap in zip(rows["group"], np.diff(rows["time"]), strict=False)
        ]
        for path in product((0, 1), repeat=len(alive)):
            records = errors[path, alive["state"] - 1]
            chance = (
                first[path[0]] * records[0]
                if first_state != "known"
                else path[0] == rows["state"].iloc[0] - 1
            )
            chance *= records[1:].prod() * np.prod(
                [x[a, b] for x, a, b in zip(steps, path, path[1:], strict=False)]
            )
            if len(alive) < len(rows):
                joint[2] += chance * steps[-1][path[-1], :2] @ generator("y")[:2, 2]
            else:
                joint[path[-1]] += chance
        assert logs[name] == pytest.approx(np.log(joint.sum()), abs=1e-8)
        np.testing.assert_allclose(
            decoded[decoded["id"] == name].iloc[-1, 4:7].astype(float),
            joint / joint.sum(),
            atol=1e-8,
        )
        for time, own in found[found["id"] == name].groupby("time"):
            gap = time - rows["time"].max()
            wanted = (
                joint / joint.sum() @ expm(generator(rows["group"].iloc[-1]) * gap)
                if gap >= 0
                else np.nan
            )
            np.testing.assert_allclose(own["estimate"], wanted, atol=1e-8)
    assert len(jaxmsm.goodness_of_fit(fit, 2, visits=NEW)) == 6


def test_subjects_with_one_visit_count_if_the_first_state_is_estimated():
    table, fit = fitted("estimate")
    lone = pd.DataFrame({"id": -1 - np.arange(100), "time": 0, "state": 2, "group": "x"})
    more = jaxmsm.fit_piecewise(
        pd.concat([table, lone]), MODEL, covariates={"1->2": "group"}, first_state="estimate"
    )
    assert more.n_subjects == 500
    assert (
        more.initial_probabilities()["estimate"][1]
        > fit.initial_probabilities()["estimate"][1] + 0.1
    )
    up, down = more.misclassification()["estimate"]
    chance = more.initial_probabilities()["estimate"][:2] @ [up, 1 - down]
    assert jaxmsm.log_likelihoods(more)[-1] == pytest.approx(np.log(chance))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"state": 7}, '"7" is in'),
        ({"group": "z"}, '"z" is not a category'),
        ({"group": None}, "leave those subjects out"),
    ],
)
def test_what_the_fit_does_not_know_is_named(change, message):
    with pytest.raises(DataError, match=message):
        jaxmsm.forecast(fitted("known")[1], NEW.assign(**change), 9)


@pytest.mark.parametrize("kind", ["smooth", "weibull", "cox"])
def test_a_forecast_from_a_known_state_is_its_transition_probability(kind):
    fit = (
        jaxmsm.fit_cox(studies.study(), studies.MODEL, "z")
        if kind == "cox"
        else studies.fitted(kind)
    )
    fit = jaxmsm.bootstrap(fit, 39, method="normal") if kind == "weibull" else fit
    rows, times = {"id": [1, 1], "time": [0, 2], "state": [1, 1], "z": [0, 1]}, [5, 11, 20]
    found, wanted = (
        jaxmsm.forecast(fit, rows, times),
        fit.predict({"z": 1}).transition_probabilities(times, 2, 1),
    )
    columns = list(found.columns[3:])
    pd.testing.assert_frame_equal(found[columns], wanted[columns], atol=1e-4, rtol=0.01)
    assert jaxmsm.log_likelihoods(fit).sum() == pytest.approx(fit.log_likelihood, abs=2e-3)


@pytest.mark.parametrize("kind", ["errors", "smooth", "stayers", "phases"])
def test_errors_from_the_scores_equal_those_from_differences(kind, monkeypatch):
    if kind == "errors":
        fit, rows, times = fitted("estimate")[1], NEW, [5, 3]
    else:
        parts = {"stayers": {"stayers": ["1->2"]}, "phases": {"sojourn": {2: "gamma"}}}
        family = "smooth" if kind == "smooth" else "gompertz"
        with warnings.catch_warnings(action="ignore"):
            fit = studies.fit_of(family, studies.study(), **parts.get(kind, {}))
        rows, times = studies.study().query("time < 5"), [4, 9]
    calls, slopes = [], forecast_slopes.slopes
    monkeypatch.setattr(forecast_slopes, "slopes", lambda *x: calls.append(x) or slopes(*x))
    found = jaxmsm.forecast(fit, rows, times)
    monkeypatch.setattr(forecast_slopes, "suits", lambda *_: False)
    pd.testing.assert_frame_equal(found, jaxmsm.forecast(fit, rows, times), rtol=1e-3, atol=1e-7)
    assert len(calls) == 1 and found["std_error"].max() > 0.01


def test_a_forecast_within_the_follow_up_has_the_errors_of_predict():
    fit, rows = studies.fitted("smooth"), {"id": [1, 1], "time": [0, 2], "state": [1, 1], "z": 1}
    found = jaxmsm.forecast(fit, pd.DataFrame(rows), [5, 11])
    wanted = fit.predict({"z": 1}).transition_probabilities([5, 11], 2, 1)
    np.testing.assert_allclose(found["std_error"], wanted["std_error"], rtol=2e-3)


@pytest.mark.parametrize(
    ("time", "z", "message"),
    [(0, 40, '"z" is 40, and ran from 0 to 1'), (-3, 1, "starts at -3, well before")],
)
def test_a_subject_far_outside_the_data_gets_a_warning(time, z, message):
    subject = {"id": [1], "time": [time], "state": [1], "z": [z]}
    with pytest.warns(jaxmsm.DataWarning, match=message):
        jaxmsm.forecast(studies.fitted("gompertz"), subject, 0.001, intervals=False)


def test_a_non_parametric_forecast_from_before_the_study_is_refused():
    fit = jaxmsm.fit(studies.study(), studies.MODEL, starts=1)
    with pytest.raises(ValueError, match=r"starts at -3, well before.*knows nothing"):
        jaxmsm.forecast(fit, {"id": [1], "time": [-3], "state": [1]}, 5)
