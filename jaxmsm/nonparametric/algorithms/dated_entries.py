"""Two steps for the ridges that dated entries make, along which the other steps only creep.

*First entrants.*
Somebody may die from a state before anybody is seen in it. The data then fix the product of the
jump into the state and the jump out, and say little of either. At the maximum the first is often
one subject's worth and the second is 1. Gradient steps creep there along a hyperbola, but in the
probabilities of whole paths it is a straight line: those who enter and do not leave enter at the
next jump instead.

*Levels of tied entries*, searched alone when the solver has stalled.
If a dated entry is all but sure from one origin, the likelihood nears its limit as exp(−level)
does. The slope is then too small for an EM update to move the level, and the gain too small to
show in a step of L-BFGS, while the level's KKT residual can still be above the tolerance.
"""

import numpy as np

from jaxmsm.core.discrete.graph import Graph, Matrices
from jaxmsm.nonparametric.objectives.base import AnyPoint, JumpsPoint
from jaxmsm.nonparametric.objectives.ties import bounded

# In units of one subject.
_OCCUPIED_ABOVE = 1e-6


def postpone_first_entrants(point: JumpsPoint) -> JumpsPoint:
    """Leap for each unseen transition, one jump after another, while the likelihood rises."""
    graph = point.graph
    for t in np.flatnonzero(graph.unseen).tolist():
        while (matrices := _leap(point, t)) is not None:
            if not (trial := point.moved(matrices)).log_likelihood > point.log_likelihood:
                break
            point = trial
    return point


def _leap(point: JumpsPoint, t: int) -> Matrices | None:
    """Postpone those whom the first lasting jump of transition t leaves in an empty state."""
    graph = point.graph
    bins = np.flatnonzero(point.jumps[t])
    state = graph.target[t]
    dated = point.jumps[(graph.source == state) & graph.dated].any(axis=0)
    occupied = graph.stays(point.at_risk)[state] > _OCCUPIED_ABOVE * point.objective.unit
    stays_on = occupied & (graph.stays(point.matrices)[state] > 0)
    if not (lasting := np.flatnonzero(stays_on[bins[1:]])).size:
        return None
    first, following = bins[lasting[0] : lasting[0] + 2]
    if occupied[first] or not dated[first + 1 : following + 1].any():
        return None
    return survivors_postponed(point.matrices, graph, t, first, following)


def survivors_postponed(
    matrices: Matrices, graph: Graph, t: int, first: int, following: int
) -> Matrices:
    """Let only those make move t in bin ``first`` who move on by bin ``following``."""
    jumps, stays = graph.split(matrices := matrices.copy())
    source = graph.source[t]
    state = graph.target[t]
    between = slice(first + 1, following + 1)
    # The chance of moving on in time, from the start of each bin and from the last one's end.
    leaving = np.append(1 - np.cumprod(stays[state, between][::-1])[::-1], 0)
    stays[state, between] *= leaving[1:]
    waiting = jumps[t, first] * (1 - leaving[0])
    jumps[t, first] -= waiting
    stays[source, first] += waiting
    share = waiting / stays[source, first] if waiting else 0.0
    matrices[graph.rows == source, following] *= 1 - share
    jumps[t, following] += share
    return graph.normalised(matrices)


_FACTORS = (2.0, 1.2, 1.02)


def search_levels(point: AnyPoint, tol: float) -> AnyPoint:
    """Scale the levels that fail the conditions, if that gains more than rounding could."""
    if (tie := point.tie) is None or not (failing := tie.residuals[0] > tol).any():
        return point
    direction = np.sign(tie.level_slope) * failing
    for factor in _FACTORS:
        levels = bounded(point.parameters.levels * factor**direction)
        trial = point.moved(parameters=point.parameters._replace(levels=levels))
        if trial.log_likelihood > point.log_likelihood and not point.reaches(trial):
            return trial
    return point
