"""L-BFGS on the entries that are not zero, and on any coefficients."""

import numpy as np
from scipy.optimize import minimize

from jaxmsm.solvers.coordinates import Hazards, Roots
from jaxmsm.solvers.surface import Point


def polish(point: Point, steps: int, tol: float) -> Point:
    """Climb for at most so many steps, or until the conditions hold among the free entries."""
    coordinates = Hazards(point) if point.beta.size else Roots(point)
    slope = coordinates.gradient(point, coordinates.x)
    # L-BFGS-B's first step has length one, so make that the Newton step of our scaling.
    size = float(np.linalg.norm(slope))
    if not 1e-100 < size < np.inf:
        return point
    best = point

    def objective(z: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best
        if not z.any():
            return 0.0, -slope / size
        trial, gradient = coordinates.evaluate(z * size)
        if not (np.isfinite(trial.log_likelihood) and np.isfinite(gradient).all()):
            return 1e3, np.zeros_like(z)
        if trial.reaches(best):
            best = trial
        return (point.log_likelihood - trial.log_likelihood) / size**2, -gradient / size

    def stop_when_done(_: np.ndarray) -> None:
        if coordinates.violation(best) <= tol:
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
        objective, np.zeros(slope.size), jac=True, method="L-BFGS-B", options=options,
        callback=stop_when_done,
    )  # fmt: skip
    return best
