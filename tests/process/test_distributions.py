"""The distributions for field data, against SciPy and a forward algorithm in NumPy."""

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import special, stats
from scipy.linalg import expm

import jaxmsm
from jaxmsm import DataError, Model
from jaxmsm.model.distributions import named


def zero_inflated_gamma(y, mean, shape, share):
    return np.where(y == 0, share, (1 - share) * stats.gamma.pdf(y, shape, scale=mean / shape))


DENSITIES = {
    "von mises": lambda y, mean, concentration: stats.vonmises.pdf(y, concentration, mean),
    "zero-inflated gamma": zero_inflated_gamma,
    "zero-inflated poisson": lambda y, m, z: z * (y == 0) + (1 - z) * stats.poisson.pmf(y, m),
    "beta": lambda y, mean, size: stats.beta.pdf(y, mean * size, (1 - mean) * size),
    "t": lambda y, location, scale, df: stats.t.pdf(y, df, location, scale),
}


@pytest.mark.parametrize(
    ("name", "y", "cases"),
    [
        ("von mises", [-np.pi, 0, 3, 6.2], [(3.1, 2), (-9, 1e-3), (0, 200)]),
        ("zero-inflated gamma", [0, 1e-9, 1, 30], [(2, 0.4, 0.2), (5, 9, 1e-12)]),
        ("zero-inflated poisson", [0, 1, 7, 60], [(3, 0.3), (50, 1e-12)]),
        ("beta", [1e-9, 0.3, 0.5, 0.999], [(0.3, 0.5), (0.4, 25), (0.2, 101)]),
        ("t", [-20, 0, 1, 9], [(1, 2, 0.7), (0, 3, 5000)]),
    ],
)
def test_log_densities_equal_scipys_and_have_slopes(name, y, cases):
    y, parameters = np.array(y, float), np.array(cases, float).T[..., None]
    with jax.enable_x64(True):
        logs = named(name).log_density(y, *parameters)
        slopes = jax.jit(jax.grad(lambda x: named(name).log_density(y, *x).sum()))(parameters)
    np.testing.assert_allclose(logs, np.log(DENSITIES[name](y, *parameters)), 1e-10, 1e-10)
    assert np.isfinite(np.asarray(slopes)).all()


@pytest.mark.parametrize(
    ("name", "parameters", "moments"),
    [
        ("zero-inflated gamma", (2, 4, 0.25), lambda y: [(y == 0, 0.25), (y, 1.5), (y**2, 3.75)]),
        ("zero-inflated poisson", (3, 0.25), lambda y: [(y, 2.25), (y**2, 9)]),
        ("beta", (0.3, 6), lambda y: [(y, 0.3), ((y - 0.3) ** 2, 0.03)]),
        ("t", (1, 2, 10), lambda y: [(y, 1), ((y - 1) ** 2, 5)]),
        (
            "von mises",
            (9, 2),
            lambda y: [(np.sin(y - 9), 0), (np.cos(y - 9), special.i1(2) / special.i0(2))],
        ),
    ],
)
def test_samplers_have_the_right_moments(name, parameters, moments):
    y = named(name).sample(np.random.default_rng(1), *(np.full(10**5, x) for x in parameters))
    assert named(name)._possible(y).all()
    for values, expected in moments(y):
        assert values.mean() == pytest.approx(expected, abs=4 * stats.sem(values * 1.0))


@pytest.mark.parametrize(
    ("typed", "name"),
    [
        ("Zero_Inflated Gamma", "zero-inflated gamma"),
        ("zero inflated Poisson", "zero-inflated poisson"),
        ("von-Mises", "von mises"),
        ("negative-binomial", "negative binomial"),
        ("T", "t"),
    ],
)
def test_names_may_be_typed_loosely(typed, name):
    assert Model("1->2", outcomes={"y": typed}).outcomes == {"y": name}


@pytest.mark.parametrize(
    ("name", "value", "words"),
    [
        ("beta", 0, "Move an exact 0 or 1"),
        ("beta", 1, "Move an exact 0 or 1"),
        ("von mises", 90, "Multiply degrees"),
        ("gamma", 0, "zero-inflated gamma"),
        ("zero-inflated gamma", -1, "zero or a positive"),
        ("zero-inflated poisson", 0.5, "a count"),
        ("t", "high", "a finite number"),
    ],
)
def test_an_impossible_value_names_its_row_and_the_remedy(name, value, words):
    low, high = (0, 2) if "poisson" in name else (0.2, 0.7)
    table = pd.DataFrame({"id": [1, 1, 7, 7], "time": [0, 1, 0, 1], "y": [low, high, value, low]})
    with pytest.raises(DataError, match=r"in row 2 \(subject 7\)") as refusal:
        jaxmsm.fit_piecewise(table, Model("1->2", outcomes={"y": name}))
    assert words in str(refusal.value)


SUBJECTS, VISITS, RATES, EFFECT = 100, 12, (0.3, 0.2), 0.3
OUTCOMES = dict(zip(["angle", "step", "calls", "cover", "depth"], DENSITIES, strict=True))
# Any given start spares the search from several.
ONE_START = {"1->2: rate": RATES[0]}
# Each outcome's parameters in the two states.
TRUTH = {
    "angle": [(np.pi, 1.5), (0, 6)],
    "step": [(1, 0.8, 0.3), (5, 3, 0.05)],
    "calls": [(2, 0.4), (6, 0.2)],
    "cover": [(0.3, 5), (0.7, 12)],
    "depth": [(0, 1, 2), (3, 2, 4)],
}


def shifted(column, first, change):
    """Move an outcome's first parameter on its link scale."""
    if column == "cover":
        return special.expit(special.logit(first) + change)
    return first * np.exp(change) if column in ("step", "calls") else first + change


def study(truth, effect=0.0, seed=1):
    rng = np.random.default_rng(seed)
    table = jaxmsm.simulate(
        "1<->2", RATES, SUBJECTS, visits=range(VISITS), initial={1: 0.5, 2: 0.5}, seed=seed
    )
    table["x"] = rng.normal(size=len(table))
    for column, by_state in truth.items():
        first, *others = np.array(by_state, float)[table["state"] - 1].T
        first = shifted(column, first, effect * table["x"].to_numpy())
        table[column] = named(OUTCOMES[column]).sample(rng, first, *others)
    return table.drop(columns="state"), table["state"].to_numpy()


def fitted(table, **options):
    outcomes = {column: name for column, name in OUTCOMES.items() if column in table}
    return jaxmsm.fit_piecewise(table, Model("1<->2", outcomes=outcomes), **options)


def forward(fit, table):
    """Give the log-likelihood at a fit's estimates."""
    estimates = fit.estimates().set_index("name")["estimate"]
    densities = np.ones((len(table), 2))
    for (column, state), rows in fit.outcomes().groupby(["outcome", "state"]):
        first, *others, effect = rows["estimate"]
        first = shifted(column, first, effect * table["x"])
        densities[:, state - 1] *= DENSITIES[OUTCOMES[column]](table[column], first, *others)
    up, down, second = estimates[["1->2: rate", "2->1: rate", "first state 2"]]
    chances = np.array([1 - second, second])
    for at_visit in densities.reshape(SUBJECTS, VISITS, 2).swapaxes(0, 1):
        chances = (chances * at_visit) @ expm(np.array([[-up, up], [down, -down]]))
    return np.log(chances.sum(axis=1)).sum()


@pytest.mark.slow
def test_a_fit_recovers_all_five_and_can_be_saved_decoded_simulated_and_drawn(tmp_path):
    table, states = study(TRUTH, EFFECT)
    fit = fitted(table, covariates=dict.fromkeys(OUTCOMES, "x"))
    assert fit.converged
    assert float(fit.log_likelihood) == pytest.approx(forward(fit, table), abs=1e-6)
    found = fit.outcomes()
    errors = found["estimate"] - [x for both in TRUTH.values() for p in both for x in (*p, EFFECT)]
    errors[0] = np.angle(np.exp(1j * errors[0]))
    assert (found["status"] == "ok").all()
    assert (errors.abs() < 3.5 * found["std_error"]).all()
    assert (jaxmsm.decode(fit)["likeliest_state"] == states).mean() > 0.98

    fit.save(tmp_path / "fit.jaxmsm")
    loaded = jaxmsm.load(tmp_path / "fit.jaxmsm")
    pd.testing.assert_frame_equal(loaded.outcomes(), found)
    drawn = loaded.simulate(1000, visits=[0, 1], covariates={"x": 0.0}, seed=1)
    zeros = (drawn["step"] == 0).groupby(drawn["hidden_state"]).mean()
    shares = found.query("outcome == 'step' and parameter == 'zero share'")["estimate"]
    np.testing.assert_allclose(zeros, shares, atol=0.05)

    axes = {x: fit.plot_outcomes(x, ax=Figure().subplots()) for x in OUTCOMES}
    for ax in axes.values():
        assert sum(bar.get_height() * bar.get_width() for bar in ax.patches) == pytest.approx(1)
    bar, mark = axes["step"].patches[-1], axes["step"].lines[2]
    assert bar.get_height() * bar.get_width() == pytest.approx((table["step"] == 0).mean())
    assert mark.get_ydata()[0] == pytest.approx(bar.get_height(), rel=1e-3)


@pytest.mark.slow
def test_angles_give_one_fit_wherever_the_circle_is_cut():
    table, _ = study({"angle": TRUTH["angle"]})
    fit, positive = fitted(table), fitted(table.assign(angle=table["angle"] % (2 * np.pi)))
    pd.testing.assert_frame_equal(positive.estimates(), fit.estimates(), atol=1e-5)
    # Turn the first state's mean to just before the cut, and to just after it.
    before = fit.outcomes()
    for target in (np.pi - 1e-3, -np.pi + 1e-3):
        turn = target - before["estimate"][0]
        after = fitted(table.assign(angle=(table["angle"] + turn) % (2 * np.pi))).outcomes()
        ends = ["estimate", "ci_lower", "ci_upper"]
        np.testing.assert_allclose(after.loc[0, ends] - turn, before.loc[0, ends] * 1.0, atol=1e-4)
        np.testing.assert_allclose(after.loc[[1, 3], ends], before.loc[[1, 3], ends], 1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The data do not determine .angle in 1. mean")
def test_uniform_angles_have_a_concentration_near_zero():
    fit = fitted(study({"angle": [(0, 1e-9), (0, 6)]})[0])
    assert fit.converged
    assert fit.outcomes()["estimate"][1] < 0.25


@pytest.mark.slow
def test_light_tails_no_excess_of_zeros_and_a_narrow_beta_are_no_collapse():
    truth = TRUTH | {"step": [(1, 2, 0.3), (5, 3, 0)], "calls": [(2, 0.4), (6, 0)]}
    table, states = study(truth | {"cover": [(0.001, 1e4), (0.6, 1)]})
    table["calls"] = table["calls"].clip(lower=states - 1)
    table["depth"] = 3 * states + np.random.default_rng(1).uniform(-1, 1, len(table))
    fit = fitted(table, covariates=dict.fromkeys(OUTCOMES, "x"), init=ONE_START)
    status = fit.estimates().set_index("name")["status"]
    assert fit.converged
    assert set(status[["step in 2: zero share", "calls in 2: zero share"]]) == {"boundary"}
    assert set(status[["depth in 1: df", "depth in 2: df"]]) == {"infinite"}
    assert (status != "ok").sum() == 4
    assert "runs to infinity" in str(fit.summary())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("column", "spread"),
    [("angle", "concentration"), ("step", "shape"), ("cover", "precision"), ("depth", "scale")],
)
def test_a_state_that_gathers_on_one_value_has_collapsed(column, spread):
    table, states = study({column: TRUTH[column]})
    table.loc[states == 2, column] = 0.5
    with pytest.warns(jaxmsm.ConvergenceWarning, match="has collapsed"):
        fit = fitted(table, init=ONE_START)
    assert not fit.converged
    assert fit.outcomes().query("status == 'collapsed'")["parameter"].tolist() == [spread]
