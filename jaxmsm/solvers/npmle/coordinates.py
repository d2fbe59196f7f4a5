"""Unconstrained coordinates x for the cells that are not zero, and their preconditioner.

A cell is about the square of its x, so it can vanish smoothly. L-BFGS works on variables z with

    x = x₀ + D z₁ + T z₂ + L z₃

where each of D, T and L is a square root of one approximation to the inverse curvature, and
their sum is an additive preconditioner. D is diagonal, from the complete-data information that EM
uses. T is `tridiagonal`, and L is `louis`.
"""

from abc import ABC, abstractmethod

import numpy as np

from jaxmsm.core.discrete import kkt
from jaxmsm.core.discrete.hazards import capped, capped_gradient, to_hazards, to_matrices
from jaxmsm.solvers.npmle.free_cells import FreeCells
from jaxmsm.solvers.npmle.louis import LouisBlocks
from jaxmsm.solvers.npmle.parameter_coordinates import parameter_coordinates
from jaxmsm.solvers.npmle.tridiagonal import Tridiagonal
from jaxmsm.solvers.objectives.base import Matrices, Point

# In units of one subject.
_LEAST_AT_RISK = 0.05
# Far past the cap on hazards, and short of overflow.
_REACH = 300.0
_LEAST_STRETCH = 2e-5


class Coordinates(ABC):
    """The map from an optimiser's variables to a point, and its chain rule.

    ``x`` has a coordinate for each free cell, and ``stretch`` is the derivative in it, at
    the start, of the cell or its hazard.
    """

    def __init__(self, point: Point, free: np.ndarray, x: np.ndarray, stretch: np.ndarray) -> None:
        self.point, self.at, self.x = point, np.nonzero(free), x
        # Dividing by the stretch of a vanishing cell would turn the least step into a leap.
        self.stretch = np.maximum(stretch, _LEAST_STRETCH)
        self.objective = point.objective.on_support(point)
        self.scale = 0.5 / np.sqrt(point.exposure[free] + _LEAST_AT_RISK * point.objective.unit)
        cells = FreeCells(free, point.objective.graph)
        self.tridiagonal, self.louis_blocks = Tridiagonal(point, cells), LouisBlocks(point, cells)
        self.others = parameter_coordinates(point)

    @abstractmethod
    def _matrices(self, x: np.ndarray) -> Matrices: ...

    @abstractmethod
    def _slope(self, point: Point, x: np.ndarray) -> np.ndarray: ...

    def evaluate(self, z: np.ndarray) -> tuple[Point, np.ndarray]:
        sizes = [self.x.size, self.tridiagonal.size, self.louis_blocks.size]
        alone, along, shared, others = np.split(z, np.cumsum(sizes))
        change = self.tridiagonal.change(along) + self.louis_blocks.change(shared)
        x = self.x + self.scale * alone + change / self.stretch
        point = self.objective.evaluate(self._matrices(x), self.others.parameters(others))
        return point, self.gradient(point, x, others)

    def gradient(self, point: Point, x: np.ndarray, others: np.ndarray) -> np.ndarray:
        slope = self._slope(point, x)
        pull = slope / self.stretch
        along, shared = self.tridiagonal.transposed(pull), self.louis_blocks.transposed(pull)
        return np.concatenate(
            [self.scale * slope, along, shared, self.others.gradient(point, others)]
        )

    def reached(self, point: Point, tol: float) -> bool:
        """Whether the KKT conditions hold among what is not zero."""
        at, n = self.point.matrices > 0, point.objective.n
        reduced_gradient = point.objective.kkt_gradient(point, probe=False)
        worst = kkt.residuals(point.matrices[at], reduced_gradient[at], point.at_risk[at], n).max(
            initial=0
        )
        return bool(worst <= tol and self.others.violation(point) <= tol)


class Roots(Coordinates):
    """A row is ``M = x² / Σx²``, so that a stay can reach zero as a jump can."""

    def __init__(self, point: Point) -> None:
        graph, positive = point.objective.graph, point.matrices > 0
        free = positive & (graph.sum_rows(positive) > 1)[graph.rows]
        x = np.sqrt(point.matrices[free])
        super().__init__(point, free, x, 2 * x)
        cell, column = self.at
        self.row = np.unique(graph.rows[cell] * free.shape[1] + column, return_inverse=True)[1]

    def _norms(self, x: np.ndarray) -> np.ndarray:
        return np.bincount(self.row, x * x)[self.row]

    def _matrices(self, x: np.ndarray) -> Matrices:
        matrices = self.point.matrices.copy()
        matrices[self.at] = x * x / self._norms(x)
        return matrices

    def _slope(self, point: Point, x: np.ndarray) -> np.ndarray:
        return 2 * x * point.reduced_gradient[self.at] / self._norms(x)


class Hazards(Coordinates):
    """A hazard is ``θ = 4 sinh²(x / 2)``: a square while it is small, and then an exponential.

    This is for covariates. A subject with ratio r has the stay ``s ** r``, which near zero is
    too steep in any root of s.
    """

    def __init__(self, point: Point) -> None:
        self.hazards = to_hazards(point.matrices, point.objective.graph)
        free = np.zeros(point.matrices.shape, bool)
        free[: len(self.hazards)] = self.hazards > 0
        x = 2 * np.arcsinh(np.sqrt(self.hazards[self.hazards > 0]) / 2)
        super().__init__(point, free, x, 2 * np.sinh(x))

    def _hazards(self, x: np.ndarray) -> np.ndarray:
        hazards = self.hazards.copy()
        hazards[self.at] = 4 * np.sinh(x.clip(-_REACH, _REACH) / 2) ** 2
        return hazards

    def _matrices(self, x: np.ndarray) -> Matrices:
        graph = self.point.objective.graph
        return to_matrices(capped(self._hazards(x), graph), graph)

    def _slope(self, point: Point, x: np.ndarray) -> np.ndarray:
        slope = capped_gradient(self._hazards(x), point.slope, point.objective.graph)
        return 2 * np.sinh(x.clip(-_REACH, _REACH)) * slope[self.at]
