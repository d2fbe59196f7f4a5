"""The curves of piecewise-constant intensities."""

from dataclasses import dataclass

import numpy as np

from jaxmsm.model import Model
from jaxmsm.results.curves import RiskSets, default_initial

_ORDER = 12
_CHUNK_ENTRIES = 2**21


@dataclass(frozen=True, eq=False)
class PiecewiseCurves:
    """Intensities [periods, transitions] that change at `cuts`. The outer periods never end."""

    model: Model
    origin: float
    end: float
    initial: np.ndarray
    cuts: np.ndarray
    rates: np.ndarray
    risk_sets: RiskSets | None = None
    steps: bool = False
    mixed_entry: bool = False

    @property
    def default_times(self) -> np.ndarray:
        return np.union1d(np.linspace(self.origin, self.end, 101)[1:], self.cuts)

    def initial_at(self, start: float) -> np.ndarray:
        return default_initial(self.initial, self.risk_sets if self.mixed_entry else None, start)

    def at_risk(self, times: np.ndarray) -> np.ndarray | None:
        return None if self.risk_sets is None else self.risk_sets(times)

    def cumulative(self, times: np.ndarray) -> np.ndarray:
        starts, ends = np.append(self.origin, self.cuts), np.append(self.cuts, np.inf)
        return (np.clip(times[:, None], starts, ends) - starts) @ self.rates

    def probabilities(self, start: float, times: np.ndarray) -> np.ndarray:
        return self._walk(self._generators(), start, times)

    def expected_time(self, start: float, times: np.ndarray) -> np.ndarray:
        # The exponential of [[Q, cI], [0, 0]] holds c times the integral of that of Q.
        size, span = len(self.model.states), self.end - self.origin
        blocks = np.zeros((len(self.rates), 2 * size, 2 * size))
        blocks[:, :size, :size] = self._generators()
        blocks[:, :size, size:] = np.eye(size) / span
        return self._walk(blocks, start, times)[:, :size, size:] * span

    def _generators(self) -> np.ndarray:
        states = np.arange(len(self.model.states))
        generators = np.zeros((len(self.rates), len(states), len(states)))
        generators[:, self.model.sources, self.model.targets] = self.rates
        generators[:, states, states] = -generators.sum(axis=2)
        return generators

    def _walk(self, generators: np.ndarray, start: float, times: np.ndarray) -> np.ndarray:
        out = np.empty((len(times), *generators.shape[1:]))
        product, clock, size = np.eye(generators.shape[1]), start, len(self.model.states)
        first = int(np.searchsorted(self.cuts, start, side="right"))
        periods = np.maximum(np.searchsorted(self.cuts, times), first)
        chunk = max(_CHUNK_ENTRIES // product.size, 1)
        for period in range(first, periods.max(initial=0) + 1):
            here = np.flatnonzero(periods == period)
            for low in range(0, len(here), chunk):
                part = here[low : low + chunk]
                out[part] = product @ _exponentials(generators[period], times[part] - clock, size)
            if period < len(self.cuts):
                whole = self.cuts[period : period + 1] - clock
                product = product @ _exponentials(generators[period], whole, size)[0]
                clock = self.cuts[period]
        # Only rounding is tidied away, so that a real failure would still show.
        return np.where(out > -1e-12 * np.abs(out).max(initial=0), np.abs(out), out)


def _exponentials(generator: np.ndarray, durations: np.ndarray, size: int) -> np.ndarray:
    """Give expm(generator * duration) for many durations, which share one series' powers.

    Squaring P - I in place of P keeps the digits of a slow move beside a very fast one. The first
    `size` rows and columns are those of the states.
    """
    identity = np.eye(len(generator))
    norm = np.abs(generator).sum(axis=1).max()
    if norm == 0:
        return np.tile(identity, (len(durations), 1, 1))
    squarings = max(int(np.frexp(4 * norm * durations.max())[1]), 0)
    terms = [generator / norm]
    for order in range(2, _ORDER + 1):
        terms.append(terms[-1] @ terms[0] / order)
    powers = np.vander(np.ldexp(norm * durations, -squarings), _ORDER + 1, increasing=True)
    change = np.tensordot(powers[:, 1:], terms, axes=1)
    states = np.arange(size)
    for _ in range(squarings):
        change = 2 * change + change @ change
        # In a fast loop, each squaring would double the error in the sum of a row.
        change[:, states, states] -= change[:, :size, :size].sum(axis=2)
    return identity + change
