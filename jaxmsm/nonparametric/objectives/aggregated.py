"""The objective of a model without covariates, which runs `jaxmsm.core.discrete.likelihood`."""

from typing import Self

import jax
import numpy as np

from jaxmsm.caching import cached_property
from jaxmsm.core.discrete.aggregation import AggregatedData, slot_intervals
from jaxmsm.core.discrete.graph import Matrices
from jaxmsm.core.discrete.products import padded_bins
from jaxmsm.nonparametric.objectives.base import JumpsPoint, Objective, SlotLayout, roomy_width
from jaxmsm.nonparametric.objectives.passes import WithoutCovariates

# Another packing of the data pays only for many intervals, and if it drops enough of the bins.
_TOO_FEW_TO_REPACK, _WORTH_NARROWING = 4000, 0.85
# Past so many intervals on the full grid, a pass takes longer than a step within bounds.
_MANY_INTERVALS = 50_000


class AggregatedObjective(Objective):
    """The likelihood without covariates.

    If it is a part of a larger grid, ``cut_from`` is that grid's number of unobserved intervals.
    """

    def __init__(
        self, aggregated: AggregatedData, n: float, unit: float, cut_from: int | None = None
    ) -> None:
        self.aggregated = aggregated
        self.n = n
        self.unit = unit
        self._cut_from = cut_from
        self.graph, known, self.unobserved, self.weight = aggregated
        self.n_bins = known.shape[1]
        self.timed = self._timed(self.unobserved) | (self.graph.jumps(known) > 0)

    @property
    def costly(self) -> bool:
        return (self._cut_from or self.weight.size) > _MANY_INTERVALS

    @cached_property
    def width(self) -> int:
        return padded_bins(self.n_bins) if self._cut_from is None else roomy_width(self.dated)

    @cached_property
    def data(self) -> WithoutCovariates:
        return jax.device_put(WithoutCovariates(self.aggregated.packed(self.width, self._cut_from)))

    @cached_property
    def slots(self) -> SlotLayout:
        return self._slots(slot_intervals(self.data.packed), self.aggregated.inner)

    def on_bins(self, keep: np.ndarray, merge: bool = True) -> Self:
        aggregated = self.aggregated.on_bins(keep)
        places = None
        if merge:
            aggregated, places = aggregated.merged()
        smaller = type(self)(aggregated, self.n, self.unit, self._cut_from or self.weight.size)
        smaller.merged_into = places
        return smaller

    def on_support(self, matrices: Matrices, near: JumpsPoint) -> tuple[Objective, np.ndarray]:
        """Drop the bins without a jump, if that pays. With fewer bins, more intervals are equal."""
        keep = self.jumping(matrices)
        if self.weight.size <= _TOO_FEW_TO_REPACK or keep.mean() > _WORTH_NARROWING:
            return super().on_support(matrices, near)
        return self.on_bins(keep), keep

    def known_stays(self, beta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._known_stays

    @cached_property
    def _known_stays(self) -> tuple[np.ndarray, np.ndarray]:
        stays = self.graph.stays(self.aggregated.known)
        return stays, stays[self.graph.source]
