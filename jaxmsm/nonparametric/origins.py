"""Find the dated entries whose origin nobody saw, and place the knots of their shares."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmsm.core.discrete.graph import ratio
from jaxmsm.core.discrete.shares import TiedCells
from jaxmsm.core.discrete.visit_intervals import chains, coverage
from jaxmsm.nonparametric.grid import Grid, distances

# The evidence beyond an outer knot, as a part of that for one knot.
_BEYOND = 0.1


class Tie(NamedTuple):
    """Transitions into one state that share its dated entries, and the times of the knots."""

    transitions: tuple[int, ...]
    knots: tuple[float, ...]


class DatedEntries(NamedTuple):
    """Each dated entry's interval, and the transitions by which it can have happened."""

    interval: Int[np.ndarray, " dated"]
    possible: Bool[np.ndarray, "dated transitions"]

    def of(self, transitions: tuple[int, ...]) -> Int[np.ndarray, " intervals"]:
        """The intervals that can end with one of these transitions."""
        return self.interval[self.possible[:, transitions].any(axis=1)]


def dated_entries(grid: Grid) -> DatedEntries:
    """Follow each subject's unseen moves, one a bin at most, up to each dated entry."""
    intervals, graph = grid.intervals, grid.graph
    unseen = distances(graph)[0]
    room = intervals.unseen_until - intervals.left
    at_start = intervals.start[:, None] == np.arange(graph.n_states)

    def reachable(interval: np.ndarray) -> Bool[np.ndarray, "intervals states"]:
        return (at_start[interval, :, None] & (unseen <= room[interval, None, None])).any(axis=1)

    for table in chains(intervals):
        for earlier, later in pairwise(table):
            earlier, later = earlier[earlier >= 0], later[earlier >= 0]
            at_start[later] = reachable(earlier) & intervals.end[earlier]
    interval = np.flatnonzero(intervals.exact)
    return DatedEntries(
        interval, reachable(interval)[:, graph.source] & intervals.end[interval][:, graph.target]
    )


def find_ties(
    grid: Grid, weights: np.ndarray, n_knots: int | None, sampling: bool = False
) -> tuple[Tie, ...]:
    """Tie the rival origins of each state, with so many knots, or by default with few.

    An origin that is known for every entry from it has no rival, and keeps its free jumps.
    """
    dated = dated_entries(grid)
    intervals = grid.intervals
    ties = []
    rivals = dated.possible[dated.possible.sum(axis=1) > 1].any(axis=0)
    if not rivals.any():
        return ()
    last_seen_in = _last_seen_in(grid, weights)
    for state in np.unique(grid.graph.target[rivals]):
        transitions = tuple(np.flatnonzero(rivals & (grid.graph.target == state)).tolist())
        entering = intervals.take(dated.of(transitions))
        entries = np.bincount(entering.last_bin, weights[entering.subject], grid.n_bins)
        count = n_knots or default_knots(entering.right.size if sampling else entries.sum())
        origins = grid.graph.source[list(transitions)]
        bins = _knot_bins(entries, last_seen_in[origins], count)
        ties.append(Tie(transitions, tuple(grid.times[bins + 1].tolist())))
    return tuple(ties)


def _last_seen_in(grid: Grid, weights: np.ndarray) -> Float[np.ndarray, "states bins"]:
    """Weigh those under observation by the state at their last visit.

    A state that is only ever recorded within a set has those who were last seen in such a set.
    """
    intervals = grid.intervals
    n_states = grid.graph.n_states
    in_set = intervals.continues
    shown = np.roll(intervals.end, 1, axis=0)
    named = intervals.take(~in_set)
    counts = coverage(named, weights[named.subject], n_states, grid.n_bins)
    for state in np.flatnonzero(~counts.any(axis=1)):
        from_sets = intervals.take(in_set & shown[:, state])
        from_sets = from_sets._replace(start=np.zeros_like(from_sets.start))
        counts[state] = coverage(from_sets, weights[from_sets.subject], 1, grid.n_bins)[0]
    return counts


def default_knots(n_entries: float) -> int:
    """Half the cube root of the number of entries, and at least two."""
    return max(round(float(np.cbrt(n_entries)) / 2), 2)


def _knot_bins(
    entries: Float[np.ndarray, " bins"], last_seen_in: Float[np.ndarray, "origins bins"], count: int
) -> Int[np.ndarray, " knots"]:
    """Space the knots evenly over the entries, within the times at which the data give the shares.

    What tells an origin's hazard from its rivals' is the fate of those who were last seen in it.
    A knot before there are any would let the fit pass every entry through that origin, at a huge
    hazard. So each origin has a little of that evidence beyond each outer knot.
    """
    evidence = last_seen_in * ratio(entries, last_seen_in.sum(axis=0))
    tail = _BEYOND / count
    masses = [row for row in evidence if row.any()] or [entries]
    first, last = np.transpose([_quantiles(mass, np.array([tail, 1 - tail])) for mass in masses])
    below = np.cumsum(entries) / entries.sum()
    low = below[first.max()]
    high = below[last.min()]
    count = min(count, int(np.count_nonzero(entries)))
    wanted = np.linspace(low, high, count) if count > 1 else np.array([(low + high) / 2])
    return np.unique(_quantiles(entries, wanted))


def _quantiles(mass: np.ndarray, probabilities: np.ndarray) -> Int[np.ndarray, " quantiles"]:
    """The first bin by whose end each share of the mass is reached, whatever the rounding."""
    bins = np.flatnonzero(mass)
    return bins[(np.cumsum(mass[bins]) / mass.sum()).searchsorted(probabilities - 1e-9)]


def tied_cells(
    ties: tuple[Tie, ...], grid: Grid, dated: DatedEntries, weights: Float[np.ndarray, " subjects"]
) -> TiedCells | None:
    """Lay the ties out on the bins in which somebody with a positive weight enters."""
    parts = []
    for transitions, knots in ties:
        intervals = grid.intervals.take(dated.of(transitions))
        entering = np.bincount(intervals.last_bin, weights[intervals.subject])
        bins = np.flatnonzero(entering)
        count = len(knots)
        position = np.interp(grid.times[bins + 1], knots, np.arange(count))
        before = position.astype(int)
        first = count * np.arange(len(transitions))[:, None]
        parts.append(
            TiedCells(
                transition=np.repeat(transitions, bins.size),
                bin=np.tile(bins, len(transitions)),
                level=np.tile(np.arange(bins.size), len(transitions)),
                before=(first + before).ravel(),
                after=(first + np.minimum(before + 1, count - 1)).ravel(),
                fraction=np.tile(position - before, len(transitions)),
                knot=np.tile(np.arange(count), len(transitions)),
                dated=entering[bins],
            )
        )
    return TiedCells.joined(parts)
