"""What a solver climbs: a likelihood surface, and points on it.

The data stay on the device. Only the entries and their gradient cross to the host.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxmsm.core import kkt
from jaxmsm.core.graph import Graph
from jaxmsm.core.hazards import hazard_gradient
from jaxmsm.core.likelihood import sweep
from jaxmsm.core.links import Links, padded
from jaxmsm.core.pooling import Pool

Entries = Float[np.ndarray, "entries bins"]
THINS_ABOVE = 4096


@dataclass(frozen=True)
class Point:
    """An estimate, with what one pass over the data says about it.

    ``at_risk`` is the multiplier Y of each entry's row, and ``excess`` is ``G - Y``.
    ``exposure`` is Y with each subject counted by their hazard ratio. ``curvature`` is that
    of the cumulative hazards at each bin's end, and is there only if it was asked for.
    """

    surface: "Surface"
    entries: Entries
    beta: Float[np.ndarray, " coefficients"]
    log_likelihood: float
    excess: Entries
    at_risk: Entries
    exposure: Entries
    score: Float[np.ndarray, " coefficients"]
    curvature: Float[np.ndarray, "transitions bins"] | None

    @cached_property
    def violation(self) -> float:
        """The largest KKT residual, or score per subject."""
        n = self.surface.n
        worst = kkt.residuals(self.entries, self.excess, self.at_risk, n).max()
        return float(max(worst, np.abs(self.score).max(initial=0) / n))

    @property
    def gradient(self) -> Entries:
        return self.excess + self.at_risk

    @property
    def jumps(self) -> Float[np.ndarray, "transitions bins"]:
        return self.surface.graph.split(self.entries)[0]

    @cached_property
    def slope(self) -> Float[np.ndarray, "transitions bins"]:
        """The gradient in the hazards."""
        return hazard_gradient(self.entries, self.excess, self.surface.graph)

    def moved(self, entries: Entries, curved: bool = True) -> "Point":
        """The point with other entries and the same coefficients."""
        return self.surface.evaluate(entries, self.beta, curved)

    def reaches(self, other: "Point") -> bool:
        """Whether this point is as high as the other, as far as rounding lets one tell."""
        noise = 1e-14 * (abs(other.log_likelihood) + self.surface.n)
        return self.log_likelihood >= other.log_likelihood - noise


class Surface(ABC):
    """A log-likelihood in the entries and any coefficients.

    ``n`` is the total weight of the subjects, and ``unit`` is the least of one.
    ``hidden`` are the links whose path is not known. ``timed`` marks the transitions and
    bins at which somebody's exactly timed entry may have happened. ``thins`` says that
    a working set of bins saves more here than it costs in compiling.
    """

    graph: Graph
    n_bins: int
    n: float
    unit: float
    hidden: Links
    timed: Bool[np.ndarray, "transitions bins"]
    thins: bool

    @abstractmethod
    def evaluate(self, entries: Entries, beta: np.ndarray, curved: bool = True) -> Point:
        """Make one pass over the data."""

    @abstractmethod
    def on_bins(self, keep: Bool[np.ndarray, " bins"]) -> "Surface":
        """The surface for estimates that jump in the kept bins only."""

    def coefficient_steps(self, point: Point) -> Float[np.ndarray, "coefficients free"]:
        """Directions for the coefficients that may move, each about one standard error long."""
        return np.zeros((0, 0))

    def em_update(self, point: Point) -> Entries:
        """Entries that are at least as likely as the point's."""
        return self.graph.normalised(np.maximum(point.entries * point.gradient, 0))

    def _timed(self, links: Links) -> np.ndarray:
        entered = np.zeros((self.graph.n_states, self.n_bins), bool)
        entered[links.end[links.exact].argmax(axis=1), links.right[links.exact] - 1] = True
        return entered[self.graph.target]


class PooledSurface(Surface):
    """The likelihood without covariates."""

    def __init__(self, pool: Pool, n: float, unit: float) -> None:
        self.pool, self.n, self.unit = pool, n, unit
        self.graph, self.hidden, self.n_bins = pool.graph, pool.hidden, pool.known.shape[1]
        self.timed = self._timed(pool.hidden) | (self.graph.split(pool.known)[0] > 0)
        self.data = jax.device_put(pool.packed())
        self._rows = self.graph.rows
        self.thins = self.n_bins > THINS_ABOVE

    def evaluate(self, entries: Entries, beta: np.ndarray, curved: bool = True) -> Point:
        bins = self.n_bins
        value, gradient, curvature = sweep(
            padded(entries, self.data.known.shape[1]), self.data, np.bool_(curved)
        )
        slopes = np.asarray(gradient)[:, :bins]
        with np.errstate(invalid="ignore"):  # An impossible point has infinite slopes.
            at_risk = self.graph.sum_rows(entries * slopes)[self._rows]
            excess = slopes - at_risk
        bends = np.asarray(curvature)[:, 1 : bins + 1] if curved else None
        return Point(self, entries, beta, float(value), excess, at_risk, at_risk, beta, bends)

    def on_bins(self, keep: np.ndarray) -> Self:
        return type(self)(self.pool.on_bins(keep), self.n, self.unit)
