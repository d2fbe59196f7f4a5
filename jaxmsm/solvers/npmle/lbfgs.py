"""L-BFGS (Liu and Nocedal 1989) on the cells that are not zero, and on any other parameters.

SciPy's implementation runs in the unconstrained, preconditioned variables of `coordinates`. Gains
too small to survive rounding are integrated from the gradients, as in Hager and Zhang (2005).
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from jaxmsm.solvers.npmle.coordinates import Hazards, Roots
from jaxmsm.solvers.objectives.base import Point


class _Visited(NamedTuple):
    """A place where L-BFGS has been, and the log-likelihood gained there since the start."""

    z: np.ndarray
    log_likelihood: float
    gradient: np.ndarray
    gain: float

    def followed_by(self, z: np.ndarray, point: Point, gradient: np.ndarray) -> "_Visited":
        """In a large study the last gains are lost in rounding, and the line search with them.

        The trapezoid rule on the gradients still gives them, and is taken wherever it agrees.
        """
        measured = point.log_likelihood - self.log_likelihood
        integrated = (self.gradient + gradient) @ (z - self.z) / 2
        gain = integrated if abs(integrated - measured) <= point.noise else measured
        return _Visited(z, point.log_likelihood, gradient, self.gain + gain)


def lbfgs(point: Point, steps: int, tol: float) -> Point:
    """Climb for at most so many steps, or until the conditions hold among the free cells."""
    coordinates = Hazards(point) if point.beta.size else Roots(point)
    slope = coordinates.gradient(point, coordinates.x, np.zeros(coordinates.others.size))
    # L-BFGS-B's first step has length one, so make that the Newton step of our scaling.
    size = float(np.linalg.norm(slope))
    if not 1e-100 < size < np.inf:
        return point
    best, last = point, _Visited(np.zeros(slope.size), point.log_likelihood, slope, 0.0)

    def objective(z: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best, last
        if not z.any():
            return 0.0, -slope / size
        trial, gradient = coordinates.evaluate(z * size)
        if not (np.isfinite(trial.log_likelihood) and np.isfinite(gradient).all()):
            return 1e3, np.zeros_like(z)
        if trial.reaches(best):
            best = trial
        last = last.followed_by(z * size, trial, gradient)
        return -last.gain / size**2, -gradient / size

    def stop_when_done(_: np.ndarray) -> None:
        if coordinates.reached(best, tol):
            raise StopIteration

    options = {
        "maxiter": steps,
        "maxfun": 2 * steps,
        "maxcor": 20,
        "maxls": 8,
        "ftol": 0,
        "gtol": 0,
    }
    minimize(
        objective,
        np.zeros(slope.size),
        jac=True,
        method="L-BFGS-B",
        options=options,
        callback=stop_when_done,
    )
    if best.objective is point.objective:
        return best
    return point.objective.evaluate(best.matrices, best.parameters)
