"""A model as integer arrays, and the layout of each bin's transition matrix.

Bin k has a stochastic matrix M[k], whose cell (g, h) is the chance to be in state h at the bin's
end, given state g at its start. Only the allowed cells are stored, for all bins in one array
``matrices[cells, bins]``: first the *jump* of each transition, which is the increment of its
cumulative intensity, and then the chance to *stay* in each state.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmsm.arrays import Numeric

# The formulas on matrices serve both traced code and the solver's host loop.
Matrices = Float[Numeric, "cells bins"]


def namespace(*arrays: Numeric) -> Any:
    """Return ``jax.numpy`` if any of the arrays is JAX's, and else NumPy."""
    return np if all(isinstance(array, np.ndarray) for array in arrays) else jax.numpy


def ratio(top: Numeric, bottom: Numeric, default: Numeric = 0.0) -> Numeric:
    """Divide where the denominator is positive, with finite gradients where it is not."""
    xp = namespace(top, bottom)
    positive = bottom > 0
    return xp.where(positive, top / xp.where(positive, bottom, 1.0), default)


def sum_by(labels: Numeric, values: Numeric, size: int) -> Numeric:
    """Add up the values that have each label."""
    if namespace(labels, values) is np:
        return np.bincount(labels, values, size)
    return jax.ops.segment_sum(values, labels, size)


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
    def rows(self) -> Int[np.ndarray, " cells"]:
        """The state that each cell starts from."""
        xp = namespace(self.source)
        return xp.concatenate([self.source, xp.arange(self.n_states)])

    @property
    def columns(self) -> Int[np.ndarray, " cells"]:
        """The state that each cell ends in."""
        xp = namespace(self.target)
        return xp.concatenate([self.target, xp.arange(self.n_states)])

    @property
    def transition_at(self) -> Int[np.ndarray, "states states"]:
        """The transition from each state to each other, or -1."""
        table = np.full((self.n_states,) * 2, -1)
        table[self.source, self.target] = np.arange(self.n_transitions)
        return table

    @property
    def dated(self) -> Bool[np.ndarray, " transitions"]:
        """Whether each transition leads into an exactly observed state."""
        return self.exact[self.target]

    @property
    def unseen(self) -> Bool[np.ndarray, " transitions"]:
        """Whether each transition can be made unseen, between two visits."""
        return ~self.dated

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
        xp = namespace(self.source)
        return (xp.arange(self.n_states)[:, None] == self.source).astype(float) @ values

    def sum_rows(self, matrices: Numeric) -> Numeric:
        """Add up each row of each matrix, giving ``[states, bins]``."""
        jumps, stays = self.split(matrices)
        return self.sum_exits(jumps) + stays

    def with_stays(self, jumps: Numeric) -> Numeric:
        """Complete the jumps to stochastic matrices."""
        xp = namespace(jumps, self.source)
        stays = 1 - self.sum_exits(jumps)
        # Unlike maximum(), this keeps the whole one-sided gradient at a stay of zero.
        return xp.concatenate([jumps, xp.where(stays < 0, 0.0, stays)])

    def normalised(self, matrices: Numeric) -> Numeric:
        """Scale each row to sum to one. An empty row says nothing, so its state stays put."""
        xp = namespace(matrices, self.source)
        is_stay = xp.arange(matrices.shape[0])[:, None] >= self.n_transitions
        return ratio(matrices, self.sum_rows(matrices)[self.rows], is_stay)
