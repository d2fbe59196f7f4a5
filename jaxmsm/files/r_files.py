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
from jaxmsm.files.labelled import Column, categories
from jaxmsm.files.refusals import refusing
from jaxmsm.files.stored_dates import DAY, moments, month_starts, spans, with_outliers
from jaxmsm.files.table import Table, of_columns

_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": DAY, "weeks": 7 * DAY}
_PERIOD = {"minute": 60, "hour": 3600, "day": DAY, "month": 30.4375 * DAY, "year": 365.25 * DAY}
_LATIN1, _UTF8 = 4, 8  # The flags by which a string names its own encoding.


def tables(data: bytes, encoding: str | None) -> dict[str, Table]:
    """Give the data frames of an RDS or RData file, by name."""
    from rdata.parser import DEFAULT_ALTREP_MAP, parse_data

    compact = {
        b"wrap_list": DEFAULT_ALTREP_MAP[b"wrap_real"],
        **DEFAULT_ALTREP_MAP,
        b"deferred_string": _numbers_as_text,
    }
    is_workspace = data.startswith(b"RD")
    # rdata has no error of its own, and fails wherever the damage leads it.
    with refusing("R", ValueError, LookupError, AssertionError, RuntimeError, UnboundLocalError):
        parsed = parse_data(data, altrep_constructor_dict=compact)
    root, encoding = parsed.object, encoding or _code_page(parsed.extra.encoding)
    if is_workspace:
        objects = dict(_pairs(root))
    elif _type(root) == "VEC" and "data.frame" not in _classes(root):
        objects = dict(zip(_names(root), root.value, strict=True))
    else:
        objects = {"data": root}
    return {
        name: _table(node, encoding)
        for name, node in objects.items()
        if _type(node) == "VEC" and "data.frame" in _classes(node)
    }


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


def _type(node: Any) -> str:
    return str(node.info.type.name)


def _pairs(node: Any) -> Iterator[tuple[str, Any]]:
    """Walk one of R's linked lists of names and values."""
    while node is not None and node.tag is not None:
        symbol = node.tag.referenced_object or node.tag
        yield symbol.value.value.decode(errors="replace"), node.value[0]
        node = node.value[1]


def _attribute(node: Any, name: str) -> Any:
    return next((value for key, value in _pairs(node.attributes) if key == name), None)


def _words(node: Any) -> list[str]:
    """Give the strings of an attribute that R itself wrote, or none."""
    strings = node.value if node is not None and _type(node) == "STR" else []
    return [(string.value or b"").decode(errors="replace") for string in strings]


def _classes(node: Any) -> list[str]:
    return _words(_attribute(node, "class"))


def _names(node: Any) -> list[str]:
    names = _words(_attribute(node, "names")) or [""] * len(node.value)
    return [name or str(i + 1) for i, name in enumerate(names)]


def _floats(node: Any) -> Floats:
    """Give numbers with one kind of NaN: R's NA, and haven's tagged ones, would raise warnings."""
    values = np.ma.filled(np.ma.asarray(node.value).astype(float), np.nan)
    return np.where(np.isnan(values), np.nan, values)


def _bytes(string: Any) -> bytes | None:
    if string.value is not None and string.info.gp & _LATIN1:  # By which R means Windows's.
        return string.value.decode("cp1252", "replace").encode()
    return string.value


class _Decoder:
    """The text of a table's strings. Those that name no encoding are decoded all together."""

    def __init__(self, frame: Any, encoding: str | None) -> None:
        strings = [x for x in self._strings(frame) if x.value and not x.value.isascii()]
        words = list(dict.fromkeys(x.value for x in strings if not x.info.gp & (_LATIN1 | _UTF8)))
        encoding, self.notes = choose_encoding(b"\n".join(words), encoding)
        self._unmarked = {word: decode(word, encoding) for word in words}

    def _strings(self, node: Any) -> Iterator[Any]:
        if _type(node) == "STR":
            yield from node.value
        for part in node.value if _type(node) == "VEC" else ():
            yield from self._strings(part)
        for name in ("names", "levels", "labels", "na_values"):
            if (part := _attribute(node, name)) is not None:
                yield from self._strings(part)

    def __call__(self, node: Any) -> list[Any]:
        """Give a vector's strings, with None for NA; or its numbers."""
        if node is None:
            return []
        if _type(node) != "STR":
            return _floats(node).tolist()
        return [
            None if raw is None else self._unmarked.get(raw) or raw.decode(errors="replace")
            for raw in map(_bytes, node.value)
        ]


def _table(frame: Any, encoding: str | None) -> Table:
    """Build a table, less any column that is a list or a matrix, such as a Surv object."""
    text = _Decoder(frame, encoding)
    columns = []
    titles = text(_attribute(frame, "names")) or _names(frame)
    for name, node in zip(titles, frame.value, strict=True):
        shape = _attribute(node, "dim")
        if "POSIXlt" in _classes(node):
            columns.append(Column(str(name), _calendar_dates(node)))
        elif _type(node) not in ("LGL", "INT", "REAL", "STR"):
            continue
        elif (
            shape is None or np.prod(shape.value[1:]) == 1
        ):  # scale() gives a matrix of one column.
            columns.append(_column(str(name), node, text))
    return of_columns(columns, text.notes)


def _column(name: str, node: Any, text: _Decoder) -> Column:
    values = _values(node, text)
    # haven keeps SPSS's missing values as they are, and lists them beside the column.
    if declared := text(_attribute(node, "na_values")):
        values = values.mask(values.isin(declared))
    if len(ends := text(_attribute(node, "na_range"))) == 2:
        values = values.mask(values.between(*ends).fillna(False).astype(bool))
    labels = _attribute(node, "labels")
    if labels is None or isinstance(values.dtype, pd.CategoricalDtype):
        return Column(name, values)
    pairs = zip(text(labels), text(_attribute(labels, "names")), strict=False)
    return Column(name, values, {code: label for code, label in pairs if label})


def _values(node: Any, text: _Decoder) -> pd.Series:
    classes = _classes(node)
    if _type(node) == "STR":
        return pd.Series(text(node), dtype="string")
    if "integer64" in classes:  # bit64 keeps an integer in the bits of a double.
        whole = np.asarray(node.value).view(np.int64)
        return pd.Series(pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min))
    numbers = _floats(node)
    if "factor" in classes:
        return categories(np.nan_to_num(numbers).astype(int) - 1, text(_attribute(node, "levels")))
    if "Date" in classes:
        return moments(numbers * DAY)
    if "POSIXct" in classes:
        # The time zone is kept, since in another a date's midnight may be the day before.
        return moments(numbers, _zone(node) or "UTC")
    if "difftime" in classes:
        return spans(numbers * _SECONDS[_words(_attribute(node, "units"))[0]])
    if "Period" in classes:  # lubridate's, whose own numbers are only the seconds.
        parts = (size * _floats(_attribute(node, unit)) for unit, size in _PERIOD.items())
        return spans(sum(parts, numbers))
    return pd.Series(numbers).astype({"LGL": "boolean", "INT": "Int32"}.get(_type(node), float))


def _zone(node: Any) -> str | None:
    name = "".join(_words(_attribute(node, "tzone"))[:1])
    try:
        return name if name and pd.Timestamp(0, tz=name) is not None else None
    except (KeyError, ValueError, OSError):
        return None


def _calendar_dates(node: Any) -> pd.Series:
    """Give the dates of a POSIXlt, whose fields may run over, as in the 40th of a month."""
    fields = dict(zip(_names(node), node.value, strict=True))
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
