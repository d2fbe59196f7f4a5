"""Read a survey's table: one row for each subject, and one column of states for each wave."""

import datetime
import re
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxmsm.errors import DataError
from jaxmsm.files.table import Table
from jaxmsm.layouts import columns
from jaxmsm.layouts.entries import with_entries
from jaxmsm.layouts.records import ReadOptions, VisitRows
from jaxmsm.layouts.times import infinite_times, read_times
from jaxmsm.model.labels import quoted, text_of

_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)")
_DATE = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}")


def as_lists(states: Any, times: Any) -> tuple[list[Any], list[Any]]:
    """Check that there are at least two waves, each with a column of states and a time."""
    for name, given in (("states", states), ("times", times)):
        if not pd.api.types.is_list_like(given, allow_sets=False) or isinstance(given, Mapping):
            raise DataError(f"`{name}` is a list with one item for each wave, not {given!r:.60}.")
    states, times = list(states), list(times)
    if len(states) != len(times) or len(states) < 2:
        raise DataError(
            f"`states` and `times` need one item for each wave, and at least two waves. They have "
            f"{len(states)} and {len(times)}."
        )
    return states, times


def column_names(states: list[Any], times: list[Any]) -> list[Any]:
    """Give the names that the table's header must hold."""
    return [*states, *(time for time in times if _constant(time) is None)]


def from_waves(
    states: list[Any],
    times: list[Any],
    table: Table,
    roles: Mapping[str, Any],
    options: ReadOptions,
) -> VisitRows:
    """Read each wave as a visit. `roles` names id and weights."""
    at = columns.locate(table, roles)
    state_at = table.locate([("states", name) for name in states])
    if len(set(state_at)) < len(states):
        raise DataError("`states` names a column twice. Each wave needs its own.")
    extended, time_at = _with_constants(table, times, state_at)
    if len(set(time_at)) < len(times) or set(time_at) & set(state_at):
        raise DataError("`times` repeats a time, or a column of states. Each wave needs its own.")

    rows = np.arange(len(table.frame))
    seen = columns.read_states(table, state_at)
    when = read_times(extended, time_at, rows, options)
    problems = list(when.problems)
    for position, values in zip(time_at, when.values, strict=True):
        problems += infinite_times(extended.plain(position), values)
    filled = np.logical_or.reduce(~seen.blank & ~np.isnan(when.values))
    subject, ids, repeated, found = columns.read_row_ids(table, at.get("id"), filled)
    problems += found
    weights, found = columns.read_weights(table, at.get("weights"), filled)

    row = np.repeat(rows, len(states))
    time = when.values.T.ravel()
    scheduled = np.array(time_at) >= table.frame.shape[1]
    records = VisitRows(
        subject=subject[row],
        ids=ids,
        time=time,
        state=seen.codes.T.ravel(),
        labels=seen.labels,
        weights=weights[row],
        flagged=np.zeros(len(row), dtype=bool),
        origin_row=row,
        row_names=table.frame.index,
        covariates=table.others([*at.values(), *state_at, *time_at]),
        faulty=(when.faulty | repeated)[row] | np.isinf(time),
        problems=(*problems, *found),
        unit=when.unit,
        missable=np.tile(scheduled, len(rows)) | np.isnan(time),
        aliases=seen.aliases,
        notes=table.notes,
        column_names=columns.names_of(table, at),
    )
    return with_entries(records, extended, options, time_at, rows)


def _constant(time: Any) -> Any:
    """Give the number or the date that an item of `times` spells, or None for a column's name."""
    if isinstance(time, str):
        text = time.strip()
        return float(text) if _NUMBER.fullmatch(text) else text if _DATE.fullmatch(text) else None
    if isinstance(time, datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64):
        return time
    if isinstance(time, Real) and not isinstance(time, bool) and np.isfinite(float(time)):
        return float(time)
    raise DataError(f"`times` holds {quoted(time)}. Give a column, a number or a date for a wave.")


def _with_constants(table: Table, times: list[Any], state_at: list[int]) -> tuple[Table, list[int]]:
    """Add a column for each time that all subjects share. Give also each wave's column of times."""
    added: dict[Any, int] = {}
    positions = []
    for time in times:
        # Waves are often named after their years, so text such as "2010" may mean either.
        is_column = isinstance(time, str) and set(table.matches(time)) - set(state_at)
        if is_column or (value := _constant(time)) is None:
            positions += table.locate([("times", time)])
        else:
            positions.append(added.setdefault(value, table.frame.shape[1] + len(added)))

    def extend(frame: pd.DataFrame) -> pd.DataFrame:
        more = (pd.Series(value, frame.index, name=f"time {text_of(value)}") for value in added)
        return pd.concat([frame, *more], axis=1)

    codes = None if table.codes is None else extend(table.codes)
    return replace(table, frame=extend(table.frame), codes=codes), positions
