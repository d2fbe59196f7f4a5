"""Chains in which the subject stays in one state have a pass of their own, in closed form."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.optimize import minimize

import jaxmsm
from jaxmsm.fitting.blocks import PassKind
from jaxmsm.fitting.runtime import numerics
from jaxmsm.results.at_maximum import fitted_point
from jaxmsm.results.subjects import data_of
from jaxmsm.simulation import RandomVisits, Weibull

# A dated state that can be left, a dated end and an undated end.
MODEL = jaxmsm.Model("a->b, a->c, b->c, a->gone, b->dead, c->dead", exact=["c", "dead"])


def study(model, rates, n):
    rng = np.random.default_rng(0)
    options = {"visits": RandomVisits(6, 3, end=10), "covariates": {"x": rng.normal(size=n)}}
    return jaxmsm.simulate(model, rates, n, seed=rng, **options)


def point_of(fit):
    return fitted_point(fit, *data_of(fit, None))


@pytest.mark.parametrize("shape", ["constant", "gompertz"])
def test_the_closed_form_is_the_forward_pass(shape):
    visits = study(MODEL, [0.08, 0.04, 0.1, 0.03, 0.1, 0.2], 900)
    fit = jaxmsm.fit_parametric(visits, MODEL, shape, covariates="x")
    with numerics():
        point = point_of(fit)
        stays = [laid for laid in point.likelihood.blocks() if laid.kind == PassKind.STAY]
        dated = 0
        for laid in stays:
            inputs, real = laid.inputs(point.vector), laid.step >= 0
            found, expected = (x.run(inputs) for x in (laid, replace(laid, kind=PassKind.GENTLE)))
            dated += found.moves.sum(axis=1)
            # Its speed may be overstated, which at worst takes more steps than are needed.
            assert (found.forward.fastest >= expected.forward.fastest - 1e-12).all()
            arrived = expected.forward.arrived * expected.forward.started
            same = expected.forward._replace(fastest=found.forward.fastest, arrived=arrived)
            expected = expected._replace(forward=same)
            for own, other in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
                own, other = (x.reshape(-1, len(real))[:, real] for x in (own, other))
                np.testing.assert_allclose(own, other, atol=1e-10)
    # From a, an unseen move to b may have come first.
    assert (dated > 0).tolist() == [False, False, True, False, True, True]


def test_a_study_of_stays_alone_has_the_weibull_regression_of_its_deaths():
    model = jaxmsm.Model("alive->dead", exact=["dead"])
    visits = study(model, [Weibull(1.5, 8)], 900)
    fit = jaxmsm.fit_parametric(visits, model, "weibull", covariates="x")
    with numerics():
        assert {laid.kind for laid in point_of(fit).likelihood.blocks()} == {PassKind.STAY}
    last = visits.groupby("id").last()

    def loss(values):
        shape = np.exp(values[0])
        times = stats.weibull_min(shape, scale=np.exp(values[1] - values[2] * last["x"] / shape))
        each = times.logpdf(last["time"]), times.logsf(last["time"])
        return -np.where(last["state"] == "dead", *each).sum()

    best, steps = minimize(loss, [0.0, 2.0, 0.0]), 1e-4 * np.eye(3)
    information = [
        [sum(j * k * loss(best.x + j * a + k * b) for j in (1, -1) for k in (1, -1)) for a in steps]
        for b in steps
    ]
    error = np.linalg.inv(np.array(information) / 4e-8)[2, 2] ** 0.5
    (row,) = fit.coefficients().itertuples()
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-3)
    assert (row.estimate, row.std_error) == pytest.approx((best.x[2], error), abs=1e-5)
