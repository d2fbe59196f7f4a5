"""One study as the likelihood in continuous time takes it, for any weights and any step size.

A *piece* is the time between two visits, or the part of it between two times at which an intensity
jumps. Each is cut into steps, and the steps are laid in blocks of one shape, so that a kernel is
compiled once for a model whatever the size of the study.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmsm.core.compiling import default_device
from jaxmsm.core.continuous import magnus
from jaxmsm.core.continuous.forward import Block, Incidence
from jaxmsm.core.continuous.lanes import pack
from jaxmsm.core.continuous.recording import Recording

# A CPU is fastest when a block's matrices fit in its cache, and an accelerator when it is full.
_STEPS_ON_CPU, _STEPS_ON_ACCELERATOR = 1024, 65536
_LEAST_LANES = 8
_STEPS_AT_ONCE = 2**16

Inputs = Callable[[np.ndarray, np.ndarray], Any]
"""From times [nodes, steps] and the visits before them [steps] to a block's ``inputs``."""


class Clock(NamedTuple):
    """How the intensities depend on time.

    They may jump at the ``breaks``. Between those they are ``constant``, or else smooth, and
    ``graded`` if they may be infinite at time 0.
    """

    breaks: np.ndarray
    constant: bool = False
    graded: bool = False


class Pieces(NamedTuple):
    """Stretches (left, right], in order of chain and time, each after some ``visit``.

    ``during`` and ``after`` are the states that the subject may be in, [pieces, states].
    ``entered`` marks the transitions of which one ends the piece, if it ends in a dated entry.
    """

    left: np.ndarray
    right: np.ndarray
    visit: np.ndarray
    chain: np.ndarray
    during: np.ndarray
    after: np.ndarray
    entered: np.ndarray


class Hidden(NamedTuple):
    """What a study has if records may be wrong, or first states are estimated.

    ``shown`` [pieces, states] is the record that ends a piece, and every state if none can be wrong
    there. ``opening`` [chains, 2, states] has the states that a chain may start in, and its record.
    """

    recording: Recording
    shown: np.ndarray
    opening: np.ndarray


@dataclass(frozen=True, eq=False)
class Study:
    """The distinct chains of a panel.

    Attributes
    ----------
    start : int [chains]
        The state in which each starts, or the number of states if that is estimated.
    subject, member : int [runs]
        For every run of visits in the data, whose it is, and which chain.
    steps : int [pieces]
        A first guess at how many steps each piece needs.
    """

    incidence: Incidence
    clock: Clock
    pieces: Pieces
    start: np.ndarray
    subject: np.ndarray
    member: np.ndarray
    steps: np.ndarray
    hidden: Hidden | None = None

    @property
    def recording(self) -> Recording | None:
        return None if self.hidden is None else self.hidden.recording

    @property
    def n_logits(self) -> int:
        """How many parameters the recording adds, after those of the intensities."""
        return 0 if self.hidden is None else self.hidden.recording.n_logits

    def chain_weights(self, weights: np.ndarray) -> np.ndarray:
        """Sum the subjects' weights over the chains that they share."""
        return np.bincount(self.member, weights[self.subject], len(self.start))

    def places(self, steps: np.ndarray) -> tuple[np.ndarray, int, int]:
        """Give each step's place among those of all blocks, and a block's depth and lanes."""
        lengths = np.bincount(self.pieces.chain, steps).astype(np.int64)
        depth, lanes = self._shape(int(lengths.max()))
        shifts = pack(lengths, depth) - np.cumsum(lengths) + lengths
        lane, row = np.divmod(np.repeat(shifts, lengths) + np.arange(lengths.sum()), depth)
        return (lane // lanes * depth + row) * lanes + lane % lanes, depth, lanes

    def blocks(self, steps: np.ndarray, inputs: Inputs) -> Iterator[tuple[Block, np.ndarray]]:
        """Yield each block, and which of the study's chains its own are, padded with -1."""
        pieces = self.pieces
        piece = np.repeat(np.arange(len(steps)), steps)
        chain = pieces.chain[piece]
        lengths = np.bincount(chain)
        tails = np.cumsum(lengths) - 1
        heads = tails + 1 - lengths
        place, depth, lanes = self.places(steps)
        size = depth * lanes
        table = np.full(-(-(place.max() + 1) // size) * size, -1)
        table[place] = np.arange(len(piece))
        table = table.reshape(-1, size)

        if self.clock.constant:
            times = ((pieces.left + pieces.right) / 2)[None, piece]
            spans = ((pieces.right - pieces.left) / steps)[None, piece]
        else:
            times, spans = magnus.nodes(pieces.left, pieces.right, steps, self.clock.graded)
        ends = np.diff(piece, append=-1) != 0
        together = max(_STEPS_AT_ONCE // size, 1)
        for low in range(0, len(table), together):
            some = table[low : low + together]
            made = inputs(times[:, some.ravel()], pieces.visit[piece[some.ravel()]])
            for k, step in enumerate(some):
                # The padding repeats the last step's inputs, as chains that take no time.
                real, own, part = step >= 0, piece[step], slice(k * size, (k + 1) * size)
                head = step == heads[chain[step]]
                chains, number = np.unique(np.where(real, chain[step], -1), return_inverse=True)
                allowed = np.where(ends[step, None], pieces.after[own], pieces.during[own])
                start = np.where(head, self.start[chain[step]], np.where(real, -1, 0))
                block = Block(
                    jax.tree.map(lambda array, part=part: array[..., part], made),
                    spans[:, step] * real,
                    start.reshape(depth, lanes).astype(np.int32),
                    allowed.T | ~real,
                    pieces.entered[own].T & ends[step] & real,
                    real & (step == tails[chain[step]]),
                    number.astype(np.int32),
                )
                if self.hidden is not None:
                    shown = self.hidden.shown[own].T | ~(ends[step] & real)
                    opening = np.moveaxis(self.hidden.opening[chain[step]], 0, -1)
                    block = block._replace(shown=shown, opening=opening)
                yield block, np.pad(chains, (0, size - len(chains)), constant_values=-1)

    def _shape(self, longest: int) -> tuple[int, int]:
        """Give a block's depth and lanes. Where steps may be halved, leave room for that."""
        depth = 4 if self.clock.constant else 64
        while depth < longest:
            depth *= 4
        size = _STEPS_ON_CPU if default_device().platform == "cpu" else _STEPS_ON_ACCELERATOR
        return depth, max(size // depth, _LEAST_LANES)
