"""Maximise a penalised likelihood by the method of scoring, in a trust region.

Each step maximises a quadratic model of the objective, among the steps that change the log
intensities by no more than a radius, in root mean square (Moré and Sorensen 1983). So the search is
the same however a model is parametrised, and never asks for absurd intensities. The model's
curvature is

- far from the maximum, the `Evaluation.guide`, which comes with the gradient at little cost;
- near it, that matrix with corrections from the changes in the gradient (symmetric rank-one
  updates: Nocedal and Wright 2006, section 6.2);
- the Hessian itself, if those are slow.

Between steps the smoothing is tuned, and `boundaries` are looked for. At the end the steps in time
are checked, by `halving`.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import eigh
from scipy.optimize import brentq

from jaxmsm.fitting import boundaries, halving
from jaxmsm.fitting.likelihood import Evaluation
from jaxmsm.fitting.loop import Solution, iterate
from jaxmsm.fitting.objective import Point
from jaxmsm.process.penalties import SETTLED

# A step of this size in the log intensities is near enough for the curvature to stay the same.
_NEAR = 0.2
_SLOW, _MOST_TUNINGS = 15, 60
# A change in a curve's degrees of freedom.
_NEARLY_SETTLED = 0.3
# On the way to the maximum, the steps in time may leave this error in the log-likelihood.
_HARMLESS = 0.2
_SMALLEST_RADIUS = 1e-12
# A search that gains less than this in so many steps is following a ridge that has no top.
_CREEPING, _PATIENCE = 1e-2, 50


@dataclass(frozen=True)
class Search:
    """When to stop, and whether to check the steps in time and to tune the smoothing.

    Once the smoothing has nearly settled, ``finer`` may give the point in a model with more detail.
    """

    tol: float
    max_iter: int
    checks_steps: bool = True
    tunes: bool = True
    finer: Callable[[Point], Point | None] | None = None


Solver = Callable[[Search, Point, Callable[[Point], None] | None], Solution[Point]]


def finished(_: Point | None, point: Point) -> bool:
    return point.step_error is not None


def metric_at(point: Point) -> np.ndarray:
    """Give the matrix that measures a step, in which every value counts for something."""
    gram = point.likelihood.gram(point.vector)
    # A long step that changes nothing to first order is safe only in a linear model.
    least = 1e-3 if point.likelihood.process.linear else 0.1 / np.maximum(point.vector**2, 1.0)
    return gram + np.diag(least + 1e-10 * np.diag(gram))


def maximise(
    search: Search, first: Point, observe: Callable[[Point], None] | None = None
) -> Solution[Point]:
    """Update until no score per subject exceeds ``tol``, and a further step would gain nothing."""
    first, metric = _measured(first)
    return iterate(first, _updates(search, first, metric), finished, search.max_iter, observe)


def _measured(point: Point) -> tuple[Point, np.ndarray]:
    metric = metric_at(point)
    return replace(point, scale=np.sqrt(np.diag(metric))), metric


def _updates(search: Search, point: Point, metric: np.ndarray) -> Iterator[Point]:
    process, n = point.likelihood.process, point.likelihood.weights.sum()
    limits, spared = process.limits(point.likelihood.study.design), np.zeros(len(metric), bool)
    correction, radius, earlier = np.zeros_like(metric), 1.0, -np.inf
    tuning, count, near, since_hessian = _Tuning(point), 0, 0, 0
    inside = False
    while radius > _SMALLEST_RADIUS:
        if search.tunes and inside and tuning.after is not point.at:
            point, radius = tuning.update(point), max(radius, _NEAR)
        if search.finer and tuning.change < _NEARLY_SETTLED:
            if (refined := search.finer(point)) is not None:
                yield from _updates(search, *_measured(refined))
                return
            search = replace(search, finer=None)
        model = _Quadratic(point, point.at.guide + correction, metric)
        rounding = 1e-13 * (abs(point.objective) + n)
        level = model.step(max(radius, 1.0))[1] <= max(search.tol / 10, rounding)
        if level and point.violation <= search.tol:
            if search.tunes and not tuning.settled:
                point = tuning.update(point)
                continue
            if changed := boundaries.revived(
                point, search.tol * n, spared
            ) or boundaries.with_zeros(point, spared):
                point, radius = changed, max(radius, 1.0)
                continue
            finer, error = _with_finer_steps(point) if search.checks_steps else (point, np.nan)
            if finer.likelihood.fineness == point.likelihood.fineness:
                yield replace(finer, step_error=error)
                return
            point, radius = finer, max(radius, _NEAR)
            tuning.loosen()
            continue

        step, promised, length = model.step(radius)
        share = boundaries.share_within_bounds(point, step)
        step, promised, length = share * step, share * promised, max(share, 0.5) * length
        trial = point.moved_to(point.vector + point.tangent @ step)
        usable = np.isfinite(trial.objective) and np.isfinite(
            trial.at.guide.sum() + trial.score.sum()
        )
        if (
            usable
            and trial.likelihood is not point.likelihood
            and trial.objective > point.objective - 1
        ):
            point = point.on(trial.likelihood)  # Both must be measured with the same steps.
        if usable and length > _NEAR / 4 and trial.objective - point.objective < promised / 2:
            # A valley may bend, and a second step from the side of it leads back to its floor.
            second = _Quadratic(trial, trial.at.guide + correction, metric).step(length / 3)[0]
            second = second * boundaries.share_within_bounds(trial, second)
            other = trial.moved_to(trial.vector + trial.tangent @ second)
            if other.objective > trial.objective and np.isfinite(other.at.guide).all():
                trial, step = other, step + second
        gain = trial.objective - point.objective
        if usable and abs(gain) <= rounding:
            # The gain is below rounding error, so estimate it from the mean of the two gradients.
            gain = float(step @ (point.score + trial.score)) / 2
        if not usable or gain < promised / 4:
            radius = length / 4
        elif gain > promised * 3 / 4:
            radius = max(radius, 2 * length)
        if usable and length <= _NEAR:
            own = np.ix_(point.free, point.free)
            expected = model.curvature + point.reduced(trial.at.guide - point.at.guide) / 2
            correction[own] += _rank_one(
                expected, step, point.score - trial.score, point.scale[point.free]
            )
        if not (usable and gain >= 0):
            continue

        point, count, near = trial, count + 1, (near + 1) * (length <= _NEAR)
        since_hessian, inside = since_hessian + 1, length <= _NEAR or promised < 0.1
        if count >= _SLOW and count & (count - 1) == 0 and search.checks_steps:
            # A search that takes long may be making use of the errors of its steps in time.
            coarser, point = point, _with_finer_steps(point, _HARMLESS)[0]
            if point.likelihood.fineness != coarser.likelihood.fineness:
                tuning.loosen()
        if not near:
            correction[:] = 0.0
        if changed := boundaries.with_runaways_held(
            point, limits, model.variances
        ) or boundaries.with_zeros(point, spared):
            point, correction = changed, np.zeros_like(correction)
        if near and since_hessian >= _SLOW + len(step) // 2:
            correction, since_hessian = (
                _if_finite(point.information() - point.at.guide, correction),
                0,
            )
        if not process.linear and count & (count - 1) == 0:
            metric = _if_finite(metric_at(point), metric)
            point = replace(point, scale=np.sqrt(np.diag(metric)))
        yield point
        if count % (_PATIENCE + len(step)) == 0:
            if abs(point.objective - earlier) < _CREEPING:
                return
            earlier = point.objective


def _with_finer_steps(point: Point, allowed: float = 0.0) -> tuple[Point, float]:
    """Give the point with steps in time that are fine enough there, and their error."""
    layout = point.likelihood.layout
    if layout.stiff.any():  # Those chains may have been stiff only on the way here.
        gentle = point.on(point.likelihood.on(replace(layout, stiff=layout.stiff & False)))
        point = gentle if gentle.likelihood.layout.stiff.sum() < layout.stiff.sum() else point
    finer, error = halving.refine(point.at, point.vector, allowed=allowed)
    if finer.layout is not point.likelihood.layout:
        point.likelihood.layout.forget_blocks()
    if finer is point.likelihood or not np.isfinite((refined := point.on(finer)).objective):
        return point, error if finer is point.likelihood else np.inf
    return refined, error


class _Tuning:
    """Moves the strengths of the smoothing towards those that the data choose, once for each step.

    The update overshoots where moves are few, and would swing to and fro. So a strength that turns
    round goes only as far as the secant says, and is then kept on a short rein.
    """

    def __init__(self, point: Point) -> None:
        self.count, self.settled = 0, not point.ridge.chosen.any()
        self.change = np.inf
        self.after: Evaluation | None = None
        self._size = len(point.ridge.chosen)
        self.loosen()

    def loosen(self) -> None:
        """Forget the turns so far. With other steps in time, the next one is no overshoot."""
        self._wanted, self._taken = np.zeros((2, self._size))
        self._rein = np.full(self._size, np.inf)

    def update(self, point: Point) -> Point:
        self.after, ridge = point.at, point.ridge.among(point.free)
        self.settled = self.count >= _MOST_TUNINGS or not ridge.chosen.any()
        if self.settled:
            return point
        acts = (point.ridge.members @ point.likelihood.process.transitions) > 0
        moves = np.where(acts.any(axis=1), acts @ point.at.moves, np.inf)
        strengths, freedoms = ridge.tuned(*point.expansion(point.at.guide), moves)
        wanted = np.log(
            np.divide(strengths, ridge.strengths, np.ones(len(moves)), where=ridge.chosen)
        )
        turned, sizes = wanted * self._taken < 0, np.abs(wanted) + 1e-300
        secant = np.abs(self._taken) * sizes / (sizes + np.abs(self._wanted))
        rein = np.where(turned, np.maximum(secant, np.abs(self._taken) / 4), 1.5 * self._rein)
        taken = np.clip(wanted, -rein, rein)
        self.change = float((freedoms * np.abs(taken) / sizes).max())
        self.settled = self.change <= SETTLED
        if self.settled and self.count:
            return point
        self.count, self._wanted, self._taken = self.count + 1, wanted, taken
        self._rein = np.where(sizes > 1e-9, rein, self._rein)
        return replace(point, ridge=replace(point.ridge, strengths=ridge.strengths * np.exp(taken)))


def _if_finite(matrix: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
    return matrix if np.isfinite(matrix).all() else otherwise


class _Quadratic:
    """The objective's quadratic model, in the generalised eigenbasis of curvature and metric."""

    def __init__(self, point: Point, curvature: np.ndarray, metric: np.ndarray) -> None:
        self.curvature = whole = point.reduced(curvature + point.penalty_hessian(exact=False))
        # A very strong penalty would swamp the digits of the other directions.
        extra = 1e-6 * np.diag(np.abs(np.diag(whole))) / point.likelihood.weights.sum()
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


def _rank_one(
    curvature: np.ndarray, step: np.ndarray, fall: np.ndarray, scale: np.ndarray
) -> np.ndarray | float:
    """Give the change of the curvature that explains the fall in the gradient over a step."""
    missed = fall - curvature @ step
    along = missed @ step
    if not abs(along) > 1e-3 * np.linalg.norm(missed / scale) * np.linalg.norm(step * scale):
        return 0.0
    return np.outer(missed, missed) / along
