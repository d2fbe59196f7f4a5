"""The objective of piecewise-constant intensities. Use it with 64-bit JAX enabled.

It runs `jaxmsm.core.continuous.piecewise`, and gives the score and the observed information in the
logs of the intensities and in the coefficients.
"""

import jax
import numpy as np
from scipy.special import logsumexp

from jaxmsm.core.continuous import piecewise
from jaxmsm.core.continuous.study import PiecewiseStudy

_SMALL_STEP = 1e-4


class PiecewiseObjective:
    """The log-likelihood of one weighting of the subjects.

    A point holds the intensities, period by period, and then the coefficients. Weights are scaled
    to a mean of 1, so that no threshold depends on their unit.
    """

    def __init__(self, study: PiecewiseStudy, weights: np.ndarray) -> None:
        self.n = len(weights)
        self.n_rates = study.moves.size
        self.is_rate = np.arange(self.n_rates + len(study.reach)) < self.n_rates
        self.exposure = np.append(study.exposure + 0.5, np.ones(len(study.reach)))
        pooled = (study.moves.sum(axis=0) + 0.5) / (study.exposure.sum(axis=0) + 0.5)
        # Each period leans on the pooled rate by one move's worth, so that none starts at zero.
        rates = (study.moves + 1) / (study.exposure + 1 / pooled)
        self.start = np.append(rates, np.zeros(len(study.reach)))
        self.reach = np.append(np.ones(self.n_rates), study.reach)
        # Roughly the square root of the information in the root of a rate, or in a coefficient.
        moves = np.zeros(len(study.reach) + 1)
        slots = np.asarray(study.layout.slots)
        np.add.at(moves, slots, np.broadcast_to(study.moves.sum(axis=0), slots.shape))
        self.scale = np.append(2 * np.sqrt(study.exposure + 0.5), np.sqrt(moves[:-1] + 1))
        self._data = jax.device_put((study.layout, study.chain_weights(weights / weights.mean())))
        self._latest: tuple[bytes, float, np.ndarray] = b"", 0.0, np.zeros(0)
        self._stiff = False
        self._layout = study.layout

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

        Multiplying a transition's own cell in the matrices by c, and not the diagonal, multiplies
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
