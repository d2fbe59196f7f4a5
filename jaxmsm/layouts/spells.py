"""Read whole paths, given as spells: stretches of time (start, stop] spent in one state.

A spell becomes a visit at its start, and a subject's last spell another at its stop. The records
are marked as whole paths, so every change of state between them is one exactly timed move.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmsm.arrays import Bools, Floats, Ints, first_of_run
from jaxmsm.errors import DataError
from jaxmsm.files import cells
from jaxmsm.files.table import Table
from jaxmsm.layouts import columns
from jaxmsm.layouts.entries import with_entries
from jaxmsm.layouts.equal_times import distinct_times
from jaxmsm.layouts.records import ReadOptions, VisitRows, merge_covariates, subject_name
from jaxmsm.layouts.times import bad_cells, read_times
from jaxmsm.model.labels import find, loose, quoted
from jaxmsm.problems import Problem, counted, problem

_NEEDED = ("id", "start", "stop", "state", "next_state")
_NO_STOP = "Give it. A spell that had not ended stops at the end of follow-up, with no move."


class _Spells(NamedTuple):
    """Rows or spells. `after` is the state at the stop, which is `state` where nobody moved."""

    row: Ints
    subject: Ints
    start: Floats
    stop: Floats
    state: Ints
    after: Ints

    def take(self, index: Ints | Bools) -> "_Spells":
        return _Spells._make(column[index] for column in self)

    @property
    def follows(self) -> Bools:
        """Mark the spells that come after another spell of the same subject."""
        return ~first_of_run(self.subject)


class _Names(NamedTuple):
    """What the user calls the rows, subjects and states."""

    rows: pd.Index
    ids: np.ndarray
    labels: tuple[str, ...]

    def who(self, spells: _Spells, i: int) -> str:
        return subject_name(self.ids[spells.subject[i]])

    def is_in(self, spells: _Spells, i: int) -> str:
        return f"{self.who(spells, i)} is in {self.spell(spells, i)}"

    def spell(self, spells: _Spells, i: int) -> str:
        return (
            f"{quoted(self.labels[spells.state[i]])} from {spells.start[i]:.12g} to "
            f"{spells.stop[i]:.12g} (row {self.rows[spells.row[i]]})"
        )

    def outcome(self, spells: _Spells, i: int) -> str:
        moved = spells.after[i] != spells.state[i]
        return f"a move to {quoted(self.labels[spells.after[i]])}" if moved else "no move"


def from_spells(
    censored: object, table: Table, roles: Mapping[str, Any], options: ReadOptions
) -> VisitRows:
    """Read spells. `roles` names id, start, stop, state, next_state, status and weights."""
    at = columns.locate(table, roles, _NEEDED)
    if len(set(at.values())) < len(at):
        raise DataError("The id, start, stop, state, next state and status need a column each.")
    subject, ids, problems = columns.read_ids(table, at["id"])
    times = read_times(table, [at["start"], at["stop"]], subject, options)
    states = columns.read_states(table, [at["state"], at["next_state"]])
    # Such a row is a footnote or a total, and part of no path. It is left out and counted.
    alone = (np.bincount(subject + 1)[subject + 1] == 1) | (subject < 0)
    empty = (alone | np.isnan(times.values).all(axis=0)) & states.blank.all(axis=0) & ~times.faulty
    weights, found = columns.read_subject_weights(
        table, at.get("weights"), subject, ~empty & (subject >= 0)
    )
    problems += times.problems + found
    after, bad, found = _outcomes(table, at, states, censored, empty)
    problems += found
    bad |= times.faulty
    no_start, no_stop = ~np.isfinite(times.values)
    for role, absent, title in (
        ("id", subject < 0, "Spells with no subject"),
        ("start", no_start, "Spells with no start"),
        ("stop", no_stop, "Spells with no stop"),
        ("state", states.blank[0], "Spells with no state"),
    ):
        absent = absent & ~empty & ~times.faulty
        remedy = _NO_STOP if role == "stop" else "Give it, or remove the row."
        problems += bad_cells(table.plain(at[role]), absent, title, remedy)
        bad |= absent

    # A path with a row missing would show gaps that the table does not have.
    rows = np.flatnonzero(~empty & ~np.isin(subject, subject[bad]))
    grid, place = distinct_times(times.values[:, rows].ravel())
    start, stop = grid[place].reshape(2, -1)
    lines = _Spells(rows, subject[rows], start, stop, states.codes[0, rows], after[rows])
    names = _Names(table.frame.index, ids, states.labels)
    # Labels that differ only in case or spacing are one state, unless the model says otherwise.
    same = pd.factorize(np.array([*map(loose, states.labels)], dtype=object))[0]
    target = np.append(same, -1)[states.codes[1, rows]]
    order = np.lexsort((target, same[lines.state], stop, start, lines.subject))
    lines, target = lines.take(order), target[order]
    repeat = lines.follows & _equal(lines.start) & _equal(lines.stop) & _equal(same[lines.state])
    # With a status, a spell has a row for each move that was possible, and only copies must agree.
    copy = repeat & _equal(target) if "status" in at else repeat
    spells, found = _one_each(lines, repeat, copy, same, names, "status" in at)
    spells = spells.take(_order_instants(spells, same))
    faults = [*found, *_check_paths(spells, same, names)]
    covariates, conflicts = _covariates(table, at, lines, repeat, names)

    idle = (spells.start == spells.stop) & (same[spells.state] == same[spells.after])
    # A spell of no length and no move is kept only where it is all that is known of a subject.
    lasting = np.isin(spells.subject, spells.subject[~idle])
    spells = spells.take(~idle | (~lasting & ~spells.follows))
    closing = ~np.roll(spells.follows, -1)
    closing &= (spells.start < spells.stop) | (same[spells.state] != same[spells.after])
    which, is_stop = np.nonzero(np.column_stack([np.ones_like(closing), closing]))
    row = np.append(spells.row[which], np.flatnonzero(empty))
    time = np.where(is_stop, spells.stop[which], spells.start[which])
    state = np.where(is_stop, spells.after[which], spells.state[which])
    note = f"Left out {counted(int(idle.sum()), 'spell')} with no length and no move."
    records = VisitRows(
        subject=subject[row],
        ids=ids,
        time=np.append(time, times.values[0, empty]),
        state=np.append(state, np.full(empty.sum(), -1)),
        labels=states.labels,
        weights=weights[row],
        flagged=np.zeros(len(row), dtype=bool),
        origin_row=row,
        row_names=table.frame.index,
        covariates=covariates,
        faulty=np.full(len(row), bool(faults)),
        problems=(*problems, *faults, *_unused_status(table, at, lines)),
        unit=times.unit,
        notes=(note, *table.notes) if idle.any() else table.notes,
        counts={"duplicates": int(copy.sum())},
        conflicts=conflicts,
        whole_paths=True,
        column_names={"id": str(table.frame.columns[at["id"]])},
        aliases=states.aliases,
    )
    return with_entries(records, table, options, [at["start"], at["stop"]], subject)


def _equal(values: np.ndarray) -> Bools:
    """Mark the values that equal the one before."""
    return values == np.roll(values, 1)


def _outcomes(
    table: Table, at: dict[str, int], states: columns.StateColumns, censored: Any, empty: Bools
) -> tuple[Ints, Bools, list[Problem]]:
    """Give each row's state at its stop, the rows where that is unclear, and their problems."""
    state, target = states.codes
    next_states = table.frame.iloc[:, at["next_state"]]
    # "None" may be a state. It is taken for one if somebody has a spell in it.
    nowhere = np.array([*map(cells.is_missing, states.labels), True])
    nowhere[state] = False
    ended = nowhere[target] | states.blank[1]
    if np.ndim(censored) != 0:
        raise DataError(f"`censored` is the one label that means no move, not {censored!r:.60}.")
    if censored is not None:
        for column in (next_states, table.plain(at["next_state"])):
            codes, labels = cells.labels(column)
            ended |= np.isin(codes, find(censored, labels))
    if "status" not in at:
        return np.where(ended, state, target), np.zeros(len(state), dtype=bool), []

    status = table.plain(at["status"])
    moved, absent, unclear = cells.yes_or_no(status)
    unclear = (unclear | absent) & ~empty
    aimless = moved & (ended | (target == state)) & ~empty
    problems = bad_cells(
        status,
        unclear,
        "Statuses that are neither 0 nor 1",
        "Use 1 or true where the move happened, and 0 or false where it did not.",
    )
    problems += bad_cells(
        next_states,
        aimless,
        "Moves that lead to no other state",
        "A row with status 1 needs the state that was entered. Give it, or set the status to 0. "
        "An event that recurs needs a state for each occurrence.",
    )
    return np.where(moved, target, state), unclear | aimless, problems


def _one_each(
    lines: _Spells, repeat: Bools, copy: Bools, same: Ints, names: _Names, has_status: bool
) -> tuple[_Spells, list[Problem]]:
    """Reduce the rows of each spell to one: that of its move, if it has one."""
    spell = np.cumsum(~repeat) - 1
    chosen = np.flatnonzero(~repeat)
    moves = np.flatnonzero(lines.after != lines.state)
    chosen[spell[moves]] = moves
    differs = same[lines.after] != same[lines.after[chosen[spell]]]
    copies = np.cumsum(~copy)
    torn = np.isin(copies, copies[copy & ~_equal(same[lines.after])])
    torn[moves] = True

    def describe(i: int) -> str:
        other = chosen[spell[i]]
        return (
            f"{names.is_in(lines, i)}, and ends with "
            f"{names.outcome(lines, i)}. Row {names.rows[lines.row[other]]} has "
            f"{names.outcome(lines, other)}."
        )

    remedy = "Keep one of the rows. If there is a row for each possible move, pass `status`."
    remedy = "Only one move of a spell can have status 1." if has_status else remedy
    cases = np.flatnonzero(differs & torn)
    return lines.take(chosen), problem("Spells that end in two ways", cases, describe, remedy)


def _order_instants(spells: _Spells, same: Ints) -> Ints:
    """Order a subject's spells of no length at one time so that each leads to the next."""
    order, follows = np.arange(len(spells.row)), spells.follows
    state, after = same[spells.state], same[spells.after]
    instant = spells.start == spells.stop
    tied = follows & instant & np.roll(instant, 1) & _equal(spells.start)
    next_tied = np.roll(tied, -1)
    firsts = np.flatnonzero(~tied & next_tied)
    lasts = np.flatnonzero(tied & ~next_tied)
    for first, last in zip(firsts, lasts, strict=True):
        waiting = list(range(first, last + 1))
        entered = {after[i] for i in waiting if after[i] != state[i]}
        opening = [state[i] for i in waiting if state[i] not in entered]
        if follows[first]:
            current = after[order[first - 1]]
        else:  # A round trip enters every state, and begins where the next spell does.
            current = opening[0] if opening else state[(last + 1) % len(order)]
        for place in range(first, last + 1):
            order[place] = next((i for i in waiting if state[i] == current), waiting[0])
            waiting.remove(order[place])
            current = after[order[place]]
    return order


def _check_paths(spells: _Spells, same: Ints, names: _Names) -> list[Problem]:
    """Report spells that do not join up, in time or in state."""
    backwards = spells.stop < spells.start
    joined = spells.follows & ~np.isin(spells.subject, spells.subject[backwards])
    reached = pd.Series(spells.stop).groupby(spells.subject).cummax().to_numpy()
    gaps = joined & (spells.start > np.roll(reached, 1))
    overlaps = joined & (spells.start < np.roll(spells.stop, 1))
    jumps = joined & (same[spells.state] != same[np.roll(spells.after, 1)])
    jumps &= ~np.isin(spells.subject, spells.subject[gaps | overlaps])

    def one(i: int) -> str:
        return f"{names.is_in(spells, i)}."

    def pair(i: int) -> str:
        return f"{names.is_in(spells, i - 1)}, and in {names.spell(spells, i)}."

    def jump(i: int) -> str:
        ending = names.outcome(spells, i - 1)
        later = names.spell(spells, i)
        return f"{names.is_in(spells, i - 1)} with {ending} at its end, and then in {later}."

    return [
        *problem(
            "Spells that stop before they start",
            np.flatnonzero(backwards),
            one,
            "Correct the times. The stop is a time on the same clock as the start, not a duration.",
        ),
        *problem(
            "Gaps between spells",
            np.flatnonzero(gaps),
            pair,
            "Each spell must start when the one before stops: if a stop is the last day in the "
            "state, add one day. Add a row for the time between, or if the subject was not "
            "followed then, give the later spells an id of their own.",
        ),
        *problem(
            "Spells that overlap",
            np.flatnonzero(overlaps),
            pair,
            "Each spell must start when the one before stops. Correct the times, and count them "
            "all from one origin, not from the entry into each state.",
        ),
        *problem(
            "Spells that start in another state than the one before led to",
            np.flatnonzero(jumps),
            jump,
            "Correct the states. If a label in `next_state` means no move, pass it as `censored`.",
        ),
    ]


def _covariates(
    table: Table, at: dict[str, int], lines: _Spells, repeat: Bools, names: _Names
) -> tuple[pd.DataFrame, dict[str, str]]:
    """Give each row the covariates of its spell, and say where the rows of a spell disagree."""
    covariates = table.others(list(at.values()))
    if not repeat.any():
        return covariates, {}
    merged, differing = merge_covariates(covariates, lines.row, repeat)
    spell = np.zeros(len(covariates), dtype=np.intp)
    spell[lines.row] = np.cumsum(~repeat) - 1
    conflicts = {
        name: f"{names.who(lines, i)} has two values of {quoted(name)} while in "
        f"{names.spell(lines, i)}. Each transition gets its own effect, so a covariate need not "
        "be expanded by transition."
        for name, i in differing.items()
    }
    return merged.take(spell).reset_index(drop=True), conflicts


def _unused_status(table: Table, at: dict[str, int], lines: _Spells) -> list[Problem]:
    """Report mstate's table read without its status, which makes a move of every censoring."""
    unused = [position for position in table.matches("status") if position not in at.values()]
    if "status" in at or not unused or (lines.after == lines.state).any():
        return []
    status = table.plain(unused[0])
    moved, absent, unclear = cells.yes_or_no(status)
    return bad_cells(
        status,
        ~moved & ~absent & ~unclear.any(),
        "Spells that end in a move, beside a status that says no",
        'If its zeros are moves that did not happen, pass status="status". If the column means '
        "something else, rename it.",
    )
