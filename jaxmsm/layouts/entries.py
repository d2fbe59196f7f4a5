"""When each subject entered the state of their first visit, which a fit with `sojourn` needs."""

from collections.abc import Sequence
from dataclasses import replace

from jaxmsm.arrays import Ints
from jaxmsm.files.table import Table
from jaxmsm.layouts.records import ReadOptions, VisitRows
from jaxmsm.layouts.times import means_first_visit, read_times


def with_entries(
    records: VisitRows,
    table: Table,
    options: ReadOptions,
    visit_columns: Sequence[int] = (),
    subject_of_row: Ints | None = None,
) -> VisitRows:
    """Add the times of entry: a column, or "first" for those of the first visits.

    They are read beside the ``visit_columns``, so that both have one origin and one spelling.
    """
    entered = options.entered
    if entered is None:
        return records
    if means_first_visit(entered) and not table.matches(entered):
        return replace(records, marks=records.marks | {"entered": records.time})
    position = table.locate([("entered", entered)])[0]
    read = read_times(
        table, [*visit_columns, position], subject_of_row, options, len(visit_columns)
    )
    return replace(
        records,
        marks=records.marks | {"entered": read.values[-1, records.origin_row]},
        problems=tuple(dict.fromkeys([*records.problems, *read.problems])),
    )
