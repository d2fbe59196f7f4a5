"""From the parameters to the numbers that the kernel takes at each step, and the chain rule back.

A *predictor* has a few *channels*, such as one log rate for each transition. The kernel gives the
log-likelihood's slopes in them, [channels, nodes * steps]. For a linear predictor X b, the gradient
in b is then X' times those slopes, which needs no compiled code.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol, Self

import jax
import numpy as np
from scipy.sparse import csr_array

# Functions are of a size near 1, and what is left of them below this is ignored.
_NOTHING_LEFT = 1e-6


class Predictor(Protocol):
    """A function of the model's whole vector of values, at the nodes of one block's steps."""

    def shifted(self, first: int) -> Self:
        """Give the same predictor, for a part whose values begin here in the vector."""

    def at(self, vector: np.ndarray) -> np.ndarray:
        """Give [channels, nodes * steps], in NumPy or inside compiled code."""

    def gradient(self, vector: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Take slopes in the channels to the vector."""

    def scores(self, vector: np.ndarray, slopes: np.ndarray, chains: csr_array) -> np.ndarray:
        """Give each chain's own `gradient`. ``chains`` [chains, steps] marks its steps."""

    def gram(self, vector: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Sum the outer products of the channels' gradients, with weights shaped as slopes are."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Linear:
    """Channels that are ``offset`` plus ``functions`` [nodes * steps, functions] times values.

    ``places`` [functions, channels] says which value multiplies each function in each, or is -1.
    """

    functions: np.ndarray
    places: np.ndarray
    offset: np.ndarray | float = 0.0

    @classmethod
    def constant(cls, count: int, n_steps: int) -> Self:
        """Give one channel for each of so many values, the same at every step."""
        return cls(np.ones((n_steps, 1)), np.arange(count)[None])

    @classmethod
    def regression(cls, columns: np.ndarray, acts: np.ndarray) -> Self:
        """Give each channel an intercept, and a coefficient for the ``columns`` that act on it.

        ``columns`` is [steps, columns] and ``acts`` [columns, channels]. The intercepts are the
        first values, and the coefficients follow, channel by channel.
        """
        count, used = acts.shape[1], acts.any(axis=1)
        places = np.where(acts.T, count - 1 + np.cumsum(acts.T).reshape(acts.T.shape), -1).T
        functions = np.column_stack([np.ones(len(columns)), columns[:, used]])
        return cls(functions, np.vstack([np.arange(count), places[used]]))

    @classmethod
    def sum_of(cls, terms: Sequence["Linear"]) -> Self:
        functions, places = [each.functions for each in terms], [each.places for each in terms]
        return cls(np.hstack(functions), np.vstack(places), sum(each.offset for each in terms))

    def shifted(self, first: int) -> Self:
        return replace(self, places=np.where(self.places >= 0, self.places + first, -1))

    def at(self, vector: np.ndarray) -> np.ndarray:
        xp = vector.__array_namespace__()
        coefficients = xp.append(vector, 0.0)[self.places.T]
        offset = self.offset if np.ndim(self.offset) == 2 else xp.reshape(self.offset, (-1, 1))
        return coefficients @ self.functions.T + offset

    def gradient(self, vector: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        cells = slopes @ self.functions
        return np.bincount(self.places.T.ravel() + 1, cells.ravel(), len(vector) + 1)[1:]

    def scores(self, vector: np.ndarray, slopes: np.ndarray, chains: csr_array) -> np.ndarray:
        (n_chains, n_steps), count = chains.shape, len(slopes)
        nodes = slopes.shape[1] // n_steps
        # One sparse product sums the slopes times the functions, for every channel and chain.
        rows = (chains.indices[:, None] + n_steps * np.arange(nodes, dtype=np.int32)).ravel()
        firsts = nodes * chains.indptr[:-1] + len(rows) * np.arange(count, dtype=np.int32)[:, None]
        parts = slopes[:, rows].ravel(), np.tile(rows, count)
        ends = np.append(firsts, np.int32(count * len(rows)))
        sums = csr_array((*parts, ends), (count * n_chains, nodes * n_steps)) @ self.functions
        scores = np.zeros((len(vector) + 1, n_chains))
        for own, places in zip(
            sums.reshape(count, n_chains, len(self.places)), self.places.T, strict=True
        ):
            scores[places] += own.T
        return scores[:-1].T

    def gram(self, vector: np.ndarray, weights: np.ndarray) -> np.ndarray:
        total = np.zeros((len(vector) + 1,) * 2)
        for own, places in zip(weights, self.places.T, strict=True):
            total[places[:, None], places] += self.functions.T * own @ self.functions
        return total[:-1, :-1]

    def directions(self, chains: csr_array) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Factorise each chain's rows of the functions, at low rank, by pivoted Gram-Schmidt.

        The functions are a sum of terms, each a vector [nodes * steps] times loadings [chains,
        functions] that are the same all along a chain. Yields, for each term, the channels that
        use those functions, the vector and its loadings.
        """
        nodes, n_steps = len(self.functions) // chains.shape[1], chains.shape[1]
        rows = (chains.indices[:, None] + n_steps * np.arange(nodes)).ravel()
        firsts, counts = nodes * chains.indptr[:-1], nodes * np.diff(chains.indptr)
        patterns, pattern = np.unique(self.places.T >= 0, axis=0, return_inverse=True)
        for number, used in enumerate(patterns):
            left = self.functions[rows] * used
            sizes = np.einsum("rf,rf->r", left, left)
            while sizes.max(initial=0.0) > _NOTHING_LEFT**2:
                largest = np.maximum.reduceat(sizes, firsts)
                at = np.where(sizes == largest.repeat(counts), np.arange(len(rows)), 0)
                loadings = left[np.maximum.reduceat(at, firsts)]
                own, field = loadings.repeat(counts, axis=0), np.zeros(len(self.functions))
                field[rows] = np.einsum("rf,rf->r", left, own) / (largest + 1e-300).repeat(counts)
                left -= field[rows, None] * own
                sizes = np.einsum("rf,rf->r", left, left)
                yield np.flatnonzero(pattern == number), field, loadings


@dataclass(frozen=True, eq=False)
class Predicted:
    """Log rates as predictions have them, for a pass whose gradient is not wanted."""

    log_intensities: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
    times: np.ndarray
    columns: np.ndarray

    def at(self, vector: np.ndarray) -> np.ndarray:
        columns = self.columns.reshape(len(self.columns), self.times.size).T
        return self.log_intensities(vector, self.times.ravel(), columns).T

    def gradient(self, vector: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        return np.zeros(len(vector))

    def scores(self, vector: np.ndarray, slopes: np.ndarray, chains: csr_array) -> np.ndarray:
        return np.zeros((chains.shape[0], len(vector)))
