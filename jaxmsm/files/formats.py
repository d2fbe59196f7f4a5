"""The choice of one table, in a file that may hold several."""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxmsm.errors import DataError
from jaxmsm.files.headers import below_header, find_header, read_header
from jaxmsm.files.table import Table
from jaxmsm.model.labels import find, listed, quoted


def _choose(headers: Mapping[str, Sequence[str]], names: Sequence[str], sheet: object) -> str:
    """Give the sheet asked for, or the one whose header holds the most of `names`."""
    sheets = list(headers)
    if not sheets:
        raise DataError("The file holds no table.")
    if sheet is not None:
        found = find(sheet, sheets)
        if not found:
            raise DataError(f"There is no table {quoted(sheet)}. The file has {listed(sheets)}.")
        return sheets[found[0]]
    scores = {name: find_header([header], names)[0] for name, header in headers.items()}
    best = [name for name in sheets if scores[name] == max(scores.values())]
    if len(best) > 1 and scores[best[0]] == len(set(names)):
        raise DataError(
            f"The tables {listed(best)} all have the columns. Say which to read with `sheet` (in "
            "the command, --sheet)."
        )
    return best[0]


def choose_table(tables: Mapping[str, Table], names: Sequence[str], sheet: object) -> Table:
    """Give the table that has the columns."""
    headers = {name: list(table.frame.columns) for name, table in tables.items()}
    return tables[_choose(headers, names, sheet)]


def choose_sheet(
    grids: Mapping[str, np.ndarray],
    names: Sequence[str],
    sheet: object,
    notes: tuple[str, ...] = (),
) -> Table:
    """Give the table in the sheet that has the columns."""
    rows = {name: find_header(grid, names)[2] for name, grid in grids.items() if grid.size}
    headers = {name: read_header(grids[name], row, names)[0] for name, row in rows.items()}
    chosen = _choose(headers, names, sheet)
    return Table(below_header(grids[chosen], rows[chosen], names), untyped=True, notes=notes)
