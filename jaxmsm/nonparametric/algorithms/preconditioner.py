"""An approximate inverse of the curvature in the `coordinates`, from which L-BFGS starts.

It is the sum of three approximations, each right in some directions:

    D + B T⁻¹ Bᵀ

D is diagonal, from the complete-data information that EM uses. The second term has the variables of
`tridiagonal` and those of `louis`: B takes them to the coordinates, and T is their curvature.

All of them number the cells that L-BFGS may move in one way, as `FreeCells` does.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy.linalg import solve_banded

from jaxmsm.arrays import Numeric
from jaxmsm.core.discrete.graph import Graph


class FreeCells:
    """The cells ``at`` an index. ``jumps`` and ``stays`` give their numbers, and -1 for others."""

    def __init__(self, free: Bool[np.ndarray, "cells bins"], graph: Graph) -> None:
        self.at = np.divmod(np.flatnonzero(free), free.shape[1])
        self._source = graph.source
        number = np.full(free.shape, -1)
        number[self.at] = np.arange(self.at[0].size)
        self.jumps, self.stays = graph.split(number)

    def with_stays(
        self, transition: np.ndarray, bins: np.ndarray, gain: np.ndarray
    ) -> tuple[Int[np.ndarray, "few variables"], Float[np.ndarray, "few variables"]]:
        """Give the cells that change when these jumps gain, and by how much.

        What a jump gains, its state's stay loses, if the stay is free. The rows of the jumps come
        first, and then the rows of their stays.
        """
        stay = self.stays[self._source[transition], bins]
        cells = np.concatenate([self.jumps[transition, bins], stay.clip(0)])
        return cells, np.concatenate([gain, -gain * (stay >= 0)])


class BandedVariables(NamedTuple):
    """Variables that each change a few free cells, the ``place``, by their ``effect``.

    One that ``follows`` another is a running sum, and acts by its difference from that. Their
    curvature has a ``diagonal``, and the negative of ``coupling`` between such a pair.
    """

    place: Int[Numeric, "few variables"]
    effect: Float[Numeric, "few variables"]
    follows: Float[Numeric, " variables"]
    diagonal: Float[Numeric, " variables"]
    coupling: Float[Numeric, " variables"]

    def block(self, places: Int[np.ndarray, " some"]) -> Float[np.ndarray, "some some"]:
        """The part of B T⁻¹ Bᵀ that belongs to some coordinates."""
        pulls = (self.effect[..., None] * (self.place[..., None] == places)).sum(axis=0)
        pulls -= np.roll(pulls * self.follows[:, None], -1, axis=0)
        bands = -self.coupling, self.diagonal, -np.roll(self.coupling, -1)
        return pulls.T @ solve_banded((1, 1), bands, pulls, check_finite=False)


class Preconditioner(NamedTuple):
    diagonal: Float[Numeric, " coordinates"]
    variables: BandedVariables

    def times(self, gradient: Float[Array, " coordinates"]) -> Float[Array, " coordinates"]:
        place, effect, follows, diagonal, coupling = self.variables
        pull = (effect * gradient[place]).sum(axis=0)
        pull -= jnp.roll(pull * follows, -1)
        bands = -coupling, diagonal, -jnp.roll(coupling, -1)
        step = jax.lax.linalg.tridiagonal_solve(*bands, pull[:, None])[:, 0]
        step -= jnp.roll(step, 1) * follows
        return (self.diagonal * gradient).at[place].add(effect * step)
