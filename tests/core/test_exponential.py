import jax
import numpy as np
import pytest
from scipy.linalg import expm

from jaxmsm import Model
from jaxmsm.core.continuous.exponential import any_step, summed, uniformised
from jaxmsm.core.continuous.scanning import scan_first
from jaxmsm.core.continuous.sparsity import Sparsity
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


PATTERNS = {
    "a ladder": np.eye(7, k=1) + np.eye(7, k=-1),
    "one state leads to all": np.outer(np.arange(7) == 2, np.arange(7) != 2),
    "all lead to one state": np.outer(np.arange(7) != 2, np.arange(7) == 2),
    "at random": (np.random.default_rng(1).random((7, 7)) < 0.25) * (1 - np.eye(7)),
}


@pytest.mark.parametrize("name", PATTERNS)
def test_a_series_of_few_cells_has_scipys_value_and_gradient(name):
    rng, pattern = np.random.default_rng(0), PATTERNS[name] > 0
    moves, exits, (start, end) = rng.random((7, 7)) * pattern, rng.random(7), rng.random((2, 7))
    sparsity, generator = Sparsity(pattern | np.eye(7, dtype=bool)), moves - np.diag(exits)
    assert sparsity.dense == (name == "all lead to one state")

    def total(moves):
        packed = moves[sparsity.rows, np.arange(7), None]
        matrices, (shift,) = uniformised(packed, exits[:, None], sparsity)
        return end @ summed(sparsity, 30, start[:, None], matrices, True)[:, 0] / np.e**shift

    with jax.enable_x64(True):
        value, gradient = map(np.asarray, jax.jit(jax.value_and_grad(total))(moves))
    assert value == pytest.approx(start @ expm(generator) @ end, rel=1e-12)
    # The corner of this exponential is the derivative (Van Loan 1978).
    doubled = np.block([[generator.T, np.outer(start, end)], [0 * generator, generator.T]])
    expected = expm(doubled)[:7, 7:]
    np.testing.assert_allclose(gradient[pattern], expected[pattern], 1e-11)


def test_a_scan_that_stops_early_has_the_gradient_of_its_rows():
    def multiply(carried, marks, row):
        return carried * row ** marks[0], ()

    def total(start, rows):
        return scan_first(multiply, 3, start, (np.arange(1.0, 6.0)[:, None],), rows[:, None])[
            0
        ].sum()

    both = jax.jit(jax.value_and_grad(total, (0, 1)))
    value, (of_start, of_rows) = both(np.ones(1), np.full(5, 2.0))
    assert value == of_start == 2 + 8 + 64
    np.testing.assert_allclose(of_rows, [(2 + 8 + 64) / 2, 8 + 64, 64 * 3 / 2, 0, 0], 1e-6)
