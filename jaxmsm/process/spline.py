"""P-splines for the log intensities (Eilers and Marx 1996).

Each is a cubic spline on equal segments of the follow-up, with B-spline coefficients a, and

    penalty = lambda / 2 * sum of (a[k] - 2 a[k + 1] + a[k + 2])^2

The parameters are a straight line and those second differences (Currie and Durban 2002). So the
penalty is a ridge on the differences, and a large lambda leaves a Gompertz intensity. Outside the
follow-up, the log intensity goes on along its tangent.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from jaxmsm.intensities.log_linear import LogLinear
from jaxmsm.process.penalties import Ridge

# Second differences of about 0.3, which is a curve of moderate shape in 10 segments.
_FIRST_SMOOTHING = 10.0
# A transition with one or two moves would gather into a spike. Where the data choose the smoothing,
# this weak penalty stops that: it takes a 20,000-fold rise in half the follow-up to be ordinary.
_ON_SLOPES = 0.01
MAX_SEGMENTS = 100


@dataclass(frozen=True, eq=False)
class Spline(LogLinear):
    """``smoothing`` is each transition's lambda, or NaN where the data are to choose it."""

    smoothing: np.ndarray
    segments: int
    origin: float
    end: float

    @property
    def used(self) -> np.ndarray:
        return (np.arange(self.segments + 3) < 2)[:, None] | ~np.isinf(self.smoothing)

    @property
    def penalty(self) -> Ridge:
        curved = ~np.isinf(self.smoothing)
        members = np.zeros((len(curved), len(self.start)))
        members[np.flatnonzero(curved), self.places[2:, curved]] = 1.0
        chosen = np.isnan(self.smoothing)
        # A curve's second differences shrink with the square of the segments' length.
        first = _FIRST_SMOOTHING * (self.segments / 10) ** 3
        strengths = np.select([chosen, curved], [first, self.smoothing])
        slopes = np.isin(np.arange(len(self.start)), self.places[1, chosen])
        return Ridge(
            np.vstack([members, slopes]), np.append(strengths, _ON_SLOPES), np.append(chosen, False)
        )

    @cached_property
    def _to_coefficients(self) -> np.ndarray:
        """The matrix from the parameters to the coefficients of the B-splines."""
        size = self.segments + 3
        line = (np.arange(size) - 1) * 2 / self.segments - 1
        differences = np.diff(np.eye(size), 2, axis=0)
        return np.column_stack([np.ones(size), line, np.linalg.pinv(differences)])

    def basis(self, times: np.ndarray) -> np.ndarray:
        from scipy.interpolate import BSpline

        spline = BSpline(np.arange(-3.0, self.segments + 4), self._to_coefficients, 3)
        position = (times - self.origin) / (self.end - self.origin) * self.segments
        inside = np.clip(position, 0, self.segments)
        values = spline(inside)
        outside = position != inside
        values[outside] += spline(inside[outside], nu=1) * (position - inside)[outside, None]
        return values.T

    def to_dict(self) -> dict[str, Any]:
        # JSON has neither NaN nor infinity.
        own = {"smoothing": [repr(float(x)) for x in self.smoothing], "segments": self.segments}
        return super().to_dict() | own | {"origin": self.origin, "end": self.end}

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> Self:
        smoothing, segments = np.array([*map(float, saved["smoothing"])]), int(saved["segments"])
        if not 1 <= segments <= MAX_SEGMENTS:
            raise ValueError("its segments cannot be right")
        ends = float(saved["origin"]), float(saved["end"])
        return cls(*cls._shared_from(saved), smoothing, segments, *ends)
