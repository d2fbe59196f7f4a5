"""The EM algorithms of Gomon and Putter (2024), update for update.

The objective's gradient is the E-step, and `jaxmsm.core.discrete.updates` has the M-steps.
"""

from collections.abc import Iterator

import numpy as np

from jaxmsm.core.discrete.updates import Update
from jaxmsm.solvers.objectives.base import Point


def em(update: Update, point: Point, tol: float) -> Iterator[Point]:
    objective = point.objective
    while True:
        gradient = np.maximum(point.gradient, 0)
        point = point.moved(update(point.matrices, gradient, objective.graph, objective.n))
        yield point
