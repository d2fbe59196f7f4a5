"""Split the time between visits at the times where an intensity jumps."""

from typing import Any

import numpy as np

from jaxmsm.data.panel import Panel
from jaxmsm.errors import DataError
from jaxmsm.layouts.equal_times import tolerance

_MAX_INTENSITIES = 2000


def check_cuts(cuts: Any, panel: Panel) -> np.ndarray:
    """Give the cuts in order, each moved onto any visit time that it equals but for rounding."""
    try:
        given = np.asarray([] if cuts is None else cuts)
        if given.dtype.kind in "mMb" or given.ndim > 1:
            raise TypeError(given.dtype)
        values = np.unique(given.astype(float))
    except (TypeError, ValueError):
        raise DataError(
            f"Cannot read cuts={cuts!r:.80}. Give a list of times, such as cuts=[6, 8, 10]."
        ) from None
    if (len(values) + 1) * len(panel.model.transitions) > _MAX_INTENSITIES:
        raise DataError(
            f"{len(values):,} cuts would need more than {_MAX_INTENSITIES:,} intensities. "
            "Use fewer cuts, or jaxmsm.fit, which needs none."
        )
    first, last = panel.time.min(), panel.time.max()
    values = onto_visits(values, panel)
    for cut in values:
        if not first < cut < last:
            raise DataError(
                f"The cut at {cut:.15g} is not inside the follow-up, which runs from {first:.15g} "
                f"to {last:.15g}. Give only the times at which the intensities change."
            )
    return values


def onto_visits(cuts: np.ndarray, panel: Panel) -> np.ndarray:
    """Give distinct cuts, with a visit's time in place of any that equals it but for rounding."""
    nearest = np.array([panel.time[np.abs(panel.time - cut).argmin()] for cut in cuts])
    slack = tolerance(panel.time.min(), panel.time.max())
    return np.unique(np.where(np.abs(nearest - cuts) <= slack, nearest, cuts))


def split(panel: Panel, cuts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Give each piece's earlier visit, its period and its ends. A move at a cut comes before it."""
    intervals = np.flatnonzero(panel.subject[1:] == panel.subject[:-1])
    first = np.searchsorted(cuts, panel.time[intervals], side="right")
    count = np.searchsorted(cuts, panel.time[intervals + 1], side="left") - first + 1
    visit = np.repeat(intervals, count)
    period = np.arange(len(visit)) + np.repeat(first + count - np.cumsum(count), count)
    edges = np.concatenate([[-np.inf], cuts, [np.inf]])
    left = np.maximum(panel.time[visit], edges[period])
    return visit, period, left, np.minimum(panel.time[visit + 1], edges[period + 1])
