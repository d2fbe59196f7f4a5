"""The objective of a model without covariates, which runs `jaxmsm.core.discrete.likelihood`."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Float
from scipy.special import xlogy

from jaxmsm.caching import cached_property
from jaxmsm.core.compiling import kernel, looping_kernel
from jaxmsm.core.discrete import likelihood
from jaxmsm.core.discrete.aggregation import AggregatedData, slot_intervals
from jaxmsm.core.discrete.graph import Graph, Matrices, ratio
from jaxmsm.core.discrete.likelihood import FactorTables
from jaxmsm.core.discrete.visit_intervals import VisitIntervals
from jaxmsm.core.padding import padded
from jaxmsm.nonparametric.objectives.base import JumpsPoint, MarkedBins, Objective, timed_cells
from jaxmsm.nonparametric.objectives.evaluation import EndVectors, Pass

# A grid with fewer bins is its own working set.
_FEW_BINS = 2048
sweep, _vectors_at_ends = kernel(likelihood.sweep), looping_kernel(likelihood.vectors_at_ends)


def padded_matrices(matrices: Matrices, graph: Graph, width: int) -> Matrices:
    """Add bins in which nobody moves."""
    wider = padded(matrices, width)
    graph.stays(wider)[:, matrices.shape[1] :] = 1
    return wider


class Tabulated:
    """Aggregated data on the device, padded to a ``width``, for passes that tabulate products."""

    def __init__(self, data: AggregatedData, width: int, room: int) -> None:
        self._data = data
        self.width = width
        packed = data.packed(width, room)
        self.packed = jax.device_put(packed)
        # The empty slots all go to one spare place at the end.
        interval = slot_intervals(packed)
        slot = np.empty(data.weight.size + 1, int)
        slot[interval] = np.arange(interval.size)
        self._slot = slot[:-1]

    def sweep(self, matrices: Matrices) -> Pass:
        wider = padded_matrices(matrices, self._data.graph, self.width)
        value, *arrays, tables = sweep(wider, self.packed, self._data.graph)
        gradient, at_risk = (np.asarray(array)[:, : matrices.shape[1]] for array in arrays)
        return Pass(float(value), gradient - at_risk, at_risk, partial(self._vectors, tables))

    def _vectors(self, tables: FactorTables) -> EndVectors:
        data = self._data
        vectors = np.zeros((4, data.graph.n_states, data.weight.size))
        vectors[:, data.inner] = np.asarray(_vectors_at_ends(tables, self.packed))[..., self._slot]
        return EndVectors(vectors[:2], ratio(vectors[2:], data.weight))


@dataclass(eq=False, kw_only=True)
class AggregatedObjective(Objective):
    """The likelihood without covariates. ``known`` counts the moves and stays seen for sure."""

    known: Float[np.ndarray, "cells bins"]

    @classmethod
    def gather(
        cls,
        intervals: VisitIntervals,
        graph: Graph,
        n_bins: int,
        weights: np.ndarray,
        **common: Any,
    ) -> Self:
        _, known, unobserved, weight = AggregatedData.gather(intervals, weights, graph, n_bins)
        timed = timed_cells(unobserved, graph, n_bins) | (graph.jumps(known) > 0)
        return cls(
            graph=graph,
            known=known,
            unobserved=unobserved,
            weight=weight,
            timed=timed,
            **common,
        )

    @property
    def takes_all_bins(self) -> bool:
        return self.n_bins < _FEW_BINS

    @property
    def data(self) -> AggregatedData:
        return AggregatedData(self.graph, self.known, self.unobserved, self.weight)

    @cached_property
    def tabulated(self) -> Tabulated:
        return Tabulated(self.data, self.room.width(self.dated), self.room.intervals)

    def differentiate(self, matrices: Matrices, beta: np.ndarray) -> Pass:
        if self.weight.size:
            return self.tabulated.sweep(matrices)
        # With every path known, the data are a life table, and nothing need be compiled.
        at_risk = self.graph.sum_rows(self.known)[self.graph.rows]
        gradient = np.where(self.known > 0, self.known / matrices, 0.0)
        none = EndVectors(*np.zeros((2, 2, self.graph.n_states, 0)))
        return Pass(xlogy(self.known, matrices).sum(), gradient - at_risk, at_risk, lambda: none)

    def _data_on(self, keep: MarkedBins, merge: bool) -> dict[str, Any]:
        data, places = self.data.on_bins(keep), None
        if merge:
            data, places = data.merged()
        return data._asdict() | {"merged_into": places}

    def known_stays(self, point: JumpsPoint) -> tuple[np.ndarray, np.ndarray]:
        stays = self.graph.stays(self.known)
        return stays, stays[self.graph.source]
