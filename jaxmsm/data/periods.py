"""Split the time between visits into periods at some cuts, and count crude moves in each.

The counts are as if everyone took a shortest path at an even pace. They give a fit in continuous
time its starting values.
"""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.csgraph import shortest_path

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
    values = onto_visits(values, panel)
    remedy = "Give only the times at which the intensities change."
    require_inside("cut", values, panel.time.min(), panel.time.max(), remedy)
    return values


def require_inside(noun: str, times: np.ndarray, first: float, last: float, remedy: str) -> None:
    """Refuse a cut or a knot that is not strictly inside the follow-up."""
    for time in times:
        if not first < time < last:
            raise DataError(
                f"The {noun} at {time:.15g} is not inside the follow-up, which runs from "
                f"{first:.15g} to {last:.15g}. {remedy}"
            )


def onto_visits(cuts: np.ndarray, panel: Panel) -> np.ndarray:
    """Give distinct cuts, with a visit's time in place of any that equals it but for rounding."""
    nearest = np.array([panel.time[np.abs(panel.time - cut).argmin()] for cut in cuts])
    slack = tolerance(panel.time.min(), panel.time.max())
    return np.unique(np.where(np.abs(nearest - cuts) <= slack, nearest, cuts))


def cut(
    left: np.ndarray, right: np.ndarray, cuts: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Give each piece's stretch, its period and its ends. A move at a cut comes before it."""
    first = np.searchsorted(cuts, left, side="right")
    count = np.maximum(np.searchsorted(cuts, right, side="left") - first + 1, 1)
    stretch = np.repeat(np.arange(len(left)), count)
    period = np.arange(len(stretch)) + np.repeat(first + count - np.cumsum(count), count)
    edges = np.concatenate([[-np.inf], cuts, [np.inf]])
    ends = np.maximum(left[stretch], edges[period]), np.minimum(right[stretch], edges[period + 1])
    return stretch, period, *ends


class Crude(NamedTuple):
    """Counts [periods, transitions] for weights of mean 1, with time in mean gaps."""

    moves: np.ndarray
    exposure: np.ndarray
    time_unit: float

    @property
    def pooled(self) -> np.ndarray:
        """The rates over all periods, for one mean gap. None is zero."""
        return (self.moves.sum(axis=0) + 0.5) / (self.exposure.sum(axis=0) + 0.5)

    @property
    def rates(self) -> np.ndarray:
        """The rates over all periods, in the user's unit of time."""
        return self.pooled / self.time_unit


def crude_counts(panel: Panel, cuts: np.ndarray | None = None) -> Crude:
    """Count the crude moves and the time at risk in each period between the cuts."""
    cuts = np.zeros(0) if cuts is None else cuts
    earlier = np.flatnonzero(~panel.last)
    stretch, period, left, right = cut(panel.time[earlier], panel.time[earlier + 1], cuts)
    visit = earlier[stretch]
    gaps = np.diff(np.clip(panel.time, *panel.span))[visit]  # Stray times add nothing.
    left, right = np.clip([left, right], *panel.span)
    time = (right - left) * panel.weights[panel.subject[visit]] / panel.unit_weight
    shares = time / np.where(gaps > 0, gaps, 1.0)
    unit = float(time.sum() / shares.sum()) if shares.any() else 1.0

    model = panel.model
    state = (panel.states * (1 + panel.shown.view(np.uint8))).argmax(axis=1)
    size, n_periods = len(model.states), len(cuts) + 1
    number = np.zeros((size, size), dtype=int)
    number[model.sources, model.targets] = np.arange(len(model.transitions)) + 1
    steps, before = shortest_path(number, unweighted=True, return_predecessors=True)
    cell = (state[visit] * size + state[visit + 1]) * n_periods + period
    shares, time = (
        np.bincount(cell, values, size * size * n_periods).reshape(size, size, n_periods)
        for values in (shares, time / unit)
    )
    moves = np.zeros((n_periods, len(model.transitions)))
    exposure = np.zeros((n_periods, size))
    for a, b in np.argwhere(time.any(axis=2) & np.isfinite(steps)):
        path = [b]
        while path[-1] != a:
            path.append(before[a, path[-1]])
        exposure[:, path] += time[a, b, :, None] / len(path)
        for target, source in pairwise(path):
            moves[:, number[source, target] - 1] += shares[a, b]
    if panel.measured:
        # Where only measurements speak of the state, guess at one move in a subject's follow-up.
        vague = time.sum(axis=(0, 1)) * np.mean(panel.states.sum(axis=1) > 1)
        each = time.sum() * panel.unit_weight / panel.weights.sum() + 1e-300
        exposure = exposure + vague[:, None]
        unseen = ~np.isin(model.targets, model.dated)
        moves += vague[:, None] * unseen / each
    return Crude(moves, exposure[:, model.sources], unit)
