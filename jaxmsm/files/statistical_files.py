"""The files of Stata, SPSS and SAS: their labels, dates and encodings."""

import io
import re
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import pandas as pd
from pandas.io.stata import StataReader

from jaxmsm.files import stored_dates
from jaxmsm.files.decoding import choose_encoding, decode
from jaxmsm.files.labelled import Column
from jaxmsm.files.table import Table, of_columns

# Latin-1 gives each byte a letter of its own, so text that is read in it can be decoded later.
_BYTES = "iso-8859-1"
_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB(ER|V8)  HEADER RECORD!{7}")
_RECORD = 80


class _StataBytes(StataReader):
    """Leaves text undecoded. A file's version does not settle its encoding, as pandas assumes."""

    def _set_encoding(self) -> None:
        self._encoding = _BYTES


def stata(data: bytes, encoding: str | None) -> Table:
    """Read a Stata file. The missing values .a to .z are missing like any other."""
    # pandas knows only some formats of date, and fails on a label that two codes share.
    with _StataBytes(io.BytesIO(data), convert_dates=False, convert_categoricals=False) as reader:
        frame, labels = reader.read(), reader.value_labels()
        details = zip(frame.items(), reader._fmtlist, reader._lbllist, strict=True)
    columns = [
        _column(name, values, stored_dates.from_stata, form, labels.get(label_set, {}))
        for (name, values), form, label_set in details
    ]
    return _decoded(columns, encoding)


def spss(data: bytes, encoding: str | None, check_size: Callable[[int], None]) -> Table:
    """Read an SPSS file. The values that it declares missing are missing."""
    reader = "read_sav" if data.startswith(b"$FL") else "read_por"
    return _readstat(data, reader, stored_dates.from_spss, encoding, check_size)


def sas(data: bytes, encoding: str | None, check_size: Callable[[int], None]) -> dict[str, Table]:
    """Read a SAS data set, or each one in a transport file, by name."""
    is_transport = data.startswith(b"HEADER RECORD")
    reader = "read_xport" if is_transport else "read_sas7bdat"
    return {
        name: _readstat(part, reader, stored_dates.from_sas, encoding, check_size)
        for name, part in (_members(data) if is_transport else [("data", data)])
    }


def _members(data: bytes) -> Iterator[tuple[str, bytes]]:
    """Split a transport file, since the library would read later data sets as rows of the first."""
    found = [match for match in _MEMBER.finditer(data) if match.start() % _RECORD == 0]
    ends = [match.start() for match in found[1:]] + [len(data)] * bool(found)
    for match, end in zip(found, ends, strict=True):
        at, length = match.start() + 2 * _RECORD + 8, 8 if match[1] == b"ER" else 32
        name = data[at : at + length].decode(_BYTES).strip()
        yield name, data[: found[0].start()] + data[match.start() : end]


def _readstat(
    data: bytes,
    reader: str,
    as_dates: Callable[[pd.Series, str], pd.Series],
    encoding: str | None,
    check_size: Callable[[int], None],
) -> Table:
    import pyreadstat

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table"
        path.write_bytes(data)

        def read(encoding: str | None) -> list[Column]:
            # The library knows only some formats of date, and cuts durations to a day.
            parse = partial(
                getattr(pyreadstat, reader), str(path), disable_datetime_conversion=True
            )
            if encoding is not None:
                parse = partial(parse, encoding=encoding)
            meta = parse(metadataonly=True)[1]
            check_size(8 * (meta.number_rows or 0) * meta.number_columns)
            frame, meta = parse()
            forms, labels = meta.original_variable_types, meta.variable_value_labels
            return [
                _column(name, values, as_dates, forms[name], labels.get(name, {}))
                for name, values in frame.items()
            ]

        try:
            columns = read(encoding)
        except (UnicodeDecodeError, pyreadstat.ReadstatError) as error:
            # Transport files do not name their encoding, and others may name the wrong one.
            undecodable = isinstance(error, UnicodeDecodeError) or "encoding" in str(error)
            if encoding is not None or not undecodable:
                raise
            return _decoded(read(_BYTES), None)
    return of_columns(columns)


def _column(
    name: str,
    values: pd.Series,
    as_dates: Callable[[pd.Series, str], pd.Series],
    form: str,
    labels: dict[object, str],
) -> Column:
    converted = as_dates(values, form)
    if converted is not values:
        numbered = {code: text for code, text in labels.items() if not isinstance(code, str)}
        dates = as_dates(pd.Series(list(numbered), dtype=float), form)
        labels = dict(zip(dates, numbered.values(), strict=True))
    return Column(name, converted, labels)


def _decoded(columns: list[Column], encoding: str | None) -> Table:
    """Give the table of columns whose text is still a letter for each byte."""
    words = _foreign_words(columns)
    encoding, notes = choose_encoding("\n".join(words).encode(_BYTES), encoding)
    spellings = {word: decode(word.encode(_BYTES), encoding) for word in words}
    return of_columns(_respelled(columns, spellings), notes)


def _foreign_words(columns: list[Column]) -> list[str]:
    """Give every distinct name, label and text that is not ASCII."""
    found: list[object] = []
    for column in columns:
        found += [column.name, *column.labels, *column.labels.values()]
        if column.values.dtype.kind == "O":
            found += column.values.unique().tolist()
    return list(dict.fromkeys(x for x in found if isinstance(x, str) and not x.isascii()))


def _respelled(columns: list[Column], spellings: dict[str, str]) -> list[Column]:
    def spell(cell: object) -> object:
        return spellings.get(cell, cell) if isinstance(cell, str) else cell

    if not spellings:
        return columns
    return [
        Column(
            str(spell(column.name)),
            column.values.map(spell) if column.values.dtype.kind == "O" else column.values,
            {spell(code): str(spell(label)) for code, label in column.labels.items()},
        )
        for column in columns
    ]
