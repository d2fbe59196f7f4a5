"""Hazards: coordinates for a bin's matrix that have no constraint but ``θ ≥ 0``.

With Θ the sum of a state's hazards, its stay is ``exp(-Θ)`` and its jumps share the rest in
proportion to θ. Proportional hazards multiply θ.
"""

import numpy as np

from jaxmsm.core.graph import AnyArray, Graph, namespace, ratio

# The total hazard of a state that is left for sure; exp(-700) is still a normal float.
CAP = 700.0
_SERIES_BELOW = 0.03


def exit_share(total: AnyArray, stay: AnyArray) -> AnyArray:
    """``(1 - exp(-Θ)) / Θ``, by a series near zero so that its derivatives are right there too."""
    xp = namespace(total)
    small = total < _SERIES_BELOW
    near, series = xp.where(small, total, 0.0), 1.0
    for order in range(7, 1, -1):
        series = 1 - near * series * (1 / order)
    return xp.where(small, series, (1 - stay) / xp.where(small, 1.0, total))


def to_entries(hazards: AnyArray, graph: Graph) -> AnyArray:
    xp = namespace(hazards, graph.source)
    total = graph.sum_exits(hazards)
    stays = xp.exp(-total)
    return xp.concatenate([hazards * exit_share(total, stays)[graph.source], stays])


def capped(hazards: np.ndarray, graph: Graph) -> np.ndarray:
    """Scale down each state's hazards where they sum past the cap."""
    return hazards * (CAP / np.maximum(graph.sum_exits(hazards), CAP))[graph.source]


def capped_gradient(hazards: np.ndarray, slope: np.ndarray, graph: Graph) -> np.ndarray:
    """The gradient in the hazards, from ``slope``: that in the `capped` ones.

    At the cap itself it is one-sided, so that a total may come down but not go up.
    """
    total = graph.sum_exits(hazards)
    growth = ratio(graph.sum_exits(hazards * slope), total)
    held = total > CAP * np.where(growth > 0, 1 - 1e-9, 1 + 1e-9)
    return (slope - (growth * held)[graph.source]) * (CAP / np.maximum(total, CAP))[graph.source]


def _leaving(entries: np.ndarray, graph: Graph) -> tuple[np.ndarray, np.ndarray]:
    """Each state's chance to leave, and its total hazard, accurate at both extremes."""
    jumps, stays = graph.split(entries)
    leave = graph.sum_exits(jumps)
    rare = -np.log1p(-np.minimum(leave, 0.5))
    return leave, np.where(leave < 0.5, rare, -np.log(np.maximum(stays, np.exp(-CAP))))


def to_hazards(entries: np.ndarray, graph: Graph) -> np.ndarray:
    leave, total = _leaving(entries, graph)
    return graph.split(entries)[0] * ratio(total, leave)[graph.source]


def hazard_gradient(
    entries: np.ndarray, excess: np.ndarray, graph: Graph, hazards: np.ndarray | None = None
) -> np.ndarray:
    """The gradient in θ, from ``excess``: the gradient in the entries less its row's mean.

    Past the cap the entries no longer tell their ``hazards``, which must then be given.
    """
    (jumps, stays), (of_jumps, of_stays) = graph.split(entries), graph.split(excess)
    if hazards is None:
        leave, total = _leaving(entries, graph)
    else:
        leave, total = graph.sum_exits(jumps), graph.sum_exits(hazards)
    share = ratio(leave, total, 1.0)
    mean = ratio(graph.sum_exits(jumps * of_jumps), leave)
    common = (stays - share) * mean - stays * of_stays
    return of_jumps * share[graph.source] + common[graph.source]


def excess_gradient(entries: np.ndarray, slope: np.ndarray, graph: Graph) -> np.ndarray:
    """The inverse of `hazard_gradient`. At a stay of zero it is the one-sided derivative."""
    jumps, stays = graph.split(entries)
    leave, total = _leaving(entries, graph)
    stretch = ratio(total, leave, 1.0)
    flow = graph.sum_exits(jumps * slope)
    of_jumps = slope * stretch[graph.source] + (ratio(flow, leave) * (1 - stretch))[graph.source]
    # Only the sign of so steep a derivative matters, and the floor keeps it finite.
    floor = np.maximum(np.exp(-CAP), 1e-300 * np.abs(flow))
    return np.concatenate([of_jumps, -flow / np.maximum(stays, floor)])
