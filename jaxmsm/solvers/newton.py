"""Maximise a likelihood with few parameters: L-BFGS, and then Newton's method.

Each round has three steps. L-BFGS (Liu and Nocedal 1989) climbs in the square roots of the
intensities, where zero is an ordinary point. Vanishing intensities are put at zero. Newton's method
in a trust region (Moré and Sorensen 1983) finishes in the logs of the others, and follows a
coefficient that runs off, after which L-BFGS only crawls. Both optimisers are SciPy's.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from jaxmsm.fitting.loop import Solution, iterate
from jaxmsm.solvers.objectives.piecewise import PiecewiseObjective

_NEWTON_STEPS = 50
# An intensity that explains fewer moves than this is tried at zero.
_FEW_MOVES = 1e-3
_NO_LOSS = 1e-7
# SciPy's searches end at a loss that is not finite, and back away from one that is this much worse.
_IMPOSSIBLE = 700.0


class Step(NamedTuple):
    """An estimate. Only one that ``ends_round`` has its zeros in place, and may be the last."""

    parameters: np.ndarray
    log_likelihood: float
    violation: float
    ends_round: bool = False


def _step(objective: PiecewiseObjective, parameters: np.ndarray) -> Step:
    return Step(parameters, objective(parameters)[0], objective.violation(parameters))


def maximise(objective: PiecewiseObjective, tol: float, max_iter: int) -> Solution[Step]:
    """Climb from the crude rates until no score per subject exceeds ``tol``."""
    start = _step(objective, objective.start)._replace(ends_round=True)

    def met(_: Step | None, step: Step) -> bool:
        return step.ends_round and step.violation <= tol

    return iterate(start, _rounds(objective, start, tol, max_iter), met, max_iter)


def _rounds(objective: PiecewiseObjective, last: Step, tol: float, left: int) -> Iterator[Step]:
    """Yield the steps of each round, until one gains nothing. ``left`` updates are allowed."""
    # Well inside the criterion, so that a parameter that runs off has gone far enough to tell.
    aim, gain = tol * np.sqrt(objective.n), np.inf
    while gain > _NO_LOSS:
        most = min(left, 40 + 2 * len(objective.start))
        steps = _with_zeros(objective, _lbfgs(objective, last.parameters, tol, most) or [last])
        reached = steps[-1].parameters
        if np.abs(objective.score(reached)).max() > aim and len(steps) < left:
            most = min(left - len(steps), _NEWTON_STEPS)
            steps = _with_zeros(objective, steps + _newton(objective, reached, aim, most))
        gain, left = steps[-1].log_likelihood - last.log_likelihood, left - len(steps)
        yield from steps[:-1]
        yield (last := steps[-1]._replace(ends_round=True))


def _lbfgs(
    objective: PiecewiseObjective, first: np.ndarray, tol: float, max_iter: int
) -> list[Step]:
    is_rate, scale, steps = objective.is_rate, objective.scale, []
    worst = _IMPOSSIBLE - objective(first)[0]

    def point_at(x: np.ndarray) -> np.ndarray:
        return np.where(is_rate, (x / scale) ** 2, x / scale)

    def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = objective(point_at(x))
        if not np.isfinite(value + gradient.sum()):
            return worst, np.zeros(len(x))
        return -value, -gradient * np.where(is_rate, 2 * x / scale, 1.0) / scale

    # Zero is stationary in these coordinates, so an intensity that wants to leave it needs a push.
    rising = ~objective.free(first) & (objective(first)[1] > 0)
    start = np.where(rising, 1e-6 * objective.crude(first), first)
    minimize(
        loss,
        np.where(is_rate, np.sqrt(np.abs(start)), start) * scale,
        jac=True,
        method="L-BFGS-B",
        callback=lambda x: steps.append(_step(objective, point_at(x))),
        options={"maxiter": max_iter, "gtol": tol / 2, "ftol": 1e-15, "maxcor": 30},
    )
    return steps


def _newton(
    objective: PiecewiseObjective, first: np.ndarray, aim: float, max_iter: int
) -> list[Step]:
    free, steps = objective.free(first), []
    embed, worst = np.eye(len(first))[:, free], _IMPOSSIBLE - objective(first)[0]

    def point_at(x: np.ndarray) -> np.ndarray:
        return objective.moved(first, embed @ x)

    def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, score = objective(point_at(x))[0], objective.score(point_at(x))[free]
        return (-value, -score) if np.isfinite(value + score.sum()) else (worst, np.zeros(len(x)))

    def curvature(x: np.ndarray) -> np.ndarray:
        if loss(x)[0] >= worst:
            return np.eye(len(x))
        return objective.information(point_at(x))[np.ix_(free, free)]

    result = minimize(
        loss,
        np.zeros(free.sum()),
        jac=True,
        hess=curvature,
        method="trust-exact",
        callback=lambda x: steps.append(_step(objective, point_at(x))),
        options={"maxiter": max_iter, "gtol": aim, "max_trust_radius": 10.0},
    )
    # In long histories the last gain is lost in rounding, and only the score still shows it.
    value, slope = loss(result.x)
    if np.abs(slope).max() > aim and len(steps) < max_iter:
        x = result.x - np.linalg.lstsq(curvature(result.x), slope)[0]
        if abs(loss(x)[0] - value) <= _NO_LOSS and np.abs(loss(x)[1]).max() < np.abs(slope).max():
            steps.append(_step(objective, point_at(x)))
    return steps


def _with_zeros(objective: PiecewiseObjective, steps: list[Step]) -> list[Step]:
    """In the last step, zero each parameter that vanishes, or has no bearing on the likelihood."""
    point = steps[-1].parameters
    tried = point == 0
    while True:
        value = objective(point)[0]
        vanishing = objective.is_rate & (point * objective.exposure < _FEW_MOVES)
        candidates = ~tried & (vanishing | (np.abs(objective.score(point)) < 1e-12))
        if not candidates.any():
            return [*steps[:-1], _step(objective, point)]
        tried |= candidates
        for k in np.flatnonzero(candidates):
            trial = point * (np.arange(len(point)) != k)
            if objective(trial)[0] >= value - _NO_LOSS - 1e-14 * abs(value):
                point = trial
