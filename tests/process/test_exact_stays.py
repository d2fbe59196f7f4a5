"""Stays whose start is known, against closed forms, quadrature and a simulation of our own."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import jaxmsm
from jaxmsm import Model, ModelError, Visits
from tests.process.stays import distribution

pytestmark = pytest.mark.slow

CASES = Path(__file__).parents[1] / "fixtures" / "stays"
ILLNESS = "well->ill, well->dead, ill->dead"


def best_fit(law, lengths):
    """Give SciPy's log-likelihood and parameters, for stays that all end."""
    found = optimize.minimize(
        lambda logs: -distribution(law, *np.exp(logs)).logpdf(lengths).sum(),
        [-np.log(lengths.mean()), 0.0],
        method="Nelder-Mead",
        options={"xatol": 1e-8, "fatol": 1e-8},
    )
    return -found.fun, np.exp(found.x)


@pytest.mark.parametrize("name", ["lognormal_stays", "steep_stays", "five_stages"])
def test_weibull_stays_of_any_shape_have_their_own_likelihood(name):
    table = pd.read_csv(CASES / f"{name}.csv")
    model = ", ".join(dict.fromkeys(table["state"] + "->" + table["next_state"]))
    states = table["state"].unique()
    stays = dict.fromkeys(states, "weibull")
    fit = jaxmsm.fit_piecewise(Visits.from_spells(table), model, sojourn=stays)
    lengths = table["stop"] - table["start"]
    values, found = zip(
        *(best_fit("weibull", lengths[table["state"] == x]) for x in states), strict=True
    )
    assert fit.log_likelihood == pytest.approx(sum(values), abs=1e-5)
    np.testing.assert_allclose(fit.estimates()["estimate"], np.ravel(found, "F"), 1e-4)
    assert (fit.estimates()["status"] == "ok").all()


@pytest.mark.parametrize("law", ["weibull", "gamma"])
def test_the_rates_of_two_exits_give_the_stay_as_the_manual_says(law):
    table = pd.read_csv(CASES / "two_exits.csv")
    fit = jaxmsm.fit_piecewise(
        Visits.from_spells(table), "ill->well, ill->dead", sojourn={"ill": law}
    )
    value, parameters = best_fit(law, table["stop"])
    counts = table["next_state"].value_counts()
    assert fit.log_likelihood == pytest.approx(value + counts @ np.log(counts / 600), abs=1e-5)
    *rates, shape = fit.estimates()["estimate"]
    rate = sum(rates) if law == "gamma" else np.sum(np.power(rates, shape)) ** (1 / shape)
    np.testing.assert_allclose([rate, shape], parameters, 1e-4)
    stay = distribution(law, rate, shape)
    assert fit.transition_matrix(0, 4).loc["ill", "ill"] == pytest.approx(stay.sf(4), abs=1e-8)
    assert fit.sojourn_times()["estimate"].item() == pytest.approx(stay.mean(), 1e-4)
    assert fit.life_expectancy(0)["estimate"].iloc[-1] == pytest.approx(stay.mean(), 1e-4)


def illness(n, shapes, seed):
    """Spells in which each move has a Weibull hazard from entry, doubled for the ill by x."""
    rng = np.random.default_rng(seed)
    x, end = rng.integers(2, size=n), rng.uniform(4, 10, n)
    ill, dies, stay = (rng.exponential(size=n) for _ in shapes)
    ill, dies = 4 * ill ** (1 / shapes[0]), 12 * dies ** (1 / shapes[1])
    dead = np.where(ill < dies, ill + 3 * (stay / 2.0**x) ** (1 / shapes[2]), dies)
    first = pd.DataFrame({"id": range(n), "start": 0.0, "state": "well", "x": x})
    first["stop"] = np.min([ill, dies, end], axis=0)
    first["next_state"] = np.select(
        [first["stop"] == ill, first["stop"] == dies], ["ill", "dead"], ""
    )
    second = first.assign(start=ill, stop=np.minimum(dead, end), state="ill")
    second["next_state"] = np.where(dead < end, "dead", "")
    return pd.concat([first, second[first["next_state"] == "ill"]], ignore_index=True)


@cache
def reset(shapes):
    """Give a fit with a shape for each move, and each move's distribution where x is 1."""
    spells, stays = illness(800, shapes, 1), dict.fromkeys(ILLNESS.split(", "), "weibull")
    fit = jaxmsm.fit_piecewise(Visits.from_spells(spells), ILLNESS, covariates="x", sojourn=stays)
    rates, effects, shapes = fit.estimates()["estimate"].to_numpy().reshape(3, 3)
    each = zip(rates * np.exp(effects / shapes), shapes, strict=True)
    return fit, [distribution("weibull", *pair) for pair in each]


def ill_at(laws, time, since=0.0):
    onset, death, stay = laws
    falls_ill = lambda t: onset.pdf(t) * death.sf(t) * stay.sf(time - t)  # noqa: E731
    return integrate.quad(falls_ill, since, time)[0] / (onset.sf(since) * death.sf(since))


SHAPES = [(1.5, 1.0, 6.0), (0.6, 2.0, 0.4)]


@pytest.mark.parametrize("shapes", SHAPES)
def test_predictions_equal_the_convolution(shapes):
    fit, laws = reset(shapes)
    subject, times = fit.predict({"x": 1}), [0.5, 3.0, 9.0]
    found = subject.transition_probabilities(times, 0, "well").query("to_state == 'ill'")
    np.testing.assert_allclose(found["estimate"], [ill_at(laws, t) for t in times], atol=2e-4)
    assert (found["ci_lower"] < found["estimate"]).all()
    later = subject.transition_matrix(2, 5, stayed=2)
    assert later.loc["well", "ill"] == pytest.approx(ill_at(laws, 5, 2), abs=2e-4)
    assert later.loc["ill", "ill"] == pytest.approx(laws[2].sf(5) / laws[2].sf(2), abs=1e-8)
    risk = integrate.quad(lambda t: laws[0].pdf(t) * laws[1].sf(t), 0, np.inf)[0]
    assert subject.entry_probabilities(np.inf)["estimate"][1] == pytest.approx(risk, abs=2e-4)
    assert subject.expected_entries(np.inf)["estimate"][1] == pytest.approx(risk, abs=2e-4)
    years = subject.life_expectancy(0, "well")["estimate"][1]
    assert years == pytest.approx(risk * laws[2].mean(), 1e-3)
    hazards = subject.sojourn_hazards([1, 2]).query("from_state == 'ill'")["estimate"]
    np.testing.assert_allclose(hazards, laws[2].pdf([1, 2]) / laws[2].sf([1, 2]), 1e-6)
    onset = laws[0].pdf(3) / laws[0].sf(3)
    assert subject.intensities(3)["estimate"][0] == pytest.approx(onset, 1e-3)
    assert subject.cumulative_intensities(3)["estimate"][0] == pytest.approx(
        -laws[0].logsf(3), 1e-4
    )


@pytest.mark.parametrize("shapes", SHAPES)
def test_forecasts_and_simulations_keep_the_clock(shapes):
    fit, laws = reset(shapes)
    rows = {"id": [1, 2, 2], "start": [0, 0, 1], "stop": [2, 1, 2.5], "x": 1}
    rows |= {"state": ["well", "well", "ill"], "next_state": [None, "ill", None]}
    found = jaxmsm.forecast(fit, Visits.from_spells(rows), [4, 6]).query("state == 'ill'")
    right = [ill_at(laws, 4, 2), ill_at(laws, 6, 2), *(laws[2].sf([3, 5]) / laws[2].sf(1.5))]
    np.testing.assert_allclose(found["estimate"], right, atol=6e-4)
    paths = fit.simulate(4000, visits=[0, 1e4], covariates={"x": 1}, paths=True, seed=1)
    stays = paths.query("state == 'ill'").eval("stop - start")
    assert stats.kstest(stays, laws[2].cdf).pvalue > 0.01


@pytest.mark.parametrize(("law", "shape"), [("weibull", 0.6), ("weibull", 4.0), ("gamma", 3.0)])
def test_a_dated_entry_with_an_exit_that_is_seen_only_at_visits(law, shape):
    rng, stay = np.random.default_rng(1), distribution(law, 0.4 * shape ** (law == "gamma"), shape)
    entry, rows = rng.exponential(2, 200), []
    left = entry + stay.rvs(200, random_state=rng)
    for k, times in enumerate(entry[:, None] + rng.uniform(0.5, 2, (200, 3)).cumsum(axis=1)):
        rows += [(k, 0, 1), (k, entry[k], 2), *((k, t, 2 + (t > left[k])) for t in times)]
    table = pd.DataFrame(rows, columns=["id", "time", "state"])
    fit = jaxmsm.fit_piecewise(table, Model("1->2->3", exact=[2]), sojourn={2: law})
    onset, *parameters = fit.estimates()["estimate"]
    still, gone = (table[table["state"] == k].groupby("id")["time"] for k in (2, 3))
    ends = np.array([still.max(), gone.min().reindex(range(200), fill_value=np.inf)]) - entry
    chances = -np.diff(distribution(law, *parameters).sf(ends), axis=0)
    right = np.log(chances).sum() + (np.log(onset) - onset * entry).sum()
    assert fit.log_likelihood == pytest.approx(right, abs=1e-3)


def test_a_saved_fit_keeps_its_exact_stays(tmp_path):
    fit = reset(SHAPES[0])[0]
    fit.save(tmp_path / "fit.jaxmsm")
    tables = (
        x.predict().transition_matrix(0, 4) for x in (fit, jaxmsm.load(tmp_path / "fit.jaxmsm"))
    )
    pd.testing.assert_frame_equal(*tables)


def test_exits_share_a_shape_where_the_entry_is_not_dated():
    with pytest.raises(ModelError, match="only if every entry into the state is dated"):
        jaxmsm.fit_piecewise(
            {"id": 1, "time": [0, 1, 2], "state": [1, 2, 3]},
            "1->2->3, 2->4",
            sojourn={"2->3": "weibull", "2->4": "weibull"},
        )


# From survival 3.5.3, survreg(Surv(stay, moved) ~ trt): the intercept, the coefficient, the scale,
# the standard error of its log, and the log-likelihood.
SURVREG = {
    "entry->CR": (5.647486, -0.464933, 1.711109, 0.033833, -2843.4083),
    "entry->relapse": (8.741516, 0.447975, 1.051658, 0.131551, -195.5572),
    "entry->dead": (7.356527, 0.058143, 1.249611, 0.061450, -826.1115),
    "CR->relapse": (7.739450, 0.284025, 1.587683, 0.060904, -1734.7911),
    "CR->dead": (9.307790, 0.901781, 1.392707, 0.120985, -493.5718),
    "relapse->dead": (6.118957, 0.571275, 1.395867, 0.062309, -1233.7637),
}


def test_a_clock_reset_fit_of_myeloid_is_survreg_s_and_has_its_simulated_chances(public_data):
    visits = Visits.from_spells(pd.read_csv(public_data("myeloid.csv")))
    stays = dict.fromkeys(SURVREG, "weibull")
    fit = jaxmsm.fit_piecewise(visits, ", ".join(SURVREG), covariates="trt", sojourn=stays)
    intercept, effect, scale, error, values = np.array([*SURVREG.values()]).T
    assert fit.log_likelihood == pytest.approx(values.sum(), abs=1e-3)
    found = fit.estimates().set_index("name")
    found = found.rename({"stay in relapse: shape": "stay before relapse->dead: shape"})
    rates, effects, shapes = (
        found.loc[[name.format(move) for move in SURVREG]]
        for name in ("{}: rate", "{}: trt[T.B]", "stay before {}: shape")
    )
    np.testing.assert_allclose(rates["estimate"], np.exp(-intercept), 1e-3)
    np.testing.assert_allclose(effects["estimate"], -effect / scale, atol=1e-4)
    np.testing.assert_allclose(shapes["estimate"], 1 / scale, 1e-4)
    np.testing.assert_allclose(shapes["std_error"], error / scale, 1e-3)

    rng, n = np.random.default_rng(1), 400_000
    waits = np.exp(intercept + effect) * rng.exponential(size=(n, 6)) ** scale
    first, route = waits[:, :3].min(axis=1), waits[:, :3].argmin(axis=1)
    second = first + (route == 0) * waits[:, 3:5].min(axis=1)
    relapses = (route == 1) | (route == 0) & (waits[:, 3] < waits[:, 4])
    leaving = np.array([first, second, second + relapses * waits[:, 5]])
    for time in 30, 365, 2000:
        chances = fit.predict({"trt": "B"}).transition_matrix(0, time).loc["entry"]
        shares = np.bincount((leaving < time).sum(axis=0)) / n
        np.testing.assert_allclose(chances[["entry", "CR", "relapse", "dead"]], shares, atol=0.0025)


def test_times_that_differ_by_rounding_have_the_same_intensities():
    stays = 40 * np.random.default_rng(1).weibull(0.7, 200)
    spells = pd.DataFrame(
        {"id": range(200), "start": 0, "stop": stays, "state": "a", "next_state": "b"}
    )
    fit = jaxmsm.fit_piecewise(Visits.from_spells(spells), "a->b", sojourn={"a": "weibull"})
    (rate, shape), times = fit.estimates()["estimate"], np.array([7, np.nextafter(7, 8), 10])
    right = (rate * times) ** shape
    np.testing.assert_allclose(fit.cumulative_intensities(times)["estimate"], right, 1e-3)
    np.testing.assert_allclose(fit.intensities(times)["estimate"], shape * right / times, 2e-3)


def test_the_markov_test_does_not_advise_a_stay_that_the_fit_has():
    visits = Visits.from_spells(pd.read_csv(CASES / "five_stages.csv"))
    fit = jaxmsm.fit_piecewise(visits, "s1->s2->s3->s4->s5->s6", sojourn={"s2": "weibull"})
    assert "not of this fit" in jaxmsm.markov_test(fit).attrs["advice"]
