"""The data as the likelihood sees them: links from one visit to the next, on a grid of bins.

This module arranges index arrays on the host. The kernels compute with them on the device.
"""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Int

from jaxmsm.core.graph import Graph

UNNAMED = -1


class Links(NamedTuple):
    """Pairs of consecutive visits, each subject's in order of time.

    A link covers bins ``left`` to ``right - 1``. If its first visit shows only a set of
    states, ``start`` is ``UNNAMED``, and it forms one *chain* with the link before it.
    ``exact`` says that its last bin is a direct move into its one end state.
    ``moves`` is the length of a path that explains it.
    """

    visit: Int[np.ndarray, " links"]
    subject: Int[np.ndarray, " links"]
    left: Int[np.ndarray, " links"]
    right: Int[np.ndarray, " links"]
    start: Int[np.ndarray, " links"]
    end: Bool[np.ndarray, "links states"]
    exact: Bool[np.ndarray, " links"]
    moves: Int[np.ndarray, " links"]

    def take(self, index: np.ndarray) -> Self:
        return type(self)(*(field[index] for field in self))

    def numbered(self, first: int = 0) -> Self:
        """Let ``visit`` be each link's own place, to find it again after a split."""
        return self._replace(visit=first + np.arange(self.visit.size))

    def on_bins(self, keep: Bool[np.ndarray, " bins"]) -> Self:
        """Renumber the links for a grid of the kept bins alone."""
        position = np.concatenate([[0], np.cumsum(keep)])
        return self._replace(left=position[self.left], right=position[self.right])

    @property
    def chained(self) -> Bool[np.ndarray, " links"]:
        """Whether each link shares a chain with another."""
        continues = self.start == UNNAMED
        return continues | np.roll(continues, -1)


def split_known(links: Links, graph: Graph) -> tuple[Links, Links]:
    """Part the links whose whole path is known from those that hide one.

    Without loops, a subject seen twice in one state never left it. An exact entry that no
    detour can explain is such a stay and then one move. These are most of the links in
    panel data, and their log-likelihood is a plain sum.
    """
    n = graph.n_states
    direct = (graph.transition_at >= 0).astype(float)
    unseen = direct * ~graph.exact
    # Without loops the matrix is nilpotent, so this inverse counts the unseen paths.
    detour = unseen @ np.linalg.inv(np.eye(n) - unseen) @ direct > 0.5

    start, end = links.start, links.end.argmax(axis=1)
    plain = ~links.chained & (links.end @ np.ones(n, np.uint8) == 1)
    known = plain & np.where(links.exact, ~detour[start, end], start == end)
    return links.take(known), links.take(~known)


def merged(links: Links, weight: np.ndarray, by_visit: bool = False) -> tuple[Links, np.ndarray]:
    """Merge equal single links and sort them by time, which keeps a kernel's reads local.

    With ``by_visit``, links must also agree in ``visit``, which then names their covariates.
    """
    chained = links.chained
    single = np.flatnonzero(~chained)
    n_states = links.end.shape[1]
    end_set = links.end[single] @ (np.uint64(1) << np.arange(n_states, dtype=np.uint64))
    sets, kind = np.unique(end_set, return_inverse=True)
    key = links.left[single] * (links.right.max(initial=0) + 1) + links.right[single]
    key = ((key * n_states + links.start[single]) * sets.size + kind) * 2 + links.exact[single]
    if by_visit:
        rank = np.unique(key, return_inverse=True)[1]
        key = rank * (links.visit.max(initial=0) + 1) + links.visit[single]
    _, first, which = np.unique(key, return_index=True, return_inverse=True)
    order = np.concatenate([single[first], np.flatnonzero(chained)])
    total = np.bincount(which, weight[single], first.size)
    return links.take(order), np.concatenate([total, weight[chained]])


def chains(links: Links) -> Iterator[Int[np.ndarray, "depth chains"]]:
    """Group the chains by length, as tables of links with one chain a column.

    Chains end in the last row, and -1 fills the rows before a shorter one starts.
    The first group is that of the single links, even if there are none.
    """
    first = np.flatnonzero(links.start != UNNAMED)
    length = np.diff(first, append=links.start.size)
    shorter, depth = 0, 1
    while shorter < length.max(initial=1):
        chosen = (shorter < length) & (length <= depth)
        if depth == 1 or chosen.any():
            position = np.arange(depth)[:, None] - depth + length[chosen]
            yield np.where(position >= 0, first[chosen] + position, -1)
        shorter, depth = depth, 4 * depth


def first_links(table: Int[np.ndarray, "depth chains"]) -> Int[np.ndarray, " chains"]:
    return table[(table >= 0).argmax(axis=0), np.arange(table.shape[1])]


def coverage(links: Links, weight: np.ndarray, n_states: int, n_bins: int) -> np.ndarray:
    """Sum the weights of the links that cover each bin, by start state: ``[states, bins]``."""
    offset = links.start.astype(np.int64) * (n_bins + 1)

    def running(values: np.ndarray | None) -> np.ndarray:
        size = n_states * (n_bins + 1)
        change = np.bincount(offset + links.left, values, size)
        change = change - np.bincount(offset + links.right, values, size)
        return change.reshape(n_states, -1)[:, :-1].cumsum(axis=1)

    # Fractional weights leave rounding dust where the last link has ended.
    return np.where(running((weight > 0).astype(float)) > 0, running(weight), 0.0)


def bucket(size: int, least: int) -> int:
    """Round a size up to one of few values, so that similar problems share compiled code.

    There is one step to a doubling while compiling is the larger
    cost, and up to four once computing is.
    """
    if size <= least:
        return least
    steps = 1 if size <= 1 << 9 else 2 if size <= 1 << 15 else 4
    step = (1 << (size - 1).bit_length()) // (2 * steps)
    return -(-size // step) * step


def padded(array: np.ndarray, size: int, fill: float = 0) -> np.ndarray:
    """Extend the last axis to the given size."""
    out = np.full((*array.shape[:-1], size), fill, array.dtype)
    out[..., : array.shape[-1]] = array
    return out
