"""The data of one study, as a pytree that pure functions can take."""

from dataclasses import dataclass, field
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Float

from jaxmsm.core.discrete.aggregation import AggregatedData
from jaxmsm.core.discrete.graph import Graph
from jaxmsm.core.discrete.likelihood import PackedData
from jaxmsm.core.discrete.proportional import SubjectIntervals
from jaxmsm.core.discrete.visit_intervals import VisitIntervals


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False, repr=False)
class Intervals:
    """Visits on a grid of bins, ready for `jaxmsm.core`. `jaxmsm.prepare` makes one.

    Attributes
    ----------
    times : array [bins + 1]
        The grid. Bin k is ``(times[k], times[k + 1]]``.
    weights : array [subjects]
        The subjects' weights.
    subjects : array [subjects]
        The subjects' ids, sorted, in the order that every array over subjects has. Ids can be
        text, so they are no part of the pytree, and are None under ``jit``.
    """

    times: Float[np.ndarray, " bins+1"]
    weights: Float[np.ndarray, " subjects"]
    _graph: Graph
    _packed: PackedData
    _by_subject: SubjectIntervals
    subjects: Any = field(default=None, kw_only=True)

    @classmethod
    def _of(
        cls,
        times: np.ndarray,
        intervals: VisitIntervals,
        graph: Graph,
        weights: np.ndarray,
        subjects: Any,
    ) -> Self:
        plain = AggregatedData.gather(intervals, weights, graph, times.size - 1).packed()
        by_subject = SubjectIntervals.of(intervals, graph)
        return cls(times, weights, graph, plain, by_subject, subjects=subjects)

    @property
    def n_bins(self) -> int:
        return self.times.shape[-1] - 1

    @property
    def n_subjects(self) -> int:
        return self.weights.shape[-1]

    @property
    def n_transitions(self) -> int:
        return self._graph.n_transitions

    def __repr__(self) -> str:
        return f"Intervals({self.n_subjects:,} subjects, {self.n_bins:,} bins)"

    def tree_flatten(self) -> tuple[tuple, None]:
        return (self.times, self.weights, self._graph, self._packed, self._by_subject), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple) -> Self:
        return cls(*children)
