"""Times that are equal, and rows of one subject that share a time."""

import numpy as np

from jaxmsm.arrays import Bools, Floats, Ints
from jaxmsm.model import Model
from jaxmsm.model.paths import Relation, Sets, as_set, is_single

# Relative to the largest time: some hundreds of rounding errors, and far below any real precision.
SAME_TIME = 1e-13
# The share of the gap to the previous time by which the first of two moves is put earlier.
MOMENT = 1e-6


def tolerance(origin: float, end: float) -> float:
    """Give the distance within which two times of one study are the same time."""
    return SAME_TIME * max(abs(origin), abs(end))


def distinct_times(time: Floats) -> tuple[Floats, Ints]:
    """Give the sorted times that differ by more than rounding, and each time's place among them."""
    values, place = np.unique(time, return_inverse=True)
    new = np.diff(values, prepend=-np.inf) > SAME_TIME * np.abs(values).max(initial=0)
    # Adding zero turns -0.0 into 0.0, which must not change a fingerprint.
    return values[new] + 0.0, place if new.all() else (np.cumsum(new) - 1)[place]


def order_in_ties(model: Model, shown: Sets, flagged: Bools) -> Ints:
    """Rank visits that share a time, so that a state comes before those it leads to."""
    ahead = np.bitwise_count(Relation(model.reachable)(shown)).astype(np.intp)
    timed = is_single(shown) & (flagged | ((shown & as_set(model, model.exact)) != 0))
    return timed - 2 * ahead


def in_succession(model: Model, first: Sets, second: Sets, flagged: Bools) -> Bools:
    """Tell which pairs at one time can only be a state, then an exactly timed entry to another."""
    leads = Relation(model.reachable)
    exact = as_set(model, model.exact)
    timed = is_single(second) & (flagged | ((second & exact) != 0))
    reversible = ((first & exact) == first) & ((leads(second) & first) != 0)
    return timed & ((leads(first) & second) != 0) & ~reversible


def just_before(time: Floats, among: Floats, moments: Ints | int = 1) -> Floats:
    """Give times a few moments earlier, with none of the sorted times `among` in between."""
    gaps = np.diff(among)
    gaps = np.concatenate([gaps[:1] if len(gaps) else [1.0], gaps])
    moment = np.maximum(MOMENT * gaps[np.searchsorted(among, time)], np.spacing(np.abs(time)))
    return time - moments * moment


def separate(time: Floats, first: Bools) -> tuple[Ints, Floats, int]:
    """Make each subject's times increase, by putting all but the last of a tie a moment earlier.

    Returns
    -------
    visits, time, moved
        The position that each visit comes from, its time, and the number of visits moved.
    """
    visits = np.arange(len(time))
    early = np.roll(~first, -1) & (time == np.roll(time, -1))
    if not early.any():
        return visits, time, 0
    last_of_tie = np.minimum.accumulate(np.where(early, len(time), visits)[::-1])[::-1]
    moments, among = last_of_tie - visits, np.unique(time)
    opening = first & (time == among[0])
    lead = moments[opening].max()
    if lead:
        # Someone moves at the very start. Were they alone at risk, every curve would collapse, so
        # all who start then are under observation from the same moment before.
        moments[opening & early] = lead
        visits = np.repeat(visits, 1 + (opening & ~early))
        moments = moments[visits]
        moments[:-1][visits[:-1] == visits[1:]] = lead
    return visits, just_before(time[visits], among, moments), int(early.sum())
