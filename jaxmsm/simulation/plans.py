"""The design of a study to simulate: who is seen, when, and with which covariates."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxmsm.arrays import first_of_run, last_of_run, spread_out
from jaxmsm.data.panel import Panel, timed_entries
from jaxmsm.design.covariates import variable
from jaxmsm.design.terms import Profile
from jaxmsm.simulation import patterns
from jaxmsm.simulation.patterns import BLANK, Patterns
from jaxmsm.simulation.sources import Source

_PER_VISIT = ("subject", "time", "row", "pattern")


@dataclass(frozen=True, eq=False)
class Plan:
    """Planned visits, in order of subject and time.

    Attributes
    ----------
    subjects : DataFrame
        Each one's `id`, and any weight, cluster, time of entry or centre.
    first : [subjects, states]
        The chances of each first state, or None for those that the fit estimates.
    covariates : DataFrame
        Distinct rows, of which each visit has one ``row``.
    dated : int [some states]
        The states whose entries are recorded at their exact times.
    patterns : Patterns
        What records are like, of which each visit has one ``pattern``.
    """

    source: Source
    subjects: pd.DataFrame
    first: np.ndarray | None
    covariates: pd.DataFrame
    dated: np.ndarray
    patterns: Patterns
    subject: np.ndarray
    time: np.ndarray
    row: np.ndarray
    pattern: np.ndarray

    @cached_property
    def opens(self) -> np.ndarray:
        """The position of each subject's first visit."""
        return np.flatnonzero(first_of_run(self.subject))

    @cached_property
    def profile(self) -> Profile | None:
        if (terms := self.source.terms) is None:
            return None
        given = {name: self.covariates[name].array for name in terms.variables}
        given = {k: x if isinstance(x, pd.Categorical) else np.asarray(x) for k, x in given.items()}
        return Profile(terms, terms.fixed_parts(given), given, np.ones(len(self.covariates)))

    def of_visits(self, at: np.ndarray, **changes: Any) -> Self:
        return replace(self, **{name: getattr(self, name)[at] for name in _PER_VISIT} | changes)

    def visits_of(self, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """List some subjects' visits: each one's subject among those, and its place in the plan."""
        which, position = spread_out(np.bincount(self.subject)[chosen])
        return which, self.opens[chosen][which] + position

    def of_subjects(self, chosen: np.ndarray) -> Self:
        """Give the plan for some subjects, who may be repeated, with ids from 1."""
        subject, at = self.visits_of(chosen)
        subjects = self.subjects.take(chosen).reset_index(drop=True)
        subjects["id"] = np.arange(len(chosen)) + 1
        first = None if self.first is None else self.first[chosen]
        return self.of_visits(at, subject=subject, subjects=subjects, first=first)

    def without_idle_rows(self) -> Self:
        """Drop the blank rows that neither change a covariate nor end the follow-up."""
        needed = (self.pattern != BLANK) | first_of_run(self.row) | last_of_run(self.subject)
        return self.of_visits(np.flatnonzero(needed))


def of_study(source: Source, panel: Panel) -> Plan:
    """Give a study's own design. The time of a dated entry becomes that of a visit.

    Where the fit explains the times of visits, simulated subjects choose their own. A real visit
    that was not scheduled then stays only as a blank row, if a covariate changes there.
    """
    first, subjects = panel.first, {"id": panel.ids}
    subjects |= {"weight": panel.weights} if (panel.weights != 1).any() else {}
    subjects |= {} if panel.cluster is None else {"cluster": panel.cluster + 1}
    subjects |= {"entered": panel.marks["entered"][first]} if "entered" in panel.marks else {}
    if (effect := source.process.random_effect) is not None and effect.column is not None:
        groups, labels = effect.groups(panel)
        subjects[effect.column] = labels[groups]
    columns = {}
    for name, levels in ({} if source.terms is None else source.terms.variables).items():
        values = variable(panel, name)
        column = pd.Series(values if levels is None else values.set_categories(levels))
        # A value that the fit never needed may be missing, and a simulated path may need it.
        column = column.groupby(panel.subject).ffill().groupby(panel.subject).bfill()
        columns[name] = column.ffill().bfill()
    table, row = distinct(pd.DataFrame(columns, index=range(len(first))))
    known = None if panel.estimates_first else panel.states[first] * 1.0
    records, pattern = patterns.of_visits(panel, source.process), np.arange(len(first))
    if source.process.explains_times:
        pattern = np.where(records.scheduled[pattern], pattern, BLANK)
    visits = panel.subject, panel.time, row, pattern
    dated = np.flatnonzero(timed_entries(panel)[0])
    plan = Plan(source, pd.DataFrame(subjects), known, table, dated, records, *visits)
    return plan.without_idle_rows()


def distinct(table: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
    """Give a table's distinct rows, and which of them each row is."""
    if not len(table.columns):
        return table[:1], np.zeros(len(table), dtype=int)
    row = table.groupby(list(table), sort=False, observed=True, dropna=False).ngroup().to_numpy()
    return table.take(np.unique(row, return_index=True)[1]).reset_index(drop=True), row
