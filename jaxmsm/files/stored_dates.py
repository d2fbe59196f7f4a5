"""Dates that statistical programs store as numbers, and mark only by a format for display.

A format that shows part of a date, such as the month and year, still holds the whole date.
"""

import re
from typing import Any

import numpy as np
import pandas as pd

from jaxmsm.arrays import Floats

DAY = 86_400
# Each is matched to a format's name, less its width. The first kind that matches holds.
_SAS = {
    "moment": r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC|WEEKV)|NLDATM[A-Z]*"
    r"|([BE]|IS|ND)8601(D[NTXZ]|LX)|[A-Z]{3}DFDT|JDATETIME|JNENGOTW?",
    "date": r"DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|(WORD|WEEK)DAT[EX]"
    r"|NLDATE[A-Z]*|[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)|([BE]|IS|ND)8601DA|JULIAN|JULDAY"
    r"|PDJUL[GI]|DAY|DOWNAME|WEEKDAY|MONNAME|MONTH|QTRR?|YEAR|(YY)?WEEK[UVW]|YYQZ|MINGUO|NENGO"
    r"|JNENGO|JDATE[A-Z]*|HDATE|HEBDATE|XYYMMDD",
    "duration": r"TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|NLTIME|NLTIMAP|JTIME[HMSW]+"
    r"|([BE]|IS|ND)8601(T[MXZ]|LZ)",
}
# WKDAY and MONTH are no dates in SPSS: they hold 1 to 7 and 1 to 12.
_SPSS_DATE = r"[AEJS]?DATE|QYR|MOYR|WKYR|DATETIME|YMDHMS"
_SPSS_DURATION = r"[DM]?TIME"
_STATA_MONTHS = {"m": 1, "q": 3, "h": 6}
# The months that began just after a leap second. Stata's %tC counts these, and %tc does not.
_LEAPS = np.array([
    "1972-07", "1973-01", "1974-01", "1975-01", "1976-01", "1977-01", "1978-01", "1979-01",
    "1980-01", "1981-07", "1982-07", "1983-07", "1985-07", "1988-01", "1990-01", "1991-01",
    "1992-07", "1993-07", "1994-07", "1996-01", "1997-07", "1999-01", "2006-01", "2009-01",
    "2012-07", "2015-07", "2017-01",
], dtype="M8[s]")  # fmt: skip


def _seconds_at(date: Any) -> Any:
    return np.asarray(date, dtype="M8[s]").astype(np.int64)


def from_sas(column: pd.Series, form: str) -> pd.Series:
    """Give a SAS column as dates or durations, if its format says that it is."""
    name = _name(column, form)
    kind = next((kind for kind, names in _SAS.items() if re.fullmatch(names, name)), None)
    if kind is None:
        return column
    seconds = column.to_numpy(float) * (DAY if kind == "date" else 1)
    return spans(seconds) if kind == "duration" else moments(seconds + _seconds_at("1960-01-01"))


def from_spss(column: pd.Series, form: str) -> pd.Series:
    """Give an SPSS column as dates or durations, if its format says that it is."""
    if re.fullmatch(_SPSS_DATE, name := _name(column, form)):
        return moments(column.to_numpy(float) + _seconds_at("1582-10-14"))
    return spans(column.to_numpy(float)) if re.fullmatch(_SPSS_DURATION, name) else column


def _name(column: pd.Series, form: str) -> str:
    numeric = column.dtype.kind in "iuf"
    return re.sub(r"[0-9]*(\.[0-9]*)?$", "", form.strip().upper()) if numeric else ""


def from_stata(column: pd.Series, form: str) -> pd.Series:
    """Give a Stata column as dates, if its format says that it is. A period is its first day."""
    match = re.match(r"%[-~]?[0-9]*(?:t([cCdwmqhy])|d)", form)
    if not match or column.dtype.kind not in "iuf":
        return column
    unit = match[1] or "d"
    counts = column.to_numpy(float)
    epoch = _seconds_at("1960-01-01")
    if unit == "d":
        return moments(counts * DAY + epoch)
    if unit in "cC":
        seconds = counts / 1000 + epoch
        if unit == "C":
            seconds -= np.searchsorted(_seconds_at(_LEAPS) + np.arange(len(_LEAPS)) + 0.5, seconds)
        return moments(seconds)
    counts = np.floor(counts)
    if unit == "w":  # Each year has 52 weeks, and the last one takes the days that are left.
        return moments(month_starts(12 * (counts // 52 - 10)) + counts % 52 * 7 * DAY)
    months = 12 * (counts - 1970) if unit == "y" else counts * _STATA_MONTHS[unit] - 120
    return moments(month_starts(months))


def month_starts(months: Floats) -> Floats:
    """Give the seconds from 1970 to the start of each month, where January 1970 is month 0."""
    whole = np.nan_to_num(months).clip(-1e9, 1e9).astype(np.int64)
    return np.where(np.isfinite(months), _seconds_at(whole.astype("M8[M]")), months)


def moments(seconds: Floats, zone: str | None = None) -> pd.Series:
    """Give seconds since the start of 1970 as dates, in a time zone if they count from UTC's."""
    valid = (seconds >= _seconds_at("0001-01-01")) & (seconds < _seconds_at("10000-01-01"))
    column = pd.Series(_microseconds(seconds, valid).view("M8[us]"))
    if zone is not None:
        column = column.dt.tz_localize("UTC").dt.tz_convert(zone)
    return with_outliers(column, seconds, valid)


def spans(seconds: Floats) -> pd.Series:
    """Give seconds as durations."""
    valid = np.abs(seconds) < 1e12
    return with_outliers(pd.Series(_microseconds(seconds, valid).view("m8[us]")), seconds, valid)


def _microseconds(seconds: Floats, valid: Any) -> Any:
    fraction, whole = np.modf(np.where(valid, seconds, 0))
    counts = whole.astype(np.int64) * 10**6 + np.round(fraction * 1e6).astype(np.int64)
    return np.where(valid, counts, np.iinfo(np.int64).min)


def with_outliers(column: pd.Series, seconds: Floats, valid: Any) -> pd.Series:
    """Spell out the values that a column of dates cannot hold, so that they are not lost."""
    outliers = ~valid & ~np.isnan(seconds)
    if not outliers.any():
        return column
    column = column.astype(object)
    column[outliers] = [
        f"{x / DAY / 365.25:.3g} years, out of range" if np.isfinite(x) else str(x)
        for x in seconds[outliers].tolist()
    ]
    return column
