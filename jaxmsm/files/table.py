"""A table as it was read, and the search for its columns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxmsm.arrays import Bools, Floats
from jaxmsm.errors import DataError
from jaxmsm.files import cells, labelled
from jaxmsm.files.decoding import encoding_hint
from jaxmsm.model.labels import find, listed, quoted, suggestion, text_of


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
    notes
        What the user should know of how the file was read, such as a guess at its encoding.
    codes
        The numbers behind the value labels of a Stata or SPSS file.
    """

    frame: pd.DataFrame
    untyped: bool = False
    decimal: str | None = None
    continental: bool = False
    notes: tuple[str, ...] = ()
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
            faults.append(f"The columns are {listed(names, 30)}.{encoding_hint(names)}")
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
        if self.codes is not None:
            return pd.concat([labelled.merged(column) for _, column in frame.items()], axis=1)
        if not self.untyped:
            return frame
        typed = [
            cells.covariate(column, self.decimal, continental=self.continental)
            for _, column in frame.items()
        ]
        return pd.concat(typed, axis=1)


def of_columns(columns: Sequence[labelled.StoredColumn], notes: tuple[str, ...] = ()) -> Table:
    """Give the table of a file's typed columns, with its rows numbered from 1."""

    def frame(parts: Sequence[pd.Series]) -> pd.DataFrame:
        built = pd.DataFrame(dict(enumerate(parts))).set_axis([c.name for c in columns], axis=1)
        return built.set_axis(pd.RangeIndex(1, len(built) + 1))

    shown = [column.shown() for column in columns]
    if all(part is column.values for part, column in zip(shown, columns, strict=True)):
        return Table(frame(shown), notes=notes)
    return Table(frame(shown), notes=notes, codes=frame([column.values for column in columns]))
