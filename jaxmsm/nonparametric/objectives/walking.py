"""Lay unobserved intervals out for `jaxmsm.core.discrete.walks`, and sum what their walks find.

The steps are the `runs` of bins. An interval walks the runs that it covers whole, between two
*margins*: its bins before the first of those runs, and its bins after the last.
"""

from collections.abc import Iterable

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import csc_array

from jaxmsm.arrays import chunks, end_to_end
from jaxmsm.core.compiling import on_accelerator
from jaxmsm.core.discrete.graph import Graph
from jaxmsm.core.discrete.walks import Routes, Walked, Walkers, walk
from jaxmsm.core.padding import coarse_bucket, padded
from jaxmsm.fitting.runtime import in_threads
from jaxmsm.nonparametric.objectives.base import Room
from jaxmsm.nonparametric.objectives.evaluation import ByTransitionAndBin

# Batches, and walks in each. A CPU's batch stays in its cache, and wastes few steps on short walks.
_BLOCK, _BLOCK_IF_MANY, _BLOCK_ON_ACCELERATOR = (16, 128), (8, 512), (1, 8192)
_MANY_WALKS = 4096


class Ranges:
    """Ranges of bins, each from ``left`` up to but not including ``right``."""

    def __init__(self, left: np.ndarray, right: np.ndarray, n_bins: int) -> None:
        self._left, self._right = left, right
        signs = np.outer(left < right, [1.0, -1.0]).ravel()
        ends = np.stack([left, right], axis=1).ravel()
        self._changes = csc_array(
            (signs, ends, 2 * np.arange(left.size + 1)), (n_bins + 1, left.size)
        )

    def totals(self, values: Float[np.ndarray, "rows bins"]) -> Float[np.ndarray, "rows ranges"]:
        running = np.zeros((len(values), values.shape[1] + 1))
        values.cumsum(axis=1, out=running[:, 1:])
        return running.take(self._right, axis=1) - running.take(self._left, axis=1)

    def spread(self, values: Float[np.ndarray, "rows ranges"]) -> Float[np.ndarray, "rows bins"]:
        """Give each bin the sum of the values of the ranges that cover it."""
        return (self._changes @ values.T)[:-1].T.cumsum(axis=1)


class Walks:
    """Intervals between these ``ends``, with the longest walks first, in blocks of one shape."""

    def __init__(
        self,
        ends: Int[np.ndarray, "2 intervals"],
        run_of_bin: Int[np.ndarray, " bins"],
        graph: Graph,
        room: Room,
    ) -> None:
        self._graph = graph
        self._run_of_bin = run_of_bin
        self._edges = edges = np.flatnonzero(np.diff(run_of_bin, prepend=-1, append=-1))
        self._shared_rows = coarse_bucket(edges.size, room.bins)
        left, right = ends
        first = edges.searchsorted(left)
        last = np.maximum(edges.searchsorted(right, side="right") - 1, first)
        self._order = order = np.argsort(first - last, kind="stable")
        self._place = np.argsort(order)
        lows = np.append(left[order], np.minimum(edges[last], right)[order])
        highs = np.append(np.minimum(edges[first], right)[order], right[order])
        self._margins = Ranges(lows, highs, run_of_bin.size)

        shape = _BLOCK if room.intervals <= _MANY_WALKS else _BLOCK_IF_MANY
        self._shape = shape = _BLOCK_ON_ACCELERATOR if on_accelerator() else shape
        self._size = shape[0] * shape[1]
        routes = np.stack([first + 1, last - first, last - first + 2]).astype(np.int32)[:, order]
        self._blocks = []
        for some in chunks(order.size, self._size):
            rows, counts, steps = self._in_block(routes[:, some])
            self._blocks.append((some, jax.device_put(Routes(rows, counts, steps[:, 0]))))

    def _in_block(self, values: np.ndarray) -> np.ndarray:
        return padded(values, self._size).reshape(len(values), *self._shape)

    def __call__(
        self, hazards: ByTransitionAndBin, walkers: Walkers, back: bool = True
    ) -> tuple[Float[np.ndarray, "sums bins"], Walked]:
        """Give the sums of `walk` for each bin, and what it finds for each interval."""
        n_moves, n_states, count = len(hazards), len(walkers.start), self._order.size
        shared = np.zeros((self._shared_rows, n_moves))
        shared[1 : self._edges.size] = np.add.reduceat(hazards, self._edges[:-1], axis=1).T
        margins = self._margins.totals(hazards).reshape(n_moves, 2, count)
        fields = np.concatenate(walkers).take(self._order, axis=1)

        def of_block(block: tuple[slice, Routes]) -> Iterable[np.ndarray]:
            some, routes = block
            own = padded(margins[..., some], self._size).reshape(n_moves, -1).T
            given = np.concatenate([shared, own]), routes, self._in_block(fields[:, some])
            return [*map(np.asarray, walk(self._graph, *given, back))]

        n_sums = 2 * n_moves + n_states + self._graph.unseen.sum()
        sizes = n_states, n_states, n_moves, n_moves
        by_run, by_margin = np.zeros((self._edges.size - 1, n_sums)), np.empty((2, count, n_sums))
        walked = np.empty((sum(sizes), count))
        found = in_threads(of_block, self._blocks)
        for (some, _), (sums, of_walks) in zip(self._blocks, found, strict=True):
            used = self._order[some].size
            by_run += sums[1 : self._edges.size]
            by_margin[:, some] = sums[self._shared_rows :].reshape(2, -1, n_sums)[:, :used]
            walked[:, some] = of_walks.reshape(len(walked), -1)[:, :used]
        by_bin = self._margins.spread(by_margin.reshape(-1, n_sums).T)
        by_bin += by_run.take(self._run_of_bin, axis=0).T
        walked = walked.take(self._place, axis=1)
        return by_bin, Walked(*(walked[part] for part in end_to_end(sizes)))
