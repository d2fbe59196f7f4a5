"""Read a table of covariates that change between visits, each row of which holds from its time."""

import os
import re
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxmsm.arrays import Unchecked
from jaxmsm.errors import DataError
from jaxmsm.files.reading import read_table
from jaxmsm.files.table import Table
from jaxmsm.layouts import columns
from jaxmsm.layouts.records import Changes, ReadOptions, VisitRows
from jaxmsm.layouts.times import bad_cells, means_first_visit, read_times
from jaxmsm.model.labels import find, listed, quoted, text_of
from jaxmsm.problems import raise_any

_END = re.compile(r"\s*(t|date|time)?[\W_]?(stop|end|until|to)[\W_]?(date|time|day)?\s*", re.I)


def with_changes(
    records: VisitRows, visits: Table, source: Unchecked, time: object, options: ReadOptions
) -> VisitRows:
    """Add the changes to records that were read from the ``visits``, whose ``time`` is named."""
    are_tables = isinstance(source, list | tuple) and all(
        isinstance(x, str | os.PathLike) or hasattr(x, "columns") for x in source
    )
    each, notes = [], records.notes
    try:
        for one in source if are_tables and len(source) else [source]:
            encoding = options.encoding if isinstance(one, str | os.PathLike) else None
            table = read_table(one, [time], decimal=options.decimal, encoding=encoding)
            each.append(_read(records, visits, table, time, options))
            notes += table.notes
    except DataError as error:
        raise DataError(f"In `changes`: {error}") from None
    ids, times, values, unknown = zip(*each, strict=True)
    changes = Changes(
        np.concatenate(ids), np.concatenate(times), pd.concat(values, ignore_index=True),
        list(dict.fromkeys(name for names in unknown for name in names)),
    )  # fmt: skip
    return replace(records, changes=changes, notes=notes)


def _read(
    records: VisitRows, visits: Table, table: Table, time: object, options: ReadOptions
) -> Changes:
    if not (found := table.matches(time) or table.matches("time")):
        raise DataError(
            f"The columns are {listed(table.frame.columns)}. Call that of the times {quoted(time)}."
        )
    at_time = found[0]
    at_id = (table.matches(records.column_names.get("id", "id")) or table.matches("id"))[:1]
    if at_id and "id" not in records.column_names:
        raise DataError("It has ids, and the visits have none. Name their column with `id`.")
    values = table.others([at_time, *at_id])
    if not len(values.columns):
        raise DataError(
            "There is no covariate. Give a column for each, beside the id and the time."
        )
    for name in filter(_END.fullmatch, map(text_of, values)):
        raise DataError(
            f"{quoted(name)} seems to be the end of a course. A row holds until the subject's "
            f"next, so give each end as a row of its own, with the values from then on."
        )
    filled = np.flatnonzero(values.notna().any(axis=1))
    unknown = []
    if at_id:
        codes, ids, problems = columns.read_ids(table, at_id[0])
        nameless = (codes < 0) & values.notna().any(axis=1).to_numpy()
        remedy = (
            "Give it. For a change of everyone, add a table with no ids: changes=[own, common]."
        )
        raise_any(problems + bad_cells(table.plain(at_id[0]), nameless, "Rows with no id", remedy))
        places = pd.Index([*map(text_of, records.ids)]).get_indexer([*map(text_of, ids)])
        if len(ids) and (places < 0).all():
            raise DataError(
                f"None of its ids, such as {listed(ids, 3)}, is among those of the visits, such as "
                f"{listed(records.ids, 3)}. Write them in one way."
            )
        rows = filled[places[codes[filled]] >= 0]
        subject, unknown = places[codes[rows]], ids[places < 0].tolist()
    else:
        _require_one_path(table, at_time, values, records)
        subject, rows = (
            np.arange(len(records.ids)).repeat(len(filled)),
            np.tile(filled, len(records.ids)),
        )

    cells = {"time": table.plain(at_time).take(rows)}
    if (origin := _origins(records, visits, time, options)) is not None:
        cells["origin"] = origin.take(subject).set_axis(cells["time"].index)
        options = options._replace(origin="origin")
    frame = pd.DataFrame(cells).rename(columns={"time": table.frame.columns[at_time]})
    times = (
        read_times(replace(table, frame=frame, codes=None), [0], None, options)
        if len(rows)
        else None
    )
    when = np.zeros(0) if times is None else times.values[0]
    if times is not None:
        # A subject who has no origin has no times at all, and so no visits either.
        seen = np.isin(subject, records.subject[np.isfinite(records.time)])
        undated = np.isinf(when) | (np.isnan(when) & seen)
        remedy = "Give the time from which the row holds."
        raise_any(
            times.problems or bad_cells(frame.iloc[:, 0], undated, "Changes with no time", remedy)
        )
        if times.unit != records.unit:
            raise DataError("Its times must be of the same kind as those of the visits.")
    names = [*map(text_of, records.covariates.columns)]
    values = values.rename(
        columns=lambda x: records.covariates.columns[k[0]] if (k := find(x, names)) else x
    )
    dated = ~np.isnan(when)
    return Changes(
        records.ids[subject[dated]],
        when[dated],
        values.take(rows[dated]).reset_index(drop=True),
        unknown,
    )


def _require_one_path(table: Table, at_time: int, values: pd.DataFrame, records: VisitRows) -> None:
    """Refuse a table for everyone that seems to have ids, under another name."""
    repeats = table.plain(at_time)[values.notna().any(axis=1).to_numpy()].duplicated().any()
    named = any(re.search(r"(^|[\W_])id$|patient|subject", text_of(x), re.I) for x in values)
    if repeats or named:
        raise DataError(
            f"It has no column {quoted(records.column_names.get('id', 'id'))}, so it would apply "
            f"to everyone, and yet "
            f"{'some times repeat' if repeats else 'a column seems to hold ids'}. Name its ids as "
            f"the visits do, or keep only the time and the covariates, with one row for each time."
        )


def _origins(
    records: VisitRows, visits: Table, time: object, options: ReadOptions
) -> pd.Series | None:
    """Give each subject's cell of the origin, if subjects have their own."""
    if isinstance(options.origin, str) and visits.matches(options.origin):
        column = visits.plain(visits.matches(options.origin)[0])
    elif means_first_visit(options.origin):
        column = visits.plain(visits.matches(time)[0])
    else:
        return None
    order = np.argsort(records.time, kind="stable")
    earliest = column.take(records.origin_row[order]).groupby(records.subject[order]).first()
    return earliest.reindex(range(len(records.ids)))
