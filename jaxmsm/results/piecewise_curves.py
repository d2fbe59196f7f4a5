"""The curves of piecewise-constant intensities."""

from dataclasses import dataclass, field

import numpy as np

from jaxmsm.model import Model
from jaxmsm.prediction.curves import RiskSets, default_initial
from jaxmsm.prediction.stepwise import Steps, Stepwise


@dataclass(frozen=True, eq=False)
class PiecewiseCurves(Stepwise):
    """Intensities [periods, transitions] that change at `cuts`. The outer periods never end.

    For several subjects, `ratios` [subjects, transitions] multiply them.
    """

    model: Model
    origin: float
    end: float
    initial: np.ndarray
    cuts: np.ndarray
    rates: np.ndarray
    risk_sets: RiskSets | None = None
    steps: bool = False
    mixed_entry: bool = False
    ratios: np.ndarray = field(default_factory=lambda: np.ones((1, 1)))
    shares: np.ndarray = field(default_factory=lambda: np.ones(1))

    @property
    def default_times(self) -> np.ndarray:
        return np.union1d(np.linspace(self.origin, self.end, 101)[1:], self.cuts)

    def initial_at(self, start: float) -> np.ndarray:
        return default_initial(self.initial, self.risk_sets if self.mixed_entry else None, start)

    def at_risk(self, times: np.ndarray) -> np.ndarray | None:
        return None if self.risk_sets is None else self.risk_sets(times)

    def intensities(self, times: np.ndarray) -> np.ndarray:
        return self.rates[np.searchsorted(self.cuts, times)] * (self.shares @ self.ratios)

    def cumulative(self, times: np.ndarray) -> np.ndarray:
        starts, ends = np.append(self.origin, self.cuts), np.append(self.cuts, np.inf)
        durations = np.clip(times[:, None], starts, ends) - starts
        return durations @ self.rates * (self.shares @ self.ratios)

    def _steps(self, start: float, times: np.ndarray) -> Steps:
        within = (self.cuts > start) & (self.cuts < times.max(initial=start))
        edges = np.unique(np.concatenate([[start], self.cuts[within], times]))
        hazards = self.rates[np.searchsorted(self.cuts, edges[1:])].T * np.diff(edges)

        def moves(part: slice, subjects: slice) -> tuple[np.ndarray, None]:
            return hazards[:, part, None] * self.ratios[subjects].T[:, None], None

        return Steps(np.diff(edges), np.searchsorted(edges, times), moves)
