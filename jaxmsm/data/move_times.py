"""Where in the follow-up the moves are, which is where a spline needs its knots.

Knots go at the quantiles of a mixture: half the moves, and half an even spread over the follow-up.
An unseen move is first spread evenly between its two visits, and then for a few rounds as all the
moves are. A kind of move counts as the root of its number, so that the commonest does not take
every knot.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from jaxmsm.arrays import Bools, Floats
from jaxmsm.data.panel import Panel

# A short segment holds at least so many distinct times. Where times are rounded, a spline could
# otherwise gather into a spike at each.
_LEAST_TIMES = 3
# More rounds would gather the moves into the spikes of a non-parametric estimate.
_ROUNDS = 4
# A segment is lopsided if one half has this share of its mixture, and it has so many moves.
_LOPSIDED, _LEAST_MOVES = 0.63, 10


@dataclass(frozen=True, eq=False)
class MoveTimes:
    """The distinct ``times`` of the follow-up, and the ``shares`` of the mixture up to each.

    ``count`` is the number of moves.
    """

    times: Floats
    shares: Floats
    count: float = 0.0

    @classmethod
    def of(cls, panel: Panel) -> Self:
        panel = panel.as_seen
        times, place = np.unique(np.clip(panel.time, *panel.span), return_inverse=True)
        even = (times - times[0]) / np.ptp(times)
        later = np.flatnonzero(panel.moved | (panel.exact & ~panel.first))
        right = place[later]
        left = np.where(panel.exact[later], np.maximum(right - 1, 0), place[later - 1])
        later, left, right = (x[left < right] for x in (later, left, right))
        if not len(later):
            return cls(times, even)
        state = panel.shown.argmax(axis=1)
        weights = panel.weights[panel.subject[later]]
        kind = state[later - 1] * len(panel.model.states) + state[later]
        counts = weights / np.sqrt(np.bincount(kind, weights)[kind])
        moves = even
        for _ in range(_ROUNDS):
            each = counts / (moves[right] - moves[left])
            covering = np.bincount(left, each, len(times)) - np.bincount(right, each, len(times))
            moves = np.append(0.0, np.cumsum(np.cumsum(covering)[:-1] * np.diff(moves)))
        return cls(times, (moves / moves[-1] + even) / 2, weights.sum() / panel.unit_weight)

    def edges(self, segments: int) -> Floats:
        """Give the ends of so many segments, or of fewer where the times are too coarse."""
        wanted = np.interp(np.linspace(0, 1, segments + 1)[1:-1], self.shares, self.times)
        edges, (first, last) = [self.times[0]], self.times[[0, -1]]
        for knot in wanted:
            ends = np.array([edges[-1], knot, last])
            if ((np.diff(ends) > (last - first) / segments / 2) | self._resolved(ends)).all():
                edges.append(knot)
        return np.array([*edges, last])

    def evened(self, edges: Floats, most: int) -> Floats:
        """Split the segments whose moves crowd to one end, as where a hazard starts at infinity."""
        while True:
            left, middle, right = np.interp(
                [edges[:-1], (edges[:-1] + edges[1:]) / 2, edges[1:]], self.times, self.shares
            )
            lopsided = np.maximum(middle - left, right - middle) > _LOPSIDED * (right - left)
            moves = (2 * (right - left) - np.diff(edges) / np.ptp(self.times)) * self.count
            finer = self.split(edges, lopsided & (moves >= _LEAST_MOVES))
            if not len(edges) < len(finer) <= most + 1:
                return edges
            edges = finer

    def split(self, edges: Floats, chosen: Bools) -> Floats:
        """Add a knot in the middle of each chosen segment, where the times allow."""
        shares = np.interp(edges, self.times, self.shares)
        middles = np.interp((shares[:-1] + shares[1:]) / 2, self.shares, self.times)
        halves = self._resolved(np.sort(np.append(edges, middles))).reshape(-1, 2)
        return np.union1d(edges, middles[chosen & halves.all(axis=1)])

    def _resolved(self, edges: Floats) -> Bools:
        return np.diff(np.searchsorted(self.times, edges, side="right")) >= _LEAST_TIMES
