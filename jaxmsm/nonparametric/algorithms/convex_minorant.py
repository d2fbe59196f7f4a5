"""The iterative convex minorant step (Groeneboom and Wellner 1992; Jongbloed 1998).

With A a transition's cumulative hazard, g the gradient in A and w a diagonal curvature, it is

    A ← the isotonic regression of A + g / w, with weights w

and is shortened until the likelihood does not fall. Where the regression is flat the jump is zero,
and elsewhere it is not. So one step moves mass between bins, drops jumps and revives them, all of
which EM does slowly or never. Every transition that is seen only at visits takes it at once.
"""

import numpy as np
from scipy.optimize import isotonic_regression

from jaxmsm.core.discrete.graph import ratio
from jaxmsm.core.discrete.hazards import hazard_gradient, to_hazards, to_matrices
from jaxmsm.nonparametric.objectives.base import JumpsPoint
from jaxmsm.nonparametric.objectives.evaluation import ByTransitionAndBin

# The curvature sees only the ends of intervals, and misses how transitions interact inside them.
# So there is a ridge, and each attempt after the first two is a shorter step that is also
# damped by a larger share of EM's curvature.
_RIDGE = 0.5
_ATTEMPTS = ((1.0, 0.0), (1 / 2, 0.0), (1 / 4, 3e-2), (1 / 8, 1.0), (1 / 256, 1.0))


def pinned_curvature(point: JumpsPoint) -> ByTransitionAndBin:
    """The curvature in single hazards that exact times pin down."""
    graph = point.graph
    jumps, stays = graph.split(point.matrices)
    expected = np.maximum(jumps * graph.jumps(point.gradient), 0)
    return ratio(expected * point.objective.timed * stays[graph.source], jumps**2)


def _projected(
    point: JumpsPoint, hazards: ByTransitionAndBin, damping: float
) -> ByTransitionAndBin:
    """Give the hazards after a whole step."""
    objective, graph, unit = point.objective, point.graph, point.objective.unit
    exposure = graph.jumps(point.exposure)
    complete = ratio(exposure, np.maximum(hazards, unit / (exposure + unit)) * (hazards > 0))
    single = pinned_curvature(point) + damping * complete
    slope = hazard_gradient(point.matrices, point.reduced_gradient, graph)
    projected = hazards.copy()
    for t in np.flatnonzero(graph.unseen & objective.allowed_jumps.any(axis=1)):
        bins = np.flatnonzero(objective.allowed_jumps[t])
        # A bin that may have no jump is pooled with the one before.
        weight = np.add.reduceat(point.curvature[t], bins) + _RIDGE * unit
        weight += single[t, bins] + np.append(single[t, bins[1:]], 0)
        target = hazards[t, bins].cumsum() - np.diff(slope[t, bins], append=0) / weight
        cumulative = np.maximum(isotonic_regression(target, weights=weight).x, 0)
        projected[t, bins] = np.diff(cumulative, prepend=0)
    return projected


def convex_minorant_step(point: JumpsPoint) -> tuple[JumpsPoint, float]:
    """Return a point that is no worse, and the fraction of the full step that reached it."""
    graph = point.graph
    if graph.dated.all():
        return point, 0.0
    hazards = to_hazards(point.matrices, graph)
    for step, damping in _ATTEMPTS:
        moved = (1 - step) * hazards + step * _projected(point, hazards, damping)
        if (trial := point.moved(to_matrices(moved, graph))).reaches(point):
            return trial, step
    return point, 0.0
