"""The profile likelihood's curvature in the coefficients, with no refit of the baseline.

With H the negative Hessian on the support, in the coefficients β and all other parameters θ, the
best θ follows β along ``−H_θθ⁻¹ H_θβ``, and the profile information is the Schur complement

    H_ββ − H_βθ H_θθ⁻¹ H_θβ

H is never formed. Its product with a direction is the change of the gradient over a tiny step, and
costs one pass. The system is solved in the span of the preconditioned residuals, which all the
coefficients share, as in block conjugate gradients (O'Leary 1980).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxmsm.nonparametric.algorithms.coordinates import Coordinates, Vector
from jaxmsm.nonparametric.algorithms.preconditioner import Preconditioner
from jaxmsm.nonparametric.objectives.base import JumpsPoint
from jaxmsm.nonparametric.objectives.proportional import CoxObjective

# In standard errors.
_STEP = 1e-5
# The share of a coefficient's information that the next direction may still be expected to take.
_LEFT_OVER = 1e-4
# As a share of the preconditioner's curvature. Along a flatter direction, jumps would reach zero
# long before a coefficient had moved by a standard error, so the profile cannot gain what it
# promises.
_LEAST_CURVATURE = 0.1
_MOST_DIRECTIONS_EACH = 50


class Profiled(NamedTuple):
    """The profile's information, and each subject's profile score if it was asked for."""

    information: Float[np.ndarray, "finite finite"]
    scores: Float[np.ndarray, "subjects finite"] | None
    converged: bool = True


def profiled(
    point: JumpsPoint, widths: np.ndarray, finite: Bool[np.ndarray, " coefficients"], scores: bool
) -> Profiled:
    """Profile all else out of the ``finite`` coefficients, each measured in its ``widths``."""
    objective = point.objective.confined(point.jumps > 0)
    assert isinstance(objective, CoxObjective)
    point = objective.evaluate(point.matrices, point.parameters)
    coordinates = Coordinates(point, np.diag(widths))
    preconditioner = Preconditioner(point, coordinates)
    at_maximum = coordinates.gradient(coordinates.start, point)

    def curved(direction: Vector) -> Vector:
        position = coordinates.start + _STEP * direction
        return (at_maximum - coordinates.gradient(position, coordinates.point_at(position))) / _STEP

    places = coordinates.parts[1].start + np.flatnonzero(finite)
    units = (places[:, None] == np.arange(at_maximum.size)).astype(float)
    images = np.reshape([*map(curved, units)], units.shape)
    others = ~units.any(axis=0)
    # The basis is orthonormal by the preconditioner, which has made it from the ``pulls``.
    basis = basis_images = pulls = np.zeros((0, at_maximum.size))
    for _ in range(_MOST_DIRECTIONS_EACH * (places.size + 1)):
        within = basis @ basis_images.T
        values, vectors = np.linalg.eigh((within + within.T) / 2)
        following = images @ basis.T @ (vectors / np.maximum(values, _LEAST_CURVATURE)) @ vectors.T
        directions, residuals = units - following @ basis, images - following @ basis_images
        information = directions @ residuals.T
        outside = (residuals - residuals @ basis.T @ pulls) * others
        steps = np.reshape([*map(preconditioner, outside)], units.shape)
        gains = np.vecdot(steps, outside)
        shares = gains / np.maximum(information.diagonal(), _LEFT_OVER)
        if converged := bool((shares <= _LEFT_OVER).all()):
            break
        j = shares.argmax()
        basis = np.vstack([basis, steps[j] / np.sqrt(gains[j])])
        pulls = np.vstack([pulls, outside[j] / np.sqrt(gains[j])])
        basis_images = np.vstack([basis_images, curved(basis[-1])])

    def of_subjects(direction: Vector) -> np.ndarray:
        return objective.subject_log_likelihoods(
            coordinates.point_at(coordinates.start + _STEP * direction)
        )

    each = None
    if scores:
        at_each = np.array([of_subjects(direction) for direction in [0 * at_maximum, *directions]])
        each = (at_each[1:] - at_each[0]).T / _STEP
    return Profiled((information + information.T) / 2, each, converged)
