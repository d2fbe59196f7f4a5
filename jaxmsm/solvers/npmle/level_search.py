"""A search along the levels of tied entries alone, for a climb that has stalled.

If a dated entry is all but sure from one origin, the likelihood nears its limit as exp(−level)
does. The slope is then too small for an EM update to move the level, and the gain too small to
show in a step of L-BFGS, while the level's KKT residual can still be above the tolerance.
"""

import numpy as np

from jaxmsm.solvers.objectives.base import Point
from jaxmsm.solvers.objectives.ties import bounded

_FACTORS = (2.0, 1.2, 1.02)


def search_levels(point: Point, tol: float) -> Point:
    """Scale the levels that fail the conditions, if that gains more than rounding could."""
    if (tie := point.tie) is None or not (failing := tie.residuals[0] > tol).any():
        return point
    direction = np.sign(tie.level_slope) * failing
    for factor in _FACTORS:
        levels = bounded(point.parameters.levels * factor**direction)
        trial = point.objective.evaluate(point.matrices, point.parameters._replace(levels=levels))
        if trial.log_likelihood > point.log_likelihood and not point.reaches(trial):
            return trial
    return point
