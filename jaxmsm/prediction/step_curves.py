"""The step curves that the jumps of a non-parametric fit make."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from jaxmsm.arrays import chunks
from jaxmsm.core.discrete.hazards import to_hazards, to_matrices
from jaxmsm.model import Model
from jaxmsm.nonparametric.grid import graph_of
from jaxmsm.prediction.curves import Curves, RiskSets
from jaxmsm.prediction.stepwise import CurveSteps

_AT_ONCE = 2**16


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
class StepCurves(Curves):
    """Right-continuous curves, held as the bins that have a jump.

    For several subjects, `ratios` [subjects, transitions] multiply the hazards behind the jumps.
    Where every path is known, `errors` gives the fit's `JumpErrors`, and `design` has the rows that
    its coefficients act on: [subjects, jumps or 1, columns].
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
    design: np.ndarray = field(default_factory=lambda: np.zeros((1, 1, 0)))
    errors: Callable[[], Any] | None = None

    @property
    def start(self) -> float:
        return self.origin if self.sound_start is None else self.sound_start

    @property
    def _held(self) -> Mapping[str, float]:
        return self.ageing

    @property
    def default_times(self) -> np.ndarray:  # type: ignore[override]
        return self.times

    def cumulative(self, times: np.ndarray) -> np.ndarray:
        totals = np.zeros((len(self.jumps) + 1, self.jumps.shape[1]))
        np.cumsum(self._mean_jumps(), axis=0, out=totals[1:])
        return self.miscounted.withheld(totals[self.passed(times)])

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

    def passed(self, times: np.ndarray | float) -> np.ndarray:
        """Count the jumps at or before each time."""
        return np.searchsorted(self.times, np.asarray(times) + self.slack, side="right")

    def _mean_jumps(self) -> np.ndarray:
        if self.ratios is None:
            return self.jumps
        total = np.zeros_like(self.jumps)
        for subjects in chunks(len(self.shares), _AT_ONCE // max(len(self.jumps), 1)):
            total += (self.of_subjects(subjects)[0] @ self.shares[subjects]).T
        return total

    def of_subjects(self, subjects: slice) -> tuple[np.ndarray, np.ndarray]:
        """Give some subjects' jumps and stays, each [cells, bins, subjects]."""
        return self._of(self.jumps, self.stays, subjects)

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
        first = int(self.passed(start))
        passed = np.maximum(self.passed(times), first) - first
        bins = slice(first, first + passed.max(initial=0))
        order = np.argsort(times)
        ends = np.insert(self.times[bins], passed[order], times[order])
        jumps = np.insert(self.jumps[bins], passed[order], 0.0, axis=0)
        stays = np.insert(self.stays[bins], passed[order], 1.0, axis=0)
        passed[order] += np.arange(1, len(times) + 1)
        # A time may lie a rounding error before the jump that it matches.
        durations = np.diff(np.maximum.accumulate(np.append(start, ends)))
        return CurveSteps(
            durations, passed, lambda part, who: self._of(jumps[part], stays[part], who)
        )


def hazards_of(model: Model, jumps: np.ndarray, stays: np.ndarray) -> np.ndarray:
    """Give the hazards behind jumps: -log(stay) for a state, shared as its exits' jumps are."""
    return to_hazards(np.hstack([jumps, stays]).T, graph_of(model)).T


def jumps_and_stays(model: Model, hazards: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Invert `hazards_of`."""
    graph = graph_of(model)
    jumps, stays = graph.split(to_matrices(hazards.T, graph))
    return jumps.T, stays.T
