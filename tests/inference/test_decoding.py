"""The likelihood and the decoded states of hidden Markov models, against enumeration."""

import warnings

import numpy as np
import pandas as pd
import pytest

import jaxmsm
from tests import enumeration

pytestmark = pytest.mark.slow

STATES = ["a", "b", "c"]


def random_study(rng):
    """Give a model with loops and every kind of visit, and records that it can explain."""
    errors = {"a->b": None, "b->a": rng.uniform(0.05, 0.3), "b->c": None, "c->a": None}
    model = jaxmsm.Model(
        "a<->b, b<->c, a->dead, c->dead",
        exact=["dead"],
        state_sets={"not a": ["b", "c"]},
        misclassification=errors,
    )
    rows = []
    for subject in range(14):
        count, z, weight = rng.integers(2, 7), rng.normal(), rng.integers(1, 4)
        states = [rng.choice(STATES), *rng.choice([*STATES, "not a"], count - 1)]
        states[-1] = "dead" if subject % 2 else states[-1]
        for time, state in zip(rng.uniform(0.2, 1.5, count).cumsum(), states, strict=True):
            rows.append((f"s{subject}", time, state, rng.random() < 0.2, z + time // 2, weight))
    table = pd.DataFrame(rows, columns=["id", "time", "state", "sure", "z", "weight"])
    twins = table[table["id"] < "s2"].assign(id=lambda rows: rows["id"] + " again")
    return model, pd.concat([table, twins], ignore_index=True)


@pytest.mark.parametrize("first_state", ["known", "estimate"])
@pytest.mark.parametrize("seed", range(3))
def test_the_likelihood_the_probabilities_and_the_path_equal_enumeration(seed, first_state):
    model, table = random_study(np.random.default_rng(seed))
    if first_state == "estimate":
        table.loc[0, "state"] = "not a"
    visits = jaxmsm.Visits(
        table.sample(frac=1, random_state=0),
        true_state="sure",
        weights="weight",
        weight_type="frequency",
    )
    options = {"covariates": "z", "first_state": first_state, "max_iter": 1, "cuts": [2.0]}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxmsm.ConvergenceWarning)
        fit = jaxmsm.fit_piecewise(visits, model, **options)
    slopes = fit.coefficients()["estimate"].to_numpy()
    levels = fit.predict({"z": 0})._curves.intensities(np.append(fit.cuts, np.inf))

    def rates(time, row):
        return levels[int(time > 2)] * np.exp(slopes * row["z"])

    initial = fit.initial_probabilities()["estimate"] if first_state == "estimate" else None
    decoded, total = jaxmsm.decode(fit).set_index("row"), 0.0
    for _, rows in table.groupby("id"):
        errors = enumeration.error_matrix(fit)
        paths, chances = enumeration.path_chances(model, rates, errors, rows, initial)
        total += rows["weight"].iloc[0] * np.log(chances.sum())
        own = decoded.loc[rows.index]
        expected = [np.bincount(states, chances, 4) / chances.sum() for states in paths.T]
        np.testing.assert_allclose(own.filter(like="probability_"), expected, atol=1e-7)
        assert [*map(model.index, own["likeliest_state"])] == paths[chances.argmax()].tolist()
        assert own["recorded_state"].tolist() == rows["state"].tolist()
        assert (own[["id", "time"]] == rows[["id", "time"]]).all(axis=None)
    assert fit.log_likelihood == pytest.approx(total, abs=1e-6)


def test_intensities_that_change_with_time_are_decoded_through_their_steps():
    model, table = random_study(np.random.default_rng(5))
    visits = jaxmsm.Visits(table, true_state="sure")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxmsm.ConvergenceWarning)
        fit = jaxmsm.fit_parametric(visits, model, "gompertz", max_iter=2, first_state="known")
    level, slope = fit.parameters()["estimate"].to_numpy().reshape(-1, 2).T
    decoded, errors = jaxmsm.decode(fit).set_index("row"), enumeration.error_matrix(fit)
    for _, rows in table.groupby("id"):
        paths, chances = enumeration.path_chances(
            model, lambda time, _: level * np.exp(slope * time), errors, rows
        )
        expected = [np.bincount(states, chances, 4) / chances.sum() for states in paths.T]
        own = decoded.loc[rows.index]
        np.testing.assert_allclose(own.filter(like="probability_"), expected, atol=1e-4)
        assert [*map(model.index, own["likeliest_state"])] == paths[chances.argmax()].tolist()


def test_a_state_set_is_decoded_without_misclassification():
    model = jaxmsm.Model("a->b", state_sets={"either": ["a", "b"]})
    table = pd.DataFrame({"id": [1, 1, 1, 2, 2], "time": [0, 1, 3, 0, 4]})
    fit = jaxmsm.fit_piecewise(table.assign(state=["a", "either", "b", "a", "a"]), model)
    rate = fit.intensities()["estimate"][0]
    chance = np.expm1(-rate) / np.expm1(-3 * rate)
    np.testing.assert_allclose(jaxmsm.decode(fit)["probability_b"], [0, chance, 1, 0, 0])


def test_a_visit_on_the_day_of_death_keeps_its_time():
    model = jaxmsm.Model("a->b->dead", exact=["dead"], misclassification={"a<->b": 0.1})
    table = jaxmsm.simulate(model, [0.3, 0.3], 60, visits=range(6), seed=1)
    death = table[table["state"] == "dead"].head(1)
    table = pd.concat([table, death.assign(state="b")], ignore_index=True)
    decoded = jaxmsm.decode(jaxmsm.fit_piecewise(table, model)).set_index("row").sort_index()
    assert decoded["time"].tolist() == table["time"].tolist()


def test_a_nonparametric_fit_is_refused():
    fit = jaxmsm.fit(jaxmsm.simulation.scenario(1, 100, seed=1), "1->2, 1->3, 2->3", starts=1)
    with pytest.raises(jaxmsm.ModelError, match="continuous time"):
        jaxmsm.decode(fit)
