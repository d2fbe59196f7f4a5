"""Steps by the method of scoring, in a trust region.

Each step maximises a quadratic model of the objective, among the steps that change the log
intensities by no more than a radius, in root mean square (Moré and Sorensen 1983). So the search is
the same however a model is parametrised, and never asks for absurd intensities. The model's
curvature is

- far from the maximum, the `Evaluation.guide`, which comes with the gradient at little cost;
- near it, that matrix with corrections from the changes in the gradient (symmetric rank-one
  updates: Nocedal and Wright 2006, section 6.2);
- the Hessian itself, if those are slow.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import eigh
from scipy.optimize import brentq

from jaxmsm.fitting import boundaries
from jaxmsm.fitting.objective import Point

# A step of this size in the log intensities is near enough for the curvature to stay the same.
NEAR = 0.2
# A search that has taken this many steps is slow.
SLOW = 15
_SMALLEST_RADIUS = 1e-12


def metric_at(point: Point) -> np.ndarray:
    """Give the matrix that measures a step, in which every value counts for something."""
    gram = point.likelihood.gram(point.vector)
    # A long step that changes nothing to first order is safe only in a linear model.
    least = 1e-3 if point.process.linear else 0.1 / np.maximum(point.vector**2, 1.0)
    return gram + np.diag(least + 1e-10 * np.diag(gram))


class Quadratic:
    """The objective's quadratic model, in the generalised eigenbasis of curvature and metric."""

    def __init__(self, point: Point, curvature: np.ndarray, metric: np.ndarray) -> None:
        self.curvature = whole = point.reduced(curvature + point.penalty_hessian(exact=False))
        # A very strong penalty would swamp the digits of the other directions.
        extra = 1e-6 * np.diag(np.abs(np.diag(whole))) / point.n_subjects
        strengths, self.axes = eigh(whole, point.reduced(metric) + extra)
        # Where the objective seems to bend upwards, the guide is more often wrong than right.
        self.strengths = np.abs(strengths)
        self.slopes = point.score @ self.axes

    @property
    def variances(self) -> np.ndarray:
        return self.axes**2 @ (1 / np.maximum(self.strengths, 1e-12))

    def step(self, radius: float) -> tuple[np.ndarray, float, float]:
        """Give the best step within the radius, the gain that it promises, and its length."""
        if not self.slopes.any():
            return self.slopes, 0.0, 0.0
        strengths = self.strengths + 1e-12 * self.strengths.mean() + 1e-12

        def excess(log_damping: float) -> float:
            return float(np.linalg.norm(self.slopes / (strengths + np.exp(log_damping))) - radius)

        damping = 0.0
        if excess(-60.0) > 0:
            enough = np.log(2 * np.linalg.norm(self.slopes) / radius)
            damping = np.exp(brentq(excess, -60.0, enough, xtol=1e-9))
        step = self.slopes / (strengths + damping)
        promised = step @ (self.slopes - self.strengths * step / 2)
        return self.axes @ step, float(promised), float(np.linalg.norm(step))


class TrustRegion:
    """What a search remembers from one step to the next.

    Attributes
    ----------
    metric, radius
        A step d is trusted if the root of d' metric d is within the radius.
    correction
        What to add to the `Evaluation.guide`, for a better curvature.
    count, since_hessian
        The steps taken, in all and since the Hessian was last computed.
    near
        Whether the last step was no longer than `NEAR`.
    inside
        Whether it was near, or promised little, so that the maximum is in sight.
    """

    def __init__(self, point: Point) -> None:
        self.metric, self.radius = metric_at(point), 1.0
        self.correction = np.zeros_like(self.metric)
        self.count = self.since_hessian = 0
        self.near = self.inside = False

    @property
    def collapsed(self) -> bool:
        return not self.radius > _SMALLEST_RADIUS

    def widen(self, radius: float) -> None:
        """Allow at least this radius, as after a change that moves the maximum."""
        self.radius = max(self.radius, radius)

    def scaled(self, point: Point) -> Point:
        """Give the point with its `Point.scale` from this metric."""
        return replace(point, scale=np.sqrt(np.diag(self.metric)))

    def model(self, point: Point) -> Quadratic:
        return Quadratic(point, point.at.guide + self.correction, self.metric)

    def is_level(self, point: Point, model: Quadratic, tol: float) -> bool:
        """Tell whether the scores are within ``tol``, and a further step would gain nothing."""
        promised = model.step(max(self.radius, 1.0))[1]
        return promised <= max(tol / 10, _rounding(point)) and point.violation <= tol

    def step(self, point: Point, model: Quadratic) -> tuple[Point, bool]:
        """Try one step, and adjust the radius. Give the point then, and whether it has moved."""
        step, promised, length = model.step(self.radius)
        fraction = boundaries.fraction_within_bounds(point, step)
        step = fraction * step
        promised = fraction * promised
        length = max(fraction, 0.5) * length
        trial = point.moved_to(point.vector + point.tangent @ step)
        if not np.isfinite(trial.objective) or not np.isfinite(
            trial.at.guide.sum() + trial.score.sum()
        ):
            self.radius = length / 4
            return point, False
        if trial.likelihood is not point.likelihood and trial.objective > point.objective - 1:
            point = point.on(trial.likelihood)  # Both must be measured with the same steps in time.
        if length > NEAR / 4 and trial.objective - point.objective < promised / 2:
            trial, step = self._down_the_valley(trial, step, length / 3)

        if abs(gain := trial.objective - point.objective) <= _rounding(point):
            # The gain is below rounding error, so estimate it from the mean of the two gradients.
            gain = float(step @ (point.score + trial.score)) / 2
        if gain < promised / 4:
            self.radius = length / 4
        elif gain > promised * 3 / 4:
            self.widen(2 * length)
        if length <= NEAR:
            expected = model.curvature + point.reduced(trial.at.guide - point.at.guide) / 2
            change = _rank_one(expected, step, point.score - trial.score, point.scale[point.free])
            self.correction[np.ix_(point.free, point.free)] += change
        if not gain >= 0:
            return point, False

        self.count, self.since_hessian = self.count + 1, self.since_hessian + 1
        self.near = length <= NEAR
        self.inside = length <= NEAR or promised < 0.1
        if not self.near:
            self.correction[:] = 0.0
        return trial, True

    def _down_the_valley(
        self, trial: Point, step: np.ndarray, radius: float
    ) -> tuple[Point, np.ndarray]:
        """A valley may bend, and a second step from the side of it leads back to its floor."""
        second = self.model(trial).step(radius)[0]
        second = second * boundaries.fraction_within_bounds(trial, second)
        other = trial.moved_to(trial.vector + trial.tangent @ second)
        if other.objective > trial.objective and np.isfinite(other.at.guide).all():
            return other, step + second
        return trial, step

    def refreshed(self, point: Point, n_free: int) -> Point:
        """Take the Hessian if the search is slow, and a new metric if the model is not linear."""
        if self.near and self.since_hessian >= SLOW + n_free // 2:
            self.correction = _if_finite(point.information() - point.at.guide, self.correction)
            self.since_hessian = 0
        if point.process.linear or not is_power_of_two(self.count):
            return point
        self.metric = _if_finite(metric_at(point), self.metric)
        return self.scaled(point)


def is_power_of_two(count: int) -> bool:
    """Costly checks are made at such counts of steps, and so ever more rarely. 0 is one too."""
    return count & (count - 1) == 0


def _rounding(point: Point) -> float:
    """Give the rounding error of the objective."""
    return 1e-13 * (abs(point.objective) + point.n_subjects)


def _if_finite(matrix: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
    return matrix if np.isfinite(matrix).all() else otherwise


def _rank_one(
    curvature: np.ndarray, step: np.ndarray, fall: np.ndarray, scale: np.ndarray
) -> np.ndarray | float:
    """Give the change of the curvature that explains the fall in the gradient over a step."""
    missed = fall - curvature @ step
    along = missed @ step
    if not abs(along) > 1e-3 * np.linalg.norm(missed / scale) * np.linalg.norm(step * scale):
        return 0.0
    return np.outer(missed, missed) / along
