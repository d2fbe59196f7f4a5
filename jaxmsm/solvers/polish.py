"""L-BFGS on the entries that are not zero, in coordinates where the likelihood is nearly round.

A row is ``M = x² / Σx²``, so no constraint is left and an entry can vanish smoothly. The
variables move x through the sum of two scalings: EM's, which is diagonal, and the convex
minorant's, which is tridiagonal and lets mass slide between neighbouring jumps.
"""

import numpy as np
from scipy.optimize import minimize

from jaxmsm.core import kkt
from jaxmsm.solvers.sliding import Sliding
from jaxmsm.solvers.surface import Point

# In units of one subject.
_LEAST_AT_RISK = 0.05


class _Coordinates:
    """The map from the optimiser's variables to a point, and its chain rule."""

    def __init__(self, point: Point) -> None:
        graph, bins = point.surface.graph, point.surface.n_bins
        positive = point.entries > 0
        self.point, self.scale_beta = point, point.surface.coefficient_steps(point)
        entry, column = self.at = np.nonzero(positive & (graph.sum_rows(positive) > 1)[graph.rows])
        self.row = np.unique(graph.rows[entry] * bins + column, return_inverse=True)[1]
        self.x = np.sqrt(point.entries[self.at])
        self.scale = 1 / (
            2 * np.sqrt(point.exposure[self.at] + _LEAST_AT_RISK * point.surface.unit)
        )
        place = np.full(positive.shape, -1)
        place[self.at] = np.arange(self.x.size)
        self.sliding = Sliding(point, place)
        self.parts = np.cumsum([self.x.size, self.sliding.size])

    def evaluate(self, z: np.ndarray) -> tuple[Point, np.ndarray]:
        first, second = self.parts
        x = self.x + self.scale * z[:first] + self.sliding.change(z[first:second]) / (2 * self.x)
        norm = np.bincount(self.row, x * x)[self.row]
        entries = self.point.entries.copy()
        entries[self.at] = x * x / norm
        beta = self.point.beta + self.scale_beta @ z[second:]
        point = self.point.surface.evaluate(entries, beta)
        return point, self.gradient(point, x / norm)

    def gradient(self, point: Point, x: np.ndarray) -> np.ndarray:
        slope = 2 * x * point.excess[self.at]
        along = self.sliding.transposed(slope / (2 * self.x))
        return np.concatenate([self.scale * slope, along, point.score @ self.scale_beta])

    def violation(self, point: Point) -> float:
        at, n = self.at, point.surface.n
        excess = point.surface.judged_excess(point, probe=False)
        worst = kkt.residuals(point.entries[at], excess[at], point.at_risk[at], n)
        return max(worst.max(initial=0), np.abs(point.score).max(initial=0) / n)


def polish(point: Point, steps: int, tol: float) -> Point:
    """Climb for at most so many steps, or until the conditions hold among the free entries."""
    coordinates = _Coordinates(point)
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
