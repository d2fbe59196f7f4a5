"""The data frames in R's own files, with their dates, factors and value labels.

rdata parses the file. Its objects are converted here, one column at a time, so that a function or
a fitted model beside the table, or a list inside it, is never touched.
"""

import codecs
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxmsm.arrays import Floats
from jaxmsm.files.decoding import choose_encoding, decode
from jaxmsm.files.labelled import StoredColumn, categories
from jaxmsm.files.refusals import refusing
from jaxmsm.files.stored_dates import DAY, moments, month_starts, spans, with_outliers
from jaxmsm.files.table import Table, of_columns

_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": DAY, "weeks": 7 * DAY}
_PERIOD = {"minute": 60, "hour": 3600, "day": DAY, "month": 30.4375 * DAY, "year": 365.25 * DAY}
# The flags by which a string names its own encoding. By Latin-1, R means that of Windows.
_MARKS, _MARKED = 4 | 8, {4: "cp1252", 8: "utf-8"}
_PANDAS_TYPES = {"LGL": "boolean", "INT": "Int32", "REAL": "float64", "STR": "string"}

Node = Any  # One of R's objects, as rdata has parsed it.


def tables(data: bytes, encoding: str | None) -> dict[str, Table]:
    """Give the data frames of an RDS or RData file, by name."""
    from rdata.parser import DEFAULT_ALTREP_MAP, parse_data

    compact = {
        b"wrap_list": DEFAULT_ALTREP_MAP[b"wrap_real"],
        **DEFAULT_ALTREP_MAP,
        b"deferred_string": _numbers_as_text,
    }
    # rdata has no error of its own, and fails wherever the damage leads it.
    with refusing("R", ValueError, LookupError, AssertionError, RuntimeError, UnboundLocalError):
        parsed = parse_data(data, altrep_constructor_dict=compact)
    root = parsed.object
    encoding = encoding or _code_page(parsed.extra.encoding)
    if data.startswith(b"RD"):  # A workspace.
        objects = _named(root)
    elif _type(root) == "VEC" and not _is_frame(root):
        names = _attribute(root, "names") or [""] * len(root.value)
        objects = {name or str(i + 1): root.value[i] for i, name in enumerate(names)}
    else:
        objects = {"data": root}
    return {name: _table(node, encoding) for name, node in objects.items() if _is_frame(node)}


def _code_page(declared: str | None) -> str | None:
    """Give the encoding that R ran in, unless it is one under which any bytes may be saved."""
    try:
        name = codecs.lookup(declared or "utf-8").name
    except LookupError:
        return None
    return None if name in ("utf-8", "ascii") else name


def _numbers_as_text(state: Any) -> tuple[Any, Any]:
    """Expand what as.character() left for later. The library would spell NA as "nan"."""
    from rdata.parser import DEFAULT_ALTREP_MAP

    numbers = _floats(state.value[0])
    filled = replace(state.value[0], value=np.where(np.isnan(numbers), 0, numbers))
    expand = DEFAULT_ALTREP_MAP[b"deferred_string"]
    info, texts = expand(replace(state, value=(filled, state.value[1])))
    for i in np.flatnonzero(np.isnan(numbers)):
        texts[i].value = None
    return info, texts


def _type(node: Node) -> str:
    return node.info.type.name


def _is_frame(node: Node) -> bool:
    return _type(node) == "VEC" and "data.frame" in _attribute(node, "class")


def _named(node: Node) -> dict[str, Node]:
    """Walk one of R's linked lists of names and values."""
    found = {}
    while node is not None and node.tag is not None:
        symbol = node.tag.referenced_object or node.tag
        found[symbol.value.value.decode(errors="replace")], node = node.value
    return found


def _attribute(node: Node, name: str, encoding: str | None = None) -> list[Any]:
    """Give the strings or the numbers of an object's attribute, or none if it is not there."""
    vector = _named(node.attributes).get(name)
    return [] if vector is None else _cells(vector, encoding)


def _cells(vector: Node, encoding: str | None) -> list[Any]:
    """Give a vector's strings, with None for NA; or its numbers."""
    if _type(vector) == "STR":
        return [_text(string, encoding) for string in vector.value]
    return _floats(vector).tolist()


def _text(string: Node, encoding: str | None) -> str | None:
    """Decode a string as it is marked, or if it has no mark, in `encoding` or else as UTF-8."""
    if string.value is None:
        return None
    marked = _MARKED.get(string.info.gp & _MARKS)
    if marked or encoding is None:
        return string.value.decode(marked or "utf-8", "replace")
    return decode(string.value, encoding)


def _floats(vector: Node) -> Floats:
    """Give numbers with one kind of NaN: R's NA, and haven's tagged ones, would raise warnings."""
    values = np.ma.filled(np.ma.asarray(vector.value).astype(float), np.nan)
    return np.where(np.isnan(values), np.nan, values)


def _unmarked(node: Node) -> Iterator[bytes]:
    """Give the strings in an object and its attributes that do not name their own encoding."""
    if _type(node) == "STR":
        yield from (x.value for x in node.value if x.value and not x.info.gp & _MARKS)
    parts = node.value if _type(node) == "VEC" else []
    for part in [*parts, *_named(node.attributes).values()]:
        yield from _unmarked(part)


def _table(frame: Node, encoding: str | None) -> Table:
    """Build a table, less any column that is a list or a matrix, such as a Surv object."""
    encoding, notes = choose_encoding(b"\n".join(_unmarked(frame)), encoding)
    columns = []
    for name, node in zip(_attribute(frame, "names", encoding), frame.value, strict=False):
        if "POSIXlt" in _attribute(node, "class"):
            columns.append(StoredColumn(str(name), _calendar_dates(node)))
        # scale() gives a matrix of one column.
        elif _type(node) in _PANDAS_TYPES and np.prod(_attribute(node, "dim")[1:]) == 1:
            columns.append(_column(str(name), node, encoding))
    return of_columns(columns, notes)


def _column(name: str, node: Node, encoding: str) -> StoredColumn:
    """Give a column with haven's labels, less the values that SPSS had declared missing."""
    values = _values(node, encoding)
    if declared := _attribute(node, "na_values", encoding):
        values = values.mask(values.isin(declared))
    if len(ends := _attribute(node, "na_range", encoding)) == 2:
        values = values.mask(values.between(*ends).fillna(False).astype(bool))
    codes = _named(node.attributes).get("labels")
    if codes is None or isinstance(values.dtype, pd.CategoricalDtype):
        return StoredColumn(name, values)
    pairs = zip(_cells(codes, encoding), _attribute(codes, "names", encoding), strict=False)
    return StoredColumn(name, values, {code: label for code, label in pairs if label})


def _values(node: Node, encoding: str) -> pd.Series:
    """Give a column as the class of its vector means it."""
    classes = _attribute(node, "class")
    if _type(node) == "STR":
        return pd.Series(_cells(node, encoding), dtype="string")
    if "integer64" in classes:  # bit64 keeps an integer in the bits of a double.
        whole = np.asarray(node.value).view(np.int64)
        return pd.Series(pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min))
    numbers = _floats(node)
    if "factor" in classes:
        levels = _attribute(node, "levels", encoding)
        return categories(np.nan_to_num(numbers).astype(int) - 1, levels)
    if "Date" in classes:
        return moments(numbers * DAY)
    if "POSIXct" in classes:
        # The time zone is kept, since in another a date's midnight may be the day before.
        return moments(numbers, _zone(node) or "UTC")
    if "difftime" in classes:
        return spans(numbers * _SECONDS[_attribute(node, "units")[0]])
    if "Period" in classes:  # lubridate's, whose own numbers are only the seconds.
        parts = (np.multiply(size, _attribute(node, unit)) for unit, size in _PERIOD.items())
        return spans(sum(parts, numbers))
    return pd.Series(numbers).astype(_PANDAS_TYPES[_type(node)])


def _zone(node: Node) -> str | None:
    name = next(iter(_attribute(node, "tzone")), None)
    try:
        return name if name and pd.Timestamp(0, tz=name) is not None else None
    except (KeyError, ValueError, OSError):
        return None


def _calendar_dates(node: Node) -> pd.Series:
    """Give the dates of a POSIXlt, whose fields may run over, as in the 40th of a month."""
    fields = dict(zip(_attribute(node, "names"), node.value, strict=True))
    wanted = [
        _floats(fields[key]) for key in ("sec", "min", "hour", "mday", "mon", "year", "isdst")
    ]
    size = max(map(len, wanted))
    second, minute, hour, day, month, year, summer = (np.resize(x, size) for x in wanted)
    seconds = month_starts(12 * (year - 70) + month) + (day - 1) * DAY + 3600 * hour + 60 * minute
    seconds = np.where(np.isinf(second), second, seconds + second)
    zone, finite = _zone(node), np.isfinite(seconds)
    column = moments(np.where(finite, seconds, np.nan))
    if zone is not None and column.dtype.kind == "M":
        column = column.dt.tz_localize(zone, ambiguous=summer > 0, nonexistent="shift_forward")
    return with_outliers(column, seconds, finite)
