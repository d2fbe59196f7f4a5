"""The default solver's compiled building blocks, against SciPy and against dense algebra."""

import jax
import numpy as np
import pytest
from scipy.optimize import isotonic_regression, nnls

from jaxmsm.nonparametric.algorithms import convex_minorant, lbfgs
from jaxmsm.nonparametric.algorithms.bounds import Bounds, multipliers
from jaxmsm.nonparametric.algorithms.preconditioner import BandedVariables, Preconditioner


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


@pytest.mark.parametrize("regress", [convex_minorant.by_stack, convex_minorant.by_rounds])
@pytest.mark.parametrize("seed", range(5))
def test_isotonic_regression_equals_scipys(regress, seed):
    rng, shape = np.random.default_rng(seed), (3, 80)
    weight = np.exp(rng.normal(0, 3, shape))
    total = weight * (rng.normal(size=shape) + np.linspace(-1, 5, 80))
    begins, free = np.broadcast_to(np.arange(80) == 0, shape), rng.random(shape) < 0.3 + seed / 5
    expected = np.zeros(shape)
    for row, starts in enumerate(map(np.flatnonzero, free | begins)):
        weights, totals = (np.add.reduceat(part[row], starts) for part in (weight, total))
        fitted = isotonic_regression(totals / weights, weights=weights).x
        expected[row, starts] = np.diff(np.maximum(fitted, 0), prepend=0)
    points = convex_minorant.Regressions(*(part.ravel() for part in (weight, total, begins, free)))
    np.testing.assert_allclose(jax.jit(regress)(points).reshape(shape), expected, atol=1e-12)


def nearest_not_negative(position, inverse_curvature):
    root = np.linalg.inv(np.linalg.cholesky(inverse_curvature))
    return nnls(root, root @ position)[0]


@pytest.mark.parametrize("seed", range(5))
def test_the_multipliers_solve_non_negative_least_squares(seed):
    rng = np.random.default_rng(seed)
    # Neighbouring jumps are negatively correlated, since the data fix their running sums.
    differences = np.diff(np.eye(31), axis=0) * np.exp(rng.normal(size=31))
    inverse, unbounded = differences @ differences.T, rng.normal(0.5, 1, 30)
    found = jax.jit(multipliers)(inverse, unbounded)
    expected = nearest_not_negative(unbounded, inverse)
    assert ((expected == 0) != (unbounded < 0)).any()
    np.testing.assert_allclose(unbounded + inverse @ found, expected, atol=1e-10)
    np.testing.assert_array_equal(found > 0, expected == 0)


def test_the_memory_gives_the_steps_of_bfgs_on_its_latest_pairs(monkeypatch):
    monkeypatch.setattr(lbfgs, "_REMEMBERED", 3)
    rng, size = np.random.default_rng(0), 6
    root, first = rng.normal(size=(size, size)), np.diag(rng.uniform(0.5, 2, size))
    curvature, some = root @ root.T + np.eye(size), np.array([4, 0, 3])
    bounds, nothing = Bounds(some, first[np.ix_(some, some)]), np.zeros(3)
    unused = BandedVariables(np.zeros((1, 3), int), nothing[None], nothing, nothing + 1, nothing)
    preconditioner, within = Preconditioner(np.diag(first), unused), jax.jit(lbfgs._Memory.within)

    def visited(position):
        gradient = -curvature @ position
        return lbfgs._Visited(0.0, position, gradient, first @ gradient)

    memory, old, pairs = lbfgs._first_search(np.zeros(size)).memory, visited(np.ones(size)), []
    for keeps in True, True, False, True, True, False, True, True:
        new = visited(rng.normal(size=size))
        memory = jax.jit(lbfgs._Memory.after)(memory, old, new, keeps)
        if keeps:
            pairs.append((new.position - old.position, old.gradient - new.gradient))
            old = new
        s, y = pairs[-1]
        inverse = first * (s @ y) / (y @ first @ y)
        for s, y in pairs[-3:]:
            turn = np.eye(size) - np.outer(s, y) / (s @ y)
            inverse = turn @ inverse @ turn.T + np.outer(s, s) / (s @ y)
        np.testing.assert_allclose(memory.direction(old), inverse @ old.gradient, atol=1e-10)

        trial, block = rng.normal(-0.5, 1, size), inverse[np.ix_(some, some)]
        nearest = nearest_not_negative(trial[some], block)
        expected = trial + inverse[:, some] @ np.linalg.solve(block, nearest - trial[some])
        found = within(memory, bounds, trial, preconditioner)
        np.testing.assert_allclose(found, expected, atol=1e-10)
        np.testing.assert_array_equal(found[some] == 0, nearest == 0)


def test_the_preconditioner_is_its_dense_formula():
    rng, size = np.random.default_rng(0), 7
    follows, place = np.array([0.0, 1, 1, 0, 1]), rng.integers(size, size=(2, 5))
    effect, coupling, own = rng.normal(size=(2, 5)), rng.random(5) * follows, rng.random(size)
    curvature = 3 * np.eye(5) - np.diag(coupling[1:], 1) - np.diag(coupling[1:], -1)
    acts = np.zeros((size, 5))
    np.add.at(acts, (place, np.arange(5)), effect)
    acts = acts @ (np.eye(5) - np.diag(follows[1:], -1))
    found = Preconditioner(own, BandedVariables(place, effect, follows, np.full(5, 3.0), coupling))
    dense, some = acts @ np.linalg.solve(curvature, acts.T), np.unique(place)[1:]
    whole = jax.vmap(found.times)(np.eye(size))
    np.testing.assert_allclose(whole, np.diag(own) + dense, atol=1e-13)
    np.testing.assert_allclose(found.variables.block(some), dense[np.ix_(some, some)], atol=1e-13)
