"""Check visits against a model, and build the panel of those that can be fitted."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxmsm.arrays import Bools, Ints, first_of_run
from jaxmsm.data import checks, oddities
from jaxmsm.data.changing import with_changes
from jaxmsm.data.panel import Panel
from jaxmsm.errors import DataError, DataWarning, warn
from jaxmsm.layouts import equal_times
from jaxmsm.layouts.records import VisitRows, merge_covariates
from jaxmsm.layouts.visits import as_records
from jaxmsm.model import Model, as_model, paths
from jaxmsm.model.labels import quoted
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
_FIRST_STATES = (None, "known", "estimate")


def build_panel(
    visits: Any, model: Any, first_state: str | None = None, lone: bool | None = None
) -> Panel:
    """Check visits against a model. Raise one `DataError` with every problem, or give the panel.

    Subjects with one visit are kept if that visit is in the likelihood, unless ``lone`` decides.
    If it keeps them, the visits are taken to be for a model that is already fitted.
    """
    if not (isinstance(first_state, str | None) and first_state in _FIRST_STATES):
        raise ValueError(f'first_state must be "known" or "estimate", not {first_state!r}.')
    model = as_model(model)
    records = as_records(visits, needs_state=not model.outcomes)
    model = checks.with_exact_states(model, records)
    checks.require_every_visit(records, model)
    shown, at, counts, problems = checks.usable_rows(records, model)

    grid, place = equal_times.distinct_times(records.time[at])
    at, place = _sort(records, model, shown, at, place)
    first = first_of_run(records.subject[at])
    tied = ~first & ~first_of_run(place)
    shown, flagged = shown[at], records.flagged[at]
    certain = flagged if records.certain is None else flagged | records.certain[at]
    scheduled = records.marks.get("scheduled", records.flagged)[at]
    if records.unchanged is not None:
        shown = np.where(records.unchanged[at] & ~first, np.roll(shown, 1), shown)
    covariates, conflicts = records.covariates, records.conflicts

    # A row that agrees with another at the same time adds nothing, or narrows a set.
    repeat = tied & ((shown & np.roll(shown, 1)) != 0)
    counts["duplicates"] = int(repeat.sum()) + records.counts.get("duplicates", 0)
    rows = records.origin_row[at]
    if repeat.any():
        kept = np.flatnonzero(~repeat)
        common = np.bitwise_and.reduceat(shown, kept)
        problems += checks.contradicting_sets(records, at[kept[common == 0]])
        shown = np.where(common != 0, common, shown[kept])
        flagged, certain, scheduled = (
            np.logical_or.reduceat(marks, kept) for marks in (flagged, certain, scheduled)
        )
        covariates, differing = merge_covariates(covariates, rows, repeat)
        conflicts = conflicts | {
            name: f"{records.who(at[i])} has two values of {quoted(name)} at time "
            f"{records.time[at[i]]:.12g} (one is in {records.row(at[i])})."
            for name, i in differing.items()
        }
        at = at[kept]
        place = place[kept]
        first = first[kept]
        tied = tied[kept]
        rows = np.arange(len(kept))

    estimates_first = bool(
        first_state == "estimate"
        or (model.outcomes and not paths.is_single(shown[first]).all())
        or (first_state is None and _first_records_in_doubt(model, shown, certain, first))
    )
    keeps_lone = (estimates_first or bool(model.outcomes)) if lone is None else lone
    misread = paths.misread(model)
    fallible = ~certain & (estimates_first | ~first) & misread.any()
    states, exact, found = checks.follow_paths(
        records, model, at, shown, flagged, first, tied, fallible, estimates_first, keeps_lone
    )
    marks = {"scheduled": scheduled} if "scheduled" in records.marks else {}
    if "entered" in records.marks:
        marks["entered"], wrong = checks.entry_times(records, at, first)
        found += wrong
    raise_any([*records.problems, *problems, *found])

    doubts = checks.unseen_beside_flags(model, states, exact, first) if flagged.any() else []

    # Later records of an absorbing state say nothing, unless they show how often it is misread.
    final = tuple(state for state in model.absorbing if not misread[model.index(state)].any())
    dated = tuple(state for state in final if state in model.exact)
    final = dated if model.outcomes else final
    ended = paths.is_single(states) & ((states & paths.as_set(model, final)) != 0)
    surplus = np.roll(ended, 1) & ~first
    alone = first & np.roll(first | surplus, -1)
    followed = (first & ~alone).any() or bool(lone and len(at))
    if keeps_lone:  # The likelihood has no chance of starting in a state whose entry is dated.
        alone &= ((states & ~paths.as_set(model, dated)) == 0) & (not lone)
    counts["after_absorbing"] = int(surplus.sum())
    counts["one_visit"] += int(alone.sum())
    kept = np.flatnonzero(~surplus & ~alone)
    if not followed:
        causes = " ".join([*_notes(records, counts), *checks.erased_states(records, model)])
        raise DataError(
            f"There is nothing to fit: no subject has two visits. {causes} Give one row for each "
            "visit, the first included, and check which columns hold the id, time and state."
        )
    source, time, counts["moved"] = equal_times.separate(grid[place[kept]], first[kept])
    kept = kept[source]
    first = first_of_run(records.subject[at[kept]])
    entries = at[kept[first]]

    lost = _notes(records, {kind: count for kind, count in counts.items() if _NOTES[kind][2]})
    if lost:
        warn(" ".join(lost + checks.erased_states(records, model)), DataWarning)
    panel = Panel(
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
        only_intervals=records.only_intervals,
        column_names=records.column_names,
        marks={name: values[kept] for name, values in marks.items()},
    )
    if np.isnan(panel.weights).any() or (panel.cluster is not None and panel.cluster.min() < 0):
        raise DataError("Some subjects have no weight or no cluster. Give it on all their rows.")
    if lone:
        return with_changes(panel, records.changes)
    panel = replace(panel, usual_range=oddities.usual_range(panel))
    if not records.as_recorded:
        doubts += oddities.stray_times(panel) + oddities.stray_entries(panel)
        raise_any(doubts + oddities.piled_dates(panel))
    return with_changes(panel, records.changes)


def _first_records_in_doubt(model: Model, shown: paths.Sets, certain: Bools, first: Bools) -> bool:
    """Say whether first records differ, and some can be wrong.

    Where all are the same, that state is what it took to enter the study.
    """
    followed = first & ~np.roll(first, -1)
    fallible = shown[followed & ~certain]
    return len(np.unique(shown[followed])) > 1 and (paths.behind(model, fallible) != fallible).any()


def _notes(records: VisitRows, counts: dict[str, int]) -> list[str]:
    """Say in sentences what was left out, merged or moved."""
    nouns = {} if records.missable is False else {"row": "wave"}
    return [
        sentence.format(counted(counts[kind], nouns.get(noun, noun)))
        for kind, (noun, sentence, _) in _NOTES.items()
        if counts.get(kind)
    ]


def _sort(
    records: VisitRows, model: Model, shown: paths.Sets, at: Ints, place: Ints
) -> tuple[Ints, Ints]:
    """Order visits by subject and time, and within a tie by the model or the path, not by rows."""
    key = records.subject[at] * (place.max(initial=0) + 1) + place
    order = np.argsort(key, kind="stable")
    key = key[order]
    follows = ~first_of_run(key)
    tied = np.flatnonzero(follows | np.roll(follows, -1))
    if len(tied) and not records.whole_paths:
        visits = at[order[tied]]
        rank = equal_times.order_in_ties(model, shown[visits], records.flagged[visits])
        order[tied] = order[tied][np.lexsort((shown[visits], rank, key[tied]))]
    return at[order], place[order]
