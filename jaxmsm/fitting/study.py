"""A panel as the likelihood in continuous time takes it: pieces of time, in distinct chains.

A *piece* is the time between two visits, or the part of it between two times at which an intensity
jumps. A *chain* is the pieces from one visit whose state is certain to the next such visit. Chains
that are equal, in one subject or in several, are kept once.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxmsm.core.continuous.forward import MOST_MOVES
from jaxmsm.core.continuous.magnus import graded_length
from jaxmsm.data.panel import Panel, between_visits
from jaxmsm.data.periods import crude_counts, onto_visits, split
from jaxmsm.design.matrix import Design
from jaxmsm.design.terms import Profile
from jaxmsm.process.clock import Clock, clock_of
from jaxmsm.process.process import Process

# To begin with, the whole follow-up has this many steps, and a piece near a pole at 0 up to that.
_FIRST_STEPS = 8
# The vectors are scaled after each step, so steps with hazards of this size cannot underflow.
_LARGEST_HAZARD, _MOST_STEPS = 50.0, 1000


class Pieces(NamedTuple):
    """Stretches (left, right], in order of chain and time, each after some ``visit``.

    ``during`` and ``after`` are the states that the subject may be in, [pieces, states].
    ``closes`` says that the piece ends at the next visit, and ``entered`` marks the transitions of
    which one ends it, if that visit is a dated entry.
    """

    left: np.ndarray
    right: np.ndarray
    visit: np.ndarray
    chain: np.ndarray
    during: np.ndarray
    after: np.ndarray
    closes: np.ndarray
    entered: np.ndarray


@dataclass(frozen=True, eq=False)
class Study:
    """A panel, arranged for one model.

    Attributes
    ----------
    subject, member : int [runs]
        For every run of visits in the data, whose it is, and which chain.
    steps : int [pieces]
        The fewest steps in time that each piece is given.
    hazards : float [pieces]
        The largest hazard of leaving a state in each piece, at the crude rates.
    """

    panel: Panel
    design: Design
    process: Process
    clock: Clock
    pieces: Pieces
    subject: np.ndarray
    member: np.ndarray
    steps: np.ndarray
    hazards: np.ndarray

    @property
    def n_chains(self) -> int:
        return int(self.pieces.chain[-1]) + 1

    def chain_weights(self, weights: np.ndarray) -> np.ndarray:
        """Sum the subjects' weights over the chains that they share."""
        return np.bincount(self.member, weights[self.subject], self.n_chains)

    def intervals(self) -> tuple[np.ndarray, np.ndarray]:
        """Give each visit that has a next one, and that interval's place among the chains'."""
        earlier = np.flatnonzero(np.diff(self.panel.subject) == 0)
        begins = _chain_heads(self.panel)[earlier]
        run = np.cumsum(begins) - 1
        firsts = np.searchsorted(self.pieces.chain[self.pieces.closes], self.member[run])
        return earlier, firsts + np.arange(len(earlier)) - np.flatnonzero(begins)[run]


def arrange(
    panel: Panel, design: Design, process: Process, forecasting: np.ndarray | None = None
) -> Study:
    """Split the time between visits at the clock's breaks, and merge the chains that are equal.

    A panel's states are narrowed by later records too. For a forward pass that forecasts each
    record from the earlier ones alone, give ``forecasting``, the times at which to split as well.
    """
    clock, model = _clock(panel, design, process), panel.model
    possible = between_visits(panel)
    if forecasting is not None:
        clock = clock._replace(breaks=np.union1d(clock.breaks, forecasting))
        panel = replace(panel, states=panel.recorded | panel.fallible[:, None])
        possible = np.ones_like(possible)
    visit, period, left, right = split(panel, clock.breaks)
    first, closes = np.diff(visit, prepend=-1) != 0, np.diff(visit, append=-1) != 0
    during, exact = possible[visit], closes & panel.exact[visit + 1]
    after = np.where(closes[:, None], panel.states[visit + 1], during)

    head = first & _chain_heads(panel)[visit]
    run, begins = np.cumsum(head) - 1, visit[head]
    read = [column for part in process.parts for column in part.signature(panel)]
    when = (period, _rounded(right - left)) if clock.constant else (left, right)
    sets = np.packbits(np.hstack([during, after]), axis=1).T
    own = (column[visit + 1] for column in read)
    kind = _distinct(*when, closes, exact, *sets, *own, *design.signature(visit))[0]
    origins = *np.packbits(panel.states[begins], axis=1).T, *(column[begins] for column in read)
    member, examples = _distinct(*origins, *_sequences(kind, head))

    kept = np.flatnonzero(examples[member[run]] == run)
    kept = kept[np.argsort(member[run[kept]], kind="stable")]
    entered = exact[kept, None] & after[kept][:, model.targets]
    # A dated end leaves the vector in the state that it came from.
    ended = ~after[kept][:, process.space.reported].any(axis=1, keepdims=True)
    ends = after[kept] | ended, closes[kept], entered
    pieces = Pieces(left[kept], right[kept], visit[kept], member[run[kept]], during[kept], *ends)
    steps = _first_steps(panel, pieces, clock)
    return Study(panel, design, process, clock, pieces, panel.subject[begins], member, *steps)


def _chain_heads(panel: Panel) -> np.ndarray:
    """Mark the visits after which nothing earlier matters: the first, and the certain."""
    return (np.diff(panel.subject, prepend=-1) != 0) | (panel.states.sum(axis=1) == 1)


def _clock(panel: Panel, design: Design, process: Process) -> Clock:
    """Find where the intensities jump, and whether they are infinite at time 0."""
    if process.constant:
        return Clock(process.breaks, constant=True)
    # A parameter or a covariate that is zero would hide the jump that it multiplies.
    vector = process.start + 0.01 * (2 + np.sin(np.arange(len(process.start))))
    terms, mean = design.spec, Profile.of(design.spec, None)
    rows = design.matrix * terms.spread + terms.centre if design.fixed is None else design.fixed
    largest = np.abs(np.nan_to_num(rows)).argmax(axis=0)
    extreme = replace(mean, fixed=rows[largest, np.arange(len(largest))][None])

    def log_intensities(times: np.ndarray) -> np.ndarray:
        columns = (subject.of_each(times)[:, 0] for subject in (mean, extreme))
        return np.hstack([process.log_intensities(vector, times, own) for own in columns])

    (first, last), may_jump = panel.span, bool(terms.timed) or not process.linear
    clock = clock_of(log_intensities, first, last, may_jump)
    # On the way out to a stray time, each piece is twice as long as the one before.
    reach = (last - first) * (2.0 ** np.arange(60) - 1)
    far = np.append(
        (first - reach)[first - reach > panel.time.min()],
        (last + reach)[last + reach < panel.time.max()],
    )
    breaks = np.concatenate([onto_visits(clock.breaks, panel), process.breaks, far])
    return clock._replace(breaks=np.unique(breaks))


def _fewest_moves(panel: Panel, visit: np.ndarray) -> np.ndarray:
    """Count the moves that a subject needs, to get from each of these visits to the next."""
    model, size = panel.model, len(panel.model.states)
    step = np.eye(size)
    step[model.sources, model.targets] = 1.0
    moves, waiting, reached = np.zeros(len(visit)), np.arange(len(visit)), panel.states[visit]
    while len(waiting):
        short = ~(reached & panel.states[visit[waiting] + 1]).any(axis=1) & (moves[waiting] < size)
        waiting, reached = waiting[short], reached[short] @ step > 0
        moves[waiting] += 1
    return moves


def _first_steps(panel: Panel, pieces: Pieces, clock: Clock) -> tuple[np.ndarray, np.ndarray]:
    """Give each piece's steps, and its crude hazard."""
    duration, model, (first, last) = pieces.right - pieces.left, panel.model, panel.span
    exits = np.bincount(model.sources, crude_counts(panel).rates, len(model.states))
    slowest = np.where(pieces.during, exits, np.inf).min(axis=1)
    needed = np.minimum(duration * slowest / _LARGEST_HAZARD, _MOST_STEPS)
    needed = np.maximum(needed, _fewest_moves(panel, pieces.visit) / MOST_MOVES)
    if not clock.constant:
        needed = np.maximum(needed, _FIRST_STEPS * np.minimum(duration / (last - first), 1.0))
        needed[(pieces.left >= last) | (pieces.right <= first)] /= _FIRST_STEPS / 2
    if clock.graded:
        needed = np.maximum(needed, _FIRST_STEPS * graded_length(pieces.left, pieces.right) ** 2)
    # The margin keeps a change in the unit of time from changing a count by rounding.
    steps = np.maximum(np.ceil(needed - 1e-6), 1).astype(np.int64)
    return steps, duration * (pieces.during * exits).max(axis=1)


def _rounded(durations: np.ndarray) -> np.ndarray:
    """Equal numbers of days, once in years and subtracted, agree only to about 11 digits."""
    mantissa, exponent = np.frexp(durations)
    return np.ldexp(np.round(mantissa * 2.0**36), exponent)


def _distinct(*columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct rows of some columns. Give each row's number, and a row of each."""
    codes = np.zeros(len(columns[0]), dtype=np.int64)
    for column in columns:
        more, levels = pd.factorize(column, use_na_sentinel=False)
        codes = pd.factorize(codes * len(levels) + more)[0]
    examples = np.empty(codes.max() + 1, dtype=np.int64)
    examples[codes] = np.arange(len(codes))
    return codes, examples


def _sequences(kind: np.ndarray, head: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give each run's length, and a code that runs of one length share if their kinds agree."""
    heads = np.flatnonzero(head)
    lengths = np.diff(heads, append=len(head))
    codes, longer = kind[heads], np.arange(len(heads))
    for position in range(1, lengths.max()):
        longer = longer[lengths[longer] > position]
        codes[longer] = pd.factorize(codes[longer] * len(kind) + kind[heads[longer] + position])[0]
    return lengths, codes
