"""Standard errors and intervals for any quantity that can be read off a set of curves."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, Protocol

import numpy as np

from jaxmsm.results.curves import Curves

Quantity = Callable[[Curves, np.ndarray], np.ndarray]
"""Reads an array [times, cells] off curves, at the given times."""

Interval = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Standard errors, lower ends and upper ends."""

INTERVAL_COLUMNS = ("std_error", "ci_lower", "ci_upper")
DEFAULT_LEVEL = 0.95
_CHUNK_ENTRIES = 2**24
_STEP = 1e-5


class Spread(Protocol):
    """The sampling error of a set of curves."""

    def interval(
        self,
        quantity: Quantity,
        times: np.ndarray,
        estimate: np.ndarray,
        ceiling: np.ndarray | float | None,
    ) -> Interval:
        """Give the interval of a quantity that lies between 0 and `ceiling`, if it has one."""


@dataclass(frozen=True, eq=False)
class Resampled:
    """Percentile intervals from the curves of bootstrap replicates."""

    curves: Sequence[Curves]
    level: float

    def interval(
        self,
        quantity: Quantity,
        times: np.ndarray,
        estimate: np.ndarray,
        ceiling: np.ndarray | float | None,
    ) -> Interval:
        out = np.empty((3, *estimate.shape))
        chunk = max(_CHUNK_ENTRIES // (len(self.curves) * max(estimate.shape[1], 1)), 1)
        for low in range(0, len(times), chunk):
            part = slice(low, low + chunk)
            draws = np.stack([quantity(curves, times[part]) for curves in self.curves])
            out[:, part] = percentile_interval(draws, self.level)
        return out[0], out[1], out[2]


@dataclass(frozen=True, eq=False)
class Delta:
    """Delta-method intervals, for curves that are smooth in a step away from the estimate.

    A step whose variance is NaN spoils the quantities that it moves by more than ``slack`` times
    their standard error.
    """

    curves: Callable[[np.ndarray], Any]
    covariance: np.ndarray
    slack: float = 0.0

    def interval(
        self,
        quantity: Quantity,
        times: np.ndarray,
        estimate: np.ndarray,
        ceiling: np.ndarray | float | None,
    ) -> Interval:
        std_error = self.std_error(lambda curves: quantity(curves, times), estimate)
        return wald_interval(estimate, std_error, ceiling)

    def std_error(self, read: Callable[[Any], np.ndarray], estimate: np.ndarray) -> np.ndarray:
        """Give the standard error of what is read off the curves."""
        variances = np.diag(self.covariance)
        free = np.flatnonzero(variances != 0)
        slopes = np.zeros((len(free), *estimate.shape))
        # An intensity may be infinite, as at time 0, and then has no standard error.
        with np.errstate(invalid="ignore", over="ignore"):
            for row, step in enumerate(_STEP * np.eye(len(variances))[free]):
                slopes[row] = (read(self.curves(step)) - read(self.curves(-step))) / (2 * _STEP)
            known = ~np.isnan(variances[free])
            covariance = self.covariance[np.ix_(free[known], free[known])]
            variance = (np.tensordot(covariance, slopes[known], 1) * slopes[known]).sum(axis=0)
            std_error, size = np.sqrt(np.maximum(variance, 0.0)), np.abs(estimate)
            rounding = 1e-8 * size + 1e-10 * size[np.isfinite(size)].max(initial=0.0)
            spoiled = (np.abs(slopes[~known]) > rounding + self.slack * std_error).any(axis=0)
        return np.where(spoiled, np.nan, std_error)


def normal_quantile(level: float) -> float:
    """Give the number of standard errors on each side of a normal interval."""
    return NormalDist().inv_cdf(0.5 + level / 2)


def wald_interval(
    estimate: np.ndarray, std_error: np.ndarray, ceiling: np.ndarray | float | None = None
) -> Interval:
    """Give an interval that keeps in range: symmetric in the log, or the logit under a ceiling."""
    with np.errstate(all="ignore"):
        room = 1.0 if ceiling is None else 1 - estimate / ceiling
        # At either end of the range the standard error is only rounding.
        inside = (estimate > 0) & (np.asarray(room) > 1e-9)
        spread = normal_quantile(DEFAULT_LEVEL) * std_error / (estimate * room)
        factor = np.exp(np.where(inside, spread, 0.0))
        lower = estimate / (1 + room * (factor - 1))
        upper = estimate / (1 - room + room / factor)
    unknown = np.isnan(std_error)
    lower, upper = (np.where(unknown, np.nan, end) for end in (lower, upper))
    return std_error, lower, upper


def percentile_interval(draws: np.ndarray, level: float) -> Interval:
    """Give the standard deviation and the percentile interval over the first axis.

    The quantile at p is the (replicates + 1) p-th smallest value. NumPy's default rule would
    make a 95% interval from 99 replicates a 93% one.
    """
    tail = (1 - level) / 2
    with np.errstate(invalid="ignore", over="ignore"):
        lower, upper = np.quantile(draws, [tail, 1 - tail], axis=0, method="weibull")
        return draws.std(axis=0, ddof=1), lower, upper
