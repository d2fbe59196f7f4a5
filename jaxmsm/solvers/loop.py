"""The one iteration loop, and its stopping rules.

A solver is a generator of ever newer points. The loop records them and decides when to stop.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxmsm.solvers.surface import Point

Solver = Callable[[Point, float], Iterator[Point]]
Criterion = Callable[[Point | None, Point, float], bool]
Observer = Callable[[Point], None]


def _kkt(previous: Point | None, point: Point, tol: float) -> bool:
    return point.violation <= tol


def _intensity(previous: Point | None, point: Point, tol: float) -> bool:
    return previous is not None and bool(
        np.abs(point.untied.jumps - previous.untied.jumps).max() <= tol
    )


def _likelihood(previous: Point | None, point: Point, tol: float) -> bool:
    return previous is not None and abs(point.log_likelihood - previous.log_likelihood) <= tol


def _reduced_gradient(previous: Point | None, point: Point, tol: float) -> bool:
    """Algorithm 2's ``Y - d / α``, left out where a jump is vanishing and could never meet it.

    On a fine grid, most of a transition's moves can be in jumps that are small and not vanishing.
    Those that carry moves, or are growing, are then checked too.
    """
    jumps, split = point.jumps, point.surface.graph.split
    excess, at_risk = split(point.excess)[0], split(point.at_risk)[0]
    large, moves = jumps > tol / 10, jumps * at_risk
    fine = (moves * large).sum(axis=1, keepdims=True) <= moves.sum(axis=1, keepdims=True) / 2
    checked = large | fine & ((moves > tol / 10) | (jumps > 0) & (excess > 0))
    worst = np.abs(excess[checked]).max(initial=point.parameter_violation * point.surface.n)
    return previous is not None and bool(worst <= tol)


CRITERIA: dict[str, Criterion] = {
    "kkt": _kkt,
    "intensity": _intensity,
    "likelihood": _likelihood,
    "reduced_gradient": _reduced_gradient,
}


class Stopping(NamedTuple):
    criterion: str
    tol: float
    max_iter: int


class Solution(NamedTuple):
    """The last point, with the log-likelihood and KKT violation of the start and each update."""

    point: Point
    converged: bool
    log_likelihoods: np.ndarray
    violations: np.ndarray

    @property
    def n_iter(self) -> int:
        return self.log_likelihoods.size - 1


def iterate(
    solver: Solver, point: Point, stopping: Stopping, observe: Observer | None = None
) -> Solution:
    """Update until the criterion is met, the updates run out, or the solver gives up."""
    criterion, tol, max_iter = stopping
    met = CRITERIA[criterion]
    history = [(point.log_likelihood, point.violation)]
    converged = max_iter == 0 and met(None, point, tol)
    # A solver that aims at the certificate needs to know how close is close enough.
    updates = solver(point, tol if criterion == "kkt" else 0.0)
    while not converged and len(history) <= max_iter and (new := next(updates, None)) is not None:
        converged, point = met(point, new, tol), new
        history.append((point.log_likelihood, point.violation))
        if observe is not None:
            observe(point)
    log_likelihoods, violations = np.array(history).T
    return Solution(point, converged, log_likelihoods, violations)
