"""Constant, Weibull and Gompertz intensities, chosen for each transition.

    constant    q(t) = rate
    Weibull     q(t) = shape rate (rate t)^(shape - 1)
    Gompertz    q(t) = rate exp(slope t)

Their logs are straight lines in nothing, in log t and in t, and that is how they are fitted.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from jaxmsm.intensities.log_linear import LogLinear

# Each shape's parameters, and the function of time that its log is linear in.
PARAMETERS = {"constant": ("rate",), "weibull": ("rate", "shape"), "gompertz": ("rate", "slope")}
TRENDS = {"weibull": "log(time)", "gompertz": "time"}


@dataclass(frozen=True, eq=False)
class Parametric(LogLinear):
    """The basis is 1, a standardised time, and the log of time over the middle of follow-up."""

    shapes: tuple[str, ...]
    origin: float
    end: float

    @property
    def constant(self) -> bool:
        return set(self.shapes) == {"constant"}

    @property
    def used(self) -> np.ndarray:
        return np.array(
            [[True, shape == "gompertz", shape == "weibull"] for shape in self.shapes]
        ).T

    @property
    def _scales(self) -> tuple[float, float]:
        return (self.origin + self.end) / 2, (self.end - self.origin) / 2

    def basis(self, times: np.ndarray) -> np.ndarray:
        (middle, half), logs = self._scales, np.zeros(len(times))
        if "weibull" in self.shapes:
            if (times < 0).any():
                raise ValueError(
                    f"A Weibull intensity starts at time 0, and has no value at {times.min():g}. "
                    "Ask for later times."
                )
            with np.errstate(divide="ignore"):
                logs = np.log(times / middle) * (middle / half)
        return np.array([np.ones(len(times)), (times - middle) / half, logs])

    def natural(self, parameters: np.ndarray, at_zero: np.ndarray) -> np.ndarray:
        """Give the transitions' `PARAMETERS` end to end, for the design's row ``at_zero``."""
        middle, half = self._scales
        levels = self.log_intensities(parameters, np.array([middle]), at_zero[None])[0]
        values = []
        with np.errstate(all="ignore"):
            for name, level, places in zip(self.shapes, levels, self.places.T, strict=True):
                slope = parameters[places.max()] / half
                if name == "constant":
                    values += [np.exp(level)]
                elif name == "gompertz":
                    values += [np.exp(level - slope * middle), slope]
                else:
                    shape = 1 + slope * middle
                    values += [np.exp((level + np.log(middle / shape)) / shape) / middle, shape]
        return np.array(values)

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"shapes": self.shapes, "origin": self.origin, "end": self.end}

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> Self:
        shapes = tuple(map(str, saved["shapes"]))
        return cls(*cls._shared_from(saved), shapes, float(saved["origin"]), float(saved["end"]))
