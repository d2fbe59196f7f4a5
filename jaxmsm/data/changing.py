"""Give a panel the covariates that change between its visits.

Each change becomes a row at which nothing is seen, so that the next stretch of time has other
covariates. Every likelihood, check and simulation then takes it as it takes a blank visit.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxmsm.arrays import Bools, Ints, first_of_run, last_of_run
from jaxmsm.data.panel import Panel, between_visits
from jaxmsm.errors import DataError, DataWarning, warn
from jaxmsm.layouts.equal_times import tolerance
from jaxmsm.layouts.records import Changes, subject_name
from jaxmsm.model.arguments import is_living
from jaxmsm.model.labels import find, listed, quoted, text_of
from jaxmsm.problems import counted

# So many changes that change nothing are no chance.
_MANY = 5


def with_changes(panel: Panel, changes: Changes | None) -> Panel:
    """Apply the changes up to each last visit, keep the later ones as planned, and count both."""
    if changes is None:
        return panel
    for name in changes.values:
        if find(name, list(panel.measured)):
            raise DataError(f"{quoted(name)} is an outcome, and `changes` takes only covariates.")
    counts, notes = {}, []
    if changes.unknown:
        counts["changes_unknown"] = len(changes.unknown)
        notes.append(
            f"Left out the changes of {counted(len(changes.unknown), 'id')} that no visit has."
        )
        warn(f"{notes[0][:-1]}: {listed(changes.unknown, 5)}.", DataWarning)
    changes, subject = _of_subjects(panel, changes)
    slack = tolerance(panel.time.min(), panel.time.max())
    early = changes.time < panel.time[panel.first][subject] - slack
    late = changes.time > panel.time[panel.last][subject] + slack
    counts |= {"changes_before": int(early.sum()), "changes_after": int(late.sum())}
    if early.any():
        notes.append(f"Took {counted(early.sum(), 'change')} before a first visit to hold from it.")
    if late.any():
        notes.append(
            f"Only a forecast reads the {counted(late.sum(), 'change')} after a last visit."
        )
    changed = _inserted(panel, changes.take(~late), subject[~late], between_visits(panel))
    inside = ~late & (changes.time > panel.time[panel.first][subject] + slack)
    _require_some_change(changed, changes.take(inside))
    return replace(
        changed,
        planned=changes.take(late) if late.any() else None,
        notes=(*panel.notes, *notes),
        counts=panel.counts | {kind: count for kind, count in counts.items() if count},
    )


def _require_some_change(panel: Panel, changes: Changes) -> None:
    """Refuse visits that say "ever treated" from the start, and so credit the wait to treatment."""
    for name, count in changes.values.count().items():
        column = panel.covariates[name]
        is_fixed = column.groupby(panel.subject).nunique(dropna=False).max() == 1
        if count >= _MANY and is_fixed and column.nunique() > 1:
            raise DataError(
                f"All {count:,} changes of {quoted(name)} repeat the value that the visits give "
                f"from the start. Put the value before the change in the visits, such as 0 for "
                f"untreated."
            )


def with_planned(panel: Panel) -> Panel:
    """Give the panel with a row for each planned change too, in any state that can be reached."""
    if panel.planned is None:
        return panel
    return _inserted(
        panel, *_of_subjects(panel, panel.planned), panel.states @ panel.model.reachable
    )


def with_blank_visits(panel: Panel, time: float, possible: Bools) -> Panel:
    """Follow everyone up to a time, with nothing seen but that no dated move has happened."""
    count = len(panel.ids)
    nothing = Changes(panel.ids, np.full(count, time), pd.DataFrame(index=range(count)), [])
    return _inserted(panel, nothing, np.arange(count), possible)


def _of_subjects(panel: Panel, changes: Changes) -> tuple[Changes, Ints]:
    """Give the changes of the panel's subjects in order, and whose each is."""
    subject = pd.Index(panel.ids).get_indexer(pd.Index(changes.ids))
    order = np.lexsort((changes.time, subject))
    order = order[subject[order] >= 0]
    changes, subject = changes.take(order), subject[order]
    for name, count in changes.values.groupby([subject, changes.time]).nunique().items():
        for who, time in count.index[count > 1][:1]:
            raise DataError(
                f"{subject_name(panel.ids[who])} has two values of {quoted(name)} in `changes` at "
                f"time {time:.12g}. Keep one."
            )
    return changes, subject


def _inserted(panel: Panel, changes: Changes, subject: Ints, possible: Bools) -> Panel:
    """Add a row for each change that is at no visit, with the states ``possible`` by then."""
    n_visits, slack = len(panel.time), tolerance(panel.time.min(), panel.time.max())
    who = np.append(panel.subject, subject)
    when = np.append(panel.time, np.maximum(changes.time, panel.time[panel.first][subject]))
    # A change comes after a visit at the same time, also if rounding has put it just before.
    order = np.lexsort((when + slack * (np.arange(len(when)) >= n_visits), who))
    who, when, is_visit = who[order], when[order], order < n_visits
    opens = is_visit | (np.diff(when, prepend=-np.inf) > slack)
    closes, added = last_of_run(np.cumsum(opens)), ~is_visit[opens]
    visit = np.maximum.accumulate(order * is_visit)

    rows = panel.of_visits(visit[opens])
    covariates = rows.covariates
    for name in panel.measured:
        column = covariates.columns[find(name, [*map(text_of, covariates.columns)])[0]]
        covariates[column] = covariates[column].mask(added)
    for name, given in changes.values.items():
        at_visits = panel.covariates.get(name, given[:0].reindex(range(n_visits)))
        values = _joined(at_visits, given)
        source = _latest(values, order, who, visit, panel.subject)
        covariates[name] = values.take(source[closes]).array
    marks = {
        name: np.where(added, np.nan, x) if name == "entered" else x
        for name, x in rows.marks.items()
    }
    return replace(
        rows,
        time=when[opens],
        given_time=np.where(added, when[opens], rows.given_time),
        states=np.where(added[:, None], possible[visit[opens]], rows.states),
        recorded=np.where(added[:, None], is_living(panel.model), rows.recorded),
        exact=rows.exact & ~added,
        fallible=rows.fallible & ~added,
        marks=marks | {"added": added | rows.added},
    )


def _joined(at_visits: pd.Series, given: pd.Series) -> pd.Series:
    """Put a covariate's values at the visits and at its changes end to end, as one type."""
    if isinstance(at_visits.dtype, pd.CategoricalDtype):
        levels = dict.fromkeys([*at_visits.cat.categories, *given.dropna()])
        return pd.Series(pd.Categorical([*at_visits, *given], list(levels)))
    both = pd.concat([at_visits, given], ignore_index=True)
    if both.dtype == object and not any(isinstance(x, str) for x in both.unique()):
        return pd.to_numeric(both.map({True: 1, False: 0}).fillna(both))
    return both


def _latest(values: pd.Series, order: Ints, who: Ints, visit: Ints, subject: Ints) -> Ints:
    """Give the position among the values of the one that holds after each row in the ``order``.

    A change holds until the next, or until the visits themselves show another value than before.
    """
    n_visits, codes = len(subject), pd.factorize(values)[0]
    known = np.flatnonzero(codes[:n_visits] >= 0)
    is_news = np.append(np.zeros(n_visits, dtype=bool), codes[n_visits:] >= 0)
    is_news[known] = first_of_run(codes[known]) & ~first_of_run(subject[known])
    latest = order[
        np.maximum.accumulate(np.arange(len(order)) * (is_news[order] | first_of_run(who)))
    ]
    return np.where(latest >= n_visits, latest, visit)
