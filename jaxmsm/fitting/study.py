"""A panel as the likelihood in continuous time takes it: pieces of time, in distinct chains.

A *piece* is the time between two visits, or the part of it between two times at which an intensity
jumps. A *chain* is the pieces from one time at which the state is certain to the next. Chains
that are equal, in one subject or in several, are kept once.

A subject may have three more kinds of piece: the time before their first visit, from a known entry
or a beginning; one of no length that ends in the first record, if that is in the likelihood; and
for a forecast, the time after their last visit.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxmsm.arrays import first_of_run, last_of_run
from jaxmsm.caching import cached_property
from jaxmsm.core.continuous.magnus import graded_length
from jaxmsm.core.continuous.states import MOVES_IN_A_STEP, StateSpace
from jaxmsm.data.panel import Panel, between_visits
from jaxmsm.data.periods import crude_counts, cut, onto_visits
from jaxmsm.design.matrix import Design
from jaxmsm.design.terms import Profile
from jaxmsm.model.arguments import can_leave
from jaxmsm.process.clock import Clock, clock_of
from jaxmsm.process.process import Process
from jaxmsm.process.roles import Contributor

# To begin with, the whole follow-up has this many steps, and a piece near a pole at 0 up to that.
_FIRST_STEPS = 8
# The vectors are scaled after each step, so steps with hazards of this size cannot underflow.
_LARGEST_HAZARD, _MOST_IN_A_PIECE = 50.0, 1000
# The role of a piece: before the first visit, that visit itself, between two, or after the last.
BEFORE, OPENING, BETWEEN, AHEAD = range(4)


class Pieces(NamedTuple):
    """Stretches (left, right], in order of chain and time, each after some ``visit``.

    ``during`` and ``after`` are the states that the subject may be in, [pieces, states].
    ``record`` is the visit that ends the piece, or -1, and ``entered`` marks the transitions of
    which one ends it, if that visit is a dated entry.
    """

    left: np.ndarray
    right: np.ndarray
    visit: np.ndarray
    chain: np.ndarray
    during: np.ndarray
    after: np.ndarray
    record: np.ndarray
    entered: np.ndarray
    role: np.ndarray


class Ahead(NamedTuple):
    """For each piece of a forecast: whose it is, when it ends, and which piece stands for it."""

    subject: np.ndarray
    time: np.ndarray
    piece: np.ndarray


@dataclass(frozen=True, eq=False)
class Study:
    """A panel, arranged for one model.

    Attributes
    ----------
    subject, member : int [runs]
        For every run of visits in the data, whose it is, and which chain.
    piece_at : int [visits]
        The piece that ends in each visit's record, or -1 for a first visit that is taken as given.
    steps : int [pieces]
        The fewest steps in time that each piece is given.
    hazards : float [pieces]
        The largest hazard of leaving a state in each piece, at the crude rates.
    conditional
        Whether each chain's likelihood is conditional on its pieces before the first visit.
    """

    panel: Panel
    design: Design
    process: Process
    space: StateSpace
    clock: Clock
    pieces: Pieces
    subject: np.ndarray
    member: np.ndarray
    piece_at: np.ndarray
    ahead: Ahead
    steps: np.ndarray
    hazards: np.ndarray
    conditional: bool = True

    @property
    def n_chains(self) -> int:
        return int(self.pieces.chain[-1]) + 1

    @cached_property
    def stays(self) -> np.ndarray:
        """Mark the chains in which the subject is in one known state, until any dated move.

        There are none if a part adds to the likelihood anything but log rates.
        """
        if self.process.having(Contributor):
            return np.zeros(self.n_chains, dtype=bool)
        pieces, carried = self.pieces, self.space.carried
        during, opening = pieces.during, self.panel.states[pieces.visit]
        exits = (pieces.entered & during[:, self.space.sources]).sum(axis=1)
        known = (during.sum(axis=1) == 1) & during[:, carried].any(axis=1)
        known &= (opening == during).all(axis=1) & (exits == pieces.entered.any(axis=1))
        return np.bincount(pieces.chain, ~known) == 0

    def chain_weights(self, weights: np.ndarray) -> np.ndarray:
        """Sum the subjects' weights over the chains that they share."""
        return np.bincount(self.member, weights[self.subject], self.n_chains)


def arrange(
    panel: Panel,
    design: Design,
    process: Process,
    checking: np.ndarray | None = None,
    ahead: np.ndarray | None = None,
    only_before: bool = False,
) -> Study:
    """Split the time between visits at the clock's breaks, and merge the chains that are equal.

    A panel's states are narrowed by later records too. For a forward pass that predicts each record
    from the earlier ones alone, give ``checking``, the times at which to split as well. To go on
    from each last visit, give the times ``ahead``. With ``only_before``, leave out all that is
    seen from the first visit on.
    """
    last = panel.time.max() if ahead is None else max(panel.time.max(), ahead.max())
    clock = _clock(panel, design, process, last)
    possible = between_visits(panel)
    space = process.space if ahead is None else replace(process.space, ends=())
    if checking is not None:
        clock = clock._replace(breaks=np.union1d(clock.breaks, checking))
        panel = replace(panel, states=panel.recorded | panel.fallible[:, None])
        possible = np.ones_like(possible)

    # Cut every subject's time into pieces.
    visit, role, left, right = _stretches(panel, process, ahead, only_before)
    stretch, period, left, right = cut(left, right, clock.breaks)
    if design.spec.timed or design.breaks.size:
        jumps = design.jumps(visit[stretch], left, right)
        piece, left, right = _split(left, right, *jumps)
        stretch, period = stretch[piece], period[piece]
    visit = visit[stretch]
    role = role[stretch]
    closes = last_of_run(stretch)
    record = np.where(closes & np.isin(role, [OPENING, BETWEEN]), visit + (role == BETWEEN), -1)
    during = np.where((role >= BETWEEN)[:, None], possible[visit], panel.states[visit])
    after = np.where((record >= 0)[:, None], panel.states[record], during)
    if process.beginning is not None:
        before, living = role == BEFORE, can_leave(panel.model)
        during[before] = after[before] = living
        # A new subject may enter in a state in which none of the study's did.
        entering = np.array(process.beginning.entering) | panel.shown[visit[before & closes]]
        after[before & closes] = entering & living
    exact = (record >= 0) & panel.exact[record]

    # Pieces are of one kind if the likelihood reads the same of them.
    read = (x for part, _ in process.having(Contributor) for x in part.signature(panel, design))
    when = (period, _rounded(right - left)) if clock.constant else (left, right)
    sets = np.packbits(np.hstack([during, after]), axis=1).T
    of_parts = (column[np.maximum(record, visit)] for column in read)
    kind = _distinct(*when, role, record >= 0, exact, *sets, *of_parts, *design.signature(visit))[0]

    # Runs of pieces that start alike, and are of the same kinds, are members of one chain.
    head = first_of_run(visit) & _chain_heads(panel, space)[visit]
    if not process.having(Contributor) and 2 * kind.max() < len(kind):
        # Many pieces are alike. One that is spent in the known state of the visit before can be a
        # chain of its own, which is computed once, and has room for many steps.
        stays = (during.sum(axis=1) == 1) & (panel.states[visit] == during).all(axis=1)
        head |= stays & (role == BETWEEN)
    run, begins = np.cumsum(head) - 1, visit[head]
    origins = np.packbits(panel.states[begins], axis=1).T
    member, examples = _distinct(*origins, *_sequences(kind, head))

    # Keep one run for each chain.
    kept = np.flatnonzero(examples[member[run]] == run)
    kept = kept[np.argsort(member[run[kept]], kind="stable")]
    chain, after = member[run[kept]], after[kept]
    entered = exact[kept, None] & after[:, panel.model.targets]
    # A dated end leaves the vector in the state that it came from.
    after |= ~after[:, np.array(space.reported)[space.carried]].any(axis=1, keepdims=True)
    pieces = Pieces(
        left[kept], right[kept], visit[kept], chain, during[kept], after, record[kept], entered,
        role[kept],
    )  # fmt: skip

    # Find the kept piece that stands for each visit's record, and for each time ahead.
    shifts = np.flatnonzero(first_of_run(chain))[member] - np.flatnonzero(head)
    piece = np.arange(len(run)) + shifts[run]
    piece_at = np.full(len(panel.time), -1)
    piece_at[record[record >= 0]] = piece[record >= 0]
    later = closes & (role == AHEAD)
    return Study(
        panel, design, process, space, clock, pieces, panel.subject[begins], member, piece_at,
        Ahead(panel.subject[visit[later]], right[later], piece[later]),
        *_first_steps(panel, pieces, clock), not (only_before or process.selects_effects(panel)),
    )  # fmt: skip


def _stretches(
    panel: Panel, process: Process, ahead: np.ndarray | None, only_before: bool
) -> tuple[np.ndarray, ...]:
    """Give each stretch of a subject's time in order: its visit, its role and its two ends."""
    first, last, time = panel.first, panel.last, panel.time
    between = np.flatnonzero(~last)
    since = (
        panel.entered if process.beginning is None else np.full(len(time), process.beginning.time)
    )
    remembers = process.beginning is not None or process.hidden or process.selects_effects(panel)
    at = np.flatnonzero(first & (only_before | (remembers & (since < time))))
    each: list[tuple[ArrayLike, ...]] = [(at, BEFORE, since[at], time[at])]
    if not only_before:
        each.append((between, BETWEEN, time[between], time[between + 1]))
        at = np.flatnonzero(first & (last | panel.estimates_first | bool(panel.measured)))
        each.append((at, OPENING, *[sum(panel.span) / 2 or panel.span[1] or 1.0] * 2))
    times = np.zeros(0) if ahead is None else np.unique(ahead)
    for earlier, later in zip(np.append(-np.inf, times), times, strict=False):
        at = np.flatnonzero(last & (time < later))
        each.append((at, AHEAD, np.maximum(time[at], earlier), later))
    columns = zip(*(np.broadcast_arrays(*stretches) for stretches in each), strict=True)
    visit, role, left, right = map(np.concatenate, columns)
    order = np.argsort(4 * visit + role, kind="stable")
    return visit[order], role[order].astype(np.int8), left[order], right[order]


def _split(
    left: np.ndarray, right: np.ndarray, piece: np.ndarray, time: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cut some pieces, each at a time of its own. Give each new piece's old one, and its ends."""
    piece = np.append(np.arange(len(left)), piece)
    starts = np.append(left, time)
    order = np.lexsort((starts, piece))
    piece, starts = piece[order], starts[order]
    return piece, starts, np.where(last_of_run(piece), right[piece], np.roll(starts, -1))


def _chain_heads(panel: Panel, space: StateSpace) -> np.ndarray:
    """Mark the visits after which nothing earlier matters: the first, and the certain."""
    return panel.first | (panel.states @ np.bincount(space.reported) == 1)


def _clock(panel: Panel, design: Design, process: Process, latest: float) -> Clock:
    """Find where the intensities jump, and whether they are infinite at time 0."""
    if process.constant and not any(part.needs_steps for part, _ in process.having(Contributor)):
        return Clock(process.breaks, constant=True)
    # A parameter or a covariate that is zero would hide the jump that it multiplies.
    vector = process.start + 0.01 * (2 + np.sin(np.arange(len(process.start))))
    terms, mean = design.spec, Profile.of(design.spec, None)
    rows = design.matrix * terms.spread + terms.centre if design.fixed is None else design.fixed
    largest = np.abs(np.nan_to_num(rows)).argmax(axis=0)
    extreme = replace(mean, fixed=rows[largest, np.arange(len(largest))][None])

    def log_intensities(times: np.ndarray) -> np.ndarray:
        columns = (subject.of_each(times)[:, 0] for subject in (mean, extreme))
        return np.hstack(
            [process.log_intensities(vector, times, rows_of_one) for rows_of_one in columns]
        )

    first, last = panel.span
    may_jump = bool(terms.timed) or not process.linear
    if process.predicting:  # New subjects may all be seen at one time, and a spline's tail jumps.
        first = panel.time.min()
        last = max(latest, panel.time.min() + 1e-6)
        may_jump = True
    if process.beginning is not None:
        first = min(first, process.beginning.time)
    clock = clock_of(log_intensities, first, last, may_jump)
    # On the way out to a stray time, each piece is twice as long as the one before.
    reach = (last - first) * (2.0 ** np.arange(60) - 1)
    far = np.append(
        (first - reach)[first - reach > panel.time.min()],
        (last + reach)[last + reach < latest],
    )
    breaks = np.concatenate([onto_visits(clock.breaks, panel), process.breaks, far])
    return clock._replace(breaks=np.unique(breaks))


def _fewest_moves(panel: Panel, visit: np.ndarray) -> np.ndarray:
    """Count the moves that a subject needs, to get from each of these visits to the next."""
    model, size = panel.model, len(panel.model.states)
    step = np.eye(size)
    step[model.sources, model.targets] = 1.0
    moves = np.zeros(len(visit))
    waiting = np.arange(len(visit))
    reached = panel.states[visit]
    while len(waiting):
        short = ~(reached & panel.states[visit[waiting] + 1]).any(axis=1) & (moves[waiting] < size)
        waiting, reached = waiting[short], reached[short] @ step > 0
        moves[waiting] += 1
    return moves


def _first_steps(panel: Panel, pieces: Pieces, clock: Clock) -> tuple[np.ndarray, np.ndarray]:
    """Give each piece's steps, and its crude hazard."""
    duration = pieces.right - pieces.left
    model = panel.model
    first, last = panel.span
    exits = np.bincount(model.sources, crude_counts(panel).rates, len(model.states))
    slowest = np.where(pieces.during, exits, exits.max()).min(axis=1)
    needed = np.minimum(duration * slowest / _LARGEST_HAZARD, _MOST_IN_A_PIECE)
    between = pieces.role == BETWEEN
    moves = _fewest_moves(panel, pieces.visit[between])
    needed[between] = np.maximum(needed[between], moves / MOVES_IN_A_STEP)
    if not clock.constant:
        last = last if first < last else max(pieces.right.max(), first + 1)
        needed = np.maximum(needed, _FIRST_STEPS * np.minimum(duration / (last - first), 1.0))
        needed[(pieces.left >= last) | (pieces.right <= first)] /= _FIRST_STEPS / 2
    if clock.graded:
        needed = np.maximum(needed, _FIRST_STEPS * graded_length(pieces.left, pieces.right) ** 2)
    # The margin keeps a change in the unit of time from changing a count by rounding.
    steps = np.maximum(np.ceil(needed - 1e-6), 1).astype(np.int64)
    return steps, duration * (pieces.during * exits).max(axis=1)


def _rounded(durations: np.ndarray) -> np.ndarray:
    """Round to about 11 digits: equal gaps in days agree no further once they are in years."""
    mantissa, exponent = np.frexp(durations)
    return np.ldexp(np.round(mantissa * 2.0**36), exponent)


def _distinct(*columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct rows of some columns. Give each row's number, and a row of each."""
    codes = np.zeros(len(columns[0]), dtype=np.int64)
    for column in columns:
        more, levels = pd.factorize(column, use_na_sentinel=False)
        codes, levels = pd.factorize(codes * len(levels) + more)
        if len(levels) == len(codes):  # No further column can tell more rows apart.
            break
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
