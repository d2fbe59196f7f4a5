"""What the tables read off an estimate: probabilities, times in each state and chances of entry.

Each kind of curves gives its steps in time, and `stepwise` multiplies those. Curves may be of
several subjects, and then give their mean. An infinite horizon is reached by doubling a finite one
until nobody is left to move.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from jaxmsm.layouts.equal_times import tolerance
from jaxmsm.model import Model
from jaxmsm.model.arguments import can_leave
from jaxmsm.prediction.stepwise import Ask, Cohort, CurveSteps, require_no_ageing, walk
from jaxmsm.process.process import plain_space

# How often the follow-up is doubled past its end, in turn, and the chance that counts as nobody.
_DOUBLINGS, _NOBODY = (1, 3, 7, 20), 1e-10
# The shares of the states among fewer subjects than this are too noisy to start curves from.
ENOUGH_SUBJECTS = 30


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


class Curves:
    """A process, or the mean of several. Times are 1-d, in any order, and none is before a start.

    Attributes
    ----------
    origin, end
        The times of the earliest and the last visit.
    steps
        Whether these are step curves, which say nothing past the ``end``.
    shares
        The subjects' weights.
    initial
        The shares of the states at the origin.
    default_times
        The times that draw the curves in full.
    risk_sets, mixed_entry, unit_weight
        The study's numbers at risk; whether its subjects entered at different times and in
        different states; and the weight that counts as one of them.
    """

    model: Model
    origin: float
    end: float
    steps: bool
    shares: np.ndarray
    initial: np.ndarray
    default_times: np.ndarray
    risk_sets: RiskSets | None
    mixed_entry: bool
    unit_weight: float

    def cumulative(self, times: np.ndarray) -> np.ndarray:
        """Give the intensities summed from the origin, [times, transitions]."""
        raise NotImplementedError

    def _steps(self, start: float, times: np.ndarray) -> CurveSteps:
        raise NotImplementedError

    def _cohort(self, start: float) -> Cohort:
        identity = np.eye(len(self.model.states))[..., None]
        return Cohort(
            plain_space(self.model), len(self.shares), lambda who: identity * self.shares[who]
        )

    @property
    def start(self) -> float:
        """Where probabilities start by default."""
        return self.origin

    @property
    def slack(self) -> float:
        """The rounding error in a time. Times that differ by less are one."""
        return tolerance(self.origin, self.end)

    @property
    def seen_until(self) -> float:
        """The time up to which the data speak of these subjects."""
        return self.end

    @property
    def _held(self) -> Mapping[str, float]:
        """The covariates that follow the clock and are held fixed here, as in `Terms.ageing`."""
        return {}

    def given(self, **conditions: Any) -> Self:
        """Give the curves of those of whom more is known, such as how long they have "stayed"."""
        return self

    def at_risk(self, times: np.ndarray) -> np.ndarray | None:
        """Give the number at risk, [times, states], or None where there were no data."""
        return None if self.risk_sets is None else self.risk_sets(times)

    def initial_at(self, start: float) -> np.ndarray:
        """Give the default shares of the states, for curves that begin at `start`.

        Under mixed entry they are the shares among those at risk just after it. Where those are
        few, they are taken from the latest time before at which they were enough.
        """
        if self.risk_sets is None or not self.mixed_entry:
            return self.initial
        times, counts = self.risk_sets.times, self.risk_sets.counts
        slack, totals = tolerance(times[0], times[-1]), counts.sum(axis=1)
        enough = min(ENOUGH_SUBJECTS * self.unit_weight, totals.max() / 2) * (1 - 1e-6)
        filled = np.flatnonzero(totals[: np.searchsorted(times, start + slack, "right")] >= enough)
        if start <= times[0] + slack or not len(filled):
            return self.initial
        return counts[filled[-1]] / totals[filled[-1]]

    def probabilities(self, start: float, times: np.ndarray) -> np.ndarray:
        """Give the transition matrices over (start, time], [times, states, states]."""
        return self._walk(start, times, Ask())[0]

    def expected_time(self, start: float, times: np.ndarray, discount: float = 0.0) -> np.ndarray:
        """Give the discounted integral of the `probabilities` from the start."""
        return self._at_any_times(start, times, Ask(discount))

    def expected_entries(self, start: float, times: np.ndarray, discount: float) -> np.ndarray:
        """Give the discounted number of entries into each state, [times, states, states]."""
        return self._at_any_times(start, times, Ask(discount, entries=True))

    def time_before(self, start: float, times: np.ndarray, states: tuple[int, ...]) -> np.ndarray:
        """Give the expected time before any of some states is entered, [times, states]."""
        return np.delete(self._at_any_times(start, times, Ask(0.0, states)), states, axis=2).sum(
            axis=2
        )

    def entry_probabilities(self, start: float, times: np.ndarray) -> np.ndarray:
        """Give the chance to have been in each state by each time, [times, states, states]."""

        def stopping_in(*states: int) -> np.ndarray:
            return self._at_any_times(start, times, Ask(None, states))

        chances, entered = stopping_in(), set(self.model.targets)
        for state in np.flatnonzero(can_leave(self.model)).tolist():
            already_there = np.arange(len(self.model.states)) == state
            chances[:, :, state] = (
                stopping_in(state)[:, :, state] if state in entered else already_there
            )
        return chances

    def _at_any_times(self, start: float, times: np.ndarray, ask: Ask) -> np.ndarray:
        """Give the sums that are asked for, or with none the probabilities, also at infinity."""
        finite = np.isfinite(times)
        found = np.empty((len(times), *(len(self.model.states),) * 2))
        if finite.any():
            chances, sums = self._walk(start, times[finite], ask)
            found[finite] = chances if ask.discount is None else sums
        if not finite.all():
            found[~finite] = self._for_ever(start, ask)
        return found

    def _for_ever(self, start: float, ask: Ask) -> np.ndarray:
        """Give the limits at infinity: infinite where they grow, and NaN where unsettled."""
        horizon, chances, sums = self._far(start, ask)
        nobody_left = (self._moving(chances[-1], ask) < _NOBODY)[:, None]
        if ask.discount is None:
            return np.where((chances[-1] - chances[-2] < 1e-7) | nobody_left, chances[-1], np.nan)
        if discount := ask.discount:
            rest = chances[-1] * np.exp(-discount * (horizon - start)) / discount
            return sums[-1] + rest * (not ask.entries)
        gains = np.diff(sums, axis=0)
        settled = (gains[-1] <= 1e-7 * sums[-1]) | nobody_left
        growing = gains[-1] >= gains[-2:][0]
        endless = ~can_leave(self.model) & (chances[-1] > 0) & (not ask.entries)
        return np.select([endless, settled, growing], [np.inf, sums[-1], np.inf], np.nan)

    def _far(self, start: float, ask: Ask) -> tuple[float, np.ndarray, np.ndarray]:
        """`_walk` to ever later times. Give the last of them too."""
        for count in self._doublings(start, ask):
            times = max(self.end, start) + (self.end - self.origin) * (
                2.0 ** np.arange(count + 1) - 1
            )
            chances, sums = self._walk(start, times, ask)
            worth = np.exp(-(ask.discount or 0.0) * (times[-1] - start))
            if worth * self._moving(chances[-1], ask).max() < _NOBODY:
                break
        return times[-1], chances, sums

    def _doublings(self, start: float, ask: Ask) -> tuple[int, ...]:
        return _DOUBLINGS

    def _moving(self, chances: np.ndarray, ask: Ask) -> np.ndarray:
        return chances @ (can_leave(self.model) & ~np.isin(range(chances.shape[-1]), ask.stopping))

    def _walk(self, start: float, times: np.ndarray, ask: Ask) -> tuple[np.ndarray, np.ndarray]:
        """Give the probabilities, and the sums that are asked for."""
        require_no_ageing(self._held, times.max(initial=start) - start)
        return walk(self._cohort(start), self._steps(start, times), ask)


def exits(model: Model) -> np.ndarray:
    """Give the 0/1 matrix [transitions, states] that sums transitions by the state they leave."""
    return np.eye(len(model.states))[model.sources]
