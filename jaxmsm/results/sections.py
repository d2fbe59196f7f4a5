"""What a kind of fit says of itself in the report, as plain text and tidy tables."""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd


class Check(NamedTuple):
    """A check of the first-order conditions that is apart from the rule that stopped the fit."""

    satisfied: bool
    violation: float
    limit: float


class Section(NamedTuple):
    """A table for one `part` of the page.

    With `estimate`, and a `time` or a `start` and an `end`, it is laid out by those and by
    transition. Any other keeps its rows.
    """

    name: str
    part: Literal["intensities", "computation"]
    caption: str
    table: pd.DataFrame


class Sections(NamedTuple):
    """A fit's own parts of the report.

    `shape` ends the sentence "The rate of each move, its intensity, …", and `at_risk` stands in
    "the subjects under observation who are … each state". `computation` follows the log-likelihood,
    and `credit` ends the page. `effects` says what covariates do, and `plot` draws the intensities.
    """

    shape: str = "was estimated from the visits."
    at_risk: str = "last seen in"
    check: Check | None = None
    computation: str = ""
    credit: str = ""
    tables: tuple[Section, ...] = ()
    effects: str = (
        "Covariates multiply these rates by the same factor at all times (proportional hazards)."
    )
    plot: Callable[..., object] | None = None


def round_times(first: float, last: float) -> np.ndarray:
    """Choose at most seven round times within the follow-up."""
    power = 10.0 ** math.floor(math.log10((last - first) / 7))
    step = next(k * power for k in (1, 2, 5, 10, 20) if k * power * 7 >= last - first)
    multiples = np.arange(math.floor(first / step) + 1, math.ceil(last / step) + 1)
    # Through text, so that 3 × 0.1 is the 0.3 at which a visit took place.
    times = np.array([float(f"{k * step:.15g}") for k in multiples])
    return times[(times > first) & (times <= last)]


def time_text(time: float) -> str:
    """Show a time with the digits that tell it apart, and no exponent."""
    return number_text(time, 6 if abs(time) < 1e3 else 9, trim=True)


def number_text(value: float, digits: int = 3, trim: bool = False) -> str:
    """Show so many significant digits. `trim` drops the zeros at the end."""
    if math.isnan(value):
        return "–"
    if math.isinf(value):
        return "∞" if value > 0 else "−∞"
    if value == 0 or abs(value) >= 10**digits:
        return f"{value:.0f}" if abs(value) < 1e15 else f"{value:.2e}"
    if abs(value) < 1e-6:
        return f"{value:.2e}"
    text = f"{value:.{max(digits - 1 - math.floor(math.log10(abs(value))), 0)}f}"
    return text.rstrip("0").rstrip(".") if trim and "." in text else text
