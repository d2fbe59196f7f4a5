"""Every table that reaches past the follow-up says how far it rests on that."""

from functools import cache

import numpy as np
import pytest

import jaxmsm

# With a rate of 0.1, a follow-up of 10 and a horizon of 20:
OF_SUM, OF_TIME = 1 - np.expm1(-1) / np.expm1(-2), 0.5
TABLES = {
    "cumulative_intensities": (lambda x, t: x.cumulative_intensities(t), 0, OF_TIME),
    "transition_probabilities": (lambda x, t: x.transition_probabilities(t), 0, OF_TIME),
    "state_probabilities": (lambda x, t: x.state_probabilities(t), 0, OF_TIME),
    "intensities": (lambda x, t: x.intensities(t), 0, 1.0),
    "sojourn_hazards": (lambda x, t: x.sojourn_hazards(t), 0, 1.0),
    "expected_time": (lambda x, t: x.expected_time(t), 0, OF_SUM),
    "expected_entries": (lambda x, t: x.expected_entries(t), 1, OF_SUM),
    "entry_probabilities": (lambda x, t: x.entry_probabilities(t), 1, OF_SUM),
    "first_passage_time": (lambda x, t: x.first_passage_time(2, end=t), 0, OF_SUM),
    "life_expectancy": (lambda x, t: x.life_expectancy(0, end=t), 0, OF_SUM),
}


@cache
def study():
    covariates = {"x": np.arange(100) % 2}
    return jaxmsm.simulate("1->2", [0.1], 100, visits=[0, 5, 10], covariates=covariates, seed=1)


@cache
def fitted():
    fixed = {"1->2: rate": 0.1, "1->2: x": 1.0}
    return jaxmsm.fit_piecewise(study(), "1->2", covariates="x", fixed=fixed)


@pytest.mark.parametrize("name", TABLES)
def test_the_share_is_the_closed_form(name):
    (ask, row, share), subject = TABLES[name], fitted().predict({"x": 0})
    assert ask(subject, 20)["past_follow_up"][row] == pytest.approx(share, abs=1e-5)
    assert "past_follow_up" not in ask(subject, 10)


def test_a_contrast_has_the_larger_share():
    slow, fast = (fitted().predict({"x": x}) for x in (0, 1))
    share = jaxmsm.contrast(fast, slow).expected_time(20)["past_follow_up"][0]
    assert share == pytest.approx(OF_SUM, abs=1e-5)


def test_a_matrix_a_forecast_and_carried_steps_have_the_share_of_the_time():
    assert fitted().predict().transition_matrix(5, 25).attrs == {"past_follow_up": 0.75}
    found = jaxmsm.forecast(fitted(), {"id": [1], "time": [5], "state": [1], "x": [0]}, [8, 25])
    assert found["past_follow_up"].tolist() == [0, 0, 0.75, 0.75]
    steps = jaxmsm.fit(study(), "1->2", starts=1)
    assert steps.state_probabilities(20, extrapolate=True)["past_follow_up"].tolist() == [0.5] * 2


def test_a_non_parametric_fit_does_not_take_the_time_before_the_study_for_safe():
    visits = jaxmsm.simulation.scenario(1, 100, seed=1)
    fit = jaxmsm.fit(visits.assign(time=visits["time"] + 60), "1->2, 1->3, 2->3")
    with pytest.raises(jaxmsm.DataError, match="well before the earliest visit, at 60"):
        fit.life_expectancy(0, end=70)
