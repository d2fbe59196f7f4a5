"""Standard errors and intervals for any quantity that can be read off a set of curves."""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from jaxmsm.arrays import chunks
from jaxmsm.confidence import (
    DEFAULT_LEVEL,
    INTERVAL_COLUMNS,
    Interval,
    percentile_interval,
    symmetric_interval,
    wald_interval,
)
from jaxmsm.errors import ModelError
from jaxmsm.prediction.curves import Curves

Ceiling = np.ndarray | float | None
"""The most that a quantity can be, if it has a most."""

Quantity = Callable[[Curves, np.ndarray], np.ndarray]
"""Reads an array [times, cells] off curves, at the given times."""

_DRAWN_AT_ONCE = 2**24
STEP = 1e-5
# In place of a ceiling, it says that a quantity may be negative.
SIGNED = np.array(np.nan)
# Set while `derive` tries a function. Its argument's tables have no errors, so any are another's.
DERIVING = ContextVar("deriving", default=False)


class Uncertainty(Protocol):
    """The sampling error of a set of curves."""

    @property
    def level(self) -> float:
        """The confidence level of its intervals."""

    def interval(
        self,
        quantity: Quantity,
        times: np.ndarray,
        estimate: np.ndarray,
        ceiling: Ceiling,
    ) -> Interval:
        """Give the interval of a quantity that lies between 0 and `ceiling`, if it has one."""

    def at_level(self, level: float) -> "Uncertainty":
        """Give the same errors, for intervals of another confidence level."""


def with_interval(
    errors: Uncertainty | None,
    quantity: Quantity,
    times: np.ndarray,
    estimate: np.ndarray,
    ceiling: Ceiling,
) -> dict[str, np.ndarray]:
    """Give a table's `estimate`, and the columns of its interval if there are ``errors``."""
    if errors is not None and DERIVING.get():
        raise ModelError(
            "The function reads a fit or a prediction from outside, whose error would be left out. "
            "Take every table from its argument, as in lambda fit: fit.predict(...)."
        )
    interval = () if errors is None else errors.interval(quantity, times, estimate, ceiling)
    return dict(zip(("estimate", *INTERVAL_COLUMNS), (estimate, *interval), strict=False))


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
        ceiling: Ceiling,
    ) -> Interval:
        out = np.empty((3, *estimate.shape))
        at_once = _DRAWN_AT_ONCE // (len(self.curves) * max(estimate.shape[1], 1))
        for part in chunks(len(times), at_once):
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

    def paired(self, other: "Delta", signed: bool) -> "Delta":
        return replace(
            self, curves=lambda step: (self.curves(step), other.curves(step)), signed=signed
        )

    def interval(
        self,
        quantity: Quantity,
        times: np.ndarray,
        estimate: np.ndarray,
        ceiling: Ceiling,
    ) -> Interval:
        slopes = np.zeros((len(self.determined), *estimate.shape))
        # An intensity may be infinite, as at time 0, and then has no standard error.
        with np.errstate(invalid="ignore", over="ignore"):
            for row, step in enumerate(
                STEP * np.eye(len(slopes)) if np.isfinite(estimate).any() else ()
            ):
                up = quantity(self.curves(step), times)
                down = quantity(self.curves(-step), times)
                slopes[row] = (up - down) / (2 * STEP)
        std_error = delta_error(slopes, self.determined, estimate)
        if self.signed or ceiling is SIGNED:
            return symmetric_interval(estimate, std_error, self.level, self.df)
        return wald_interval(estimate, std_error, ceiling, self.level, self.df)


def delta_error(slopes: np.ndarray, determined: np.ndarray, estimate: np.ndarray) -> np.ndarray:
    """Give the standard error from the slopes along each direction, on the first axis."""
    with np.errstate(invalid="ignore", over="ignore"):
        std_error = np.sqrt((slopes[determined] ** 2).sum(axis=0))
        size = np.abs(estimate)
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

    @property
    def level(self) -> float:
        return self.inner.level

    def at_level(self, level: float) -> "Unsettled":
        return replace(self, inner=self.inner.at_level(level))

    def interval(
        self,
        quantity: Quantity,
        times: np.ndarray,
        estimate: np.ndarray,
        ceiling: Ceiling,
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
        ceiling: Ceiling,
    ) -> Interval:
        std_error, lower, upper = self.inner.interval(quantity, times, estimate, ceiling)
        for near, far in (
            (quantity(a, times), quantity(b, times)) for a, b in self.limits(self.level)
        ):
            grows = np.abs(far) > 1.5 * np.abs(near)
            fades = np.abs(far) < np.abs(near) / 1.5
            # What is only rounding in the fit itself stays so.
            grows &= np.abs(near) > np.maximum(np.abs(estimate), 1e-9)
            limit = np.select([grows, fades], [np.copysign(np.inf, far), 0.0], far)
            lower, upper = np.minimum(lower, limit), np.maximum(upper, limit)
            std_error = np.where(grows, np.nan, std_error)
        return std_error, lower, upper


@dataclass(frozen=True, eq=False)
class Joined:
    """The intervals of ``inner`` for one quantity, with an independent ``std_error`` added.

    On each side the two reaches add in squares (Zou and Donner 2008).
    """

    inner: Uncertainty
    std_error: np.ndarray
    signed: bool

    @classmethod
    def of(
        cls, inner: Uncertainty, estimate: np.ndarray, stepped: list[np.ndarray], signed: bool
    ) -> "Joined":
        """Take the quantity after a `STEP` along each direction of the other error."""
        with np.errstate(invalid="ignore"):
            return cls(inner, np.linalg.norm(np.array(stepped) - estimate, axis=0) / STEP, signed)

    @property
    def level(self) -> float:
        return self.inner.level

    def at_level(self, level: float) -> "Joined":
        return replace(self, inner=self.inner.at_level(level))

    def interval(
        self,
        quantity: Quantity,
        times: np.ndarray,
        estimate: np.ndarray,
        ceiling: Ceiling,
    ) -> Interval:
        std_error, *own = self.inner.interval(quantity, times, estimate, ceiling)
        if self.signed or ceiling is SIGNED:
            other = symmetric_interval(estimate, self.std_error, self.level)[1:]
        else:
            other = wald_interval(estimate, self.std_error, ceiling, self.level)[1:]
        with np.errstate(invalid="ignore"):
            below, above = np.hypot(own - estimate, other - estimate)
            return np.hypot(std_error, self.std_error), estimate - below, estimate + above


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
    if not isinstance(a, Resampled):
        return a.paired(b, signed)
    centre = [each.centre or fitted for each, fitted in both] if a.centre or b.centre else None
    return Resampled(list(zip(a.curves, b.curves, strict=True)), a.level, centre, a.df)
