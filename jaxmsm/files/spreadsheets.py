"""The cells of each sheet of a workbook, as the spreadsheet shows them.

pandas empties a cell that holds an error such as #VALUE!, so Excel's files are read without it.
"""

import io
import re
import zipfile
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxmsm.errors import DataError

# A formula with no stored result. A result that is empty text has the type "str".
_UNCALCULATED = re.compile(
    rb'<c r="([A-Z]+[0-9]+)"(?![^>]*t="str")[^>]*><f(?:[^>]*/>|[^>]*>[^<]*</f>)'
    rb"(?:<v ?/>|<v></v>)?</c>"
)
_MERGED = re.compile(rb'mergeCell ref="([A-Z]+[0-9]+:[A-Z]+[0-9]+)"')


def _filled(grid: np.ndarray, merged: Sequence[tuple[int, int, int]] = ()) -> np.ndarray:
    """Repeat each merged cell, given by its first row, the row after its last, and its column."""
    for top, bottom, left in merged:
        block = grid[top:bottom, left : left + 1]
        block[:] = block[:1]
    return grid


def as_grid(rows: Iterable[Iterable[Any]]) -> np.ndarray:
    """Give rows of any length as a grid that is as wide as their filled cells."""
    trimmed = [["" if cell is None else cell for cell in row] for row in rows]
    for row in trimmed:
        while row and row[-1] == "":
            row.pop()
    while trimmed and not trimmed[-1]:
        trimmed.pop()
    grid = np.full((len(trimmed), max(map(len, trimmed), default=0)), "", dtype=object)
    for i, row in enumerate(trimmed):
        grid[i, : len(row)] = row
    return grid


def sheets(data: bytes) -> dict[str, np.ndarray]:
    """Read an .xlsx, .xls or .ods file."""
    if not data.startswith(b"PK"):
        return _xls(data)
    archive = zipfile.ZipFile(io.BytesIO(data))
    if "xl/workbook.bin" in archive.namelist():
        raise DataError("The file is a binary workbook (.xlsb). Save it as .xlsx or CSV.")
    return _ods(data) if "content.xml" in archive.namelist() else _xlsx(data, archive)


def _whole(cell: Any) -> Any:
    return int(cell) if isinstance(cell, float) and cell.is_integer() else cell


def _xlsx(data: bytes, archive: zipfile.ZipFile) -> dict[str, np.ndarray]:
    from openpyxl import load_workbook
    from openpyxl.utils import coordinate_to_tuple, range_boundaries

    book = load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
    found = {}
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # Some programs state the wrong size.
        rows = [list(map(_whole, row)) for row in sheet.iter_rows(values_only=True)]
        # openpyxl tells of these only in its slow mode, which holds an object for every cell.
        xml = archive.read(sheet._worksheet_path)
        for cell in _UNCALCULATED.findall(xml):
            row, column = coordinate_to_tuple(cell.decode())
            rows[row - 1][column - 1] = "#FORMULA NOT CALCULATED!"
        spans = (range_boundaries(span.decode()) for span in _MERGED.findall(xml))
        merged = [(top - 1, bottom, left - 1) for left, top, _, bottom in spans]
        found[sheet.title] = _filled(as_grid(rows), merged)
    book.close()
    return found


def _xls(data: bytes) -> dict[str, np.ndarray]:
    import xlrd

    book = xlrd.open_workbook(file_contents=data, formatting_info=True, logfile=io.StringIO())

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code.get(cell.value, "#ERROR!")
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        if cell.ctype != xlrd.XL_CELL_DATE:
            return _whole(cell.value)
        form = book.format_map[book.xf_list[cell.xf_index].format_key].format_str
        if re.search(r"\[(h+|m+|s+)\]", form, re.IGNORECASE):
            return pd.Timedelta(milliseconds=round(cell.value * 86_400_000))
        try:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
        except OverflowError:
            return "#VALUE!"
        return moment.time() if 0 <= cell.value < 1 else moment

    return {
        sheet.name: _filled(
            as_grid(map(value, row) for row in sheet.get_rows()),
            [span[:3] for span in sheet.merged_cells],
        )
        for sheet in book.sheets()
    }


def _ods(data: bytes) -> dict[str, np.ndarray]:
    try:
        frames = pd.read_excel(
            io.BytesIO(data), None, header=None, dtype=object, na_filter=False, engine="odf"
        )
    except ImportError:
        raise DataError(
            "Reading OpenDocument files needs another package: pip install odfpy. Or save the "
            "sheet as .xlsx or CSV."
        ) from None
    return {
        name: _filled(frame.where(frame.notna(), "").to_numpy(dtype=object))
        for name, frame in frames.items()
    }
