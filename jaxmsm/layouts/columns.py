"""The columns that every layout reads in the same way: ids, states and weights."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxmsm.arrays import Bools, Floats, Ints
from jaxmsm.files import cells
from jaxmsm.files.table import Table
from jaxmsm.layouts.times import bad_cells, least_of_subject
from jaxmsm.model.labels import text_of
from jaxmsm.problems import Problem

_ROUNDED_ID = re.compile(r"[1-9][.,][0-9]{1,5}E\+[12][0-9]")


class StateColumns(NamedTuple):
    """Columns of states that share one list of labels.

    `codes` is [columns, rows], with -1 for an empty cell. `aliases` gives the number behind each
    value label, since a model may be written with either.
    """

    codes: Ints
    labels: tuple[str, ...]
    aliases: dict[str, str]

    @property
    def blank(self) -> Bools:
        """Mark the cells that are empty, or hold a missing value such as NA."""
        return np.array([*map(cells.is_blank, self.labels), True])[self.codes]


def locate(table: Table, roles: Mapping[str, Any], needed: Sequence[str] = ()) -> dict[str, int]:
    """Give the position of the column of each role that is `needed` or has a name."""
    given = {role: name for role, name in roles.items() if name is not None or role in needed}
    return dict(zip(given, table.locate(list(given.items())), strict=True))


def read_ids(table: Table, position: int) -> tuple[Ints, NDArray[Any], list[Problem]]:
    """Give each row's subject, the sorted ids, and what is wrong with them."""
    subject, ids = cells.subjects(table.plain(position))
    if ids.dtype != object:
        return subject, ids, []
    rounded = np.array([*(bool(_ROUNDED_ID.fullmatch(name)) for name in ids), False])
    remedy = "Different subjects may now share one. Export the ids again, formatted as text."
    title = "Ids that a spreadsheet has rounded"
    return subject, ids, bad_cells(table.plain(position), rounded[subject], title, remedy)


def read_row_ids(
    table: Table, position: int | None, filled: Bools
) -> tuple[Ints, NDArray[Any], Bools, list[Problem]]:
    """As `read_ids`, where each row is a subject. Mark also the ``filled`` rows that share an id.

    With no column, the ids are the rows' own names, if those are in order.
    """
    names, rows = table.frame.index, np.arange(len(filled))
    if position is None:
        return rows, np.asarray(names) if names.is_monotonic_increasing else rows, rows < 0, []
    subject, ids, problems = read_ids(table, position)
    repeated = filled & (subject >= 0)
    repeated[repeated] = pd.Series(subject[repeated]).duplicated(keep=False)
    remedy = "In this layout a subject has one row. Merge them, or mend the ids."
    problems += bad_cells(table.plain(position), repeated, "Ids that are on several rows", remedy)
    return subject, ids, repeated, problems


def names_of(table: Table, at: Mapping[str, int]) -> dict[str, str]:
    """Give the names of the columns of the id and the time, where there are such."""
    return {role: str(table.frame.columns[at[role]]) for role in ("id", "time") if role in at}


def read_states(table: Table, positions: Sequence[int]) -> StateColumns:
    """Read columns of states. Value labels on some of them hold for the others' numbers too."""
    read = [cells.labels(table.frame.iloc[:, position]) for position in positions]
    pairs: set[tuple[str, str]] = set()
    if table.codes is not None:
        for position, (codes, labels) in zip(positions, read, strict=True):
            used, rows = np.unique(codes, return_index=True)
            numbers = map(text_of, table.plain(position).iloc[rows])
            pairs |= {(labels[k], x) for k, x in zip(used, numbers, strict=True) if k >= 0}
    if len(read) == 1:
        codes, labels = read[0]
        return StateColumns(codes[None], labels, dict(pairs))
    named = {(label, number) for label, number in pairs if label != number}
    label_of = {number: label for label, number in named}
    if not len(named) == len(label_of) == len(dict(named)):
        # The columns number the states in different ways, so only the labels identify them.
        pairs, named, label_of = set(), set(), {}

    known = dict(named)
    places: dict[str, int] = {}
    columns = []
    for codes, labels in read:
        texts = (label if label in known else label_of.get(label, label) for label in labels)
        recode = [places.setdefault(text, len(places)) for text in texts]
        columns.append(np.array([*recode, -1], dtype=np.intp)[codes])
    return StateColumns(np.array(columns), tuple(places), dict(pairs) | known)


def read_weights(table: Table, position: int | None, filled: Bools) -> tuple[Floats, list[Problem]]:
    """Give each row's weight, which the `filled` rows must have."""
    if position is None:
        return np.ones(len(filled)), []
    weights = table.numbers(table.plain(position))[0]
    valid = np.isfinite(weights) & (weights >= 0)
    return np.where(valid, weights, np.nan), bad_cells(
        table.plain(position),
        filled & ~valid,
        "Weights that are negative, missing or not a number",
        "Give a weight of zero or more on every row.",
    )


def read_subject_weights(
    table: Table, position: int | None, subject: Ints, filled: Bools
) -> tuple[Floats, list[Problem]]:
    """Give each row the weight of its subject, on whose `filled` rows it must be the same."""
    weights, problems = read_weights(table, position, filled)
    if position is None:
        return weights, problems
    least = least_of_subject(np.where(filled, weights, np.nan), subject)
    # A subject may have no filled row, since measurements can stand in for states.
    least = np.where(np.isnan(least), least_of_subject(weights, subject), least)
    return least, problems + bad_cells(
        table.plain(position),
        filled & (weights > least * (1 + 1e-9)),
        "Weights that differ within a subject",
        "A weight belongs to a subject: give the same one on each of its rows.",
    )
