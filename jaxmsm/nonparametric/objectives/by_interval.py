"""A pass under proportional hazards, in which each interval has hazard ratios of its own.

An interval's likelihood has two factors: the bins in which it may move unseen, and the last bin if
a dated entry takes that. Where the path is known, the first is a stay, which needs only cumulative
hazards. Otherwise it is a walk.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmsm.core.discrete.graph import Graph, ratio
from jaxmsm.core.discrete.hazards import hazard_gradient, to_matrices
from jaxmsm.core.discrete.visit_intervals import VisitIntervals, chains
from jaxmsm.core.discrete.walks import Walkers
from jaxmsm.nonparametric.objectives.base import MarkedBins, Room
from jaxmsm.nonparametric.objectives.evaluation import ByTransitionAndBin, EndVectors
from jaxmsm.nonparametric.objectives.walking import Ranges, Walks

ByState = Float[np.ndarray, "states intervals"]
Ratios = Float[np.ndarray, "transitions intervals"]


class Sums(NamedTuple):
    """What a pass finds, for each row that has hazard ratios and for each bin.

    ``score`` is the gradient in the rows' log hazard ratios, and ``slope`` that in the hazards.
    ``exposure`` is the number at risk, with each subject counted by their hazard ratio.
    """

    log_likelihood: float
    score: Float[np.ndarray, "transitions rows"]
    slope: ByTransitionAndBin
    exposure: ByTransitionAndBin
    at_risk: Float[np.ndarray, "states bins"]
    moves: Float[np.ndarray, " transitions"]
    vectors: Callable[[], EndVectors]


class _Forwards(NamedTuple):
    """What the forward and the backward pass both need of an estimate."""

    covered: Ratios
    entry_hazards: Ratios
    entry_matrices: Float[np.ndarray, "cells entries"]
    closing: ByState
    walkers: Walkers


class ByInterval:
    """The ``intervals``, of which the first ``n_unobserved`` have a path that is not known.

    An ``idle`` bin has no hazard, and is in one run with the next. Its gradient is right even so.
    """

    def __init__(
        self,
        intervals: VisitIntervals,
        n_unobserved: int,
        graph: Graph,
        run_of_bin: Int[np.ndarray, " bins"],
        room: Room,
        idle: MarkedBins | None = None,
    ) -> None:
        self.graph, self._idle = graph, idle
        self._hidden, self._known = slice(n_unobserved), slice(n_unobserved, None)
        unobserved, known = intervals.take(self._hidden), intervals.take(self._known)
        n_bins, states = run_of_bin.size, np.arange(graph.n_states)[:, None]
        self._start = (intervals.start == states).astype(float)
        self._seen = intervals.end.T.astype(float)
        self._stays = Ranges(known.left, known.unseen_until, n_bins)

        self._entries = np.flatnonzero(intervals.exact)
        self._entry_bin = intervals.last_bin[self._entries]
        self._direct = intervals.end[self._entries].T[graph.target]

        ends = np.stack([unobserved.left, unobserved.unseen_until])
        self._walks = Walks(ends, run_of_bin, graph, room)
        self._closes = ~np.roll(intervals.continues, -1)
        self._chained = np.flatnonzero(unobserved.chained)
        if self._chained.size:
            self._chain_tables = list(chains(unobserved.take(self._chained)))[1:]
            self._chain_walks = Walks(ends[:, self._chained], run_of_bin, graph, room)

    def log_likelihoods(
        self, hazards: ByTransitionAndBin, ratios: Ratios
    ) -> Float[np.ndarray, " intervals"]:
        """Give each interval's log-likelihood. A chain's stands at its last interval."""
        begun = self._begin(hazards, ratios, np.zeros(ratios.shape[1]))
        return self._ended(begun, self._walks(hazards, begun.walkers, back=False)[1].arrived)[0]

    def sweep(self, hazards: ByTransitionAndBin, ratios: Ratios, weight: np.ndarray) -> Sums:
        graph, hidden, known, entries = self.graph, self._hidden, self._known, self._entries
        begun = self._begin(hazards, ratios, weight)
        by_bin, walked = self._walks(hazards, begun.walkers)
        each, arrived, chance = self._ended(begun, walked.arrived)
        score = np.concatenate([walked.score, -begun.covered], axis=1)
        n_moves = graph.n_transitions
        by_bin, gains = np.split(by_bin, [2 * n_moves + graph.n_states])
        slope, exposure, at_risk = np.split(by_bin, [n_moves, 2 * n_moves])
        if self._idle is not None:
            slope[:, self._idle] = -exposure[:, self._idle]
            slope[graph.unseen] += gains * self._idle

        staying = self._start[:, known] * weight[known]
        stayed = self._stays.spread(
            np.concatenate([staying[graph.source] * ratios[:, known], staying])
        )
        slope -= graph.jumps(stayed)
        by_bin[n_moves:] += stayed

        before = ratio(arrived[:, entries], chance[entries])
        gradient = np.concatenate([before[graph.source] * self._direct, 0 * before])
        of_entries = hazard_gradient(begun.entry_matrices, gradient, graph, begun.entry_hazards)
        score[:, entries] += of_entries * begun.entry_hazards
        origin, by_ratio = before * begun.closing[:, entries], ratios[:, entries]
        terms = np.concatenate([of_entries * by_ratio, origin[graph.source] * by_ratio, origin])
        for row, term in zip(by_bin, terms * weight[entries], strict=True):
            row += np.bincount(self._entry_bin, term, row.size)
        moves = graph.jumps(gradient * begun.entry_matrices) @ weight[entries]

        def vectors() -> EndVectors:
            forward = np.stack([begun.walkers.start, walked.arrived])
            backward = np.stack([walked.backward, ratio(begun.walkers.closing, chance[hidden])])
            return EndVectors(forward, backward, ratios[:, hidden])

        moves += walked.moves @ weight[hidden]
        value = float((weight * each).sum(where=weight > 0))
        return Sums(value, score * weight, slope, exposure, at_risk, moves, vectors)

    def _begin(self, hazards: ByTransitionAndBin, ratios: Ratios, weight: np.ndarray) -> _Forwards:
        graph, hidden, known = self.graph, self._hidden, self._known
        covered = self._stays.totals(hazards) * ratios[:, known] * self._start[graph.source, known]
        entry_hazards = hazards[:, self._entry_bin] * ratios[:, self._entries]
        entry_matrices = to_matrices(entry_hazards, graph)
        closing = self._seen.copy()
        closing[:, self._entries] = graph.sum_exits(graph.jumps(entry_matrices) * self._direct)
        walkers = Walkers(
            *(part[:, hidden] for part in (ratios, self._start, closing, weight[None]))
        )
        if self._chained.size:
            walkers = self._linked(hazards, walkers)
        return _Forwards(covered, entry_hazards, entry_matrices, closing, walkers)

    def _ended(self, begun: _Forwards, walked: ByState) -> tuple[np.ndarray, ByState, np.ndarray]:
        """Give the log-likelihoods, the vectors before any dated entry, and the ends' chances."""
        arrived = np.concatenate([walked, self._start[:, self._known]], axis=1)
        closing = np.concatenate([begun.walkers.closing, begun.closing[:, self._known]], axis=1)
        chance = (arrived * closing).sum(axis=0)
        each = np.log(np.where(self._closes, chance, 1.0))
        each[self._known] -= begun.covered.sum(axis=0)
        return each, arrived, chance

    def _linked(self, hazards: ByTransitionAndBin, walkers: Walkers) -> Walkers:
        """Start each interval of a chain from those before it, and close it with those after."""
        own = Walkers(*(part[:, self._chained] for part in walkers))
        from_each = [
            self._chain_walks(hazards, own._replace(start=0 * own.start + one), back=False)[
                1
            ].arrived
            for one in np.eye(self.graph.n_states)[..., None]
        ]
        matrices, start, closing = np.array(from_each), own.start, own.closing
        for table in self._chain_tables:
            links = [(a[a >= 0], b[a >= 0]) for a, b in pairwise(table)]
            for earlier, later in links:
                reached = np.einsum("gi,ghi->hi", start[:, earlier], matrices[..., earlier])
                start[:, later] = reached * closing[:, earlier]
            for earlier, later in reversed(links):
                closing[:, earlier] *= np.einsum(
                    "ghi,hi->gi", matrices[..., later], closing[:, later]
                )
        linked = walkers._replace(start=walkers.start.copy(), closing=walkers.closing.copy())
        linked.start[:, self._chained], linked.closing[:, self._chained] = start, closing
        return linked
