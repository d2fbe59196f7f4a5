"""Errors in the records of simulated visits."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxmsm.errors import ModelError
from jaxmsm.model import Model
from jaxmsm.model.arguments import can_leave
from jaxmsm.model.labels import listed
from jaxmsm.model.misreadings import known_chances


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
    absorbing = ~can_leave(model)
    if errors is None:
        return absorbing
    wrong = errors * (1 - np.eye(len(errors)))
    return absorbing & ~(wrong + wrong.T).any(axis=0)


def draw_records(errors: np.ndarray, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw a record for each true state."""
    return rng.multinomial(1, errors[states]).argmax(axis=1)
