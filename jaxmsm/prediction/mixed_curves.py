"""The mean of the curves of several strata, each of which has steps of its own."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from jaxmsm.errors import NoValueError
from jaxmsm.prediction.curves import Curves


@dataclass(frozen=True, eq=False)
class MixedCurves(Curves):
    """The ``parts`` in these ``shares``, over the times at which all of them say something.

    For subjects ``as_entered``, each stratum counts by its share of those who start in a state.
    """

    parts: tuple[Curves, ...]
    shares: np.ndarray
    as_entered: bool = False

    steps = True

    def __post_init__(self) -> None:
        # The last to begin and the first to end bound the curves.
        latest = max(self.parts, key=lambda part: part.start)
        common = {
            "model": latest.model,
            "origin": max(part.origin for part in self.parts),
            "end": min(part.end for part in self.parts),
            "default_times": np.unique(np.hstack([part.default_times for part in self.parts])),
        }
        vars(self).update(common, _start=latest.start)
        if self.start >= self.end:
            raise NoValueError(
                "These strata were not followed over any common time, so they have no mean curve. "
                "Predict for each."
            )

    @property
    def start(self) -> float:
        return float(vars(self)["_start"])

    def given(self, **conditions: Any) -> Self:
        return replace(self, as_entered=conditions.get("as_entered", False))

    def at_risk(self, times: np.ndarray) -> np.ndarray:
        return np.sum([part.at_risk(times) for part in self.parts], axis=0)  # type: ignore[arg-type]

    def initial_at(self, start: float) -> np.ndarray:
        return self.shares @ [part.initial_at(start) for part in self.parts]

    def _mean(self, read: Callable[[Curves], np.ndarray]) -> np.ndarray:
        return np.tensordot(self.shares, [*map(read, self.parts)], 1)

    def cumulative(self, times: np.ndarray) -> np.ndarray:
        origin, later = np.array([self.origin]), np.maximum(times, self.origin)
        return self._mean(lambda part: part.cumulative(later) - part.cumulative(origin))

    def probabilities(self, start: float, times: np.ndarray) -> np.ndarray:
        if not self.as_entered:
            return self._mean(lambda part: part.probabilities(start, times))
        joint = self._mean(lambda x: x.initial_at(start)[:, None] * x.probabilities(start, times))
        initial = self.initial_at(start)
        return np.asarray(joint / np.where(initial > 0, initial, 1.0)[:, None])

    def expected_time(self, start: float, times: np.ndarray, discount: float = 0.0) -> np.ndarray:
        return self._mean(lambda part: part.expected_time(start, times, discount))

    def expected_entries(self, start: float, times: np.ndarray, discount: float) -> np.ndarray:
        return self._mean(lambda part: part.expected_entries(start, times, discount))

    def time_before(self, start: float, times: np.ndarray, states: tuple[int, ...]) -> np.ndarray:
        return self._mean(lambda part: part.time_before(start, times, states))

    def entry_probabilities(self, start: float, times: np.ndarray) -> np.ndarray:
        return self._mean(lambda part: part.entry_probabilities(start, times))
