"""Hazards: coordinates for a bin's matrix that have no constraint but θ ≥ 0.

With Θ the sum of a state's hazards in a bin,

    stay = exp(−Θ)        jump = (1 − stay) · θ / Θ

as for competing risks with constant intensities. This is the complementary log-log link of
Prentice and Gloeckler (1978): proportional hazards multiply θ. The gradients here are the chain
rule between θ and the matrices.
"""

import numpy as np

from jaxmsm.arrays import Numeric
from jaxmsm.core.discrete.graph import Graph, namespace, ratio

# The total hazard of a state that is left for sure; exp(-700) is still a normal float.
CAP = 700.0
_SERIES_BELOW = 3e-4


def jump_per_hazard(total: Numeric) -> Numeric:
    """``(1 - exp(-Θ)) / Θ``, by a series near zero so that its derivatives are right there too."""
    xp = namespace(total)
    small = total < _SERIES_BELOW
    series = 1 - total * (1 / 2 - total * (1 / 6 - total / 24))
    return xp.where(small, series, -xp.expm1(-total) / xp.where(small, 1.0, total))


def log_jump_slopes(total: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first and the second derivative of the log of `jump_per_hazard`."""
    small = total < 1e-2
    safe = np.where(small, 1.0, total)
    odds = np.exp(-safe) / -np.expm1(-safe)
    first = np.where(small, total / 12 - total**3 / 720 - 1 / 2, odds - 1 / safe)
    return first, np.where(small, 1 / 12 - total**2 / 240, safe**-2.0 - odds * (1 + odds))


def to_matrices(hazards: Numeric, graph: Graph) -> Numeric:
    """Turn hazards ``[transitions, bins]`` into matrices ``[cells, bins]``."""
    xp = namespace(hazards)
    total = graph.sum_exits(hazards)
    return xp.concatenate([hazards * jump_per_hazard(total)[graph.source], xp.exp(-total)])


def capped(hazards: Numeric, graph: Graph) -> Numeric:
    """Scale down each state's hazards where they sum past the cap."""
    xp = namespace(hazards)
    return hazards * (CAP / xp.maximum(graph.sum_exits(hazards), CAP))[graph.source]


def capped_gradient(hazards: Numeric, slope: Numeric, graph: Graph) -> Numeric:
    """The chain rule of `capped`, where ``slope`` is the gradient in its result.

    At the cap itself the gradient is one-sided, so that a total may come down but not go up.
    """
    xp = namespace(hazards)
    total = graph.sum_exits(hazards)
    growth = ratio(graph.sum_exits(hazards * slope), total)
    held = total > CAP * xp.where(growth > 0, 1 - 1e-9, 1 + 1e-9)
    return (slope - (growth * held)[graph.source]) * (CAP / xp.maximum(total, CAP))[graph.source]


def _leaving(matrices: Numeric, graph: Graph) -> tuple[Numeric, Numeric]:
    """Each state's chance to leave, and its total hazard, accurate at both extremes."""
    xp = namespace(matrices)
    jumps, stays = graph.split(matrices)
    leave = graph.sum_exits(jumps)
    rare = -xp.log1p(-xp.minimum(leave, 0.5))
    return leave, xp.where(leave < 0.5, rare, -xp.log(xp.maximum(stays, np.exp(-CAP))))


def to_hazards(matrices: Numeric, graph: Graph) -> Numeric:
    """Turn matrices into hazards: the inverse of `to_matrices`."""
    leave, total = _leaving(matrices, graph)
    return graph.jumps(matrices) * ratio(total, leave)[graph.source]


def hazard_gradient(
    matrices: Numeric, reduced_gradient: Numeric, graph: Graph, hazards: Numeric = None
) -> Numeric:
    """The gradient in θ, from the reduced gradient in the matrices.

    Past the cap the matrices no longer tell their ``hazards``, which must then be given.
    """
    jumps, stays = graph.split(matrices)
    of_jumps, of_stays = graph.split(reduced_gradient)
    if hazards is None:
        leave, total = _leaving(matrices, graph)
    else:
        leave = graph.sum_exits(jumps)
        total = graph.sum_exits(hazards)
    per_hazard = ratio(leave, total, 1.0)
    mean = ratio(graph.sum_exits(jumps * of_jumps), leave)
    common = (stays - per_hazard) * mean - stays * of_stays
    return of_jumps * per_hazard[graph.source] + common[graph.source]


def to_reduced_gradient(matrices: Numeric, slope: Numeric, graph: Graph) -> Numeric:
    """The inverse of `hazard_gradient`. At a stay of zero it is the one-sided derivative."""
    (jumps, stays) = graph.split(matrices)
    leave, total = _leaving(matrices, graph)
    stretch = ratio(total, leave, 1.0)
    flow = graph.sum_exits(jumps * slope)
    of_jumps = slope * stretch[graph.source] + (ratio(flow, leave) * (1 - stretch))[graph.source]
    # Only the sign of so steep a derivative matters, and the floor keeps it finite.
    floor = np.maximum(np.exp(-CAP), 1e-300 * abs(flow))
    return np.concatenate([of_jumps, -flow / np.maximum(stays, floor)])
