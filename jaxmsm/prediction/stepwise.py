"""Probabilities, times in each state and chances of entry, from the matrices of steps in time.

    P(s, t) = product of the steps' matrices
    time in each state = integral of exp(-discount (u - s)) P(s, u) du
    chance to have entered h = P(s, t)[:, h], once nobody can leave h

Curves may be of several subjects, and then give their mean. An infinite horizon is reached by
doubling a finite one until nobody is left to move.

The transition matrices of steps in time, and the time that they spend in each state, in NumPy.

For a step of length h, with generator A and a discount of d over it,

    P = exp(A) = I + A phi(A)        time = h phi(A - d I)        phi(A) = sum of A^k / (k + 1)!

Both are by scaling and squaring (Skaflestad and Wright 2009). Squaring P - I in place of P keeps
the digits of a slow move beside a very fast one. The matrices' own axes come first, so that NumPy's
loops run over many of them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxmsm.model import Model
from jaxmsm.model.arguments import can_leave

Stack = np.ndarray
"""[states, states, ...]"""


def multiply(a: Stack, b: Stack) -> Stack:
    return np.einsum("ij...,jk...->ik...", a, b)


def stack_of(model: Model, moves: np.ndarray, diagonal: np.ndarray | None = None) -> Stack:
    """Put values [transitions, ...] in matrices. By default their rows sum to 0."""
    states = np.arange(len(model.states))
    stack = np.zeros((len(states), len(states), *moves.shape[1:]))
    stack[model.sources, model.targets] = moves
    stack[states, states] = -stack.sum(axis=1) if diagonal is None else diagonal
    return stack


def exponentials(generators: Stack, discounts: np.ndarray | None) -> tuple[Stack, Stack]:
    """Give each P, and with ``discounts`` the share of the step that is spent in each state."""
    shape, states = generators.shape, np.arange(len(generators))
    flat, identity = generators.reshape(*shape[:2], -1), np.eye(len(states))[..., None]
    decay = np.broadcast_to(0.0 if discounts is None else discounts, shape[2:]).ravel()
    norms = decay - 2 * flat[states, states].min(axis=0)
    squarings = np.maximum(np.frexp(4 * norms)[1], 0)
    flat, decay = flat * np.ldexp(1.0, -squarings), np.ldexp(decay, -squarings)
    largest = min(norms.max(initial=0.0), 0.25)
    shares = _phi(flat, largest)
    change = multiply(flat, shares)
    if decay.any():
        shares = _phi(flat - decay * identity, largest)
    for done in range(squarings.max(initial=0)):
        at = np.flatnonzero(squarings > done)
        part = change.take(at, axis=2)
        if discounts is not None:
            first, worth = shares.take(at, axis=2), np.exp(-np.ldexp(decay[at], done))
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


# So many numbers at once stay in a processor's cache.
_CHUNK_ENTRIES, _ROWS_AT_ONCE = 2**16, 256
# How often the follow-up is doubled past its end, in turn, and the chance that counts as nobody.
_DOUBLINGS, _NOBODY = (1, 3, 7, 20), 1e-10


class Steps(NamedTuple):
    """Consecutive steps, and how many of them have ``passed`` by each time that was asked for.

    ``moves(steps, subjects)`` gives [transitions, steps, subjects] for two slices. They are hazards
    over each step. With ``stays``, [states, steps, subjects], they are jumps at its end.
    """

    durations: np.ndarray
    passed: np.ndarray
    moves: Callable[[slice, slice], tuple[np.ndarray, np.ndarray | None]]


def discounted(durations: np.ndarray, discount: float) -> np.ndarray:
    """Give the worth of some lengths of time, at their start."""
    return -np.expm1(-discount * durations) / discount if discount else durations


class Stepwise:
    """The part of `Curves` that follows from `Steps`. ``shares`` are the subjects' weights."""

    model: Model
    origin: float
    end: float
    shares: np.ndarray

    def _steps(self, start: float, times: np.ndarray) -> Steps:
        raise NotImplementedError

    def probabilities(self, start: float, times: np.ndarray) -> np.ndarray:
        return self._walk(start, times)[0]

    def expected_time(self, start: float, times: np.ndarray, discount: float = 0.0) -> np.ndarray:
        finite, spent = np.isfinite(times), np.empty((len(times), *(len(self.model.states),) * 2))
        if finite.any():
            spent[finite] = self._walk(start, times[finite], discount)[1]
        if not finite.all():
            spent[~finite] = self._lifetimes(start, discount)
        return spent

    def entry_probabilities(self, start: float, times: np.ndarray) -> np.ndarray:
        finite = np.isfinite(times)

        def stopping_in(state: int | None) -> np.ndarray:
            chances = np.empty((len(times), *(len(self.model.states),) * 2))
            if finite.any():
                chances[finite] = self._walk(start, times[finite], None, state)[0]
            if not finite.all():
                earlier, last = self._far(start, None, state)[1][-2:]
                settled = (last - earlier < 1e-7) | (self._moving(last, state) < _NOBODY)[:, None]
                chances[~finite] = np.where(settled, last, np.nan)
            return chances

        chances, entered = stopping_in(None), set(self.model.targets)
        for state in np.flatnonzero(can_leave(self.model)).tolist():
            own = np.arange(len(self.model.states)) == state
            chances[:, :, state] = stopping_in(state)[:, :, state] if state in entered else own
        return chances

    def _lifetimes(self, start: float, discount: float) -> np.ndarray:
        """Give the times for ever: infinite where they grow, and NaN where unsettled."""
        horizon, chances, spent = self._far(start, discount, None)
        if discount:
            return spent[-1] + chances[-1] * np.exp(-discount * (horizon - start)) / discount
        gains = np.diff(spent, axis=0)
        settled = (gains[-1] <= 1e-7 * spent[-1]) | (self._moving(chances[-1]) < _NOBODY)[:, None]
        growing = gains[-1] >= gains[-2:][0]
        endless = ~can_leave(self.model) & (chances[-1] > 0)
        return np.select([endless, settled, growing], [np.inf, spent[-1], np.inf], np.nan)

    def _far(
        self, start: float, discount: float | None, stopping: int | None
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """`_walk` to ever later times. Give the last of them too."""
        for count in _DOUBLINGS:
            times = max(self.end, start) + (self.end - self.origin) * (
                2.0 ** np.arange(count + 1) - 1
            )
            chances, spent = self._walk(start, times, discount, stopping)
            worth = np.exp(-(discount or 0.0) * (times[-1] - start))
            if worth * self._moving(chances[-1], stopping).max() < _NOBODY:
                break
        return times[-1], chances, spent

    def _moving(self, chances: np.ndarray, stopping: int | None = None) -> np.ndarray:
        return chances @ (can_leave(self.model) & (np.arange(len(chances)) != stopping))

    def _walk(
        self, start: float, times: np.ndarray, discount: float | None = None,
        stopping: int | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
        """Give the probabilities, and with a ``discount`` the times, if nobody leaves one state."""
        return walk(self.model, self._steps(start, times), self.shares, discount, stopping)


def walk(
    model: Model, steps: Steps, shares: np.ndarray, discount: float | None = None,
    stopping: int | None = None,
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    """Multiply the steps' matrices, a chunk of steps and of subjects at a time."""
    size, count = len(model.states), len(steps.durations)
    chances, spent = np.zeros((2, len(steps.passed), size, size))
    chances[steps.passed == 0] = np.eye(size)
    worth = np.exp(-(discount or 0.0) * (np.cumsum(steps.durations) - steps.durations))
    together = max(_CHUNK_ENTRIES // (size**2 * min(len(shares), _ROWS_AT_ONCE)), 1)
    order = np.argsort(steps.passed)
    for first in range(0, len(shares), _ROWS_AT_ONCE):
        subjects, area = slice(first, first + _ROWS_AT_ONCE), 0.0
        product = np.eye(size)[:, :, None, None].repeat(len(shares[subjects]), axis=3)
        for low in range(0, count, together):
            part = slice(low, low + together)
            matrices, stays = _matrices(model, steps, part, subjects, discount, stopping)
            products = _running_products(np.concatenate([product, matrices], axis=2))
            ends = np.searchsorted(steps.passed, [low, low + together], "right", order)
            here = order[ends[0] : ends[1]]
            places, product = steps.passed[here] - low, products[:, :, -1:]
            chances[here] += np.moveaxis(products[:, :, places] @ shares[subjects], 2, 0)
            if discount is not None:
                gains = multiply(products[:, :, :-1], stays) @ shares[subjects] * worth[part]
                areas = area + np.cumsum(np.moveaxis(gains, 2, 0), axis=0)
                spent[here], area = spent[here] + areas[places - 1], areas[-1]
    return chances, spent


def _matrices(
    model: Model, steps: Steps, part: slice, subjects: slice, discount: float | None,
    stopping: int | None,
) -> tuple[Stack, Stack]:  # fmt: skip
    """Give some steps' matrices, and the time that each spends in each state."""
    (moves, stays), durations = steps.moves(part, subjects), steps.durations[part, None]
    moves = moves * (model.sources != stopping)[:, None, None]
    if stays is None:
        discounts = None if discount is None else discount * durations
        matrices, shares = exponentials(stack_of(model, moves), discounts)
        return matrices, shares if discount is None else shares * durations
    stays = np.where((np.arange(len(stays)) == stopping)[:, None, None], 1.0, stays)
    spent = np.eye(len(stays))[:, :, None, None] * discounted(durations, discount or 0.0)
    return stack_of(model, moves, stays), spent


def _running_products(matrices: Stack) -> Stack:
    """Give every product along the third axis. With few subjects, pairing saves NumPy calls."""
    count = matrices.shape[2]
    if count == 1 or matrices.shape[3] > _ROWS_AT_ONCE // 4:
        for k in range(1, count):
            matrices[:, :, k] = multiply(matrices[:, :, k - 1], matrices[:, :, k])
        return matrices
    pairs = _running_products(multiply(matrices[:, :, : count - 1 : 2], matrices[:, :, 1::2]))
    matrices[:, :, 1::2] = pairs
    matrices[:, :, 2::2] = multiply(pairs[:, :, : (count - 1) // 2], matrices[:, :, 2::2])
    return matrices
