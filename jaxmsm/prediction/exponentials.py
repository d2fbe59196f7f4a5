"""The transition matrices of steps in time, and the time that they spend in each state, in NumPy.

For a step of length h, with generator A and a discount of d over it,

    P = exp(A) = I + A phi(A)        time = h phi(A - d I)        phi(A) = sum of A^k / (k + 1)!

Both are by scaling and squaring (Skaflestad and Wright 2009). Squaring P - I in place of P keeps
the digits of a slow move beside a very fast one. The matrices' own axes come first, so that NumPy's
loops run over many of them.
"""

import numpy as np

from jaxmsm.core.continuous.states import StateSpace

Stack = np.ndarray
"""[states, states, ...]"""
# Up to this cumulative hazard, the chance of staying keeps its digits beside that of leaving.
_SHORT_STAY = 4.0


def multiply(a: Stack, b: Stack) -> Stack:
    return np.einsum("ij...,jk...->ik...", a, b)


def stack_of(space: StateSpace, moves: np.ndarray, diagonal: np.ndarray | None = None) -> Stack:
    """Put values [moves, ...] in matrices. By default their rows sum to 0."""
    states = np.arange(len(space.reported))
    stack = np.zeros((len(states), len(states), *moves.shape[1:]))
    stack[space.sources, space.targets] = moves
    stack[states, states] = -stack.sum(axis=1) if diagonal is None else diagonal
    return stack


def while_staying(space: StateSpace, hazards: np.ndarray) -> tuple[np.ndarray, Stack]:
    """Give each step's log chance of not leaving the state, from each hidden state.

    Give also where those who stay then are. The two are kept apart, since after a long stay the
    chance is too small for a float, or is lost beside that of leaving.
    """
    generators, size = stack_of(space, hazards), len(space.reported)
    squarings = np.maximum(np.frexp(-generators.min(axis=(0, 1)) / _SHORT_STAY)[1], 0)
    generators = generators * np.ldexp(1.0, -squarings)
    within = np.equal.outer(space.reported, space.reported)
    within = within.reshape(size, size, *[1] * (hazards.ndim - 1))
    # One more state takes in all who leave.
    whole = np.zeros((size + 1, size + 1, *hazards.shape[1:]))
    whole[:size, :size] = generators * within
    whole[:size, size] = (generators * ~within).sum(1)
    matrices = exponentials(whole, None)[0][:size, :size]
    logs = np.log(matrices.sum(axis=1))
    rows = matrices / matrices.sum(axis=1, keepdims=True)
    for done in range(squarings.max(initial=0)):
        at = squarings > done
        half = rows[..., at]
        onward = np.where(rows[..., at] != 0, logs[None, :, at], -np.inf)
        likeliest = onward.max(axis=1)
        twice = multiply(half * np.exp(onward - likeliest[:, None]), half)
        logs[:, at] += likeliest + np.log(twice.sum(axis=1))
        rows[..., at] = twice / twice.sum(axis=1, keepdims=True)
    return logs, rows


def those_who_stay(
    space: StateSpace, shares: np.ndarray, logs: np.ndarray, rows: Stack, width: int = 1
) -> np.ndarray:
    """Take shares [hidden, chains] through one step of `while_staying`.

    Each subject has ``width`` chains. The result sums to 1 in each state that a subject can be in.
    """
    by_subject = shares.reshape(len(shares), -1, width)
    logs = np.where(by_subject != 0, logs.reshape(by_subject.shape), -np.inf)
    kept = np.zeros(by_subject.shape)
    for of_state in space.reporting.T > 0:
        likeliest = logs[of_state].max(axis=(0, 2), keepdims=True, initial=-np.finfo(float).max)
        weights = by_subject[of_state] * np.exp(logs[of_state] - likeliest)
        totals = weights.sum(axis=(0, 2), keepdims=True)
        kept[of_state] = weights / np.where(totals == 0, 1.0, totals)
    return np.asarray(np.einsum("iu,iju->ju", kept.reshape(shares.shape), rows))


def exponentials(generators: Stack, discounts: np.ndarray | None) -> tuple[Stack, Stack]:
    """Give each P, and with ``discounts`` the share of the step that is spent in each state."""
    shape, states = generators.shape, np.arange(len(generators))
    flat = generators.reshape(*shape[:2], -1)
    identity = np.eye(len(states))[..., None]
    decay = np.broadcast_to(0.0 if discounts is None else discounts, shape[2:]).ravel()
    norms = decay - 2 * flat[states, states].min(axis=0)
    squarings = np.maximum(np.frexp(4 * norms)[1], 0)
    flat = flat * np.ldexp(1.0, -squarings)
    decay = np.ldexp(decay, -squarings)
    largest = min(norms.max(initial=0.0), 0.25)
    shares = _phi(flat, largest)
    change = multiply(flat, shares)
    if decay.any():
        shares = _phi(flat - decay * identity, largest)
    for done in range(squarings.max(initial=0)):
        at = np.flatnonzero(squarings > done)
        part = change.take(at, axis=2)
        if discounts is not None:
            first = shares.take(at, axis=2)
            worth = np.exp(-np.ldexp(decay[at], done))
            shares[..., at] = (first + worth * (first + multiply(part, first))) / 2
        part = 2 * part + multiply(part, part)
        # In a fast loop, each squaring would double the error in the sum of a row.
        part[states, states] -= part.sum(axis=1)
        change[..., at] = part
    matrices = identity + change
    # Only rounding is tidied away, so that a real failure would still show.
    np.abs(matrices, out=matrices, where=matrices > -1e-12)
    return matrices.reshape(shape), shares.reshape(shape)


def _phi(matrices: Stack, norm: float) -> Stack:
    """Sum the series by Horner's rule, until its terms are lost in rounding."""
    order, term, states = 2, norm**2 / 6, np.arange(len(matrices))
    while term > 1e-16 or order < len(matrices):
        order, term = order + 1, term * norm / (order + 2)
    coefficients = 1 / np.cumprod(np.arange(1.0, order + 2))
    total = matrices * coefficients[-1]
    for coefficient in coefficients[-2:0:-1]:
        total[states, states] += coefficient
        total = multiply(matrices, total)
    total[states, states] += 1.0
    return total


def finite_exp(log_rates: np.ndarray | float) -> np.ndarray:
    """Give rates that cannot overflow. Past e^200, a move is as certain as at an infinite rate."""
    return np.exp(np.minimum(log_rates, 200.0))
