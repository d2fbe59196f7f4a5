"""Tables with a row for each visit, for each interval, or for each subject's events."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxmsm.arrays import Bools, Floats, Ints
from jaxmsm.errors import DataError
from jaxmsm.files import cells
from jaxmsm.files.table import Table
from jaxmsm.layouts import columns, statuses
from jaxmsm.layouts.entries import with_entries
from jaxmsm.layouts.equal_times import SAME_TIME, distinct_times, just_before
from jaxmsm.layouts.records import ReadOptions, VisitRows
from jaxmsm.layouts.strays import last_usual
from jaxmsm.layouts.times import ReadTimes, bad_cells, infinite_times, read_times
from jaxmsm.model.labels import quoted, text_of
from jaxmsm.problems import Problem, counted, problem

AT_RISK, EVENT = "at_risk", "event"
# An event's rate is off once it goes unwatched in so many subjects, and this share of the time.
_UNWATCHED, _UNWATCHED_SHARE = 5, 0.05
_MARKS = {
    "exact_time": "an exactly timed visit",
    "true_state": "a visit that is free of error",
    "scheduled": "a visit that the subject did not choose",
}


def from_visits(table: Table, roles: Mapping[str, Any], options: ReadOptions) -> VisitRows:
    """Read one row for each visit. `roles` names id, time, state, weights and any marks."""
    at = columns.locate(table, roles, ("id", "time"))
    if len({at["id"], at["time"], at.get("state")}) < 3:
        raise DataError("The id, the time and the state need a column each.")
    subject, ids, rounded = columns.read_ids(table, at["id"])
    states = columns.StateColumns(np.full((1, len(subject)), -1), (), {})
    if "state" in at:
        states = columns.read_states(table, [at["state"]])
    (state,), labels, aliases = states
    times = read_times(table, [at["time"]], subject, options)
    time = times.values[0]
    problems = times.problems + infinite_times(table.plain(at["time"]), time)
    filled = ~np.isnan(time) & ((state >= 0) | ("state" not in at)) & (subject >= 0)
    weights, found = columns.read_subject_weights(table, at.get("weights"), subject, filled)
    problems += rounded + found
    marked = {role: np.zeros(len(time), dtype=bool) for role in _MARKS}
    for role in (role for role in _MARKS if role in at):
        marks = table.plain(at[role])
        marked[role], _, bad = cells.yes_or_no(marks)
        remedy = f"Use 1 or true for {_MARKS[role]}, and 0, false or nothing for another."
        problems += bad_cells(marks, bad, "Marks that are neither yes nor no", remedy)
    records = VisitRows(
        subject=subject,
        ids=ids,
        time=time,
        state=state,
        labels=labels,
        weights=weights,
        flagged=marked["exact_time"],
        certain=marked["true_state"],
        origin_row=np.arange(len(time)),
        row_names=table.frame.index,
        covariates=table.others(list(at.values())),
        faulty=times.faulty | np.isinf(time),
        problems=tuple(problems),
        unit=times.unit,
        aliases=aliases,
        notes=table.notes,
        column_names=columns.names_of(table, at),
        marks={"scheduled": marked["scheduled"]} if "scheduled" in at else {},
    )
    return with_entries(records, table, options, [at["time"]], subject)


def from_intervals(table: Table, roles: Mapping[str, Any], options: ReadOptions) -> VisitRows:
    """Read one event in (left, right]. `roles` names left, right, status, entry, cause, weights."""
    if roles["right"] is None and roles["status"] is None:
        raise DataError("With no right end, name the column that marks the events as `status`.")
    at = columns.locate(table, roles, ["left"])
    times = read_times(table, [at[r] for r in ("left", "right", "entry") if r in at], None, options)
    left = times.values[0]
    right = times.values[1] if "right" in at else np.full(len(left), np.nan)
    of_status: list[Problem] = []
    notes: list[str] = []
    if "status" in at:
        if at.get("right", at["left"]) == at["left"] and not options.as_recorded:
            statuses.require_no_competing_causes(table, at["status"])
        left, right, of_status, notes = statuses.interval_ends(table, at["status"], left, right)
    left = np.where(np.isnan(left), -np.inf, left)
    right = np.where(np.isnan(right), np.inf, right)
    sampling = options.weight_type == "sampling"
    if not options.as_recorded and (far := _far_right_ends(table, at, left, right, sampling)).any():
        notes.append(
            f"Read {counted(int(far.sum()), 'right end')} of {right[far].min():.12g} or more as "
            "blank, since every other time is far earlier. If they are true, pass as_recorded=True."
        )
        right = np.where(far, np.inf, right)
    happened = np.isfinite(right)
    exact = happened & _coincide(left, right, times)
    start, problems = _start(table, at, times, right)
    problems += of_status

    causes = columns.StateColumns(np.zeros((1, len(left)), dtype=np.intp), (EVENT,), {})
    if "cause" in at:
        causes = columns.read_states(table, [at["cause"]])
        named = table.frame.iloc[:, at["cause"]]
        remedy = "Give the cause, or a name for the unknown one that the model has as a state set."
        absent = happened & causes.blank[0]
        problems += bad_cells(named, absent, "Events with no cause", remedy)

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
    state = np.column_stack([np.zeros((len(left), 2), dtype=np.intp), causes.codes[0] + 1])
    labels = (AT_RISK, *causes.labels)
    records, column = _by_subject(table, at, times, time, state, labels, problems)
    # One inspection of each subject is a visit like any other, whichever way it turned out.
    current_status = not (exact | (happened & ~np.isnan(seen))).any()
    return replace(
        with_entries(records, table, options),
        flagged=exact[records.origin_row] & (column == 2),
        aliases=causes.aliases,
        notes=(*notes, *records.notes),
        only_intervals=not current_status,
    )


def _far_right_ends(
    table: Table, at: dict[str, int], left: Floats, right: Floats, sampling: bool
) -> Bools:
    """Mark the right ends that are a code for "never", such as 9999."""
    weights = columns.read_weights(table, at.get("weights"), np.zeros(len(left), dtype=bool))[0]
    closed = np.isfinite(right)
    latest = np.where(closed, right, left)
    if not (used := np.isfinite(latest) & (weights > 0)).any():
        return used
    people = np.ones(used.sum()) if sampling or (weights[used] % 1).any() else weights[used]
    times = np.append(left[used], right[used])
    last = last_usual(times[np.isfinite(times)], latest[used], people, closed[used])
    return closed & (right > last) & (left <= last)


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
    states: list[str], initial: str, table: Table, roles: Mapping[str, Any], options: ReadOptions
) -> VisitRows:
    """Read a time and a status for each of `states`. `roles` names them, entry and weights."""
    if initial in states:
        raise DataError(f"{quoted(initial)} cannot be both the initial state and an event.")
    at = columns.locate(table, roles)
    timed = [f"time of {state}" for state in states]
    times = read_times(table, [at[role] for role in [*timed, "entry"] if role in at], None, options)
    when = np.where(np.isfinite(times.values), times.values, np.nan)[: len(states)]
    status_at = [at[f"status of {state}"] for state in states]
    coded = np.array([statuses.read_codes(table, position) for position in status_at])
    problems, notes = [], []
    if statuses.are_one_and_two(coded):
        coded = coded - 1
        notes = [statuses.one_and_two_note(table, status_at)]
    happened = coded == 1
    for i, position in enumerate(status_at):
        status, column = table.plain(position), table.plain(at[timed[i]])
        problems += bad_cells(
            status,
            ~np.isin(coded[i], (0, 1)) & ~(np.isnan(coded[i]) & np.isnan(when[i])),
            "Statuses that are neither 0 nor 1",
            "Use 1 or true where the event happened, and 0 or false where it did not.",
        )
        untimed = happened[i] & np.isnan(when[i]) & ~times.faulty
        problems += bad_cells(column, untimed, "Events with no time", "Give the time.")
    entered = np.where(happened, when, np.nan)
    start, found = _start(table, at, times, np.fmin.reduce(entered), negative=False)
    problems += found
    end = np.fmax.reduce(when)
    for i, role in enumerate(timed):
        remedy = "Correct the time, or pass `entry` where follow-up does not start at 0."
        early = np.where(happened[i], when[i], end) < start
        problems += bad_cells(table.plain(at[role]), early, "Times before entry", remedy)

    last_seen = np.where(end > np.fmax(start, np.fmax.reduce(entered)), end, np.nan)
    latest = np.where(happened, when, -np.inf)[::-1]
    final = np.where(happened.any(axis=0), len(states) - latest.argmax(axis=0), 0)
    time = np.column_stack([start, *entered, last_seen])
    codes = np.column_stack([np.tile(np.arange(len(states) + 1), (len(end), 1)), final])
    records, place = _by_subject(table, at, times, time, codes, (initial, *states), problems)

    closed = (when[:, None] == entered[None]).any(axis=1)
    early = np.where(~happened & (when < end) & ~closed, end - when, 0.0).max(axis=0)
    uneven = int(np.count_nonzero(early))
    matters = uneven >= _UNWATCHED and early.sum() > _UNWATCHED_SHARE * np.nansum(end - start)
    if matters and not options.as_recorded:
        unwatched = problem(
            "Subjects in whom one event is censored before the end of follow-up",
            np.flatnonzero(early),
            lambda row: f"Row {table.frame.index[row]} is followed for {early[row]:g} more.",
            "Nobody knows whether it happened in that time, and taking it not to would make it "
            "seem too rare. End their follow-up at the earlier time, or give them as visits, with "
            "a state set. If it did not happen, pass as_recorded=True.",
        )
        records = replace(records, problems=(*records.problems, *unwatched))
    if uneven:
        notes.append(
            f"For {counted(uneven, 'subject')}, one event is censored before the end of follow-up. "
            "It is taken not to have happened by that end."
        )
    return replace(
        with_entries(records, table, options),
        exact_states=tuple(states),
        unchanged=place == len(states) + 1,
        notes=(*notes, *records.notes),
    )


def _start(
    table: Table, at: dict[str, int], times: ReadTimes, event: Floats, *, negative: bool = True
) -> tuple[Floats, list[Problem]]:
    """Give each subject's entry: its column, or else one time before every event."""
    if "entry" in at:
        entry = times.values[-1]
        absent = ~np.isfinite(entry) & ~times.faulty
        column = table.plain(at["entry"])
        return entry, bad_cells(column, absent, "Subjects with no entry time", "Give it.")
    known = times.values[np.isfinite(times.values)]
    origin = np.array([known.min(initial=0) if negative else 0.0])
    if _coincide(event, origin, times).any():
        origin = just_before(origin, distinct_times(np.append(known, origin))[0])
    return np.repeat(origin, len(event)), []


def _coincide(first: Floats, second: Floats, times: ReadTimes) -> Bools:
    """Mark the pairs that differ only by rounding, at the size of the table's times."""
    size = np.abs(times.values[np.isfinite(times.values)]).max(initial=0)
    with np.errstate(invalid="ignore"):
        return np.abs(first - second) <= SAME_TIME * size


def _by_subject(
    table: Table,
    at: dict[str, int],
    times: ReadTimes,
    time: Floats,
    state: Ints,
    labels: tuple[str, ...],
    problems: list[Problem],
) -> tuple[VisitRows, Ints]:
    """Turn [subjects, slots] of times and states into visits, and give each visit's slot."""
    weights, found = columns.read_weights(table, at.get("weights"), np.ones(len(time), dtype=bool))
    subject, ids, repeated, of_ids = columns.read_row_ids(table, at.get("id"), weights > 0)
    row, slot = np.nonzero(~np.isnan(time))
    records = VisitRows(
        subject=subject[row],
        ids=ids,
        time=time[row, slot],
        state=state[row, slot],
        labels=labels,
        weights=weights[row],
        flagged=np.zeros(len(row), dtype=bool),
        origin_row=row,
        row_names=table.frame.index,
        covariates=table.others([at[role] for role in at if role != "entry"]),
        faulty=(times.faulty | repeated)[row],
        problems=(*times.problems, *problems, *found, *of_ids),
        unit=times.unit,
        notes=table.notes,
        column_names=columns.names_of(table, at),
    )
    return records, slot
