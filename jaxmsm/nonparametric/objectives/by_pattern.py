"""A pass under proportional hazards, for a large study with few distinct rows in its design.

Each row is a study without covariates, whose products can be tabulated. Their grids are laid end
to end.
"""

import numpy as np
from jaxtyping import Float

from jaxmsm.core.discrete.aggregation import AggregatedData, count_known
from jaxmsm.core.discrete.graph import Graph
from jaxmsm.core.discrete.hazards import hazard_gradient, to_matrices
from jaxmsm.core.discrete.products import padded_bins
from jaxmsm.core.discrete.visit_intervals import VisitIntervals
from jaxmsm.nonparametric.objectives.aggregated import Tabulated
from jaxmsm.nonparametric.objectives.base import Room
from jaxmsm.nonparametric.objectives.by_interval import Sums
from jaxmsm.nonparametric.objectives.evaluation import ByTransitionAndBin, EndVectors


class ByPattern:
    """Weighted intervals, known and unobserved, whose ``visit`` is one of so many rows."""

    def __init__(
        self,
        known: tuple[VisitIntervals, np.ndarray],
        unobserved: tuple[VisitIntervals, np.ndarray],
        graph: Graph,
        n_rows: int,
        dated: np.ndarray,
        room: Room,
    ) -> None:
        def end_to_end(intervals: VisitIntervals) -> VisitIntervals:
            shift = intervals.visit * dated.size
            return intervals._replace(left=intervals.left + shift, right=intervals.right + shift)

        self.graph, self._row = graph, unobserved[0].visit
        counts = count_known(end_to_end(known[0]), known[1], graph, n_rows * dated.size)
        data = AggregatedData(graph, counts, end_to_end(unobserved[0]), unobserved[1])
        width = padded_bins(n_rows * room.width(dated) - 1)
        self._tabulated = Tabulated(data, width, self._row.size)

    def sweep(
        self, hazards: ByTransitionAndBin, ratios: Float[np.ndarray, "transitions rows"]
    ) -> Sums:
        graph = self.graph
        of_rows = (ratios[..., None] * hazards[:, None]).reshape(len(hazards), -1)
        matrices = to_matrices(of_rows, graph)
        found = self._tabulated.sweep(matrices)

        def by_row(values: np.ndarray) -> Float[np.ndarray, "cells rows bins"]:
            return values.reshape(len(values), ratios.shape[1], -1)

        def vectors() -> EndVectors:
            assert found.vectors is not None
            return found.vectors()._replace(ratios=ratios[:, self._row])

        slope = by_row(hazard_gradient(matrices, found.reduced_gradient, graph, of_rows))
        by_exit, by_state = graph.split(by_row(found.at_risk))
        return Sums(
            found.log_likelihood,
            score=(slope * by_row(of_rows)).sum(axis=2),
            slope=np.einsum("trk,tr->tk", slope, ratios),
            exposure=np.einsum("trk,tr->tk", by_exit, ratios),
            at_risk=by_state.sum(axis=1),
            moves=graph.jumps(matrices * (found.reduced_gradient + found.at_risk)).sum(axis=1),
            vectors=vectors,
        )
