"""The log density under JAX's transformations, against a closed form."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxmsm

pytestmark = pytest.mark.slow

# Of 100 subjects who are seen after one unit of time, 30 have moved.
TABLE = pd.DataFrame(
    {"id": np.repeat(range(100), 2), "time": [0, 1] * 100, "state": [1, 2] * 30 + [1, 1] * 70}
)


def closed_form(vector):
    rate = jnp.exp(vector[0])
    prior = jax.scipy.stats.norm.logpdf(vector[0], -2, 0.5)
    return 30 * jnp.log1p(-jnp.exp(-rate)) - 70 * rate + prior


@pytest.fixture(scope="module")
def fit():
    return jaxmsm.fit_piecewise(TABLE, "1->2", priors={"*: rate": (-2, 0.5)})


@pytest.mark.parametrize(
    "transformed",
    [lambda f: f, jax.grad, jax.hessian, lambda f: lambda x: jax.jvp(f, (x,), (x,))[1]],
    ids=["value", "grad", "hessian", "jvp"],
)
def test_it_composes_with_vmap_and_derivatives_even_at_stiff_rates(fit, transformed):
    with jax.enable_x64(True):
        points = jnp.array([[-6.0], [-1.0], [0.5], [3.0]])
        found, expected = (
            jax.jit(jax.vmap(transformed(f)))(points)
            for f in (jaxmsm.log_density(fit), closed_form)
        )
    np.testing.assert_allclose(found, expected, 1e-6)


def test_draws_give_their_percentiles_to_the_tables(fit):
    logs = stats.norm.ppf(np.arange(1, 1000) / 1000, -1, 0.2)
    table = fit.with_draws(logs[:, None]).transition_probabilities(2, from_state=1)
    expected = np.exp(-2 * np.exp(stats.norm.ppf([0.975, 0.025], -1, 0.2)))
    np.testing.assert_allclose(table.loc[0, ["ci_lower", "ci_upper"]].astype(float), expected, 1e-6)


def test_histories_take_constant_rates_and_new_ids_compile_nothing():
    def constant(params, time, x):
        return params

    traced, start = [], jnp.array([-1.0])

    @jax.jit
    def total(histories):
        traced.append(histories)
        each = jaxmsm.core.continuous_log_likelihoods(constant, start, histories)
        return histories.weights @ each

    with jax.enable_x64(True):
        for shift in (0, 1000):
            table = TABLE.assign(id=TABLE["id"] + shift)
            histories = jaxmsm.prepare_continuous(table, "1->2", constant, start, constant=True)
            rate = np.exp(-1)
            assert total(histories) == pytest.approx(30 * np.log1p(-np.exp(-rate)) - 70 * rate)
    assert len(traced) == 1


def test_it_keeps_its_digits_through_a_pickle_in_single_precision():
    table = TABLE.assign(time=TABLE["time"] * (1 + TABLE["id"] / 3e3))
    density = jaxmsm.log_density(jaxmsm.fit_piecewise(table, "1->2"))
    copied = pickle.loads(pickle.dumps(density))
    with jax.enable_x64(True):
        assert copied(density.point) == density(density.point)


def test_a_frailtys_node_at_which_a_stay_underflows_counts_for_nothing():
    fit = jaxmsm.fit_piecewise(TABLE, "1->2", frailty="id", fixed={"frailty: sd": 3.0})
    density, (z, weights) = jaxmsm.log_density(fit), special.roots_hermitenorm(3000)

    def integral(log_rate):
        stay = weights @ np.exp(-np.exp(np.minimum(log_rate + 3 * z, 50))) / weights.sum()
        return 70 * np.log(stay) + 30 * np.log1p(-stay)

    (at,) = density.point + 0.3
    with jax.enable_x64(True):
        value, slope = jax.jit(jax.value_and_grad(density))(jnp.array([at]))
    assert value == pytest.approx(integral(at), abs=0.01)
    assert slope[0] == pytest.approx((integral(at + 0.01) - integral(at - 0.01)) / 0.02, abs=0.05)
