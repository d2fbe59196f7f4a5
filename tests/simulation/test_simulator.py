import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.linalg import expm

from jaxmsm import DataError, ModelError
from jaxmsm.model import Model
from jaxmsm.simulation import RandomVisits, ScheduledVisits, Weibull, simulate

N = 40_000
ILLNESS_DEATH = "healthy->ill, healthy->dead, ill->dead"


def assert_shares(states, expected):
    """Compare observed states with their probabilities, within 4.5 standard errors."""
    for state, share in expected.items():
        error = np.sqrt(share * (1 - share) / len(states))
        assert abs((states == state).mean() - share) <= 4.5 * error + 1e-12, state


def last_states(visits):
    return visits.groupby("id")["state"].last()


def test_states_follow_the_matrix_exponential_whatever_the_order_of_the_model():
    model = Model("c->d, b->c, a->b, a->c, b->e, a->d")
    rates = [0.3, 0.5, 0.4, 0.1, 0.2, 0.05]
    generator = np.zeros((5, 5))
    generator[model.sources, model.targets] = rates
    matrix = expm(3 * (generator - np.diag(generator.sum(axis=1))))
    expected = 0.7 * matrix[model.index("a")] + 0.3 * matrix[model.index("b")]
    visits = simulate(model, rates, N, visits=[2, 3, 5], initial={"a": 0.7, "b": 0.3}, seed=0)
    assert_shares(last_states(visits), dict(zip(model.states, expected, strict=True)))


def test_states_follow_the_matrix_exponential_with_loops():
    model, rates = Model("a<->b, b<->c, b->d"), [1.5, 2.0, 0.8, 0.6, 0.1]
    generator = np.zeros((4, 4))
    generator[model.sources, model.targets] = rates
    expected = expm(3 * (generator - np.diag(generator.sum(axis=1))))[model.index("a")]
    visits = simulate(model, rates, N, visits=[0, 1, 3], seed=0)
    assert_shares(last_states(visits), dict(zip(model.states, expected, strict=True)))


def test_a_function_gives_the_same_paths_as_the_closed_form():
    model, options = Model("1->2, 2->3", exact=[2, 3]), {"visits": [0, 9], "seed": 1}
    closed = simulate(model, [Weibull(0.5, 5), 0.2], 500, **options)
    searched = simulate(model, [lambda t: np.sqrt(t / 5), lambda t: 0.2 * t], 500, **options)
    pd.testing.assert_frame_equal(closed, searched, rtol=0, atol=1e-12)


def test_exact_times_follow_the_weibull_on_the_clock_of_the_study():
    visits = simulate(Model("1->2", exact=[2]), [Weibull(2, 4)], 5000, visits=[3, 99], seed=2)
    deaths = visits.loc[visits["state"] == 2, "time"]
    assert len(deaths) == 5000
    assert stats.kstest((deaths / 4) ** 2 - (3 / 4) ** 2, "expon").pvalue > 0.001


def test_a_subject_is_followed_to_absorption_or_the_last_visit():
    model = Model(ILLNESS_DEATH, exact=["dead"])
    visits = simulate(model, [0.3, 0.1, 0.3], 2000, visits=[0, 1, 2, 3], seed=3)
    last = visits.groupby("id").tail(1)
    dead = last["state"] == "dead"
    assert (visits["state"] == "dead").sum() == dead.sum() > 0
    assert (last.loc[~dead, "time"] == 3).all()
    assert last.loc[dead, "time"].between(0, 3).all()
    assert (last.loc[dead, "time"] % 1 != 0).all()
    assert (visits.groupby("id")["time"].diff().dropna() > 0).all()


def test_effects_multiply_the_hazard_of_their_own_transition():
    treated = np.arange(N) % 2
    options = {"visits": [0, 4], "covariates": {"treated": treated}, "seed": 4}
    visits = simulate("a->b, a->c", [0.1, 0.2], N, effects={"a->b": {"treated": 1}}, **options)
    for arm, rate in enumerate([0.1, 0.1 * np.e]):
        moved = 1 - np.exp(-4 * (rate + 0.2))
        expected = {"a": 1 - moved, "b": moved * rate / (rate + 0.2)}
        assert_shares(last_states(visits[visits["treated"] == arm]), expected)
    direct = simulate("a->b, a->c", [0.1, 0.2], N, effects={("a", "b"): treated}, **options)
    pd.testing.assert_frame_equal(visits, direct)


def test_covariates_follow_their_subjects_whatever_the_index():
    people = pd.DataFrame({"name": ["x", "y", "z"]}, index=[9, 4, 4])
    visits = simulate("a->b", [0], 3, visits=[0, 1], covariates=people)
    assert visits["name"].tolist() == list("xxyyzz")
    assert (visits["state"] == "a").all()


def test_each_subject_may_have_its_own_visits():
    visits = simulate("a->b", [0], 2, visits=[[4, np.nan, 1], [0, 2, 2]])
    assert visits[["id", "time"]].to_numpy().tolist() == [[1, 1], [1, 4], [2, 0], [2, 2]]


def test_the_seed_decides_the_data():
    def draw(seed):
        return simulate(ILLNESS_DEATH, [0.1, 0.1, 0.1], 50, visits=RandomVisits(4, 2), seed=seed)

    assert draw(1).equals(draw(1))
    assert not draw(1).equals(draw(2))


def test_schedules_keep_to_their_bounds():
    rng = np.random.default_rng(5)
    random = RandomVisits(4, max_gap=2, end=5)(rng, 5000)
    assert stats.kstest(random[:, 2] - random[:, 1], "uniform", (0, 2)).pvalue > 0.001
    assert np.nanmax(random) <= 5
    assert np.isnan(random).any()
    moved = ScheduledVisits([0, 3, 6], jitter=0.1)(rng, 5000) - [0, 3, 6]
    assert np.abs(moved).max(axis=0) == pytest.approx([0, 0.1, 0.1], abs=1e-3)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"hazards": [0.1]}, ModelError, "2 transitions"),
        ({"hazards": 0.1}, ModelError, "2 transitions"),
        ({"hazards": {"a->b": 1}}, ModelError, "nothing for b->c"),
        ({"hazards": {"a->b": 1, ("a", "b"): 1}}, ModelError, "twice"),
        ({"hazards": [0.1, -1]}, ModelError, "hazard of b->c is -1"),
        ({"hazards": [0.1, lambda t: np.exp(-t)]}, ModelError, "never fall"),
        ({"hazards": [0.1, lambda t: 0.1]}, ModelError, "one value for each time"),
        ({"n": 0}, ValueError, "at least 1"),
        ({"visits": 5}, ValueError, "two or more times"),
        ({"visits": [0, np.inf]}, ValueError, "finite"),
        ({"initial": {"a": 0.5}}, ModelError, "sum to 1"),
        ({"covariates": {"x": [1]}}, DataError, "has 1 rows"),
        ({"covariates": {"time": [1, 2]}}, DataError, "Rename"),
        ({"effects": {"a->b": {"x": 1}}}, DataError, 'numeric column "x"'),
        ({"effects": {"a->b": 0.5}}, DataError, "dict of coefficients"),
        ({"effects": {"a->b": [0, np.nan]}}, DataError, "missing"),
    ],
)
def test_bad_input_is_explained(change, error, message):
    good = {"model": "a->b, b->c", "hazards": [0.1, 0.1], "n": 2, "visits": [0, 1]}
    with pytest.raises(error, match=message):
        simulate(**good | change)


@pytest.mark.parametrize(
    "build",
    [
        lambda: Weibull(0, 1),
        lambda: RandomVisits(1, 2),
        lambda: RandomVisits(3, -2),
        lambda: ScheduledVisits([2, 1]),
        lambda: ScheduledVisits([0, 1], jitter=0.6),
    ],
)
def test_impossible_parameters_are_refused(build):
    with pytest.raises(ValueError, match="must"):
        build()
