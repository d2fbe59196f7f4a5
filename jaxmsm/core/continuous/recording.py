"""The chance of each record given each true state, which makes the model a hidden Markov model.

A table has a row for each true state, with the chances of its records (Satten and Longini 1996;
Jackson and others 2003). One more row has the chances of the true states at a first visit. A row's
known cells are fixed, and its others share the rest as a multinomial logit:

    chance = known + (1 - sum of known) odds / (sum of odds)

One cell of each row has odds of 1. Each other has its starting odds times exp(logit).
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float


class Recording(NamedTuple):
    """The table's ``known`` cells, each row's ``reference``, and each logit's starting odds."""

    known: Float[ArrayLike, "states+1 states"]
    reference: Float[ArrayLike, "states+1 states"]
    odds: Float[ArrayLike, "states+1 states logits"]

    @property
    def n_logits(self) -> int:
        return np.shape(self.odds)[2]

    def chances(
        self: Any, factors: Float[Any, "logits copies"]
    ) -> Float[Any, "rows states copies"]:
        """Give the table for each column of exp(logits), in NumPy or in JAX."""
        odds, known = self.reference[..., None] + self.odds @ factors, self.known[..., None]
        rest = abs(1 - known.sum(axis=1, keepdims=True))
        return known + rest * odds / odds.sum(axis=1, keepdims=True)

    def at(self, logits: np.ndarray) -> np.ndarray:
        """Give the table for one vector of logits."""
        return self.chances(np.exp(logits)[:, None])[..., 0]

    def among(self, states: np.ndarray) -> "Recording":
        """Leave out states that are never misread, and in which nobody starts."""
        cells = np.ix_(np.append(states, True), states)
        return Recording(*(np.asarray(part)[cells] for part in self))
