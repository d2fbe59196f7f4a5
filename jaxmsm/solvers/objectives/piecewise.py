"""The objective of piecewise-constant intensities. Use it with 64-bit JAX enabled.

It gives the score and the observed information in the logs of the intensities and in the
coefficients.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from jaxmsm.core.continuous.derivatives import Intensities
from jaxmsm.fitting.likelihood import Layout, Likelihood


@dataclass(frozen=True, eq=False)
class PiecewiseStudy:
    """A study, with what sets the start and the scales of its search.

    Attributes
    ----------
    rates
        Gives the intensity model whose parameters have these units.
    moves, exposure : float [periods, transitions]
        Crude counts, with time in ``time_unit``, which is also the unit of the fitted rates.
    slots, covariates
        Each column's coefficients, [columns, transitions], and its values, [pieces, columns].
    """

    layout: Layout
    rates: Callable[[np.ndarray], Intensities]
    moves: np.ndarray
    exposure: np.ndarray
    time_unit: float
    slots: np.ndarray
    covariates: np.ndarray


class PiecewiseObjective:
    """The log-likelihood of one weighting of the subjects.

    A point holds the intensities, period by period, and then the coefficients, among which the
    logits of any recording count, and come last. Weights are scaled to a mean of 1, so that no
    threshold depends on their unit.
    """

    def __init__(self, study: PiecewiseStudy, weights: np.ndarray) -> None:
        slots, self.n_logits = study.slots, study.layout.study.n_logits
        count = slots.max(initial=-1) + 1 + self.n_logits
        self.n = len(weights)
        self.n_rates = study.moves.size
        self.is_rate = np.arange(self.n_rates + count) < self.n_rates
        self.exposure = np.append(study.exposure + 0.5, np.ones(count))
        pooled = (study.moves.sum(axis=0) + 0.5) / (study.exposure.sum(axis=0) + 0.5)
        # Each period leans on the pooled rate by one move's worth, so that none starts at zero.
        rates = (study.moves + 1) / (study.exposure + 1 / pooled)
        self.start = np.append(rates, np.zeros(count))
        reach, moves = np.zeros((2, count + 1))
        np.maximum.at(reach, slots, np.abs(study.covariates).max(axis=0)[:, None])
        self.reach = np.append(np.ones(self.n_rates), reach[:-1])
        logits = slice(count - self.n_logits, count)
        self.reach[self.n_rates :][logits], moves[logits] = 1.0, study.moves.sum() / 20
        # Roughly the square root of the information in the root of a rate, or in a coefficient.
        np.add.at(moves, slots, np.broadcast_to(study.moves.sum(axis=0), slots.shape))
        self.scale = np.append(2 * np.sqrt(study.exposure + 0.5), np.sqrt(moves[:-1] + 1))
        self._study, self._units = study, np.where(self.is_rate, 1 / study.time_unit, 1.0)
        self.likelihood = Likelihood(study.layout, self._rates(1.0), weights / weights.mean())
        self._latest = b"", (0.0, np.zeros(0), np.zeros(0))

    def _rates(self, factors: np.ndarray | float) -> Intensities:
        return self._study.rates((self._units * factors)[: len(self._units) - self.n_logits])

    def _evaluate(self, point: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        if point.tobytes() != self._latest[0]:
            self._latest = point.tobytes(), self.likelihood.value_and_gradient(point)
        return self._latest[1]

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """Give the value and the gradient."""
        return self._evaluate(point)[:2]

    def free(self, point: np.ndarray) -> np.ndarray:
        """Mark the parameters that are not on the boundary."""
        return ~self.is_rate | (point > 0)

    def moved(self, point: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Take a step in the logs of the intensities, and in the coefficients."""
        return np.where(self.is_rate, point * np.exp(np.minimum(step, 200.0)), point + step)

    def score(self, point: np.ndarray) -> np.ndarray:
        """Give the gradient in the logs of the intensities, and in the coefficients."""
        return self(point)[1] * np.where(self.is_rate, point, 1.0)

    def subject_scores(self, point: np.ndarray) -> np.ndarray:
        """Give each subject's own `score`."""
        return self.likelihood.subject_scores(point) * np.where(self.is_rate, point, 1.0)

    def information(self, point: np.ndarray) -> np.ndarray:
        """Give minus the Hessian, in the coordinates of `score`."""
        # With each intensity as its own unit, no curvature overflows however small it is.
        rates = self._rates(np.where(self.is_rate, point, 1.0))
        information = self.likelihood.information(np.where(self.is_rate, 1.0, point), rates)
        return information - np.diag(self.score(point) * self.is_rate)

    def crude(self, point: np.ndarray) -> np.ndarray:
        """Give the starting intensities, lowered to make up for large hazard ratios."""
        if self.is_rate.all():
            return self.start
        study, pieces = self._study, self._study.layout.study.pieces
        log_ratios = study.covariates @ np.append(point[self.n_rates :], 0.0)[study.slots]
        durations = (pieces.right - pieces.left)[:, None]
        log_means = logsumexp(log_ratios, axis=0, b=durations / durations.sum())
        return self.start * np.resize(np.exp(-np.maximum(log_means, 0.0)), len(point))

    def expected_moves(self, point: np.ndarray) -> np.ndarray:
        """Give the expected number of moves along each transition, given the visits."""
        return self._evaluate(point)[2]

    def violation(self, point: np.ndarray) -> float:
        """Give the largest score per subject, counting an intensity at zero that wants to rise."""
        rising = np.where(self.free(point), 0.0, self(point)[1])
        if (rising > 0).any():
            rising *= self.crude(point)
        return float(np.maximum(np.abs(self.score(point)), rising).max()) / self.n
