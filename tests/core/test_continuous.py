import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxmsm
from jaxmsm import core
from jaxmsm.core.continuous import magnus
from jaxmsm.fitting.blocks import pack
from tests import kolmogorov
from tests.results.fits import frame

pytestmark = pytest.mark.slow

# Loops, a dated state that can be left, a dated end, an undated end and a set.
MODEL = jaxmsm.Model(
    "a<->b, b->c, c->a, a->gone, b->dead, c->dead",
    exact=["c", "dead"],
    state_sets={"well": ["a", "b"]},
)
SIZE = len(MODEL.transitions)


def weibull(params, time, x):
    return params[0] + params[1] * jnp.log(time) + params[2] * x[0]


def random_visits(rng, n=8):
    """Give histories that the model allows, half of them entering late, with a changing z."""
    rows = []
    for subject in range(n):
        time, state = rng.uniform(0.01, 1) * (subject % 2), rng.choice(["a", "b"])
        for _ in range(rng.integers(2, 6)):
            rows.append((subject, time, state, rng.normal()))
            if state in ("gone", "dead"):
                break
            time += rng.uniform(0.1, 1.5)
            state = rng.choice(["a", "b", "well", "well", "gone", "dead", *["c"] * (state != "c")])
    return pd.DataFrame(rows, columns=["id", "time", "state", "z"])


evaluate = jax.jit(core.continuous_log_likelihoods, static_argnums=0)


@pytest.mark.parametrize(("seed", "stiff"), [(0, False), (1, False), (2, True), (3, True)])
def test_random_models_equal_an_ode_solver(seed, stiff):
    rng = np.random.default_rng(seed)
    visits = random_visits(rng)
    params = rng.uniform([-2, -0.7, -0.5], [0, 1, 0.5], (SIZE, 3)).T
    params[1, 0] = -0.7
    params[0, :2] += 7 * stiff
    histories = jaxmsm.prepare_continuous(visits, MODEL, weibull, params, covariates="z")
    with jax.enable_x64(True):
        found = np.asarray(evaluate(weibull, params, histories))

    def rates(time, row):
        return np.exp(params[0] + params[1] * np.log(time) + params[2] * row["z"])

    expected = [kolmogorov.log_likelihood(MODEL, rates, own, 4) for _, own in visits.groupby("id")]
    assert histories.subjects == tuple(range(8))
    np.testing.assert_allclose(found, expected, atol=6e-4)
    assert found.sum() == pytest.approx(sum(expected), abs=6e-4)


def test_both_modes_of_derivative_equal_differences_and_compose_with_vmap():
    rng = np.random.default_rng(0)
    visits, params = random_visits(rng), rng.uniform(-0.7, 0.3, (3, SIZE))
    histories = jaxmsm.prepare_continuous(visits, MODEL, weibull, params, covariates="z")

    def total(params):
        return histories.weights @ core.continuous_log_likelihoods(weibull, params, histories)

    direction = 1e-5 * rng.normal(size=params.shape)
    with jax.enable_x64(True):
        points = np.array([params - direction, params, params + direction])
        values, gradients = jax.jit(jax.vmap(jax.value_and_grad(total)))(points)
        slope = float((gradients[1] * direction).sum())
        assert float(values[2] - values[0]) / 2 == pytest.approx(slope, rel=1e-6)
        assert float(jax.jvp(total, (params,), (direction,))[1]) == pytest.approx(slope, rel=1e-9)


@pytest.mark.parametrize("shape", [0.2, 0.5, 1.0, 3.0])
def test_survival_equals_its_closed_form(shape):
    def log_hazard(shape, time, x):
        return jnp.log(shape) + (shape - 1) * jnp.log(time)

    model = jaxmsm.Model("alive->dead", exact=["dead"])
    visits = frame([(0, "alive"), (1.5, "dead")], [(0.3, "alive"), (2, "alive")])
    histories = jaxmsm.prepare_continuous(visits, model, log_hazard, shape)
    with jax.enable_x64(True):
        found = core.continuous_log_likelihoods(log_hazard, shape, histories)
    expected = [np.log(shape * 1.5 ** (shape - 1)) - 1.5**shape, 0.3**shape - 2**shape]
    np.testing.assert_allclose(found, expected, atol=5e-4)


def test_float32_and_a_wrong_shape_are_refused():
    visits, params = random_visits(np.random.default_rng(0)), np.zeros((3, SIZE))
    histories = jaxmsm.prepare_continuous(visits, MODEL, weibull, params, covariates="z")
    with pytest.raises(RuntimeError, match="float64"):
        core.continuous_log_likelihoods(weibull, params, histories)
    with jax.enable_x64(True), pytest.raises(ValueError, match="must give 7 values"):
        core.continuous_log_likelihoods(weibull, params[:, :2], histories)


def test_the_steps_are_of_fourth_order_and_never_negative():
    from scipy.linalg import expm

    model = jaxmsm.Model("1<->2, 2->3")

    def rates(time):
        return np.exp(np.multiply.outer([1.0, -2.0, 0.5], time))

    def error(steps):
        nodes, weights = magnus.nodes(np.zeros(1), np.ones(1), np.array([steps]), False)
        product = np.eye(3)
        for hazards in np.stack(magnus.halves(rates(nodes) * weights), 1).T.reshape(-1, 3):
            moves = kolmogorov.moves(model, hazards)
            product = product @ expm(moves - np.diag(moves.sum(axis=1)))
        return np.abs(product - kolmogorov.transition_matrix(model, rates, 0, 1)).max()

    assert 13 < error(8) / error(16) < 19
    assert np.min(magnus.halves(np.eye(3)[:, :, None])) >= 0


def test_chains_are_packed_whole_and_with_little_waste():
    lengths = np.random.default_rng(0).geometric(0.1, 2000).clip(max=64)
    first = pack(lengths, 64)
    assert (first // 64 == (first + lengths - 1) // 64).all()
    places = np.concatenate([k + np.arange(n) for k, n in zip(first, lengths, strict=True)])
    assert len(set(places)) == lengths.sum() > 0.98 * places.max()
