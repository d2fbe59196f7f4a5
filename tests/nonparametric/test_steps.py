"""The default solver's building blocks, against SciPy and against dense algebra."""

import jax
import numpy as np
import pytest
from scipy.optimize import nnls
from scipy.sparse import csr_array

from jaxmsm.core.discrete.hazards import to_matrices
from jaxmsm.nonparametric.algorithms import bounds, lbfgs
from jaxmsm.nonparametric.algorithms.tridiagonal import Banded
from jaxmsm.nonparametric.objectives.evaluation import Parameters
from tests.nonparametric.test_runs_of_bins import one_move_a_bin


def nearest_not_negative(position, inverse_curvature):
    root = np.linalg.inv(np.linalg.cholesky(inverse_curvature))
    return nnls(root, root @ position)[0]


@pytest.mark.parametrize("seed", range(5))
def test_the_multipliers_solve_non_negative_least_squares(seed):
    rng = np.random.default_rng(seed)
    # Neighbouring jumps are negatively correlated, since the data fix their running sums.
    differences = np.diff(np.eye(31), axis=0) * np.exp(rng.normal(size=31))
    inverse, unbounded = differences @ differences.T, rng.normal(0.5, 1, 30)
    found = bounds.multipliers(inverse, unbounded)
    expected = nearest_not_negative(unbounded, inverse)
    assert ((expected == 0) != (unbounded < 0)).any()
    np.testing.assert_allclose(unbounded + inverse @ found, expected, atol=1e-10)
    np.testing.assert_array_equal(found > 0, expected == 0)


@pytest.mark.filterwarnings("ignore::jaxmsm.DataWarning")
def test_vanishing_jumps_reach_zero_exactly_and_no_less(monkeypatch):
    objective, hazards = one_move_a_bin(np.random.default_rng(0))
    with jax.enable_x64(True):
        start = objective.evaluate(
            to_matrices(hazards / 4, objective.graph), Parameters(np.zeros(3))
        )
        found = lbfgs.lbfgs(start, 10, 0.0)
        monkeypatch.setattr(bounds, "_MOST_BOUNDED", 0)
        as_squares = lbfgs.lbfgs(start, 10, 0.0)
    np.testing.assert_array_equal(as_squares.jumps > 0, start.jumps > 0)
    assert np.count_nonzero(found.jumps) < np.count_nonzero(start.jumps)
    assert found.jumps.min() == 0
    assert found.log_likelihood > start.log_likelihood


def test_the_memory_gives_the_steps_of_bfgs_on_its_latest_pairs(monkeypatch):
    monkeypatch.setattr(lbfgs, "_REMEMBERED", 3)
    monkeypatch.setattr(lbfgs, "_LEAST_SCALE", 0)
    rng, size = np.random.default_rng(0), 6
    root, first = rng.normal(size=(size, size)), np.diag(rng.uniform(0.5, 2, size))
    curvature, some = root @ root.T + np.eye(size), np.array([4, 0, 3])

    def preconditioner(gradient):
        return first @ gradient

    preconditioner.block = first[np.ix_(some, some)]
    memory, pairs = lbfgs.Memory(preconditioner, size), []
    for s in rng.normal(size=(6, size)):
        y, gradient = curvature @ s, rng.normal(size=size)
        memory.add(s, y, first @ y)
        pairs.append((s, y))
        inverse = first * (s @ y) / (y @ first @ y)
        for s, y in pairs[-3:]:
            turn = np.eye(size) - np.outer(s, y) / (s @ y)
            inverse = turn @ inverse @ turn.T + np.outer(s, s) / (s @ y)
        found = memory.times(gradient, first @ gradient)
        np.testing.assert_allclose(found, inverse @ gradient, atol=1e-10)

        trial, block = rng.normal(-0.5, 1, size), inverse[np.ix_(some, some)]
        nearest = nearest_not_negative(trial[some], block)
        expected = trial + inverse[:, some] @ np.linalg.solve(block, nearest - trial[some])
        found = memory.within(trial, some)
        np.testing.assert_allclose(found, expected, atol=1e-10)
        np.testing.assert_array_equal(found[some] == 0, nearest == 0)


def test_a_banded_term_is_its_dense_formula():
    rng = np.random.default_rng(0)
    follows, changes = np.array([0, 1, 1, 0, 1], bool), rng.normal(size=(7, 5))
    summed, single = rng.random((2, 5))
    sums = np.linalg.inv(np.eye(5) - np.diag(follows[1:], -1))
    curvature = sums.T @ np.diag(summed) @ sums + np.diag(single)
    dense, some = changes @ np.linalg.solve(curvature, changes.T), np.array([1, 4, 5])
    found = Banded(csr_array(changes), follows, summed, single)
    np.testing.assert_allclose([found(row) for row in np.eye(7)], dense, atol=1e-13)
    np.testing.assert_allclose(found.block(some), dense[np.ix_(some, some)], atol=1e-13)
