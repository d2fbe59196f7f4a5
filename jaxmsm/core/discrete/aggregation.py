"""Aggregate the intervals of a study without covariates, and pack them for `likelihood`.

Intervals with a known path become counts of moves and stays in each bin, as in a life table.
Equal intervals among the rest stand once, with their total weight.
"""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from jaxmsm.core.compiling import on_accelerator
from jaxmsm.core.discrete.graph import Graph
from jaxmsm.core.discrete.likelihood import NO_MOVE, NOT_DATED, ChainGroup, PackedData
from jaxmsm.core.discrete.products import locate, padded_bins
from jaxmsm.core.discrete.visit_intervals import (
    VisitIntervals,
    chains,
    coverage,
    distinct,
    first_intervals,
    split_known,
)
from jaxmsm.core.padding import bucket, coarse_bucket, in_chunks, padded

_CHUNK, _SMALL_CHUNK = 1024, 256
_SPARE_CHAINS = 1 << 15
# With more states, tables with room to spare cost more than compiling anew.
_FEW_STATES = 4


def count_known(
    known: VisitIntervals, weight: np.ndarray, graph: Graph, n_bins: int
) -> Float[np.ndarray, "cells bins"]:
    """Count the moves and the stays of intervals whose path is known."""
    stayed = known._replace(right=known.unseen_until)
    moved = known.take(known.exact)
    cell = graph.transition_at[moved.start, moved.end_state] * n_bins + moved.last_bin
    moves = np.bincount(cell, weight[known.exact], graph.n_transitions * n_bins)
    stays = coverage(stayed, weight, graph.n_states, n_bins)
    return np.concatenate([moves.reshape(-1, n_bins), stays])


def _chunks(n_chains: int, skipping: bool = False) -> int:
    """Choose how many chunks to cut the chains into.

    A CPU is fastest on what fits in its cache, and an accelerator on all chains at once. If
    the sweep is ``skipping`` empty chunks, a small study gains by small ones.
    """
    if on_accelerator():
        return 1
    if n_chains > 4 * _CHUNK:
        return n_chains // _CHUNK
    return n_chains // _SMALL_CHUNK if skipping else 1


def _roomy(table: Int[np.ndarray, "depth chains"], cut_from: int) -> int:
    """Give room for chains, so that all parts of a study and all small studies have one shape.

    The chunks that single intervals leave empty are skipped, and cost nothing.
    """
    depth, count = table.shape
    if depth > 1:
        return coarse_bucket(count, 256)
    return min(coarse_bucket(cut_from, 4 * _CHUNK), max(1 << count.bit_length(), _SPARE_CHAINS))


class AggregatedData(NamedTuple):
    """Counts of what was seen for sure, and the distinct unobserved intervals, weighted."""

    graph: Graph
    known: Float[np.ndarray, "cells bins"]
    unobserved: VisitIntervals
    weight: Float[np.ndarray, " intervals"]

    @classmethod
    def gather(
        cls, intervals: VisitIntervals, weights: np.ndarray, graph: Graph, n_bins: int
    ) -> Self:
        """Aggregate the intervals of subjects with the given weights."""
        known, unobserved = split_known(intervals, graph)
        counts = count_known(known, weights[known.subject], graph, n_bins)
        return cls(graph, counts, unobserved, weights[unobserved.subject]).merged()[0]

    def merged(self) -> tuple[Self, Int[np.ndarray, " intervals"]]:
        """Let equal intervals stand once, with their total weight, and give where each went."""
        unobserved, places = distinct(self.unobserved)
        weight = np.bincount(places, self.weight).astype(float)
        return self._replace(unobserved=unobserved, weight=weight), places

    def on_bins(self, keep: np.ndarray) -> Self:
        """The same likelihood, for matrices that are the identity outside the kept bins."""
        known = self.known[:, np.flatnonzero(keep)]
        return self._replace(known=known, unobserved=self.unobserved.on_bins(keep))

    @property
    def inner(self) -> Int[np.ndarray, " inner"]:
        """The states that products run over: all but the exactly observed absorbing ones."""
        graph = self.graph
        return np.flatnonzero(~graph.exact | np.isin(np.arange(graph.n_states), graph.source))

    def packed(self, size: int | None = None, cut_from: int | None = None) -> PackedData:
        """Lay the data out for `likelihood`, padded to ``size`` bins.

        If these data are a part of a grid with ``cut_from`` intervals, they get room to spare where
        that is cheap, so that all the parts share one compiled kernel.
        """
        graph = self.graph
        intervals = self.unobserved
        inner = self.inner
        size = size or padded_bins(self.known.shape[1])
        roomy = cut_from is not None
        cell = np.full((graph.n_states,) * 2, -1, np.int32)
        cell[graph.rows, graph.columns] = np.arange(graph.rows.size)
        moves = ~np.eye(graph.n_states, dtype=bool)
        # Nobody enters an exactly observed state unseen.
        unseen = np.where(moves & graph.exact, -1, cell)[np.ix_(inner, inner)]
        into = np.where(moves, cell, -1)[inner].T[intervals.end_state]
        cheap = roomy and inner.size <= _FEW_STATES
        places, short = locate(intervals.left, intervals.unseen_until, size, cheap)

        def extended(values: np.ndarray, fill: int = 0) -> np.ndarray:
            """Add one interval that goes nowhere and allows every state, to fill the gaps."""
            return padded(values.T, len(values) + 1, fill).T

        start = extended(inner.searchsorted(intervals.start).astype(np.int32))
        weight = extended(self.weight)
        places = extended(places.T)
        seen = extended(intervals.end[:, inner] | intervals.exact[:, None], True)
        direct = np.where(into >= 0, into * size + intervals.last_bin[:, None], NO_MOVE)
        direct = extended(np.where(intervals.exact[:, None], direct, NOT_DATED), NOT_DATED)

        def group(table: np.ndarray) -> ChainGroup:
            room = bucket(table.shape[1], 128)
            if cut_from is not None:
                room = _roomy(table, cut_from)
            table = padded(table, room, -1)
            table = in_chunks(table.astype(np.int32), _chunks(room, roomy and len(table) == 1))
            first = first_intervals(table)
            last = direct[table[:, -1]] if intervals.exact.any() else None
            return ChainGroup(table, start[first], places[table], seen[table], last, weight[first])

        paths = tuple(group(table) for table in chains(intervals))
        used = (paths[0].interval[:, 0, 0] >= 0).sum() if roomy else None
        # If no move was seen for sure, the counts of the stays are enough.
        known = self.known if graph.jumps(self.known).any() else graph.stays(self.known)
        return PackedData(padded(known, size), unseen, short, paths, used)


def slot_intervals(data: PackedData) -> Int[np.ndarray, " slots"]:
    """The interval in each place of a sweep's vectors, with the groups laid end to end."""
    return np.concatenate([np.asarray(paths.interval).ravel() for paths in data.paths])
