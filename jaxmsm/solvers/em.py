"""The paper's EM algorithms, update for update."""

from collections.abc import Iterator

import numpy as np

from jaxmsm.core.updates import Update
from jaxmsm.solvers.surface import Point


def em(update: Update, point: Point, tol: float) -> Iterator[Point]:
    surface = point.surface
    while True:
        gradient = np.maximum(point.gradient, 0)
        point = point.moved(update(point.entries, gradient, surface.graph, surface.n))
        yield point
