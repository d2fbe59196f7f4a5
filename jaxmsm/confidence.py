"""Confidence intervals and Wald tests, from estimates and their errors or draws.

With clusters, ``df`` is their number less one, and the t distribution takes the normal's place.
Otherwise it is infinite.
"""

from collections.abc import Mapping
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, fdtrc, ndtr, stdtr, stdtrit

Interval = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Standard errors, lower ends and upper ends."""

INTERVAL_COLUMNS = ("std_error", "ci_lower", "ci_upper")
DEFAULT_LEVEL = 0.95
# Allowing for the choice of a penalty can widen a variance past the penalty's own.
_LEAST_SHARE = 1e-3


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
        factor = np.exp(np.where(inside, spread, 0.0))
        room = np.where(inside, room, 1.0)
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
    """The squared distance from no effect, its degrees of freedom, and the p-value.

    Under a penalty the degrees of freedom need not be whole.
    """

    statistic: float
    df: float
    p_value: float


def differences(names: list[int], counterparts: Mapping[int, int]) -> np.ndarray:
    """Give contrasts of some estimates: each less its counterpart, or alone if it has none."""
    each = np.eye(len(names))
    less = [each[names.index(counterparts[x])] if x in counterparts else 0 * each[0] for x in names]
    return each - np.reshape(less, each.shape)


def joint_test(
    values: np.ndarray,
    covariance: np.ndarray,
    df: float = np.inf,
    penalties: np.ndarray | None = None,
    contrasts: np.ndarray | None = None,
) -> WaldTest | None:
    """Test that some estimates, or the rows of ``contrasts`` of them, are zero, if any varies.

    Their covariance may be singular. The statistic is chi-squared, or with clusters Hotelling's T²
    for two samples. Its p-value is NaN if the clusters are too few for so many estimates.

    ``penalties`` has the strength of any ridge on each estimate. With no effect, a shrunk estimate
    varies by only the data's share of its variance. The statistic is then a sum of chi-squares with
    those shares as weights, and is scaled to the chi-square of the same mean and variance
    (Satterthwaite 1946).
    """
    contrasts = np.eye(len(values)) if contrasts is None else contrasts
    tested = contrasts @ covariance @ contrasts.T
    if not (free := np.diag(tested) > 0).any():
        return None
    sizes = np.sqrt(np.diag(tested)[free])
    variances, axes = np.linalg.eigh(tested[np.ix_(free, free)] / np.outer(sizes, sizes))
    kept = variances > 1e-9
    to_standard = contrasts[free].T / sizes @ axes[:, kept] / np.sqrt(variances[kept])
    statistic = float(((values @ to_standard) ** 2).sum())
    rank: float = int(kept.sum())
    if penalties is not None and penalties.any():
        errors = covariance @ to_standard
        shares = np.maximum(1 - np.linalg.eigvalsh(errors.T * penalties @ errors), _LEAST_SHARE)
        scale = shares @ shares / shares.sum()
        statistic, rank = float(statistic / scale), float(shares.sum() / scale)
    if np.isinf(df):
        return WaldTest(statistic, rank, float(chdtrc(rank, statistic)))
    # Two arms of clusters leave one degree of freedom fewer, which matters in a test of several.
    left = df if rank == 1 else df - rank
    ratio = statistic * left / (df * rank)
    return WaldTest(statistic, rank, float(fdtrc(rank, left, ratio)) if left >= 1 else np.nan)
