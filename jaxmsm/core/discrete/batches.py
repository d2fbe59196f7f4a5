"""Pack intervals into batches for `proportional`, where each has its own hazards.

The forward algorithm takes a *batch* of intervals through their bins side by side, for as many
steps as the longest needs. So intervals of about the same length share a batch. Nothing here
changes the likelihood.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Bool, Int

from jaxmsm.arrays import Numeric
from jaxmsm.core.compiling import on_accelerator
from jaxmsm.core.discrete.graph import Graph
from jaxmsm.core.discrete.visit_intervals import UNNAMED, VisitIntervals
from jaxmsm.core.padding import bucket, coarse_bucket, padded

# On a CPU, a batch this wide stays in the cache, and a narrower one pays mostly for its steps.
_BATCH_WIDTH = 256
_BATCH_WIDTH_ON_ACCELERATOR = 8192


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

    @property
    def source(self) -> Int[np.ndarray, " transitions"]:
        return np.array([g for g, _ in self.transitions])


class Stays(NamedTuple):
    """Ranges of bins through which a subject is known to stay in one state.

    Here and in `Chains`, ``interval`` is a place in the caller's list, and -1 stands for none.
    """

    interval: Int[Numeric, " stays"]
    state: Int[Numeric, " stays"]
    ends: Int[Numeric, "2 stays"]


class Chains(NamedTuple):
    """Intervals that the forward algorithm follows, in batches.

    Each covers ``count`` bins up to ``end``, and then the bin ``last`` of any dated entry. Where
    bins are joined into runs, it covers that many whole runs instead, between two ``margins``.
    ``neighbours`` are the places of the intervals before and after it in its chain.
    """

    interval: Int[Numeric, "batches width"]
    start: Int[Numeric, "batches width"]
    seen: Bool[Numeric, "batches states width"]
    end: Int[Numeric, "batches width"]
    count: Int[Numeric, "batches width"]
    last: Int[Numeric, "batches width"] | None
    margins: Int[Numeric, "2 batches 2 width"] | None
    neighbours: Int[Numeric, "batches 2 width"] | None


@jax.tree_util.register_static
class Longest(int):
    """An upper bound on any batch's number of steps, which is fixed when compiling."""


class Batch(NamedTuple):
    """All that the likelihood needs, padded.

    Batch b takes ``steps[b]`` steps. The first ``used[0]`` hold the last intervals of chains, and
    those up to ``used[1]`` hold ever earlier ones. If the gradient is wanted `inside_runs`, then
    ``spans`` has the first bin and the number of bins of each run, and then of each margin.
    """

    graph: StaticGraph
    stays: Stays
    chains: Chains
    steps: Int[Numeric, " batches"]
    used: Int[Numeric, " 2"]
    longest: Longest
    run_of_bin: Int[Numeric, " bins"] | None
    spans: Int[Numeric, "2 bins+margins"] | None = None


def pack_batch(
    known: VisitIntervals,
    unobserved: VisitIntervals,
    graph: Graph,
    run_of_bin: Int[np.ndarray, " bins"] | None = None,
    roomy: bool = False,
    inside_runs: bool = False,
) -> Batch:
    """Arrange intervals whose ``visit`` is their place in the caller's list.

    A step takes all the bins with one number in ``run_of_bin``: see `runs`. A ``roomy`` batch is
    padded further, so that data of many sizes share one compiled kernel.
    """
    size = coarse_bucket(known.visit.size, 2048) if roomy else bucket(known.visit.size, 256)
    stays = Stays(
        padded(known.visit, size, -1),
        padded(known.start, size),
        padded(np.stack([known.left, known.unseen_until]), size),
    )
    # A known path that ends in a dated entry is a stay, and then a chain of one bin.
    entries = known.take(known.exact)
    parts = zip(unobserved, entries._replace(left=entries.last_bin), strict=True)
    intervals = VisitIntervals(*map(np.concatenate, parts))

    left = intervals.left
    right = intervals.unseen_until
    first, end, margins = left, right, None
    if run_of_bin is not None:
        first, end, margins = _whole_runs(left, right, run_of_bin)
    table, used = _in_batches(intervals.start, end - first, roomy)

    def arranged(values: np.ndarray, fill: int = 0) -> np.ndarray:
        by_batch = padded(values, left.size + 1, fill)[..., table]
        return np.moveaxis(by_batch, -3, -2) if values.ndim > 1 else by_batch

    dated = intervals.exact.any()
    chained = intervals.chained.any()
    chains = Chains(
        interval=arranged(intervals.visit, -1),
        start=arranged(intervals.start),
        seen=arranged(intervals.end.T, True),
        end=arranged(end),
        count=arranged(end - first),
        last=arranged(np.where(intervals.exact, right, -1), -1) if dated else None,
        margins=None if margins is None else arranged(margins),
        neighbours=arranged(_neighbours(intervals.start, table), -1) if chained else None,
    )
    steps = chains.count.max(axis=1)
    if dated:  # A dated entry takes a step of its own.
        steps += 1
    if margins is not None:  # So does the margin on either side of the whole runs.
        steps += 2
    most = int(steps.max())
    longest = coarse_bucket(most, 256) if roomy else bucket(most, 32)
    batch = Batch(StaticGraph.of(graph), stays, chains, steps, used, Longest(longest), run_of_bin)
    if inside_runs:
        assert run_of_bin is not None and chains.margins is not None
        edges = run_of_bin.searchsorted(np.arange(run_of_bin.size + 1))
        low, high = np.append([edges[:-1], edges[1:]], chains.margins.reshape(2, -1), axis=1)
        batch = batch._replace(spans=np.stack([np.where(low < high, low, 0), high - low]))
    return jax.tree.map(lambda part: part if part.dtype == bool else part.astype(np.int32), batch)


def _whole_runs(
    left: np.ndarray, right: np.ndarray, run_of_bin: np.ndarray
) -> tuple[np.ndarray, np.ndarray, Int[np.ndarray, "2 2 intervals"]]:
    """Give the range of runs that each interval covers whole, and the bins before and after it."""
    edges = np.flatnonzero(np.diff(run_of_bin, prepend=-1, append=-1))
    first = edges.searchsorted(left)
    end = np.maximum(edges.searchsorted(right, side="right") - 1, first)
    low = np.minimum(edges[first], right)
    high = np.minimum(edges[end], right)
    return first, end, np.array([[left, high], [low, right]])


def _in_batches(
    start: np.ndarray, length: np.ndarray, roomy: bool
) -> tuple[Int[np.ndarray, "batches width"], Int[np.ndarray, " 2"]]:
    """Batch intervals that have equally many after them in their chain, the longest first."""
    width = _BATCH_WIDTH_ON_ACCELERATOR if on_accelerator() else _BATCH_WIDTH
    width = width if start.size > 4 * width else max(width // 2, 1)
    closing = np.flatnonzero(np.append(start[1:] != UNNAMED, True))
    after = closing[closing.searchsorted(np.arange(start.size))] - np.arange(start.size)
    order = np.lexsort((-length, after))
    counts = np.bincount(after, minlength=1)
    batches = -(-counts // width)
    room = batches * width - counts
    size = int(batches.sum())
    table = np.full(bucket(size, 8 if roomy else 1) * width, -1)
    table[np.arange(start.size) + np.repeat(np.cumsum(room) - room, counts)] = order
    return table.reshape(-1, width), np.array([batches[0], size])


def _neighbours(start: np.ndarray, table: np.ndarray) -> Int[np.ndarray, "2 intervals"]:
    """Give the places in the table of the intervals before and after each in its chain, or -1."""
    place = np.empty(start.size + 1, int)
    place[table.ravel()] = np.arange(table.size)
    continues = start == UNNAMED
    place = place[:-1]
    before = np.where(continues, np.roll(place, 1), -1)
    return np.stack([before, np.where(np.roll(continues, -1), np.roll(place, -1), -1)])
