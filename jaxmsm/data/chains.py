"""Arrange a panel as the pieces and chains of the likelihood in continuous time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxmsm.core.continuous.forward import Incidence
from jaxmsm.core.continuous.magnus import graded_length
from jaxmsm.core.continuous.study import Clock, Hidden, Pieces, Study
from jaxmsm.data.crude import crude_counts
from jaxmsm.data.panel import Panel, between_visits
from jaxmsm.data.pieces import split
from jaxmsm.data.recording import recording_of
from jaxmsm.design.matrix import Design
from jaxmsm.model import Model

# To begin with, the whole follow-up has this many steps, and so has a graded clock.
_FIRST_STEPS = 8
# The vectors are scaled after each step, so steps with hazards of this size cannot underflow.
_LARGEST_HAZARD, _MOST_STEPS = 50.0, 1000


@dataclass(frozen=True, eq=False)
class Inputs:
    """Joins the covariates at each step's times to what a family of intensities makes of them."""

    design: Design
    prepare: Callable[[np.ndarray, np.ndarray], Any]

    def __call__(self, times: np.ndarray, visit: np.ndarray) -> Any:
        return self.prepare(times, self.design.at(times, visit))


def arrange(panel: Panel, design: Design, clock: Clock) -> Study:
    """Split the time between visits at the clock's breaks, and merge the chains that are equal."""
    visit, period, left, right = split(panel, clock.breaks)
    first, last = np.diff(visit, prepend=-1) != 0, np.diff(visit, append=-1) != 0
    during = between_visits(panel)[visit]
    after = np.where(last[:, None], panel.states[visit + 1], during)
    exact = last & panel.exact[visit + 1]

    # A record that cannot be wrong has the same chance in every state that it allows.
    record = panel.recorded | ~panel.fallible[:, None]
    shown = record[visit + 1] | ~last[:, None]

    head = first & chain_heads(panel)[visit]
    run, begins = np.cumsum(head) - 1, visit[head]
    opens = (np.diff(panel.subject, prepend=-1) != 0)[begins] & panel.estimates_first
    opening = np.stack([panel.states[begins], record[begins] | ~opens[:, None]], axis=1)
    when = (period, _rounded(right - left)) if clock.constant else (left, right)
    sets = np.packbits(np.hstack([during, after, shown]), axis=1).T
    kind = _distinct(*when, last, exact, *sets, *design.signature(visit))[0]
    origins = np.packbits(opening.reshape(len(begins), -1), axis=1).T
    member, examples = _distinct(opens, *origins, *_sequences(kind, head))

    kept = np.flatnonzero(examples[member[run]] == run)
    kept = kept[np.argsort(member[run[kept]], kind="stable")]
    model, inside = panel.model, carried_states(panel.model)
    entered = exact[kept, None] & after[kept][:, model.targets]
    ended = ~after[kept][:, inside].any(axis=1, keepdims=True)
    pieces = Pieces(
        left[kept],
        right[kept],
        visit[kept],
        member[run[kept]],
        during[kept][:, inside],
        after[kept][:, inside] | ended,
        entered,
    )
    opening = opening[examples][..., inside]
    start = np.where(opens[examples], inside.sum(), opening[:, 0].argmax(axis=1))
    hidden = None
    if panel.estimates_first or model.misclassification:
        hidden = Hidden(recording_of(panel).among(inside), shown[kept][:, inside], opening)
    steps, subject = _first_steps(panel, pieces, clock), panel.subject[begins]
    return Study(_incidence(model), clock, pieces, start, subject, member, steps, hidden)


def chain_heads(panel: Panel) -> np.ndarray:
    """Mark the visits after which nothing earlier matters: the first, and the certain."""
    return (np.diff(panel.subject, prepend=-1) != 0) | (panel.states.sum(axis=1) == 1)


def carried_states(model: Model) -> np.ndarray:
    """Mark the states that the likelihood's matrices have: all but the dated ends."""
    return np.array([not (x in model.exact and x in model.absorbing) for x in model.states])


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


def _incidence(model: Model) -> Incidence:
    inside, each = carried_states(model), np.arange(len(model.transitions))
    place = np.cumsum(inside) - 1
    sources = place[model.sources]
    targets = np.where(inside[model.targets], place[model.targets], sources)
    moves, leaving = np.zeros((2, inside.sum(), inside.sum(), len(each)))
    moves[sources, targets, each] = leaving[sources, sources, each] = 1.0
    undated = [target not in model.exact for _, target in model.transitions]
    return Incidence(moves, moves * undated, leaving)


def _first_steps(panel: Panel, pieces: Pieces, clock: Clock) -> np.ndarray:
    duration = pieces.right - pieces.left
    model = panel.model
    exits = np.bincount(model.sources, crude_counts(panel).rates, len(model.states))
    exits = exits[carried_states(model)]
    slowest = np.where(pieces.during, exits, np.inf).min(axis=1)
    needed = np.minimum(duration * slowest / _LARGEST_HAZARD, _MOST_STEPS)
    if not clock.constant:
        needed = np.maximum(needed, _FIRST_STEPS * duration / np.ptp(panel.time))
    if clock.graded:
        needed = np.maximum(needed, _FIRST_STEPS * graded_length(pieces.left, pieces.right) ** 2)
    # The margin keeps a change in the unit of time from changing a count by rounding.
    return np.maximum(np.ceil(needed - 1e-6), 1).astype(np.int64)
