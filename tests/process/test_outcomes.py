"""Measurements that depend on the state, against enumeration with SciPy's densities."""

from itertools import product

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.linalg import expm
from scipy.special import expit, logit

import jaxmsm
from jaxmsm import DataError, Model, Visits

pytestmark = pytest.mark.slow


class Heavy(jaxmsm.Distribution):
    links = {"centre": "identity", "scale": "log"}  # noqa: RUF012

    def log_density(self, y, centre, scale):
        return jax.scipy.stats.t.logpdf(y, 4, centre, scale)


def categories(b, c):
    return stats.rv_discrete(values=(range(3), np.array([1, b, c]) / (1 + b + c)))


# Each distribution's parameters in the two states, and SciPy's for a shift of the first on its
# link.
CASES = {
    "normal": ({"mean": (0, 2), "sd": (1, 1.5)}, lambda e, m, s: stats.norm(m + e, s)),
    "lognormal": (
        {"meanlog": (0, 1), "sdlog": (0.5, 0.8)},
        lambda e, m, s: stats.lognorm(s, scale=np.exp(m + e)),
    ),
    "gamma": (
        {"mean": (1, 3), "shape": (2, 4)},
        lambda e, m, k: stats.gamma(k, scale=m * np.exp(e) / k),
    ),
    "poisson": ({"mean": (1, 4)}, lambda e, m: stats.poisson(m * np.exp(e))),
    "negative binomial": (
        {"mean": (1, 4), "size": (2, 5)},
        lambda e, m, k: stats.nbinom(k, k / (k + m * np.exp(e))),
    ),
    "binomial(10)": ({"chance": (0.2, 0.5)}, lambda e, p: stats.binom(10, expit(logit(p) + e))),
    "categorical": (
        {"odds of 1": (0.5, 2), "odds of 2": (0.3, 3)},
        lambda e, b, c: categories(b * np.exp(e), c * np.exp(e)),
    ),
    "Heavy": ({"centre": (0, 2), "scale": (1, 1.5)}, lambda e, m, s: stats.t(4, m + e, s)),
}
GENERATOR, DYING = np.array([[-0.5, 0.4], [0.3, -0.6]]), np.array([0.1, 0.3])
RATES = {"1->2: rate": 0.4, "2->1: rate": 0.3, "1->3: rate": 0.1, "2->3: rate": 0.3}


@pytest.mark.parametrize("name", CASES)
def test_the_likelihood_and_the_decoded_states_equal_enumeration(name):
    (parameters, scipys), rng, rows = CASES[name], np.random.default_rng(1), []

    def law(state, x):
        return scipys(0.3 * x, *(both[state] for both in parameters.values()))

    for subject in range(12):
        for k, time in enumerate(rng.uniform(0.3, 1.5, 1 + subject % 4).cumsum()):
            y = law(rng.integers(2), x := rng.normal()).rvs(random_state=rng)
            blank = k == 1 and subject % 3 == 0
            rows.append((subject, time, 2 if blank else np.nan, x, np.nan if blank else y))
        rows += [(subject, time + 0.5, 3, np.nan, 999)] * (subject % 2)
    table = pd.DataFrame(rows, columns=["id", "time", "state", "x", "y"])
    given = RATES | {
        f"y in {k + 1}: {key}": both[k] for key, both in parameters.items() for k in (0, 1)
    }
    ends = [f" on the {key}" for key in parameters] if name == "categorical" else [""]
    given |= {f"y in {k}: x{end}": 0.3 for k in (1, 2) for end in ends} | {"first state 2": 0.35}
    model = Model(
        "1<->2, 1->3, 2->3", exact=[3], outcomes={"y": Heavy if name == "Heavy" else name}
    )
    fit = jaxmsm.fit_piecewise(table, model, covariates={"y": "x"}, fixed=given)
    decoded, total = jaxmsm.decode(fit), 0.0
    for subject, own in table.groupby("id"):
        alive, gaps = own[own["state"] != 3], np.diff(own["time"])
        paths, chances = np.array([*product((0, 1), repeat=len(alive))]), []
        for path in paths:
            chance = (0.65, 0.35)[path[0]] * np.prod(
                [
                    expm(GENERATOR * gap)[a, b]
                    for gap, a, b in zip(gaps, path, path[1:], strict=False)
                ]
            )
            for state, row in zip(path, alive.itertuples(), strict=True):
                one = law(state, row.x)
                chance *= (
                    state == 1
                    if row.state == 2
                    else (one.pmf if hasattr(one, "pmf") else one.pdf)(row.y)
                )
            chances.append(
                chance * (expm(GENERATOR * 0.5)[path[-1]] @ DYING if len(alive) < len(own) else 1)
            )
        found, total = decoded[decoded["id"] == subject][: len(alive)], total + np.log(sum(chances))
        np.testing.assert_allclose(
            found["probability_2"], chances @ paths / sum(chances), atol=1e-8
        )
        assert found["likeliest_state"].tolist() == (paths[np.argmax(chances)] + 1).tolist()
    assert fit.log_likelihood == pytest.approx(total, abs=1e-7)
    if name != "Heavy":
        drawn = fit.simulate(4000, visits=[0, 0.1], covariates={"x": 1.0}, seed=1).query(
            "hidden_state == 2"
        )
        assert drawn["y"].mean() == pytest.approx(
            law(1, 1.0).mean(), abs=4 * law(1, 1.0).std() / len(drawn) ** 0.5
        )


def test_a_categorical_outcome_is_misclassification():
    model = Model("1->2", misclassification={"1->2": 0.1, "2->1": 0.2})
    table = jaxmsm.simulate(
        model, [0.3], 300, visits=range(6), initial={1: 0.7, 2: 0.3}, misread_first=True, seed=1
    )
    errors = jaxmsm.fit_piecewise(
        table, Model("1->2", misclassification="1<->2"), first_state="estimate"
    )
    visits = Visits(table.rename(columns={"state": "grade"}), state=None)
    fit = jaxmsm.fit_piecewise(visits, Model("1->2", outcomes={"grade": "categorical"}))
    assert float(fit.log_likelihood) == pytest.approx(float(errors.log_likelihood), abs=1e-5)
    pd.testing.assert_frame_equal(fit.intensities(), errors.intensities(), rtol=1e-3)
    odds = fit.outcomes()["estimate"]
    np.testing.assert_allclose(
        [odds[0] / (1 + odds[0]), 1 / (1 + odds[1])], errors.misclassification()["estimate"], 1e-3
    )


def measured(model, rates, means, seed=1):
    table = jaxmsm.simulate(model, rates, 150, visits=range(8), seed=seed)
    noise = np.random.default_rng(seed).normal(size=len(table))
    return table.assign(y=np.take(means, table["state"] - 1) + noise).drop(columns="state")


@pytest.mark.parametrize("means", [(0, 3), (3, 0)])
def test_states_that_could_swap_are_in_order_and_others_follow_the_data(means):
    loop = jaxmsm.fit_piecewise(
        measured("1<->2", [0.3, 0.2], means), Model("1<->2", outcomes={"y": "normal"})
    )
    np.testing.assert_allclose(
        loop.outcomes().query("parameter == 'mean'")["estimate"], (0, 3), atol=0.3
    )
    onward = jaxmsm.fit_piecewise(
        measured("1<->2", [0.3, 0], means), Model("1->2", outcomes={"y": "normal"})
    )
    np.testing.assert_allclose(
        onward.outcomes().query("parameter == 'mean'")["estimate"], means, atol=0.3
    )


def test_a_variance_that_collapses_is_no_maximum():
    table = measured("1<->2", [0.3, 0.2], (0, 9))
    with pytest.warns(jaxmsm.ConvergenceWarning, match="has collapsed"):
        fit = jaxmsm.fit_piecewise(
            table.assign(y=table["y"].where(table["y"] > 4, 0.0)),
            Model("1<->2", outcomes={"y": "normal"}),
        )
    assert not fit.converged
    assert fit.estimates().set_index("name").loc["y in 1: sd", "status"] == "collapsed"


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("poisson", 1.5),
        ("binomial(3)", 4),
        ("lognormal", 0),
        ("gamma", -1),
        ("normal", "high"),
        ("negative binomial", -2),
    ],
)
def test_an_impossible_value_names_its_row(name, value):
    table = pd.DataFrame({"id": [1, 1, 7, 7], "time": [0, 1, 0, 1], "y": [1, 2, value, 3]})
    with pytest.raises(DataError, match=r"in row 2 \(subject 7\)"):
        jaxmsm.fit_piecewise(table, Model("1->2", outcomes={"y": name}))


def test_bad_models():
    with pytest.raises(jaxmsm.ModelError, match='Did you mean "normal"'):
        Model("1->2", outcomes={"y": "norml"})
    table = measured("1->2", [0.3], (0, 1))
    with pytest.raises(DataError, match="needs one such column"):
        jaxmsm.fit_piecewise(table, Model("1->2", outcomes={"z": "normal"}))
    with pytest.raises(jaxmsm.ModelError, match="fit_smooth"):
        jaxmsm.fit(table.assign(state=1), Model("1->2", outcomes={"y": "normal"}))


def test_fits_of_different_outcomes_are_not_compared():
    visits = jaxmsm.simulate("1->2", [0.3], 60, visits=range(5), seed=0)
    visits["y"] = np.random.default_rng(0).normal(2.0 * visits["state"].astype(int))
    normal, heavy, plain = (
        jaxmsm.fit_piecewise(visits, Model("1->2", outcomes=outcomes))
        for outcomes in ({"y": "normal"}, {"y": Heavy()}, None)
    )
    assert normal.aic - heavy.aic == float(normal.aic) - float(heavy.aic)
    for refused in (lambda: normal.aic < plain.aic, lambda: plain.log_likelihood - heavy.aic):
        with pytest.raises(jaxmsm.ModelError, match="among its `outcomes`"):
            refused()
