"""The design of a study to simulate: who is seen, when, and with which covariates."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxmsm.arrays import first_of_run, last_of_run, spread_out
from jaxmsm.data.panel import Panel
from jaxmsm.design.covariates import variable
from jaxmsm.design.terms import Profile
from jaxmsm.errors import DataError
from jaxmsm.model.arguments import as_initial, can_leave, whole_number
from jaxmsm.model.labels import find, listed, text_of
from jaxmsm.prediction.stepwise import require_no_ageing
from jaxmsm.simulation import patterns
from jaxmsm.simulation.patterns import BLANK, Patterns
from jaxmsm.simulation.schedules import draw_visits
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
    patterns : Patterns
        What records are like, of which each visit has one ``pattern``.
    """

    source: Source
    subjects: pd.DataFrame
    first: np.ndarray | None
    covariates: pd.DataFrame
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
    table, row = _distinct(pd.DataFrame(columns, index=range(len(first))))
    known = None if panel.estimates_first else panel.states[first] * 1.0
    records, pattern = patterns.of_visits(panel, source.process), np.arange(len(first))
    if source.process.explains_times:
        pattern = np.where(records.scheduled[pattern], pattern, BLANK)
    visits = panel.subject, panel.time, row, pattern
    return Plan(source, pd.DataFrame(subjects), known, table, records, *visits).without_idle_rows()


def as_asked(
    source: Source, panel: Panel | None, rng: np.random.Generator, n: Any, visits: Any,
    initial: Any, covariates: Any, paths: bool,
) -> Plan:  # fmt: skip
    """Take the arguments of `Fit.simulate`. Whatever they leave open is as in the study."""
    curves = source.curves
    planned = None if panel is None else of_study(source, panel)
    if (
        n is None
        and isinstance(covariates, pd.DataFrame)
        and (planned is None or len(covariates) != len(planned.subjects))
    ):
        n = len(covariates)
    if planned is None and (n is None or (visits is None and not paths)):
        raise DataError(
            "A loaded fit holds no subjects. Give n and visits, such as visits=[0, 1, 2]."
        )
    if n is not None:
        n = whole_number("n", n, 1)
    if planned is not None and n is not None:
        weights = planned.subjects.get("weight", np.ones(len(planned.subjects)))
        planned = planned.of_subjects(rng.choice(len(weights), n, p=weights / weights.sum()))
        sampled = [name for name in ("weight", "cluster") if name != source.process.centre_column]
        planned = replace(planned, subjects=planned.subjects.drop(columns=sampled, errors="ignore"))
    if planned is None or visits is not None:
        count = n if planned is None else len(planned.subjects)
        times = draw_visits([curves.origin, curves.end] if visits is None else visits, rng, count)
        planned = _on_schedule(source, planned, times, keeps_first=n is None)
    plan = planned if covariates is None else _with_covariates(planned, covariates)
    if source.terms is not None:
        reset = [] if covariates is None else [*map(text_of, covariates)]
        held = {
            name: longest
            for name, longest in source.terms.ageing.items()
            if panel is None or visits is not None or find(name, reset)
        }
        require_no_ageing(held, (plan.time - plan.time[plan.opens][plan.subject]).max())
    if lacking := [
        x for x in _needed(source) if x not in plan.covariates and x not in plan.subjects
    ]:
        raise DataError(f"A loaded fit holds no subjects. Give {listed(lacking)} in `covariates`.")
    if initial is not None:
        first = np.tile(as_initial(source.model, initial), (len(plan.subjects), 1))
        plan = replace(
            plan, first=first, subjects=plan.subjects.drop(columns="entered", errors="ignore")
        )
    return plan


def continued(plan: Plan, panel: Panel, rng: np.random.Generator) -> Plan:
    """Give those who reached an absorbing state the visits that they might otherwise have had.

    Their follow-up stopped because of what happened to them, and a simulated subject's must not. So
    each takes the later visits of someone who was followed for longer, until that is someone who
    was censored. This draws the end from the Kaplan-Meier estimate of the censoring (Efron 1967).
    The plan is that of the ``panel``, once or several times over.
    """
    ended = ~(panel.states[panel.last] @ can_leave(panel.model))
    dated, n = panel.exact[panel.last], len(panel.ids)
    lasts = np.append(plan.opens[1:], len(plan.time)) - 1
    starts, ends = plan.time[plan.opens], plan.time[lasts]
    # Follow-up may end at a set time, or a set time after entry.
    if ended.all() or np.std(ends[:n][~ended]) <= np.std((ends - starts)[:n][~ended]):
        starts = 0 * starts
    order = np.argsort((ends - starts)[:n])
    counts = np.bincount(plan.subject)
    who = np.flatnonzero(np.resize(ended, len(starts)))
    reached = ends - starts
    is_visit = np.ones(len(plan.time), dtype=bool)
    is_visit[lasts] = ~np.resize(dated & ended, len(starts)) | (counts == 1)
    added = [
        (np.flatnonzero(is_visit), plan.subject[is_visit], plan.time[is_visit], plan.row[is_visit])
    ]
    while len(who):
        shorter = np.searchsorted((ends - starts)[order], reached[who], side="right")
        alone = who[shorter == n]
        who, shorter = (x[shorter < n] for x in (who, shorter))
        added.append((lasts[alone], alone, reached[alone] + starts[alone], plan.row[lasts[alone]]))
        donor = order[rng.integers(shorter, n)]
        which, at = plan.visits_of(donor)
        taker, since = who[which], plan.time[at] - starts[plan.subject[at]]
        taken = is_visit[at] & (since > reached[taker])
        added.append(
            (at[taken], taker[taken], (since + starts[taker])[taken], plan.row[lasts[taker[taken]]])
        )
        reached[who] = (ends - starts)[donor]
        who = who[ended[donor]]
    at, subject, time, row = map(np.concatenate, zip(*added, strict=True))
    curves = plan.source.curves
    time = np.minimum(time, curves.end if curves.steps else panel.time.max())
    order = np.lexsort((time, subject))
    return plan.of_visits(at[order], subject=subject[order], time=time[order], row=row[order])


def _needed(source: Source) -> list[str]:
    return [
        *([] if source.terms is None else source.terms.variables),
        *filter(None, [source.process.centre_column]),
    ]


def _distinct(table: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
    """Give a table's distinct rows, and which of them each row is."""
    if not len(table.columns):
        return table[:1], np.zeros(len(table), dtype=int)
    row = table.groupby(list(table), sort=False, observed=True, dropna=False).ngroup().to_numpy()
    return table.take(np.unique(row, return_index=True)[1]).reset_index(drop=True), row


def _on_schedule(source: Source, study: Plan | None, times: np.ndarray, keeps_first: bool) -> Plan:
    """Give the plan for other visits, at which everyone has the covariates of their first."""
    subject, column = np.nonzero(~np.isnan(times))
    subjects = pd.DataFrame({"id": np.arange(len(times)) + 1})
    table = pd.DataFrame(index=range(1))
    row, first = np.zeros(len(times), dtype=int), None
    if study is not None:
        subjects = study.subjects.drop(columns="entered", errors="ignore")
        table, row = study.covariates, study.row[study.opens]
    estimated = source.process.estimates_first
    if not estimated and study is not None and keeps_first:
        first = study.first
    elif not estimated:
        starts, place = np.unique(
            times[:, 0] if source.curves.mixed_entry else 0 * times[:, 0], return_inverse=True
        )
        first = np.array([*map(source.curves.initial_at, starts)])[place]
    records = patterns.of_schedule(source.process, None if study is None else study.patterns)
    pattern = np.where((column > 0) | estimated, 1, 0)
    visits = subject, times[subject, column], row[subject], pattern
    return Plan(source, subjects, first, table, records, *visits)


def _with_covariates(plan: Plan, covariates: Any) -> Plan:
    """Set some covariates for each subject. Any others stay as they are."""
    n = len(plan.subjects)
    terms = plan.source.terms
    centre = plan.source.process.centre_column
    if not isinstance(covariates, pd.DataFrame | Mapping):
        raise DataError("covariates is a DataFrame with a row for each subject, or a dict.")
    given = {text_of(name): values for name, values in covariates.items()}
    if wrong := [name for name, values in given.items() if np.ndim(values) and len(values) != n]:
        raise DataError(
            f"covariates needs one value of {listed(wrong)}, or one for each of {n:,} subjects."
        )
    table = plan.covariates.take(plan.row).reset_index(drop=True)
    subjects, needed = plan.subjects.copy(), _needed(plan.source)
    for name, values in given.items():
        column = pd.Series(values if np.ndim(values) else [values] * n).reset_index(drop=True)
        matches = [needed[k] for k in find(name, needed)]
        if not matches and isinstance(covariates, Mapping):
            raise DataError(
                f"{listed([name])} is not a covariate of this fit, which has "
                f"{listed(needed) or 'none'}."
            )
        if not matches and name in (
            "id",
            "time",
            "state",
            "hidden_state",
            *plan.source.process.measured,
        ):
            raise DataError(f'The visits have their own column "{name}". Drop or rename that one.')
        if not matches or centre in matches:
            subjects[centre if matches else name] = column
        for fitted in (x for x in matches if terms is not None and x in terms.variables):
            codes, values = pd.factorize(column, use_na_sentinel=False)
            table[fitted] = terms.as_column(fitted, list(values))[codes[plan.subject]]  # type: ignore[union-attr]
    table, row = _distinct(table)
    return replace(plan, subjects=subjects, covariates=table, row=row).without_idle_rows()
