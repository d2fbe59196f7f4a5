"""Visits checked against a model, as clean arrays, and where each subject may be between them."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxmsm.arrays import Bools, Floats, Ints, first_of_run, last_of_run, spread_out
from jaxmsm.caching import cached_property
from jaxmsm.errors import DataError
from jaxmsm.layouts.records import Changes
from jaxmsm.model import Model
from jaxmsm.model.arguments import can_leave
from jaxmsm.model.paths import moves

# Subjects enter together if they do so within this share of the follow-up.
TOGETHER = 1e-3


class Beginning(NamedTuple):
    """The ``state`` that everyone was in at a ``time``, and those in which the study takes one."""

    state: int
    time: float
    entering: tuple[bool, ...]


@dataclass(frozen=True, eq=False)
class Panel:
    """The visits to fit, sorted by subject and then time.

    Attributes
    ----------
    model : Model
        With the exactly observed states that the layout of the data adds. For spells those are
        all that can be entered, which is what leaves no room for an unseen move.
    subject : int [visits]
        Positions in `ids`, which is sorted.
    time : float [visits]
        Strictly increasing within a subject.
    states : bool [visits, states]
        What the subject may truly be in, narrowed to the paths that the model allows.
    recorded, fallible : bool [visits, states], bool [visits]
        What the visit shows, and whether that may be wrong.
    rows, given_time : [visits]
        What the user calls the visit's row, and its time before any tie was broken.
    estimates_first : bool
        Whether first visits are part of the likelihood, and not taken as given.
    exact : bool [visits]
        Whether the visit is an exactly timed entry into its one state.
    ids, weights : [subjects]
    sampling, cluster
        Whether the weights are sampling weights, and a number for each subject's cluster, if any.
    covariates : DataFrame
        The table's other columns, one row for each visit.
    notes, counts
        What was left out, merged or moved, in sentences and in numbers.
    only_intervals : bool
        Whether the visits are only those on either side of each event.
    column_names : mapping
        What the table calls its "id" and its "time", if it has one column for each.
    usual_range : two numbers
        Times outside it are stray ones, which the user has vouched for.
    unit : str or None
    conflicts : mapping
        For each covariate that differs between rows merged as duplicates, where it does.
    marks : mapping
        If they were declared, whether each visit was "scheduled", and when its subject "entered"
        their first state. With `changes`, whether the row was "added" for one, and is no visit.
    planned : Changes or None
        The changes after the subjects' last visits, which only a forecast reads.
    open_ended : bool
        Whether subjects are followed on past their last visit, as they are in a forecast.
    """

    model: Model
    subject: Ints
    time: Floats
    states: Bools
    exact: Bools
    ids: NDArray[Any]
    weights: Floats
    covariates: pd.DataFrame
    recorded: Bools
    fallible: Bools
    rows: pd.Index
    given_time: Floats
    estimates_first: bool = False
    sampling: bool = False
    cluster: Ints | None = None
    notes: tuple[str, ...] = ()
    counts: dict[str, int] = field(default_factory=dict)
    unit: str | None = None
    conflicts: Mapping[str, str] = field(default_factory=dict)
    only_intervals: bool = False
    column_names: Mapping[str, str] = field(default_factory=dict)
    usual_range: tuple[float, float] = (-np.inf, np.inf)
    marks: Mapping[str, NDArray[Any]] = field(default_factory=dict)
    open_ended: bool = False
    planned: Changes | None = None
    # What a model says came before the study.
    beginning: Beginning | None = None

    @cached_property
    def first(self) -> Bools:
        """Mark each subject's first visit."""
        return first_of_run(self.subject)

    @cached_property
    def last(self) -> Bools:
        """Mark each subject's last visit."""
        return last_of_run(self.subject)

    @property
    def added(self) -> Bools:
        """Mark the rows that are there only for a change of covariates."""
        return self.marks.get("added", np.zeros(len(self.time), dtype=bool))

    @property
    def scheduled(self) -> Bools:
        """Mark the rows whose times the subjects did not choose."""
        return self.added | self.marks.get("scheduled", False)

    @property
    def as_seen(self) -> "Panel":
        """The panel without the `added` rows."""
        return self.of_visits(~self.added) if "added" in self.marks else self

    @property
    def can_move(self) -> Bools:
        """Mark the visits at which the subject may be in a state that can be left."""
        return self.states @ can_leave(self.model)

    @cached_property
    def span(self) -> tuple[float, float]:
        """The earliest and the last time, but for any stray ones."""
        first, last = self.usual_range
        usual = self.time[(self.time >= first) & (self.time <= last)]
        return float(usual.min()), float(usual.max())

    @cached_property
    def entered(self) -> Floats:
        """At each visit, when the subject made their latest dated entry, or their first."""
        at_first = np.fmin(self.time, self.marks.get("entered", np.nan))
        latest = np.maximum.accumulate(np.arange(len(self.time)) * (self.exact | self.first))
        return np.where(self.first, at_first, self.time)[latest]

    @property
    def moment(self) -> float:
        """A time so short that subjects who enter within it of each other enter together."""
        return TOGETHER * (self.span[1] - self.span[0])

    @property
    def common_start(self) -> tuple[int, float] | None:
        """The state and the time of every subject's first visit, if all have the same."""
        states = np.flatnonzero(self.shown[self.first].any(axis=0))
        times = self.time[self.first]
        if len(states) > 1 or np.ptp(times) > self.moment:
            return None
        return int(states[0]), float(times.min())

    @cached_property
    def hidden(self) -> bool:
        """Whether the likelihood has chances of records or of first states."""
        return self.estimates_first or bool(self.fallible.any())

    @cached_property
    def shown(self) -> Bools:
        """The states that a visit would mean if it were right, [visits, states]."""
        if not self.fallible.any():
            return self.states
        return np.where(self.fallible[:, None], self.recorded, self.states)

    @property
    def measured(self) -> tuple[str, ...]:
        """The columns beside the state whose values at the visits are in the likelihood."""
        return tuple(self.model.outcomes)

    @property
    def people(self) -> Floats:
        """How many people were seen, for each subject: its weight, if that is a count."""
        return np.ones(len(self.weights)) if self.sampling else self.weights

    @property
    def unit_weight(self) -> float:
        """The weight that counts as one subject.

        In this unit, sampling weights sum to their effective sample size (Kish 1965).
        """
        shares = self.weights / self.weights.sum()
        return float(shares @ self.weights) if self.sampling else 1.0

    @property
    def independent_units(self) -> Ints | None:
        """Number each subject's cluster from 0, or give None if a likelihood's errors hold."""
        if self.cluster is None:
            return np.arange(len(self.weights)) if self.sampling else None
        found, numbers = np.unique(self.cluster, return_inverse=True)
        if len(found) < 2:
            raise DataError("All subjects are in one cluster. Give two or more, or no `cluster`.")
        return numbers

    @property
    def moved(self) -> Bools:
        """Mark the visits whose record rules out the state of the visit before."""
        latest = np.maximum.accumulate(np.arange(len(self.time)) * ~self.added)
        return (
            ~self.first & ~self.added & ~(self.shown & self.shown[np.roll(latest, 1)]).any(axis=1)
        )

    @property
    def n_clusters(self) -> int | None:
        units = None if self.cluster is None else self.independent_units
        return None if units is None else int(units.max()) + 1

    def fingerprint(self) -> str:
        """Give a SHA-256 of everything but the covariates that the likelihood depends on."""
        digest = hashlib.sha256(repr(self.states.shape).encode())
        parts = (self.subject, self.time, self.states, self.exact, self.weights)
        for part, dtype in zip(parts, ("<i8", "<f8", "u1", "u1", "<f8"), strict=True):
            digest.update(np.ascontiguousarray(part, dtype=dtype).data)
        if self.hidden:
            digest.update(np.packbits(self.shown).data)
            digest.update(np.packbits(np.append(self.fallible, self.estimates_first)).data)
        for name in sorted(self.marks):
            digest.update(np.nan_to_num(self.marks[name], nan=np.inf).astype("<f8").data)
        if self.cluster is not None:
            digest.update(pd.factorize(self.cluster)[0].astype("<i8").data)
        return digest.hexdigest()

    def with_notes(self, *notes: str) -> "Panel":
        """Give the panel with some more notes."""
        return replace(self, notes=(*self.notes, *notes))

    def select(self, keep: Bools) -> "Panel":
        """Give the panel of the subjects for whom `keep` is true."""
        return self.take(np.flatnonzero(keep))

    def take(self, subjects: Ints) -> "Panel":
        """Give the panel of some subjects, who may be repeated."""
        counts = np.bincount(self.subject, minlength=len(self.ids))
        subject, position = spread_out(counts[subjects])
        return replace(
            self.of_visits((np.cumsum(counts) - counts)[subjects][subject] + position),
            subject=subject,
            ids=self.ids[subjects],
            weights=self.weights[subjects],
            cluster=None if self.cluster is None else self.cluster[subjects],
        )

    def of_visits(self, visits: Ints | Bools) -> "Panel":
        """Give the panel of some visits, which leave every subject at least one."""
        names = "subject", "time", "states", "exact", "recorded", "fallible", "rows", "given_time"
        return replace(
            self,
            **{name: getattr(self, name)[visits] for name in names},
            covariates=self.covariates.iloc[visits].reset_index(drop=True),
            marks={name: values[visits] for name, values in self.marks.items()},
        )


def between_visits(panel: Panel) -> Bools:
    """Tell, [visits, states], whether the subject may be in a state before the next visit."""
    unseen, entering = moves(panel.model)
    before, after = panel.states[:-1], panel.states[1:]
    ahead = np.where(panel.exact[1:, None], after @ entering.T, after @ unseen.T)
    between = (before @ unseen) & ahead & (panel.subject[:-1] == panel.subject[1:])[:, None]
    between = np.pad(between, ((0, 1), (0, 0)))
    if panel.open_ended:
        between[panel.last] = panel.states[panel.last] @ panel.model.reachable
    return between


def at_risk(panel: Panel) -> Bools:
    """Tell, [visits, transitions], whether the subject may be at risk before the next visit.

    A first visit stands for the time since any beginning too.
    """
    states = between_visits(panel)
    if panel.beginning is not None:
        states = states | panel.first[:, None] & panel.model.reachable[panel.beginning.state]
    return states[:, panel.model.sources]


def timed_entries(panel: Panel) -> tuple[Bools, Bools, Bools]:
    """Mark the states whose entries are all dated, those with a dated one, and with an undated."""
    states, later = panel.shown, np.flatnonzero(~panel.first)
    marked = np.asarray(states[later[panel.exact[later]]].any(axis=0))
    seen_late = later[~panel.exact[later]]
    unmarked = np.asarray((states[seen_late] & ~states[seen_late - 1]).any(axis=0))
    # Nobody passes through an absorbing state unseen, so marks on all entries make it exact.
    exact = marked & ~unmarked & ~can_leave(panel.model)
    exact[panel.model.dated] = True
    return exact, marked, unmarked
