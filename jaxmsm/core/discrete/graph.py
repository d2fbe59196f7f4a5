"""A model as integer arrays, and the layout of each bin's transition matrix.

Bin k has a stochastic matrix M[k], whose cell (g, h) is the chance to be in state h at the bin's
end, given state g at its start. Only the allowed cells are stored, for all bins in one array
``matrices[cells, bins]``: first the *jump* of each transition, which is the increment of its
cumulative intensity, and then the chance to *stay* in each state.
"""

from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmsm.arrays import Numeric

# The formulas on matrices serve both traced code and the solver's host loop.
Matrices = Float[Numeric, "cells bins"]


def namespace(array: Numeric) -> Any:
    """Return ``jax.numpy`` for an array of JAX's, and else NumPy."""
    return np if isinstance(array, np.ndarray) else jax.numpy


def ratio(top: Numeric, bottom: Numeric, default: Numeric = 0.0) -> Numeric:
    """Divide where the denominator is positive, with finite gradients where it is not."""
    xp = namespace(bottom)
    positive = bottom > 0
    return xp.where(positive, top / xp.where(positive, bottom, 1.0), default)


def sum_by(labels: Numeric, values: Numeric, size: int) -> Numeric:
    """Add up the values that have each label."""
    if namespace(values) is np:
        return np.bincount(labels, values, size)
    return jax.ops.segment_sum(values, labels, size)


@jax.tree_util.register_static
class Graph:
    """The transitions of a model without loops, and its exactly observed states.

    It is fixed when compiling, so that a kernel touches only the transitions that exist.
    ``rows`` and ``columns`` have the state that each cell starts from, and that it ends in.
    ``dated`` marks the transitions into an exactly observed state, and ``unseen`` the others, which
    can be made between two visits.
    """

    def __init__(
        self,
        source: Int[np.ndarray, " transitions"],
        target: Int[np.ndarray, " transitions"],
        exact: Bool[np.ndarray, " states"],
    ) -> None:
        self.source, self.target, self.exact = source, target, exact
        self.n_states, self.n_transitions = exact.size, source.size
        states = np.arange(exact.size)
        self.rows, self.columns = np.append(source, states), np.append(target, states)
        self.dated, self.unseen = exact[target], ~exact[target]
        self._in_row = (states[:, None] == self.rows).astype(float)
        self._is_stay = (self.rows == self.columns)[:, None]
        self._key = (*source.tolist(), *target.tolist()), tuple(exact.tolist())

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Graph) and self._key == other._key

    @property
    def transition_at(self) -> Int[np.ndarray, "states states"]:
        """The transition from each state to each other, or -1."""
        table = np.full((self.n_states,) * 2, -1)
        table[self.source, self.target] = np.arange(self.n_transitions)
        return table

    def jumps(self, cells: Numeric) -> Numeric:
        """Give the rows ``[transitions, bins]`` of the jumps. Of a NumPy array, this is a view."""
        return cells[: self.n_transitions]

    def stays(self, cells: Numeric) -> Numeric:
        """Give the rows ``[states, bins]`` of the stays. Of a NumPy array, this is a view."""
        return cells[self.n_transitions :]

    def split(self, cells: Numeric) -> tuple[Numeric, Numeric]:
        """Give both the jumps and the stays."""
        return self.jumps(cells), self.stays(cells)

    def sum_exits(self, values: Numeric) -> Numeric:
        """Add up ``[transitions, bins]`` over each state's exits, giving ``[states, bins]``."""
        return self._in_row[:, : self.n_transitions] @ values

    def sum_rows(self, matrices: Numeric) -> Numeric:
        """Add up each row of each matrix, giving ``[states, bins]``."""
        return self._in_row @ matrices

    def with_stays(self, jumps: Numeric) -> Numeric:
        """Complete the jumps to stochastic matrices."""
        xp = namespace(jumps)
        stays = 1 - self.sum_exits(jumps)
        # Unlike maximum(), this keeps the whole one-sided gradient at a stay of zero.
        return xp.concatenate([jumps, xp.where(stays < 0, 0.0, stays)])

    def normalised(self, matrices: Numeric) -> Numeric:
        """Scale each row to sum to one. An empty row says nothing, so its state stays put."""
        return ratio(matrices, self.sum_rows(matrices)[self.rows], self._is_stay)
