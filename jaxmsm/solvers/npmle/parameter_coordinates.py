"""Coordinates for the parameters other than free jumps: coefficients, levels and shares.

Each is scaled by its complete-data information, so that a step of one is about a standard error.
A knot's shares are ``x² / Σx²``, so that one can reach zero. A level's coordinate is the log of the
entries expected in its bin, which the data pin down whatever the shares.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmsm.core.discrete.graph import AnyArray, ratio
from jaxmsm.core.padding import padded
from jaxmsm.solvers.objectives.base import Point
from jaxmsm.solvers.objectives.evaluation import Evaluation, Parameters, Setting
from jaxmsm.solvers.objectives.ties import TiedSlopes, bounded, with_shares

# In units of one subject.
_LEAST_EXPOSURE = 0.05


class _TieSteps(NamedTuple):
    response: Float[AnyArray, " tied"]
    of_levels: Float[AnyArray, " levels"]
    of_roots: Float[AnyArray, " shares"]


class ParameterCoordinates(NamedTuple):
    """The map from coordinates, which are zero at the ``start``, and its chain rule."""

    start: Parameters
    steps: Float[AnyArray, "coefficients coefficients"]
    tie: _TieSteps | None

    @classmethod
    def at(cls, point: Point) -> Self:
        objective, start, steps = point.objective, point.on_device.parameters, None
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
        (of_beta, of_levels, of_shares), cells = self._parts(position), setting.tied
        moved = self.start._replace(beta=self.start.beta + self.steps @ of_beta)
        if self.tie is None or cells is None:
            return moved
        roots = jnp.sqrt(self.start.shares) + self.tie.of_roots * of_shares
        moved = with_shares(moved, cells.normalised(roots**2), cells, self.tie.response)
        growth = jnp.exp(jnp.minimum(self.tie.of_levels * of_levels, 100))
        return moved._replace(levels=bounded(moved.levels * growth))

    def gradient(self, position: Array, at: Evaluation, setting: Setting) -> Array:
        of_beta = jnp.zeros(0) if at.cox is None else at.cox.score @ self.steps
        if self.tie is None:
            return of_beta
        slopes = TiedSlopes.of(at, setting)
        of_levels = self.tie.of_levels * at.parameters.levels * slopes.level_slope
        roots = jnp.sqrt(self.start.shares) + self.tie.of_roots * self._parts(position)[2]
        in_shares = slopes.share_gradient(self.tie.response)
        of_roots = ratio(2 * roots * in_shares, slopes.cells.knot_totals(roots**2))
        return jnp.concatenate([of_beta, of_levels, self.tie.of_roots * of_roots])
