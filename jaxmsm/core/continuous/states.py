"""The hidden states of a process in continuous time, and the moves between them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

# The series gives ten digits up to a hazard of 3 in a step, or of 10 with phases, if the data need
# at most 2 moves in it. `_TERMS` has its length for one exponential in a step, and for two.
_GENTLE, _FOR_PHASES, MOVES_IN_A_STEP = 3.0, 10.0, 2
_TERMS = {_GENTLE: (22, 16), _FOR_PHASES: (38, 26)}


@jax.tree_util.register_static
@dataclass(frozen=True)
class StateSpace:
    """The hidden states of a process, and the moves between them.

    Attributes
    ----------
    reported
        For each hidden state, the model's state that it is reported as.
    sources, targets, transitions, dated
        For each move: its hidden states, the model's transition that it makes or -1 if it stays
        within a state, and whether it is never made unseen.
    entries
        For each hidden state, the one in which a subject who is now in it began that stay.
    ends
        The hidden states that the vectors leave out, since a dated entry into one ends a history.
    """

    reported: tuple[int, ...]
    sources: tuple[int, ...]
    targets: tuple[int, ...]
    transitions: tuple[int, ...]
    dated: tuple[bool, ...]
    entries: tuple[int, ...]
    ends: tuple[int, ...] = ()

    @classmethod
    def of(cls, *fields: ArrayLike) -> Self:
        """Take the fields as any sequences."""
        return cls(*(tuple(np.asarray(field).tolist()) for field in fields))

    @cached_property
    def carried(self) -> np.ndarray:
        """The hidden states that the vectors have."""
        return np.setdiff1d(np.arange(len(self.reported)), self.ends)

    @property
    def gentle(self) -> float:
        """The largest hazard of leaving a state for which a step is right, unless it is stiff."""
        return _FOR_PHASES if -1 in self.transitions else _GENTLE

    def series_length(self, exponentials: int) -> int:
        """Give the terms that each of so many exponentials in a `gentle` step needs."""
        return _TERMS[self.gentle][exponentials - 1]

    @cached_property
    def reporting(self) -> Float[np.ndarray, "hidden states"]:
        """Has a 1 for the state that each hidden one is reported as."""
        return np.eye(max(self.reported) + 1)[list(self.reported)]

    @cached_property
    def leaving(self) -> Float[np.ndarray, "carried moves"]:
        """Has a 1 for the source of each move."""
        return np.equal.outer(self.carried, self.sources) * 1.0

    @cached_property
    def arriving(self) -> Float[np.ndarray, "carried moves"]:
        """Has a 1 for the target of each move. A move to one of the ``ends`` keeps its source."""
        ending = np.isin(self.targets, self.ends)
        return np.equal.outer(self.carried, np.where(ending, self.sources, self.targets)) * 1.0
