"""What a kind of fit says of itself in the report, as plain text and tidy tables."""

import math
from typing import Literal, NamedTuple

import pandas as pd


class Check(NamedTuple):
    """A check of the first-order conditions that is apart from the rule that stopped the fit."""

    satisfied: bool
    violation: float
    limit: float


class Section(NamedTuple):
    """A table for one `part` of the page.

    With `start`, `end` and `estimate` it is laid out by period and transition. Any other is shown
    as it is.
    """

    name: str
    part: Literal["intensities", "computation"]
    caption: str
    table: pd.DataFrame


class Sections(NamedTuple):
    """A fit's own parts of the report.

    `shape` ends the sentence "The rate of each move, its intensity, …", and `at_risk` stands in
    "the subjects under observation who are … each state". `computation` follows the log-likelihood,
    and `credit` ends the page.
    """

    shape: str = "was estimated from the visits."
    at_risk: str = "last seen in"
    check: Check | None = None
    computation: str = ""
    credit: str = ""
    tables: tuple[Section, ...] = ()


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
