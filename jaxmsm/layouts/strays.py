"""Find the times that lie far from all the others, as a slip or a code for "unknown" does.

Such times follow a wide gap. So do the last few of a distribution with a long tail, whose gaps grow
by degrees. Hill (1975) measures a tail by its spacings: with the times in descending order, each
i log(t[i] / t[i + 1]) is exponential, with one mean. A gap sets times apart only if its own spacing
is beyond belief beside the spacings below it.
"""

import re

import numpy as np

from jaxmsm.arrays import Bools, Floats

_LEAST_PEOPLE = 10
# A gap is wide if it is so many times the range of the times before it. What is wide enough depends
# on who lies past it: a few subjects, a minority, or many who all have one time.
_FEW, _WIDE_FOR_FEW = 0.02, 1.5
_MINORITY, _WIDE_FOR_A_MINORITY = 0.2, 20.0
_WIDE_FOR_ONE_TIME, _WIDE_IF_ALL_ENDED = 50.0, 5.0
_CODE, _WIDE_FOR_A_CODE = re.compile(r"(99+|888+)(\.9+)?|999?8|-9"), 0.25
_SPACINGS, _BEYOND_BELIEF = 30, 3e-4


def last_usual(times: Floats, latest: Floats, people: Floats, ended: Bools | None = None) -> float:
    """Give the last of the ``times`` that is not stray.

    Each subject has a ``latest`` time, counts as so many ``people``, and may have ``ended`` in an
    absorbing state.
    """
    times, total = np.unique(times), people.sum()
    gaps, spans = np.diff(times), times[:-1] - times[0]
    if total < _LEAST_PEOPLE or len(times) < 3:
        return float(times[-1])
    for last in np.flatnonzero((gaps > _WIDE_FOR_FEW * spans) & (spans > 0)):
        beyond, width = latest > times[last], gaps[last] / spans[last]
        count = people[beyond].sum()
        wide = count <= max(3, _FEW * total)
        wide |= count <= _MINORITY * total and width > _WIDE_FOR_A_MINORITY
        if ended is not None and last == len(gaps) - 1 and last >= 3:
            wide |= width > (_WIDE_IF_ALL_ENDED if ended[beyond].all() else _WIDE_FOR_ONE_TIME)
        since = times[last : last + 2] - times[0]
        if wide and not _in_the_tail(since, count, latest[~beyond] - times[0], people[~beyond]):
            return float(times[last])
    is_code = _CODE.fullmatch(f"{abs(times[-1]):g}") or _CODE.fullmatch(f"{-times[-1]:g}")
    if is_code and gaps[-1] > max(_WIDE_FOR_A_CODE * spans[-1], 3 * gaps[:-1].max()):
        return float(times[-2])
    return float(times[-1])


def first_usual(times: Floats, earliest: Floats, people: Floats) -> float:
    """Give the first of the ``times`` that is not stray."""
    first = -last_usual(-times, -earliest, people)
    times = np.unique(times[times >= first])
    # In a cohort that is followed by age, a minority with one early time have a code, such as 0.
    some = _FEW * people.sum() < people[earliest <= first].sum() <= _MINORITY * people.sum()
    apart = len(times) > 3 and times[1] - first > _WIDE_FOR_FEW * (times[-1] - times[1])
    return float(times[1]) if some and apart else first


def _in_the_tail(gap: Floats, beyond: float, latest: Floats, people: Floats) -> bool:
    """Say whether the tail of the ``latest`` times before a gap makes the gap believable."""
    order = np.argsort(-latest)[: _SPACINGS + 1]
    copies = np.clip(np.round(people[order]), 1, _SPACINGS + 1).astype(int)
    tail = latest[order].repeat(copies)[: int(min(_SPACINGS, people.sum() / 2)) + 1]
    if len(tail := tail[tail > 0]) < 2:
        return False
    spacings = (beyond + np.arange(1, len(tail))) * -np.diff(np.log(tail))
    of_gap = beyond * np.log(gap[1] / gap[0])
    # The chance that an exponential exceeds a multiple of the sum of some others.
    return bool((spacings.sum() / (spacings.sum() + of_gap)) ** len(spacings) > _BEYOND_BELIEF)
