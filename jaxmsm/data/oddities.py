"""Patterns in valid data that are more often slips than facts, and that would mislead a fit.

Each is refused, unless the visits were read with ``as_recorded=True``.
"""

import numpy as np
from scipy.special import pdtrc

from jaxmsm.data.panel import Panel
from jaxmsm.layouts.records import subject_name
from jaxmsm.layouts.strays import first_usual, last_usual
from jaxmsm.model.labels import quoted
from jaxmsm.problems import Problem, problem

# A pile has at least so many entries, and a share of all those into its state or of those at risk.
_LEAST_PILE, _LEAST_SHARE, _LEAST_OF_THOSE_LEFT = 8, 0.03, 0.2
_NEIGHBOURS, _PILE_OVER_NEIGHBOURS = 5, 4.0
# A hazard may be very high at the start, as it is on the day of an operation.
_FIRST_OVER_NEIGHBOURS = 12.0
# More piles than this, of a like size, are a habit of rounding, which does little harm.
_MOST_PILES, _PILE_OVER_HABIT = 3, 4.0


def usual_range(panel: Panel) -> tuple[float, float]:
    """Give the earliest and the last time, but for stray ones that lie far from all the rest."""
    ended = ~panel.can_move[panel.last]
    last = last_usual(panel.time, panel.time[panel.last], panel.people, ended)
    return first_usual(panel.time[panel.time <= last], panel.time[panel.first], panel.people), last


def stray_times(panel: Panel) -> list[Problem]:
    """Report the visits outside the `usual_range`."""
    first, last = panel.usual_range
    return problem(
        f"Times far from all the others, which run from {first:.6g} to {last:.6g}",
        np.flatnonzero((panel.time < first) | (panel.time > last)),
        lambda visit: (
            f"{_who(panel, visit)} is seen at {panel.given_time[visit]:.12g} "
            f"(row {panel.rows[visit]})."
        ),
        "Correct a time that is a slip. A code for unknown or never would count as time under "
        "observation: empty it, or leave its row out. If these times are true, pass "
        "as_recorded=True with the visits.",
    )


def stray_entries(panel: Panel) -> list[Problem]:
    """Report the times of entry that are far before all the others, as a code of -999 is."""
    entered = panel.marks.get("entered", np.full(len(panel.time), np.nan))
    earliest = np.fmin(entered, panel.time)[panel.first]
    first = first_usual(np.append(earliest, panel.span), earliest, panel.people)
    return problem(
        "Times in `entered` far before all the others",
        np.flatnonzero(entered < first),
        lambda visit: f"{_who(panel, visit)} has {entered[visit]:.12g} (row {panel.rows[visit]}).",
        "Correct them. If they are true, pass as_recorded=True with the visits.",
    )


def _who(panel: Panel, visit: int) -> str:
    return subject_name(panel.ids[panel.subject[visit]])


def piled_dates(panel: Panel) -> list[Problem]:
    """Report a time with far more dated entries into a state than the times around it have."""
    problems, ends = [], panel.given_time[panel.last]
    order = np.argsort(ends)
    left = np.cumsum(panel.people[order][::-1])[::-1]
    for state in np.flatnonzero(panel.states[panel.exact].any(axis=0)):
        entries = panel.exact & panel.states[:, state]
        dates, place = np.unique(panel.given_time[entries], return_inverse=True)
        counts = np.bincount(place, panel.people[panel.subject[entries]])
        at_risk = np.append(left, 0.0)[np.searchsorted(ends[order], dates)]
        problems += problem(
            f"Piles of dated entries into {quoted(panel.model.states[state])}",
            [(dates[k], counts[k], counts.sum()) for k in _piles(counts, at_risk)],
            lambda pile: (
                "At time {:.12g} are {:,.0f} of the {:,.0f}, far more than at the times "
                "around.".format(*pile)
            ),
            "If entries of unknown date were put there, they are not dated, and the intensity "
            "there would be far too high. Give each as an interval, from when the subject was last "
            "seen: in a table of visits, take the state out of `exact`, and mark only the true "
            "dates with `exact_time`. If they are true, pass as_recorded=True with the visits.",
        )
    return problems


def _piles(counts: np.ndarray, at_risk: np.ndarray) -> np.ndarray:
    """Give the positions of the piles, among the counts of entries at each distinct date."""
    if len(counts) <= _NEIGHBOURS:
        return np.zeros(0, dtype=int)
    windows = np.lib.stride_tricks.sliding_window_view(
        np.pad(counts, _NEIGHBOURS), 2 * _NEIGHBOURS + 1
    )
    # The second largest neighbour, so that a second pile nearby does not hide the first.
    level = np.sort(np.delete(windows, _NEIGHBOURS, axis=1))[:, -2]
    excess = counts - level
    factor = np.full(len(counts), _PILE_OVER_NEIGHBOURS)
    factor[0] = _FIRST_OVER_NEIGHBOURS
    return np.flatnonzero(
        (counts >= _LEAST_PILE)
        & (counts >= np.minimum(_LEAST_SHARE * counts.sum(), _LEAST_OF_THOSE_LEFT * at_risk))
        & (counts > factor * level)
        & (pdtrc(np.maximum(counts - 1, 0), level) < 1e-4)
        & (excess > _PILE_OVER_HABIT * np.sort(excess)[-_MOST_PILES - 1])
    )
