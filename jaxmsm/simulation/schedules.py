"""When simulated subjects are seen."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from jaxmsm.model.arguments import whole_number
from jaxmsm.simulation.hazards import Times

Schedule = ArrayLike | Callable[[np.random.Generator, int], ArrayLike]


@dataclass(frozen=True)
class RandomVisits:
    """A visit at time 0, and then gaps drawn uniformly from 0 to `max_gap`.

    Parameters
    ----------
    count : int
        Visits planned for each subject, the first included.
    max_gap : float
        The longest time between two visits.
    end : float, optional
        The end of the study. Later visits do not take place.

    Examples
    --------
    >>> RandomVisits(6, max_gap=4.4, end=15)(np.random.default_rng(0), 100).shape
    (100, 6)
    """

    count: int
    max_gap: float
    end: float = np.inf

    def __post_init__(self) -> None:
        whole_number("count", self.count, 2)
        if not (0 < self.max_gap < np.inf and self.end > 0):
            raise ValueError(f"max_gap and end must be positive, in {self}.")

    def __call__(self, rng: np.random.Generator, n: int) -> Times:
        """Draw a row of visit times for each subject, with NaN past the end."""
        times = np.zeros((n, self.count))
        times[:, 1:] = rng.uniform(0, self.max_gap, (n, self.count - 1)).cumsum(axis=1)
        return np.where(times <= self.end, times, np.nan)


@dataclass(frozen=True)
class ScheduledVisits:
    """Visits at planned times, each but the first moved by up to `jitter` either way.

    Parameters
    ----------
    times : array_like
        The planned times, in increasing order.
    jitter : float, optional
        At most half of the shortest gap, so that visits keep their order.

    Examples
    --------
    >>> ScheduledVisits([0, 3, 6], jitter=0.1)(np.random.default_rng(0), 1).round()
    array([[0., 3., 6.]])
    """

    times: ArrayLike
    jitter: float = 0.0

    def __post_init__(self) -> None:
        times = np.asarray(self.times, dtype=float)
        if times.ndim != 1 or times.size < 2 or not (np.diff(times) > 0).all():
            raise ValueError("times must be two or more numbers in increasing order.")
        if not 0 <= self.jitter <= np.diff(times).min() / 2:
            raise ValueError("jitter must lie between 0 and half of the shortest gap.")

    def __call__(self, rng: np.random.Generator, n: int) -> Times:
        """Draw a row of visit times for each subject."""
        times = np.tile(np.asarray(self.times, dtype=float), (n, 1))
        times[:, 1:] += rng.uniform(-self.jitter, self.jitter, (n, times.shape[1] - 1))
        return times


def draw_visits(visits: Schedule, rng: np.random.Generator, n: int) -> Times:
    """Give each subject's distinct visit times in order, with NaN for those not made."""
    times = np.asarray(visits(rng, n) if callable(visits) else visits, dtype=float)
    if times.ndim == 1:
        times = np.broadcast_to(times, (n, times.size))
    if times.ndim != 2 or len(times) != n or times.shape[1] < 2:
        raise ValueError(
            "visits must be two or more times that all subjects share, one such row for each of "
            f"the {n} subjects, RandomVisits or ScheduledVisits. Its shape is {times.shape}."
        )
    times = np.sort(times, axis=1)
    if np.isinf(times).any() or np.isnan(times[:, 0]).any():
        raise ValueError("Visit times must be finite (NaN for none), and each subject needs one.")
    # A subject cannot be seen twice at once, which rounded times would otherwise bring about.
    times[:, 1:][times[:, 1:] == times[:, :-1]] = np.nan
    return times
