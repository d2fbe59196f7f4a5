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
from jaxmsm.core.discrete.hazards import to_hazards, to_matrices
from jaxmsm.solvers.objectives.base import Point

# The curvature sees only the ends of intervals, and misses how transitions interact inside them.
# So there is a ridge, and each attempt after the first two is a shorter step that is also
# damped by a larger share of EM's curvature.
_RIDGE = 0.5
_ATTEMPTS = ((1, 0), (1 / 2, 0), (1 / 4, 1e-3), (1 / 4, 3e-2), (1 / 8, 1), (1 / 256, 1))


def curvatures(point: Point) -> tuple[np.ndarray, np.ndarray]:
    """Curvature in the cumulative hazards, and in single hazards that exact times pin down."""
    objective = point.objective
    jumps = point.jumps
    expected = jumps * objective.graph.split(point.gradient)[0]
    stays = objective.graph.split(point.matrices)[1][objective.graph.source]
    pinned = ratio(np.maximum(expected, 0) * objective.timed * stays, jumps**2)
    return point.curvature, pinned


def convex_minorant_step(point: Point) -> tuple[Point, float]:
    """Return a point that is no worse, and the fraction of the full step that reached it."""
    graph = point.objective.graph
    free = np.flatnonzero(~graph.exact[graph.target])
    if not free.size:
        return point, 0.0
    hazards = to_hazards(point.matrices, graph)
    curvature, pinned = curvatures(point)
    exposure, unit = graph.split(point.exposure)[0], point.objective.unit
    complete = ratio(exposure, np.maximum(hazards, unit / (exposure + unit)) * (hazards > 0))
    bins = [np.flatnonzero(cells) for cells in point.objective.allowed_jumps]

    for step, damping in _ATTEMPTS:
        proposal = hazards.copy()
        for t, at in ((t, bins[t]) for t in free if bins[t].size):
            own = pinned[t, at] + damping * complete[t, at]
            weights = np.add.reduceat(curvature[t], at) + own + _RIDGE * unit
            weights[:-1] += own[1:]
            target = hazards[t, at].cumsum() - np.diff(point.slope[t, at], append=0) / weights
            projected = np.maximum(isotonic_regression(target, weights=weights).x, 0)
            proposal[t, at] = (1 - step) * hazards[t, at] + step * np.diff(projected, prepend=0)
        trial = point.moved(to_matrices(proposal, graph))
        if trial.reaches(point):
            return trial, step
    return point, 0.0
