"""Standard errors and intervals for any quantity that can be read off a set of curves."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any, Protocol

import numpy as np

from jaxmsm.prediction.curves import Curves

Quantity = Callable[[Curves, np.ndarray], np.ndarray]
"""Reads an array [times, cells] off curves, at the given times."""

Interval = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Standard errors, lower ends and upper ends."""

INTERVAL_COLUMNS = ("std_error", "ci_lower", "ci_upper")
DEFAULT_LEVEL = 0.95
_CHUNK_ENTRIES = 2**24
_STEP = 1e-5


class Uncertainty(Protocol):
    """The sampling error of a set of curves."""

    def interval(
        self,
        quantity: Quantity,
        times: np.ndarray,
        estimate: np.ndarray,
        ceiling: np.ndarray | float | None,
    ) -> Interval:
        """Give the interval of a quantity that lies between 0 and `ceiling`, if it has one."""

    def at_level(self, level: float) -> "Uncertainty":
        """Give the same errors, for intervals of another confidence level."""


@dataclass(frozen=True, eq=False)
class Resampled:
    """Percentile intervals from the curves of bootstrap replicates.

    If they are those of stand-ins, `centre` has the stand-ins' curves under the fit itself.
    """

    curves: Sequence[Any]
    level: float
    centre: Any = None

    def at_level(self, level: float) -> "Resampled":
        return replace(self, level=level)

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
            if self.centre is not None:
                with np.errstate(invalid="ignore"):
                    draws += estimate[part] - quantity(self.centre, times[part])
            out[:, part] = percentile_interval(draws, self.level)
        return out[0], out[1], out[2]


@dataclass(frozen=True, eq=False)
class Delta:
    """Delta-method intervals, for curves that are smooth in a step away from the estimate.

    A step whose variance is NaN spoils the quantities that it moves by more than ``slack`` times
    their standard error. Those that are ``signed`` have symmetric intervals.
    """

    curves: Callable[[np.ndarray], Any]
    covariance: np.ndarray
    slack: float = 0.0
    level: float = DEFAULT_LEVEL
    signed: bool = False

    def at_level(self, level: float) -> "Delta":
        return replace(self, level=level)

    def interval(
        self,
        quantity: Quantity,
        times: np.ndarray,
        estimate: np.ndarray,
        ceiling: np.ndarray | float | None,
    ) -> Interval:
        std_error = self.std_error(lambda curves: quantity(curves, times), estimate)
        if self.signed:
            return symmetric_interval(estimate, std_error, self.level)
        return wald_interval(estimate, std_error, ceiling, self.level)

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
        return np.where(spoiled | ~np.isfinite(estimate), np.nan, std_error)


@dataclass(frozen=True, eq=False)
class Unsettled:
    """The intervals of `spread`, less those of quantities that depend on where the search stopped.

    `other` has other values for the intensities that are infinite or undetermined.
    """

    spread: Uncertainty
    other: Any

    def at_level(self, level: float) -> "Unsettled":
        return replace(self, spread=self.spread.at_level(level))

    def interval(
        self,
        quantity: Quantity,
        times: np.ndarray,
        estimate: np.ndarray,
        ceiling: np.ndarray | float | None,
    ) -> Interval:
        interval = self.spread.interval(quantity, times, estimate, ceiling)
        with np.errstate(invalid="ignore"):
            change = np.abs(quantity(self.other, times) - estimate)
        # A change far below the standard error leaves the interval as good as it was.
        arbitrary = change > 0.01 * interval[0] + 1e-12 * np.abs(estimate)
        std_error, lower, upper = np.where(arbitrary, np.nan, interval)
        return std_error, lower, upper


def paired(a: Any, b: Any, curves: tuple[Curves, ...], signed: bool) -> Uncertainty:
    """Give the joint spread of two predictions of one fit, for quantities of a pair of `curves`."""
    both = list(zip((a, b), curves, strict=True))
    if isinstance(a, Unsettled) or isinstance(b, Unsettled):
        inner = paired(getattr(a, "spread", a), getattr(b, "spread", b), curves, signed)
        return Unsettled(inner, [getattr(spread, "other", own) for spread, own in both])
    if isinstance(a, Delta):
        return replace(a, curves=lambda step: (a.curves(step), b.curves(step)), signed=signed)
    centre = [spread.centre or own for spread, own in both] if a.centre or b.centre else None
    return Resampled(list(zip(a.curves, b.curves, strict=True)), a.level, centre)


def normal_quantile(level: float) -> float:
    """Give the number of standard errors on each side of a normal interval."""
    return NormalDist().inv_cdf(0.5 + level / 2)


def symmetric_interval(estimate: np.ndarray, std_error: np.ndarray, level: float) -> Interval:
    reach = normal_quantile(level) * std_error
    return std_error, estimate - reach, estimate + reach


def wald_interval(
    estimate: np.ndarray,
    std_error: np.ndarray,
    ceiling: np.ndarray | float | None = None,
    level: float = DEFAULT_LEVEL,
) -> Interval:
    """Give an interval that keeps in range: symmetric in the log, or the logit under a ceiling."""
    with np.errstate(all="ignore"):
        room = 1.0 if ceiling is None else 1 - estimate / ceiling
        # At either end of the range the standard error is only rounding.
        inside = (estimate > 0) & (np.asarray(room) > 1e-9)
        spread = normal_quantile(level) * std_error / (estimate * room)
        factor, room = np.exp(np.where(inside, spread, 0.0)), np.where(inside, room, 1.0)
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
        # NumPy cannot interpolate towards infinity, which a life expectancy may be.
        ends = np.quantile(np.clip(draws, -1e300, 1e300), [tail, 1 - tail], 0, method="weibull")
        lower, upper = np.where(np.abs(ends) > 1e280, ends * np.inf, ends)
        return draws.std(axis=0, ddof=1), lower, upper
