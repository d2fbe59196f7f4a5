"""The search for the header in a grid of cells, which may have titles above it or two rows."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxmsm.arrays import Bools
from jaxmsm.errors import DataError
from jaxmsm.files.cells import is_error, is_missing
from jaxmsm.files.dates import looks_like_date
from jaxmsm.model.labels import loose, quoted, text_of

# How far down a file its header is looked for.
HEADER_ROWS = 200
_NUMBER = re.compile(r"[+\-−]?([.,]?\d[\d\s.,:'’]*(e[+-]?\d+)?|inf(inity)?)", re.IGNORECASE)


def find_header(
    rows: Sequence[Sequence[Any]] | np.ndarray, names: Sequence[str]
) -> tuple[int, int, int]:
    """Give the likeliest header's count of `names` and of filled cells, and its position."""
    wanted = set(map(loose, names))
    best = (0, 0, 0)
    for position, row in enumerate(rows[:HEADER_ROWS]):
        filled = [text for text in map(_text, row) if text]
        score = (len(wanted.intersection(map(loose, filled))), len(filled), position)
        # A corner left empty above row names must not hand the header to the first row of data.
        wider = score[1] > best[1] + (not best[0] and best[1] > 1)
        if score[0] > best[0] or (score[0] == best[0] < len(wanted) and wider):
            best = score
    return best


def _text(cell: Any) -> str:
    return "" if cell is None or cell != cell else text_of(cell).lstrip("#").strip()


def read_header(grid: np.ndarray, header: int, names: Sequence[str]) -> tuple[list[str], int]:
    """Give the columns' names and the header's last row, joining two rows where it takes both."""
    wanted = set(map(loose, names))
    titles = [_text(cell) for cell in grid[header]]
    if not wanted <= set(map(loose, titles)):
        for last in (header + 1, header):
            if 0 < last < len(grid) and not any(map(_is_value, grid[last - 1 : last + 1].ravel())):
                joined = _joined(grid[last - 1], grid[last], wanted)
                if wanted <= set(map(loose, joined)):
                    return joined, last
    above = [_text(cell) for cell in grid[header - 1]] if header else []
    if sum(map(bool, above)) > 1:  # A name that spans both rows is stored in the upper one.
        titles = [
            name or (upper if loose(upper) not in wanted and not _is_blank(cells).all() else "")
            for name, upper, cells in zip(titles, above, grid[header + 1 :].T, strict=True)
        ]
    return titles, header


def _joined(upper: Sequence[Any], lower: Sequence[Any], wanted: set[str]) -> list[str]:
    """Name each column by either row, or by its group and its own name, as in "visit date"."""
    names, group = [], ""
    for top, bottom in zip(map(_text, upper), map(_text, lower), strict=True):
        group = top or group
        choices = [f"{group} {bottom}" if bottom else "", bottom, top]
        is_unit = bottom.startswith(("(", "["))
        usual = top if top and is_unit else bottom or top
        names.append(next((x for x in choices if loose(x) in wanted), usual))
    return names


def _is_value(cell: Any) -> bool:
    text = text_of(cell)
    return bool(_NUMBER.fullmatch(text)) or looks_like_date(text)


def below_header(grid: np.ndarray, header: int, names: Sequence[str]) -> pd.DataFrame:
    """Give the rows under the header, numbered from the grid's first, less blank ones."""
    titles, last = read_header(grid, header, names)
    body = grid[last + 1 :]
    keep = np.ones(len(body), dtype=bool)
    for row in grid[header : last + 1]:
        keep &= ~(body == row).all(axis=1)  # Files that were joined end to end repeat the header.
    blank = np.arange(len(body))
    for column in body.T:
        blank = blank[_is_blank(column[blank])]
    keep[blank] = False
    # Database clients underline the header.
    keep[:1] &= not re.fullmatch(r"[-=+ ]{3,}", "".join(map(str, body[:1].ravel())))
    filled = [i for i, title in enumerate(titles) if title or not _is_blank(body[:, i]).all()]
    frame = pd.DataFrame(
        body[np.ix_(keep, np.array(filled, dtype=np.intp))],
        index=last + 2 + np.flatnonzero(keep),
        columns=[titles[i] or f"column {i + 1}" for i in filled],
        dtype=object,
    )
    _check_first_row(frame, names)
    return frame


def _check_first_row(frame: pd.DataFrame, names: Sequence[str]) -> None:
    """Deal with a row of units or descriptions: words above columns of numbers or dates.

    It is refused and not skipped, since it may be a visit with a mistake in it. If it says nothing
    under `names`, or repeats them as merged cells do, it is emptied, and so is counted among the
    rows that are left out.
    """
    first = [text_of(cell) for cell in frame.iloc[:1].to_numpy().ravel()]
    if len(frame) < 2 or any(_is_value(text) or is_error(text) for text in first):
        return
    wanted = set(map(loose, names))
    named = [i for i, title in enumerate(frame.columns) if loose(title) in wanted]
    if all(first[i] == frame.columns[i] for i in named):
        frame.iloc[0] = ""
        return
    odd = []
    for i, text in enumerate(first):
        below = [x for x in map(text_of, frame.iloc[1:50, i]) if not is_missing(x)]
        if not is_missing(text) and 2 * sum(map(_is_value, below)) > len(below):
            odd.append(i)
    for i in [i for i in odd if i in named][-1:]:
        raise DataError(
            f"The table seems to have two header rows: row {frame.index[0]} has {quoted(first[i])} "
            f"under {quoted(frame.columns[i])}, and no number or date. Delete that row and any "
            "other row of units or descriptions. If it holds data, correct it."
        )
    if odd and all(is_missing(first[i]) for i in named):
        frame.iloc[0] = ""


def _is_blank(column: np.ndarray) -> Bools:
    return np.array([isinstance(cell, str) and not cell.strip() for cell in column], dtype=bool)
