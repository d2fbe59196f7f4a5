"""The cells of each sheet of a workbook, as the spreadsheet shows them."""

import datetime
import io
import re
import zipfile
from typing import Any

import numpy as np

from jaxmsm.files.refusals import UNPACKING_ERRORS, refusing

# A formula with no stored result. A result that is empty text has the type "str".
_UNCALCULATED = re.compile(
    rb'(<c r="[A-Z]+[0-9]+")(?![^>]*t="str")[^>]*><f(?:[^>]*/>|[^>]*>[^<]*</f>)'
    rb"(?:<v ?/>|<v></v>)?</c>"
)
_ERROR_CELL = rb'\1 t="str"><v>#FORMULA NOT CALCULATED!</v></c>'


def sheets(data: bytes) -> dict[str, np.ndarray]:
    """Give each sheet of an Excel or OpenDocument file as a grid, with "" for an empty cell."""
    from python_calamine import CalamineError, CalamineWorkbook

    # calamine cannot tell which cells of an OpenDocument file are merged.
    has_merges = b"META-INF/manifest.xml" not in data
    with refusing("Excel", CalamineError, *UNPACKING_ERRORS):
        book = CalamineWorkbook.from_filelike(io.BytesIO(_with_formulas_marked(data)))
        found = [
            book.get_sheet_by_name(name, load_merged_cells=has_merges) for name in book.sheet_names
        ]
    grids = {}
    for sheet in found:
        rows = sheet.to_python(skip_empty_area=False, preserve_errors=True)
        grid = np.array([list(map(_shown, row)) for row in rows], dtype=object, ndmin=2)
        # A cell that spans a subject's rows is stored in the first of them alone.
        for (top, left), (bottom, _) in sheet.merged_cell_ranges if has_merges else ():
            block = grid[top : bottom + 1, left : left + 1]
            block[:] = block[:1]
        for column in grid.T:
            _mark_early_dates(column)
        grids[sheet.name] = grid
    return grids


def _shown(cell: Any) -> Any:
    """Give a cell's value: dates of one type, an error as its text, and exact integers as such."""
    if type(cell) is datetime.date:
        return datetime.datetime.fromordinal(cell.toordinal())
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**53:
        return int(cell)
    return getattr(cell, "value", cell)


def _mark_early_dates(column: np.ndarray) -> None:
    """Write an error over each date before 1900, which Excel cannot show.

    calamine gives such a date as the time of day 00:00. A column of true times has others too.
    """
    midnight = datetime.time()
    if {cell for cell in column if isinstance(cell, datetime.time)} == {midnight}:
        column[column == midnight] = "#DATE BEFORE 1900!"


def _with_formulas_marked(data: bytes) -> bytes:
    """Write an error into each formula of an .xlsx file that was never calculated.

    calamine would give an empty cell, and the visit would pass for one with a missing value.
    """
    if not data.startswith(b"PK"):
        return data
    original, marked = zipfile.ZipFile(io.BytesIO(data)), io.BytesIO()
    with zipfile.ZipFile(marked, "w") as archive:
        for name in original.namelist():
            archive.writestr(name, _UNCALCULATED.sub(_ERROR_CELL, original.read(name)))
    return marked.getvalue()
