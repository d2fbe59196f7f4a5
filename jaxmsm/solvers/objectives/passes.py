"""Two ways to make one pass over data with covariates. They give the same sums.

With few distinct rows in the design, each row is a study without covariates, whose products can be
tabulated. Otherwise each interval is followed through its bins with its own hazard ratios.
"""

import jax
import numpy as np

from jaxmsm.core.discrete.aggregation import AggregatedData, count_known
from jaxmsm.core.discrete.batches import pack_batch
from jaxmsm.core.discrete.graph import Graph
from jaxmsm.core.discrete.hazards import hazard_gradient, to_matrices
from jaxmsm.core.discrete.proportional import Sums, each_interval, sweep
from jaxmsm.core.discrete.visit_intervals import VisitIntervals
from jaxmsm.core.padding import bucket, padded
from jaxmsm.solvers.objectives.aggregated import AggregatedObjective
from jaxmsm.solvers.objectives.base import Parameters, Vectors, in_interval_order, interval_order


class ByInterval:
    """Scan each interval with its own hazard ratios. Its ``visit`` is its row of the design."""

    def __init__(
        self,
        graph: Graph,
        n_bins: int,
        known: VisitIntervals,
        known_weight: np.ndarray,
        unobserved: VisitIntervals,
        weight: np.ndarray,
        design: np.ndarray,
        run_of_bin: np.ndarray | None,
    ) -> None:
        # The scans' lengths follow the intervals alone, so generous padding here is nearly free.
        self.n_padded = max(1 << n_bins.bit_length(), 256)
        # The padding is a run of its own, or no interval would cover the last run whole.
        run_of_bin = (
            None if run_of_bin is None else padded(run_of_bin, self.n_padded, run_of_bin[-1] + 1)
        )
        batch = pack_batch(
            known.numbered(), unobserved.numbered(known.visit.size), graph, run_of_bin
        )
        rows = np.concatenate([known.visit, unobserved.visit])
        size = bucket(rows.size, 256)
        weights = padded(np.concatenate([known_weight, weight]), size)
        self.graph, self.n_bins = graph, n_bins
        self.data = jax.device_put((design[padded(rows, size)], weights, batch))
        self.order = interval_order([tiled.interval for tiled in batch.unobserved])

    def sweep(self, hazards: np.ndarray, effects: np.ndarray) -> tuple[Sums, Vectors]:
        bins = self.n_bins
        sums, vectors = sweep(padded(hazards, self.n_padded), effects, *self.data)
        value, slope, score, at_risk, moves = map(np.asarray, sums)
        return Sums(value, slope[:, :bins], score, at_risk[:, :bins], moves), vectors

    def log_likelihoods(self, hazards: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """Give those of the known intervals, of the unobserved, and of the padding."""
        design, _, batch = self.data
        return np.asarray(each_interval(padded(hazards, self.n_padded), effects, design, batch))

    def in_interval_order(self, vectors: Vectors) -> np.ndarray:
        return np.stack(in_interval_order(vectors, self.order, self.graph.n_states))


class ByPattern:
    """Run the kernel without covariates once for each row of the design."""

    def __init__(
        self,
        graph: Graph,
        n_bins: int,
        known: VisitIntervals,
        known_weight: np.ndarray,
        unobserved: VisitIntervals,
        weight: np.ndarray,
        design: np.ndarray,
    ) -> None:
        self.graph, self.design, self.row = graph, design, unobserved.visit
        self.objectives = []
        for row in range(len(design)):
            counts = count_known(known, known_weight * (known.visit == row), graph, n_bins)
            # The other rows' intervals stay in with no weight, so all share one compiled shape.
            aggregated = AggregatedData(
                graph, counts, unobserved, weight * (unobserved.visit == row)
            )
            self.objectives.append(AggregatedObjective(aggregated, n=1.0, unit=1.0))

    def sweep(self, hazards: np.ndarray, effects: np.ndarray) -> tuple[Sums, Vectors]:
        parts, vectors = [], []
        for row, objective in zip(self.design, self.objectives, strict=True):
            ratios = np.exp(row @ effects)[:, None]
            own = hazards * ratios
            point = objective.evaluate(to_matrices(own, self.graph), Parameters())
            slope = (
                hazard_gradient(point.matrices, point.reduced_gradient, self.graph, own) * ratios
            )
            by_exit, by_state = self.graph.split(point.at_risk)
            score = np.outer(row, (slope * hazards).sum(axis=1))
            at_risk = np.vstack([by_state, by_exit * ratios])
            parts.append((point.log_likelihood, slope, score, at_risk, point.expected_moves))
            vectors.append(point.vectors)
        return Sums(*map(sum, zip(*parts, strict=True))), vectors

    def in_interval_order(self, vectors: Vectors) -> np.ndarray:
        pairs = enumerate(zip(self.objectives, vectors, strict=True))
        return np.sum(
            [own.in_interval_order(part) * (self.row == row) for row, (own, part) in pairs], 0
        )
