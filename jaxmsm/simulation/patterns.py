"""What the record of a visit is like, whichever state the subject is in."""

from typing import NamedTuple

import numpy as np

from jaxmsm.arrays import Bools, Floats, Ints
from jaxmsm.data.panel import Panel
from jaxmsm.design.rows import measured
from jaxmsm.model.arguments import is_living
from jaxmsm.process.process import Process

# A study's last pattern is that of a scheduled row with no state and no outcome.
BLANK = -1


class Patterns(NamedTuple):
    """Patterns of records, of which each simulated visit has one.

    Attributes
    ----------
    sets : [patterns, states]
        A set of states that the record cannot tell apart, if there is one.
    certain, missing : [patterns], [patterns, outcomes]
        Whether the record is free of error, and which outcomes are not measured.
    scheduled : [patterns]
        Whether the row is marked as scheduled, which makes it count even if it is blank.
    chosen : [patterns]
        The pattern's weight among the visits that subjects choose to make.
    """

    sets: Bools
    certain: Bools
    missing: Bools
    scheduled: Bools
    chosen: Floats

    def followed_by(self, others: "Patterns") -> "Patterns":
        fields: list[np.ndarray] = [np.concatenate(pair) for pair in zip(self, others, strict=True)]
        return Patterns(*fields)

    def draw_chosen(self, count: int, rng: np.random.Generator) -> Ints:
        """Draw the patterns of some chosen visits."""
        return rng.choice(len(self.chosen), count, p=self.chosen / self.chosen.sum())


def of_visits(panel: Panel, process: Process) -> Patterns:
    """Give the pattern of each of a study's visits, and then the `BLANK` one."""
    living, count = is_living(panel.model), len(panel.time)
    several = panel.recorded.sum(axis=1) > 1
    sets = panel.recorded & several[:, None]
    ordinary = ~panel.first & ~panel.exact
    if panel.measured and (several & ordinary).sum() > ordinary.sum() / 2:
        sets[panel.exact] = living  # In place of a dated entry there is a visit like the others.
    missing = np.zeros((count, len(panel.measured)), dtype=bool)
    for k, name in enumerate(panel.measured):
        missing[:, k] = ~measured(panel, name) & ~panel.exact
    scheduled = panel.scheduled
    if process.explains_times:
        scheduled = panel.first | (scheduled & ~panel.exact)
    chosen = panel.weights[panel.subject] * (ordinary & ~scheduled)
    yes, unmeasured = np.array([True]), np.ones_like(missing[:1])
    blank = Patterns(living[None], ~yes, unmeasured, yes, np.zeros(1))
    real = Patterns(sets, ~panel.fallible & ~panel.exact, missing, scheduled, chosen)
    return real.followed_by(blank)


def of_schedule(process: Process, study: Patterns | None) -> Patterns:
    """Give the pattern of a known first state, and then that of any other visit on a new schedule.

    Chosen visits are like those of the ``study``, or without one like the scheduled visits.
    """
    known = np.array([True, False])
    patterns = Patterns(
        sets=np.outer(~known & bool(process.measured), is_living(process.model)),
        certain=known,
        missing=np.zeros((2, len(process.measured)), dtype=bool),
        scheduled=np.full(2, process.explains_times),
        chosen=np.array([0.0, study is None]),
    )
    return patterns if study is None else patterns.followed_by(study)
