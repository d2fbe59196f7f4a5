"""Probabilities, times in each state and chances of entry, from the matrices of steps in time.

    P(s, t) = product of the steps' matrices
    time in each state = integral of exp(-discount (u - s)) P(s, u) du
    entries into each state = the same integral, with P(s, u) times the intensities of entering
    chance to have entered h = P(s, t)[:, h], once nobody can leave h

The matrices may be in hidden states, and the results are in the model's own.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxmsm.arrays import chunks
from jaxmsm.core.continuous.states import StateSpace
from jaxmsm.errors import NoValueError
from jaxmsm.model.labels import quoted
from jaxmsm.prediction.exponentials import Stack, exponentials, multiply, stack_of

# So many numbers at once stay in a processor's cache.
_CHUNK_ENTRIES, _ROWS_AT_ONCE = 2**16, 256


class CurveSteps(NamedTuple):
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


class Cohort(NamedTuple):
    """So many subjects, each of whom is a mixture of ``width`` chains on a ``space``.

    ``first(subjects)`` gives the weight with which each chain starts in each hidden state, for
    every state to start from: [states, hidden, subjects * width].
    """

    space: StateSpace
    count: int  # type: ignore[assignment]
    first: Callable[[slice], np.ndarray]
    width: int = 1


class Ask(NamedTuple):
    """What to sum along a walk. With a ``discount``, that is time, or else ``entries``.

    Nobody leaves the states that are ``stopping``.
    """

    discount: float | None = None
    stopping: tuple[int, ...] = ()
    entries: bool = False


def require_no_ageing(held: Mapping[str, float], duration: float) -> None:
    """Refuse to hold a covariate that follows the clock for longer than the fit held it."""
    for name, longest in held.items():
        if duration > longest * (1 + 1e-6):
            raise NoValueError(
                f"The covariate {quoted(name)} runs with the clock, and this would hold it at one "
                f"value for longer than the usual gap between visits, {longest:.3g}. For subjects "
                "who age, make age the time, or in fit_smooth or fit_parametric write "
                "I(age_at_entry + time) in its place. Or give its values as predict(path=...)."
            )


def walk(cohort: Cohort, steps: CurveSteps, ask: Ask) -> tuple[np.ndarray, np.ndarray]:
    """Multiply the steps' matrices, a chunk of steps and of subjects at a time."""
    space, count = cohort.space, len(steps.durations)
    size, n_states = space.reporting.shape
    rows = max(_ROWS_AT_ONCE // cohort.width, 1)
    chances, sums = np.zeros((2, len(steps.passed), n_states, size))
    worth = np.exp(-(ask.discount or 0.0) * (np.cumsum(steps.durations) - steps.durations))
    together = max(_CHUNK_ENTRIES // (size**2 * min(cohort.count, rows) * cohort.width), 1)
    order = np.argsort(steps.passed)
    for subjects in chunks(cohort.count, rows):
        area = 0.0
        # Rows of zeros make it square, as the matrices that it is multiplied by are.
        weights = cohort.first(subjects)
        product = np.zeros((size, size, 1, weights.shape[2]))
        product[:n_states, :, 0] = weights
        for low in range(0, count, together):
            part = slice(low, low + together)
            matrices, within = step_matrices(space, steps, part, subjects, ask)
            products = _running_products(np.concatenate([product, matrices], axis=2))
            ends = np.searchsorted(steps.passed, [low, low + together], "right", order)
            here = order[ends[0] : ends[1]]
            places, product = steps.passed[here] - low, products[:, :, -1:]
            chances[here] += products[:n_states, :, places].sum(axis=3).transpose(2, 0, 1)
            if ask.discount is not None:
                gains = multiply(products[:n_states, :, :-1], within).sum(axis=3) * worth[part]
                areas = area + np.cumsum(gains.transpose(2, 0, 1), axis=0)
                sums[here], area = sums[here] + areas[places - 1], areas[-1]
    chances, sums = chances @ space.reporting, sums @ space.reporting
    chances[steps.passed == 0] = np.eye(n_states)
    return chances, sums


def probabilities_of_each(each: list[Any], start: float, end: np.ndarray) -> np.ndarray:
    """Give the probabilities at one end, for curves of one subject that have the same steps.

    Replicates in continuous time are such, and their matrices are made together.
    """
    require_no_ageing(each[0]._held, end.max() - start)
    space, _, _, width = each[0]._cohort(start)
    alone = slice(0, 1)
    found = []
    rows = max(_ROWS_AT_ONCE // width, 1)
    together = _CHUNK_ENTRIES // (len(space.reported) ** 2 * rows * width)
    for some in (each[part] for part in chunks(len(each), rows)):
        steps = [curves._steps(start, end) for curves in some]
        product = np.concatenate([curves._cohort(start).first(alone) for curves in some], axis=2)
        for part in chunks(len(steps[0].durations), together):
            hazards = [of_one.moves(part, alone)[0] for of_one in steps]
            matrices = exponentials(stack_of(space, np.concatenate(hazards, axis=2)), None)[0]
            product = multiply(product, _running_products(matrices)[:, :, -1])
        chances = product.reshape(*product.shape[:2], len(some), width).sum(axis=3)
        found.append(chances.transpose(2, 0, 1) @ space.reporting)
    return np.concatenate(found)


def step_matrices(
    space: StateSpace, steps: CurveSteps, part: slice, subjects: slice, ask: Ask
) -> tuple[Stack, Stack]:
    """Give some steps' matrices, and what each adds to the sums."""
    moves, stays = steps.moves(part, subjects)
    durations = steps.durations[part, None]
    stopped = np.isin(space.reported, ask.stopping) if ask.stopping else None
    if stopped is not None:
        moves = moves * ~stopped[list(space.sources), None, None]
    if stays is None:
        discounts = None if ask.discount is None else ask.discount * durations
        matrices, shares = exponentials(stack_of(space, moves), discounts)
        if not ask.entries:
            return matrices, shares if ask.discount is None else shares * durations
        between = moves * np.greater_equal(space.transitions, 0)[:, None, None]
        return matrices, multiply(shares, stack_of(space, between, np.zeros(1)))
    stays = stays if stopped is None else np.where(stopped[:, None, None], 1.0, stays)
    within = np.eye(len(stays))[:, :, None, None] * discounted(durations, ask.discount or 0.0)
    if ask.entries:
        within = stack_of(space, moves * np.exp(-(ask.discount or 0.0) * durations), np.zeros(1))
    return stack_of(space, moves, stays), within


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
