"""Draw the moves of a fitted model, by inverting its cumulative hazards.

Each possible move gets an exponential waiting time on the scale of its cumulative hazard, and the
earliest is made. A fit's hazards are tabulated at the edges of short cells, and are linear between
them, which is exact for constant intensities. For a non-parametric fit the cells are its jumps.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from jaxmsm.arrays import Numeric
from jaxmsm.core.continuous import magnus
from jaxmsm.core.continuous.states import StateSpace
from jaxmsm.design.terms import Profile, Terms
from jaxmsm.errors import ModelError
from jaxmsm.model import Model
from jaxmsm.prediction.exponentials import finite_exp, those_who_stay, while_staying
from jaxmsm.prediction.step_curves import hazards_of
from jaxmsm.process.clock import clock_of
from jaxmsm.process.process import Process

# Cells for a table that all subjects share, and for hazards that must be computed for each.
_CELLS_BETWEEN_BREAKS = 8
_SHARED_CELLS, _OWN_CELLS, _BEFORE_CELLS = 4096, 128, 16
MOST_MOVES, _BISECTIONS = 100_000, 32
_MOST_TRIES, _TRIES_AT_ONCE = 200, 4000


class Walkers(NamedTuple):
    """Subjects with ``rows`` of a profile and standard random ``effects``, each in a state.

    They ``entered`` it at some time, which moves keep up to date if the model has `clocked` states.
    """

    profile: Profile | None
    rows: np.ndarray
    effects: np.ndarray
    state: np.ndarray
    entered: np.ndarray


Moves = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Who moved, when, and into which hidden state."""


@dataclass(frozen=True, eq=False)
class Source(ABC):
    """A fitted model at a ``vector`` of its values, with the ``curves`` of its mean subject.

    The process of a non-parametric fit has no parts.
    """

    process: Process
    vector: np.ndarray
    terms: Terms | None
    curves: Any  # `StepCurves` or `ContinuousCurves`, as the subclass needs.

    @property
    def model(self) -> Model:
        return self.process.model

    @property
    def space(self) -> StateSpace:
        return self.process.space

    def first_hidden(
        self, walkers: Walkers, start: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw the hidden state at the ``start``, for walkers in the model's own states."""
        return walkers.state

    @abstractmethod
    def moves(
        self, walkers: Walkers, start: np.ndarray, end: np.ndarray, rng: np.random.Generator
    ) -> list[Moves]:
        """Move the walkers from their starts to their ends. Their states change in place."""


@dataclass(frozen=True, eq=False)
class OfJumps(Source):
    """Step curves with proportional ``log_ratios``. A subject makes at most one move at a jump."""

    log_ratios: Callable[[Profile], np.ndarray]

    def moves(
        self, walkers: Walkers, start: np.ndarray, end: np.ndarray, rng: np.random.Generator
    ) -> list[Moves]:
        curves = self.curves
        ratios = np.ones((len(self.model.transitions), len(start)))
        if walkers.profile is not None:
            ratios = ratios * finite_exp(self.log_ratios(walkers.profile))[walkers.rows].T
        slack = curves.slack
        if end.max() > curves.end + slack:
            raise ModelError(
                f"A non-parametric fit says nothing past the last visit, at {curves.end:.15g}. "
                "Give visits up to that, or use fit_smooth."
            )
        hazards = np.pad(hazards_of(self.model, curves.jumps, curves.stays), ((1, 1), (0, 0)))
        table = np.arange(len(hazards)), np.cumsum(hazards, axis=0)
        ends = (np.searchsorted(curves.times, x + slack, side="right") * 1.0 for x in (start, end))
        found = _advance(self.space, *table, ratios, walkers.state, *ends, rng, np.ceil)  # type: ignore[call-arg]
        return [
            (who, np.minimum(curves.times[k.astype(int) - 1], end[who]), to) for who, k, to in found
        ]


@dataclass(frozen=True, eq=False)
class OfProcess(Source):
    """Intensities in continuous time."""

    @property
    def _proportional(self) -> bool:
        return self.process.linear and not (self.terms and self.terms.timed)

    def _logs(self, profile: Any, rows: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Give [transitions, rows], for each row at its own time."""
        return self.process.log_intensities(self.vector, times, profile.at(rows, times)).T

    def _hidden(
        self, walkers: Walkers, logs: np.ndarray, lower: Numeric = 1.0, upper: Numeric = 1.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give the rates of the hidden moves, and the chances of the hidden states on entry.

        The rates are the means between two times in the state.
        """
        columns = np.zeros((len(walkers.rows), 0))
        if not self.process.markov:
            columns = walkers.profile.at(walkers.rows, np.full(len(columns), self.curves.end))  # type: ignore[union-attr]
        given, stayed = {"z": walkers.effects}, np.array([lower, upper])
        rates, first = self.process.in_hidden_states(self.vector, logs, columns, given, stayed)
        return finite_exp(rates), np.exp(first)

    def first_hidden(
        self, walkers: Walkers, start: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        if not self.process.hidden:
            return walkers.state
        nothing = np.zeros((len(self.model.transitions), 0, len(start)))
        shares = self._hidden(walkers, nothing)[1] * self.space.reporting[:, walkers.state]
        since = walkers.entered
        old = np.flatnonzero(since < start)
        some = _take(walkers, old)
        width = (start - since)[old] / _BEFORE_CELLS
        for k in range(_BEFORE_CELLS * bool(len(old))):
            logs = self._logs(some.profile, some.rows, since[old] + (k + 0.5) * width)
            rates = self._hidden(some, logs[:, None], k * width, (k + 1) * width)[0]
            step = while_staying(self.space, rates[:, 0] * width)
            shares[:, old] = those_who_stay(self.space, shares[:, old], *step)
        return draw(shares.T, rng)

    def survivors(
        self, walkers: Walkers, start: np.ndarray, allowed: np.ndarray, redraws: bool,
        rng: np.random.Generator,
    ) -> np.ndarray:  # fmt: skip
        """Walk from each time ``entered`` to the ``start``, until each ends in a state ``allowed``.

        Give the hidden states then. With no `Process.beginning`, nobody may leave their state. Each
        try ``redraws`` the walker's own effect, if it has one. The effects change in place.
        """
        reported, hidden = np.array(self.space.reported), np.full(len(start), -1)
        for _ in range(_MOST_TRIES):
            if not len(waiting := np.flatnonzero(hidden < 0)):
                return hidden
            who = waiting.repeat(max(len(start), _TRIES_AT_ONCE) // len(waiting))
            tries = _take(walkers, who)
            if redraws:
                tries.effects[:] = rng.normal(size=len(who))
            since = tries.entered.copy()
            tries.state[:] = self.first_hidden(tries, since, rng)
            moves = self.moves(tries, since, start[who], rng) if (since < start[who]).any() else []
            kept = allowed[who, reported[tries.state]]
            for moved, _, to in moves if self.process.beginning is None else ():
                kept[moved] &= allowed[who[moved], reported[to]]
            hidden[who[kept]] = tries.state[kept]
            walkers.effects[who[kept]] = tries.effects[kept]
        raise ModelError(
            "Under this fit, hardly anyone like some of these subjects would live to their first "
            "visit in their first state. Give earlier visits, or other covariates."
        )

    def moves(
        self, walkers: Walkers, start: np.ndarray, end: np.ndarray, rng: np.random.Generator
    ) -> list[Moves]:
        shared = self._proportional and not self.process.hidden
        edges, nodes, weights = self._cells(
            walkers, start.min(), end.max(), _SHARED_CELLS if shared else _OWN_CELLS
        )
        if self._proportional:
            # Every row's log intensities are the first's, plus its log hazard ratios.
            distinct, row = np.unique(walkers.rows, return_inverse=True)
            base = self._logs(
                walkers.profile, distinct[:1].repeat(nodes.size), nodes.ravel()
            ).reshape(-1, *nodes.shape)
            logs = self._logs(walkers.profile, distinct, np.full(len(distinct), edges[-1]))
            ratios = (logs - logs[:, :1])[:, row]
        if shared:
            hazards = (finite_exp(base) * weights).sum(axis=1).T
            table = edges, np.pad(np.cumsum(hazards, axis=0), ((1, 0), (0, 0)))
            factors = self._hidden(walkers, ratios[:, None])[0][:, 0]
            return _advance(self.space, *table, factors, walkers.state, start, end, rng)

        found: list[Moves] = []
        can_move = np.isin(range(len(self.space.reported)), self.space.sources)
        for k, (left, right) in enumerate(pairwise(edges)):
            at = np.flatnonzero((start < right) & (end > left) & can_move[walkers.state])
            if not len(at):
                continue
            some = _take(walkers, at)
            if self._proportional:
                logs = base[:, :, k, None] + ratios[:, None, at]
            else:
                each = [
                    self._logs(some.profile, some.rows, np.full(len(at), x)) for x in nodes[:, k]
                ]
                logs = np.stack(each, axis=1)
            ends = np.maximum(start[at], left), np.minimum(end[at], right)
            if self.process.clocked:
                means = np.einsum("mnu,n->mu", finite_exp(logs), weights[:, k]) / (right - left)
                in_cell = self._by_the_clock(some, np.log(means + 1e-300), *ends, rng)
                walkers.entered[at] = some.entered
            else:
                hazards = np.einsum("mnu,n->mu", self._hidden(some, logs)[0], weights[:, k])
                table = edges[k : k + 2], np.outer([0.0, 1.0], np.ones(len(hazards)))
                in_cell = _advance(self.space, *table, hazards, some.state, *ends, rng)
            found += [(at[who], when, to) for who, when, to in in_cell]
            walkers.state[at] = some.state
        return found

    def _by_the_clock(
        self, walkers: Walkers, logs: np.ndarray, start: np.ndarray, end: np.ndarray,
        rng: np.random.Generator,
    ) -> list[Moves]:  # fmt: skip
        """Make moves at constant log intensities, whose hazards depend on the time in the state."""
        sources, targets = np.array(self.space.sources), np.array(self.space.targets)

        def rates(who: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
            """Give the mean rates between two times, of the moves that each walker can make."""
            some = _take(walkers, who)
            every = self._hidden(
                some, logs[:, None, who], lower - some.entered, upper - some.entered
            )[0]
            return every[:, 0] * (sources[:, None] == some.state)

        def reached(who: np.ndarray, until: np.ndarray) -> np.ndarray:
            return rates(who, time[who], until).sum(axis=0) * (until - time[who]) >= levels[who]

        found: list[Moves] = []
        time, levels, moving = start.copy(), np.zeros(len(start)), np.arange(len(start))
        for _ in range(MOST_MOVES):
            levels[moving] = rng.exponential(size=len(moving))
            if not len(moving := moving[reached(moving, end[moving])]):
                return found
            low, high = time[moving], end[moving]
            for _ in range(_BISECTIONS):
                made = reached(moving, middle := (low + high) / 2)
                low, high = np.where(made, low, middle), np.where(made, middle, high)
            move = draw(rates(moving, low, high).T, rng)
            time[moving], walkers.state[moving] = high, targets[move]
            walkers.entered[moving] = high
            found.append((moving, high, targets[move]))
        raise _too_many_moves()

    def _cells(
        self, walkers: Walkers, first: float, last: float, count: int
    ) -> tuple[np.ndarray, ...]:
        """Give the edges, nodes and weights of cells in which the intensities are smooth."""
        breaks = np.append(self.process.breaks, self.curves.end)
        edges = np.union1d([first, last], breaks[(breaks > first) & (breaks < last)])
        if self.process.constant:
            return edges, (edges[1:] - np.diff(edges) / 2)[None], np.diff(edges)[None]

        def of_a_few(times: np.ndarray) -> np.ndarray:
            rows = np.unique(walkers.rows[:16])
            return np.vstack(
                [self._logs(walkers.profile, np.full(len(times), x), times) for x in rows]
            ).T

        clock = clock_of(of_a_few, first, last, not self._proportional)
        near_zero = np.geomspace(1e-12 * last, last, count // 2) if clock.graded else np.zeros(0)
        # The breaks may lie close together, where an intensity changes fast.
        between = np.linspace(edges[:-1], edges[1:], _CELLS_BETWEEN_BREAKS + 1).ravel()
        more = np.concatenate(
            [np.linspace(first, last, count + 1), clock.breaks, near_zero, between]
        )
        edges = np.union1d(edges, more[(more > first) & (more < last)])
        return edges, *magnus.nodes(
            edges[:-1], edges[1:], np.ones(len(edges) - 1, int), clock.graded
        )


def draw(chances: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw a column for each row of some chances."""
    totals = np.cumsum(chances, axis=1)
    return (totals > rng.random((len(totals), 1)) * totals[:, -1:]).argmax(axis=1)


def _take(walkers: Walkers, at: np.ndarray) -> Walkers:
    return Walkers(walkers.profile, *(field[at] for field in walkers[1:]))


def _advance(
    space: StateSpace, edges: np.ndarray, cumulative: np.ndarray, ratios: np.ndarray,
    state: np.ndarray, start: np.ndarray, end: np.ndarray, rng: np.random.Generator,
    rounded: Callable[[np.ndarray], np.ndarray] = np.positive,
) -> list[Moves]:  # fmt: skip
    """Make moves whose cumulative hazards are ``cumulative`` [edges, moves] times ``ratios``."""
    found: list[Moves] = []
    time, moving = start.copy(), np.flatnonzero(start < end)
    while len(moving):
        if len(found) > MOST_MOVES:
            raise _too_many_moves()
        earliest = np.full(len(moving), np.inf)
        target = state[moving]
        here = state[moving]
        for move, totals in enumerate(cumulative.T):
            at = np.flatnonzero(here == space.sources[move])
            with np.errstate(divide="ignore", over="ignore"):
                gains = rng.exponential(size=len(at)) / ratios[move, moving[at]]
            level = np.interp(time[moving[at]], edges, totals) + gains
            cell = np.maximum(np.searchsorted(totals, level), 1)
            at, level, cell = (x[cell < len(edges)] for x in (at, level, cell))
            short = (totals[cell] - level) / (totals[cell] - totals[cell - 1])
            when = edges[cell] - short * (edges[cell] - edges[cell - 1])
            sooner = when < earliest[at]
            earliest[at[sooner]] = when[sooner]
            target[at[sooner]] = space.targets[move]
        # Rounding must not put a move at or before the one that it follows.
        earliest = rounded(np.maximum(earliest, np.nextafter(time[moving], np.inf)))
        made = earliest <= end[moving]
        moving = moving[made]
        time[moving], state[moving] = earliest[made], target[made]
        found.append((moving, time[moving], state[moving]))
    return found


def _too_many_moves() -> ModelError:
    return ModelError(f"Some subjects make more than {MOST_MOVES:,} moves. Give a shorter time.")
