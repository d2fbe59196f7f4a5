"""Cut a study's pieces into steps of time, and lay those in blocks for the kernel.

All blocks have one shape, whatever the formula, so the kernel is compiled once for a model. On a
CPU a block fits in the cache. On an accelerator one block holds the whole study. Chains go into its
lanes by first-fit decreasing (Johnson 1974) on the histogram of their lengths: fill one lane,
longest chains first, and repeat that pattern while the chains for it last.

The kernel's series is right only for gentle steps. A piece with a larger hazard gets more steps. A
chain that would need too many is *stiff*, and goes in a block for the kernel that squares.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax.tree_util import Partial
from scipy.sparse import csr_array

from jaxmsm.core import compiling
from jaxmsm.core.continuous import magnus
from jaxmsm.core.continuous.forward import Block
from jaxmsm.core.padding import bucket
from jaxmsm.fitting.study import AHEAD, BEFORE, Study
from jaxmsm.process.part import Steps
from jaxmsm.process.predictors import Predictor

_DEPTH, _LEAST_LANES = 64, 8
# The steps in a block: on a CPU, for a large study there, for stiff chains, and on an accelerator.
_STEPS, _MANY_STEPS, _STIFF_STEPS, _MOST_STEPS = 2048, 8192, 1024, 2**22
_LARGE_STUDY = 20_000


class Data(NamedTuple):
    """What the kernel reads of a block, which stays on the device.

    ``allowed`` and ``opening`` are the states that the subject may be in after each step, and
    before it. If ``forced`` marks a hidden state, every chain begins in that one instead.
    ``contributions`` are those of the parts that have one.
    """

    block: Block
    allowed: np.ndarray
    opening: np.ndarray
    forced: np.ndarray
    contributions: tuple[Partial, ...]


@dataclass(frozen=True, eq=False)
class Laid:
    """One block, with what the host needs to feed the kernel and to read its results.

    Attributes
    ----------
    predictors
        Terms that sum to the log rates, and then one for each of the ``data.contributions``.
    step : int [steps]
        Each place's step among the study's, in order of chain and time, or -1 for padding.
    chains, members
        Which of the study's chains it has, and a matrix [chains, steps] that marks their steps.
    """

    data: Data
    steps: Steps
    predictors: tuple[tuple[Predictor, ...], ...]
    step: np.ndarray
    chains: np.ndarray
    members: csr_array
    stiff: bool

    @cached_property
    def chain(self) -> np.ndarray:
        """Each place's position among the block's ``chains``, or -1 for padding."""
        chain, members = np.full(len(self.step), -1, dtype=np.int32), self.members
        chain[members.indices] = np.repeat(range(len(self.chains)), np.diff(members.indptr))
        return chain

    def with_predictor(self, which: int, predictor: Predictor) -> Self:
        """Give the same block, with another predictor for one of the kernel's inputs."""
        predictors = *self.predictors[:which], (predictor,), *self.predictors[which + 1 :]
        other = replace(self, predictors=predictors)
        vars(other).update(on_device=self.on_device, chain=self.chain)
        return other

    @cached_property
    def on_device(self) -> Data:
        return jax.device_put(self.data)

    def inputs(self, vector: np.ndarray) -> tuple[np.ndarray, ...]:
        """Give the kernel's inputs: the log rates, and the other parts' predictors."""
        return tuple(sum(term.at(vector) for term in terms) for terms in self.predictors)  # type: ignore[misc]


@dataclass(frozen=True, eq=False)
class Layout:
    """A study with so many ``steps`` in each piece, and these chains ``stiff``.

    Accuracy asks for the ``fewest`` steps. Any more are there to keep the steps gentle.
    """

    study: Study
    steps: np.ndarray
    stiff: np.ndarray
    fewest: np.ndarray

    @classmethod
    def of(cls, study: Study) -> Self:
        """Give steps that suit the crude rates."""
        first = cls(study, study.steps, np.zeros(study.n_chains, dtype=bool), study.steps)
        return first.suited(study.hazards / study.steps, 0.5)

    def suited(self, fastest: np.ndarray, most: float = 0.75) -> Self:
        """Split the pieces whose steps have over ``most`` of a gentle hazard, with room to grow."""
        study, chain = self.study, self.study.pieces.chain
        fastest = fastest / study.space.gentle
        rough = ~(fastest <= most) & ~self.stiff[chain]
        # The margin keeps a change in the unit of time from changing a count by rounding.
        wanted = np.where(rough, np.ceil(self.steps * 2 * fastest - 1e-6), self.steps)
        # A chain must still fit in a lane once its steps are halved to check them.
        room = _DEPTH if study.clock.constant else _DEPTH / 2
        fits = np.bincount(chain, wanted) <= np.maximum(room, 2 * np.bincount(chain, study.steps))
        if (
            not wanted[fits[chain]].sum()
            <= max(4, len(study.space.carried)) * study.steps.sum() + _STEPS
        ):
            fits[:] = False
        stiff = self.stiff | (~fits & (np.bincount(chain, ~(fastest <= 1)) > 0))
        steps = np.select([stiff[chain], fits[chain]], [self.fewest, wanted], self.steps)
        return replace(self, steps=steps.astype(int), stiff=stiff)

    def halved(self, chains: np.ndarray | bool = True) -> Self:
        """Give twice the steps to all chains, or to some."""
        own = np.broadcast_to(chains, self.stiff.shape)[self.study.pieces.chain]
        steps = self.steps * (1 + own)
        return replace(self, steps=steps, fewest=np.where(own, steps, self.fewest))

    @cached_property
    def piece(self) -> np.ndarray:
        """Each step's piece."""
        return np.repeat(np.arange(len(self.steps)), self.steps)

    @cached_property
    def blocks(self) -> list[Laid]:
        """The blocks, kept for the passes of a search and for refits."""
        return list(self.make_blocks())

    def make_blocks(self) -> Iterator[Laid]:
        """Make the blocks one at a time, for a pass that will not be repeated."""
        pieces, clock = self.study.pieces, self.study.clock
        if clock.constant:
            times = ((pieces.left + pieces.right) / 2)[None, self.piece]
            spans = ((pieces.right - pieces.left) / self.steps)[None, self.piece]
        else:
            times, spans = magnus.nodes(pieces.left, pieces.right, self.steps, clock.graded)
        chain = np.append(pieces.chain[self.piece], -1)
        for stiff in np.unique(self.stiff).tolist():
            for step in self._tables(np.flatnonzero(self.stiff[chain[:-1]] == stiff), chain, stiff):
                yield self._laid(step, chain, times, spans, stiff)

    def _tables(self, steps: np.ndarray, chain: np.ndarray, stiff: bool) -> np.ndarray:
        """Give these steps their places, [blocks, depth, lanes], with -1 for padding."""
        lengths = np.diff(np.flatnonzero(np.diff(chain[steps], prepend=-1, append=-1)))
        depth, lanes = self._shape(lengths, stiff)
        # A row of steps costs little if none is stiff, so few stiff chains go side by side.
        used = int(np.clip(1.2 * len(steps) / lanes, lengths.max(), depth)) if stiff else depth
        lane, row = np.divmod(pack(lengths, used), used)
        shifts = lane * depth + row - np.cumsum(lengths) + lengths
        places = np.repeat(shifts, lengths) + np.arange(len(steps))
        table = np.full(-(-(places.max() + 1) // (depth * lanes)) * depth * lanes, -1)
        table[places] = steps
        return table.reshape(-1, lanes, depth).swapaxes(1, 2)

    def _shape(self, lengths: np.ndarray, stiff: bool) -> tuple[int, int]:
        """Give a block's depth and lanes."""
        if compiling.on_accelerator():
            depth = max(1 << int(lengths.max() - 1).bit_length(), 4)
            size = min(bucket(int(1.05 * lengths.sum()) + depth, _STEPS), _MOST_STEPS)
        else:
            depth = max(1 << int(lengths.max() - 1).bit_length(), _DEPTH)
            depth -= depth // 4 * bool(depth > 2 * _DEPTH and lengths.max() <= 3 * depth // 4)
            # A row of few lanes costs nearly as much as a row of many.
            large = _MANY_STEPS if len(self.study.panel.time) > _LARGE_STUDY else 0
            size = _STIFF_STEPS if stiff else max(min(_STEPS * depth // _DEPTH, _MANY_STEPS), large)
        return depth, max(size // depth, _LEAST_LANES)

    def _laid(
        self,
        table: np.ndarray,
        chain: np.ndarray,
        times: np.ndarray,
        spans: np.ndarray,
        stiff: bool,
    ) -> Laid:
        study, step = self.study, table.ravel()
        panel, pieces, process = study.panel, study.pieces, study.process
        # The padding repeats a real step's inputs, as chains that take no time.
        real, at = step >= 0, np.where(step >= 0, step, step[0])
        own, visit = self.piece[at], pieces.visit[self.piece[at]]
        first, last = ~real | (chain[at] != chain[at - 1]), real & (chain[at] != chain[at + 1])
        ends = last | (real & (self.piece[(at + 1) % len(self.piece)] != own))
        opens, record = real & first & panel.first[visit], np.where(ends, pieces.record[own], -1)
        columns = study.design.at(times[:, at], visit)
        columns = np.broadcast_to(columns, (len(columns), len(times), len(at)))
        steps = Steps(panel, study.design, times[:, at], columns, visit, record, opens)

        block = Block(
            spans[:, at] * real,
            first.reshape(table.shape),
            last,
            real & (pieces.role[own] == BEFORE),
            real & (pieces.role[own] == AHEAD),
            pieces.during[own].T & real,
            pieces.entered[own].T & ends,
        )
        opening = panel.states[visit].T
        # A subject who is first seen at a dated end has no place in the vector, and no chance.
        opening = (
            opening
            | ~real
            | ~opening[np.array(study.space.reported)[study.space.carried]].any(axis=0)
        )
        allowed = np.where(ends, pieces.after[own].T, pieces.during[own].T) | ~real
        contributions, predictors = process.at(steps)
        data = Data(
            block, allowed, opening, np.zeros(len(study.space.reported), bool), contributions
        )
        chains, number = np.unique(chain[step[real]], return_inverse=True)
        cells = number.astype(np.int32), np.flatnonzero(real).astype(np.int32)
        members = csr_array((np.ones(len(number)), cells), (len(chains), len(step)))
        return Laid(data, steps, predictors, step, chains, members, stiff)

    def __reduce__(self) -> tuple[Any, ...]:
        # A worker would unpickle the device's arrays in single precision.
        return Layout, (self.study, self.steps, self.stiff, self.fewest)


def pack(lengths: np.ndarray, depth: int) -> np.ndarray:
    """Give each chain's first place, counting down each lane and then down the next."""
    sizes, counts = np.unique(lengths, return_counts=True)
    left = dict(zip(sizes[::-1].tolist(), counts[::-1].tolist(), strict=True))
    places: dict[int, list[np.ndarray]] = {size: [] for size in sizes.tolist()}
    filled = 0
    while left:
        pattern, row = [], 0
        for size, count in left.items():
            if taken := min(count, (depth - row) // size):
                pattern.append((size, row + size * np.arange(taken)))
                row += size * taken
        repeats = min(left[size] // len(rows) for size, rows in pattern)
        tops = depth * np.arange(filled, filled + repeats)
        for size, rows in pattern:
            places[size].append((tops[:, None] + rows).ravel())
            left[size] -= repeats * len(rows)
        left = {size: count for size, count in left.items() if count}
        filled += repeats
    first = np.empty(len(lengths), dtype=np.int64)
    first[np.argsort(lengths, kind="stable")] = np.concatenate(
        [part for parts in places.values() for part in parts]
    )
    return first
