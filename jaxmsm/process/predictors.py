"""From the parameters to the numbers that the kernel takes at each step, and the chain rule back.

A *predictor* has a few *channels*, such as one log rate for each transition. The kernel gives the
log-likelihood's slopes in them, [channels, nodes * steps]. For a linear predictor X b, the gradient
in b is then X' times those slopes.

Given a NumPy vector, a predictor computes in NumPy, so that a formula compiles nothing. In a large
study the same methods run inside kernels.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol, Self

import jax
import numpy as np
from jax.tree_util import Partial
from scipy.sparse import csc_array

from jaxmsm.arrays import Numeric


def sum_by(index: Numeric, values: Numeric, size: int) -> Numeric:
    """Sum the rows of ``values`` that share an ``index``, in NumPy or in JAX."""
    if not isinstance(values, np.ndarray):
        return jax.ops.segment_sum(values, index, size, mode="promise_in_bounds")
    if values.ndim == 1:
        return np.bincount(index, values, size)
    marks = np.ones(len(index)), index, np.arange(len(index) + 1)
    return csc_array(marks, (size, len(index))) @ values


class Predictor(Protocol):
    """A function of the model's whole vector of values, at the nodes of one block's steps."""

    def shifted(self, first: int) -> Self:
        """Give the same predictor, for a part whose values begin here in the vector."""

    def at(self, vector: Numeric) -> Numeric:
        """Give [channels, nodes * steps]."""

    def gradient(self, vector: Numeric, slopes: Numeric) -> Numeric:
        """Take slopes in the channels to the vector."""

    def by_step(self, vector: Numeric, slopes: Numeric, n_steps: int) -> Numeric:
        """Give each step's share of the `gradient`, [values, steps]."""

    def gram(self, vector: Numeric, weights: Numeric) -> Numeric:
        """Sum the outer products of the channels' gradients, with weights shaped as slopes are."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Linear:
    """Channels that are ``offset`` plus ``functions`` [nodes * steps, functions] times values.

    ``places`` [functions, channels] says which value multiplies each function in each, or is -1.
    Functions that are costly to make or to keep may be a ``Partial``, which `joined` calls.
    """

    functions: Numeric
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

    def shifted(self, first: int) -> Self:
        return replace(self, places=np.where(self.places >= 0, self.places + first, -1))

    def at(self, vector: Numeric) -> Numeric:
        xp = vector.__array_namespace__()
        coefficients = xp.append(vector, 0.0)[self.places.T]
        offset = self.offset if np.ndim(self.offset) == 2 else xp.reshape(self.offset, (-1, 1))
        return coefficients @ self.functions.T + offset

    def gradient(self, vector: Numeric, slopes: Numeric) -> Numeric:
        return self._to_values((slopes @ self.functions).ravel(), vector)

    def by_step(self, vector: Numeric, slopes: Numeric, n_steps: int) -> Numeric:
        nodes = (slice(k, k + n_steps) for k in range(0, len(self.functions), n_steps))
        cells: Numeric = sum(slopes[:, None, node] * self.functions.T[:, node] for node in nodes)
        return self._to_values(cells.reshape(-1, n_steps), vector)

    def gram(self, vector: Numeric, weights: Numeric) -> Numeric:
        xp = vector.__array_namespace__()
        places = self.places.T + 1
        size = len(vector) + 1
        each = xp.asarray(
            [self.functions.T * of_channel @ self.functions for of_channel in weights]
        )
        cells = places[:, :, None] * size + places[:, None]
        return sum_by(cells.ravel(), each.ravel(), size**2).reshape(size, size)[1:, 1:]

    def _to_values(self, cells: Numeric, vector: Numeric) -> Numeric:
        """Sum rows [channels * functions] into the values that they belong to."""
        return sum_by(self.places.T.ravel() + 1, cells, len(vector) + 1)[1:]


def joined(terms: Sequence[Predictor]) -> tuple[Predictor, ...]:
    """Give the same sum of terms, with the linear ones as one, which comes first."""
    linear = [term for term in terms if isinstance(term, Linear)]
    others = [term for term in terms if not isinstance(term, Linear)]
    if len(linear) > 1 or any(isinstance(term.functions, Partial) for term in linear):
        xp = linear[0].places.__array_namespace__()
        each = [x.functions() if isinstance(x.functions, Partial) else x.functions for x in linear]
        # The steps are the long axis, so they are kept next to each other.
        functions = xp.concatenate([of_term.T for of_term in each]).T
        places = xp.concatenate([term.places for term in linear])
        linear = [Linear(functions, places, sum(term.offset for term in linear))]
    return (*linear, *others)


@dataclass(frozen=True, eq=False)
class Predicted:
    """Log rates as predictions have them, for a pass in NumPy whose gradient is not wanted."""

    log_intensities: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
    times: np.ndarray
    columns: np.ndarray

    def at(self, vector: np.ndarray) -> np.ndarray:
        columns = self.columns.reshape(len(self.columns), self.times.size).T
        return self.log_intensities(vector, self.times.ravel(), columns).T

    def gradient(self, vector: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        return np.zeros(len(vector))

    def by_step(self, vector: np.ndarray, slopes: np.ndarray, n_steps: int) -> np.ndarray:
        return np.zeros((len(vector), n_steps))
