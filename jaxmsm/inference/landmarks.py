"""Part a study at a landmark: what was known of each subject by then, and what came of them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxmsm.arrays import Bools, Floats, Ints
from jaxmsm.data.changing import with_blank_visits
from jaxmsm.data.panel import Panel
from jaxmsm.errors import DataError
from jaxmsm.layouts.equal_times import tolerance
from jaxmsm.model import Model, paths
from jaxmsm.model.arguments import can_leave


def at_landmark(panel: Panel, landmark: float, target: Bools) -> Panel:
    """Keep the subjects who are followed at the landmark, and were last seen outside the target."""
    before = panel.time <= landmark + tolerance(*panel.span)
    followed = before[panel.first] & ~before[panel.last]
    latest = _latest(panel, before & _tells(panel, target))
    if not (at_risk := followed & ~((latest >= 0) & (panel.recorded[latest] @ target))).any():
        raise DataError(
            f"Nobody is under observation, and outside that state, at time {landmark:g}."
        )
    return panel.select(at_risk)


def known_by(panel: Panel, landmark: float) -> Panel:
    """Give the records up to the landmark, with nothing that later ones showed of their states."""
    early = panel.of_visits(panel.time <= landmark + tolerance(*panel.span))
    unseen, entering = paths.moves(panel.model)
    behind = early.recorded | early.recorded @ paths.misread(panel.model).T
    states = np.where(early.fallible[:, None], behind, early.recorded)
    place = pd.Series(early.subject).groupby(early.subject).cumcount().to_numpy()
    for number in range(1, int(place.max()) + 1):
        at = np.flatnonzero(place == number)
        before = states[at - 1]
        states[at] &= np.where(early.exact[at, None], before @ entering, before @ unseen)
    early = replace(early, states=states, planned=None, open_ended=True)
    return with_blank_visits(early, landmark, states @ unseen)


def is_dated(model: Model, target: Bools) -> bool:
    """Say whether follow-up shows at every moment if a subject is in the target."""
    across = np.not_equal.outer(target, target)
    return not ((paths.moves(model)[0] | paths.misread(model)) & across).any()


class Outcomes(NamedTuple):
    """What the subjects' records show at or after a horizon.

    Attributes
    ----------
    seen, happened
        Whether it is known, and if so whether the subject was in the target.
    time
        The time that the record speaks of.
    followed
        For how long the subject could have been lost: in time, or else in visits.
    """

    seen: Bools
    happened: Bools
    time: Floats
    followed: Floats

    @property
    def fewer(self) -> int:
        """The number who are seen in the target, or outside it if that is smaller."""
        return int(min(self.happened.sum(), (self.seen & ~self.happened).sum()))

    @classmethod
    def of(
        cls, panel: Panel, landmark: float, horizon: float, target: Bools, rng: np.random.Generator
    ) -> "Outcomes":
        slack, tells = tolerance(*panel.span), _tells(panel, target)
        ended = ~(panel.recorded @ can_leave(panel.model)) & ~(panel.fallible & panel.can_move)
        inside = panel.recorded @ target
        if is_dated(panel.model, target):
            last = panel.time[panel.last]
            latest = _latest(panel, tells & (panel.time <= horizon + slack))
            seen = (last >= horizon - slack) | ended[panel.last]
            happened = seen & (latest >= 0) & inside[latest]
            return cls(seen, happened, np.full(len(last), horizon), np.minimum(last, horizon))

        settles = tells & ((panel.time >= horizon - slack) | ended)
        row = pd.Series(np.flatnonzero(settles)).groupby(panel.subject[settles]).min()
        seen = np.isin(range(len(panel.ids)), row.index)
        rows = np.flatnonzero(panel.last)
        rows[seen] = row
        visits = np.cumsum((panel.time > landmark + slack) & ~panel.added)
        # Whoever is lost misses the visit after their last, which the others at that count made.
        followed = visits[rows] - visits[panel.first] + 0.5 * ~seen
        time = panel.time[rows]
        visited = seen & ~panel.exact[rows] & (time >= horizon - slack)
        if not visited.any():
            raise DataError(f"No visit at or after time {horizon:g} shows who is in that state.")
        if (cut_short := seen & ~visited).any():
            time[cut_short] = _next_visits(np.sort(time[visited]), time[cut_short], rng)
        return cls(seen, seen & inside[rows], np.maximum(time, horizon), followed)


def _next_visits(others: Floats, ends: Floats, rng: np.random.Generator) -> Floats:
    """Give those who died the time of another's visit, which is after their death if any is."""
    first = np.minimum(np.searchsorted(others, ends), len(others) - 1)
    return np.maximum(others[rng.integers(first, len(others))], ends)


def _tells(panel: Panel, target: Bools) -> Bools:
    """Mark the records that are wholly inside the target, or wholly outside."""
    return np.asarray((panel.recorded @ target) != (panel.recorded @ ~target))


def _latest(panel: Panel, among: Bools) -> Ints:
    """Give each subject's latest row among some, or -1."""
    latest = np.full(len(panel.ids), -1)
    np.maximum.at(latest, panel.subject[among], np.flatnonzero(among))
    return latest
