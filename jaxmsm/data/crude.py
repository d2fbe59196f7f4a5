"""Crude moves and time at risk, as if everyone took a shortest path at an even pace.

They give a fit in continuous time its starting values and its scales.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import shortest_path

from jaxmsm.data.panel import Panel
from jaxmsm.data.pieces import split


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
        """The same in the user's unit of time."""
        return self.pooled / self.time_unit


def crude_counts(panel: Panel, cuts: np.ndarray | None = None) -> Crude:
    """Count in each period between the cuts."""
    cuts = np.zeros(0) if cuts is None else cuts
    visit, period, left, right = split(panel, cuts)
    time = (right - left) * panel.weights[panel.subject[visit]] / panel.weights.mean()
    shares = time / (panel.time[visit + 1] - panel.time[visit])
    unit = float(time.sum() / shares.sum())

    model, state = panel.model, (panel.states * (1 + panel.shown.view(np.uint8))).argmax(axis=1)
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
    return Crude(moves, exposure[:, model.sources], unit)
