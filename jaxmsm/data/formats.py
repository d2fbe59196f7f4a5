"""Tables saved by other programs: Excel, Parquet, Arrow, Stata, SAS, SPSS and R."""

import io
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxmsm.data.table import HEADER_ROWS, Table, below_header, find_header
from jaxmsm.errors import DataError
from jaxmsm.model.labels import find, listed, quoted

_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86400, "weeks": 7 * 86400}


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
    with pd.ExcelFile(io.BytesIO(data)) as book:
        for name in book.sheet_names:
            frame = book.parse(name, header=None, dtype=object, na_filter=False)
            if frame.size:
                grids[name] = frame.where(frame.notna(), "").to_numpy(dtype=object)
                headers[name] = find_header(grids[name][:HEADER_ROWS].tolist(), names)
    chosen = _choose({name: header[0] for name, header in headers.items()}, names, sheet)
    return Table(below_header(grids[chosen], headers[chosen][2]), untyped=True)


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


def _readstat(data: bytes, reader: str) -> Table:
    import pyreadstat

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table"
        path.write_bytes(data)
        codes, meta = getattr(pyreadstat, reader)(str(path))
    return _numbered(pyreadstat.set_value_labels(codes, meta), codes)


def sas(data: bytes) -> Table:
    """Read a SAS data set or transport file."""
    return _readstat(data, "read_xport" if data.startswith(b"HEADER RECORD") else "read_sas7bdat")


def spss(data: bytes) -> Table:
    """Read an SPSS file."""
    return _readstat(data, "read_sav")


def r(data: bytes, names: Sequence[str], sheet: object) -> Table:
    """Read the data frame of an RDS file, or the one in an RData file that has the columns."""
    import rdata

    def seconds(values: Any, each: float) -> Any:
        return np.ma.filled(np.ma.asarray(values).astype(float), np.nan) * each

    # Without these, dates would arrive as bare counts of days or seconds.
    classes = dict(rdata.conversion.DEFAULT_CLASS_MAP) | {
        "Date": lambda x, _: pd.to_datetime(seconds(x, 86400), unit="s"),
        "POSIXct": lambda x, _: pd.to_datetime(seconds(x, 1), unit="s"),
        "difftime": lambda x, attributes: pd.to_timedelta(
            seconds(x, _SECONDS[attributes["units"][0]]), unit="s"
        ),
    }
    extension = ".rda" if data.startswith(b"RD") else ".rds"
    found = rdata.conversion.convert(rdata.parser.parse_data(data, extension=extension), classes)
    objects = found if isinstance(found, Mapping) else {"data": found}
    frames = {str(name): x for name, x in objects.items() if isinstance(x, pd.DataFrame)}
    scores = {name: find_header([list(x.columns)], names)[0] for name, x in frames.items()}
    return _numbered(frames[_choose(scores, names, sheet)].rename(columns=str))
