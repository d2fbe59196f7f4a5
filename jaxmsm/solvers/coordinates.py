"""Coordinates for the entries that are not zero, in which the likelihood is nearly round.

No constraint is left in them, and an entry can vanish smoothly. An optimiser's variables move
them through the sum of three scalings: EM's, which is diagonal, `Sliding` and `Sharing`.
"""

from abc import ABC, abstractmethod

import numpy as np

from jaxmsm.core import kkt
from jaxmsm.core.hazards import capped, capped_gradient, to_entries, to_hazards
from jaxmsm.solvers.parameters import parameter_coordinates
from jaxmsm.solvers.sharing import Sharing
from jaxmsm.solvers.sliding import Sliding
from jaxmsm.solvers.surface import Entries, Point

# In units of one subject.
_LEAST_AT_RISK = 0.05
# Far past the cap on hazards, and short of overflow.
_REACH = 300.0
_LEAST_STRETCH = 2e-5


class Coordinates(ABC):
    """The map from an optimiser's variables to a point, and its chain rule.

    ``x`` has a coordinate for each free entry, and ``stretch`` is the derivative at the start
    of what it stands for.
    """

    def __init__(self, point: Point, free: np.ndarray, x: np.ndarray, stretch: np.ndarray) -> None:
        self.point, self.at, self.x = point, np.nonzero(free), x
        # Dividing by the stretch of a vanishing entry would turn the least step into a leap.
        self.stretch = np.maximum(stretch, _LEAST_STRETCH)
        self.surface = point.surface.on_support(point)
        self.scale = 0.5 / np.sqrt(point.exposure[free] + _LEAST_AT_RISK * point.surface.unit)
        place = np.full(free.shape, -1)
        place[free] = np.arange(x.size)
        self.sliding, self.sharing = Sliding(point, place), Sharing(point, place)
        self.others = parameter_coordinates(point)

    @abstractmethod
    def _entries(self, x: np.ndarray) -> Entries: ...

    @abstractmethod
    def _slope(self, point: Point, x: np.ndarray) -> np.ndarray: ...

    def evaluate(self, z: np.ndarray) -> tuple[Point, np.ndarray]:
        sizes = [self.x.size, self.sliding.size, self.sharing.size]
        alone, along, shared, others = np.split(z, np.cumsum(sizes))
        change = self.sliding.change(along) + self.sharing.change(shared)
        x = self.x + self.scale * alone + change / self.stretch
        point = self.surface.evaluate(self._entries(x), self.others.parameters(others))
        return point, self.gradient(point, x, others)

    def gradient(self, point: Point, x: np.ndarray, others: np.ndarray) -> np.ndarray:
        slope = self._slope(point, x)
        pull = slope / self.stretch
        along, shared = self.sliding.transposed(pull), self.sharing.transposed(pull)
        return np.concatenate(
            [self.scale * slope, along, shared, self.others.gradient(point, others)]
        )

    def reached(self, point: Point, tol: float) -> bool:
        """Whether the KKT conditions hold among what is not zero."""
        at, n = self.point.entries > 0, point.surface.n
        excess = point.surface.judged_excess(point, probe=False)
        worst = kkt.residuals(point.entries[at], excess[at], point.at_risk[at], n).max(initial=0)
        return bool(worst <= tol and self.others.violation(point) <= tol)


class Roots(Coordinates):
    """A row is ``M = x² / Σx²``, so that a stay can reach zero as a jump can."""

    def __init__(self, point: Point) -> None:
        graph, positive = point.surface.graph, point.entries > 0
        free = positive & (graph.sum_rows(positive) > 1)[graph.rows]
        x = np.sqrt(point.entries[free])
        super().__init__(point, free, x, 2 * x)
        entry, column = self.at
        self.row = np.unique(graph.rows[entry] * free.shape[1] + column, return_inverse=True)[1]

    def _norms(self, x: np.ndarray) -> np.ndarray:
        return np.bincount(self.row, x * x)[self.row]

    def _entries(self, x: np.ndarray) -> Entries:
        entries = self.point.entries.copy()
        entries[self.at] = x * x / self._norms(x)
        return entries

    def _slope(self, point: Point, x: np.ndarray) -> np.ndarray:
        return 2 * x * point.excess[self.at] / self._norms(x)


class Hazards(Coordinates):
    """A hazard is ``θ = 4 sinh²(x / 2)``: a square while it is small, and then an exponential.

    This is for covariates. A subject with ratio r has the stay ``s ** r``, which near zero is
    too steep in any root of s.
    """

    def __init__(self, point: Point) -> None:
        self.hazards = to_hazards(point.entries, point.surface.graph)
        free = np.zeros(point.entries.shape, bool)
        free[: len(self.hazards)] = self.hazards > 0
        x = 2 * np.arcsinh(np.sqrt(self.hazards[self.hazards > 0]) / 2)
        super().__init__(point, free, x, 2 * np.sinh(x))

    def _hazards(self, x: np.ndarray) -> np.ndarray:
        hazards = self.hazards.copy()
        hazards[self.at] = 4 * np.sinh(x.clip(-_REACH, _REACH) / 2) ** 2
        return hazards

    def _entries(self, x: np.ndarray) -> Entries:
        graph = self.point.surface.graph
        return to_entries(capped(self._hazards(x), graph), graph)

    def _slope(self, point: Point, x: np.ndarray) -> np.ndarray:
        slope = capped_gradient(self._hazards(x), point.slope, point.surface.graph)
        return 2 * np.sinh(x.clip(-_REACH, _REACH)) * slope[self.at]
