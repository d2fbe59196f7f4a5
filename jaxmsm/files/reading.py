"""The one way in for a file or a table of any kind."""

import io
import os
import re
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import replace
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import pandas as pd

from jaxmsm.errors import DataError
from jaxmsm.files import arrow_files, markup, r_files, spreadsheets, statistical_files
from jaxmsm.files.delimited import read_text
from jaxmsm.files.formats import choose_sheet, choose_table
from jaxmsm.files.refusals import UNPACKING_ERRORS, check_size, refusing
from jaxmsm.files.table import Table
from jaxmsm.model.labels import find, suggestion, text_of

# What a file starts with says more than its name does: many an ".xls" is text.
_SIGNATURES = {
    "gzip": rb"\x1f\x8b",
    "bz2": rb"BZh[1-9]1AY",
    "lzma": rb"\xfd7zXZ",
    "zip": rb"PK\x03\x04",
    "Excel": rb"\xd0\xcf\x11\xe0",
    "Parquet": rb"PAR1\x15",
    "Arrow": rb"ARROW1|\xff{4}...\0",
    "Stata": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01",
    "SAS": rb"HEADER RECORD\*|\0{12}\xc2\xea\x81\x60",
    "SPSS": rb"\$FL[23]|.{40}ASCII SPSS PORT FILE",
    "R": rb"RD[AXB][23]\n|[XB]\n\0|A\r?\n[23]\r?\n[0-9]{6}",
    "a picture": rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\0|MM\0\*|RIFF....WEBP|<svg",
    "a PDF document": rb"%PDF-",
    "a JSON document": rb'\s*(\[\s*)?\{\s*"',
    "a SAS file from PROC CPORT": rb"\*\*COMPRESSED\*\*",
    "a Feather file of version 1": rb"FEA1\0",
}
_MARKUP = re.compile(
    rb"[\xef\xbb\xbf\xfe\xff]*\s*(mime-version:|<(!doctype|!--|\?xml|(html|head|meta|title|style"
    rb"|link|script|body|div|table|center|font|h[1-6]|br|[bp]|workbook)[\s>/]))",
    re.IGNORECASE,
)
# Each but "zip" is the name of the module that unpacks it.
_PACKED = ("gzip", "bz2", "lzma", "zip")
_WITH_SHEETS = ("Excel", "HTML", "R", "SAS")
_WITH_ENCODING = ("text", "HTML", "Stata", "SAS", "SPSS", "R")


def read_table(
    source: Any,
    names: Sequence[Any],
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Table:
    """Read a file, or take a table, that should have the columns `names`."""
    if decimal not in (None, ".", ","):
        raise DataError(f'decimal is "." or ",", not {decimal!r}.')
    texts = [text_of(name) for name in names]
    if isinstance(source, str | os.PathLike):
        table = _from_bytes(_contents(Path(source)), texts, encoding, sheet)
    elif callable(getattr(type(source), "read", None)):
        data = source.read()
        if isinstance(data, str):
            data, encoding = data.encode(errors="replace"), "utf-8"
        table = _from_bytes(data, texts, encoding, sheet)
    elif encoding is not None or sheet is not None:
        raise DataError("`encoding` and `sheet` apply to files, and this table is in memory.")
    else:
        table = Table(_in_memory(source, texts))
    if not len(table.frame):
        raise DataError("There is nothing to fit: the table has a header but no rows.")
    return replace(table, decimal=decimal)


def _in_memory(source: Any, names: list[str]) -> pd.DataFrame:
    try:
        source = _as_frame(source.collect() if hasattr(type(source), "collect") else source)
    except (TypeError, ValueError) as error:
        raise DataError(
            f"Give the visits as a DataFrame or as the path of a file ({error})."
        ) from None
    columns = [text_of(column) for column in source.columns]
    lacking = [name for name in names if not find(name, columns)]
    if any(find(level, lacking) for level in source.index.names if level is not None):
        return source.reset_index(allow_duplicates=True)
    if source.index.nlevels > 1 or not source.index.is_unique:
        return source.reset_index(drop=True)
    return source


def _as_frame(source: Any) -> pd.DataFrame:
    """Convert a table of any library. Long integers stay whole even where some are missing."""
    if isinstance(source, pd.DataFrame):
        return source
    if type(source).__module__.startswith("polars.dataframe"):
        # Polars converts through pyarrow, which may not be there.
        source = source.to_arrow() if find_spec("pyarrow") else source.to_dict(as_series=False)
    if type(source).__module__.startswith("pyarrow") and hasattr(source, "columns"):
        return arrow_files.to_frame(source)
    if hasattr(source, "to_pandas"):
        return pd.DataFrame(source.to_pandas())
    if not (isinstance(source, Mapping | list) or hasattr(source, "dtype")):
        raise TypeError(f"this is {type(source).__name__}")
    frame = pd.DataFrame(source)
    for i, (_, column) in enumerate(frame.items()):
        if column.dtype.kind == "f" and (column.abs() >= 2**53).any():
            cells = pd.array(pd.DataFrame(source, dtype=object).iloc[:, i].tolist())
            if cells.dtype.kind in "iu":
                frame.isetitem(i, cells)
    return frame


def _contents(path: Path) -> bytes:
    try:
        path = path.expanduser()
        if path.is_dir():
            raise DataError(f"{path} is a folder. Give the file in it that holds the visits.")
        if not path.exists():
            near = [file.name for file in path.parent.glob("*")]
            raise DataError(f"There is no file {path}.{suggestion(path.name, near[:2000])}")
        check_size(path.stat().st_size)
        with path.open("rb") as file:
            return _drain(file)
    except DataError:
        raise
    except (OSError, ValueError, RuntimeError) as error:
        cause = getattr(error, "strerror", error)
        raise DataError(f"{str(path)[:200]} cannot be read: {cause}.") from None


def _drain(stream: Any) -> bytes:
    """Read to the end, stopping at the limit where the size is not known beforehand."""
    parts, size = [], 0
    while part := stream.read(2**24):
        parts.append(part)
        check_size(size := size + len(part))
    return b"".join(parts)


def _kind(data: bytes) -> str:
    for kind, mark in _SIGNATURES.items():
        if re.match(mark, data[:64], re.DOTALL):
            return kind
    return "HTML" if _MARKUP.match(data[:1024].replace(b"\0", b"")) else "text"


def _from_bytes(data: bytes, names: list[str], encoding: str | None, sheet: str | None) -> Table:
    kind = _kind(data)
    # An archive may hold a file that is itself packed, as R's and Excel's are.
    for _ in range(3):
        if kind in _PACKED:
            data, kind = _unpack(data, kind)
    if kind in _PACKED:
        raise DataError("The file is an archive of archives. Unpack the table.")
    if kind.startswith("a "):
        raise DataError(f"The file is {kind}, and cannot be read as a table. Save it as CSV.")
    if sheet is not None and kind not in _WITH_SHEETS:
        raise DataError(
            "`sheet` applies only to workbooks, web pages, and R and SAS files. Leave it out."
        )
    if encoding is not None and kind not in _WITH_ENCODING:
        raise DataError(f"`encoding` does not apply to {kind} files. Leave it out.")
    try:
        match kind:
            case "text":
                return read_text(data, names, encoding)
            case "Excel":
                return choose_sheet(spreadsheets.sheets(data), names, sheet)
            case "HTML":
                sheets, notes = markup.sheets(data, encoding)
                return choose_sheet(sheets, names, sheet, notes)
            case "Parquet":
                return arrow_files.parquet(data)
            case "Arrow":
                return arrow_files.arrow(data)
            case "Stata":
                return statistical_files.stata(data, encoding)
            case "SPSS":
                return statistical_files.spss(data, encoding)
            case "SAS":
                return choose_table(statistical_files.sas(data, encoding), names, sheet)
        return choose_table(r_files.tables(data, encoding), names, sheet)
    except ImportError as error:
        raise DataError(
            f'Reading {kind} files needs another package: pip install "jaxmsm[formats]". ({error})'
        ) from None


def _unpack(data: bytes, kind: str) -> tuple[bytes, str]:
    """Give the one file in an archive, and its kind. A workbook is an archive that stays whole."""
    with refusing(kind, *UNPACKING_ERRORS):
        if kind == "zip":
            archive = zipfile.ZipFile(io.BytesIO(data))
            check_size(sum(member.file_size for member in archive.infolist()))
            members = [n for n in archive.namelist() if not re.search(r"/$|(^|/)(\.|__MACOSX)", n)]
            if "content.xml" in members or any(name.startswith("xl/") for name in members):
                return data, "Excel"
            if len(members) != 1:
                raise DataError(
                    f"The file is an archive of {len(members)} files. Unpack the table."
                )
            data = archive.read(members[0])
        else:
            data = _drain(import_module(kind).open(io.BytesIO(data)))
    return data, _kind(data)
