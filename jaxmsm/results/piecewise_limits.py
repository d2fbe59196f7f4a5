"""What can be said of an intensity when the likelihood has no maximum, but rises for ever.

The search then stops somewhere along a direction, the *drift*. An intensity that does not change
along it is determined. One that does has run to zero or to infinity, or lies between a group that
has and a group that has not, at a value that shows only where the search stopped.
"""

from dataclasses import dataclass

import numpy as np

from jaxmsm.results.curves import Curves
from jaxmsm.results.spread import Interval, Quantity, Spread

# Drifts in a log intensity: one too small to matter, and one that is running off.
STILL, RUNS_OFF = 0.01, 0.5
# Hazards over the whole follow-up that mean that nobody moves, and that everybody does.
_NOBODY, _EVERYBODY = 1e-3, 10.0


def rate_status(
    hazards: np.ndarray, drift: np.ndarray, by_group: np.ndarray | bool, at_mean: bool
) -> np.ndarray:
    """Call each intensity of one subject ok, boundary, infinite or undetermined.

    Parameters
    ----------
    hazards, drift : array [periods, transitions]
        The intensity times the length of the follow-up, and the drift in its log.
    by_group : array [transitions]
        Whether a coefficient of the transition is infinite.
    at_mean : bool
        Whether this is the mean subject, who is a blend of all groups.
    """
    vanished = (drift < -RUNS_OFF) & ((hazards < _NOBODY) | np.logical_not(by_group))
    endless = (drift > RUNS_OFF) & ((hazards > _EVERYBODY) | np.logical_not(by_group))
    between = by_group & (drift != 0) & (at_mean | ~(vanished | endless))
    return np.select(
        [hazards == 0, between, vanished, endless],
        ["boundary", "undetermined", "boundary", "infinite"],
        "ok",
    )


@dataclass(frozen=True, eq=False)
class Unsettled:
    """The intervals of `spread`, less those of quantities that depend on where the search stopped.

    `other` has other values for the intensities that are infinite or undetermined.
    """

    spread: Spread
    other: Curves

    def interval(
        self,
        quantity: Quantity,
        times: np.ndarray,
        estimate: np.ndarray,
        ceiling: np.ndarray | float | None,
    ) -> Interval:
        interval = self.spread.interval(quantity, times, estimate, ceiling)
        change = np.abs(quantity(self.other, times) - estimate)
        # A change far below the standard error leaves the interval as good as it was.
        arbitrary = change > 0.01 * interval[0] + 1e-12 * np.abs(estimate)
        std_error, lower, upper = np.where(arbitrary, np.nan, interval)
        return std_error, lower, upper
