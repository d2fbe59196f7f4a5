"""A model as integer arrays, and the layout of a bin's stochastic matrix.

Only the allowed entries of the matrices are stored, as one array ``[entries, bins]``:
first the jump of each transition, then the chance to stay in each state.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Int

# The formulas on entries serve both traced code and the solver's host loop.
AnyArray = Any


def namespace(*arrays: AnyArray) -> Any:
    """Return ``jax.numpy`` if any of the arrays is JAX's, and else NumPy."""
    return np if all(isinstance(array, np.ndarray) for array in arrays) else jax.numpy


def ratio(top: AnyArray, bottom: AnyArray, default: AnyArray = 0.0) -> AnyArray:
    """Divide where the denominator is positive, with finite gradients where it is not."""
    xp = namespace(top, bottom)
    positive = bottom > 0
    return xp.where(positive, top / xp.where(positive, bottom, 1.0), default)


class Graph(NamedTuple):
    """The transitions of a model without loops, and its exactly observed states."""

    source: Int[np.ndarray, " transitions"]
    target: Int[np.ndarray, " transitions"]
    exact: Bool[np.ndarray, " states"]

    @property
    def n_states(self) -> int:
        return self.exact.shape[0]

    @property
    def n_transitions(self) -> int:
        return self.source.shape[0]

    @property
    def rows(self) -> Int[np.ndarray, " entries"]:
        """The state that each entry starts from."""
        xp = namespace(self.source)
        return xp.concatenate([self.source, xp.arange(self.n_states)])

    @property
    def columns(self) -> Int[np.ndarray, " entries"]:
        """The state that each entry ends in."""
        xp = namespace(self.target)
        return xp.concatenate([self.target, xp.arange(self.n_states)])

    @property
    def transition_at(self) -> Int[np.ndarray, "states states"]:
        """The transition from each state to each other, or -1."""
        table = np.full((self.n_states,) * 2, -1)
        table[self.source, self.target] = np.arange(self.n_transitions)
        return table

    def split(self, entries: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Part the jumps ``[transitions, bins]`` from the stays ``[states, bins]``."""
        return entries[: self.n_transitions], entries[self.n_transitions :]

    def sum_exits(self, values: AnyArray) -> AnyArray:
        """Add up ``[transitions, bins]`` over each state's exits, giving ``[states, bins]``."""
        xp = namespace(self.source)
        return (xp.arange(self.n_states)[:, None] == self.source).astype(float) @ values

    def sum_rows(self, entries: AnyArray) -> AnyArray:
        """Add up each row of each matrix, giving ``[states, bins]``."""
        jumps, stays = self.split(entries)
        return self.sum_exits(jumps) + stays

    def with_stays(self, jumps: AnyArray) -> AnyArray:
        """Complete the jumps to the entries of stochastic matrices."""
        xp = namespace(jumps, self.source)
        stays = 1 - self.sum_exits(jumps)
        # Unlike maximum(), this keeps the whole one-sided gradient at a stay of zero.
        return xp.concatenate([jumps, xp.where(stays < 0, 0.0, stays)])

    def normalised(self, entries: AnyArray) -> AnyArray:
        """Scale each row to sum to one. An empty row says nothing, so its state stays put."""
        xp = namespace(entries, self.source)
        is_stay = xp.arange(entries.shape[0])[:, None] >= self.n_transitions
        return ratio(entries, self.sum_rows(entries)[self.rows], is_stay)
