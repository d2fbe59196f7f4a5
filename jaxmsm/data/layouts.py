"""The three layouts of a table: a row for each visit, each interval, or each subject's events."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxmsm.data import cells
from jaxmsm.data.problems import Problem, counted, problem
from jaxmsm.data.records import Bools, Floats, Ints, Records
from jaxmsm.data.table import Table
from jaxmsm.data.ties import SAME_TIME, distinct_times, just_before
from jaxmsm.data.times import Clock, Times, bad_cells, read_times
from jaxmsm.errors import DataError
from jaxmsm.model.labels import quoted, text_of

AT_RISK, EVENT = "at_risk", "event"
_NEEDED = ("id", "time", "state", "left", "right")
_ROUNDED_ID = re.compile(r"[1-9][.,][0-9]{1,5}E\+[12][0-9]")


def from_visits(table: Table, roles: Mapping[str, Any], clock: Clock) -> Records:
    """Read one row for each visit. `roles` names id, time, state, weights and exact_time."""
    at = _locate(table, roles)
    if len({at["id"], at["time"], at["state"]}) < 3:
        raise DataError("The id, the time and the state need a column each.")
    subject, ids = cells.subjects(table.plain(at["id"]))
    state, labels = cells.labels(table.frame.iloc[:, at["state"]])
    times = read_times(table, [at["time"]], subject, clock)
    time = times.values[0]
    problems = times.problems + bad_cells(
        table, table.plain(at["time"]), np.isinf(time), "Infinite times", "Correct or empty them."
    )
    if ids.dtype == object:
        rounded = np.array([*(bool(_ROUNDED_ID.fullmatch(name)) for name in ids), False])
        remedy = "Different subjects may now share one. Export the ids again, formatted as text."
        title = "Ids that a spreadsheet has rounded"
        problems += bad_cells(table, table.plain(at["id"]), rounded[subject], title, remedy)
    filled = ~np.isnan(time) & (state >= 0) & (subject >= 0)
    weights, found = _weights(table, at.get("weights"), filled)
    problems += found
    if "weights" in at:
        least = np.full(len(ids) + 1, np.nan)
        np.fmin.at(least, subject[filled], weights[filled])
        problems += bad_cells(
            table,
            table.plain(at["weights"]),
            filled & (weights > least[subject] * (1 + 1e-9)),
            "Weights that differ within a subject",
            "A weight belongs to a subject: give the same one on each of its rows.",
        )
        weights = least[subject]
    flagged = np.zeros(len(time), dtype=bool)
    if "exact_time" in at:
        marks = table.plain(at["exact_time"])
        flagged, _, bad = cells.yes_or_no(marks)
        remedy = "Use 1 or true for an exactly timed visit, and 0, false or nothing for another."
        problems += bad_cells(table, marks, bad, "Marks that are neither yes nor no", remedy)
    return Records(
        subject=subject,
        ids=ids,
        time=time,
        state=state,
        labels=labels,
        weights=weights,
        flagged=flagged,
        origin_row=np.arange(len(time)),
        row_names=table.frame.index,
        covariates=table.others(list(at.values())),
        faulty=times.faulty | np.isinf(time),
        problems=tuple(problems),
        unit=times.unit,
        aliases=_aliases(table, at["state"], state, labels),
        guessed_encoding=table.guessed_encoding,
    )


def from_intervals(table: Table, roles: Mapping[str, Any], clock: Clock) -> Records:
    """Read one event in (left, right]. `roles` names left, right, entry, cause and weights."""
    at = _locate(table, roles)
    times = read_times(table, [at[r] for r in ("left", "right", "entry") if r in at], None, clock)
    left, right = times.values[:2]
    left = np.where(np.isnan(left), -np.inf, left)
    right = np.where(np.isnan(right), np.inf, right)
    happened = np.isfinite(right)
    size = np.abs(times.values[np.isfinite(times.values)]).max(initial=0)
    with np.errstate(invalid="ignore"):
        exact = happened & (np.abs(right - left) <= SAME_TIME * size)
    start, problems = _start(table, at, times, right)

    cause, labels = np.zeros(len(left), dtype=np.intp), (EVENT,)
    if "cause" in at:
        column = table.frame.iloc[:, at["cause"]]
        cause, labels = cells.labels(column)  # type: ignore[assignment]
        absent = np.array([*map(cells.is_blank, labels), True])[cause]
        remedy = "Give the cause, or a name for the unknown one that the model has as a state set."
        problems += bad_cells(table, column, happened & absent, "Events with no cause", remedy)

    def span(row: int) -> str:
        since = f", and entry at {start[row]:g}" if "entry" in at else ""
        return f"Row {table.frame.index[row]} has ({left[row]:g}, {right[row]:g}]{since}."

    backwards = ~exact & ~(left < right)
    early = np.where(happened, (right < start) | ((right == start) & ~exact), left < start)
    early &= happened | np.isfinite(left)
    problems += problem(
        "Intervals that end before they begin", np.flatnonzero(backwards), span, "Correct the ends."
    )
    remedy = "A subject must be free of the event at entry. Correct the times, or remove the rows."
    problems += problem("Follow-up that ends before entry", np.flatnonzero(early), span, remedy)

    seen = np.where(~exact & (left > start), left, np.nan)
    time = np.column_stack([start, seen, np.where(happened, right, np.nan)])
    state = np.column_stack([np.zeros((len(left), 2), dtype=np.intp), cause + 1])
    records, column = _by_subject(table, at, times, time, state, (AT_RISK, *labels), problems)
    aliases = _aliases(table, at["cause"], cause, labels) if "cause" in at else {}
    return replace(records, flagged=exact[records.origin_row] & (column == 2), aliases=aliases)


def event_columns(events: Any) -> dict[str, Any]:
    """Give the roles of the columns that `events` names."""
    pairs = events.values() if isinstance(events, Mapping) else []
    if not pairs or not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in pairs):
        raise DataError(
            "events is a dict from each state to its time and status columns, such as "
            '{"ill": ("ill_time", "ill_status")}.'
        )
    return {
        f"{part} of {text_of(state)}": name
        for state, pair in events.items()
        for part, name in zip(("time", "status"), pair, strict=True)
    }


def from_events(
    table: Table, states: list[str], initial: str, roles: Mapping[str, Any], clock: Clock
) -> Records:
    """Read a time and a status for each of `states`. `roles` names them, entry and weights."""
    if initial in states:
        raise DataError(f"{quoted(initial)} cannot be both the initial state and an event.")
    at = _locate(table, roles)
    timed = [f"time of {state}" for state in states]
    times = read_times(table, [at[role] for role in [*timed, "entry"] if role in at], None, clock)
    when = np.where(np.isfinite(times.values), times.values, np.nan)[: len(states)]
    happened, problems = np.zeros(when.shape, dtype=bool), []
    for i, state in enumerate(states):
        status, column = table.plain(at[f"status of {state}"]), table.plain(at[timed[i]])
        happened[i], absent, bad = cells.yes_or_no(status)
        problems += bad_cells(
            table,
            status,
            bad | (absent & ~np.isnan(when[i])),
            "Statuses that are neither 0 nor 1",
            "Use 1 or true where the event happened, and 0 or false where it did not.",
        )
        untimed = happened[i] & np.isnan(when[i]) & ~times.faulty
        problems += bad_cells(table, column, untimed, "Events with no time", "Give the time.")
    entered = np.where(happened, when, np.nan)
    start, found = _start(table, at, times, np.fmin.reduce(entered), negative=False)
    for i, role in enumerate(timed):
        remedy = "Correct the time, or pass `entry` where follow-up does not start at 0."
        early = np.where(happened[i], when[i], np.fmax.reduce(when)) < start
        found += bad_cells(table, table.plain(at[role]), early, "Times before entry", remedy)

    end = np.fmax.reduce(when)
    last_seen = np.where(end > np.fmax(start, np.fmax.reduce(entered)), end, np.nan)
    latest = np.where(happened, when, -np.inf)[::-1]
    final = np.where(happened.any(axis=0), len(states) - latest.argmax(axis=0), 0)
    time = np.column_stack([start, *entered, last_seen])
    codes = np.column_stack([np.tile(np.arange(len(states) + 1), (len(end), 1)), final])
    records, place = _by_subject(
        table, at, times, time, codes, (initial, *states), problems + found
    )

    closed = (when[:, None] == entered[None]).any(axis=1)
    uneven = int((~happened & (when < end) & ~closed).any(axis=0).sum())
    note = (
        f"For {counted(uneven, 'subject')}, one event is censored before the end of follow-up. It "
        "is taken not to have happened by that end."
    )
    return replace(
        records,
        exact_states=tuple(states),
        unchanged=place == len(states) + 1,
        notes=(note,) if uneven else (),
    )


def _locate(table: Table, roles: Mapping[str, Any]) -> dict[str, int]:
    given = [(role, name) for role, name in roles.items() if name is not None or role in _NEEDED]
    return dict(zip((role for role, _ in given), table.locate(given), strict=True))


def _aliases(table: Table, position: int, codes: Ints, labels: tuple[str, ...]) -> dict[str, str]:
    """Give the number behind each value label, since a model may be written with either."""
    if table.codes is None:
        return {}
    used, rows = np.unique(codes, return_index=True)
    numbers = table.plain(position).iloc[rows]
    return {labels[code]: text_of(x) for code, x in zip(used, numbers, strict=True) if code >= 0}


def _weights(table: Table, position: int | None, filled: Bools) -> tuple[Floats, list[Problem]]:
    if position is None:
        return np.ones(len(filled)), []
    weights = table.numbers(table.plain(position))[0]
    valid = np.isfinite(weights) & (weights >= 0)
    return np.where(valid, weights, np.nan), bad_cells(
        table,
        table.plain(position),
        filled & ~valid,
        "Weights that are negative, missing or not a number",
        "Give a weight of zero or more on every row.",
    )


def _start(
    table: Table, at: dict[str, int], times: Times, event: Floats, *, negative: bool = True
) -> tuple[Floats, list[Problem]]:
    """Give each subject's entry: its column, or else one time before every event."""
    if "entry" in at:
        entry = times.values[-1]
        absent = ~np.isfinite(entry) & ~times.faulty
        column = table.plain(at["entry"])
        return entry, bad_cells(table, column, absent, "Subjects with no entry time", "Give it.")
    known = times.values[np.isfinite(times.values)]
    origin = np.array([known.min(initial=0) if negative else 0.0])
    if (np.abs(event - origin) <= SAME_TIME * np.abs(known).max(initial=0)).any():
        origin = just_before(origin, distinct_times(np.append(known, origin))[0])
    return np.repeat(origin, len(event)), []


def _by_subject(
    table: Table,
    at: dict[str, int],
    times: Times,
    time: Floats,
    state: Ints,
    labels: tuple[str, ...],
    problems: list[Problem],
) -> tuple[Records, Ints]:
    """Turn [subjects, slots] of times and states into visits, and give each visit's slot."""
    weights, found = _weights(table, at.get("weights"), np.ones(len(time), dtype=bool))
    row, slot = np.nonzero(~np.isnan(time))
    names = table.frame.index
    records = Records(
        subject=row,
        ids=np.asarray(names) if names.is_monotonic_increasing else np.arange(len(names)),
        time=time[row, slot],
        state=state[row, slot],
        labels=labels,
        weights=weights[row],
        flagged=np.zeros(len(row), dtype=bool),
        origin_row=row,
        row_names=names,
        covariates=table.others([at[role] for role in at if role != "entry"]),
        faulty=times.faulty[row],
        problems=(*times.problems, *problems, *found),
        unit=times.unit,
        guessed_encoding=table.guessed_encoding,
    )
    return records, slot
