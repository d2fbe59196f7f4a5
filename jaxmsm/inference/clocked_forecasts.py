"""Forecasts under exact stays, after which the time in a state is no longer known.

The forward pass gives each subject's chances of the hidden states at their last visit, at each node
of any random effect. `renewal.follow` carries those on, over cells that are each subject's own.
"""

from collections.abc import Callable

import numpy as np

from jaxmsm.arrays import chunks
from jaxmsm.fitting.halving import halve_until
from jaxmsm.fitting.likelihood import Likelihood
from jaxmsm.prediction import renewal
from jaxmsm.prediction.clocked import MOST_CELLS, warn_if_rough
from jaxmsm.results.posterior import with_enough_nodes

# A subject's risk needs fewer digits than a table's, and there are many subjects.
_TOLERANCE, _FIRST_CELLS, _CHAINS_AT_ONCE, _SUBJECTS_CHECKED = 3e-4, 24, 256, 64


class _Ahead:
    """The futures of a likelihood's subjects, in so many ``cells`` between any two ``knots``."""

    def __init__(self, likelihood: Likelihood, times: np.ndarray, cells: int = 0) -> None:
        self.likelihood, self.times = likelihood, times
        breaks = np.append(likelihood.process.breaks, likelihood.study.design.breaks)
        self.knots = np.union1d(times, breaks[breaks < times.max()])
        self.cells = cells or _FIRST_CELLS // len(self.knots) + 1

    def halved(self, _: bool = True) -> "_Ahead":
        return _Ahead(self.likelihood, self.times, 2 * self.cells)

    def chances(self, vector: np.ndarray, every: int = 1) -> np.ndarray:
        """Give [subjects, times, states], for ``every`` so many subjects."""
        panel = self.likelihood.study.panel
        last = np.flatnonzero(panel.last)[::every]
        effects, shares = self.likelihood.hidden_at(vector, last)
        some = chunks(len(last), _CHAINS_AT_ONCE // len(effects))
        each = (self._of(vector, last[who], effects[:, who], shares[..., who]) for who in some)
        return np.concatenate(list(each))

    def _of(
        self, vector: np.ndarray, last: np.ndarray, effects: np.ndarray, shares: np.ndarray
    ) -> np.ndarray:
        study, process, width = self.likelihood.study, self.likelihood.process, len(effects)
        now = study.panel.time[last]
        ends = np.maximum(np.append(-np.inf, self.knots)[:, None], now)
        # The cells after the last visit are shorter at first, since a stay may have just begun.
        share = np.arange(1, self.cells + 1)[:, None] / self.cells
        share = np.where((ends[:-1] == now)[:, None], share**2, share)
        edges = ends[:-1, None] + share * np.diff(ends, axis=0)[:, None]
        edges = np.vstack([now, edges.reshape(-1, len(now))])
        middles = (edges[1:] + edges[:-1]) / 2
        columns = study.design.at(middles, last)
        columns = np.broadcast_to(columns, (len(columns), *middles.shape))
        flat = columns.reshape(len(columns), middles.size).T
        logs = process.log_intensities(vector, middles.ravel(), flat).T.reshape(-1, *middles.shape)
        chains = renewal.Chains(
            process, vector, np.tile(columns[:, 0].T, (width, 1)), {"z": effects.ravel()},
            np.tile(edges, width), np.tile(logs, width),
        )  # fmt: skip
        entered = study.panel.entered[last] if process.beginning is None else process.beginning.time
        first = shares.swapaxes(0, 1).reshape(1, shares.shape[1], -1)
        found = renewal.follow(chains, first, np.tile(now - entered, width)).shares
        found = found[self.cells * (1 + np.searchsorted(self.knots, self.times)), 0]
        by_subject = found.reshape(*found.shape[:2], width, -1).sum(axis=2)
        return by_subject.transpose(2, 0, 1) @ process.space.reporting


def chances_ahead(
    likelihood: Likelihood, vector: np.ndarray, times: np.ndarray
) -> tuple[Likelihood, Callable[[Likelihood, np.ndarray], np.ndarray]]:
    """Choose the nodes and the cells at an estimate.

    Give the likelihood with those nodes, and the chances at the ``times`` under any vector.
    """
    every = len(likelihood.weights) // _SUBJECTS_CHECKED + 1
    likelihood = with_enough_nodes(
        likelihood, vector, lambda each, vector: _Ahead(each, times).chances(vector, every)
    )
    ahead, _, error = halve_until(
        lambda ahead: ahead.chances(vector, every),
        lambda coarse, fine: (np.abs(fine - coarse).max(), True),
        _Ahead(likelihood, times), _TOLERANCE,
        lambda ahead: ahead.cells * len(ahead.knots) <= MOST_CELLS,
    )  # fmt: skip
    warn_if_rough(error)
    return likelihood, lambda suited, vector: _Ahead(suited, times, ahead.cells).chances(vector)
