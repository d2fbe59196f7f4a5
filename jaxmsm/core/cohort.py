"""From links to the padded arrays of the likelihood in which each subject has their own hazards."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Bool, Int

from jaxmsm.core.graph import AnyArray, Graph
from jaxmsm.core.links import Links, bucket, chains, first_links, padded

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
class Wiring:
    """A graph known at compile time, so that a step touches only the transitions that exist."""

    transitions: tuple[tuple[int, int], ...]
    exact: tuple[bool, ...]

    @classmethod
    def of(cls, graph: Graph) -> Self:
        pairs = zip(graph.source.tolist(), graph.target.tolist(), strict=True)
        return cls(tuple(pairs), tuple(graph.exact.tolist()))


class Walks(NamedTuple):
    """Chains, sorted by time into tiles that each lie within a short window of bins.

    ``link`` gives each link's place in the caller's list, and -1 is padding.
    ``right`` leaves out the bin of an exact entry. Where bins are joined into strides, the
    window counts those. ``whole`` is then the range of strides that a link covers whole, first
    in strides and then in bins.
    """

    link: Int[AnyArray, "*chunks depth chains"]
    left: Int[AnyArray, "*chunks depth chains"]
    right: Int[AnyArray, "*chunks depth chains"]
    seen: Bool[AnyArray, "*chunks depth states chains"]
    start: Int[AnyArray, "*chunks chains"]
    exact: Bool[AnyArray, "*chunks chains"]
    window: Int[AnyArray, "*chunks stages bins tiles"]
    whole: Int[AnyArray, "*chunks depth 4 chains"] | None


class Cohort(NamedTuple):
    """The links with a known path, which need no scan, and the groups of hidden chains."""

    wiring: Wiring
    known: Walks
    hidden: tuple[Walks, ...]
    stride: Int[AnyArray, " bins"] | None


def pack_cohort(
    known: Links, hidden: Links, graph: Graph, stride: Int[np.ndarray, " bins"] | None = None
) -> Cohort:
    """Arrange links whose ``visit`` is their place in the caller's list.

    A scan takes the bins with one number in ``stride`` in a single step. That is exact if nobody
    can move unseen in them, since their matrices are then diagonal.
    """
    count = known.visit.size
    table = padded(np.arange(count), bucket(count, 256), -1)[None]
    whole = None if stride is None else _whole_strides(hidden, stride)
    groups = tuple(_tiled(hidden, group, graph, whole) for group in chains(hidden) if group.size)
    return Cohort(Wiring.of(graph), _walks(known, table, np.zeros((0, 0, 0), int)), groups, stride)


def _whole_strides(links: Links, stride: np.ndarray) -> Int[np.ndarray, "4 links"]:
    edges, right = np.flatnonzero(np.diff(stride, prepend=-1, append=-1)), links.right - links.exact
    first = edges.searchsorted(links.left)
    end = np.maximum(edges.searchsorted(right, side="right") - 1, first)
    return np.stack([first, end, np.minimum(edges[first], right), np.minimum(edges[end], right)])


def _tiled(
    links: Links, table: Int[np.ndarray, "depth chains"], graph: Graph, whole: np.ndarray | None
) -> Walks:
    left, right = (links.left, links.right) if whole is None else whole[:2]
    opens, closes = left[first_links(table)], right[table[-1]]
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
    walks = _walks(links, padded(table, table.shape[1] + 1, -1)[:, order], window, whole)
    return jax.tree.map(lambda field: np.stack(np.split(field, n_chunks, axis=-1)), walks)


def _walks(
    links: Links, table: np.ndarray, window: np.ndarray, whole: np.ndarray | None = None
) -> Walks:
    count = links.visit.size + 1
    return Walks(
        link=padded(links.visit, count, -1)[table],
        left=padded(links.left, count)[table],
        right=padded(links.right - links.exact, count)[table],
        seen=padded(links.end.T, count, True)[:, table].swapaxes(0, 1),
        start=padded(links.start, count)[first_links(table)],
        exact=padded(links.exact, count)[table[-1]],
        window=window,
        whole=None if whole is None else padded(whole, count)[:, table].swapaxes(0, 1),
    )
