"""What a fit remembers about its data once the rows are gone."""

from dataclasses import dataclass

import numpy as np

from jaxmsm.data.design import Design
from jaxmsm.data.panel import Panel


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


def first_visits(panel: Panel) -> np.ndarray:
    """Give the position of each subject's first visit."""
    return np.flatnonzero(np.diff(panel.subject, prepend=-1))


def initial_shares(panel: Panel, weights: np.ndarray) -> np.ndarray:
    """Give the weighted shares of the states at first visits."""
    totals = weights @ panel.states[first_visits(panel)]
    return totals / totals.sum()


def describe(
    panel: Panel,
    design: Design | None = None,
    notes: tuple[str, ...] = (),
    counts: dict[str, int] | None = None,
) -> Sample:
    """Describe a panel, with any notes and counts that the estimator adds to its own."""
    certain = panel.states.sum(axis=1) == 1
    return Sample(
        n_subjects=len(panel.weights),
        n_visits=len(panel.time),
        total_weight=float(panel.weights.sum()),
        origin=float(panel.time.min()),
        end=float(panel.time.max()),
        unit=panel.unit,
        initial=tuple(initial_shares(panel, panel.weights).tolist()),
        seen=tuple(panel.states[certain].sum(axis=0).tolist()),
        notes=(*panel.notes, *notes),
        counts={name: int(n) for name, n in {**panel.counts, **(counts or {})}.items()},
        fingerprint=panel.fingerprint(),
        covariate_fingerprint=None if design is None else design.fingerprint(),
    )
