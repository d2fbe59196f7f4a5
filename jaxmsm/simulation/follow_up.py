"""Continue the follow-up of subjects who reached an absorbing state.

Their follow-up stopped because of what happened to them, and a simulated subject's must not. So
each takes the later visits of a *donor*, who was under observation at that time, and so on until
the donor is someone who was censored. This draws the end from the Kaplan-Meier estimate of the
censoring (Efron 1967), with delayed entry.

A donor has the same current values of the discrete covariates that change, if anyone has. The
*taker* then has the donor's later changes of those, and the donor's increments of continuous ones.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxmsm.arrays import Bools, Floats, Ints, first_of_run, last_of_run, spread_out
from jaxmsm.data.panel import Panel
from jaxmsm.design.changes import changing
from jaxmsm.design.covariates import variable
from jaxmsm.model.arguments import can_leave
from jaxmsm.simulation.patterns import BLANK
from jaxmsm.simulation.plans import Plan, distinct

# A numeric covariate is discrete if it has no more values than this.
_MOST_LEVELS = 10
# Times within this share of the follow-up differ only by rounding.
_ROUNDING = 1e-9
# A search for donors tries about so many at once, or one for each taker.
_TRIES = 20_000


class _Added(NamedTuple):
    """Visits that some takers gain, with their ``values`` of the covariates that change."""

    subject: Ints
    time: Floats
    pattern: Ints
    values: Floats


class _Changes:
    """The covariates that change, as ``values`` [visits, covariates]. Categories are codes."""

    def __init__(self, study: Plan, panel: Panel, is_visit: Bools) -> None:
        self.names = changing(panel, {name: variable(panel, name) for name in study.covariates})
        self.values = np.empty((len(study.time), len(self.names)))
        self.discrete = np.ones(len(self.names), dtype=bool)
        # A covariate that follows the clock grows at its usual pace, whenever the donor was seen.
        self.pace = np.zeros(len(self.names))
        ageing = {} if study.source.terms is None else study.source.terms.ageing
        later = np.flatnonzero(is_visit & ~first_of_run(study.subject))
        elapsed = (study.time[later] - study.time[later - 1]).sum()
        for k, name in enumerate(self.names):
            column = study.covariates[name]
            coded = column.dtype == "category"
            values = (column.cat.codes if coded else column).to_numpy(float)[study.row]
            self.values[:, k] = values
            self.discrete[k] = coded or len(np.unique(values[is_visit])) <= _MOST_LEVELS
            if name in ageing and not self.discrete[k]:
                self.pace[k] = (values[later] - values[later - 1]).sum() / elapsed
        self.range = self.values[is_visit].min(axis=0), self.values[is_visit].max(axis=0)
        self.count = np.cumsum(self.values != np.roll(self.values, 1, axis=0), axis=0)

    def taken_over(self, current: Floats, since: Ints, visit: Ints) -> Floats:
        """Apply to ``current`` values what donors' did, ``since`` one visit and up to another."""
        switched = np.where(self.count[visit] > self.count[since], self.values[visit], current)
        # Past the study's range there may be values that a formula cannot take, as of a log.
        moved = np.clip(current + self.values[visit] - self.values[since], *self.range)
        return np.where(self.discrete, switched, moved)

    def written_into(self, table: pd.DataFrame, values: Floats) -> pd.DataFrame:
        """Give some rows of covariates with other values of those that change."""
        table = table.copy()
        for name, column in zip(self.names, values.T, strict=True):
            if (dtype := table[name].dtype) == "category":
                table[name] = pd.Categorical.from_codes(column.astype(int), dtype=dtype)
            else:
                table[name] = column
        return table


class _Donors(NamedTuple):
    """Each visit of a study stands for its subject from a ``start`` up to a ``stop``."""

    start: Floats
    stop: Floats
    weight: Floats
    levels: Floats

    def draw(self, time: Floats, levels: Floats, rng: np.random.Generator) -> Ints:
        """Draw the latest visit of a donor at each time, or -1 if nobody is followed any longer."""
        found, everyone = np.full(len(time), -1), np.flatnonzero(self.start < self.stop)
        if levels.shape[1]:
            for wanted in np.unique(levels, axis=0):
                takers = (levels == wanted).all(axis=1)
                alike = everyone[(self.levels[everyone] == wanted).all(axis=1)]
                found[takers] = self._among(alike, time[takers], rng)
        found[found < 0] = self._among(everyone, time[found < 0], rng)
        # While nobody is under observation, a taker waits for the next subject to enter.
        entries = np.append(np.sort(self.start[everyone]), np.inf)
        waited = entries[np.searchsorted(entries, time[found < 0])]
        found[found < 0] = self._among(everyone, waited, rng)
        return found

    def _among(self, visits: Ints, time: Floats, rng: np.random.Generator) -> Ints:
        """Draw by weight from the visits that stop after each time, until one has also started."""
        found = np.full(len(time), -1)
        visits = visits[np.argsort(self.stop[visits], kind="stable")]
        stopped = np.searchsorted(self.stop[visits], time, side="right")
        started = np.searchsorted(np.sort(self.start[visits]), time, side="right")
        totals = np.append(0.0, np.cumsum(self.weight[visits]))
        waiting, tries = np.flatnonzero(started > stopped), 1
        while len(waiting):
            taker = waiting.repeat(tries)
            points = rng.uniform(totals[stopped[taker]], totals[-1])
            drawn = visits[np.searchsorted(totals[:-1], points, side="right") - 1]
            accepted = self.start[drawn] <= time[taker]
            found[taker[accepted]] = drawn[accepted]
            waiting = waiting[found[waiting] < 0]
            tries = min(2 * tries, 1 + _TRIES // (1 + len(waiting)))
        return found


def continued(study: Plan, panel: Panel, chosen: Ints | None, rng: np.random.Generator) -> Plan:
    """Give the plan of some ``chosen`` subjects, or of all, with donors from the whole study."""
    plan = study if chosen is None else study.of_subjects(chosen)
    chosen = np.arange(len(panel.ids)) if chosen is None else chosen
    ended = _ended(panel)
    lasts = np.flatnonzero(last_of_run(study.subject))
    # The row of an end is no visit if it was dated, or if the subject chose its time.
    unplanned = ended & (panel.exact[panel.last] | (study.pattern[lasts] == BLANK))
    is_visit = np.ones(len(study.time), dtype=bool)
    is_visit[lasts] = ~unplanned | (lasts == study.opens)
    latest = (lasts - ~is_visit[lasts])[chosen]
    changes = _Changes(study, panel, is_visit)
    added = _donated(study, panel, is_visit, changes, chosen, changes.values[latest], rng)

    base, curves = latest[added.subject], study.source.curves
    horizon = curves.end if curves.steps else panel.time.max()
    added_time = np.minimum(np.maximum(added.time, study.time[base]), horizon)
    table, added_row = study.covariates, study.row[base]
    if changes.names:
        aged = changes.values[base] + np.outer(added_time - study.time[base], changes.pace)
        values = np.where(changes.pace != 0, aged, added.values)
        new = changes.written_into(table.take(added_row), values)
        table, rows = distinct(pd.concat([table, new], ignore_index=True))
        added_row = rows[len(study.covariates) :]

    kept = is_visit[study.visits_of(chosen)[1]]
    subject = np.append(plan.subject[kept], added.subject)
    time = np.append(np.minimum(plan.time[kept], horizon), added_time)
    row = np.append(plan.row[kept], added_row)
    pattern = np.append(plan.pattern[kept], added.pattern)
    plan = replace(plan, covariates=table, subject=subject, time=time, row=row, pattern=pattern)
    order = np.lexsort((time, subject))
    least_gap = np.where(order < kept.sum(), 0.0, _slack(panel))
    unrepeated = first_of_run(subject[order]) | (np.diff(time[order], prepend=0.0) > least_gap)
    return plan.of_visits(order[unrepeated]).without_idle_rows()


def _ended(panel: Panel) -> Bools:
    """Mark the subjects who end in an absorbing state, if the study follows nobody on in that."""
    followed_on = panel.states[~panel.can_move & ~panel.last].any(axis=0)
    return ~(panel.states[panel.last] @ (can_leave(panel.model) | followed_on))


def _slack(panel: Panel) -> float:
    return _ROUNDING * (panel.span[1] - panel.span[0])


def _origins(entry: Floats, end: Floats, censored: Bools) -> Floats:
    """Give each subject's zero. Follow-up may end at a set time, or a set time after entry."""
    if censored.any() and np.std((end - entry)[censored]) < np.std(end[censored]):
        return entry
    return np.zeros(len(entry))


def _donated(
    study: Plan, panel: Panel, is_visit: Bools, changes: _Changes, chosen: Ints, current: Floats,
    rng: np.random.Generator,
) -> _Added:  # fmt: skip
    """Give the chosen subjects the visits of one donor after another. ``current`` values move."""
    ended, last = _ended(panel), last_of_run(study.subject)
    lasts = np.flatnonzero(last)
    origin = _origins(study.time[study.opens], study.time[last], ~ended)
    clock = study.time - origin[study.subject]
    slack = _slack(panel)
    # Whoever is censored at the very visit that shows another's end can still be their donor.
    stop = np.where(last, clock + 2 * slack * ~ended[study.subject], np.roll(clock, -1))
    donors = _Donors(clock, stop, panel.weights[study.subject], changes.values[:, changes.discrete])

    found = [_Added(chosen[:0], clock[:0], chosen[:0], current[:0])]
    takers, reached = np.flatnonzero(ended[chosen]), clock[lasts[chosen]]
    while len(takers):
        since = donors.draw(reached[takers] + slack, current[takers][:, changes.discrete], rng)
        # With no donor, or one who is censored at this very time, the follow-up ends here.
        goes_on = (since >= 0) & ~last[since]
        alone = takers[~goes_on]
        time = reached[alone] + origin[chosen[alone]]
        found.append(_Added(alone, time, study.pattern[lasts[chosen[alone]]], current[alone]))

        takers, since = takers[goes_on], since[goes_on]
        donor = study.subject[since]
        which, position = spread_out(lasts[donor] - ~is_visit[lasts[donor]] - since)
        taker, visit = takers[which], since[which] + 1 + position
        values = changes.taken_over(current[taker], since[which], visit)
        time = clock[visit] + origin[chosen[taker]]
        found.append(_Added(taker, time, study.pattern[visit], values))
        current[taker[last_of_run(taker)]] = values[last_of_run(taker)]
        reached[takers] = clock[lasts[donor]]
        takers = takers[ended[donor]]
    return _Added(*map(np.concatenate, zip(*found, strict=True)))
