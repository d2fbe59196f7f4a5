"""Arrange a panel as the pieces and chains of the piecewise-constant likelihood."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import shortest_path

from jaxmsm.core.continuous.piecewise import Chains, Layout, Pieces
from jaxmsm.core.continuous.study import PiecewiseStudy
from jaxmsm.core.padding import bucket, padded
from jaxmsm.data.design import Design
from jaxmsm.data.equal_times import tolerance
from jaxmsm.data.panel import Panel
from jaxmsm.errors import DataError
from jaxmsm.model import Model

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
    for k, cut in enumerate(values):
        nearest = panel.time[np.abs(panel.time - cut).argmin()]
        values[k] = nearest if abs(nearest - cut) <= tolerance(first, last) else cut
        if not first < values[k] < last:
            raise DataError(
                f"The cut at {cut:.15g} is not inside the follow-up, which runs from {first:.15g} "
                f"to {last:.15g}. Give only the times at which the intensities change."
            )
    return np.unique(values)


def arrange(panel: Panel, design: Design, cuts: np.ndarray) -> PiecewiseStudy:
    """Split the time between visits at the cuts, merge what is equal, and pad to few shapes."""
    intervals = np.flatnonzero(panel.subject[1:] == panel.subject[:-1])
    left, right = panel.time[intervals], panel.time[intervals + 1]
    weights = panel.weights[panel.subject[intervals]] / panel.weights.mean()
    unit = float(np.average(right - left, weights=weights))

    # One step for each period that an interval meets. A move at a cut is in the earlier one.
    first = np.searchsorted(cuts, left, side="right")
    count = np.searchsorted(cuts, right, side="left") - first + 1
    interval = np.repeat(np.arange(len(intervals)), count)
    position = np.arange(len(interval)) - (np.cumsum(count) - count)[interval]
    period, last, visit = (
        first[interval] + position,
        position == count[interval] - 1,
        intervals[interval],
    )
    edges = np.concatenate([[-np.inf], cuts, [np.inf]])
    duration = np.minimum(right[interval], edges[period + 1]) - np.maximum(
        left[interval], edges[period]
    )
    duration /= unit
    exact = last & panel.exact[visit + 1]
    allowed = panel.states[visit + 1] | ~last[:, None]

    covariates = design.matrix[visit].T
    # Equal numbers of days, once in years and subtracted, agree only to about 11 digits.
    mantissa, exponent = np.frexp(duration)
    rounded = np.ldexp(np.round(mantissa * 2.0**36), exponent)
    piece, kept = _distinct(rounded, period, exact, *covariates)
    # The padding is pieces of no duration, whose matrix is the identity. There is always one.
    size = bucket(len(kept) + 1, 256)
    periods = np.arange(len(cuts) + 1)[:, None] == period[kept]
    fields = duration[kept], periods, covariates[:, kept], exact[kept]
    pieces = Pieces(*(padded(field, size) for field in fields))

    heads = np.flatnonzero((position == 0) & (panel.states[visit].sum(axis=1) == 1))
    lengths = np.diff(heads, append=len(interval))
    # Step -1 stands for the padding after a short chain.
    piece, allowed = np.append(piece, size - 1), np.vstack([allowed, np.ones_like(allowed[0])])
    step_kind = _distinct(piece, *np.packbits(allowed, axis=1).T)[0]
    groups, members = [], []
    shorter, depth = 0, len(cuts) + 1
    while shorter < lengths.max():
        chosen = (shorter < lengths) & (lengths <= depth)
        if chosen.any():
            rows = np.arange(depth)[:, None]
            steps = np.where(rows < lengths[chosen], heads[chosen] + rows, -1)
            start = panel.states[visit[heads[chosen]]].argmax(axis=1)
            chain, unique = _distinct(start, *step_kind[steps])
            width = bucket(len(unique), 256)
            steps = padded(steps[:, unique], width, -1)
            starts = np.eye(allowed.shape[1])[padded(start[unique], width)]
            groups.append(Chains(starts, piece[steps], allowed[steps]))
            members.append((panel.subject[visit[heads[chosen]]], chain))
        shorter, depth = depth, 4 * depth

    slots = np.asarray(design.spec.slots)
    reach = np.zeros(design.spec.n_coefficients + 1)
    np.maximum.at(reach, slots, np.abs(covariates).max(axis=1)[:, None])
    layout = Layout(*_incidence(panel.model), slots, pieces, tuple(groups))
    shares = weights[interval] * duration / ((right - left) / unit)[interval]
    crude = _crude_counts(panel, visit, period, len(cuts) + 1, shares, weights[interval] * duration)
    return PiecewiseStudy(layout, tuple(members), unit, *crude, reach[:-1])


def _distinct(*columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct rows of some columns. Give each row's number, and a row of each."""
    codes = np.zeros(len(columns[0]), dtype=np.int64)
    for column in columns:
        more, levels = pd.factorize(column)
        codes = pd.factorize(codes * len(levels) + more)[0]
    examples = np.empty(codes.max() + 1, dtype=np.int64)
    examples[codes] = np.arange(len(codes))
    return codes, examples


def _incidence(model: Model) -> tuple[np.ndarray, np.ndarray]:
    size, each = len(model.states), np.arange(len(model.transitions))
    moves = np.zeros((size, size, len(each)))
    moves[model.sources, model.targets, each] = 1.0
    generator = moves.copy()
    generator[:, [model.index(state) for state in model.exact]] = 0.0
    generator[model.sources, model.sources, each] = -1.0
    return moves, generator


def _crude_counts(
    panel: Panel,
    visit: np.ndarray,
    period: np.ndarray,
    n_periods: int,
    shares: np.ndarray,
    time: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Count moves and time at risk as if everyone took a shortest path, at an even pace."""
    model, state = panel.model, panel.states.argmax(axis=1)
    size = len(model.states)
    number = np.zeros((size, size), dtype=int)
    number[model.sources, model.targets] = np.arange(len(model.transitions)) + 1
    steps, before = shortest_path(number, unweighted=True, return_predecessors=True)
    cell = (state[visit] * size + state[visit + 1]) * n_periods + period
    shares, time = (
        np.bincount(cell, values, size * size * n_periods).reshape(size, size, n_periods)
        for values in (shares, time)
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
    return moves, exposure[:, model.sources]
