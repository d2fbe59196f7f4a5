"""Pack intervals into batches for `proportional`, where each has its own hazards.

A scan over bins costs as much as its longest interval, so intervals that cover about the same
bins are sorted together. Nothing here changes the likelihood.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Bool, Int

from jaxmsm.core.discrete.graph import AnyArray, Graph
from jaxmsm.core.discrete.visit_intervals import VisitIntervals, chains, first_intervals
from jaxmsm.core.padding import bucket, in_chunks, padded

# Chains in a tile share one window of bins. A chunk of tiles keeps a scan's arrays in the cache,
# but is never so narrow that the scan's own steps are the main cost.
_TILE = 32
_CHUNK_CELLS = 1 << 15
_NARROWEST = 128
# A long window is cut into stages, and a chunk skips those that it does not need.
_LONG = 512
_STAGE = 32


@jax.tree_util.register_static
@dataclass(frozen=True)
class StaticGraph:
    """A graph known at compile time, so that a step touches only the transitions that exist."""

    transitions: tuple[tuple[int, int], ...]
    exact: tuple[bool, ...]

    @classmethod
    def of(cls, graph: Graph) -> Self:
        pairs = zip(graph.source.tolist(), graph.target.tolist(), strict=True)
        return cls(tuple(pairs), tuple(graph.exact.tolist()))


class TiledChains(NamedTuple):
    """Chains, sorted by time into tiles that each lie within a short window of bins.

    ``interval`` gives each interval's place in the caller's list, and -1 is padding.
    ``right`` leaves out the bin of an exact entry. Where bins are joined into runs, the
    window counts those. ``whole`` is then the range of runs that an interval covers whole, first
    in runs and then in bins.
    """

    interval: Int[AnyArray, "*chunks depth chains"]
    left: Int[AnyArray, "*chunks depth chains"]
    right: Int[AnyArray, "*chunks depth chains"]
    seen: Bool[AnyArray, "*chunks depth states chains"]
    start: Int[AnyArray, "*chunks chains"]
    exact: Bool[AnyArray, "*chunks chains"]
    window: Int[AnyArray, "*chunks stages bins tiles"]
    whole: Int[AnyArray, "*chunks depth 4 chains"] | None


class Batch(NamedTuple):
    """The intervals with a known path, which need no scan, and the groups of unobserved chains."""

    graph: StaticGraph
    known: TiledChains
    unobserved: tuple[TiledChains, ...]
    run_of_bin: Int[AnyArray, " bins"] | None


def pack_batch(
    known: VisitIntervals,
    unobserved: VisitIntervals,
    graph: Graph,
    run_of_bin: Int[np.ndarray, " bins"] | None = None,
) -> Batch:
    """Arrange intervals whose ``visit`` is their place in the caller's list.

    A scan takes the bins with one number in ``run_of_bin`` in a single step. That is exact if
    nobody can move unseen in them, since their matrices are then diagonal.
    """
    count = known.visit.size
    table = padded(np.arange(count), bucket(count, 256), -1)[None]
    whole = None if run_of_bin is None else _whole_runs(unobserved, run_of_bin)
    groups = tuple(
        _tiled(unobserved, group, graph, whole) for group in chains(unobserved) if group.size
    )
    return Batch(
        StaticGraph.of(graph),
        _chain_arrays(known, table, np.zeros((0, 0, 0), int)),
        groups,
        run_of_bin,
    )


def _whole_runs(
    intervals: VisitIntervals, run_of_bin: np.ndarray
) -> Int[np.ndarray, "4 intervals"]:
    edges, right = (
        np.flatnonzero(np.diff(run_of_bin, prepend=-1, append=-1)),
        intervals.right - intervals.exact,
    )
    first = edges.searchsorted(intervals.left)
    end = np.maximum(edges.searchsorted(right, side="right") - 1, first)
    return np.stack([first, end, np.minimum(edges[first], right), np.minimum(edges[end], right)])


def _tiled(
    intervals: VisitIntervals,
    table: Int[np.ndarray, "depth chains"],
    graph: Graph,
    whole: np.ndarray | None,
) -> TiledChains:
    left, right = (intervals.left, intervals.right) if whole is None else whole[:2]
    opens, closes = left[first_intervals(table)], right[table[-1]]
    size, order = bucket(opens.size, 4 * _TILE), np.lexsort((closes, opens))
    longest = (closes - opens).max()
    if staged := longest > _LONG:
        # Among chains that open at about one time, those of similar length share a tile.
        # This many tiles balances the spread of their first bins against that of their last.
        classes = int(np.sqrt(longest * order.size / (2 * _TILE * closes.max()))) + 1
        order = order[np.lexsort((closes[order], np.arange(order.size) // (classes * _TILE)))]
    tiles = padded(order, size, -1).reshape(-1, _TILE)
    opens = np.append(opens, closes.max())[tiles].min(axis=1)
    spans = np.append(closes, 0)[tiles].max(axis=1) - opens
    by_span = np.argsort(-spans, kind="stable")
    order, opens = tiles[by_span].ravel(), opens[by_span]

    length = bucket(int(spans.max()), 32)
    window = opens + np.arange(length).reshape(-1, _STAGE if staged else length, 1)
    n_chunks, widest = 1, max(_CHUNK_CELLS // (length * graph.n_transitions), _NARROWEST)
    while size > n_chunks * 2 * widest and opens.size % (2 * n_chunks) == 0:
        n_chunks *= 2
    tiled = _chain_arrays(intervals, padded(table, table.shape[1] + 1, -1)[:, order], window, whole)
    return jax.tree.map(lambda field: in_chunks(field, n_chunks), tiled)


def _chain_arrays(
    intervals: VisitIntervals,
    table: np.ndarray,
    window: np.ndarray,
    whole: np.ndarray | None = None,
) -> TiledChains:
    count = intervals.visit.size + 1
    return TiledChains(
        interval=padded(intervals.visit, count, -1)[table],
        left=padded(intervals.left, count)[table],
        right=padded(intervals.right - intervals.exact, count)[table],
        seen=padded(intervals.end.T, count, True)[:, table].swapaxes(0, 1),
        start=padded(intervals.start, count)[first_intervals(table)],
        exact=padded(intervals.exact, count)[table[-1]],
        window=window,
        whole=None if whole is None else padded(whole, count)[:, table].swapaxes(0, 1),
    )
