"""The iterative convex minorant step, for many states.

EM moves mass between neighbouring bins very slowly, and never revives a zero. A diagonal
Newton step in the cumulative hazards, projected to keep them rising, does both at once.
"""

import numpy as np
from scipy.optimize import isotonic_regression

from jaxmsm.core.graph import ratio
from jaxmsm.core.hazards import to_entries, to_hazards
from jaxmsm.solvers.surface import Point

# Jumps of different transitions interact where no link ends, which the curvature cannot see.
_RIDGE = 0.5
_STEPS = (1, 1 / 2, 1 / 4, 1 / 16, 1 / 64, 1 / 512)


def curvatures(point: Point) -> tuple[np.ndarray, np.ndarray]:
    """Curvature in the cumulative hazards, and in single hazards that exact times pin down."""
    surface = point.surface
    jumps = point.jumps
    expected = jumps * surface.graph.split(point.gradient)[0]
    stays = surface.graph.split(point.entries)[1][surface.graph.source]
    pinned = ratio(np.maximum(expected, 0) * surface.timed * stays, jumps**2)
    return point.curvature, pinned


def icm(point: Point) -> tuple[Point, float]:
    """Return a point that is no worse, and the fraction of the full step that reached it."""
    graph = point.surface.graph
    free = np.flatnonzero(~graph.exact[graph.target])
    if not free.size:
        return point, 0.0
    hazards = to_hazards(point.entries, graph)
    curvature, pinned = curvatures(point)
    weights = curvature + pinned + _RIDGE * point.surface.unit
    weights[:, :-1] += pinned[:, 1:]
    pull = -np.diff(point.slope, append=0)
    targets = hazards.cumsum(axis=1) + pull / weights

    direction = np.zeros_like(hazards)
    for t in free:
        projected = np.maximum(isotonic_regression(targets[t], weights=weights[t]).x, 0)
        direction[t] = np.diff(projected, prepend=0) - hazards[t]

    for step in _STEPS:
        trial = point.moved(to_entries(np.maximum(hazards + step * direction, 0), graph))
        if trial.reaches(point):
            return trial, step
    return point, 0.0
