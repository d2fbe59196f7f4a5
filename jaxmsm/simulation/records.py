"""Look at simulated paths at visits, and make errors in the records."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxmsm.arrays import first_of_run
from jaxmsm.errors import ModelError
from jaxmsm.model import Model
from jaxmsm.model.arguments import can_leave
from jaxmsm.model.labels import listed
from jaxmsm.model.misreadings import known_chances


class Paths(NamedTuple):
    """Every entry into a state, the first state included, in order of subject and time."""

    subject: np.ndarray
    time: np.ndarray
    state: np.ndarray


def observe(
    paths: Paths, who: np.ndarray, when: np.ndarray, dated: np.ndarray, final: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Give the rows that some visits and the entries into the ``dated`` states make, in order.

    Each has its subject, its time, the entry into its state, and its visit or -1. None follows a
    state that is ``final``.
    """
    subject = np.append(paths.subject, who)
    time = np.append(paths.time, when)
    count = len(paths.time)
    # The sort is stable, so each visit follows the entry into the state that it shows.
    order = np.lexsort((time, subject))
    entry = np.maximum.accumulate(np.where(order < count, order, 0))
    moves = first_of_run(paths.state) & ~first_of_run(paths.subject)
    seen = (order >= count) | (moves & np.isin(paths.state, dated))[entry]
    order, entry = order[seen], entry[seen]
    subject, time = subject[order], time[order]
    again = ~first_of_run(subject)
    keep = ~(again & (np.roll(final[paths.state[entry]], 1) | (time == np.roll(time, 1))))
    return subject[keep], time[keep], entry[keep], np.maximum(order - count, -1)[keep]


def error_matrix(model: Model, given: Mapping[Any, float] | None) -> np.ndarray | None:
    """Give the chances [true, recorded], or None if no record can be wrong."""
    chances = dict(model.misclassification)
    if given is not None:
        chances |= Model(model, misclassification=given).misclassification
    if unknown := [f"{a}->{b}" for (a, b), chance in chances.items() if chance is None]:
        raise ModelError(
            f"simulate needs the chance of the errors {listed(unknown)}. Pass them, as in "
            f'misclassification={{"{unknown[0]}": 0.05}}.'
        )
    if not chances:
        return None
    known, _ = known_chances(
        Model(model, misclassification=chances)._misreadings, len(model.states)
    )
    return known + np.diag(np.abs(1 - known.sum(axis=1)))


def final_states(model: Model, errors: np.ndarray | None) -> np.ndarray:
    """Mark the states that end the visits. To stop at one that is in doubt would give it away."""
    wrong = np.zeros((1, 1)) if errors is None else errors * (1 - np.eye(len(errors)))
    return ~can_leave(model) & ~(wrong + wrong.T).any(axis=0)
