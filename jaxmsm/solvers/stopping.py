"""The rules that stop a non-parametric solver.

"kkt" is the certificate. The others are those of Gomon and Putter (2024): the largest change in a
jump, the change in the log-likelihood, and the reduced gradient of their Algorithm 2.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxmsm.core.discrete import kkt
from jaxmsm.solvers.loop import Iterate, Solution, iterate
from jaxmsm.solvers.objectives.base import Point

Solver = Callable[[Point, float], Iterator[Point]]
Criterion = Callable[[Point | None, Point, float], bool]
Observer = Callable[[Iterate], None]


def _kkt(previous: Point | None, point: Point, tol: float) -> bool:
    return point.violation <= tol


def _intensity(previous: Point | None, point: Point, tol: float) -> bool:
    return previous is not None and bool(
        np.abs(point.untied.jumps - previous.untied.jumps).max() <= tol
    )


def _likelihood(previous: Point | None, point: Point, tol: float) -> bool:
    return previous is not None and abs(point.log_likelihood - previous.log_likelihood) <= tol


def _reduced_gradient(previous: Point | None, point: Point, tol: float) -> bool:
    objective, at = point.objective, point.on_host
    of_jumps = kkt.largest_reduced_gradient(
        at.matrices, at.reduced_gradient, at.at_risk, objective.graph, tol
    )
    worst = np.maximum(of_jumps, point.parameter_violation * objective.n)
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

    def run(self, solver: Solver, start: Point, observe: Observer | None = None) -> Solution[Point]:
        """Run a solver in the loop until this rule stops it."""
        # A solver that aims at the certificate needs to know how close is close enough.
        updates = solver(start, self.tol if self.criterion == "kkt" else 0.0)
        return iterate(start, updates, self._met, self.max_iter, observe)

    def _met(self, previous: Point | None, point: Point) -> bool:
        return CRITERIA[self.criterion](previous, point, self.tol)
