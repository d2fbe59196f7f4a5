"""What the prediction tables need from an estimate, and the step curves that jumps make."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxmsm.core.discrete.hazards import to_hazards, to_matrices
from jaxmsm.layouts.equal_times import tolerance
from jaxmsm.model import Model
from jaxmsm.nonparametric.grid import graph_of
from jaxmsm.prediction.stepwise import CurveSteps, Stepwise

_AT_ONCE = 2**16
# The shares of the states among fewer subjects than this are too noisy to start curves from.
ENOUGH_SUBJECTS = 30


class Curves(Protocol):
    """A process, or the mean of several. Times are 1-d, in any order, none before `start`."""

    @property
    def origin(self) -> float:
        """The earliest visit."""

    @property
    def start(self) -> float:
        """Where probabilities start by default."""

    @property
    def end(self) -> float:
        """The last visit."""

    @property
    def seen_until(self) -> float:
        """The time up to which the data speak of these subjects, which is `end` at the latest."""

    @property
    def steps(self) -> bool:
        """Whether these are step curves, which say nothing past `end`."""

    @property
    def initial(self) -> np.ndarray:
        """The shares of the states at the origin, [states]."""

    @property
    def default_times(self) -> np.ndarray:
        """The times that draw the curves in full."""

    def initial_at(self, start: float) -> np.ndarray:
        """The default shares of the states for curves that begin at `start`, [states]."""

    def cumulative(self, times: np.ndarray) -> np.ndarray:
        """Intensities summed from the origin, [times, transitions]."""

    def probabilities(self, start: float, times: np.ndarray) -> np.ndarray:
        """Transition matrices over (start, time], [times, states, states]."""

    def expected_time(self, start: float, times: np.ndarray, discount: float = 0.0) -> np.ndarray:
        """The discounted integral of `probabilities` from `start`, [times, states, states]."""

    def expected_entries(self, start: float, times: np.ndarray, discount: float) -> np.ndarray:
        """The discounted number of entries into each state, [times, states, states]."""

    def time_before(self, start: float, times: np.ndarray, states: tuple[int, ...]) -> np.ndarray:
        """The expected time before any of some states is entered, [times, states]."""

    def given(self, **conditions: Any) -> "Curves":
        """The curves of those of whom more is known, such as how long they have "stayed"."""

    def entry_probabilities(self, start: float, times: np.ndarray) -> np.ndarray:
        """The chance to have been in each state by each time, [times, states, states]."""

    def at_risk(self, times: np.ndarray) -> np.ndarray | None:
        """The number at risk, [times, states], or None where there were no data."""


@dataclass(frozen=True, eq=False)
class RiskSets:
    """The number at risk in each state, [bins, states], for the bins between `times`."""

    times: np.ndarray
    counts: np.ndarray

    def __call__(self, times: np.ndarray) -> np.ndarray:
        slack = tolerance(self.times[0], self.times[-1])
        bins = np.searchsorted(self.times, times - slack) - 1
        inside = (times >= self.times[0] - slack) & (bins < len(self.counts))
        return self.counts[np.clip(bins, 0, len(self.counts) - 1)] * inside[:, None]


def default_initial(
    at_origin: np.ndarray, risk_sets: RiskSets | None, start: float, unit_weight: float
) -> np.ndarray:
    """Give the shares of the states among those at risk just after `start`.

    Where those are few, it is the latest time before at which they were enough. With no such time,
    or with no risk sets, the shares are those `at_origin`.
    """
    if risk_sets is None:
        return at_origin
    times = risk_sets.times
    slack = tolerance(times[0], times[-1])
    if start <= times[0] + slack:
        return at_origin
    counts, totals = risk_sets.counts, risk_sets.counts.sum(axis=1)
    enough = min(ENOUGH_SUBJECTS * unit_weight, totals.max() / 2) * (1 - 1e-6)
    filled = np.flatnonzero(totals[: np.searchsorted(times, start + slack, side="right")] >= enough)
    return counts[filled[-1]] / totals[filled[-1]] if len(filled) else at_origin


class Miscounted(NamedTuple):
    """Where a bin can hide a route: the transitions whose jumps hold too many moves, or too few."""

    too_many: tuple[int, ...] = ()
    too_few: tuple[int, ...] = ()

    @classmethod
    def of(cls, too_many: np.ndarray, too_few: np.ndarray) -> "Miscounted":
        return cls(*(tuple(np.flatnonzero(marks).tolist()) for marks in (too_many, too_few)))

    def withheld(self, by_transition: np.ndarray) -> np.ndarray:
        """Put NaN in their places on the last axis."""
        unknown = np.isin(np.arange(by_transition.shape[-1]), self.too_many + self.too_few)
        return np.where(unknown, np.nan, by_transition)


@dataclass(frozen=True, eq=False)
class StepCurves(Stepwise):
    """Right-continuous curves, held as the bins that have a jump.

    For several subjects, `ratios` [subjects, transitions] multiply the hazards behind the jumps.
    """

    model: Model
    origin: float
    end: float
    initial: np.ndarray
    times: np.ndarray
    jumps: np.ndarray
    stays: np.ndarray
    risk_sets: RiskSets | None = None
    steps: bool = True
    mixed_entry: bool = False
    unit_weight: float = 1.0
    sound_start: float | None = None
    ratios: np.ndarray | None = None
    shares: np.ndarray = field(default_factory=lambda: np.ones(1))
    ageing: Mapping[str, float] = field(default_factory=dict)
    miscounted: Miscounted = field(default_factory=Miscounted)

    @property
    def start(self) -> float:
        return self.origin if self.sound_start is None else self.sound_start

    @property
    def _held(self) -> Mapping[str, float]:
        return self.ageing

    @property
    def default_times(self) -> np.ndarray:
        return self.times

    def initial_at(self, start: float) -> np.ndarray:
        risk_sets = self.risk_sets if self.mixed_entry else None
        return default_initial(self.initial, risk_sets, start, self.unit_weight)

    def at_risk(self, times: np.ndarray) -> np.ndarray | None:
        return None if self.risk_sets is None else self.risk_sets(times)

    def cumulative(self, times: np.ndarray) -> np.ndarray:
        totals = np.zeros((len(self.jumps) + 1, self.jumps.shape[1]))
        np.cumsum(self._mean_jumps(), axis=0, out=totals[1:])
        return self.miscounted.withheld(totals[self._passed(times)])

    def entry_probabilities(self, start: float, times: np.ndarray) -> np.ndarray:
        return np.where(self._bypassed, np.nan, super().entry_probabilities(start, times))

    def expected_entries(self, start: float, times: np.ndarray, discount: float) -> np.ndarray:
        return np.where(self._bypassed, np.nan, super().expected_entries(start, times, discount))

    def time_before(self, start: float, times: np.ndarray, states: tuple[int, ...]) -> np.ndarray:
        # A route that is hidden ends in a state of the set, if that has all the later ones too.
        open_ended = np.delete(self.model.reachable, states, axis=1).any(axis=1)
        unknown = (self._bypassed & open_ended)[:, list(states)].any(axis=1)
        return np.where(unknown, np.nan, super().time_before(start, times, states))

    @property
    def _bypassed(self) -> np.ndarray:
        """Mark [from, to] where some who enter a state have left it unseen within the bin."""
        model, firsts = self.model, list(self.miscounted.too_few)
        entered = np.eye(len(model.states), dtype=bool)[model.targets[firsts]]
        return np.asarray(model.reachable[:, model.sources[firsts]] @ entered)

    def _passed(self, times: np.ndarray | float) -> np.ndarray:
        """Count the jumps at or before each time."""
        slack = tolerance(self.origin, self.end)
        return np.searchsorted(self.times, np.asarray(times) + slack, side="right")

    def _mean_jumps(self) -> np.ndarray:
        if self.ratios is None:
            return self.jumps
        total, count = np.zeros_like(self.jumps), max(_AT_ONCE // max(len(self.jumps), 1), 1)
        for first in range(0, len(self.shares), count):
            subjects = slice(first, first + count)
            total += (self._of(self.jumps, self.stays, subjects)[0] @ self.shares[subjects]).T
        return total

    def _of(
        self, jumps: np.ndarray, stays: np.ndarray, subjects: slice
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give some bins' jumps and stays for some subjects, each [cells, bins, subjects]."""
        if self.ratios is None:
            return jumps.T[..., None], stays.T[..., None]
        hazards = (
            hazards_of(self.model, jumps, stays).T[..., None] * self.ratios[subjects].T[:, None]
        )
        graph = graph_of(self.model)
        matrices = to_matrices(hazards.reshape(len(hazards), -1), graph)
        return graph.split(matrices.reshape(len(matrices), *hazards.shape[1:]))

    def _steps(self, start: float, times: np.ndarray) -> CurveSteps:
        """Put the times among the jumps, each as the end of a step in which nobody moves."""
        first = int(self._passed(start))
        passed = np.maximum(self._passed(times), first) - first
        bins, order = slice(first, first + passed.max(initial=0)), np.argsort(times)
        ends = np.insert(self.times[bins], passed[order], times[order])
        jumps = np.insert(self.jumps[bins], passed[order], 0.0, axis=0)
        stays = np.insert(self.stays[bins], passed[order], 1.0, axis=0)
        passed[order] += np.arange(1, len(times) + 1)
        # A time may lie a rounding error before the jump that it matches.
        durations = np.diff(np.maximum.accumulate(np.append(start, ends)))
        return CurveSteps(
            durations, passed, lambda part, who: self._of(jumps[part], stays[part], who)
        )


def exits(model: Model) -> np.ndarray:
    """Give the 0/1 matrix [transitions, states] that sums transitions by the state they leave."""
    return np.eye(len(model.states))[model.sources]


def hazards_of(model: Model, jumps: np.ndarray, stays: np.ndarray) -> np.ndarray:
    """Give the hazards behind jumps: -log(stay) for a state, shared as its exits' jumps are."""
    return to_hazards(np.hstack([jumps, stays]).T, graph_of(model)).T


def jumps_and_stays(model: Model, hazards: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Invert `hazards_of`."""
    graph = graph_of(model)
    jumps, stays = graph.split(to_matrices(hazards.T, graph))
    return jumps.T, stays.T
