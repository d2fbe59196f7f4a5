"""The curves of piecewise-constant intensities."""

from dataclasses import dataclass

import numpy as np

from jaxmsm.model import Model
from jaxmsm.results.curves import RiskSets, default_initial
from jaxmsm.results.generators import exponentials, generators_of, with_clock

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

    def intensities(self, times: np.ndarray) -> np.ndarray:
        return self.rates[np.searchsorted(self.cuts, times)]

    def cumulative(self, times: np.ndarray) -> np.ndarray:
        starts, ends = np.append(self.origin, self.cuts), np.append(self.cuts, np.inf)
        return (np.clip(times[:, None], starts, ends) - starts) @ self.rates

    def probabilities(self, start: float, times: np.ndarray) -> np.ndarray:
        return self._walk(generators_of(self.model, self.rates), start, times)

    def expected_time(self, start: float, times: np.ndarray) -> np.ndarray:
        size, span = len(self.model.states), self.end - self.origin
        blocks = with_clock(generators_of(self.model, self.rates), 1 / span)
        return self._walk(blocks, start, times)[:, :size, size:] * span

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
                durations = (times[part] - clock)[:, None, None]
                out[part] = product @ exponentials(generators[period] * durations, size)
            if period < len(self.cuts):
                whole = generators[period] * (self.cuts[period] - clock)
                product = product @ exponentials(whole[None], size)[0]
                clock = self.cuts[period]
        return out
