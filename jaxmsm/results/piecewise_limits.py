"""What can be said of an intensity when the likelihood has no maximum, but rises for ever.

The search then stops somewhere along a direction, the *drift*. An intensity that does not change
along it is determined. One that does has run to zero or to infinity, or lies between a group that
has and a group that has not, at a value that shows only where the search stopped.
"""

import numpy as np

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
