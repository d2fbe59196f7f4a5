"""Keep a quasi-Newton step within bounds x ≥ 0, as Wang's (2007) constrained Newton method does.

A jump that is the square of its coordinate takes dozens of steps to vanish where the likelihood is
nearly flat. So the smallest jumps are their own coordinates. With g the gradient and H the inverse
curvature, the best step within the bounds is H (g + λ), for the multipliers λ that solve

    x + H (g + λ) ≥ 0,    λ ≥ 0,    and in each place one of the two is zero.

Such a step takes a jump to zero at once, and hands its mass to its neighbours. The multipliers come
from the primal-dual active set method (Hintermüller, Ito and Kunisch 2002).
"""

import numpy as np
from jaxtyping import Float

from jaxmsm.nonparametric.objectives.base import JumpsPoint, MarkedJumps

# Each guess at the active bounds solves a dense system of up to this size.
_MOST_BOUNDED = 256
_MOST_GUESSES = 10
# A larger jump is far from its bound, and its stay may be the one to vanish.
_SMALL_JUMP = 0.5


def with_bounds(point: JumpsPoint) -> MarkedJumps:
    """Mark the jumps that are likeliest to vanish: the unseen ones with the fewest moves."""
    jumps, graph = point.jumps, point.graph
    marked = (jumps > 0) & (jumps < _SMALL_JUMP) & graph.unseen[:, None] & ~point.objective.timed
    places = np.flatnonzero(marked)
    moves = jumps.take(places) * point.exposure.take(places)
    marked.put(places[np.argsort(moves)[_MOST_BOUNDED:]], False)
    return marked


def multipliers(
    inverse_curvature: Float[np.ndarray, "bounded bounded"],
    unbounded: Float[np.ndarray, " bounded"],
) -> Float[np.ndarray, " bounded"]:
    """Give λ, for a step that would end at ``unbounded`` without it.

    The guesses can go round in a circle. The step is then not the best, and the line search
    judges it like any other.
    """
    active = unbounded < 0
    for _ in range(_MOST_GUESSES):
        found = np.zeros(active.size)
        found[active] = np.linalg.solve(inverse_curvature[active][:, active], -unbounded[active])
        guessed, active = (
            active,
            np.where(active, found > 0, unbounded + inverse_curvature @ found < 0),
        )
        if np.array_equal(active, guessed):
            break
    return found
