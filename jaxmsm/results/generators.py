"""Generator matrices and their exponentials, in NumPy, for the curves of a fit.

The exponential is by scaling and squaring. Squaring P - I in place of P keeps the digits of a slow
move beside a very fast one.
"""

import numpy as np

from jaxmsm.model import Model

# At a norm of a quarter, the terms of the series past this power sum to less than 1e-17.
_ORDER = 12


def generators_of(model: Model, rates: np.ndarray) -> np.ndarray:
    """Put rates [count, transitions] in matrices whose rows sum to 0."""
    states = np.arange(len(model.states))
    generators = np.zeros((len(rates), len(states), len(states)))
    generators[:, model.sources, model.targets] = rates
    generators[:, states, states] = -generators.sum(axis=2)
    return generators


def with_clock(generators: np.ndarray, speeds: np.ndarray | float) -> np.ndarray:
    """Give [[Q, cI], [0, 0]], whose exponential has c times the integral of Q's (Van Loan 1978)."""
    count, size, _ = generators.shape
    blocks = np.zeros((count, 2 * size, 2 * size))
    blocks[:, :size, :size] = generators
    blocks[:, :size, size:] = np.eye(size) * np.reshape(speeds, (-1, 1, 1))
    return blocks


def exponentials(generators: np.ndarray, size: int) -> np.ndarray:
    """Exponentiate each matrix. Its first ``size`` rows and columns are those of the states."""
    norms = np.abs(generators).sum(axis=2).max(axis=1)
    squarings = np.maximum(np.frexp(4 * norms)[1], 0)
    scaled = np.ldexp(generators, -squarings[:, None, None])
    change = scaled / _ORDER
    for order in range(_ORDER - 1, 0, -1):
        change = (scaled + scaled @ change) / order
    states = np.arange(size)
    for done in range(squarings.max(initial=0)):
        part = change[squarings > done]
        part = 2 * part + part @ part
        # In a fast loop, each squaring would double the error in the sum of a row.
        part[:, states, states] -= part[:, :size, :size].sum(axis=2)
        change[squarings > done] = part
    matrices = np.eye(generators.shape[1]) + change
    # Only rounding is tidied away, so that a real failure would still show.
    return np.where(matrices > -1e-12, np.abs(matrices), matrices)
