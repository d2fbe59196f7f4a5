"""Unconstrained coordinates for the cells that are not zero, and for any other parameters.

A cell is about the square of its coordinate x, so it can vanish smoothly.

- Without covariates, a row is ``M = x² / Σx²``, so that a stay can reach zero as a jump can.
- With them, a hazard is ``θ = 4 sinh²(x / 2)``: a square while it is small, and then an
  exponential. A subject with ratio r has the stay ``s ** r``, which near zero is too steep in any
  root of s.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmsm.core.discrete.graph import AnyArray, ratio
from jaxmsm.core.discrete.hazards import (
    capped,
    capped_gradient,
    hazard_gradient,
    to_hazards,
    to_matrices,
)
from jaxmsm.core.padding import coarse_bucket, padded
from jaxmsm.solvers.npmle import louis, tridiagonal
from jaxmsm.solvers.npmle.free_cells import FreeCells
from jaxmsm.solvers.npmle.parameter_coordinates import ParameterCoordinates
from jaxmsm.solvers.npmle.preconditioner import Preconditioner, Variables
from jaxmsm.solvers.objectives.base import Point
from jaxmsm.solvers.objectives.evaluation import Estimate, Evaluation, Setting

# In units of one subject.
_LEAST_AT_RISK = 0.05
# Far past the cap on hazards, and short of overflow.
_REACH = 300.0
_LEAST_STRETCH = 2e-5
# The cells' last two coordinates never move. They stand for every fixed cell.
_FIXED = (1.0, 0.0)

Vector = Float[AnyArray, " coordinates"]


class Coordinates(NamedTuple):
    """The map from the coordinates to an estimate, and its chain rule.

    ``number`` has each cell's coordinate, and ``place`` is its inverse, in the flattened matrices.
    """

    number: Int[AnyArray, "cells bins"]
    place: Int[AnyArray, " free"]
    others: ParameterCoordinates

    def _hazards(self, x: Array, setting: Setting) -> Array:
        hazards = 4 * jnp.sinh(x.clip(-_REACH, _REACH) / 2) ** 2
        return hazards[setting.graph.split(self.number)[0]]

    def estimate(self, position: Vector, setting: Setting) -> Estimate:
        graph, (x, others) = setting.graph, jnp.split(position, [self.place.size])
        if self.others.start.beta.size:
            matrices = to_matrices(capped(self._hazards(x, setting), graph), graph)
        else:
            matrices = graph.normalised((x * x)[self.number])
        return Estimate(matrices, self.others.parameters(others, setting))

    def gradient(self, position: Vector, at: Evaluation, setting: Setting) -> Vector:
        graph, (x, others) = setting.graph, jnp.split(position, [self.place.size])
        if self.others.start.beta.size:
            slope = hazard_gradient(at.matrices, at.reduced_gradient, graph)
            slope = capped_gradient(self._hazards(x, setting), slope, graph)
            of_cells = 2 * jnp.sinh(x.clip(-_REACH, _REACH)) * slope.ravel()[self.place]
        else:
            matrices, slope = (
                part.ravel()[self.place] for part in (at.matrices, at.reduced_gradient)
            )
            of_cells = 2 * x * slope * ratio(matrices, x * x)
        return jnp.concatenate([of_cells, self.others.gradient(others, at, setting)])


def coordinates_at(point: Point) -> tuple[Coordinates, Vector, Preconditioner]:
    """Give the coordinates for a point's support, its own position, and the preconditioner."""
    objective, graph, matrices = point.objective, point.objective.graph, point.matrices
    if point.beta.size:
        hazards, free = to_hazards(matrices, graph), np.zeros(matrices.shape, bool)
        graph.split(free)[0][:] = hazards > 0
        cells = FreeCells(free, graph)
        x = 2 * np.arcsinh(np.sqrt(hazards[cells.at]) / 2)
        stretch = 2 * np.sinh(x)
    else:
        positive = matrices > 0
        cells = FreeCells(positive & (graph.sum_rows(positive) > 1)[graph.rows], graph)
        x = np.sqrt(matrices[cells.at])
        stretch = 2 * x
    variables = _joined(tridiagonal.variables(point, cells) + louis.variables(point, cells))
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
    parts = zip(variables._replace(effect=effect), (0, 0, 0, 1, 0), strict=True)
    diagonal = 0.25 / (point.exposure[cells.at] + _LEAST_AT_RISK * objective.unit)
    preconditioner = Preconditioner(
        np.append(padded(diagonal, size), np.ones(others.size)),
        Variables(*(padded(part, size, fill) for part, fill in parts)),
    )
    return Coordinates(number, place, others), position, preconditioner


def _joined(kinds: list[Variables]) -> Variables:
    few = max(len(kind.place) for kind in kinds)
    alike = [
        kind._replace(place=padded(kind.place.T, few).T, effect=padded(kind.effect.T, few).T)
        for kind in kinds
    ]
    return Variables(*(np.concatenate(parts, axis=-1) for parts in zip(*alike, strict=True)))
