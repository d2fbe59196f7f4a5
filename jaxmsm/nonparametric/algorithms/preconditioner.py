"""An approximate inverse of the curvature in the `coordinates`, from which L-BFGS starts.

It is a sum of approximations, each right in some directions:

    D + Σ B T⁻¹ Bᵀ

D is diagonal, from the complete-data information that EM uses. Each further term has some variables
of its own: B takes them to the coordinates, and T is their curvature.
"""

from collections.abc import Callable

import numpy as np

from jaxmsm.nonparametric.algorithms import louis, tridiagonal
from jaxmsm.nonparametric.algorithms.coordinates import Coordinates, Vector
from jaxmsm.nonparametric.objectives.base import JumpsPoint


class Preconditioner:
    """Multiplies a gradient by the sum. ``block`` is its part for the coordinates with a bound."""

    def __init__(self, point: JumpsPoint, coordinates: Coordinates) -> None:
        self._diagonal, bounded = coordinates.scale, coordinates.bounded
        of_jumps = tridiagonal.of_jumps(point, coordinates)
        self.block = np.diag(self._diagonal[bounded]) + of_jumps.block(bounded)
        self._terms: list[Callable[[Vector], Vector]] = [of_jumps]
        if point.objective.has_free_origins:
            self._terms.append(tridiagonal.of_origins(point, coordinates))
            self._terms += [matrix.dot for matrix in louis.terms(point, coordinates)]

    def __call__(self, gradient: Vector) -> Vector:
        return sum((term(gradient) for term in self._terms), self._diagonal * gradient)
