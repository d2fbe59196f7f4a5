"""Keep only the cells of a stack of matrices that a model's moves can fill.

A model with many states has few moves into each, so every column keeps the same small number of
cells: the ELLPACK format. A product with a vector then costs that number times the states.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Array, Bool, Float, Int

Packed = Float[Array, "cells states batch"]


@dataclass(frozen=True, eq=False)
class Sparsity:
    """``filled`` marks the cells that may not be zero, which include the diagonal."""

    filled: Bool[np.ndarray, "states states"]

    @cached_property
    def rows(self) -> Int[np.ndarray, "cells states"]:
        """The rows that each column keeps. If that would save little, it keeps them all."""
        size, most = len(self.filled), self.filled.sum(axis=0).max()
        if 3 * most >= 2 * size:
            return np.tile(np.arange(size)[:, None], size)
        return np.argsort(~self.filled, axis=0, kind="stable")[:most]

    @property
    def dense(self) -> bool:
        return len(self.rows) == len(self.filled)

    @property
    def diagonal(self) -> Bool[np.ndarray, "cells states 1"]:
        return (self.rows == np.arange(len(self.filled)))[:, :, None]

    def by_cell(self, vectors: Float[Array, "*others states batch"]) -> Array:
        """Give the element that multiplies each cell, in a row vector times the matrix."""
        return vectors[..., None, :] if self.dense else vectors[..., self.rows, :]

    def times(self, vectors: Float[Array, "*others states batch"], matrices: Packed) -> Array:
        return (self.by_cell(vectors) * matrices).sum(axis=-3)

    def transposed(self, matrices: Packed) -> tuple["Sparsity", Packed]:
        other = Sparsity(self.filled.T)
        columns = np.arange(len(self.filled))
        if self.dense and other.dense:
            return other, matrices.swapaxes(0, 1)
        kept = self.rows[:, other.rows] == columns
        return other, matrices[kept.argmax(axis=0), other.rows] * kept.any(axis=0)[:, :, None]
