"""The objective of a model without covariates.

It runs `jaxmsm.core.discrete.likelihood`, and turns its gradient G into the numbers at risk
Y = Σ M ⊙ G, summed over each row of each matrix, and the reduced gradient G − Y.
"""

from functools import cached_property
from typing import Self

import jax
import numpy as np
from jaxtyping import Float

from jaxmsm.core.discrete.aggregation import AggregatedData
from jaxmsm.core.discrete.likelihood import PackedData, sweep
from jaxmsm.core.padding import padded
from jaxmsm.solvers.objectives.base import (
    Ends,
    Matrices,
    Objective,
    Parameters,
    Point,
    Vectors,
    in_interval_order,
    interval_order,
)


class AggregatedObjective(Objective):
    def __init__(self, aggregated: AggregatedData, n: float, unit: float) -> None:
        self.aggregated, self.n, self.unit = aggregated, n, unit
        self.graph, self.unobserved, self.weight = (
            aggregated.graph,
            aggregated.unobserved,
            aggregated.weight,
        )
        self.n_bins = aggregated.known.shape[1]
        self.timed = self._timed(aggregated.unobserved) | (
            self.graph.split(aggregated.known)[0] > 0
        )
        self._rows, self._inner = self.graph.rows, aggregated.inner

    @cached_property
    def data(self) -> PackedData:
        return jax.device_put(self.aggregated.packed())

    @cached_property
    def _order(self) -> np.ndarray:
        return interval_order([np.asarray(paths.interval) for paths in self.data.paths])

    def evaluate(self, matrices: Matrices, parameters: Parameters) -> Point:
        value, gradient, vectors = sweep(padded(matrices, self.data.known.shape[1]), self.data)
        slopes = np.asarray(gradient)[:, : self.n_bins]
        with np.errstate(invalid="ignore"):  # An impossible point has infinite slopes.
            by_state = self.graph.sum_rows(matrices * slopes)
            at_risk = by_state[self._rows]
            reduced_gradient = slopes - at_risk
        if np.isfinite(log_likelihood := float(value)):
            # A row misses one by a rounding error, which counts for everyone at risk. Over a
            # large study, that adds up to more than the solver's last steps gain.
            jumps, stays = self.graph.split(matrices)
            log_likelihood -= float(np.vdot(by_state, (stays - 1) + self.graph.sum_exits(jumps)))
        return Point(
            self,
            matrices,
            parameters,
            log_likelihood,
            reduced_gradient,
            at_risk,
            np.zeros(0),
            vectors,
        )

    def on_bins(self, keep: np.ndarray, merge: bool = True) -> Self:
        return type(self)(self.aggregated.on_bins(keep, merge), self.n, self.unit)

    def in_interval_order(self, vectors: Vectors) -> Float[np.ndarray, "2 2 states intervals"]:
        """The forward and the backward vectors, over all states."""
        spread = np.zeros((2, 2, self.graph.n_states, self.weight.size))
        spread[:, :, self._inner] = in_interval_order(vectors, self._order, self._inner.size)
        return spread

    def ends(self, point: Point) -> Ends:
        forward, backward = self.in_interval_order(point.vectors)
        return self._ends(forward, backward, 1.0)

    def known_stays(self, beta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        stays = self.graph.split(self.aggregated.known)[1]
        return stays, stays[self.graph.source]
