"""What a fit remembers about its data once the rows are gone."""

from dataclasses import dataclass

import numpy as np

from jaxmsm.data.design import Design
from jaxmsm.data.panel import Panel
from jaxmsm.data.problems import counted

_FEW = 5


@dataclass(frozen=True, eq=False)
class Sample:
    """Counts that describe the fitted data, and fingerprints that identify them."""

    n_subjects: int
    n_visits: int
    total_weight: float
    origin: float
    end: float
    unit: str | None
    initial: tuple[float, ...]
    seen: tuple[int, ...]
    notes: tuple[str, ...]
    counts: dict[str, int]
    fingerprint: str
    covariate_fingerprint: str | None
    mixed_entry: bool = False


def first_visits(panel: Panel) -> np.ndarray:
    """Give the position of each subject's first visit."""
    return np.flatnonzero(np.diff(panel.subject, prepend=-1))


@dataclass(frozen=True, eq=False)
class Entries:
    """When each subject came under observation, and in which state: [subjects, states]."""

    times: np.ndarray
    states: np.ndarray

    @classmethod
    def of(cls, panel: Panel) -> "Entries":
        first = first_visits(panel)
        return cls(panel.time[first], panel.states[first])

    @property
    def mixed(self) -> bool:
        """Whether subjects enter at different times, and in different states."""
        return bool(np.ptp(self.times) > 0 and self.states.any(axis=0).sum() > 1)

    def initial(self, weights: np.ndarray) -> np.ndarray:
        """Give the weighted shares of the states among the earliest subjects who have a weight."""
        totals = (weights * (self.times == self.times[weights > 0].min())) @ self.states
        return totals / totals.sum()


def _few_at_origin(entries: Entries, weights: np.ndarray) -> tuple[str, ...]:
    """Note where the default start of the curves is the state of a handful of subjects."""
    earliest = entries.times == entries.times.min()
    if not entries.mixed or max(earliest.sum(), weights[earliest].sum()) >= _FEW:
        return ()
    return (
        "Subjects enter at different times and in different states. The probabilities of the "
        f"states start from the {counted(int(earliest.sum()), 'subject')} under observation at "
        f"the earliest time, {entries.times.min():.12g}. The transition probabilities do not "
        "depend on that.",
    )


def describe(
    panel: Panel,
    design: Design | None = None,
    notes: tuple[str, ...] = (),
    counts: dict[str, int] | None = None,
) -> Sample:
    """Describe a panel, with any notes and counts that the estimator adds to its own."""
    certain, entries = panel.states.sum(axis=1) == 1, Entries.of(panel)
    return Sample(
        n_subjects=len(panel.weights),
        n_visits=len(panel.time),
        total_weight=float(panel.weights.sum()),
        origin=float(panel.time.min()),
        end=float(panel.time.max()),
        unit=panel.unit,
        initial=tuple(entries.initial(panel.weights).tolist()),
        seen=tuple(panel.states[certain].sum(axis=0).tolist()),
        notes=(*panel.notes, *notes, *_few_at_origin(entries, panel.weights)),
        counts={name: int(n) for name, n in {**panel.counts, **(counts or {})}.items()},
        fingerprint=panel.fingerprint(),
        covariate_fingerprint=None if design is None else design.fingerprint(),
        mixed_entry=entries.mixed,
    )
