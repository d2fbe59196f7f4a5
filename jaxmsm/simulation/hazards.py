"""Cumulative hazards on the study's clock, and the times at which they reach a level."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxmsm.errors import ModelError
from jaxmsm.model import Model
from jaxmsm.model.arguments import by_transition, transition_name, transition_names

Times = NDArray[np.float64]
CumulativeHazard = Callable[[Times], Times]
Hazards = Mapping[Any, float | CumulativeHazard] | Sequence[float | CumulativeHazard]


@dataclass(frozen=True)
class Weibull:
    """The cumulative hazard ``(time / scale) ** shape``.

    Parameters
    ----------
    shape : float
        Below 1 the hazard falls with time, and above 1 it rises.
    scale : float
        The time at which the cumulative hazard is 1.

    Examples
    --------
    >>> Weibull(shape=2, scale=10)([5, 10])
    array([0.25, 1.  ])
    """

    shape: float
    scale: float

    def __post_init__(self) -> None:
        if not (0 < self.shape < np.inf and 0 < self.scale < np.inf):
            raise ModelError(f"The shape and the scale must be positive and finite, in {self}.")

    def __call__(self, times: ArrayLike) -> Times:
        """Give the cumulative hazard, which is 0 before time 0."""
        return (np.maximum(np.asarray(times, dtype=float), 0) / self.scale) ** self.shape

    def _inverse(self, levels: Times) -> Times:
        return self.scale * levels ** (1 / self.shape)


@dataclass(frozen=True)
class _Constant:
    rate: float

    def __call__(self, times: Times) -> Times:
        return self.rate * times

    def _inverse(self, levels: Times) -> Times:
        return levels / self.rate if self.rate else np.full_like(levels, np.inf)


def as_cumulative_hazards(model: Model, hazards: Hazards) -> list[CumulativeHazard]:
    """Give one cumulative hazard for each transition, in the model's order."""
    count = len(model.transitions)
    if isinstance(hazards, Mapping):
        hazards = by_transition("hazards", hazards, model, None)
        if absent := transition_names(model, np.array([hazard is None for hazard in hazards])):
            raise ModelError(f"hazards has nothing for {absent}. Give each a hazard.")
    if not isinstance(hazards, Sequence | np.ndarray) or len(hazards) != count:
        raise ModelError(
            f"hazards must hold one hazard for each of the model's {count} transitions: "
            f'a list in their order, or a dict such as {{"{transition_name(model, 0)}": 0.1}}.'
        )
    return [_as_cumulative(hazard, transition_name(model, j)) for j, hazard in enumerate(hazards)]


def _as_cumulative(hazard: Any, name: str) -> CumulativeHazard:
    if callable(hazard):
        return hazard
    if isinstance(hazard, Real) and 0 <= float(hazard) < np.inf:
        return _Constant(float(hazard))
    raise ModelError(
        f"The hazard of {name} is {hazard!r}. Give a rate of 0 or more, a Weibull, "
        "or a function from times to cumulative hazards."
    )


def check_increasing(hazard: CumulativeHazard, name: str, start: float, end: float) -> None:
    """Catch the commonest slip, a hazard rate or a survival curve in place of its integral."""
    times = np.linspace(start, end, 257)
    values = np.asarray(hazard(times), dtype=float)
    if values.shape != times.shape:
        raise ModelError(f"The cumulative hazard of {name} must give one value for each time.")
    if not np.isfinite(values).all() or (np.diff(values) < -1e-12 * np.abs(values).max()).any():
        raise ModelError(
            f"The cumulative hazard of {name} must be finite and never fall between times "
            f"{start:g} and {end:g}. Give the integral of the hazard, not the hazard itself."
        )


def first_passage(hazard: CumulativeHazard, start: Times, end: Times, gain: Times) -> Times:
    """Find when the hazard has grown by `gain` since `start`, or infinity if not by `end`."""
    level = hazard(start) + gain
    reached = hazard(end) >= level
    low, high, level = start[reached], end[reached], level[reached]
    if isinstance(hazard, Weibull | _Constant):
        high = np.minimum(hazard._inverse(level), high)
    else:
        for _ in range(np.finfo(float).nmant):
            middle = (low + high) / 2
            above = hazard(middle) >= level
            low = np.where(above, low, middle)
            high = np.where(above, middle, high)
    times = np.full_like(start, np.inf)
    # Rounding must not put a move at or before the one that it follows.
    times[reached] = np.maximum(high, np.nextafter(start[reached], np.inf))
    return times
