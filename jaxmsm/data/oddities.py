"""Patterns in valid data that are more often slips than facts, and that would mislead a fit.

Each check changes nothing, and gives a sentence that names the cause and the remedy.
"""

import numpy as np
from scipy.special import pdtrc

from jaxmsm.data.panel import Panel
from jaxmsm.model.arguments import can_leave
from jaxmsm.model.labels import listed, quoted
from jaxmsm.problems import counted

# A gap sets times apart if it is this many times the range of all the others: if it is a few
# subjects', if it is one time at which all have had the event, and if it is any one time.
_APART, _APART_IF_ALL_ENDED, _APART_IF_ONE_TIME = 1.5, 5.0, 50.0
_FEW_SUBJECTS, _LEAST_SUBJECTS, _LAST_VISITS = 0.02, 10, 10
_LEAST_PILE, _PILE_OVER_NEIGHBOURS, _NEIGHBOURS = 8, 4.0, 5


def usual_range(panel: Panel) -> tuple[float, float]:
    """Give the earliest and the last time, but for stray ones that lie far from all the rest."""
    if len(panel.ids) < _LEAST_SUBJECTS:
        return float(panel.time.min()), float(panel.time.max())
    order = np.argsort(panel.time)
    ended = ~(panel.states @ can_leave(panel.model))
    order = order[: _n_usual(panel.time[order], panel.subject[order], ended[order])][::-1]
    order = order[: _n_usual(-panel.time[order], panel.subject[order], None)]
    return float(panel.time[order[-1]]), float(panel.time[order[0]])


def _n_usual(times: np.ndarray, subject: np.ndarray, ended: np.ndarray | None) -> int:
    """Count the sorted times before the first gap that only stray ones follow.

    With ``ended``, which marks absorbing states, one far time may be a code that many share.
    """
    gaps, spans = np.diff(times), times[:-1] - times[0]
    # Times with a long tail thin out by degrees, and the last few are then far apart anyway.
    thinning = times[:-1] - times[np.maximum(np.arange(len(gaps)) - _LAST_VISITS, 0)]
    for last in np.flatnonzero((gaps > _APART * spans) & (gaps > 10 * thinning) & (spans > 0)):
        beyond = slice(last + 1, None)
        if len(np.unique(subject[beyond])) <= max(2, _FEW_SUBJECTS * (subject.max() + 1)):
            return int(last) + 1
        if ended is not None and times[last + 1] == times[-1]:
            apart = _APART_IF_ALL_ENDED if ended[beyond].all() else _APART_IF_ONE_TIME
            if gaps[last] > apart * spans[last] and len(np.unique(times[: last + 1])) > 3:
                return int(last) + 1
    return len(times)


def stray_times(panel: Panel) -> list[str]:
    """Name the visits outside the `usual_range`."""
    first, last = panel.usual_range
    stray = np.flatnonzero((panel.time < first) | (panel.time > last))
    if not len(stray):
        return []
    ids = panel.ids[panel.subject[stray[:3]]].tolist()
    named = [
        f"subject {quoted(who) if isinstance(who, str) else who} at {time:.12g} (row {row})"
        for who, time, row in zip(ids, panel.given_time[stray], panel.rows[stray], strict=False)
    ]
    more = f", and {len(stray) - 3:,} more" * (len(stray) > 3)
    return [
        f"The time of {counted(len(stray), 'visit')} is far from all the others, which run from "
        f"{first:.6g} to {last:.6g}: {', '.join(named)}{more}. Correct a time that is a slip, and "
        "empty one that is a code for unknown or never. As it stands, it counts as time under "
        "observation."
    ]


def piled_dates(panel: Panel) -> list[str]:
    """Name a time with far more dated entries into a state than the times around it have."""
    sentences = []
    for state in np.flatnonzero(panel.states[panel.exact].any(axis=0)):
        times = panel.given_time[panel.exact & panel.states[:, state]]
        dates, counts = np.unique(times, return_counts=True)
        if len(dates) <= _NEIGHBOURS:
            continue
        piles = []
        for k in np.flatnonzero(counts >= _LEAST_PILE):
            around = np.r_[counts[max(k - _NEIGHBOURS, 0) : k], counts[k + 1 : k + 1 + _NEIGHBOURS]]
            level = np.sort(around)[-2]  # A second pile nearby must not hide the first.
            if counts[k] > _PILE_OVER_NEIGHBOURS * level and pdtrc(counts[k] - 1, level) < 1e-4:
                piles.append(k)
        # Many piles are a habit of rounding, which does little harm.
        if 0 < len(piles) <= 3:
            sentences.append(
                f"{counts[piles].sum():,} of the {len(times):,} dated entries into "
                f"{listed([panel.model.states[state]])} are at time "
                f"{' or '.join(f'{date:.12g}' for date in dates[piles])}, far more than at the "
                "times around. If entries of unknown date were put there, they are not dated, and "
                "the intensity there is far too high. Take the state out of `exact`, and mark only "
                "the true dates with `exact_time`."
            )
    return sentences
