"""Standard errors and intervals for any quantity that can be read off a set of curves.

With clusters, ``df`` is their number less one, and the t distribution takes the normal's place.
Otherwise it is infinite.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.special import chdtrc, fdtrc, ndtr, stdtr, stdtrit

from jaxmsm.prediction.curves import Curves

Quantity = Callable[[Curves, np.ndarray], np.ndarray]
"""Reads an array [times, cells] off curves, at the given times."""

Interval = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Standard errors, lower ends and upper ends."""

INTERVAL_COLUMNS = ("std_error", "ci_lower", "ci_upper")
DEFAULT_LEVEL = 0.95
_CHUNK_ENTRIES = 2**24
STEP = 1e-5
# In place of a ceiling, it says that a quantity may be negative.
SIGNED = np.array(np.nan)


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
    df: float = np.inf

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
            out[:, part] = percentile_interval(draws, self.level, self.df)
        return out[0], out[1], out[2]


@dataclass(frozen=True, eq=False)
class Delta:
    """Delta-method intervals, for curves that are smooth in a step away from the estimate.

    The step has one coordinate for each direction. Those that are ``determined`` are independent,
    with a variance of 1. Any other spoils the quantities that it moves by more than a hundredth of
    their standard error. Quantities that are ``signed`` have symmetric intervals.
    """

    curves: Callable[[np.ndarray], Any]
    determined: np.ndarray
    level: float = DEFAULT_LEVEL
    signed: bool = False
    df: float = np.inf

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
        if self.signed or ceiling is SIGNED:
            return symmetric_interval(estimate, std_error, self.level, self.df)
        return wald_interval(estimate, std_error, ceiling, self.level, self.df)

    def std_error(self, read: Callable[[Any], np.ndarray], estimate: np.ndarray) -> np.ndarray:
        """Give the standard error of what is read off the curves."""
        slopes = np.zeros((len(self.determined), *estimate.shape))
        # An intensity may be infinite, as at time 0, and then has no standard error.
        with np.errstate(invalid="ignore", over="ignore"):
            for row, step in enumerate(STEP * np.eye(len(slopes) * np.isfinite(estimate).any())):
                slopes[row] = (read(self.curves(step)) - read(self.curves(-step))) / (2 * STEP)
        return delta_error(slopes, self.determined, estimate)


def delta_error(slopes: np.ndarray, determined: np.ndarray, estimate: np.ndarray) -> np.ndarray:
    """Give the standard error from the slopes along each direction, on the first axis."""
    with np.errstate(invalid="ignore", over="ignore"):
        std_error, size = np.sqrt((slopes[determined] ** 2).sum(axis=0)), np.abs(estimate)
        rounding = 1e-8 * size + 1e-10 * size[np.isfinite(size)].max(initial=0.0)
        spoiled = (np.abs(slopes[~determined]) > rounding + 0.01 * std_error).any(axis=0)
    return np.where(spoiled | ~np.isfinite(estimate), np.nan, std_error)


@dataclass(frozen=True, eq=False)
class Unsettled:
    """The intervals of ``inner``, less those of quantities that depend on where the search stopped.

    ``other`` has the curves of a search that had gone on further, by this share of a ``step``
    that matters.
    """

    inner: Uncertainty
    other: Any
    step: float = 1.0

    def at_level(self, level: float) -> "Unsettled":
        return replace(self, inner=self.inner.at_level(level))

    def interval(
        self,
        quantity: Quantity,
        times: np.ndarray,
        estimate: np.ndarray,
        ceiling: np.ndarray | float | None,
    ) -> Interval:
        interval = self.inner.interval(quantity, times, estimate, ceiling)
        with np.errstate(invalid="ignore"):
            change = np.abs(quantity(self.other, times) - estimate)
        # A change far below the standard error leaves the interval as good as it was.
        arbitrary = change > 0.01 * self.step * interval[0] + 1e-12 * np.abs(estimate)
        std_error, lower, upper = np.where(arbitrary, np.nan, interval)
        return std_error, lower, upper


@dataclass(frozen=True, eq=False)
class Unbounded:
    """The intervals of ``inner``, widened to hold what rates at their extremes would give.

    Each of the ``limits`` for a level is a pair of curves: with some rates as high as the data
    allow, and with those rates larger still if they have no bound. A quantity that goes on changing
    from one to the other has no bound either.
    """

    inner: Uncertainty
    limits: Callable[[float], Sequence[tuple[Any, Any]]]
    level: float

    def at_level(self, level: float) -> "Unbounded":
        return replace(self, inner=self.inner.at_level(level), level=level)

    def interval(
        self,
        quantity: Quantity,
        times: np.ndarray,
        estimate: np.ndarray,
        ceiling: np.ndarray | float | None,
    ) -> Interval:
        std_error, lower, upper = self.inner.interval(quantity, times, estimate, ceiling)
        for near, far in (
            (quantity(a, times), quantity(b, times)) for a, b in self.limits(self.level)
        ):
            grows, fades = np.abs(far) > 1.5 * np.abs(near), np.abs(far) < np.abs(near) / 1.5
            # What is only rounding in the fit itself stays so.
            grows &= np.abs(near) > np.maximum(np.abs(estimate), 1e-9)
            limit = np.select([grows, fades], [np.copysign(np.inf, far), 0.0], far)
            lower, upper = np.minimum(lower, limit), np.maximum(upper, limit)
            std_error = np.where(grows, np.nan, std_error)
        return std_error, lower, upper


def paired(a: Any, b: Any, curves: tuple[Curves, ...], signed: bool) -> Uncertainty:
    """Give the joint uncertainty of two predictions of one fit, whose `curves` are a pair."""
    both = list(zip((a, b), curves, strict=True))
    if isinstance(a, Unsettled):
        return Unsettled(paired(a.inner, b.inner, curves, signed), (a.other, b.other), a.step)
    if isinstance(a, Unbounded):

        def limits(level: float) -> list[Any]:
            pairs = zip(a.limits(level), b.limits(level), strict=True)
            return [tuple(zip(*pair, strict=True)) for pair in pairs]

        return Unbounded(paired(a.inner, b.inner, curves, signed), limits, a.level)
    if isinstance(a, Delta):
        return replace(a, curves=lambda step: (a.curves(step), b.curves(step)), signed=signed)
    centre = [each.centre or own for each, own in both] if a.centre or b.centre else None
    return Resampled(list(zip(a.curves, b.curves, strict=True)), a.level, centre, a.df)


def critical_value(level: float, df: float = np.inf) -> float:
    """Give the number of standard errors on each side of an interval."""
    chance = 0.5 + level / 2
    return NormalDist().inv_cdf(chance) if np.isinf(df) else float(stdtrit(df, chance))


def two_sided_p(ratios: np.ndarray, df: float = np.inf) -> np.ndarray:
    """Give the p-values of some estimates over their standard errors."""
    below = -np.abs(ratios)
    return np.asarray(2 * (ndtr(below) if np.isinf(df) else stdtr(df, below)))


def percentile_tail(level: float, df: float = np.inf) -> float:
    """Give the share of draws beyond each end of an interval.

    Draws that are normal then give the interval of the t distribution.
    """
    return (1 - level) / 2 if np.isinf(df) else float(ndtr(-critical_value(level, df)))


def symmetric_interval(
    estimate: np.ndarray, std_error: np.ndarray, level: float, df: float = np.inf
) -> Interval:
    reach = critical_value(level, df) * std_error
    return std_error, estimate - reach, estimate + reach


def wald_interval(
    estimate: np.ndarray,
    std_error: np.ndarray,
    ceiling: np.ndarray | float | None = None,
    level: float = DEFAULT_LEVEL,
    df: float = np.inf,
) -> Interval:
    """Give an interval that keeps in range: symmetric in the log, or the logit under a ceiling."""
    with np.errstate(all="ignore"):
        room = 1.0 if ceiling is None else 1 - estimate / ceiling
        # At either end of the range the standard error is only rounding.
        inside = (estimate > 0) & (np.asarray(room) > 1e-9)
        spread = critical_value(level, df) * std_error / (estimate * room)
        factor, room = np.exp(np.where(inside, spread, 0.0)), np.where(inside, room, 1.0)
        lower = estimate / (1 + room * (factor - 1))
        upper = estimate / (1 - room + room / factor)
    unknown = np.isnan(std_error)
    lower, upper = (np.where(unknown, np.nan, end) for end in (lower, upper))
    return std_error, lower, upper


def percentile_interval(draws: np.ndarray, level: float, df: float = np.inf) -> Interval:
    """Give the standard deviation and the percentile interval over the first axis.

    The quantile at p is the (replicates + 1) p-th smallest value. NumPy's default rule would
    make a 95% interval from 99 replicates a 93% one.
    """
    tail = percentile_tail(level, df)
    with np.errstate(invalid="ignore", over="ignore"):
        # NumPy cannot interpolate towards infinity, which a life expectancy may be.
        ends = np.quantile(np.clip(draws, -1e300, 1e300), [tail, 1 - tail], 0, method="weibull")
        lower, upper = np.where(np.abs(ends) > 1e280, ends * np.inf, ends)
        return draws.std(axis=0, ddof=1), lower, upper


class WaldTest(NamedTuple):
    """The squared distance from no effect, its degrees of freedom, and the p-value."""

    statistic: float
    df: int
    p_value: float


def joint_test(values: np.ndarray, covariance: np.ndarray, df: float = np.inf) -> WaldTest | None:
    """Test that some estimates are zero, if any of them varies.

    Their covariance may be singular. The statistic is chi-squared, or with clusters Hotelling's T²
    for two samples. Its p-value is NaN if the clusters are too few for so many estimates.
    """
    if not (free := np.diag(covariance) > 0).any():
        return None
    sizes = np.sqrt(np.diag(covariance)[free])
    variances, axes = np.linalg.eigh(covariance[np.ix_(free, free)] / np.outer(sizes, sizes))
    kept = variances > 1e-9
    statistic = float(((values[free] / sizes @ axes[:, kept]) ** 2 / variances[kept]).sum())
    rank = int(kept.sum())
    if np.isinf(df):
        return WaldTest(statistic, rank, float(chdtrc(rank, statistic)))
    # Two arms of clusters leave one degree of freedom fewer, which matters in a test of several.
    left = df if rank == 1 else df - rank
    ratio = statistic * left / (df * rank)
    return WaldTest(statistic, rank, float(fdtrc(rank, left, ratio)) if left >= 1 else np.nan)
