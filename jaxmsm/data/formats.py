"""Tables saved by other programs: Excel, Parquet, Arrow, Stata, SAS, SPSS and R."""

import io
import re
import tempfile
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import pandas as pd

from jaxmsm.data import r_files
from jaxmsm.data.table import HEADER_ROWS, Table, below_header, find_header
from jaxmsm.errors import DataError
from jaxmsm.model.labels import find, listed, quoted

# SAS's formats for a count of days since 1960. The library knows only the commonest.
_SAS_DATE = re.compile(
    r"((DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|(WORD|WEEK)DAT[EX]|NLDATE[A-Z]*"
    r"|EURDF(DD|DE|MY|WDX|WKX)|[BE]8601DA|IS8601DA|JULIAN|DATE)[0-9]*\.?",
    re.IGNORECASE,
)


def _numbered(frame: pd.DataFrame, codes: pd.DataFrame | None = None) -> Table:
    if any(name is not None for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    return Table(frame.set_axis(pd.RangeIndex(1, len(frame) + 1)), codes=codes)


def _choose(scores: Mapping[str, int], names: Sequence[str], sheet: object) -> str:
    """Give the sheet asked for, or the one whose header holds the most of `names`."""
    sheets = list(scores)
    if not sheets:
        raise DataError("The file holds no table.")
    if sheet is not None:
        found = find(sheet, sheets)
        if not found:
            raise DataError(f"There is no table {quoted(sheet)}. The file has {listed(sheets)}.")
        return sheets[found[0]]
    best = [name for name in sheets if scores[name] == max(scores.values())]
    if len(best) > 1 and scores[best[0]] == len(set(names)):
        raise DataError(
            f"The tables {listed(best)} all have the columns. Say which to read with `sheet` (in "
            "the command, --sheet)."
        )
    return best[0]


def excel(data: bytes, names: Sequence[str], sheet: object) -> Table:
    """Read the sheet of a workbook that has the columns."""
    grids, headers = {}, {}
    with _workbook(data) as book:
        for name in book.sheet_names:
            frame = book.parse(name, header=None, dtype=object, na_filter=False)
            if frame.size:
                grids[name] = frame.where(frame.notna(), "").to_numpy(dtype=object)
                headers[name] = find_header(grids[name][:HEADER_ROWS].tolist(), names)
        chosen = _choose({name: header[0] for name, header in headers.items()}, names, sheet)
        grid, header = grids[chosen].copy(), headers[chosen][2]
        # A cell that spans a subject's rows is stored in the first of them alone.
        for top, bottom, column in _merged(book, chosen, data):
            if header < top < len(grid) and column < grid.shape[1]:
                grid[top:bottom, column] = grid[top, column]
    return Table(below_header(grid, header), untyped=True)


def _workbook(data: bytes) -> pd.ExcelFile:
    if not data.startswith(b"PK"):
        return pd.ExcelFile(io.BytesIO(data), engine_kwargs={"formatting_info": True})
    try:
        return pd.ExcelFile(io.BytesIO(data))
    except ImportError:
        if b"opendocument" not in data[:200]:
            raise
        raise DataError(
            "Reading OpenDocument files needs another package: pip install odfpy. Or save the "
            "sheet as .xlsx or CSV."
        ) from None


def _merged(book: pd.ExcelFile, sheet: str, data: bytes) -> list[tuple[int, int, int]]:
    """Give each merged cell's first row, the row after its last, and its column, from 0."""
    if book.engine == "xlrd":
        return [span[:3] for span in book.book.sheet_by_name(sheet).merged_cells]
    if book.engine != "openpyxl":
        return []
    from openpyxl.utils import range_boundaries

    # openpyxl lists them only in its slow mode, which holds an object for every cell.
    xml = zipfile.ZipFile(io.BytesIO(data)).read(book.book[sheet]._worksheet_path)
    found = re.findall(rb'mergeCell ref="([A-Z]+[0-9]+:[A-Z]+[0-9]+)"', xml)
    spans = (range_boundaries(span.decode()) for span in found)
    return [(top - 1, bottom, left - 1) for left, top, _, bottom in spans]


def parquet(data: bytes) -> Table:
    """Read a Parquet file."""
    import pyarrow.parquet

    return _numbered(pyarrow.parquet.ParquetFile(pyarrow.BufferReader(data)).read().to_pandas())


def arrow(data: bytes) -> Table:
    """Read an Arrow or Feather file."""
    import pyarrow.ipc

    return _numbered(pyarrow.ipc.open_file(data).read_all().to_pandas())


def stata(data: bytes) -> Table:
    """Read a Stata file, with and without its value labels."""
    codes = pd.read_stata(io.BytesIO(data), convert_categoricals=False)
    try:
        return _numbered(pd.read_stata(io.BytesIO(data)), codes)
    except ValueError:  # Two values share a label, so only the numbers tell them apart.
        return _numbered(codes)


def _readstat(data: bytes, reader: str, encoding: str | None) -> Table:
    import pyreadstat

    guess = None
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table"
        path.write_bytes(data)
        read = partial(getattr(pyreadstat, reader), str(path))
        try:
            codes, meta = read(encoding=encoding)
        except UnicodeDecodeError:  # Transport files, and old ones, do not name their encoding.
            if encoding is not None:
                raise
            guess = "cp1252"
            codes, meta = read(encoding=guess)
    if reader != "read_sav":
        for name, form in meta.original_variable_types.items():
            if _SAS_DATE.fullmatch(form or "") and codes[name].dtype.kind == "f":
                codes[name] = pd.to_datetime(codes[name], unit="D", origin="1960-01-01")
    table = _numbered(pyreadstat.set_value_labels(codes, meta), codes)
    return replace(table, guessed_encoding=guess)


def sas(data: bytes, encoding: str | None) -> Table:
    """Read a SAS data set or transport file."""
    reader = "read_xport" if data.startswith(b"HEADER RECORD") else "read_sas7bdat"
    return _readstat(data, reader, encoding)


def spss(data: bytes, encoding: str | None) -> Table:
    """Read an SPSS file."""
    return _readstat(data, "read_sav", encoding)


def r(data: bytes, names: Sequence[str], sheet: object) -> Table:
    """Read the data frame of an RDS file, or the one in an RData file that has the columns."""
    tables = r_files.tables(data)
    scores = {name: find_header([list(x.frame.columns)], names)[0] for name, x in tables.items()}
    return tables[_choose(scores, names, sheet)]
