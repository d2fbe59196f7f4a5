import math

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.linalg import expm

from jaxmsm.simulation import scenario, truth


@pytest.mark.parametrize(("number", "n_visits"), [*((k, None) for k in range(1, 7)), (6, 4)])
def test_simulated_states_match_the_true_probabilities(number, n_visits):
    true = truth(number)
    visits = scenario(number, 20_000, seed=number, n_visits=n_visits)
    shares = true.state_probabilities([0])["estimate"].to_numpy()
    first = visits.groupby("id")["state"].first().value_counts(normalize=True)
    assert first.sort_index().to_numpy() == pytest.approx(shares[shares > 0], abs=0.015)

    # The state at the second visit is the one whose time no earlier state can influence.
    second = visits.groupby("id").nth(1)
    gap = {None: 22 / 9 if number == 6 else 4.4, 4: 22 / 3}[n_visits]
    low, high = (2.9, 3.1) if number == 5 else (0, gap)
    times = low + (high - low) * (np.arange(2000) + 0.5) / 2000
    expected = true.state_probabilities(times).groupby("state")["estimate"].mean()
    observed = second["state"].value_counts(normalize=True).sort_index()
    assert (abs(observed - expected) < 4 * np.sqrt(expected * (1 - expected) / 20_000)).all()


@pytest.mark.parametrize("number", [1, 2, 3, 5, 6])
def test_later_visits_follow_the_true_transition_probabilities(number):
    true = truth(number)
    visits = scenario(number, 20_000, seed=10 + number)
    pairs = visits.join(visits.groupby("id").shift().add_suffix("_before")).dropna()
    pairs = pairs[pairs["time_before"] > 0]

    def from_zero(times):
        table = true.transition_probabilities(times.to_numpy())
        living = table["estimate"].to_numpy().reshape(len(times), 2, 3)
        return np.concatenate([living, np.broadcast_to([0, 0, 1], (len(times), 1, 3))], axis=1)

    matrices = np.linalg.solve(from_zero(pairs["time_before"]), from_zero(pairs["time"]))
    for state in (1, 2):
        here = (pairs["state_before"] == state).to_numpy()
        chance = matrices[here, state - 1]
        observed = np.bincount(pairs["state"][here] - 1, minlength=3)
        error = np.sqrt((chance * (1 - chance)).sum(axis=0).clip(0))
        assert (abs(observed - chance.sum(axis=0)) <= 4 * error + 1e-6).all()


@pytest.mark.parametrize("number", [1, 2, 4, 5, 6])
def test_constant_hazards_give_the_matrix_exponential(number):
    generator = np.array([[-0.15, 0.1, 0.05], [0, -0.1, 0.1], [0, 0, 0]])
    if number == 4:
        generator = np.array([[-0.15, 0.1, 0.05, 0], [0, -0.1, 0, 0.1], [0] * 4, [0] * 4])
    np.testing.assert_allclose(
        truth(number).transition_matrix(2, 17), expm(15 * generator), atol=1e-10
    )


def test_weibull_curves_match_quadrature():
    def healthy(t):
        return math.exp(-math.sqrt(t / 5) - math.sqrt(t / 10))

    def falls_ill_and_lives(t):
        lives = math.exp((t**2 - 8**2) * (math.gamma(1.5) / 10) ** 2)
        return healthy(t) / (2 * math.sqrt(5 * t)) * lives

    true = truth(3)
    expected = [healthy(8), quad(falls_ill_and_lives, 0, 8)[0]]
    assert true.transition_matrix(0, 8).loc[1, [1, 2]].tolist() == pytest.approx(expected)
    assert true.expected_time(8)["estimate"].iloc[0] == pytest.approx(quad(healthy, 0, 8)[0])
    assert true.cumulative_intensities([5])["estimate"].tolist() == pytest.approx(
        [1, math.sqrt(0.5), math.pi / 16]
    )


def test_visits_follow_the_paper():
    assert scenario(1, 2000, 0).groupby("id").size().max() == 6
    assert scenario(1, 2000, 0)["time"].max() <= 15
    assert scenario(6, 2000, 0).groupby("id").size().max() == 10
    assert scenario(6, 2000, 0, n_visits=4).groupby("id").size().max() == 4
    times = scenario(5, 2000, 0)["time"]
    assert (abs(times - 3 * (times / 3).round()) <= 0.1).all()


def test_unknown_scenarios_are_refused():
    with pytest.raises(ValueError, match="1 to 6"):
        scenario(7, 10)
    with pytest.raises(ValueError, match="n_visits"):
        scenario(1, 10, n_visits=1)
