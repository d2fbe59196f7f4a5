"""The sampling error of a fit's jumps, and how it carries over to step curves.

An error in a hazard changes one bin's matrix M[k], and so P(s, t) by P(s, k − 1) dM[k] P(k, t). The
sums that `stepwise` makes along the way are the upper right block of a product of [[M, W], [0, I]],
where W is what a step adds to them, so the same formula serves.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmsm.core.discrete.hazards import log_jump_slopes
from jaxmsm.prediction.step_curves import StepCurves, hazards_of
from jaxmsm.prediction.stepwise import Ask, step_matrices
from jaxmsm.storage.archive import Contents, Reader, require

_RANDOM_DIRECTIONS = 64
Slopes = Float[np.ndarray, "times directions cells"]


@dataclass(frozen=True, eq=False)
class JumpErrors:
    """Independent directions of error, each of variance one, in the fit's logs of hazards and more.

    Each hazard belongs to a ``block``, or to -1 if it is zero. Where a block has several, they also
    have errors that leave its total alone, of this ``spread``. Those are drawn from the ``seed``.
    The strata of a fit share their directions, and have different seeds.
    """

    of_blocks: Float[np.ndarray, "directions blocks"]
    of_effects: Float[np.ndarray, "directions columns transitions"]
    of_initial: Float[np.ndarray, "directions states"]
    block: Int[np.ndarray, "jumps transitions"]
    spread: Float[np.ndarray, " hazards"]
    seed: int | None

    def itself(self) -> "JumpErrors":
        """Stand in for a function that would compute these."""
        return self

    @property
    def n_directions(self) -> int:
        return len(self.of_blocks) + _RANDOM_DIRECTIONS * (self.seed is not None)

    def padded(self, errors: np.ndarray) -> np.ndarray:
        """Add the random directions, in which these errors are zero."""
        return np.concatenate(
            [errors, np.zeros((self.n_directions - len(errors), *errors.shape[1:]))]
        )

    @cached_property
    def of_hazards(self) -> Float[np.ndarray, "directions hazards"]:
        """The errors of the hazards that are not zero, in order of time."""
        block = self.block[self.block >= 0]
        errors = self.padded(self.of_blocks[:, block])
        if self.seed is not None:
            signs = np.random.default_rng(self.seed).choice(
                [-1, 1], (_RANDOM_DIRECTIONS, block.size)
            )
            noise = signs * self.spread / np.sqrt(_RANDOM_DIRECTIONS)
            means = np.array([np.bincount(block, row) for row in noise]) / np.bincount(block)
            errors[-_RANDOM_DIRECTIONS:] = noise - means[:, block]
        return errors

    def contents(self) -> Contents:
        """Give what a saved fit holds of these."""
        names = "of_blocks", "of_effects", "of_initial", "block", "spread"
        arrays = {name: getattr(self, name) for name in names}
        return Contents({"jackknife": {"seed": self.seed}}, {"jackknife": arrays})


def read_jump_errors(
    file: Reader, n_jumps: int, n_states: int, slots: tuple[int, ...]
) -> JumpErrors:
    """Invert `JumpErrors.contents`, for a design whose slots have this shape."""
    of_blocks = file.array("jackknife/of_blocks", None, None)
    block = file.array("jackknife/block", n_jumps, slots[1], kind="i")
    require(block.max(initial=-1) < of_blocks.shape[1], "jackknife")
    seed = file.manifest["jackknife"]["seed"]
    return JumpErrors(
        of_blocks,
        file.array("jackknife/of_effects", len(of_blocks), *slots),
        file.array("jackknife/of_initial", len(of_blocks), n_states),
        block,
        file.amounts("jackknife/spread", int((block >= 0).sum())),
        None if seed is None else int(seed),
    )


class _Changes(NamedTuple):
    """For each of one subject's hazards: its jump's number, its state, and its ``errors``.

    The ``jumps`` out of that state, and the ``stay`` in it, change by so much for a unit of its
    log.
    """

    jump: Int[np.ndarray, " hazards"]
    state: Int[np.ndarray, " hazards"]
    errors: Float[np.ndarray, "directions hazards"]
    jumps: Float[np.ndarray, "hazards transitions"]
    stay: Float[np.ndarray, " hazards"]


def _changes(curves: StepCurves, errors: JumpErrors, subject: int) -> _Changes:
    model = curves.model
    jump, transition = np.nonzero(errors.block >= 0)
    state, each = model.sources[transition], np.arange(jump.size)
    jumps, stays = (part[:, jump, 0].T for part in curves.of_subjects(slice(subject, subject + 1)))
    rivals = model.sources == state[:, None]
    hazards = hazards_of(model, jumps, stays) * rivals
    hazard = hazards[each, transition]
    growth = rivals * (log_jump_slopes(hazards.sum(axis=1))[0] * hazard)[:, None]
    growth[each, transition] += 1
    rows = curves.design[subject]
    by_effects = np.einsum("jc,dct->djt", rows, errors.padded(errors.of_effects))
    total = errors.of_hazards + by_effects[:, np.minimum(jump, len(rows) - 1), transition]
    return _Changes(jump, state, total, jumps * growth, -stays[each, state] * hazard)


def _mean(curves: StepCurves, of_subject: Callable[[int], Slopes]) -> Slopes:
    return np.asarray(sum(share * of_subject(k) for k, share in enumerate(curves.shares)))


def cumulative_slopes(curves: StepCurves, errors: JumpErrors, times: np.ndarray) -> Slopes:
    ends, place = np.unique(curves.passed(times), return_inverse=True)

    def of_subject(subject: int) -> Slopes:
        changes = _changes(curves, errors, subject)
        edges = changes.jump.searchsorted(np.append(0, ends))
        between = [changes.errors[:, a:b] @ changes.jumps[a:b] for a, b in pairwise(edges)]
        return np.cumsum(between, axis=0)[place]

    return _mean(curves, of_subject)


def walk_slopes(
    curves: StepCurves, errors: JumpErrors, start: float, times: np.ndarray, ask: Ask
) -> Slopes:
    """Give the slopes of the sums that are asked for, or with none those of the probabilities."""
    model, steps, size = curves.model, curves._steps(start, times), len(curves.model.states)
    ends, place = np.unique(steps.passed, return_inverse=True)
    step_of_jump = np.delete(np.arange(len(steps.durations)), steps.passed - 1)
    first, discount = int(curves.passed(start)), ask.discount or 0.0
    worth = np.exp(-discount * (np.cumsum(steps.durations) - steps.durations))
    space = curves._cohort(start).space

    def of_subject(subject: int) -> Slopes:
        alone = slice(subject, subject + 1)
        matrices, within = (
            np.moveaxis(part[..., 0], 2, 0)
            for part in step_matrices(space, steps, slice(None), alone, ask)
        )
        changes = _changes(curves, errors, subject)
        used = slice(*changes.jump.searchsorted([first, first + step_of_jump.size]))
        step, state = step_of_jump[changes.jump[used] - first], changes.state[used]
        arrivals = changes.jumps[used] @ np.eye(size)[model.targets]
        rows = arrivals + changes.stay[used, None] * np.eye(size)[state]
        if ask.discount is not None:
            at_end = worth[step] * np.exp(-discount * steps.durations[step]) * ask.entries
            rows = np.hstack([rows, arrivals * at_end[:, None]])
            rest = np.broadcast_to(np.eye(size, 2 * size, size), (len(matrices), size, 2 * size))
            matrices = np.block([[matrices, within * worth[:, None, None]], [rest]])
        rows[np.isin(state, ask.stopping)] = 0
        carried = _carried(matrices, size, ends, step, state, rows, changes.errors[:, used])
        return carried[place, ..., -size:].reshape(len(times), -1, size * size)

    return _mean(curves, of_subject)


def _carried(
    matrices: Float[np.ndarray, "steps width width"],
    n_states: int,
    ends: np.ndarray,
    step: np.ndarray,
    state: np.ndarray,
    rows: Float[np.ndarray, "changes width"],
    errors: Float[np.ndarray, "directions changes"],
) -> Float[np.ndarray, "ends directions states width"]:
    """Give the slopes of the product up to each end. Each change is of one row of one matrix."""
    width = matrices.shape[1]
    before, after = np.empty((len(matrices), n_states, width)), np.empty_like(matrices)
    product, slopes = np.eye(n_states, width), np.zeros((len(errors) * n_states, width))
    found = np.empty((len(ends), *slopes.shape))
    for number, (low, high) in enumerate(pairwise([0, *ends])):
        rest = np.eye(width)
        for k, back in zip(range(low, high), range(high - 1, low - 1, -1), strict=True):
            before[k], product = product, product @ matrices[k]
            after[back], rest = rest, matrices[back] @ rest
        some = slice(*step.searchsorted([low, high]))
        effects = before[step[some], :, state[some], None] * (rows[some, None] @ after[step[some]])
        gained = errors[:, some] @ effects.reshape(len(effects), n_states * width)
        found[number] = slopes = slopes @ rest + gained.reshape(slopes.shape)
    return found.reshape(len(ends), len(errors), n_states, width)
