"""The files of Stata, SPSS and SAS: their labels, dates and encodings."""

import io
import re
import struct
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import pandas as pd

from jaxmsm.errors import DataError
from jaxmsm.files import stored_dates
from jaxmsm.files.decoding import choose_encoding, decode
from jaxmsm.files.labelled import StoredColumn
from jaxmsm.files.refusals import check_size, refusing
from jaxmsm.files.table import Table, of_columns

# Latin-1 gives each byte a letter of its own, so text that is read in it can be decoded later.
_BYTES = "iso-8859-1"
_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB(ER|V8)  HEADER RECORD!{7}")
_RECORD = 80


# For each kind of file, how a column's format says that it holds dates.
_AS_DATES = {
    "Stata": stored_dates.from_stata,
    "SPSS": stored_dates.from_spss,
    "SAS": stored_dates.from_sas,
}


def stata(data: bytes, encoding: str | None) -> Table:
    """Read a Stata file, whose version does not settle its encoding. .a to .z are missing."""
    # The value labels come last, and the library would go on without those that are cut off.
    if data.startswith(b"<stata_dta>") and b"</stata_dta>" not in data:
        raise DataError("The Stata file was cut off before its end. Copy or export it again.")
    if not data.startswith(b"<stata_dta>"):  # Up to Stata 12, no mark ends a file.
        with refusing("Stata", ValueError, struct.error):
            pd.read_stata(io.BytesIO(data), iterator=True).value_labels()
    return _decoded(_columns(data, "Stata", "read_dta", encoding=_BYTES), encoding)


def spss(data: bytes, encoding: str | None) -> Table:
    """Read an SPSS file. The values that it declares missing are missing."""
    if data.startswith(b"$FL"):
        return of_columns(_columns(data, "SPSS", "read_sav", encoding=encoding))
    return of_columns(_columns(data, "SPSS", "read_por"))


def sas(data: bytes, encoding: str | None) -> dict[str, Table]:
    """Read a SAS data set, or by name each one in a transport file, which names no encoding."""
    if not data.startswith(b"HEADER RECORD"):
        return {"data": of_columns(_columns(data, "SAS", "read_sas7bdat", encoding=encoding))}
    return {
        name: _decoded(_columns(member, "SAS", "read_xport", encoding=_BYTES), encoding)
        for name, member in _members(data)
    }


def _members(data: bytes) -> Iterator[tuple[str, bytes]]:
    """Split a transport file, since the library would read later data sets as rows of the first."""
    found = [match for match in _MEMBER.finditer(data) if match.start() % _RECORD == 0]
    ends = [match.start() for match in found[1:]] + [len(data)] * bool(found)
    for match, end in zip(found, ends, strict=True):
        at = match.start() + 2 * _RECORD + 8
        length = 8 if match[1] == b"ER" else 32
        name = data[at : at + length].decode(_BYTES).strip()
        yield name, data[: found[0].start()] + data[match.start() : end]


def _columns(data: bytes, kind: str, reader: str, **options: str | None) -> list[StoredColumn]:
    """Give a file's columns, as the function `reader` of pyreadstat reads them."""
    import pyreadstat

    # The library knows only some formats of date, and cuts durations to a day.
    read = partial(getattr(pyreadstat, reader), disable_datetime_conversion=True, **options)
    errors = pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError
    remedy = "If it names the wrong encoding, pass `encoding`. Otherwise export it again."
    with refusing(kind, *errors, remedy=remedy):
        _, meta = read(io.BytesIO(data), metadataonly=True)
        check_size(8 * (meta.number_rows or 0) * meta.number_columns)
        frame, meta = read(io.BytesIO(data))
    return [_column(name, values, meta, _AS_DATES[kind]) for name, values in frame.items()]


def _column(
    name: str, values: pd.Series, meta: Any, as_dates: Callable[[pd.Series, str], pd.Series]
) -> StoredColumn:
    """Give one column its stored type, its dates and its labels, from pyreadstat's `meta`."""
    values = values.infer_objects()  # Integers come as objects if one of them is missing.
    if meta.readstat_variable_types[name] == "float":
        values = values.astype("float32")  # The type shows how far ids and times were rounded.
    form = meta.original_variable_types[name]
    labels = meta.variable_value_labels.get(name, {})
    converted = as_dates(values, form or "")
    if converted is not values:
        numbered = {code: text for code, text in labels.items() if not isinstance(code, str)}
        dates = as_dates(pd.Series(list(numbered), dtype=float), form)
        labels = dict(zip(dates, numbered.values(), strict=True))
    return StoredColumn(name, converted, labels)


def _decoded(columns: list[StoredColumn], encoding: str | None) -> Table:
    """Give the table of columns whose text is still a letter for each byte.

    Codes are numbers in the files that are read in this way, so only their labels are text.
    """
    found: list[object] = []
    for column in columns:
        found += [column.name, *column.labels.values()]
        if column.values.dtype.kind == "O":
            found += column.values.unique().tolist()
    words = {word: word.encode(_BYTES) for word in found if isinstance(word, str)}
    encoding, notes = choose_encoding(b"\n".join(words.values()), encoding)
    texts = {word: decode(raw, encoding) for word, raw in words.items()}
    decoded = []
    for column in columns:
        values = column.values
        if values.dtype.kind == "O":
            values = values.map(lambda cell: texts.get(cell, cell))
        labels = {code: texts[label] for code, label in column.labels.items()}
        decoded.append(StoredColumn(texts[column.name], values, labels))
    return of_columns(decoded, notes)
