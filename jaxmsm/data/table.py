"""A table as it was read, and the search for its header and its columns."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxmsm.data import cells
from jaxmsm.data.records import Bools, Floats
from jaxmsm.errors import DataError
from jaxmsm.model.labels import find, listed, loose, quoted, suggestion, text_of

# How far down a file its header is looked for.
HEADER_ROWS = 200


@dataclass(frozen=True, eq=False)
class Table:
    """Named columns, with what is known of how they were written.

    Attributes
    ----------
    frame
        Its index holds the rows' numbers as the user knows them.
    untyped
        Whether the cells come from text or a spreadsheet, so that columns have no type yet.
    decimal, continental
        The decimal mark if it is known, and whether semicolons separate the fields.
    guessed_encoding
        The encoding, if the file did not settle it.
    codes
        The numbers behind the value labels of a Stata or SPSS file.
    """

    frame: pd.DataFrame
    untyped: bool = False
    decimal: str | None = None
    continental: bool = False
    guessed_encoding: str | None = None
    codes: pd.DataFrame | None = None

    def matches(self, name: object) -> list[int]:
        """Give the positions of the columns that go by a name."""
        return find(name, [text_of(column) for column in self.frame.columns])

    def locate(self, roles: Sequence[tuple[str, Any]]) -> list[int]:
        """Give the position of the column for each (role, name), or name all that are not there."""
        names = [text_of(column) for column in self.frame.columns]
        found, faults, absent = [], [], []
        for role, name in roles:
            if np.ndim(name) != 0:
                raise DataError(f"`{role}` takes the name of a column, and not its values.")
            matches = find(name, names)
            columns = [self.frame.iloc[:, i] for i in matches] if len(matches) > 1 else []
            if not matches:
                absent.append(role)
                hint = suggestion(name, names)
                faults.append(f"There is no column {quoted(name)} for `{role}`.{hint}")
            elif not all(column.equals(columns[0]) for column in columns):
                faults.append(f"Several columns are called {quoted(name)}. Rename all but one.")
            found += matches[:1]
        if faults:
            faults.append(f"The columns are {listed(names, 30)}.")
            for role in filter(str.isidentifier, absent[:1]):
                flag = f" (in the command, --{role} name)" * (role in ("id", "time", "state"))
                faults.append(f'Say which to use, as in {role}="name"{flag}.')
            raise DataError(" ".join(faults))
        return found

    def plain(self, position: int) -> pd.Series:
        """Give a column without its value labels."""
        return (self.frame if self.codes is None else self.codes).iloc[:, position]

    def numbers(self, column: pd.Series) -> tuple[Floats, Bools]:
        """Give a column's numbers, and which cells hold something else."""
        return cells.numbers(column, self.decimal, continental=self.continental)

    def others(self, used: Sequence[int]) -> pd.DataFrame:
        """Give a copy of the remaining columns, as covariates."""
        rest = [i for i in range(self.frame.shape[1]) if i not in used]
        if not rest:
            return pd.DataFrame(index=pd.RangeIndex(len(self.frame)))
        frame = self.frame.take(rest, axis=1).reset_index(drop=True)
        if not self.untyped:
            return frame
        typed = [
            cells.covariate(column, self.decimal, continental=self.continental)
            for _, column in frame.items()
        ]
        return pd.concat(typed, axis=1)


def find_header(rows: Sequence[Sequence[Any]], names: Sequence[str]) -> tuple[int, int, int]:
    """Give the likeliest header's count of `names` and of filled cells, and its position."""
    wanted = set(map(loose, names))
    best = (0, 0, 0)
    for position, row in enumerate(rows):
        filled = [text for text in map(_header_text, row) if text]
        score = (len(wanted.intersection(map(loose, filled))), len(filled), position)
        # A corner left empty above row names must not hand the header to the first row of data.
        wider = score[1] > best[1] + (not best[0] and best[1] > 1)
        if score[0] > best[0] or (score[0] == best[0] < len(wanted) and wider):
            best = score
    return best


def _header_text(cell: Any) -> str:
    return "" if cell is None or cell != cell else text_of(cell).lstrip("#").strip()


def below_header(grid: np.ndarray, header: int) -> pd.DataFrame:
    """Give the rows under the header, numbered from the grid's first, less blank ones."""
    names = [_header_text(cell) for cell in grid[header]]
    body = grid[header + 1 :]
    # Files that were joined end to end repeat the header.
    keep = ~(body == grid[header]).all(axis=1)
    blank = np.arange(len(body))
    for column in body.T:
        blank = blank[_is_blank(column[blank])]
    keep[blank] = False
    # Database clients underline the header.
    keep[:1] &= not re.fullmatch(r"[-=+ ]{3,}", "".join(map(str, body[:1].ravel())))
    filled = [i for i, name in enumerate(names) if name or not _is_blank(body[:, i]).all()]
    return pd.DataFrame(
        body[np.ix_(keep, filled)],
        index=header + 2 + np.flatnonzero(keep),
        columns=[names[i] or f"column {i + 1}" for i in filled],
        dtype=object,
    )


def _is_blank(column: np.ndarray) -> Bools:
    return np.array([isinstance(cell, str) and not cell.strip() for cell in column], dtype=bool)
