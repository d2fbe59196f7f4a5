"""The data as the likelihood sees them: the intervals between consecutive visits, on a grid.

In a Markov model a subject's likelihood is a product over those intervals (Kalbfleisch and
Lawless 1985), so the kernels need no subjects. An interval's path is *known* if only one path
explains it, and else *unobserved*. This module arranges index arrays on the host.
"""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Int

from jaxmsm.arrays import Numeric, first_of_run
from jaxmsm.core.discrete.graph import Graph

UNNAMED = -1


class VisitIntervals(NamedTuple):
    """Pairs of consecutive visits, each subject's in order of time.

    An interval covers bins ``left`` to ``right - 1``. If its first visit shows only a set of
    states, ``start`` is ``UNNAMED``, and it forms one *chain* with the interval before it.
    ``exact`` says that its last bin is a direct move into its one end state.
    ``visit`` is the interval's row in some table of the caller's: at first, its first visit's row
    in the panel. ``moves`` is the length of a path that explains it.
    """

    visit: Int[np.ndarray, " intervals"]
    subject: Int[np.ndarray, " intervals"]
    left: Int[np.ndarray, " intervals"]
    right: Int[np.ndarray, " intervals"]
    start: Int[np.ndarray, " intervals"]
    end: Bool[np.ndarray, "intervals states"]
    exact: Bool[np.ndarray, " intervals"]
    moves: Int[np.ndarray, " intervals"]

    def take(self, index: Numeric) -> Self:
        return type(self)(*(field[index] for field in self))

    def numbered(self, first: int = 0) -> Self:
        """Let ``visit`` be each interval's own place, to find it again after a split."""
        return self._replace(visit=first + np.arange(self.visit.size))

    def on_bins(self, keep: Bool[np.ndarray, " bins"]) -> Self:
        """Renumber the intervals for a grid of the kept bins alone."""
        position = np.concatenate([[0], np.cumsum(keep)])
        return self._replace(left=position[self.left], right=position[self.right])

    @property
    def last_bin(self) -> Int[np.ndarray, " intervals"]:
        return self.right - 1

    @property
    def unseen_until(self) -> Int[np.ndarray, " intervals"]:
        """Where the bins for unseen moves end: before the last bin, if a dated entry takes it."""
        return self.right - self.exact

    @property
    def end_state(self) -> Int[np.ndarray, " intervals"]:
        """The state at the second visit, for an interval that ends in only one."""
        return self.end.argmax(axis=1)

    @property
    def continues(self) -> Bool[np.ndarray, " intervals"]:
        """Whether each interval continues the chain of the one before it."""
        return self.start == UNNAMED

    @property
    def chained(self) -> Bool[np.ndarray, " intervals"]:
        """Whether each interval shares a chain with another."""
        return self.continues | np.roll(self.continues, -1)


def split_known(intervals: VisitIntervals, graph: Graph) -> tuple[VisitIntervals, VisitIntervals]:
    """Part the intervals whose whole path is known from those that hide one.

    Without loops, a subject seen twice in one state never left it. An exact entry that no
    detour can explain is such a stay and then one move. These are most of the intervals in
    panel data, and their log-likelihood is a plain sum.
    """
    n = graph.n_states
    direct = (graph.transition_at >= 0).astype(float)
    unseen = direct * ~graph.exact
    # Without loops the matrix is nilpotent, so this inverse counts the unseen paths.
    detour = unseen @ np.linalg.inv(np.eye(n) - unseen) @ direct > 0.5

    start = intervals.start
    end = intervals.end_state
    plain = ~intervals.chained & (intervals.end @ np.ones(n, np.uint8) == 1)
    known = plain & np.where(intervals.exact, ~detour[start, end], start == end)
    return intervals.take(known), intervals.take(~known)


def joined_stays(known: VisitIntervals) -> VisitIntervals:
    """Join a subject's consecutive known intervals in one state that agree in ``visit``."""
    fields = known.subject, known.visit, known.start
    goes_on = known.left == np.roll(known.right, 1)
    goes_on &= np.all([~first_of_run(field) for field in fields], axis=0)
    return known.take(~np.roll(goes_on, -1))._replace(left=known.left[~goes_on])


def distinct(
    intervals: VisitIntervals, by_visit: bool = False
) -> tuple[VisitIntervals, Int[np.ndarray, " intervals"]]:
    """Merge equal single intervals, and give each interval's place among what is left.

    They come sorted by time, which keeps a kernel's reads local.
    With ``by_visit``, intervals must also agree in ``visit``, which then names their covariates.
    """
    chained = intervals.chained
    single = np.flatnonzero(~chained)
    n_states = intervals.end.shape[1]
    end_set = intervals.end[single] @ (np.uint64(1) << np.arange(n_states, dtype=np.uint64))
    sets = np.unique(end_set)
    kind = sets.searchsorted(end_set)
    # One whole number stands for an interval's times, its states and whether it is dated.
    key = intervals.left[single] * (intervals.right.max(initial=0) + 1) + intervals.right[single]
    key = (key * n_states + intervals.start[single]) * sets.size + kind
    key = key * 2 + intervals.exact[single]
    if by_visit:
        rank = np.unique(key, return_inverse=True)[1]
        key = rank * (intervals.visit.max(initial=0) + 1) + intervals.visit[single]
    _, first, which = np.unique(key, return_index=True, return_inverse=True)
    order = np.concatenate([single[first], np.flatnonzero(chained)])
    place = np.empty(chained.size, int)
    place[single] = which
    place[chained] = np.arange(first.size, order.size)
    return intervals.take(order), place


def chains(intervals: VisitIntervals) -> Iterator[Int[np.ndarray, "depth chains"]]:
    """Group the chains by length, as tables of intervals with one chain a column.

    Chains end in the last row, and -1 fills the rows before a shorter one starts.
    The first group is that of the single intervals, even if there are none.
    """
    first = np.flatnonzero(~intervals.continues)
    length = np.diff(first, append=intervals.start.size)
    shorter, depth = 0, 1
    while shorter < length.max(initial=1):
        chosen = (shorter < length) & (length <= depth)
        if depth == 1 or chosen.any():
            position = np.arange(depth)[:, None] - depth + length[chosen]
            yield np.where(position >= 0, first[chosen] + position, -1)
        shorter, depth = depth, 4 * depth


def first_intervals(
    table: Int[np.ndarray, "*chunks depth chains"],
) -> Int[np.ndarray, "*chunks chains"]:
    """Give the first interval of each chain in a table of `chains`."""
    return np.take_along_axis(table, (table >= 0).argmax(axis=-2, keepdims=True), -2)[..., 0, :]


def coverage(
    intervals: VisitIntervals, weight: np.ndarray, n_states: int, n_bins: int
) -> np.ndarray:
    """Sum the weights of the intervals that cover each bin, by start state: ``[states, bins]``."""
    offset = intervals.start.astype(np.int64) * (n_bins + 1)

    def running(values: np.ndarray | None) -> np.ndarray:
        size = n_states * (n_bins + 1)
        change = np.bincount(offset + intervals.left, values, size)
        change = change - np.bincount(offset + intervals.right, values, size)
        return change.reshape(n_states, -1)[:, :-1].cumsum(axis=1)

    # Fractional weights leave rounding errors where the last interval has ended.
    return np.where(running((weight > 0).astype(float)) > 0, running(weight), 0.0)
