"""The curves of a process with hidden states or a random effect, in the model's own states.

Each subject is a mixture of chains, one for each of the random effect's `RandomEffect.nodes`.

Someone in a state at the start of a prediction has just entered it, unless they have "stayed". If
the study followed everyone from one origin, those who are in a state later on are a selected group,
since the frail have left first. The mixture's weights are then those of that group. Under delayed
entry, they are those of subjects who enter at the start. If the process began before the study, it
is followed from there, and those in a state are the mixture that is then found in it.

The intensities are those of the population: at each time, the flow out of a state over the share in
it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np

from jaxmsm.arrays import chunks
from jaxmsm.prediction.continuous import ContinuousCurves
from jaxmsm.prediction.exponentials import exponentials, stack_of, those_who_stay, while_staying
from jaxmsm.prediction.stepwise import Cohort
from jaxmsm.process.roles import Given, RandomEffect

# Shares are rescaled at least so often on the way, which keeps the digits of small ones.
_RESCALINGS, _CHAINS_AT_ONCE, _STEPS_AT_ONCE = 32, 128, 64


@dataclass(frozen=True, eq=False)
class HiddenCurves(ContinuousCurves):
    """``delayed_entry`` says whether the study's subjects entered at different times."""

    delayed_entry: bool = False

    @cached_property
    def _nodes(self) -> tuple[np.ndarray, np.ndarray]:
        """The values of any random effect that is not given, and their weights.

        The fit's own serve other estimates too, so that their differences are smooth.
        """
        for part, positions in self.process.having(RandomEffect):
            if part.condition not in self.conditions:
                return part.nodes((self._fitted or self).vector[positions])
        return np.zeros(1), np.ones(1)

    @property
    def _width(self) -> int:
        return len(self._nodes[0])

    def _of_chains(self, subjects: slice) -> tuple[np.ndarray, Given]:
        """Give the row of the design, and what else is known, of each chain of some subjects."""
        columns = self._columns[subjects].repeat(self._width, axis=0)
        return columns, {**self.conditions, "z": np.resize(self._nodes[0], len(columns))}

    def _hidden(
        self, times: np.ndarray, subjects: slice, stays: np.ndarray | float = 1.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give `Process.in_hidden_states` for each chain of some subjects, after some ``stays``."""
        logs = self._logs(times, subjects).transpose(2, 0, 1).repeat(self._width, 2)
        stayed = np.reshape([stays, stays], (2, -1, 1))
        return self.process.in_hidden_states(self.vector, logs, *self._of_chains(subjects), stayed)

    def _move_logs(self, times: np.ndarray, subjects: slice) -> np.ndarray:
        return self._hidden(times, subjects)[0].swapaxes(1, 2)

    def _totals(self, shares: np.ndarray) -> np.ndarray:
        """Sum [..., hidden, chains] over each state's hidden ones and each subject's chains."""
        by_state = self.process.space.reporting.T @ shares
        return by_state.reshape(*by_state.shape[:-1], -1, self._width).sum(axis=-1)

    def _within_states(self, shares: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
        """Scale shares to a sum of 1 in each state, for each subject who can be in it."""
        totals = self._totals(shares)[..., self.process.space.reported, :].repeat(self._width, -1)
        return np.where(totals > 1e-250, shares / (totals + 1e-300), otherwise)

    def _opening(self, subjects: slice) -> np.ndarray:
        """Give the shares within each state among those who enter the study, [hidden, chains]."""
        shares = np.exp(self._hidden(np.zeros(0), subjects)[1])
        return shares * np.resize(self._nodes[1], shares.shape[1])

    def _carried(
        self, shares: np.ndarray, subjects: slice, start: float, times: np.ndarray, staying: bool
    ) -> np.ndarray:
        """Carry shares to some times, [times, hidden, chains], and give them within each state.

        If ``staying``, they are those of the subjects who have not left their state since the
        start.
        """
        followed = self._followed(shares, subjects, start, times, staying)
        return self._within_states(followed, self._opening(subjects))

    def _followed(
        self, shares: np.ndarray, subjects: slice, start: float, times: np.ndarray, staying: bool
    ) -> np.ndarray:
        """Give the shares of `_carried`, before they are scaled within each state."""
        asked = np.append(
            np.maximum(times, start), np.linspace(start, max(times.max(), start), _RESCALINGS)
        )
        steps, space = self._steps(start, asked), self.process.space
        each = [shares]
        for part in chunks(len(steps.durations), _STEPS_AT_ONCE):
            hazards = steps.moves(part, subjects)[0]
            if staying:
                logs, rows = while_staying(space, hazards)
                for k in range(logs.shape[1]):
                    each.append(
                        those_who_stay(space, each[-1], logs[:, k], rows[:, :, k], self._width)
                    )
            else:
                for matrix in np.moveaxis(exponentials(stack_of(space, hazards), None)[0], 2, 0):
                    each.append(np.einsum("iu,iju->ju", each[-1], matrix))
        return np.array(each)[steps.passed[: len(times)]]

    @property
    def _beginning(self) -> float:
        """The time from which the population is followed."""
        return self.origin if self.process.beginning is None else self.process.beginning.time

    @property
    def _prevalent(self) -> bool:
        """Whether those in a state at a start are the mixture that is found in it then."""
        return self.process.beginning is not None and "stayed" not in self.conditions

    def _first_states(self, start: float) -> np.ndarray:
        if self.process.beginning is None:
            return self._initials
        if start not in self._at_starts:
            times = np.array([start])
            each = (
                self._followed(self._at_beginning(who), who, self._beginning, times, False)[0]
                for who in self._some_subjects()
            )
            chances = np.hstack([*map(self._totals, each)]).T * self.process.beginning.entering
            self._at_starts[start] = chances / (chances.sum(axis=1, keepdims=True) + 1e-300)
        return self._at_starts[start]

    @cached_property
    def _at_starts(self) -> dict[float, np.ndarray]:
        return {}

    def _at_beginning(self, subjects: slice) -> np.ndarray:
        """Give each subject's chances of the hidden states then, [hidden, chains]."""
        initials = self._initials[subjects].T[list(self.process.space.reported)]
        return self._opening(subjects) * initials.repeat(self._width, axis=1)

    def _from_origin(self, subjects: slice, times: np.ndarray) -> np.ndarray:
        first = self._at_beginning(subjects)
        return self._carried(first, subjects, self._beginning, times, staying=False)

    def _entering(self, subjects: slice, time: float) -> np.ndarray:
        """Give the shares within each state among those who enter it at some time."""
        mixed = self._width > 1 or len(set(self.process.space.entries)) > len(self.model.states)
        selected = self.process.beginning is not None or not self.delayed_entry
        if not (mixed and selected and time > self._beginning):
            return self._opening(subjects)
        entries = self.process.space.entries
        return np.eye(len(entries))[:, entries] @ self._from_origin(subjects, np.array([time]))[0]

    def _cohort(self, start: float) -> Cohort:
        stayed = self.conditions.get("stayed", 0.0)
        space = self.process.space

        def first(subjects: slice) -> np.ndarray:
            if self._prevalent:
                shares = self._from_origin(subjects, np.array([start]))[0]
            else:
                shares = self._entering(subjects, start - stayed)
            if stayed:
                shares = self._carried(shares, subjects, start - stayed, np.array([start]), True)[0]
            starting = self._starting(subjects, start).repeat(self._width, axis=1)
            return space.reporting.T[..., None] * shares * starting[:, None]

        return Cohort(space, len(self.shares), first, self._width)

    def _some_subjects(self) -> Iterator[slice]:
        return chunks(len(self.shares), _CHAINS_AT_ONCE // self._width)

    def _hazards(
        self,
        shares: np.ndarray,
        times: np.ndarray,
        subjects: slice,
        stays: np.ndarray | float = 1.0,
    ) -> np.ndarray:
        """Give some subjects' share of the mean hazards, from `_carried` shares."""
        space = self.process.space
        weights = self.shares[subjects].repeat(self._width)
        with np.errstate(over="ignore", invalid="ignore"):
            rates = np.exp(self._hidden(times, subjects, stays)[0]).swapaxes(0, 1)
            flows = (shares[:, space.sources] * rates) @ weights
        of_transitions = np.equal.outer(range(len(self.model.transitions)), space.transitions)
        return np.transpose([flows[:, moves].sum(axis=1) for moves in of_transitions])

    def intensities(self, times: np.ndarray) -> np.ndarray:
        if not len(times):
            return self._intensities(times)
        each = (
            self._hazards(self._from_origin(who, times), times, who)
            for who in self._some_subjects()
        )
        return cast(np.ndarray, sum(each))

    def cumulative(self, times: np.ndarray) -> np.ndarray:
        times = np.maximum(times, self.origin)
        if not (times > self.origin).any():
            return np.zeros((len(times), len(self.model.transitions)))
        # The frailest, and the first phases, leave soon after the origin.
        early = self.origin + (times.max() - self.origin) * 0.5 ** np.arange(3, 12)
        return self._cumulative(
            self._cells(self.origin, np.append(times, early)).mesh(times), self.intensities
        )

    def stay_hazards(self, start: float, stays: np.ndarray) -> np.ndarray:
        times = start + stays
        each = (
            self._hazards(
                self._carried(self._entering(who, start), who, start, times, True),
                times,
                who,
                stays,
            )
            for who in self._some_subjects()
        )
        return cast(np.ndarray, sum(each))

    def rates(self, times: np.ndarray) -> np.ndarray:
        """They are those of a mover with a frailty of 0, and of a stay as `estimates` has them."""
        factors, shifts = self.process.rescaling(self.vector)
        return self._intensities(times) ** factors * np.exp(shifts)

    def exit_rates(self, times: np.ndarray) -> np.ndarray:
        space = self.process.space
        means = np.zeros((len(times), len(self.model.states)))
        within = np.equal.outer(space.reported, space.reported)
        for who in self._some_subjects():
            generators = np.moveaxis(
                stack_of(space, np.exp(self._hidden(times, who)[0])), (0, 1), (2, 3)
            )
            # The mean time to leave solves -Q m = 1. One who never leaves gets a vast one.
            stays = np.linalg.solve(
                1e-300 * np.eye(len(within)) - generators * within, np.ones(len(within))
            )
            means += self._totals(stays.swapaxes(1, 2) * self._opening(who)) @ self.shares[who]
        return np.where(means > 1e200, 0.0, 1 / means)
