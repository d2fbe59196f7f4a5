"""The surface of a model without covariates."""

from functools import cached_property
from typing import Self

import jax
import numpy as np
from jaxtyping import Float

from jaxmsm.core.likelihood import Pooled, sweep
from jaxmsm.core.links import padded
from jaxmsm.core.pooling import Pool
from jaxmsm.solvers.surface import (
    Ends,
    Entries,
    Parameters,
    Point,
    Surface,
    Vectors,
    in_link_order,
    link_order,
)


class PooledSurface(Surface):
    def __init__(self, pool: Pool, n: float, unit: float) -> None:
        self.pool, self.n, self.unit = pool, n, unit
        self.graph, self.hidden, self.weight = pool.graph, pool.hidden, pool.weight
        self.n_bins = pool.known.shape[1]
        self.timed = self._timed(pool.hidden) | (self.graph.split(pool.known)[0] > 0)
        self._rows, self._inner = self.graph.rows, pool.inner

    @cached_property
    def data(self) -> Pooled:
        return jax.device_put(self.pool.packed())

    @cached_property
    def _order(self) -> np.ndarray:
        return link_order([np.asarray(paths.link) for paths in self.data.paths])

    def evaluate(self, entries: Entries, parameters: Parameters) -> Point:
        value, gradient, vectors = sweep(padded(entries, self.data.known.shape[1]), self.data)
        slopes = np.asarray(gradient)[:, : self.n_bins]
        with np.errstate(invalid="ignore"):  # An impossible point has infinite slopes.
            by_state = self.graph.sum_rows(entries * slopes)
            at_risk = by_state[self._rows]
            excess = slopes - at_risk
        if np.isfinite(height := float(value)):
            # A row misses one by a rounding error, which counts for everyone at risk. Over a
            # large study, that adds up to more than the solver's last steps gain.
            jumps, stays = self.graph.split(entries)
            height -= float(np.vdot(by_state, (stays - 1) + self.graph.sum_exits(jumps)))
        return Point(self, entries, parameters, height, excess, at_risk, np.zeros(0), vectors)

    def on_bins(self, keep: np.ndarray, merge: bool = True) -> Self:
        return type(self)(self.pool.on_bins(keep, merge), self.n, self.unit)

    def in_link_order(self, vectors: Vectors) -> Float[np.ndarray, "2 2 states links"]:
        """The forward and the backward vectors, over all states."""
        spread = np.zeros((2, 2, self.graph.n_states, self.weight.size))
        spread[:, :, self._inner] = in_link_order(vectors, self._order, self._inner.size)
        return spread

    def ends(self, point: Point) -> Ends:
        forward, backward = self.in_link_order(point.vectors)
        return self._ends(forward, backward, 1.0)

    def known_stays(self, beta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        stays = self.graph.split(self.pool.known)[1]
        return stays, stays[self.graph.source]
