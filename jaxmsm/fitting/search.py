"""Maximise a penalised likelihood by the method of scoring, in a trust region.

Each step maximises a quadratic model, among the steps that change the log intensities by no more
than a radius, in root mean square (Moré and Sorensen 1983). So the search is the same however a
model is parametrised, and never asks for absurd intensities. The model's curvature is

- far from the maximum, the outer product of the scores, which comes free with the gradient (Berndt,
  Hall, Hall and Hausman 1974);
- near it, that matrix with BFGS updates, since a model that is not true has another Hessian;
- the Hessian itself, if those are slow.

Between steps the penalty is tuned, and at the end the steps in time are checked (`halving`).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import eigh
from scipy.optimize import brentq

from jaxmsm.core.continuous.derivatives import Intensities
from jaxmsm.fitting import halving
from jaxmsm.fitting.likelihood import Likelihood, Slopes
from jaxmsm.fitting.loop import Solution, iterate
from jaxmsm.process.penalties import SETTLED, Penalty

# A step of this size in the log intensities is near enough for the curvature to stay the same.
_NEAR = 0.2
_SLOW, _MOST_TUNINGS = 15, 60
_SMALLEST_RADIUS = 1e-12
# A search that gains less than this in so many steps is following a ridge that has no top.
_CREEPING, _PATIENCE = 1e-2, 50


@dataclass(frozen=True, eq=False)
class Point:
    """An estimate, with all that is known there.

    ``scale`` is how far a unit of each parameter moves the log intensities. ``step_error`` is that
    of the log-likelihood, and None until the search has nothing else left to do.
    """

    parameters: np.ndarray
    slopes: Slopes
    likelihood: Likelihood
    penalty: Penalty
    scale: np.ndarray
    step_error: float | None = None

    @property
    def log_likelihood(self) -> float:
        return self.slopes.value

    @cached_property
    def objective(self) -> float:
        return self.slopes.value - self.penalty.value(self.parameters)

    @cached_property
    def score(self) -> np.ndarray:
        return self.slopes.gradient - self.penalty.gradient(self.parameters)

    @property
    def violation(self) -> float:
        """The largest score for each subject, in a unit of the log intensities."""
        return float(np.abs(self.score / self.scale).max() / self.likelihood.weights.sum())


@dataclass(frozen=True, eq=False)
class Search:
    """What is maximised, and when to stop.

    If the ``log_rates`` are not ``linear``, the size of a step depends on where it is taken.
    """

    likelihood: Likelihood
    log_rates: Intensities
    linear: bool
    penalty: Penalty
    tol: float
    max_iter: int
    check_steps: bool = True

    def refine(self, likelihood: Likelihood, parameters: np.ndarray) -> tuple[Likelihood, float]:
        return halving.refine(likelihood, parameters) if self.check_steps else (likelihood, np.nan)

    def metric(self, parameters: np.ndarray) -> np.ndarray:
        """Give the matrix that measures a step, in which every parameter counts for something."""
        gram = self.likelihood.gram(parameters, self.log_rates)
        # A long step that changes nothing to first order is safe only in a linear model.
        least = 1e-3 if self.linear else 0.1
        return gram + np.diag(least / np.maximum(parameters**2, 1.0) + 1e-10 * np.diag(gram))


def maximise(
    search: Search, start: np.ndarray, observe: Callable[[Point], None] | None = None
) -> Solution[Point]:
    """Climb until no score per subject exceeds ``tol``, and a further step would gain nothing."""
    metric, likelihood = search.metric(start), search.likelihood
    first = Point(start, likelihood.slopes(start), likelihood, search.penalty, _scale(metric))

    def met(_: Point | None, point: Point) -> bool:
        return point.step_error is not None

    return iterate(first, _updates(search, first, metric), met, search.max_iter, observe)


def _updates(search: Search, point: Point, metric: np.ndarray) -> Iterator[Point]:
    curvature, radius, near, tunings, count = point.slopes.outer, 1.0, 0, 0, 0
    earlier = -np.inf
    while radius > _SMALLEST_RADIUS:
        moved = 0.0
        if (near or tunings) and tunings < _MOST_TUNINGS:
            penalty, moved = point.penalty.tuned(point.parameters, *point.slopes[1:3])
            if moved > SETTLED or not tunings:
                point, tunings = replace(point, penalty=penalty), tunings + 1
        model = _Quadratic(point, curvature, metric)
        rounding = 1e-13 * abs(point.objective) + 1e-13 * point.likelihood.weights.sum()
        level = model.step(max(radius, 1.0))[1] <= max(search.tol / 10, rounding)
        if level and point.violation <= search.tol and moved <= SETTLED:
            finer, error = search.refine(point.likelihood, point.parameters)
            if finer is point.likelihood:
                yield replace(point, step_error=error)
                return
            point = replace(point, slopes=finer.slopes(point.parameters), likelihood=finer)
            continue

        step, promised, length = model.step(radius)
        parameters = point.parameters + step
        trial = replace(point, parameters=parameters, slopes=point.likelihood.slopes(parameters))
        gain = trial.objective - point.objective
        if abs(gain) <= rounding:
            # The values no longer tell, and the mean of the two gradients still does.
            gain = float(step @ (point.score + trial.score)) / 2
        usable = np.isfinite(trial.objective + trial.score.sum() + trial.slopes.outer.sum())
        if not usable or gain < promised / 4:
            radius = length / 4
        elif gain > promised * 3 / 4:
            radius = max(radius, 2 * length)
        if usable and length <= _NEAR:
            # Only with the penalty need the curvature be positive, as the update takes it to be.
            curvature = curvature + _bfgs(model.curvature, step, point.score - trial.score)
        if not (usable and gain >= 0):
            continue

        point, count, near = trial, count + 1, (near + 1) * (length <= _NEAR)
        if not near:
            curvature = point.slopes.outer
        elif near % (_SLOW + len(step) // 2) == 0:
            curvature = _if_finite(point.likelihood.information(parameters), curvature)
        if not search.linear and count & (count - 1) == 0:
            metric = _if_finite(search.metric(parameters), metric)
            point = replace(point, scale=_scale(metric))
        yield point
        if count % (_PATIENCE + len(step)) == 0:
            if abs(point.objective - earlier) < _CREEPING:
                return
            earlier = point.objective


def _scale(metric: np.ndarray) -> np.ndarray:
    return np.sqrt(np.diag(metric))


def _if_finite(matrix: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
    return matrix if np.isfinite(matrix).all() else otherwise


class _Quadratic:
    """The model of the objective at a point, along the axes on which it and the metric agree."""

    def __init__(self, point: Point, curvature: np.ndarray, metric: np.ndarray) -> None:
        self.curvature = whole = curvature + point.penalty.hessian(point.parameters)
        # A very strong penalty would swamp the digits of the other directions.
        metric = metric + 1e-6 * np.diag(np.abs(np.diag(whole))) / point.likelihood.weights.sum()
        self.strengths, self.axes = eigh(whole, metric)
        self.slopes = point.score @ self.axes

    def step(self, radius: float) -> tuple[np.ndarray, float, float]:
        """Give the best step within the radius, the gain that it promises, and its length."""
        # Where the objective is level or bends upwards, the damping must make up for that.
        least = max(-self.strengths[0], 0.0) + 1e-12 * np.abs(self.strengths).mean() + 1e-12
        strengths = self.strengths + least

        def excess(log_damping: float) -> float:
            return float(np.linalg.norm(self.slopes / (strengths + np.exp(log_damping))) - radius)

        damping = 0.0
        if excess(-60.0) > 0:
            enough = np.log(2 * np.linalg.norm(self.slopes) / radius)
            damping = np.exp(brentq(excess, -60.0, enough, xtol=1e-9))
        step = self.slopes / (strengths + damping)
        promised = step @ (self.slopes - self.strengths * step / 2)
        return self.axes @ step, float(promised), float(np.linalg.norm(step))


def _bfgs(curvature: np.ndarray, step: np.ndarray, fall: np.ndarray) -> np.ndarray:
    """Give the change that explains the fall in the gradient, with Powell's (1978) damping."""
    expected = curvature @ step
    before, seen = step @ expected, step @ fall
    if not before > 1e-14:
        return np.zeros_like(curvature)
    if seen < before / 5:
        fall = expected + (fall - expected) * 0.8 * before / (before - seen)
    return np.outer(fall, fall) / (step @ fall) - np.outer(expected, expected) / before
