"""When each subject entered the state of their first visit, which a fit with `sojourn` needs."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from jaxmsm.arrays import Ints
from jaxmsm.files.table import Table
from jaxmsm.layouts import columns
from jaxmsm.layouts.records import VisitRows
from jaxmsm.layouts.times import FIRST_VISIT, TimeOptions, read_times


def with_entries(
    records: VisitRows,
    table: Table,
    entered: Any,
    clock: TimeOptions,
    visit_columns: Sequence[int],
    subject_of_row: Ints | None,
) -> VisitRows:
    """Add the times of entry: a column, or "first" for those of the first visits.

    They are read beside the ``visit_columns``, so that both have one origin and one spelling.
    """
    if entered is None:
        return records
    if means_first_visit(entered) and not table.matches(entered):
        return replace(records, marks=records.marks | {"entered": records.time})
    position = columns.locate(table, {"entered": entered})["entered"]
    read = read_times(table, [*visit_columns, position], subject_of_row, clock, len(visit_columns))
    return replace(
        records,
        marks=records.marks | {"entered": read.values[-1, records.origin_row]},
        problems=tuple(dict.fromkeys([*records.problems, *read.problems])),
    )


def means_first_visit(entered: Any) -> bool:
    return isinstance(entered, str) and entered.strip().casefold() in FIRST_VISIT
