"""Keep a quasi-Newton step within bounds x ≥ 0, as Wang's (2007) constrained Newton method does.

A jump that is the square of its coordinate takes dozens of steps to vanish where the likelihood is
nearly flat, and a large study has many such jumps. So there the smallest jumps are their own
coordinates. With g the gradient and H the inverse curvature, the best step within the bounds is
H (g + λ), for the multipliers λ that solve

    x + H (g + λ) ≥ 0,    λ ≥ 0,    and in each place one of the two is zero.

Such a step takes a jump to zero at once, and hands its mass to its neighbours. The multipliers come
from the primal-dual active set method (Hintermüller, Ito and Kunisch 2002).
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmsm.arrays import Numeric
from jaxmsm.core.padding import padded
from jaxmsm.nonparametric.algorithms.preconditioner import FreeCells
from jaxmsm.nonparametric.objectives.base import JumpsPoint

# Each guess at the active bounds solves a dense system of this size.
_MOST_BOUNDED = 256
_MOST_GUESSES = 10
# Among more free jumps than this, so few bounds would not repay the memory of finding their block.
_MOST_FREE_JUMPS = 1 << 14
# A larger jump is far from its bound, and its stay may be the one to vanish.
_SMALL_JUMP = 0.1


class Bounds(NamedTuple):
    """The ``places`` of the coordinates with a bound, and the preconditioner's ``block`` there."""

    places: Int[Numeric, " bounded"]
    block: Float[Numeric, "bounded bounded"]

    def padded(self, always_zero: int) -> Self:
        """Fill up with a coordinate that never moves."""
        block = np.eye(_MOST_BOUNDED)
        count = self.places.size
        block[:count, :count] = self.block
        return type(self)(padded(self.places, _MOST_BOUNDED, always_zero), block)


def with_bounds(point: JumpsPoint, cells: FreeCells) -> Bool[np.ndarray, " free"]:
    """Mark the jumps that are likeliest to vanish: the unseen ones with the fewest moves."""
    objective = point.objective
    graph = point.graph
    marked = np.zeros(cells.at[0].size, bool)
    if not objective.costly or objective.has_free_origins:
        return marked
    unseen = (cells.jumps >= 0) & graph.unseen[:, None]
    if np.count_nonzero(unseen) <= _MOST_FREE_JUMPS:
        at = np.nonzero(unseen & ~objective.timed & (point.jumps < _SMALL_JUMP))
        fewest = np.argsort(point.jumps[at] * point.exposure[at])[:_MOST_BOUNDED]
        marked[cells.jumps[at][fewest]] = True
    return marked


def multipliers(
    inverse_curvature: Float[Array, "bounded bounded"], unbounded: Float[Array, " bounded"]
) -> Float[Array, " bounded"]:
    """Give λ, for a step that would end at ``unbounded`` without it.

    The guesses can go round in a circle. The step is then not the best, and the line search
    judges it like any other.
    """

    def guess(state: tuple[Array, ...]) -> tuple[Array, ...]:
        _, active, _, made = state
        system = jnp.where(active & active[:, None], inverse_curvature, jnp.eye(active.size))
        found = jax.scipy.linalg.solve(system, jnp.where(active, -unbounded, 0.0), assume_a="pos")
        following = jnp.where(active, found > 0, unbounded + inverse_curvature @ found < 0)
        return found, following, (following != active).any() & (made < _MOST_GUESSES), made + 1

    crossed = unbounded < 0
    first: tuple[Array, ...] = jnp.zeros_like(unbounded), crossed, crossed.any(), jnp.int32(1)
    return jax.lax.while_loop(lambda state: state[2], guess, first)[0]
