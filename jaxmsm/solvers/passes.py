"""Two ways to make one pass over data with covariates. They give the same sums."""

import jax
import numpy as np

from jaxmsm.core.cohort import pack_cohort
from jaxmsm.core.graph import Graph
from jaxmsm.core.hazards import hazard_gradient, to_entries
from jaxmsm.core.links import Links, bucket, padded
from jaxmsm.core.pooling import Pool, count_known
from jaxmsm.core.proportional import Sums, sweep
from jaxmsm.solvers.pooled import PooledSurface
from jaxmsm.solvers.surface import Parameters, Vectors, in_link_order, link_order


class ByLink:
    """Scan each link with its own hazard ratios. A link's ``visit`` is its row of the design."""

    def __init__(
        self, graph: Graph, n_bins: int, known: Links, known_weight: np.ndarray, hidden: Links,
        weight: np.ndarray, design: np.ndarray, stride: np.ndarray | None,
    ) -> None:  # fmt: skip
        # The scans' lengths follow the links alone, so generous padding here is nearly free.
        self.n_padded = max(1 << n_bins.bit_length(), 256)
        stride = None if stride is None else padded(stride, self.n_padded, stride[-1])
        cohort = pack_cohort(known.numbered(), hidden.numbered(known.visit.size), graph, stride)
        rows = np.concatenate([known.visit, hidden.visit])
        size = bucket(rows.size, 256)
        weights = padded(np.concatenate([known_weight, weight]), size)
        self.graph, self.n_bins = graph, n_bins
        self.data = jax.device_put((design[padded(rows, size)], weights, cohort))
        self.order = link_order([walks.link for walks in cohort.hidden])

    def sweep(self, hazards: np.ndarray, effects: np.ndarray) -> tuple[Sums, Vectors]:
        bins = self.n_bins
        sums, vectors = sweep(padded(hazards, self.n_padded), effects, *self.data)
        value, slope, score, at_risk, moves = map(np.asarray, sums)
        return Sums(value, slope[:, :bins], score, at_risk[:, :bins], moves), vectors

    def in_link_order(self, vectors: Vectors) -> np.ndarray:
        return np.stack(in_link_order(vectors, self.order, self.graph.n_states))


class ByPattern:
    """Run the kernel without covariates once for each row of the design."""

    def __init__(
        self, graph: Graph, n_bins: int, known: Links, known_weight: np.ndarray, hidden: Links,
        weight: np.ndarray, design: np.ndarray,
    ) -> None:  # fmt: skip
        self.graph, self.design, self.row = graph, design, hidden.visit
        self.surfaces = []
        for row in range(len(design)):
            counts = count_known(known, known_weight * (known.visit == row), graph, n_bins)
            # The other rows' links stay in with no weight, so that all share one compiled shape.
            pool = Pool(graph, counts, hidden, weight * (hidden.visit == row))
            self.surfaces.append(PooledSurface(pool, n=1.0, unit=1.0))

    def sweep(self, hazards: np.ndarray, effects: np.ndarray) -> tuple[Sums, Vectors]:
        parts, vectors = [], []
        for row, surface in zip(self.design, self.surfaces, strict=True):
            ratios = np.exp(row @ effects)[:, None]
            own = hazards * ratios
            point = surface.evaluate(to_entries(own, self.graph), Parameters())
            slope = hazard_gradient(point.entries, point.excess, self.graph, own) * ratios
            by_exit, by_state = self.graph.split(point.at_risk)
            score = np.outer(row, (slope * hazards).sum(axis=1))
            at_risk = np.vstack([by_state, by_exit * ratios])
            parts.append((point.log_likelihood, slope, score, at_risk, point.expected_moves))
            vectors.append(point.vectors)
        return Sums(*map(sum, zip(*parts, strict=True))), vectors

    def in_link_order(self, vectors: Vectors) -> np.ndarray:
        pairs = enumerate(zip(self.surfaces, vectors, strict=True))
        return np.sum(
            [own.in_link_order(part) * (self.row == row) for row, (own, part) in pairs], 0
        )
