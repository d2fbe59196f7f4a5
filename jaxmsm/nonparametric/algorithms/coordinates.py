"""Unconstrained coordinates for the cells that are not zero, and for any other parameters.

A cell is about the square of its coordinate x, so it can vanish smoothly.

- Without covariates, a row is ``M = x² / Σx²``, so that a stay can reach zero as a jump can.
- With them, a hazard is ``θ = 4 sinh²(x / 2)``: a square while it is small, and then an
  exponential. A subject with ratio r has the stay ``s ** r``, which near zero is too steep in any
  root of s.

The smallest jumps are instead x itself, which `bounds` keeps from going below zero.

Coefficients, levels and shares are scaled by their complete-data information, so that a step of one
is about a standard error.
A knot's shares are ``x² / Σx²``, so that one can reach zero. A level's coordinate is the log of the
entries expected in its bin, which the data pin down whatever the shares.
"""

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import csr_array

from jaxmsm.arrays import end_to_end
from jaxmsm.core.discrete.graph import ratio
from jaxmsm.core.discrete.hazards import (
    capped,
    capped_gradient,
    hazard_gradient,
    to_hazards,
    to_matrices,
)
from jaxmsm.nonparametric.algorithms.bounds import with_bounds
from jaxmsm.nonparametric.objectives.base import JumpsPoint
from jaxmsm.nonparametric.objectives.ties import bounded, with_shares

# In units of one subject.
_LEAST_EXPOSURE = 0.05
# Far past the cap on hazards, and short of overflow.
_FARTHEST = 300.0
_LEAST_STRETCH = 2e-5

Vector = Float[np.ndarray, " coordinates"]


class Coordinates:
    """The map from the coordinates around a point to an estimate, and its chain rule.

    The coordinates are those of the free cells, the coefficients, the levels and the shares, in the
    slices ``parts``. The point is at ``start``. ``number`` has each cell's coordinate, or -1,
    and ``bounded`` lists those that are their cell's own value.
    ``scale`` is each coordinate's variance if every path were known.
    """

    def __init__(self, point: JumpsPoint, steps: np.ndarray | None = None) -> None:
        self._origin = point
        graph, unit, tie = point.graph, point.objective.unit, point.tie
        self._in_hazards = bool(point.beta.size)
        values = to_hazards(point.matrices, graph) if self._in_hazards else point.matrices
        free = values > 0
        if not self._in_hazards:
            free &= (graph.sum_rows(free) > 1)[graph.rows]
        self._fixed = np.where(free, 0.0, values)
        self._place = np.flatnonzero(free)
        self.number = np.full(point.matrices.shape, -1)
        self.number.flat[self._place] = np.arange(self._place.size)

        values = values.take(self._place)
        x = 2 * np.arcsinh(np.sqrt(values) / 2) if self._in_hazards else np.sqrt(values)
        self.bounded = graph.jumps(self.number)[with_bounds(point) & graph.jumps(free)]
        x[self.bounded] = values[self.bounded]
        self.steps = point.objective.coefficient_steps(point) if steps is None else steps
        self.parts = end_to_end([x.size, *map(len, point.parameters)])
        self.start = np.zeros(self.parts[-1].stop)
        self.start[: x.size] = x
        self.scale = np.ones(self.start.size)
        exposure = point.exposure.take(self._place) + _LEAST_EXPOSURE * unit
        self.scale[: x.size] = 0.25 / exposure
        # A jump with a bound is taken to be at least one subject's worth.
        self.scale[self.bounded] = (np.maximum(values, unit / exposure) / exposure)[self.bounded]
        if tie is not None:
            self.level_steps = tie.level_information**-0.5
            exposure = tie.share_exposure + _LEAST_EXPOSURE * unit
            self.root_steps = (point.parameters.shares > 0) / (2 * np.sqrt(exposure))

    def _stretch(self, x: np.ndarray) -> np.ndarray:
        """The derivative of each cell in its coordinate, before any row is scaled to sum to one."""
        stretch = 2 * (np.sinh(x.clip(-_FARTHEST, _FARTHEST)) if self._in_hazards else x)
        stretch[self.bounded] = 1
        return stretch

    def _cells(self, x: np.ndarray) -> np.ndarray:
        """The hazards, or the matrices before their rows are scaled."""
        values = (2 * np.sinh(x.clip(-_FARTHEST, _FARTHEST) / 2) if self._in_hazards else x) ** 2
        values[self.bounded] = x[self.bounded]
        cells = self._fixed.copy()
        cells.put(self._place, values)
        return cells

    def _roots(self, of_shares: np.ndarray) -> np.ndarray:
        return np.sqrt(self._origin.parameters.shares) + self.root_steps * of_shares

    def point_at(self, position: Vector) -> JumpsPoint:
        origin, graph, tie = self._origin, self._origin.graph, self._origin.tie
        x, of_beta, of_levels, of_shares = (position[part] for part in self.parts)
        cells = self._cells(x)
        moved = origin.parameters._replace(beta=origin.beta + self.steps @ of_beta)
        if tie is not None:
            shares = tie.cells.normalised(self._roots(of_shares) ** 2)
            moved = with_shares(moved, shares, tie.cells, tie.response)
            growth = np.exp(np.minimum(self.level_steps * of_levels, 100))
            moved = moved._replace(levels=bounded(moved.levels * growth))
        if self._in_hazards:
            return origin.moved(to_matrices(capped(cells, graph), graph), moved)
        return origin.moved(graph.normalised(cells), moved)

    def gradient(self, position: Vector, point: JumpsPoint) -> Vector:
        """Give the gradient at the point that this position stands for."""
        graph, tie = point.graph, point.tie
        x, _, _, of_shares = (position[part] for part in self.parts)
        if self._in_hazards:
            slope = hazard_gradient(point.matrices, point.reduced_gradient, graph)
            slope = capped_gradient(self._cells(x), slope, graph)
        else:
            slope = point.reduced_gradient / graph.sum_rows(self._cells(x))[graph.rows]
        parts = [self._stretch(x) * slope.take(self._place), point.score @ self.steps]
        if tie is not None and self._origin.tie is not None:
            roots = self._roots(of_shares)
            in_shares = tie.share_gradient(self._origin.tie.response)
            parts.append(self.level_steps * point.parameters.levels * tie.level_slope)
            parts.append(
                self.root_steps * ratio(2 * roots * in_shares, tie.cells.knot_totals(roots**2))
            )
        return np.concatenate(parts)

    def gains(
        self,
        transition: Int[np.ndarray, "few variables"],
        bins: Int[np.ndarray, " variables"],
        gain: Float[np.ndarray, "few variables"],
    ) -> csr_array:
        """Give the change of the coordinates for each variable, by which a few jumps gain.

        What a jump gains, its state's stay loses, if the stay is free.
        """
        graph = self._origin.graph
        cells = np.concatenate([transition, graph.n_transitions + graph.source[transition]])
        number, gain = self.number[cells, bins], np.concatenate([gain, -gain])
        free = number >= 0
        # Dividing by the stretch of a vanishing cell would turn the least step into a leap.
        change = gain[free] / np.maximum(self._stretch(self.start)[number[free]], _LEAST_STRETCH)
        return csr_array((change, (number[free], free.nonzero()[1])), (self.start.size, bins.size))
