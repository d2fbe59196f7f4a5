"""L-BFGS on the entries that are not zero, in coordinates where the likelihood is nearly round.

A row is ``M = x² / Σx²``, so no constraint is left and an entry can vanish smoothly. The
variables move x through the sum of two scalings: EM's, which is diagonal, and the convex
minorant's, which is tridiagonal and lets mass slide between neighbouring jumps.
"""

import numpy as np
from scipy.linalg import cholesky_banded
from scipy.linalg.lapack import dtbtrs
from scipy.optimize import minimize

from jaxmsm.core import kkt
from jaxmsm.solvers.icm import curvatures
from jaxmsm.solvers.surface import Point

# The share of EM's curvature that damps the sliding, and floors in units of one subject.
_DAMPING = 5e-3
_LEAST_AT_RISK = 0.05
_LEAST_CURVATURE = 1e-3


class _Sliding:
    """A square root of the inverse curvature of the jumps, given in their cumulative sums."""

    def __init__(self, point: Point, transition: np.ndarray, bins: np.ndarray) -> None:
        surface, at = point.surface, (transition, bins)
        curvature, pinned = curvatures(point)
        self.follows = np.diff(transition, prepend=-1) == 0
        self.stays = point.entries[
            surface.graph.n_transitions + surface.graph.source[transition], bins
        ]
        # A cumulative hazard keeps its value from one jump to the next, or to the end.
        before = np.concatenate([np.zeros((len(curvature), 1)), curvature.cumsum(axis=1)], axis=1)
        until = np.where(np.roll(self.follows, -1), np.roll(bins, -1), surface.n_bins)
        level = np.maximum(before[transition, until] - before[at], 0)
        bend = _DAMPING * point.exposure[at] + np.abs(point.excess[at]) / 2
        own = pinned[at] + self.stays * bend / np.maximum(point.entries[at], 1e-10)
        own = np.minimum(own, 1e10 * surface.unit) + _LEAST_CURVATURE * surface.unit
        coupling = own * self.follows
        self.factor = cholesky_banded(np.stack([-coupling, level + own + np.roll(coupling, -1)]))

    def jumps(self, z: np.ndarray) -> np.ndarray:
        change = dtbtrs(self.factor, z)[0]
        change[1:] -= change[:-1] * self.follows[1:]
        return change * self.stays

    def transposed(self, slope: np.ndarray) -> np.ndarray:
        pull = slope * self.stays
        pull[:-1] -= (pull * self.follows)[1:]
        return dtbtrs(self.factor, pull, trans="T")[0]


class _Coordinates:
    """The map from the optimiser's variables to a point, and its chain rule."""

    def __init__(self, point: Point) -> None:
        graph, bins = point.surface.graph, point.surface.n_bins
        positive = point.entries > 0
        self.point, self.scale_beta = point, point.surface.coefficient_steps(point)
        entry, column = self.at = np.nonzero(positive & (graph.sum_rows(positive) > 1)[graph.rows])
        rows, self.row = np.unique(graph.rows[entry] * bins + column, return_inverse=True)
        self.n_rows = rows.size
        self.x = np.sqrt(point.entries[self.at])
        self.scale = 1 / (
            2 * np.sqrt(point.exposure[self.at] + _LEAST_AT_RISK * point.surface.unit)
        )
        self.is_stay = entry >= graph.n_transitions
        self.slides = np.flatnonzero(~graph.exact[graph.columns[entry]] & ~self.is_stay)
        if self.slides.size:
            self.sliding = _Sliding(point, entry[self.slides], column[self.slides])
        self.parts = np.cumsum([self.x.size, self.slides.size])

    def _row_sums(self, values: np.ndarray, among: np.ndarray | slice = slice(None)) -> np.ndarray:
        return np.bincount(self.row[among], values, self.n_rows)[self.row]

    def evaluate(self, z: np.ndarray) -> tuple[Point, np.ndarray]:
        first, second = self.parts
        x = self.x + self.scale * z[:first]
        if self.slides.size:
            jumps = self.sliding.jumps(z[first:second])
            change = -self._row_sums(jumps, self.slides) * self.is_stay
            change[self.slides] = jumps
            x += change / (2 * self.x)
        norm = self._row_sums(x * x)
        entries = self.point.entries.copy()
        entries[self.at] = x * x / norm
        beta = self.point.beta + self.scale_beta @ z[second:]
        point = self.point.surface.evaluate(entries, beta)
        return point, self.gradient(point, x / norm)

    def gradient(self, point: Point, x: np.ndarray) -> np.ndarray:
        slope = 2 * x * point.excess[self.at]
        parts = [self.scale * slope]
        if self.slides.size:
            linear = slope / (2 * self.x)
            net = linear - self._row_sums(linear * self.is_stay)
            parts.append(self.sliding.transposed(net[self.slides]))
        return np.concatenate([*parts, point.score @ self.scale_beta])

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
