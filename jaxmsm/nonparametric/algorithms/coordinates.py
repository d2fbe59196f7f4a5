"""Unconstrained coordinates for the cells that are not zero, and for any other parameters.

A cell is about the square of its coordinate x, so it can vanish smoothly.

- Without covariates, a row is ``M = x² / Σx²``, so that a stay can reach zero as a jump can.
- With them, a hazard is ``θ = 4 sinh²(x / 2)``: a square while it is small, and then an
  exponential. A subject with ratio r has the stay ``s ** r``, which near zero is too steep in any
  root of s.

Where passes are costly, the smallest jumps are instead x itself, which `bounds` keeps from going
below zero.

Coefficients, levels and shares are scaled by their complete-data information, so that a step of one
is about a standard error.
A knot's shares are ``x² / Σx²``, so that one can reach zero. A level's coordinate is the log of the
entries expected in its bin, which the data pin down whatever the shares.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmsm.arrays import Numeric
from jaxmsm.core.discrete.graph import ratio
from jaxmsm.core.discrete.hazards import (
    capped,
    capped_gradient,
    hazard_gradient,
    to_hazards,
    to_matrices,
)
from jaxmsm.core.padding import coarse_bucket, padded
from jaxmsm.nonparametric.algorithms import louis, tridiagonal
from jaxmsm.nonparametric.algorithms.bounds import Bounds, with_bounds
from jaxmsm.nonparametric.algorithms.preconditioner import (
    BandedVariables,
    FreeCells,
    Preconditioner,
)
from jaxmsm.nonparametric.objectives.base import JumpsPoint
from jaxmsm.nonparametric.objectives.evaluation import (
    JumpsEstimate,
    JumpsEvaluation,
    Parameters,
    Setting,
)
from jaxmsm.nonparametric.objectives.ties import TiedSlopes, bounded, with_shares

# In units of one subject.
_LEAST_EXPOSURE = 0.05


class _TieSteps(NamedTuple):
    response: Float[Numeric, " tied"]
    of_levels: Float[Numeric, " levels"]
    of_roots: Float[Numeric, " shares"]


class ParameterCoordinates(NamedTuple):
    """The map from coordinates, which are zero at the ``start``, and its chain rule."""

    start: Parameters
    steps: Float[Numeric, "coefficients coefficients"]
    tie: _TieSteps | None

    @classmethod
    def at(cls, point: JumpsPoint) -> Self:
        objective = point.objective
        start = point.on_device.parameters
        steps = None
        if point.tie is not None and point.on_device.tie is not None:
            exposure = point.tie.share_exposure + _LEAST_EXPOSURE * objective.unit
            steps = _TieSteps(
                padded(point.tie.response, point.on_device.tie.slope.size),
                padded(point.tie.cells.dated**-0.5, start.levels.size),
                padded((point.parameters.shares > 0) / (2 * np.sqrt(exposure)), start.shares.size),
            )
        return cls(start, objective.coefficient_steps(point), steps)

    @property
    def size(self) -> int:
        return sum(part.size for part in self.start)

    def _parts(self, position: Array) -> list[Array]:
        return jnp.split(position, np.cumsum([part.size for part in self.start[:2]]))

    def parameters(self, position: Array, setting: Setting) -> Parameters:
        of_beta, of_levels, of_shares = self._parts(position)
        cells = setting.tied
        moved = self.start._replace(beta=self.start.beta + self.steps @ of_beta)
        if self.tie is None or cells is None:
            return moved
        roots = jnp.sqrt(self.start.shares) + self.tie.of_roots * of_shares
        moved = with_shares(moved, cells.normalised(roots**2), cells, self.tie.response)
        growth = jnp.exp(jnp.minimum(self.tie.of_levels * of_levels, 100))
        return moved._replace(levels=bounded(moved.levels * growth))

    def gradient(self, position: Array, at: JumpsEvaluation, setting: Setting) -> Array:
        of_beta = jnp.zeros(0) if at.cox is None else at.cox.score @ self.steps
        if self.tie is None:
            return of_beta
        slopes = TiedSlopes.of(at, setting)
        of_levels = self.tie.of_levels * at.parameters.levels * slopes.level_slope
        roots = jnp.sqrt(self.start.shares) + self.tie.of_roots * self._parts(position)[2]
        in_shares = slopes.share_gradient(self.tie.response)
        of_roots = ratio(2 * roots * in_shares, slopes.cells.knot_totals(roots**2))
        return jnp.concatenate([of_beta, of_levels, self.tie.of_roots * of_roots])


# In units of one subject.
_LEAST_AT_RISK = 0.05
# Far past the cap on hazards, and short of overflow.
_LARGEST_COORDINATE = 300.0
_LEAST_STRETCH = 2e-5
# The cells' last two coordinates never move. They stand for every fixed cell.
_FIXED = (1.0, 0.0)

Vector = Float[Numeric, " coordinates"]


class Coordinates(NamedTuple):
    """The map from the coordinates to an estimate, and its chain rule.

    ``number`` has each cell's coordinate, and ``place`` is its inverse, in the flattened matrices.
    ``bounded`` marks any coordinates that are their cell's own value.
    """

    number: Int[Numeric, "cells bins"]
    place: Int[Numeric, " free"]
    others: ParameterCoordinates
    bounded: Bool[Numeric, " free"] | None

    def _unless_bounded(self, usual: Array, if_bounded: Array) -> Array:
        return usual if self.bounded is None else jnp.where(self.bounded, if_bounded, usual)

    def _unnormalised(self, x: Array) -> Array:
        return self._unless_bounded(x * x, x)[self.number]

    def _hazards(self, x: Array, setting: Setting) -> Array:
        hazards = self._unless_bounded(
            4 * jnp.sinh(x.clip(-_LARGEST_COORDINATE, _LARGEST_COORDINATE) / 2) ** 2, x
        )
        return hazards[setting.graph.jumps(self.number)]

    def estimate(self, position: Vector, setting: Setting) -> JumpsEstimate:
        graph = setting.graph
        x, others = jnp.split(position, [self.place.size])
        if self.others.start.beta.size:
            matrices = to_matrices(capped(self._hazards(x, setting), graph), graph)
        else:
            matrices = graph.normalised(self._unnormalised(x))
        return JumpsEstimate(matrices, self.others.parameters(others, setting))

    def gradient(self, position: Vector, at: JumpsEvaluation, setting: Setting) -> Vector:
        graph = setting.graph
        x, others = jnp.split(position, [self.place.size])
        if self.others.start.beta.size:
            slope = hazard_gradient(at.matrices, at.reduced_gradient, graph)
            slope = capped_gradient(self._hazards(x, setting), slope, graph).ravel()[self.place]
            of_cells = self._unless_bounded(
                2 * jnp.sinh(x.clip(-_LARGEST_COORDINATE, _LARGEST_COORDINATE)) * slope, slope
            )
        else:
            matrices = at.matrices.ravel()[self.place]
            slope = at.reduced_gradient.ravel()[self.place]
            totals = graph.sum_rows(self._unnormalised(x))[graph.rows].ravel()[self.place]
            of_cells = self._unless_bounded(2 * x * slope * ratio(matrices, x * x), slope / totals)
        return jnp.concatenate([of_cells, self.others.gradient(others, at, setting)])


def coordinates_at(point: JumpsPoint) -> tuple[Vector, Coordinates, Preconditioner, Bounds | None]:
    """Give a point's position in the coordinates for its support, and what goes with those."""
    objective = point.objective
    graph = point.graph
    matrices = point.matrices
    if point.beta.size:
        hazards = to_hazards(matrices, graph)
        free = np.zeros(matrices.shape, bool)
        graph.jumps(free)[:] = hazards > 0
        cells = FreeCells(free, graph)
        values = hazards[cells.at]
        x = 2 * np.arcsinh(np.sqrt(values) / 2)
        stretch = 2 * np.sinh(x)
    else:
        positive = matrices > 0
        cells = FreeCells(positive & (graph.sum_rows(positive) > 1)[graph.rows], graph)
        values = matrices[cells.at]
        x = np.sqrt(values)
        stretch = 2 * x
    bounded = with_bounds(point, cells)
    x[bounded], stretch[bounded] = values[bounded], 1
    kinds = tridiagonal.variables(point, cells, bounded) + louis.variables(point, cells)
    variables = _joined(kinds)
    size = coarse_bucket(max(x.size + len(_FIXED), variables.follows.size), 1024)

    number = np.full((len(matrices), objective.width), size - 1, np.int32)
    if not point.beta.size:
        number[np.asarray(point.on_device.matrices) > 0] = size - 2
    number[cells.at] = np.arange(x.size)
    # The padding reads a jump in a bin that nobody is at risk in.
    place = padded(np.ravel_multi_index(cells.at, number.shape), size, objective.width - 1)
    others = ParameterCoordinates.at(point)
    position = padded(x, size + others.size)
    position[size - len(_FIXED) : size] = _FIXED

    # Dividing by the stretch of a vanishing cell would turn the least step into a leap.
    effect = variables.effect / np.append(np.maximum(stretch, _LEAST_STRETCH), 1)[variables.place]
    variables = variables._replace(effect=effect)
    parts = zip(variables, (0, 0, 0, 1, 0), strict=True)
    # EM's variance of a jump, taken to be at least one subject's worth, or else that of its root.
    at_risk = point.exposure[cells.at] + _LEAST_AT_RISK * objective.unit
    diagonal = np.where(bounded, np.maximum(values, objective.unit / at_risk), 0.25) / at_risk
    preconditioner = Preconditioner(
        np.append(padded(diagonal, size), np.ones(others.size)),
        BandedVariables(*(padded(part, size, fill) for part, fill in parts)),
    )
    marks, bounds = None, None
    if (places := np.flatnonzero(bounded)).size:
        block = np.diag(diagonal[places]) + variables.block(places)
        marks = padded(bounded, size)
        bounds = Bounds(places, block).padded(size - 1)
    return position, Coordinates(number, place, others, marks), preconditioner, bounds


def _joined(kinds: list[BandedVariables]) -> BandedVariables:
    few = max(len(kind.place) for kind in kinds)
    alike = [
        kind._replace(place=padded(kind.place.T, few).T, effect=padded(kind.effect.T, few).T)
        for kind in kinds
    ]
    return BandedVariables(*(np.concatenate(parts, axis=-1) for parts in zip(*alike, strict=True)))
