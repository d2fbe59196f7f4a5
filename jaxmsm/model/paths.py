"""Which states a subject can be in at each visit, given the model and the other visits.

A set of states is a 64-bit word with one bit for each state.
"""

import numpy as np
from numpy.typing import NDArray

from jaxmsm.arrays import Bools, Ints
from jaxmsm.model import Model
from jaxmsm.model.graph import closure
from jaxmsm.model.misreadings import possible_records

Sets = NDArray[np.uint64]


def as_set(model: Model, labels: tuple[object, ...]) -> np.uint64:
    """Give the word for some states of the model."""
    return np.uint64(sum(1 << model.index(label) for label in labels))


def is_single(sets: Sets) -> Bools:
    """Tell which sets hold exactly one state."""
    return np.bitwise_count(sets) == 1


def unpack(sets: Sets, n_states: int) -> Bools:
    """Give sets as a [sets, states] array."""
    octets = sets.astype("<u8", copy=False).view(np.uint8).reshape(-1, 8)
    return np.unpackbits(octets, axis=1, count=n_states, bitorder="little").view(bool)


class Relation:
    """A relation between states, applied to many sets at once by a table for each byte."""

    def __init__(self, matrix: Bools) -> None:
        bits = np.uint64(1) << np.arange(len(matrix), dtype=np.uint64)
        images = (matrix * bits).sum(axis=1, dtype=np.uint64)
        self._tables = []
        for start in range(0, len(matrix), 8):
            table = np.zeros(1, dtype=np.uint64)
            for image in images[start : start + 8]:
                table = np.concatenate([table, table | image])
            self._tables.append(table)

    def __call__(self, sets: Sets) -> Sets:
        """Give the states that some member of each set is related to."""
        result = np.zeros_like(sets)
        for byte, table in enumerate(self._tables):
            result |= table[(sets >> np.uint64(8 * byte)).astype(np.uint8)]
        return result


def moves(model: Model) -> tuple[Bools, Bools]:
    """Give where a state can lead unseen, and where it can lead unseen and then by one move."""
    direct = model._direct
    hidden = np.array([state not in model.exact for state in model.states])
    unseen = closure(direct & hidden)
    return unseen, unseen @ direct


def misread(model: Model) -> Bools:
    """Tell, [true, recorded], whether a record can happen and be wrong."""
    size = len(model.states)
    return possible_records(model._misreadings, size) & ~np.eye(size, dtype=bool)


def behind(model: Model, shown: Sets) -> Sets:
    """Give the true states that could be behind each record."""
    return Relation(possible_records(model._misreadings, len(model.states)).T)(shown)


def narrow(model: Model, shown: Sets, first: Bools, flagged: Bools) -> tuple[Sets, Bools, Ints]:
    """Keep, of the states that each visit shows, those on a path that the model allows.

    Parameters
    ----------
    shown, first, flagged
        For each visit in order of subject and time: the states it shows, whether it is the
        subject's first, and whether it is marked as exactly timed.

    Returns
    -------
    states, exact, stuck
        The narrowed sets; which visits are exactly timed entries; and the positions of the visits
        that cannot follow from the one before.
    """
    unseen, entering = moves(model)
    drift, enter = Relation(unseen), Relation(entering)
    single = is_single(shown)

    states = shown.copy()
    open_sets = ~single & ~first
    for at in _waves(open_sets, 1):
        allowed = shown[at] & drift(states[at - 1])
        # Going on from what was shown reports a fault once, and not again at each later visit.
        states[at] = np.where(allowed != 0, allowed, shown[at])

    before = np.roll(states, 1)
    timed = (states & as_set(model, model.exact)) != 0
    entry = (timed & single & ((before & states) == 0)) | (flagged & (before != states))
    exact = entry & is_single(states) & ~first
    possible = np.where(exact, enter(before), drift(before))
    stuck = np.flatnonzero(((possible & states) == 0) & ~first)

    drift_back, enter_back = Relation(unseen.T), Relation(entering.T)
    for at in _waves(~single & ~np.roll(first, -1), -1):
        after = states[at + 1]
        allowed = states[at] & np.where(exact[at + 1], enter_back(after), drift_back(after))
        states[at] = np.where(allowed != 0, allowed, states[at])
    return states, exact, stuck


def _waves(chosen: Bools, step: int) -> list[Ints]:
    """Split the chosen positions by their depth in a run of neighbours, going one way."""
    at = np.flatnonzero(chosen & ~np.roll(chosen, step))
    waves = []
    while len(at):
        waves.append(at)
        at = (at + step) % len(chosen)
        at = at[chosen[at]]
    return waves
