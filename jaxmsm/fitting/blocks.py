"""Cut a study's pieces into steps of time, and lay those in blocks for the kernel.

A block's shape does not depend on the formula, so the kernel is compiled once for a model. On a CPU
a block fits in the cache. On an accelerator it holds the study, if that fits. Chains go into its
lanes by first-fit decreasing (Johnson 1974) on the histogram of their lengths: fill one lane,
longest chains first, and repeat that pattern while the chains for it last.

The kernel's series is right only for gentle steps. A piece with a larger hazard gets more steps. A
chain that would need too many is *stiff*, and goes in a block for the kernel that squares. Where
many chains are *stays* in one state, those have blocks of their own too, and need no series.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from enum import IntEnum
from itertools import pairwise
from typing import NamedTuple, Self

import jax
import numpy as np

from jaxmsm.arrays import Numeric, PyTree, first_of_run, last_of_run, spread_out
from jaxmsm.caching import cached_property
from jaxmsm.core.compiling import Kernel
from jaxmsm.core.continuous import magnus
from jaxmsm.core.continuous.forward import Block
from jaxmsm.core.padding import bucket, padded
from jaxmsm.fitting import passes
from jaxmsm.fitting.passes import BlockData, BlockPredictors, Inputs, Pass
from jaxmsm.fitting.placement import OnHost, Placement, Shape, placement_for
from jaxmsm.fitting.study import AHEAD, BEFORE, Study
from jaxmsm.process.predictors import Linear
from jaxmsm.process.roles import Steps

_DEPTH, _LEAST_DEPTH, _LEAST_LANES = 64, 16, 8
# The steps in a block on a CPU: as a rule, and in a study of more than so many visits.
_STEPS, _STEPS_IF_LARGE, _LARGE_STUDY = 2048, 8192, 20_000


class PassKind(IntEnum):
    """The pass that a chain needs."""

    STAY, GENTLE, STIFF = range(3)


class HostBlock(NamedTuple):
    """One block as the host makes it.

    Attributes
    ----------
    step : int [steps]
        Each place's step among the study's, in order of chain and time, or -1 for padding.
    chains : int
        Which of the study's chains it has, and then -1 for the padding.
    """

    data: BlockData
    terms: BlockPredictors
    step: np.ndarray
    chains: np.ndarray
    steps: Steps


@dataclass(frozen=True, eq=False)
class PlacedBlock:
    """A `HostBlock`, or a stack of one for each device, with its arrays where the work is done.

    ``nodes`` has the times and the weights of the quadrature. ``places`` has each input's
    `Linear.places`, which the Hessian reads on the host.
    """

    data: BlockData
    terms: BlockPredictors
    step: np.ndarray
    chains: np.ndarray
    nodes: tuple[Numeric, Numeric]
    places: tuple[np.ndarray, ...]
    kind: PassKind
    place: Placement
    _weights: list[tuple[np.ndarray | None, Numeric]] = field(
        default_factory=lambda: [(None, None)]
    )

    @classmethod
    def of(cls, sheets: list[HostBlock], kind: PassKind, place: Placement, kept: bool) -> Self:
        each = [(*sheet[:4], (sheet.steps.times, sheet.data.block.spans)) for sheet in sheets]
        data, terms, step, chains, nodes = each[0] if place.mesh is None else stacked(each)
        linear = (
            [term.places for term in of_input if isinstance(term, Linear)]
            or [np.zeros((0, 0), int)]
            for of_input in sheets[0].terms.predictors
        )
        terms = terms.joined() if isinstance(place, OnHost) else terms
        # A CPU's kernels read NumPy's arrays, so moving those pays only for many passes.
        if kept or place.accelerated or place.mesh is not None:
            data = place.put(data) if kind == PassKind.STAY else place.hold(data)
            terms, nodes = place.put((terms, nodes))
        places = tuple(map(np.concatenate, linear))
        return cls(data, terms, step, chains, nodes, places, kind, place)

    @property
    def stiff(self) -> bool:
        return self.kind == PassKind.STIFF

    @property
    def _shape(self) -> Shape:
        return self.stiff, self.step.shape, self.chains.shape

    def compute(self, kernel: Kernel, shared: PyTree, *of_block: PyTree) -> PyTree:
        """Take one of the sums of `passes`."""
        return self.place.compute(kernel, self._shape, shared, *of_block)

    def inputs(self, vector: np.ndarray) -> Inputs:
        return self.compute(passes.inputs_at, vector, self.terms)

    def run(self, inputs: Inputs) -> Pass:
        """Make the forward pass."""
        if self.kind == PassKind.STAY:
            with np.errstate(all="ignore"):  # In NumPy as in a kernel, a rate may be 0 or overflow.
                return self.compute(passes.stay_pass, None, inputs, self.data)
        usual = passes.wide_pass if self.place.accelerated else passes.gentle_pass
        kernel = passes.stiff_pass if self.stiff else usual
        return self.place.run(kernel, self._shape, None, inputs, self.data)

    def note(self, rows: Numeric, found: Pass, by_chain: np.ndarray, fastest: np.ndarray) -> None:
        """Put its chains' ``rows`` and its steps' `Forward.fastest` in the study's arrays."""
        by_chain[self.chains], speeds = self.place.fetch((rows, found.forward.fastest))
        fastest[self.step] = 0.0 if self.stiff else speeds

    def of_chains(self, values: np.ndarray) -> np.ndarray:
        """Pick this block's chains out of some values for all chains. Its padding gets 0."""
        return np.where(self.chains >= 0, values[self.chains], 0.0)

    def weights(self, values: np.ndarray) -> Numeric:
        """Give its chains' weights, which are kept where the work is done for the next pass."""
        if (kept := self._weights[0])[0] is not values:
            kept = self._weights[0] = values, self.place.put(self.of_chains(values))
        return kept[1]


def stacked(trees: list[PyTree]) -> PyTree:
    """Give the arrays of some blocks a common first axis."""
    return jax.tree.map(lambda *arrays: np.stack(arrays), *trees)


@dataclass(frozen=True, eq=False)
class Layout:
    """A study's steps in time. ``steps`` counts those of each piece, and ``stiff`` marks chains.

    ``fewest`` is the count that accuracy needs. Any more keep each step's hazard small. If some
    chains are ``chosen``, the blocks leave out the others. Without ``shortcuts``, stays go with the
    rest.
    """

    study: Study
    steps: np.ndarray
    stiff: np.ndarray
    fewest: np.ndarray
    place: Placement
    chosen: np.ndarray | None = None
    shortcuts: bool = True

    @classmethod
    def of(cls, study: Study, place: Placement | None = None) -> Self:
        """Give steps that suit the crude rates."""
        stiff = np.zeros(study.n_chains, dtype=bool)
        first = cls(study, study.steps, stiff, study.steps, place or _usual_place(study))
        return first.suited(study.hazards / study.steps, 0.5)

    def suited(self, fastest: np.ndarray, most: float = 0.75) -> Self:
        """Add steps to the pieces whose hazard in a step is over ``most`` of the series' limit.

        They aim at half the limit. A chain that would get too many is stiff once it is past it.
        """
        study, chain = self.study, self.study.pieces.chain
        fastest = fastest / study.space.gentle
        rough = ~(fastest <= most) & ~self.stiff[chain]
        # The margin keeps a change in the unit of time from changing a count by rounding.
        wanted = np.where(rough, np.ceil(self.steps * 2 * fastest - 1e-6), self.steps)
        # A chain must still fit in a lane once its steps are halved to check them.
        room = _DEPTH if study.clock.constant else _DEPTH / 2
        fits = np.bincount(chain, wanted) <= np.maximum(room, 2 * np.bincount(chain, study.steps))
        affordable = max(4, len(study.space.carried)) * study.steps.sum() + _STEPS
        if not wanted[fits[chain]].sum() <= affordable:
            fits[:] = False
        stiff = self.stiff | (~fits & (np.bincount(chain, ~(fastest <= 1)) > 0))
        steps = np.select([stiff[chain], fits[chain]], [self.fewest, wanted], self.steps)
        return replace(self, steps=steps.astype(int), stiff=stiff)

    def halved(self, chains: np.ndarray | bool = True) -> Self:
        """Give twice the steps to all chains, or to some."""
        halves = np.broadcast_to(chains, self.stiff.shape)[self.study.pieces.chain]
        steps = self.steps * (1 + halves)
        return replace(self, steps=steps, fewest=np.where(halves, steps, self.fewest))

    @cached_property
    def piece(self) -> np.ndarray:
        """Each step's piece."""
        return np.repeat(np.arange(len(self.steps)), self.steps)

    @cached_property
    def blocks(self) -> list[PlacedBlock]:
        """The blocks, kept for the passes of a search and for refits."""
        return list(self.make_blocks(kept=True))

    def forget_blocks(self) -> None:
        """Free the memory of the kept blocks, which are made again if they are needed."""
        vars(self).pop("blocks", None)

    def make_blocks(self, kept: bool = False) -> Iterator[PlacedBlock]:
        """Make the blocks one at a time, as for a pass that will not be repeated."""
        for kind in PassKind:
            for stack in zip(*[self.sheets(kind)] * self.place.count, strict=True):
                yield PlacedBlock.of(list(stack), kind, self.place, kept)

    @cached_property
    def kinds(self) -> np.ndarray:
        """Each chain's `PassKind`. Stays are set apart only if that leaves fewer other blocks."""
        study, total = self.study, self.study.steps.sum()
        many = total > _STEPS and study.steps @ study.stays[study.pieces.chain] > total / 3
        apart = study.stays & (many and self.shortcuts)
        return np.select(
            [self.stiff, apart], [PassKind.STIFF, PassKind.STAY], PassKind.GENTLE
        ).astype(np.int8)

    def sheets(self, kind: PassKind | None = None) -> Iterator[HostBlock]:
        """Yield the blocks of all chains, or of one kind. Each device gets equally many."""
        chain = self.study.pieces.chain
        before = np.cumsum(self.steps) - self.steps
        among = np.ones(len(self.stiff), dtype=bool) if kind is None else self.kinds == kind
        pieces = np.flatnonzero((among if self.chosen is None else among & self.chosen)[chain])
        if not len(pieces):
            return
        heads = np.flatnonzero(first_of_run(chain[pieces]))
        lengths = np.add.reduceat(self.steps[pieces], heads)
        depth, lanes = self._shape(lengths, among, kind)
        lane, row = _spread(lengths, depth, lanes * self.place.count)
        if self.place.count > 1:  # Each device gets as many of the lanes as the others.
            count = self.place.count * (lane.max() // (lanes * self.place.count) + 1)
            block, lane = lane % count, lane // count
        else:
            (block, lane), count = np.divmod(lane, lanes), lane.max() // lanes + 1
        room = min(1 << int(np.bincount(block).max()).bit_length(), depth * lanes)

        # From here on, each piece has its block and the place of its first step.
        sizes = np.diff(heads, append=len(pieces))
        shifts = (row - before[pieces[heads]]) * lanes + lane
        places = np.repeat(shifts, sizes) + before[pieces] * lanes
        block = np.repeat(block.astype(np.min_scalar_type(count)), sizes)
        order = np.argsort(block, kind="stable")
        for low, high in pairwise([0, *np.cumsum(np.bincount(block, minlength=count))]):
            in_block = order[low:high]
            yield self.sheet(pieces[in_block], places[in_block], before, (depth, lanes), room)

    def _shape(
        self, lengths: np.ndarray, among: np.ndarray, kind: PassKind | None
    ) -> tuple[int, int]:
        """Give a block's depth and lanes, with room for finer steps, so that few are compiled."""
        study = self.study
        longest = int(lengths.max())
        stiff = kind == PassKind.STIFF
        if kind == PassKind.STAY and isinstance(self.place, OnHost) and study.process.linear:
            # Nothing is compiled for these blocks, so they are equal shares with little padding.
            size = lengths.sum() / np.ceil(lengths.sum() / (2 * _STEPS))
            return 2 * longest, int(1.03 * size / (2 * longest)) + 2
        if self.place.accelerated:
            first = np.bincount(study.pieces.chain, study.steps)[among]
            longest = max(longest, min(4 * int(first.max()), _DEPTH), _LEAST_DEPTH)
            depth = 1 << (longest - 1).bit_length()
            states = len(study.space.carried)
            # The bytes of a step: its matrices, and its share of the scores.
            most = self.place.memory // (1280 * states**2 + 64 * len(study.process.start))
            size = 1.3 * (lengths.sum() if stiff else first.sum())
            size *= 2 ** max(np.ceil(np.log2(1.1 * lengths.sum() / size)), 0)
            size = min(bucket(int(size / self.place.count) + depth, _STEPS), most)
        else:
            depth = max(1 << (longest - 1).bit_length(), _DEPTH)
            # A row of few lanes costs nearly as much as a row of many.
            large = len(study.panel.time) > _LARGE_STUDY
            size = _STEPS_IF_LARGE if large else min(_STEPS * depth // _DEPTH, _STEPS_IF_LARGE)
        return depth, max(size // depth, _LEAST_LANES)

    def sheet(
        self,
        chosen: np.ndarray,
        places: np.ndarray,
        before: np.ndarray,
        shape: tuple[int, int],
        room: int,
    ) -> HostBlock:
        """Put whole chains' pieces at these places of a block that has room for so many chains."""
        study, real = self.study, np.zeros(shape[0] * shape[1], dtype=bool)
        panel = study.panel
        pieces = study.pieces
        process = study.process
        space = study.space
        # The padding repeats a real step's inputs, as chains that take no time.
        empty = not len(chosen)
        chosen = chosen if len(chosen) else np.zeros(1, int)
        counts = self.steps[chosen]
        left = pieces.left[chosen]
        right = pieces.right[chosen]
        piece, position = spread_out(counts)
        if study.clock.constant:
            times = ((left + right) / 2)[None, piece]
            spans = ((right - left) / counts)[None, piece]
        else:
            times, spans = magnus.nodes(left, right, counts, study.clock.graded)
        edges = _edges(left, right, counts, times[-1] if study.clock.graded else None)
        at = np.zeros(len(real), int)
        if not empty:
            filled = places[piece] + position * shape[1]
            real[filled], at[filled] = True, np.arange(len(piece))
        times, spans = times.take(at, 1), spans.take(at, 1)
        piece, position = piece[at], position[at]

        def by_step(of_pieces: np.ndarray) -> np.ndarray:
            # On the whole study's array, ``take`` would copy it all if its columns came first.
            return np.ascontiguousarray(of_pieces[chosen].take(piece, 0).T)

        chain = pieces.chain[chosen]
        heads, tails = first_of_run(chain), last_of_run(chain)
        ends = real & (position == counts[piece] - 1)
        first = ~real | (heads[piece] & (position == 0))
        last = ends & tails[piece]
        visit = by_step(pieces.visit)
        role = by_step(pieces.role)
        during = by_step(pieces.during)
        opens = real & first & panel.first[visit]
        record = np.where(ends, by_step(pieces.record), -1)
        columns = study.design.at(times, visit)
        columns = np.broadcast_to(columns, (len(columns), *times.shape))
        steps = Steps(
            panel, study.design, times, columns, visit, record, opens, edges.take(at, 1), spans
        )

        given = real & (role == BEFORE) & study.conditional
        unwatched = real & np.isin(role, [BEFORE, AHEAD])
        entered = by_step(pieces.entered) & ends
        block = Block(
            spans * real, first.reshape(shape), last, given, unwatched, during & real, entered
        )
        opening = np.ascontiguousarray(panel.states[visit].T)
        # The vector leaves out dated absorbing states. If a chain starts in one, allow any start.
        opening |= ~real | ~opening[np.array(space.reported)[space.carried]].any(axis=0)
        allowed = (ends & by_step(pieces.after)) | (~ends & during) | ~real
        contributions, predictors = process.at(steps)
        data = BlockData(
            block, allowed, opening, np.zeros(len(space.reported), bool), contributions, space
        )

        chains = chain[heads & (not empty)]
        chains = padded(chains, len(chains) + 1 if isinstance(self.place, OnHost) else room, -1)
        number = np.where(real, (np.cumsum(heads) - 1)[piece], len(chains) - 1).astype(np.int32)
        step = np.where(real, before[chosen][piece] + position, -1)
        return HostBlock(data, BlockPredictors(predictors, number), step, chains, steps)

    def __reduce__(self) -> tuple[object, ...]:
        # A worker has devices of its own, and would unpickle their arrays in single precision.
        return _unpickled, (self.study, self.steps, self.stiff, self.fewest)


def _usual_place(study: Study) -> Placement:
    return OnHost() if study.process.predicting else placement_for(study.steps.sum())


def _unpickled(study: Study, steps: np.ndarray, stiff: np.ndarray, fewest: np.ndarray) -> Layout:
    return Layout(study, steps, stiff, fewest, _usual_place(study))


def _edges(
    left: np.ndarray, right: np.ndarray, counts: np.ndarray, uneven_ends: np.ndarray | None
) -> np.ndarray:
    """Give the times at which some pieces' steps begin and end, [2, steps]."""
    piece, position = spread_out(counts)
    ends = uneven_ends
    if ends is None:
        ends = left[piece] + (position + 1) * ((right - left) / counts)[piece]
    ends = np.where(last_of_run(piece), right[piece], ends)
    return np.array([np.where(position == 0, left[piece], np.roll(ends, 1)), ends])


def _spread(lengths: np.ndarray, depth: int, lanes: int) -> tuple[np.ndarray, np.ndarray]:
    """Give each chain's lane and first row, in the fewest blocks, and then in the fewest rows.

    A pass skips the rows that are empty, which matters if the blocks are few.
    """
    if len(lengths) < _LARGE_STUDY:
        room = lanes * (pack(lengths, depth).max() // (depth * lanes) + 1)
        rows = max(lengths.max(), lengths.sum() // room + 1)
        while rows < depth and pack(lengths, rows).max() >= rows * room:
            rows += 1 + rows // 16
        depth = min(rows, depth)
    return np.divmod(pack(lengths, depth), depth)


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
