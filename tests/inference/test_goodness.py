import itertools

import numpy as np
import pytest

import jaxmsm
from tests.results.fits import ILLNESS_DEATH, KINDS, fitted, frame, visits

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("kind", KINDS)
def test_expected_states_are_sums_of_transition_probabilities(kind):
    fit, counts = fitted(kind), np.zeros((2, 2, 3))
    for _, own in visits().groupby("id"):
        values = own[["age", "sex"]].iloc[0].to_dict() if len(fit.coefficients()) else None
        curves = fit.predict(values)
        for left, right in itertools.pairwise(own.itertuples()):
            period = int(right.time > 5)
            counts[0, period, right.state - 1] += 1
            counts[1, period] += curves.transition_matrix(left.time, right.time).loc[left.state]
    table = jaxmsm.goodness_of_fit(fit, [5])
    assert table["start"].tolist() == [0, 0, 0, 5, 5, 5]
    np.testing.assert_allclose(table["observed"], counts[0].ravel())
    np.testing.assert_allclose(table["expected"], counts[1].ravel(), atol=1e-3)


def test_exact_entries_are_compared_with_the_summed_intensity():
    ends = [(1, "dead"), (2, "alive"), (3, "dead"), (4, "alive")]
    table = frame(*([(0, "alive"), end] for end in ends), n=[1, 2, 1, 1])
    data, model = (
        jaxmsm.Visits(table, weights="n", weight_type="frequency"),
        jaxmsm.Model("alive->dead", exact=["dead"]),
    )
    steps = jaxmsm.goodness_of_fit(jaxmsm.fit(data, model, starts=1), [2])
    np.testing.assert_allclose(steps[["observed", "expected"]].T, [[2, 1, 1, 1]] * 2)
    # Two deaths in twelve years at risk, nine of them by time 2.
    smooth = jaxmsm.goodness_of_fit(jaxmsm.fit_piecewise(data, model), [2])
    np.testing.assert_allclose(smooth["expected"], [2, 1.5, 1, 0.5], rtol=1e-3)


def test_a_wrong_model_shows_and_a_right_one_does_not():
    def worst(number):
        data, truth = jaxmsm.simulation.scenario(number, 500, 1), jaxmsm.simulation.truth(number)
        table = jaxmsm.goodness_of_fit(jaxmsm.fit_piecewise(data, truth.model))
        return ((table["observed"] - table["expected"]).abs() / np.sqrt(table["expected"])).max()

    assert worst(4) < 3 < worst(3)


def test_the_default_periods_hold_equal_numbers_of_visits():
    fit = jaxmsm.fit_piecewise(visits(), ILLNESS_DEATH, cuts=[4])
    totals = jaxmsm.goodness_of_fit(fit).groupby("start")["observed"].sum()
    assert len(totals) == 5
    assert np.ptp(totals) <= 2
    with pytest.raises(ValueError, match="periods"):
        jaxmsm.goodness_of_fit(fit, 0)


def intervals(left, right):
    visits = jaxmsm.Visits.from_intervals({"left": left, "right": right})
    return jaxmsm.fit_piecewise(visits, "at_risk->event")


@pytest.mark.parametrize(("left", "right"), [([1, 2], [3, None]), ([None, 2, 3], [1, 2, None])])
def test_intervals_that_the_outcome_chose_are_refused(left, right):
    with pytest.raises(jaxmsm.DataError, match="needs every visit"):
        jaxmsm.goodness_of_fit(intervals(left, right))


def test_one_inspection_of_each_subject_is_a_visit():
    table = jaxmsm.goodness_of_fit(intervals([None, 2, 2, 2], [2, None, None, None]), 1)
    np.testing.assert_allclose(table[["observed", "expected"]].T, [[3, 1]] * 2, rtol=1e-5)


def test_exact_times_given_as_intervals_are_compared_with_the_summed_intensity():
    # Two events in ten years at risk, seven of them by time 2.
    table = jaxmsm.goodness_of_fit(intervals([1, 2, 3, 4], [1, None, 3, None]), [2])
    events = table.query("state == 'event'")[["observed", "expected"]]
    np.testing.assert_allclose(events.T, [[1, 1], [1.4, 0.6]], rtol=1e-5)


def test_marks_on_a_few_entries_are_left_out_and_on_many_refused():
    def checked(unmarked):
        ends = [(1, "event"), *[(2, "event")] * unmarked, (3, "at_risk")]
        table = frame(*([(0, "at_risk"), end] for end in ends), sure=[1, *[0] * (unmarked + 1)])
        fit = jaxmsm.fit_piecewise(jaxmsm.Visits(table, exact_time="sure"), "at_risk->event")
        return jaxmsm.goodness_of_fit(fit, 1)

    with pytest.raises(jaxmsm.DataError, match=r'50% of the moves .* "event" .*exact='):
        checked(1)
    with pytest.warns(jaxmsm.DataWarning, match='entries into "event" are left out'):
        assert checked(60)["observed"].tolist() == [1, 60]
