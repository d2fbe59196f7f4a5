"""Visits checked against a model, as clean arrays, and where each subject may be between them."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxmsm.arrays import Bools, Floats, Ints
from jaxmsm.data import checks
from jaxmsm.errors import DataError, DataWarning, warn
from jaxmsm.layouts import equal_times
from jaxmsm.layouts.records import Records, merge_covariates
from jaxmsm.layouts.states import settle_encoding
from jaxmsm.layouts.visits import as_records
from jaxmsm.model import Model, as_model, paths
from jaxmsm.model.labels import quoted
from jaxmsm.model.paths import moves
from jaxmsm.problems import counted, raise_any

# For each count: what is counted, what was done, and whether information was lost.
_NOTES = {
    "no_time": ("row", "Left out {} with no time.", True),
    "no_state": ("row", "Left out {} with no state.", True),
    "one_visit": ("subject", "Left out {} with only one visit.", True),
    "missed_waves": ("wave", "Counted {} with no state as missed.", False),
    "zero_weight": ("subject", "Left out {} with a weight of zero.", False),
    "duplicates": ("duplicate row", "Merged {}.", False),
    "after_absorbing": ("repeat", "Left out {} of an absorbing state.", False),
    "moved": ("visit", "Put {} a moment before an exactly timed move at the same time.", False),
}


@dataclass(frozen=True, eq=False)
class Panel:
    """The visits to fit, sorted by subject and then time. Every subject has at least two.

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
    warnings
        Sentences on where the data may not mean what they were taken to.
    only_intervals : bool
        Whether the visits are only those on either side of each event.
    unit : str or None
    conflicts : mapping
        For each covariate that differs between rows merged as duplicates, where it does.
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
    warnings: tuple[str, ...] = ()
    only_intervals: bool = False

    @property
    def hidden(self) -> bool:
        """Whether the likelihood has chances of records or of first states."""
        return self.estimates_first or bool(self.fallible.any())

    @property
    def shown(self) -> Bools:
        """The states that a visit would mean if it were right, [visits, states]."""
        if not self.fallible.any():
            return self.states
        return np.where(self.fallible[:, None], self.recorded, self.states)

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

    def fingerprint(self) -> str:
        """Give a SHA-256 of everything but the covariates that the likelihood depends on."""
        digest = hashlib.sha256(repr(self.states.shape).encode())
        parts = (self.subject, self.time, self.states, self.exact, self.weights)
        for part, dtype in zip(parts, ("<i8", "<f8", "u1", "u1", "<f8"), strict=True):
            digest.update(np.ascontiguousarray(part, dtype=dtype).data)
        if self.hidden:
            digest.update(np.packbits(self.shown).data)
            digest.update(np.packbits(np.append(self.fallible, self.estimates_first)).data)
        if self.cluster is not None:
            digest.update(pd.factorize(self.cluster)[0].astype("<i8").data)
        return digest.hexdigest()

    def select(self, keep: Bools) -> "Panel":
        """Give the panel of the subjects for whom `keep` is true."""
        visits = keep[self.subject]
        return replace(
            self,
            subject=(np.cumsum(keep) - 1)[self.subject[visits]],
            time=self.time[visits],
            states=self.states[visits],
            exact=self.exact[visits],
            ids=self.ids[keep],
            weights=self.weights[keep],
            cluster=None if self.cluster is None else self.cluster[keep],
            covariates=self.covariates[visits].reset_index(drop=True),
            recorded=self.recorded[visits],
            fallible=self.fallible[visits],
            rows=self.rows[visits],
            given_time=self.given_time[visits],
        )


def build_panel(visits: Any, model: Any, first_state: str = "known") -> Panel:
    """Check visits against a model. Raise one `DataError` with every problem, or give the panel."""
    if not (isinstance(first_state, str) and first_state in ("known", "estimate")):
        raise ValueError(f'first_state must be "known" or "estimate", not {first_state!r}.')
    model, estimates_first = as_model(model), first_state == "estimate"
    records = settle_encoding(as_records(visits), model)
    model = checks.with_exact_states(model, records)
    checks.require_every_visit(records, model)
    shown, at, counts, problems = checks.usable_rows(records, model)

    grid, place = equal_times.distinct_times(records.time[at])
    at, place = _sort(records, model, shown, at, place)
    first = _starts(records.subject[at])
    tied = ~first & ~_starts(place)
    shown, flagged = shown[at], records.flagged[at]
    certain = flagged if records.certain is None else flagged | records.certain[at]
    if records.unchanged is not None:
        shown = np.where(records.unchanged[at] & ~first, np.roll(shown, 1), shown)
    covariates = records.covariates
    conflicts = records.conflicts

    # A row that agrees with another at the same time adds nothing, or narrows a set.
    repeat = tied & ((shown & np.roll(shown, 1)) != 0)
    counts["duplicates"] = int(repeat.sum()) + records.counts.get("duplicates", 0)
    rows = records.origin_row[at]
    if repeat.any():
        kept = np.flatnonzero(~repeat)
        common = np.bitwise_and.reduceat(shown, kept)
        problems += checks.contradicting_sets(records, at[kept[common == 0]])
        shown = np.where(common != 0, common, shown[kept])
        flagged, certain = (np.logical_or.reduceat(marks, kept) for marks in (flagged, certain))
        covariates, differing = merge_covariates(covariates, rows, repeat)
        conflicts = conflicts | {
            name: _conflict(records, name, at[i]) for name, i in differing.items()
        }
        at, place, first, tied = at[kept], place[kept], first[kept], tied[kept]
        rows = np.arange(len(kept))

    misread = paths.misread(model)
    fallible = ~certain & (estimates_first | ~first) & misread.any()
    states, exact, found = checks.follow_paths(
        records, model, at, shown, flagged, first, tied, fallible, estimates_first
    )
    raise_any([*records.problems, *problems, *found])

    warnings = list(records.warnings)
    if flagged.any():
        warnings += checks.unseen_beside_flags(model, states, exact, first)

    # Later records of an absorbing state say nothing, unless they show how often it is misread.
    final = tuple(state for state in model.absorbing if not misread[model.index(state)].any())
    ended = paths.is_single(states) & ((states & paths.as_set(model, final)) != 0)
    surplus = np.roll(ended, 1) & ~first
    alone = first & np.roll(first | surplus, -1)
    counts["after_absorbing"] = int(surplus.sum())
    counts["one_visit"] += int(alone.sum())
    kept = np.flatnonzero(~surplus & ~alone)
    if not len(kept):
        causes = " ".join([*_notes(records, counts), *checks.erased_states(records, model)])
        raise DataError(
            f"There is nothing to fit: no subject has two visits. {causes} Give one row for each "
            "visit, the first included, and check which columns hold the id, time and state."
        )
    source, time, counts["moved"] = equal_times.separate(grid[place[kept]], first[kept])
    kept = kept[source]
    first = _starts(records.subject[at[kept]])
    entries = at[kept[first]]

    lost = _notes(records, {kind: count for kind, count in counts.items() if _NOTES[kind][2]})
    if lost:
        warn(" ".join(lost + checks.erased_states(records, model)), DataWarning)
    for sentence in warnings:
        warn(sentence, DataWarning)
    return Panel(
        model=model,
        subject=np.cumsum(first) - 1,
        time=time,
        states=paths.unpack(states[kept], len(model.states)),
        exact=exact[kept],
        ids=records.ids[records.subject[entries]],
        weights=records.weights[entries],
        covariates=covariates.take(rows[kept]).reset_index(drop=True),
        recorded=paths.unpack(shown[kept], len(model.states)),
        fallible=fallible[kept] & ~exact[kept],
        rows=records.row_names.take(records.origin_row[at[kept]]),
        given_time=grid[place[kept]] if counts["moved"] else time,
        estimates_first=estimates_first,
        sampling=records.weight_type == "sampling",
        cluster=None if records.cluster is None else records.cluster[entries],
        notes=(*records.notes, *_notes(records, counts)),
        counts={kind: count for kind, count in counts.items() if count},
        unit=records.unit,
        conflicts=conflicts,
        warnings=tuple(warnings),
        only_intervals=records.only_intervals,
    )


def _starts(values: Ints) -> Bools:
    return np.diff(values, prepend=-1) != 0


def _notes(records: Records, counts: dict[str, int]) -> list[str]:
    nouns = {} if records.missable is None else {"row": "wave"}
    return [
        sentence.format(counted(counts[kind], nouns.get(noun, noun)))
        for kind, (noun, sentence, _) in _NOTES.items()
        if counts.get(kind)
    ]


def _sort(
    records: Records, model: Model, shown: paths.Sets, at: Ints, place: Ints
) -> tuple[Ints, Ints]:
    """Order visits by subject and time, and within a tie by the model or the path, not by rows."""
    key = records.subject[at] * (place.max(initial=0) + 1) + place
    order = np.argsort(key, kind="stable")
    key = key[order]
    follows = ~_starts(key)
    tied = np.flatnonzero(follows | np.roll(follows, -1))
    if len(tied) and not records.whole_paths:
        visits = at[order[tied]]
        rank = equal_times.order_in_ties(model, shown[visits], records.flagged[visits])
        order[tied] = order[tied][np.lexsort((shown[visits], rank, key[tied]))]
    return at[order], place[order]


def _conflict(records: Records, name: str, visit: int) -> str:
    return (
        f"{records.who(visit)} has two values of {quoted(name)} at time "
        f"{records.time[visit]:.12g} (one is in {records.row(visit)})."
    )


def between_visits(panel: Panel) -> Bools:
    """Tell, [visits, states], whether the subject may be in a state before the next visit."""
    unseen, entering = moves(panel.model)
    before, after = panel.states[:-1], panel.states[1:]
    ahead = np.where(panel.exact[1:, None], after @ entering.T, after @ unseen.T)
    between = (before @ unseen) & ahead & (panel.subject[:-1] == panel.subject[1:])[:, None]
    return np.pad(between, ((0, 1), (0, 0)))


def at_risk(panel: Panel) -> Bools:
    """Tell, [visits, transitions], whether the subject may be at risk before the next visit."""
    return between_visits(panel)[:, panel.model.sources]
