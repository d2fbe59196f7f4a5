import itertools

import numpy as np
import pytest

import jaxmsm
from tests.results.fits import ILLNESS_DEATH, KINDS, fitted, frame, visits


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
    data, model = jaxmsm.Visits(table, weights="n"), jaxmsm.Model("alive->dead", exact=["dead"])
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
