"""Visits as arrays, not yet compared with a model, and the options for reading them."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxmsm.arrays import Bools, Floats, Ints
from jaxmsm.model.labels import quoted
from jaxmsm.problems import Problem


def subject_name(name: object) -> str:
    """Name the subject with this id, at the start of a sentence."""
    return f"Subject {quoted(name) if isinstance(name, str) else name}"


class ReadOptions(NamedTuple):
    """The options that every layout takes. `Visits` describes them."""

    weight_type: str | None = None
    cluster: object = None
    origin: Any = None
    unit: str | None = None
    date_format: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    entered: object = None
    as_recorded: bool = False


class Changes(NamedTuple):
    """Values of covariates that hold from a time on, and any ``unknown`` ids that were given.

    An empty cell of ``values`` is no change.
    """

    ids: NDArray[Any]
    time: Floats
    values: pd.DataFrame
    unknown: list[Any]

    def take(self, rows: Ints | Bools) -> "Changes":
        values = self.values.iloc[rows].reset_index(drop=True)
        return Changes(self.ids[rows], self.time[rows], values, [])


@dataclass(frozen=True, eq=False)
class VisitRows:
    """One entry for each visit, in the table's order.

    Attributes
    ----------
    subject, ids
        Positions in `ids`, which is sorted; -1 where there is none.
    time
        NaN where there is none.
    state, labels
        Positions in `labels`; -1 for an empty cell. A label such as "NA" is kept, because only the
        model can say whether it is a state.
    weights, flagged
        The subject's weight, and whether the visit is marked as exactly timed.
    certain
        Whether the visit is marked as free of error.
    weight_type, cluster
        "sampling", or "frequency" if that was declared; and a number for the subject's cluster.
    origin_row, row_names, covariates
        The position of the table's row that gave the visit; and for each row of the table, what
        the user calls it and its other columns.
    faulty
        Visits that `problems` already reports, and that later checks pass over.
    exact_states
        States that the layout itself declares to be exactly observed.
    unchanged
        Visits that only say that the subject is still in the state of the visit before.
    missable
        Waves of a survey that, if they show no state, were missed and are no visit. It is False
        in every other layout.
    whole_paths
        Whether every move is recorded at its time. Each subject's visits are then in order.
    only_intervals
        Whether the visits are only those on either side of each event.
    as_recorded
        Whether the user vouches for what looks like a slip.
    notes, counts, conflicts, column_names
        What the layout adds to those of the `Panel`.
    marks
        If they were declared, whether each visit is "scheduled", and the time "entered".
    aliases
        The number behind each label, where a file has both.
    """

    subject: Ints
    ids: NDArray[Any]
    time: Floats
    state: Ints
    labels: tuple[str, ...]
    weights: Floats
    flagged: Bools
    origin_row: Ints
    row_names: pd.Index
    covariates: pd.DataFrame
    faulty: Bools
    problems: tuple[Problem, ...] = ()
    exact_states: tuple[str, ...] = ()
    unit: str | None = None
    notes: tuple[str, ...] = ()
    counts: dict[str, int] = field(default_factory=dict)
    conflicts: dict[str, str] = field(default_factory=dict)
    weight_type: str | None = None
    cluster: Ints | None = None
    certain: Bools | None = None
    unchanged: Bools | None = None
    missable: Bools | bool = False
    whole_paths: bool = False
    only_intervals: bool = False
    as_recorded: bool = False
    aliases: dict[str, str] = field(default_factory=dict)
    column_names: dict[str, str] = field(default_factory=dict)
    marks: dict[str, NDArray[Any]] = field(default_factory=dict)
    changes: Changes | None = None

    def row(self, visit: int) -> str:
        """Name a visit's row as the user's file or table does."""
        return f"row {self.row_names[self.origin_row[visit]]}"

    def who(self, visit: int) -> str:
        """Name a visit's subject, at the start of a sentence."""
        return subject_name(self.ids[self.subject[visit]])

    def seen(self, visit: int) -> str:
        """Say what a visit shows, when and where."""
        label = quoted(self.labels[self.state[visit]]) if self.state[visit] >= 0 else "any state"
        return f"{label} (time {self.time[visit]:.12g}, {self.row(visit)})"


def merge_covariates(
    covariates: pd.DataFrame, rows: Ints, repeat: Bools
) -> tuple[pd.DataFrame, dict[str, int]]:
    """Give one row for each run of `rows`, where `repeat` marks all but the first of a run.

    A value wins over an empty cell. For each column in which a run holds two values, the dict
    gives the position in `rows` of one of them.
    """
    kept, run = np.flatnonzero(~repeat), np.cumsum(~repeat) - 1
    columns, conflicts = {}, {}
    for name, column in covariates.items():
        try:
            codes = pd.factorize(column)[0][rows]
        except TypeError:  # Cells such as lists, which no formula can use.
            codes = np.zeros(len(rows), dtype=np.intp)
        best = np.maximum.reduceat(codes, kept)[run]
        chosen = np.maximum.reduceat(np.where(codes == best, rows, -1), kept)
        columns[name] = column.take(chosen).reset_index(drop=True)
        differs = np.flatnonzero((codes != best) & (codes >= 0))
        if len(differs):
            conflicts[str(name)] = int(differs[0])
    return pd.DataFrame(columns, index=pd.RangeIndex(len(kept))), conflicts
