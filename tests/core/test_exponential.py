import jax
import numpy as np
from scipy.linalg import expm

from jaxmsm import Model
from jaxmsm.core.continuous.exponential import any_step
from tests.results.fits import piecewise_curves

step = jax.jit(any_step, static_argnums=(3, 4))


def exponentials(generators, size=3):
    """Exponentiate the first states, and let the moves to any others leak."""
    moves = np.moveaxis(generators * (1 - np.eye(3)), 0, -1)[:size]
    starts = np.eye(size)[:, :, None].repeat(len(generators), axis=2)
    with jax.enable_x64(True):
        rows = [step(f, moves[:, :size], moves[:, size:].sum(axis=1), 22, 3.0) for f in starts]
    return np.moveaxis(np.array(rows), -1, 0)


def test_the_exponential_equals_scipy_from_tiny_hazards_to_huge_ones():
    rng = np.random.default_rng(0)
    generators = rng.exponential(size=(14, 3, 3)) * 10.0 ** np.arange(-10, 4)[:, None, None]
    generators -= generators.sum(axis=2)[:, :, None] * np.eye(3)
    np.testing.assert_allclose(exponentials(generators), expm(generators), rtol=1e-9)


def test_a_tiny_chance_of_staying_keeps_its_digits():
    hazards = np.linspace(20, 280, 14)
    generators = hazards[:, None, None] * np.array([[-1, 1, 0], [0, 0, 0], [0, 0, 0.0]])
    np.testing.assert_allclose(np.log(exponentials(generators)[:, 0, 0]), -hazards, rtol=1e-9)


def test_a_fast_loop_with_a_slow_exit_keeps_its_digits():
    """In the limit, a third of the time is spent in the state that has the exit."""
    speeds = 10.0 ** np.arange(13, 27)[:, None, None]
    generators = speeds * np.array([[-1, 1, 0], [2, -2, 0], [0, 0, 0.0]])
    generators[:, 1] += [0, -0.6, 0.6]
    staying = np.exp(-0.6 / 3)
    expected = np.tile([2 / 3 * staying, staying / 3, 1 - staying], (14, 1))
    np.testing.assert_allclose(exponentials(generators)[:, 0], expected, 1e-9)
    np.testing.assert_allclose(exponentials(generators, 2)[:, 0], expected[:, :2], 1e-9)
    curves = piecewise_curves(
        Model("1<->2, 2->3"), 1, [], np.array([[1e20, 2e20, 0.6]]), np.eye(3)[0]
    )
    np.testing.assert_allclose(curves.probabilities(0, np.ones(1))[:, 0], expected[:1], 1e-9)
