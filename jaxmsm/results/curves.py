"""What the prediction tables need from an estimate, and the step curves that jumps make."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from jaxmsm.core.discrete.hazards import to_hazards, to_matrices
from jaxmsm.data.equal_times import tolerance
from jaxmsm.data.grid import graph_of
from jaxmsm.model import Model
from jaxmsm.storage.archive import Reader

_CHUNK_ENTRIES = 2**21


class Curves(Protocol):
    """One multi-state process. Times come as 1-d arrays in any order, none before `start`."""

    @property
    def origin(self) -> float:
        """The earliest visit, where curves start by default."""

    @property
    def end(self) -> float:
        """The last visit."""

    @property
    def steps(self) -> bool:
        """Whether these are step curves, which say nothing past `end`."""

    @property
    def initial(self) -> np.ndarray:
        """The shares of the states at the origin, [states]."""

    @property
    def default_times(self) -> np.ndarray:
        """The times that draw the curves in full."""

    def initial_at(self, start: float) -> np.ndarray:
        """The default shares of the states for curves that begin at `start`, [states]."""

    def cumulative(self, times: np.ndarray) -> np.ndarray:
        """Intensities summed from the origin, [times, transitions]."""

    def probabilities(self, start: float, times: np.ndarray) -> np.ndarray:
        """Transition matrices over (start, time], [times, states, states]."""

    def expected_time(self, start: float, times: np.ndarray) -> np.ndarray:
        """The integral of `probabilities` from `start`, [times, states, states]."""

    def at_risk(self, times: np.ndarray) -> np.ndarray | None:
        """The number at risk, [times, states], or None where there were no data."""


@dataclass(frozen=True, eq=False)
class RiskSets:
    """The number at risk in each state, [bins, states], for the bins between `times`."""

    times: np.ndarray
    counts: np.ndarray

    def __call__(self, times: np.ndarray) -> np.ndarray:
        slack = tolerance(self.times[0], self.times[-1])
        bins = np.searchsorted(self.times, times - slack) - 1
        inside = (times >= self.times[0] - slack) & (bins < len(self.counts))
        return self.counts[np.clip(bins, 0, len(self.counts) - 1)] * inside[:, None]


def read_risk_sets(file: Reader, model: Model) -> RiskSets:
    """Read what a fit in continuous time saved of its risk sets."""
    times = file.times("risk_sets/times", 2)
    return RiskSets(times, file.amounts("risk_sets/counts", len(times) - 1, len(model.states)))


def default_initial(at_origin: np.ndarray, risk_sets: RiskSets | None, start: float) -> np.ndarray:
    """Give the shares of the states among those at risk just after `start`, or last before it.

    With no risk sets, and at the origin, they are `at_origin`.
    """
    if risk_sets is None:
        return at_origin
    times = risk_sets.times
    slack = tolerance(times[0], times[-1])
    if start <= times[0] + slack:
        return at_origin
    counts = risk_sets.counts[: np.searchsorted(times, start + slack, side="right")]
    totals = counts.sum(axis=1)
    # Expected numbers carry rounding errors where nobody is under observation.
    filled = np.flatnonzero(totals > 1e-9 * totals.max())
    return counts[filled[-1]] / totals[filled[-1]] if len(filled) else at_origin


@dataclass(frozen=True, eq=False)
class StepCurves:
    """Right-continuous curves, held as the bins that have a jump."""

    model: Model
    origin: float
    end: float
    initial: np.ndarray
    times: np.ndarray
    jumps: np.ndarray
    stays: np.ndarray
    risk_sets: RiskSets | None = None
    steps: bool = True
    mixed_entry: bool = False

    @property
    def default_times(self) -> np.ndarray:
        return self.times

    def initial_at(self, start: float) -> np.ndarray:
        return default_initial(self.initial, self.risk_sets if self.mixed_entry else None, start)

    def at_risk(self, times: np.ndarray) -> np.ndarray | None:
        return None if self.risk_sets is None else self.risk_sets(times)

    def cumulative(self, times: np.ndarray) -> np.ndarray:
        totals = np.zeros((len(self.jumps) + 1, self.jumps.shape[1]))
        np.cumsum(self.jumps, axis=0, out=totals[1:])
        return totals[self._passed(times)]

    def probabilities(self, start: float, times: np.ndarray) -> np.ndarray:
        return self._walk(start, times, integrate=False)

    def expected_time(self, start: float, times: np.ndarray) -> np.ndarray:
        return self._walk(start, times, integrate=True)

    def _passed(self, times: np.ndarray | float) -> np.ndarray:
        """Count the jumps at or before each time."""
        slack = tolerance(self.origin, self.end)
        return np.searchsorted(self.times, np.asarray(times) + slack, side="right")

    def _walk(self, start: float, times: np.ndarray, *, integrate: bool) -> np.ndarray:
        """Multiply the bins' matrices from `start`, a chunk at a time to bound the memory."""
        size = self.stays.shape[1]
        diagonal = np.arange(size)
        first = int(self._passed(start))
        passed = np.maximum(self._passed(times), first)
        last = int(passed.max(initial=first))
        out = np.empty((len(times), size, size))
        product, area, clock = np.eye(size), np.zeros((size, size)), start
        chunk = max(_CHUNK_ENTRIES // size**2, 1)
        for low in range(first, max(last, first + 1), chunk):
            high = min(low + chunk, last)
            matrices = np.zeros((high - low + 1, size, size))
            matrices[0] = product
            matrices[1:, self.model.sources, self.model.targets] = self.jumps[low:high]
            matrices[1:, diagonal, diagonal] = self.stays[low:high]
            products = running_products(matrices)
            here = (passed >= low) & (passed <= high)
            rows = passed[here] - low
            out[here] = products[rows]
            product = products[-1]
            if integrate:
                clocks = np.append(clock, self.times[low:high])
                pieces = products[:-1] * np.diff(clocks)[:, None, None]
                areas = np.cumsum(np.concatenate([area[None], pieces]), axis=0)
                since = np.maximum(times[here] - clocks[rows], 0.0)
                out[here] = areas[rows] + products[rows] * since[:, None, None]
                area, clock = areas[-1], clocks[-1]
        return out


def running_products(matrices: np.ndarray) -> np.ndarray:
    """Give every product m[0] @ ... @ m[k], by pairing neighbours: linear work, few NumPy calls."""
    count = len(matrices)
    if count == 1:
        return matrices
    pairs = running_products(matrices[: count - 1 : 2] @ matrices[1::2])
    products = np.empty_like(matrices)
    products[0] = matrices[0]
    products[1::2] = pairs
    products[2::2] = pairs[: (count - 1) // 2] @ matrices[2::2]
    return products


def exits(model: Model) -> np.ndarray:
    """Give the 0/1 matrix [transitions, states] that sums transitions by the state they leave."""
    return np.eye(len(model.states))[model.sources]


def can_leave(model: Model) -> np.ndarray:
    """Mark the states that are not absorbing, [states]."""
    return np.bincount(model.sources, minlength=len(model.states)) > 0


def hazards_of(model: Model, jumps: np.ndarray, stays: np.ndarray) -> np.ndarray:
    """Give the hazards behind jumps: -log(stay) for a state, shared as its exits' jumps are."""
    return to_hazards(np.hstack([jumps, stays]).T, graph_of(model)).T


def jumps_and_stays(model: Model, hazards: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Invert `hazards_of`."""
    graph = graph_of(model)
    jumps, stays = graph.split(to_matrices(hazards.T, graph))
    return jumps.T, stays.T
