"""Which true state may be recorded as which, and how often if that is known."""

from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from jaxmsm.errors import ModelError
from jaxmsm.model import forms
from jaxmsm.model.labels import quoted

Misreadings = tuple[tuple[int, int, float | None], ...]
"""The positions of a true and a recorded state, and the chance, which is None if it is unknown."""


def parse(form: Any, states: Sequence[str], index: Callable[[Any], int]) -> Misreadings:
    """Read any form that transitions take, or a dict from "a->b" to a chance or None."""
    if form is None:
        return ()
    try:
        given = _with_chances(form) if _has_chances(form) else _without_chances(form, states)
        found = [(index(true), index(recorded), chance) for true, recorded, chance in given]
    except ModelError as error:
        raise ModelError(f"Cannot read `misclassification`. {error}") from None
    seen, totals = set(), np.zeros(len(states))
    for true, recorded, chance in found:
        name = quoted(f"{states[true]}->{states[recorded]}")
        if true == recorded:
            raise ModelError(f"In `misclassification`, {name} is no error. Leave it out.")
        if (true, recorded) in seen:
            raise ModelError(f"In `misclassification`, {name} is listed twice. Keep one.")
        seen.add((true, recorded))
        totals[true] += chance or 0.0
    for true, _, chance in found:
        if totals[true] > (1 - 1e-12 if chance is None else 1 + 1e-12):
            raise ModelError(
                f"The known chances of misreading {quoted(states[true])} add up to "
                f"{totals[true]:g}. They must leave room for any others, and for a right record."
            )
    return tuple(sorted(found, key=lambda one: one[:2]))


def _has_chances(form: Any) -> bool:
    return isinstance(form, Mapping) and any(
        isinstance(key, tuple) or (isinstance(key, str) and forms.LINK.search(key)) for key in form
    )


def _with_chances(form: Mapping[Any, Any]) -> list[tuple[str, str, float | None]]:
    found = []
    for key, chance in form.items():
        known = isinstance(chance, Real) and not isinstance(chance, bool)
        if not (chance is None or (known and 0 <= chance <= 1)):
            raise ModelError(
                f"The chance of {quoted(key)} is {chance!r}. Give a number from 0 to 1, or None to "
                "estimate it."
            )
        for true, recorded in forms.parse([key])[1]:
            found.append((true, recorded, None if chance is None else float(chance)))
    return found


def _without_chances(form: Any, states: Sequence[str]) -> list[tuple[str, str, float | None]]:
    names, pairs = forms.parse(form)
    numbered = forms.is_plain_matrix(form) and len(names) == len(states)
    # A plain matrix numbers its states from 1. If the model's are named, it follows their order.
    if numbered and set(names) != set(states):
        pairs = [(states[int(true) - 1], states[int(recorded) - 1]) for true, recorded in pairs]
    return [(true, recorded, None) for true, recorded in pairs]


def known_chances(misreadings: Misreadings, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Give the known chances of errors, [true, recorded], and the cells that share the rest."""
    known, sharing = np.zeros((size, size)), np.eye(size, dtype=bool)
    for true, recorded, chance in misreadings:
        known[true, recorded] = chance or 0.0
        sharing[true, recorded] = chance is None
    return known, sharing


def possible_records(misreadings: Misreadings, size: int) -> np.ndarray:
    """Tell, [true, recorded], whether a record can happen."""
    known, sharing = known_chances(misreadings, size)
    return (known > 0) | (sharing & (known.sum(axis=1, keepdims=True) < 1 - 1e-12))
