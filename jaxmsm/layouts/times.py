"""Columns of numbers, dates or durations, as time since an origin."""

import datetime
import numbers
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmsm.arrays import Bools, Floats, Ints
from jaxmsm.errors import DataError
from jaxmsm.files import dates, labelled
from jaxmsm.files.table import Table
from jaxmsm.layouts.records import ReadOptions
from jaxmsm.model.labels import listed, quoted, suggestion, text_of
from jaxmsm.problems import Problem, problem

# Programs with no infinity write a number such as 1e30. Nanoseconds since 1970 stay below this.
_INFINITE = 1e20
_FIRST_VISIT = ("first", "first visit", "first_visit", "first-visit")
_ORIGINS = (
    'a column such as the date of birth, a fixed date such as "2020-01-01", or "first" for '
    "each subject's first visit"
)
_REMEDIES = dict.fromkeys(
    ("number", "date"),
    "Correct them, or leave them empty. For dates in an unusual form, pass `date_format`, such as "
    '"%d.%m.%Y %H.%M" (in the command, --date-format).',
) | {"duration": "Correct them, or leave them empty."}


class ReadTimes(NamedTuple):
    """The times of some columns, [columns, rows]; their unit; and the rows that have problems."""

    values: Floats
    unit: str | None
    faulty: Bools
    problems: list[Problem]


def read_times(
    table: Table,
    positions: Sequence[int],
    subject: Ints | None,
    options: ReadOptions,
    of_visits: int | None = None,
) -> ReadTimes:
    """Read columns of times. `subject` is None where each row is a subject of its own.

    If only the first few columns hold visits, `of_visits` counts them.
    """
    columns = [table.plain(position) for position in positions]
    unit, origin = _unit(options.unit), _origin(table, options.origin)
    from_first = options.origin is not None and origin is None
    if from_first and subject is None:
        raise DataError("With one row for each subject, `origin` is a column or a fixed date.")
    columns += [] if origin is None else [origin]
    kind, date_format = _kind(table, columns, options)
    if kind == "date":
        if options.origin is None:
            raise DataError(
                f"The column {quoted(columns[0].name)} holds dates, so time needs an origin. Pass "
                f'`origin` (in the command, --origin): {_ORIGINS}. Pass `unit` too: "days", '
                '"months" or "years".'
            )
        read = dates.dates(columns, date_format)
        for values, _ in read[: len(positions)]:
            values[dates.never(values)] = np.inf
    else:
        read = [table.numbers(c) if kind == "number" else dates.durations(c) for c in columns]

    problems: list[Problem] = []
    faulty = np.zeros(len(table.frame), dtype=bool)

    def refuse(column: pd.Series, bad: Bools, title: str, remedy: str) -> None:
        faulty[:] |= bad
        problems.extend(bad_cells(column, bad, title, remedy))

    for column, (values, bad) in zip(columns, read, strict=True):
        np.copysign(np.inf, values, out=values, where=np.abs(values) >= _INFINITE)
        if len(column) != len(faulty) and not np.isfinite(values).all():
            raise DataError(f"origin={options.origin!r} is not a {kind}. It can be {_ORIGINS}.")
        refuse(column, bad, f"Cells that are not a {kind}", _REMEDIES[kind])
        if kind == "date":
            remedy = "Programs write such a date where there is none. Give it, or empty the cell."
            refuse(column, dates.placeholders(values), "Dates that look like placeholders", remedy)
    starts = table.matches(options.origin)[:1] if isinstance(options.origin, str) else []
    for position, (values, _) in zip([*positions, *starts], read, strict=False):
        shown = table.frame.iloc[:, position]
        bad = labelled.stand_ins(shown, table.plain(position)) & ~np.isnan(values)
        remedy = "Declare the code missing, or empty the cells. If it is a time, remove its label."
        refuse(shown, bad, "Times that are a code for no answer", remedy)

    values = np.array([values for values, _ in read[: len(positions)]])
    if options.origin is not None:
        given = np.fmin.reduce(values[:of_visits]) if from_first else read[-1][0]
        start = np.broadcast_to(given, faulty.shape)
        if subject is not None:
            start = least_of_subject(start, subject)
        if origin is not None and len(origin) == len(faulty):
            refuse(origin, np.isinf(given), "Infinite origins", "Correct or empty them.")
            if subject is not None:
                varies = (given > start) & (subject >= 0)
                refuse(origin, varies, "Origins that differ within a subject", "Give each one.")
            if "%y" in (date_format or ""):
                late = start > np.fmin.reduce(values) + 30 * dates.MICROSECONDS["years"]
                remedy = "A year of two digits below 69 is read as 20xx. Write the years in full."
                problems += bad_cells(origin, late, "Origins long after the visit", remedy)
        values = _since(values, start, kind, unit)
    if kind != "number":
        unit = unit or "days"
        values /= dates.MICROSECONDS[unit]
    return ReadTimes(values, unit, faulty, problems)


def bad_cells(column: pd.Series, bad: Bools, title: str, remedy: str) -> list[Problem]:
    """Report the cells of a column that are marked as bad."""

    def describe(row: int) -> str:
        cell = column.iloc[row]
        shown = "nothing" if cell is None or str(cell) in ("", "nan", "<NA>") else quoted(cell)
        return f"{quoted(column.name)} has {shown} in row {column.index[row]}."

    return problem(title, np.flatnonzero(bad), describe, remedy)


def infinite_times(column: pd.Series, times: Floats) -> list[Problem]:
    """Report the visits whose time is infinite."""
    return bad_cells(column, np.isinf(times), "Infinite times", "Correct or empty them.")


def _unit(unit: str | None) -> str | None:
    if unit is None:
        return None
    name = str(unit).strip().casefold().removesuffix("s") + "s"
    if name not in dates.MICROSECONDS:
        raise DataError(f"unit is one of {listed(dates.MICROSECONDS)}, and not {quoted(unit)}.")
    return name


def means_first_visit(name: object) -> bool:
    """Tell whether an `origin` or an `entered` stands for each subject's first visit."""
    return isinstance(name, str) and name.strip().casefold() in _FIRST_VISIT


def _origin(table: Table, origin: Any) -> pd.Series | None:
    """Give the origin as a column, or as one cell; None if there is none or it is a first visit."""
    if origin is None:
        return None
    if isinstance(origin, str) and table.matches(origin):
        return table.plain(table.locate([("origin", origin)])[0])
    if means_first_visit(origin):
        return None
    valid = str | numbers.Real | datetime.date | datetime.timedelta | np.datetime64
    if not isinstance(origin, valid) or not any(sign.isdigit() for sign in str(origin)):
        names = [text_of(name) for name in table.frame.columns]
        raise DataError(
            f"There is no column {quoted(origin)} for `origin`.{suggestion(origin, names)} The "
            f"origin is {_ORIGINS}."
        )
    return pd.Series([origin], table.frame.index[:1], name="origin")


def _kind(table: Table, columns: list[pd.Series], options: ReadOptions) -> tuple[str, str | None]:
    """Give what the columns hold, and the format of their dates if one is known."""
    if options.date_format is not None:
        return "date", options.date_format
    kinds = {dates.kind_of(column): column for column in reversed(columns)}
    kinds.pop("empty", None)
    if "number" in kinds and _are_compact_dates(table, kinds["number"]):
        if options.origin is not None:
            return "date", "%Y%m%d"
        if options.unit is None:
            raise DataError(
                f"The numbers in {quoted(kinds['number'].name)} look like dates, as 20200131 does. "
                f"If they are, pass `origin`: {_ORIGINS}. If they are not, pass their `unit`."
            )
    if len(kinds) > 1:
        held = " and ".join(f"{quoted(c.name)} holds a {kind}" for kind, c in kinds.items())
        raise DataError(
            f"The times and their origin must be of one kind, but {held}. Correct the column, or "
            "pass `date_format` for dates in an unusual form. Numbers need no origin."
        )
    return next(iter(kinds), "number"), None


def _are_compact_dates(table: Table, column: pd.Series) -> bool:
    if not any(re.fullmatch("[12][0-9]{7}", text_of(cell)) for cell in column.iloc[:20].tolist()):
        return False
    values = table.numbers(column)[0]
    values = values[np.isfinite(values)]
    year = values // 10_000
    month = values // 100 % 100
    day = values % 100
    valid = (abs(year - 2000) <= 200) & (abs(month - 6.5) < 6) & (abs(day - 16) <= 15)
    return bool((valid & (values % 1 == 0)).mean() > 0.99)


def least_of_subject(values: Floats, subject: Ints) -> Floats:
    """Give each row the least value on any of its subject's rows, passing over NaN."""
    least = np.full(subject.max() + 2, np.nan)
    np.fmin.at(least, subject, values)
    return least[subject]


def _since(values: Floats, start: Floats, kind: str, unit: str | None) -> Floats:
    with np.errstate(invalid="ignore"):
        elapsed = values - start
    known = np.abs(values[np.isfinite(values)])
    if kind != "number" or not known.any():
        return elapsed
    if unit in ("months", "years") and known.min() > 3000:
        raise DataError(
            f"Times such as {known[0]:g} look like a spreadsheet's count of days, and `unit` does "
            f'not convert numbers to {unit}. Save the columns as dates, or pass unit="days".'
        )
    # The difference of two large numbers keeps their rounding errors, which would split ties.
    return np.round(elapsed, min(14 - int(np.ceil(np.log10(known.max()))), 200))
