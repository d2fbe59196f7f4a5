"""Dates and durations, in microseconds, however they were stored or typed."""

import datetime
import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from jaxmsm.arrays import Bools, Floats
from jaxmsm.errors import DataError
from jaxmsm.files.cells import distinct, is_missing
from jaxmsm.model.labels import quoted, text_of

_DAY = 86_400e6
MICROSECONDS = {
    "seconds": 1e6, "minutes": 60e6, "hours": 3_600e6, "days": _DAY, "weeks": 7 * _DAY,
    "months": 365.25 / 12 * _DAY, "years": 365.25 * _DAY,
}  # fmt: skip

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_NAME = rf"(?P<m>{'|'.join(_MONTHS)})[a-z]*\.?"
_CLOCK = r"(?:[T :,]+(?P<clock>[0-9]{1,2}:[0-9]{2}.*))?"
_NUMERIC = re.compile(r"([0-9]{1,2})([-/.]) ?([0-9]{1,2})\2 ?([0-9]{4}|[0-9]{2})" + _CLOCK)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_CLEAR = [
    re.compile(_WEEKDAY + pattern + _CLOCK, re.IGNORECASE)
    for pattern in (
        r"(?P<y>[0-9]{4})[-/.年] ?(?P<m>[0-9]{1,2})[-/.月] ?(?P<d>[0-9]{1,2})[日.]?",
        r"(?P<y>[0-9]{4})[-/](?P<m>[0-9]{2})(?P<d>)",
        r"(?P<m>[0-9]{1,2})[-/](?P<y>[0-9]{4})(?P<d>)",
        rf"{_NAME}[- ]?(?P<y>[0-9]{{4}})(?P<d>)",
        rf"(?P<d>[0-9]{{1,2}})(?:st|nd|rd|th|\.)?[- /]?{_NAME}[- /,]*(?P<y>[0-9]{{4}}|[0-9]{{2}})",
        rf"{_NAME} (?P<d>[0-9]{{1,2}})(?:st|nd|rd|th)?,? (?P<y>[0-9]{{4}})",
    )
]
# What spreadsheets and databases write for a date that is unknown, or has not come yet.
_PLACEHOLDERS = [
    "0001-01-01", "1582-10-14", "1753-01-01", "1800-01-01", "1899-12-30", "1899-12-31",
    "1900-01-01", "2099-01-01", "2099-12-31", "2100-01-01", "2100-12-31",
]  # fmt: skip
_ZONED = re.compile(r"(.*:[0-9]{2}(?:\.[0-9]+)?) ?(?:Z|UTC|GMT|[+-][0-9]{2}(?::?[0-9]{2})?)")
_SPAN = re.compile(r"([+-]?[0-9]+\.?[0-9]*) ?(second|minute|hour|day|week|month|year)s?", re.I)
_STOPWATCH = re.compile(r"(-?[0-9]+ days?,? \+?)?[0-9]+:[0-9]{2}:[0-9]{2}(\.[0-9]+)?|P[0-9.DTHMS]+")


def kind_of(column: pd.Series) -> str:
    """Say whether a column mostly holds a "number", a "date" or a "duration"; or is "empty"."""
    if column.dtype.kind in "Mm" or isinstance(column.dtype, pd.PeriodDtype):
        return "duration" if column.dtype.kind == "m" else "date"
    if column.dtype.kind in "iufb":
        return "empty" if column.isna().all() else "number"
    kinds: list[str] = []
    for cell in distinct(column)[1]:
        if len(kinds) == 200:
            break
        text = _text(cell)
        if isinstance(cell, datetime.date | np.datetime64) or looks_like_date(text):
            kinds.append("date")
        elif _is_span(cell) or _SPAN.fullmatch(text) or _STOPWATCH.fullmatch(text):
            kinds.append("duration")
        elif not is_missing(text) and not _infinity(text):
            kinds.append("number")
    return max(("number", "date", "duration"), key=kinds.count) if kinds else "empty"


def _text(cell: object) -> str:
    """Spell a cell plainly. A period, such as a month, is its first moment."""
    cell = cell.start_time if isinstance(cell, pd.Period) else cell
    return unicodedata.normalize("NFKC", text_of(cell))


def _infinity(text: str) -> float:
    """Give the infinity that R and databases write for an open end, or 0 for any other text."""
    match = len(text) < 10 and re.fullmatch(r"([+-]?)inf(inity)?", text, re.IGNORECASE)
    return float(f"{match[1]}inf") if match else 0.0


def _is_span(cell: Any) -> bool:
    return isinstance(cell, datetime.timedelta | np.timedelta64)


def looks_like_date(text: str) -> bool:
    """Tell whether text has the form of a date."""
    return any(pattern.fullmatch(text) for pattern in (_NUMERIC, *_CLEAR))


def _microseconds(values: Any) -> Floats:
    """Give dates or durations as floats, which hold microseconds exactly for 285 years."""
    array = np.asarray(values)
    whole = array.astype(f"{array.dtype.kind}8[us]").astype(np.int64)
    return np.where(np.isnat(array), np.nan, whole.astype(float))


def durations(column: pd.Series) -> tuple[Floats, Bools]:
    """Give a column's durations, and which cells hold something else."""
    if column.dtype.kind == "m":
        return _microseconds(column.astype("m8[us]")), np.zeros(len(column), dtype=bool)
    codes, cells = distinct(column)
    values = np.full(len(cells) + 1, np.nan)
    bad = np.zeros(len(cells) + 1, dtype=bool)
    for i, cell in enumerate(cells):
        text = _text(cell)
        if end := _infinity(text.partition(" ")[0]):
            values[i] = end
        elif span := _SPAN.fullmatch(text):
            values[i] = float(span[1]) * MICROSECONDS[span[2].lower() + "s"]
        # pandas would read the month of "P1M" as a minute.
        elif _is_span(cell) or (_STOPWATCH.fullmatch(text) and not re.match("P[^T]*M", text)):
            parsed = pd.to_timedelta(cell if _is_span(cell) else text, errors="coerce")
            values[i] = np.nan if parsed is pd.NaT else parsed / pd.Timedelta(1, "us")
        bad[i] = np.isnan(values[i]) and not is_missing(text)
    return values[codes], bad[codes]


def dates(columns: Sequence[pd.Series], date_format: str | None) -> list[tuple[Floats, Bools]]:
    """Give each column's dates, and which cells hold something else.

    The columns come together because one may show whether the others put the day first.
    """
    stored = [column.dtype.kind == "M" for column in columns]
    coded = [None if ready else distinct(c) for c, ready in zip(columns, stored, strict=True)]
    texts = [[] if pair is None else [*map(_text, pair[1])] for pair in coded]
    zoned = all(
        isinstance(column.dtype, pd.DatetimeTZDtype) or any(map(_ZONED.fullmatch, some[:200]))
        for column, some in zip(columns, texts, strict=True)
    )
    # Beside dates with no zone, the clock on the wall is the one to compare.
    if not zoned and date_format is None:
        texts = [[m[1] if (m := _ZONED.fullmatch(t)) else t for t in some] for some in texts]
    day_first = date_format is None and _day_first([text for some in texts for text in some])
    results = []
    for column, pair, written in zip(columns, coded, texts, strict=True):
        if pair is None:
            if not isinstance(column.dtype, np.dtype | pd.DatetimeTZDtype):
                column = pd.Series(pd.to_datetime(column.tolist()))
            naive = column.dt.tz_convert(None) if zoned else column.dt.tz_localize(None)
            results.append((_microseconds(naive), np.zeros(len(column), dtype=bool)))
        else:
            _refuse_half_converted(column, pair[1], written)
            values = np.append(_parse(written, date_format, day_first=day_first), np.nan)
            bad = np.isnan(values) & np.array([*(not is_missing(t) for t in written), False])
            results.append((values[pair[0]], bad[pair[0]]))
    return results


def never(values: Floats) -> Bools:
    """Tell which dates lie in the year 9999, as the end of a period that is still open does."""
    return values >= _microseconds(np.datetime64("9999-01-01"))


def placeholders(values: Floats) -> Bools:
    """Tell which dates stand for none: those that programs write, far from every other."""
    days = _microseconds(np.array(_PLACEHOLDERS, dtype="M8[D]"))
    known = np.isfinite(values)
    distant = values >= _microseconds(np.datetime64("2500-01-01"))
    suspect = known & (np.isin(np.floor(values / _DAY) * _DAY, days) | distant)
    others = values[known & ~suspect]
    reach = 10 * MICROSECONDS["years"]
    if not others.size:
        return np.zeros(len(values), dtype=bool)
    return suspect & ((values < others.min() - reach) | (values > others.max() + reach))


def _refuse_half_converted(column: pd.Series, cells: list[Any], texts: list[str]) -> None:
    """Refuse dates that a spreadsheet set to the other order of day and month has opened.

    It swaps the two wherever it can, and leaves as text just the dates with a day above 12.
    """
    stored = [cell for cell in cells if isinstance(cell, datetime.date)]
    if sum(date.day != date.month for date in stored) < 3 or any(d.day > 12 for d in stored):
        return
    left = [match for match in map(_NUMERIC.fullmatch, texts) if match]
    if 4 * len(left) >= len(stored) and all(max(int(m[1]), int(m[3])) > 12 for m in left):
        raise DataError(
            f"In the column {quoted(column.name)}, dates with a day above 12 are text, such as "
            f"{quoted(left[0][0])}, and the others are stored as dates. A spreadsheet does this "
            "when it expects the other order of day and month, and it has then swapped the two "
            "in the stored dates. Use the file from before it was opened, or if the stored dates "
            "are right, make the others dates too."
        )


def _day_first(texts: list[str]) -> bool:
    """Decide the order of day and month from the dates that can be read in only one way."""
    found = [match for match in map(_NUMERIC.fullmatch, texts) if match]
    days = sum(int(match[1]) > 12 for match in found)
    months = sum(int(match[3]) > 12 for match in found)
    short = [match for match in found if len(match[4]) == 2]
    either = [] if days or months else [m for m in found if int(m[1]) != int(m[3])]
    for match in (short or either)[:1]:
        sign, year = match[2], "%y" if short else "%Y"
        clock = " %H:%M" + ":%S" * (match["clock"].count(":") > 1) if match["clock"] else ""
        doubt = "has a year of two digits" if short else "may have the day or the month first"
        raise DataError(
            f"The date {quoted(match[0])} {doubt}, so it is ambiguous. Pass "
            f'date_format="%d{sign}%m{sign}{year}{clock}" for the day first, or '
            f'"%m{sign}%d{sign}{year}{clock}" for the month first (in the command, --date-format).'
        )
    return days >= months


def _parse(texts: list[str], date_format: str | None, *, day_first: bool) -> Floats:
    def read(cells: list[str], form: str) -> Floats:
        parsed = pd.to_datetime(pd.Index(cells, object), format=form, errors="coerce", utc=True)
        return _microseconds(parsed.tz_convert(None))

    values = np.full(len(texts), np.nan)
    if date_format is not None:
        try:
            # Every date holds a digit; "now" and "today" do not, and pandas would accept them.
            values = read([t if re.search("[0-9]", t) else "" for t in texts], date_format)
        except (ValueError, re.error) as error:
            raise DataError(f"date_format={date_format!r} is not valid: {error}") from None
    # A date that can be read in only one way needs no format, as a spreadsheet's own cells show.
    rest = np.flatnonzero(np.isnan(values))
    order = day_first if date_format is None else None
    standard = [_standard(texts[i], day_first=order) for i in rest]
    values[rest] = read(standard, "ISO8601")
    for i, text in zip(rest, standard, strict=True):
        if not text:
            values[i] = _infinity(texts[i]) or np.nan
        elif np.isnan(values[i]) and not "1678" <= text < "2262":
            # Before version 3, pandas reads no date outside these years.
            with suppress(ValueError):
                values[i] = _microseconds(np.datetime64(text[:10]))
    return values


def _standard(text: str, *, day_first: bool | None) -> str:
    """Rewrite a date in the ISO order, or give "" if it is none."""
    match = _NUMERIC.fullmatch(text)
    if match and day_first is not None:
        day, month = (match[1], match[3]) if day_first else (match[3], match[1])
        year = match[4]
    elif match := next(filter(None, (pattern.fullmatch(text) for pattern in _CLEAR)), None):
        year = match["y"]
        month = match["m"].lower()
        day = match["d"] or "1"
        month = str(_MONTHS.index(month) + 1) if month in _MONTHS else month
        if len(year) == 2:
            if day_first is None:
                return ""
            raise DataError(
                f"The date {quoted(text)} has a year of two digits, so it is ambiguous. Pass its "
                'date_format, such as "%d-%b-%y" (in the command, --date-format).'
            )
    else:
        return ""
    clock = re.sub(" ?(UTC|GMT)$", "", match["clock"] or "00:00")
    if half := re.fullmatch(r"([0-9]+)(:[0-9:.]+) ?([ap])m", clock, re.IGNORECASE):
        clock = f"{int(half[1]) % 12 + 12 * (half[3] in 'pP')}{half[2]}"
    return f"{year}-{month:0>2}-{day:0>2} {'0' * (clock[1] == ':')}{clock}"
