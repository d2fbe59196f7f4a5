"""Run a non-parametric solver until one of the `jaxmsm.core.discrete.kkt.CRITERIA` stops it."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxmsm.core.discrete import kkt
from jaxmsm.fitting.loop import Iterate, Solution, iterate
from jaxmsm.nonparametric.objectives.base import JumpsPoint

JumpsSolver = Callable[[JumpsPoint, float], Iterator[JumpsPoint]]
Observer = Callable[[Iterate], None]


class Stopping(NamedTuple):
    criterion: str
    tol: float
    max_iter: int

    def run(
        self, solver: JumpsSolver, start: JumpsPoint, observe: Observer | None = None
    ) -> Solution[JumpsPoint]:
        """Run a solver in the loop until this rule stops it."""
        # A solver that aims at the certificate needs to know how close is close enough.
        updates = solver(start, self.tol if self.criterion == "kkt" else 0.0)
        # Its trials may overflow. It takes none that is not finite, and nor does the loop.
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            return iterate(start, updates, self._met, self.max_iter, observe)

    def _met(self, previous: JumpsPoint | None, point: JumpsPoint) -> bool:
        if previous is None and self.criterion != "kkt":
            return False
        old, new = (self._progress(each) for each in (previous or point, point))
        return bool(kkt.CRITERIA[self.criterion](old, new) <= self.tol)

    def _progress(self, point: JumpsPoint) -> kkt.StoppingFigures:
        def reduced_gradient() -> float:
            of_jumps = kkt.largest_reduced_gradient(
                point.matrices, point.reduced_gradient, point.at_risk, point.graph, self.tol
            )
            return np.maximum(of_jumps, point.parameter_violation() * point.objective.n)

        return kkt.StoppingFigures(
            point.log_likelihood, point.violation, lambda: point.untied.jumps, reduced_gradient
        )
