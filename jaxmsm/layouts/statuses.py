"""Columns that say whether an event happened, in the codes that R's ``Surv`` takes."""

from collections.abc import Sequence

import numpy as np

from jaxmsm.arrays import Floats
from jaxmsm.errors import DataError
from jaxmsm.files import cells
from jaxmsm.files.table import Table
from jaxmsm.layouts.times import bad_cells
from jaxmsm.model.labels import listed, quoted
from jaxmsm.problems import Problem, counted, problem

_CENSORED, _EVENT, _LEFT_CENSORED, _INTERVAL = range(4)
_UNREADABLE = -1
_CODES = (
    "0 is right-censored at the left end, 1 an event at that time, 2 an event by that time, and 3 "
    "an event between the two ends"
)


def read_codes(table: Table, position: int) -> Floats:
    """Give a status as a number: yes is 1 and no is 0, a missing one NaN, and other text -1."""
    # Surveys write 1 for yes and 2 for no, which only the value labels tell from Surv's 1 and 2.
    for column in (table.frame.iloc[:, position], table.plain(position)):
        yes, absent, bad = cells.yes_or_no(column)
        if not bad.any():
            return np.where(absent, np.nan, yes)
    numbers, unreadable = table.numbers(column)
    return np.select([absent, ~bad, unreadable], [np.nan, yes, _UNREADABLE], numbers)


def are_one_and_two(codes: Floats) -> bool:
    """Tell whether statuses are 1 for censoring and 2 for an event."""
    return bool((codes == 2).any() and np.isin(codes[~np.isnan(codes)], (1, 2)).all())


def one_and_two_note(table: Table, positions: Sequence[int]) -> str:
    """Say how such statuses were read, since 1 and 2 can mean other things too."""
    names = listed(table.frame.columns[list(positions)])
    return f"The statuses in {names} are all 1 or 2, and were read as 1 censored and 2 an event."


def require_no_competing_causes(table: Table, position: int) -> None:
    """With one time, statuses of 0, 1 and 2 are more often two causes than the codes of Surv."""
    codes = read_codes(table, position)
    if np.isin([_CENSORED, _EVENT, _LEFT_CENSORED], codes).all():
        raise DataError(
            f"The statuses in {quoted(table.frame.columns[position])} include 0, 1 and 2, with one "
            "time for each. If 1 and 2 are competing causes, give them as `cause`, and as `status` "
            "a column that is 1 for any event. If 2 is an event at some time before the one given, "
            "pass as_recorded=True."
        )


def interval_ends(
    table: Table, position: int, first: Floats, second: Floats
) -> tuple[Floats, Floats, list[Problem], list[str]]:
    """Give the interval (left, right] that holds each event, and any problems and notes.

    The codes are those of ``Surv(first, second, status, type="interval")``. Where a status only
    says whether the event happened, as 0 and 1 or as 1 and 2, an event lies between the two times,
    or at the only one given. An open end is NaN or infinite.
    """
    codes = read_codes(table, position)
    column = table.plain(position)
    notes = []
    second, padded = _without_padding(codes, first, second)
    shifted = are_one_and_two(codes) and not padded
    if shifted:
        codes, notes = codes - 1, [one_and_two_note(table, [position])]
    timed = np.isfinite(first) | np.isfinite(second)
    problems = bad_cells(
        column,
        ~np.isin(codes, range(4)) & (timed | ~np.isnan(codes)),
        "Statuses that are not 0, 1, 2 or 3",
        f"Use the codes of R's Surv: {_CODES}.",
    )

    closed = np.isfinite(second)
    apart = np.isfinite(first) & closed & ~np.isclose(first, second, rtol=1e-13, atol=0)
    only = np.where(closed, second, first)
    if not np.isin(codes, (_LEFT_CENSORED, _INTERVAL)).any():
        codes = np.where((codes == _EVENT) & closed & (first != second), _INTERVAL, codes)
    kinds = [codes == kind for kind in range(4)]
    left = np.select(kinds, [first, only, np.nan, first], np.nan)
    right = np.select(kinds, [np.nan, only, only, second], np.nan)
    unfit = np.select(
        kinds,
        [
            (closed & ~np.isfinite(first)) | (apart & shifted),
            apart | ~np.isfinite(only) | np.isposinf(second),
            (apart & (first != 0)) | ~np.isfinite(only),
            ~closed,
        ],
        False,
    )

    def describe(row: int) -> str:
        ends = ("nothing" if np.isnan(end) else f"{end:g}" for end in (first[row], second[row]))
        return (
            f"Row {table.frame.index[row]} has the status {quoted(column.iloc[row])}, and the ends "
            f"{' and '.join(ends)}."
        )

    meaning = "1 is right-censored at the left end, and 2 an event" if shifted else _CODES
    remedy = f"Here {meaning}. Correct the rows, or leave out `status` and let the ends speak."
    problems += problem(
        "Statuses that do not fit the ends", np.flatnonzero(unfit), describe, remedy
    )
    if ignored := int((kinds[_CENSORED] & apart).sum()):
        notes.append(f"Ignored the right end of {counted(ignored, 'right-censored row')}.")
    return np.where(unfit, np.nan, left), np.where(unfit, np.nan, right), problems, notes


def _without_padding(codes: Floats, first: Floats, second: Floats) -> tuple[Floats, bool]:
    """Remove the 1 that a ``Surv`` object holds as the second time of all but its intervals."""
    single = np.isin(codes, (_CENSORED, _EVENT, _LEFT_CENSORED))
    is_padding = (codes == _INTERVAL).any() or (first[single] > 1).any()
    if is_padding and (second[single] == 1).all():
        return np.where(single, np.nan, second), True
    return second, False
