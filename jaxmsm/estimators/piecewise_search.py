"""Maximise the piecewise-constant likelihood. Call these with 64-bit JAX enabled."""

from dataclasses import dataclass, field

import jax
import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp

from jaxmsm.core import piecewise
from jaxmsm.estimators.piecewise_layout import Problem

_NEWTON_STEPS = 50
# An intensity that explains fewer moves than this is tried at zero.
_FEW_MOVES = 1e-3
_NO_LOSS = 1e-7
_SMALL_STEP = 1e-4


class Surface:
    """The log-likelihood of one weighting of the subjects.

    A point holds the intensities, period by period, and then the coefficients. Weights are scaled
    to a mean of 1, so that no threshold depends on their unit.
    """

    def __init__(self, problem: Problem, weights: np.ndarray) -> None:
        self.n = len(weights)
        self.n_rates = problem.moves.size
        self.is_rate = np.arange(self.n_rates + len(problem.reach)) < self.n_rates
        self.exposure = np.append(problem.exposure + 0.5, np.ones(len(problem.reach)))
        pooled = (problem.moves.sum(axis=0) + 0.5) / (problem.exposure.sum(axis=0) + 0.5)
        # Each period leans on the pooled rate by one move's worth, so that none starts at zero.
        rates = (problem.moves + 1) / (problem.exposure + 1 / pooled)
        self.start = np.append(rates, np.zeros(len(problem.reach)))
        self.reach = np.append(np.ones(self.n_rates), problem.reach)
        # Roughly the square root of the information in the root of a rate, or in a coefficient.
        moves = np.zeros(len(problem.reach) + 1)
        slots = np.asarray(problem.layout.slots)
        np.add.at(moves, slots, np.broadcast_to(problem.moves.sum(axis=0), slots.shape))
        self.scale = np.append(2 * np.sqrt(problem.exposure + 0.5), np.sqrt(moves[:-1] + 1))
        self._data = jax.device_put(
            (problem.layout, problem.chain_weights(weights / weights.mean()))
        )
        self._latest: tuple[bytes, float, np.ndarray] = b"", 0.0, np.zeros(0)
        self._stiff = False
        self._layout = problem.layout

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """Give the value and the gradient."""
        if point.tobytes() != self._latest[0]:
            value, gradient, hazard = piecewise.value_and_gradient[False](point, *self._data)
            self._stiff = not float(hazard) <= piecewise.QUICK_HAZARD
            if self._stiff:
                value, gradient, _ = piecewise.value_and_gradient[True](point, *self._data)
            self._latest = point.tobytes(), float(value), np.asarray(gradient)
        return self._latest[1:]

    def free(self, point: np.ndarray) -> np.ndarray:
        """Mark the parameters that are not on the boundary."""
        return ~self.is_rate | (point > 0)

    def moved(self, point: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Take a step in the logs of the intensities, and in the coefficients."""
        return np.where(self.is_rate, point * np.exp(np.minimum(step, 200.0)), point + step)

    def score(self, point: np.ndarray) -> np.ndarray:
        """Give the gradient in the logs of the intensities, and in the coefficients."""
        return self(point)[1] * np.where(self.is_rate, point, 1.0)

    def information(self, point: np.ndarray) -> np.ndarray:
        """Give minus the Hessian, in the coordinates of `score`."""
        stretch = np.where(self.is_rate, point, 1.0)
        hessian = np.diag(self.score(point) * self.is_rate)
        for k in np.flatnonzero(stretch):
            direction = stretch * (np.arange(len(point)) == k)
            column = piecewise.hessian_column[self._stiff](point, direction, *self._data)
            hessian[k] += stretch * np.asarray(column)
        return -(hessian + hessian.T) / 2

    def crude(self, point: np.ndarray) -> np.ndarray:
        """Give the starting intensities, lowered to make up for large hazard ratios."""
        if self.is_rate.all():
            return self.start
        pieces = self._layout.pieces
        effects = np.append(point[self.n_rates :], 0.0)[np.asarray(self._layout.slots)]
        log_ratios = effects.T @ np.asarray(pieces.covariates)
        log_means = logsumexp(log_ratios, axis=1, b=pieces.duration / np.sum(pieces.duration))
        return self.start * np.resize(np.exp(-np.maximum(log_means, 0.0)), len(point))

    def expected_moves(self, point: np.ndarray) -> np.ndarray:
        """Give the expected number of moves along each transition, given the visits.

        Multiplying a transition's own entry in the matrices by c, and not the diagonal, multiplies
        a path's likelihood by c for each such move. So the number is the log-likelihood's slope in
        log c.
        """
        value, (layout, weights), moves = self(point)[0], self._data, np.asarray(self._layout.moves)
        generator, found = np.asarray(self._layout.generator), []
        for own in np.eye(moves.shape[2]):
            factors = np.exp(-_SMALL_STEP * own * moves)
            changed = layout._replace(moves=moves * factors, generator=generator * factors)
            lower = piecewise.value_and_gradient[self._stiff](
                point, *jax.device_put((changed, weights))
            )
            found.append((value - float(lower[0])) / _SMALL_STEP)
        return np.array(found)

    def violation(self, point: np.ndarray) -> float:
        """Give the largest score per subject, counting an intensity at zero that wants to rise."""
        rising = np.where(self.free(point), 0.0, self(point)[1])
        if (rising > 0).any():
            rising *= self.crude(point)
        return float(np.maximum(np.abs(self.score(point)), rising).max()) / self.n


@dataclass
class Search:
    """Where a search stands, and the value and violation at the start and after each update."""

    surface: Surface
    point: np.ndarray
    values: list[float] = field(default_factory=list)
    violations: list[float] = field(default_factory=list)

    @property
    def n_iter(self) -> int:
        return len(self.values) - 1

    def accept(self, point: np.ndarray) -> None:
        self.point = point
        self.values.append(self.surface(point)[0])
        self.violations.append(self.surface.violation(point))


def maximise(surface: Surface, tol: float, max_iter: int) -> Search:
    """Climb by L-BFGS, put vanishing intensities at zero, and finish by Newton's method."""
    search = Search(surface, surface.start)
    search.accept(surface.start)
    # Well inside the criterion, so that a parameter that runs off has gone far enough to tell.
    aim = tol * np.sqrt(surface.n)
    while search.n_iter < max_iter:
        before = search.values[-1]
        # L-BFGS crawls after a coefficient that runs off, which Newton's method follows in strides.
        _quasi_newton(search, tol, min(max_iter - search.n_iter, 40 + 2 * len(surface.start)))
        _settle_zeros(search)
        if np.abs(surface.score(search.point)).max() > aim and search.n_iter < max_iter:
            _newton(search, aim, min(max_iter - search.n_iter, _NEWTON_STEPS))
            _settle_zeros(search)
        if search.violations[-1] <= tol or search.values[-1] <= before + _NO_LOSS:
            break
    return search


def _quasi_newton(search: Search, tol: float, max_iter: int) -> None:
    """Work in the roots of the intensities, where zero is an ordinary point and scales agree."""
    surface = search.surface
    is_rate, scale = surface.is_rate, surface.scale

    def point_at(x: np.ndarray) -> np.ndarray:
        return np.where(is_rate, (x / scale) ** 2, x / scale)

    def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = surface(point_at(x))
        return -value, -gradient * np.where(is_rate, 2 * x / scale, 1.0) / scale

    # Zero is stationary in these coordinates, so an intensity that wants to leave it needs a push.
    rising = ~surface.free(search.point) & (surface(search.point)[1] > 0)
    start = np.where(rising, 1e-6 * surface.crude(search.point), search.point)
    minimize(
        loss,
        np.where(is_rate, np.sqrt(np.abs(start)), start) * scale,
        jac=True,
        method="L-BFGS-B",
        callback=lambda x: search.accept(point_at(x)),
        options={"maxiter": max_iter, "gtol": tol / 2, "ftol": 1e-15, "maxcor": 30},
    )


def _newton(search: Search, aim: float, max_iter: int) -> None:
    surface, origin = search.surface, search.point
    free = surface.free(origin)
    embed = np.eye(len(origin))[:, free]

    def point_at(x: np.ndarray) -> np.ndarray:
        return surface.moved(origin, embed @ x)

    minimize(
        lambda x: (-surface(point_at(x))[0], -surface.score(point_at(x))[free]),
        np.zeros(free.sum()),
        jac=True,
        hess=lambda x: surface.information(point_at(x))[np.ix_(free, free)],
        method="trust-exact",
        callback=lambda x: search.accept(point_at(x)),
        options={"maxiter": max_iter, "gtol": aim, "max_trust_radius": 10.0},
    )


def _settle_zeros(search: Search) -> None:
    """Zero each parameter that the likelihood does not need: it vanishes, or has no bearing."""
    surface, point = search.surface, search.point
    tried = point == 0
    while True:
        value = surface(point)[0]
        vanishing = surface.is_rate & (point * surface.exposure < _FEW_MOVES)
        candidates = ~tried & (vanishing | (np.abs(surface.score(point)) < 1e-12))
        if not candidates.any():
            break
        tried |= candidates
        for k in np.flatnonzero(candidates):
            trial = point * (np.arange(len(point)) != k)
            if surface(trial)[0] >= value - _NO_LOSS - 1e-14 * abs(value):
                point = trial
    del search.values[-1], search.violations[-1]
    search.accept(point)
