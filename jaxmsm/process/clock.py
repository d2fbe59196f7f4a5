"""Find where intensities jump, and whether they are infinite at time 0, from their values alone.

Quadrature needs both. On halving an interval, the second difference of a smooth function falls to a
quarter, and that of a jump stays whole. So every cell of a grid is bisected towards its larger one.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxmsm.errors import NoValueError

_CELLS, _FIRST_HALVINGS, _HALVINGS = 255, 8, 60
_SMALLEST_JUMP = 1e-6

OfTime = Callable[[np.ndarray], np.ndarray]


class Clock(NamedTuple):
    """How the intensities depend on time.

    They may jump at the ``breaks``. Between those they are ``constant``, or else smooth, and
    ``graded`` if they may be infinite at time 0.
    """

    breaks: np.ndarray
    constant: bool = False
    graded: bool = False


def clock_of(log_intensities: OfTime, first: float, last: float, may_jump: bool) -> Clock:
    """Describe a function of times, [times, transitions], between two times."""
    graded = 0 <= first < (last - first) / 8 and _infinite_at_zero(log_intensities)
    return Clock(_jumps(log_intensities, first, last) if may_jump else np.zeros(0), False, graded)


def _infinite_at_zero(log_intensities: OfTime) -> bool:
    try:
        return not np.isfinite(log_intensities(np.zeros(1))).all()
    except NoValueError:  # A spline in a formula has no value before the follow-up.
        return False


def _jumps(log_intensities: OfTime, first: float, last: float) -> np.ndarray:
    def values(times: np.ndarray) -> np.ndarray:
        """From [points, cells] to [points, cells, transitions]."""
        found = np.clip(np.nan_to_num(log_intensities(times.ravel())), -1e4, 1e4)
        return found.reshape(*times.shape, -1)

    def bend(three: np.ndarray) -> np.ndarray:
        return np.abs(three[0] - 2 * three[1] + three[2]).max(axis=1)

    # The ends are left out, since a jump there changes no integral.
    grid = first + (last - first) * np.linspace(1e-9, 1 - 1e-9, 2 * _CELLS + 1)
    times = np.array([grid[:-1:2], grid[1::2], grid[2::2]])
    at = values(times)
    whole = bend(at)
    for halving in range(_HALVINGS):
        kept = bend(at) > np.maximum(whole / 8 * (halving >= _FIRST_HALVINGS), _SMALLEST_JUMP)
        times, at, whole = times[:, kept], at[:, kept], whole[kept]
        if not kept.any():
            break
        quarters = (times[:-1] + times[1:]) / 2
        times = np.insert(times, [1, 2], quarters, 0)
        at = np.insert(at, [1, 2], values(quarters), 0)
        earlier = bend(at[:3]) >= bend(at[2:])
        times = np.where(earlier, times[:3], times[2:])
        at = np.where(earlier[:, None], at[:3], at[2:])
    return np.unique(times[0])
