"""Hazards that depend on the time in a state, against exact integration and closed forms."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import jaxmsm
from jaxmsm import Model, ModelError, Visits
from tests.process import stays
from tests.reference import ILLNESS_DEATH

pytestmark = pytest.mark.slow

DYING, SHAPE = Model(ILLNESS_DEATH, exact=[3]), "stay in 2: shape"


@cache
def fitted():
    table = stays.study("weibull", 0.2, 1.4, 600, 1)
    return table, jaxmsm.fit_piecewise(table, DYING, sojourn={2: "weibull"})


def stay_of(fit):
    return stays.distribution("weibull", *fit.estimates()["estimate"][2:])


@pytest.mark.parametrize(
    ("law", "shape"),
    [
        ("weibull", 0.5),
        ("weibull", 0.8),
        ("weibull", 2.0),
        ("weibull", 2.5),
        ("gamma", 0.6),
        ("gamma", 3.0),
    ],
)
def test_the_maximum_is_near_that_of_exact_integration(law, shape):
    rate = 0.2 * (shape if law == "gamma" else 1)
    table = stays.study(law, rate, shape, 2000, 3)
    fit = jaxmsm.fit_piecewise(table, DYING, sojourn={2: law})
    logs, value = stays.exact_maximum(table, law, [stays.ONSET, stays.DEATH, rate, shape])
    errors = np.sqrt(np.diag(fit.covariance(full=True)))
    assert fit.log_likelihood == pytest.approx(value, abs=0.5)
    assert np.abs((np.log(fit.estimates()["estimate"]) - logs) / errors).max() < 0.25


@pytest.mark.parametrize("sojourn", [{2: "weibull"}, {2: "gamma", "1->2": "weibull"}])
def test_at_a_shape_of_one_it_is_the_markov_fit(sojourn):
    table = fitted()[0]
    fixed = dict.fromkeys([SHAPE, "stay before 1->2: shape"][: len(sojourn)], 1.0)
    fit, markov = (
        jaxmsm.fit_piecewise(table, DYING, sojourn=sojourn, fixed=fixed),
        jaxmsm.fit_piecewise(table, DYING),
    )
    assert fit.log_likelihood == pytest.approx(markov.log_likelihood, abs=1e-6)
    pd.testing.assert_frame_equal(fit.estimates()[:3], markov.estimates(), rtol=1e-4)
    pd.testing.assert_frame_equal(fit.life_expectancy(1), markov.life_expectancy(1), rtol=1e-4)
    assert jaxmsm.likelihood_ratio_test(markov, fitted()[1]).df == 1


def test_predictions_are_those_of_the_weibull():
    fit, times = fitted()[1], np.array([1.0, 3.0, 6.0])
    stay = stay_of(fit)

    def still_ill(curves, **options):
        return curves.transition_probabilities(times, 0, 2, **options).query("to_state == 2")[
            "estimate"
        ]

    np.testing.assert_allclose(still_ill(fit), stay.sf(times), atol=3e-3)
    np.testing.assert_allclose(still_ill(fit, stayed=3), stay.sf(times + 3) / stay.sf(3), atol=4e-3)
    np.testing.assert_allclose(still_ill(fit.predict(stayed=3)), still_ill(fit, stayed=3))
    hazards = fit.sojourn_hazards(times).query("from_state == 2")
    np.testing.assert_allclose(hazards["estimate"], stay.pdf(times) / stay.sf(times), 0.02)
    assert (hazards["ci_lower"] < hazards["estimate"]).all()
    assert fit.sojourn_times()["estimate"][1] == pytest.approx(stay.mean(), 3e-3)
    assert fit.life_expectancy(0, 2)["estimate"].iloc[-1] == pytest.approx(stay.mean(), 3e-3)


def test_a_forecast_knows_how_long_the_subject_has_been_ill():
    fit, stay = fitted()[1], stay_of(fitted()[1])
    rows = {"id": [1] * 4, "time": [0, 1, 1.001, 4], "state": [1, 1, 2, 2]}
    found = jaxmsm.forecast(fit, rows, 6)["estimate"]
    assert found[1] == pytest.approx(stay.sf(5) / stay.sf(3), abs=4e-3)


@cache
def with_old_cases():
    """The ill are seen from their second visit in that state, and their entry is known."""
    rng = np.random.default_rng(2)
    stayed, length = (
        rng.uniform(0, 6, 900),
        stays.distribution("weibull", 0.2, 1.4).rvs(900, random_state=rng),
    )
    stayed, left = stayed[length > stayed], (length - stayed)[length > stayed]
    first = pd.DataFrame(
        {"id": 1000 + np.arange(len(left)), "time": 0.0, "state": 2, "since": -stayed}
    )
    last = first.assign(time=np.minimum(left, 5), state=np.where(left < 5, 3, 2))
    return pd.concat([fitted()[0], first, last], ignore_index=True), stayed, left


def test_old_cases_start_from_their_time_of_entry():
    table, stayed, left = with_old_cases()
    fit = jaxmsm.fit_piecewise(Visits(table, entered="since"), DYING, sojourn={2: "weibull"})
    stay, own = stay_of(fit), jaxmsm.log_likelihoods(fit).loc[1000:]
    ends = stayed + np.minimum(left, 5)
    exact = np.where(left < 5, stay.logpdf(ends), stay.logsf(ends)) - stay.logsf(stayed)
    assert np.abs(own - exact).mean() < 0.01
    row = fit.estimates().set_index("name").loc[SHAPE]
    assert row["ci_lower"] < 1.4 < row["ci_upper"]
    old = fit.simulate(20_000, paths=True, seed=1).query("entered < -3")
    dying = 1 - stay.sf(2 - old["entered"]) / stay.sf(-old["entered"])
    died = old["next_state"].notna() & (old["stop"] <= 2)
    assert died.mean() == pytest.approx(dying.mean(), abs=0.03)
    as_new = jaxmsm.fit_piecewise(Visits(table, entered="first"), DYING, sojourn={2: "weibull"})
    assert as_new.estimates()["estimate"][3] < row["ci_lower"]


def test_free_phases_in_a_loop_equal_the_larger_markov_model():
    model = Model("1<->2, 2->3", exact=[3])
    table = jaxmsm.simulate(model, [0.3, 0.4, 0.1], 30, visits=range(7), seed=1)
    given = {
        "1->2: rate": 0.3,
        "2->1: rate": 0.8,
        "2->3: rate": 0.05,
        "stay in 2: rate into phase 2": 0.6,
    }
    given |= {"2->1: ratio in phase 2": 0.25, "2->3: ratio in phase 2": 4.0}
    fit = jaxmsm.fit_piecewise(table, model, sojourn={2: 2}, fixed=given)
    rates, dying = np.array([[0, 0.3, 0], [0.8, 0, 0.6], [0.2, 0, 0]]), np.array([0, 0.05, 0.2])
    generator, shown = (
        rates - np.diag(rates.sum(axis=1) + dying),
        {1: [1, 0, 0], 2: [0, 1, 1], 3: dying},
    )
    for (_, rows), found in zip(table.groupby("id"), jaxmsm.log_likelihoods(fit), strict=True):
        vector = np.eye(3)[0]
        for gap, state in zip(np.diff(rows["time"]), rows["state"][1:], strict=True):
            vector = vector @ expm(generator * gap) * shown[state]
        assert found == pytest.approx(np.log(vector.sum()), abs=1e-8)


def test_a_shape_beyond_the_phases_is_an_error():
    table = stays.study("weibull", 0.2, 8.0, 600, 1)
    with pytest.raises(ModelError, match=r"beyond 3\.3"):
        jaxmsm.fit_piecewise(table, DYING, sojourn={2: "weibull"})


def test_replicates_and_draws_take_the_phases_that_their_shapes_need():
    fit = jaxmsm.fit_piecewise(
        stays.study("weibull", 0.2, 1.3, 40, 4), DYING, sojourn={2: "weibull"}
    )
    # A replicate whose shape no phases reach is not passed off as a maximum.
    with pytest.warns(jaxmsm.ConvergenceWarning, match="2 of 30"):
        resampled = jaxmsm.bootstrap(fit, 30, level=0.9)
    shapes = np.exp(fit._process.on_links(resampled._vectors)[:, 3])
    np.testing.assert_array_equal(resampled.replicates.converged, shapes < 3.29)
    for drawn in resampled, jaxmsm.bootstrap(fit, 100, method="normal", level=0.9):
        rates, shapes = np.exp(fit._process.on_links(drawn._vectors)[:, 2:]).T
        assert not all(map(fit._process.within_bounds, drawn._vectors))
        found = drawn.replicates.transition_matrix(0, 5).xs(2, level="from_state")[2]
        np.testing.assert_allclose(found, np.exp(-((5 * rates) ** shapes)), atol=0.01)
    rows = {"id": [1] * 3, "time": [0, 0.001, 0.002], "state": [1, 1, 2]}
    ends = jaxmsm.forecast(drawn, rows, 5).loc[1, ["ci_lower", "ci_upper"]].to_numpy(float)
    np.testing.assert_allclose(ends, np.quantile(found, [0.05, 0.95], method="weibull"), atol=1e-3)


def test_the_markov_test_points_to_it(caplog):
    table = stays.study("weibull", 0.2, 2.0, 600, 1)
    found = jaxmsm.markov_test(jaxmsm.fit_piecewise(table, DYING))
    assert 'sojourn={"2": "weibull"}' in found.attrs["advice"]
    assert found.attrs["advice"] in caplog.messages


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sojourn": "weibull"}, "sojourn is a dict"),
        ({"sojourn": {3: "weibull"}}, "Nobody leaves"),
        ({"sojourn": {2: "lognormal"}}, '"weibull", "gamma", or a number'),
        ({"sojourn": {"1->2": 2, "1->3": 2}}, "two entries"),
        ({"sojourn": {2: "weibull"}, "fixed": {SHAPE: 20}}, "out of this model's reach"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ModelError, match=message):
        jaxmsm.fit_piecewise(fitted()[0], DYING, **options)


def test_bad_entries_and_other_estimators():
    with pytest.raises(jaxmsm.DataError, match="entered it at 1"):
        jaxmsm.fit_piecewise(Visits(fitted()[0].assign(e=1), entered="e"), DYING, sojourn={2: 2})
    with pytest.raises(ModelError, match="fit_smooth"):
        jaxmsm.fit(fitted()[0], DYING, sojourn={2: 2})
    with pytest.raises(ModelError, match="not chi-squared"):
        jaxmsm.likelihood_ratio_test(
            *(
                jaxmsm.fit_piecewise(stays.study("weibull", 0.2, 0.5, 600, 1), DYING, sojourn=x)
                for x in (None, {2: 2})
            )
        )
