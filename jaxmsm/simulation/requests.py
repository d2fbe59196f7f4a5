"""Make a plan of the arguments of `Fit.simulate`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxmsm.data.panel import Panel
from jaxmsm.errors import DataError
from jaxmsm.model.arguments import as_initial, whole_number
from jaxmsm.model.labels import find, listed, text_of
from jaxmsm.prediction.stepwise import require_no_ageing
from jaxmsm.simulation import patterns
from jaxmsm.simulation.follow_up import continued
from jaxmsm.simulation.plans import Plan, distinct, of_study
from jaxmsm.simulation.schedules import draw_visits
from jaxmsm.simulation.sources import Source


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
    if panel is not None and planned is not None:
        chosen = None
        if n is not None:
            chosen = rng.choice(len(panel.ids), n, p=panel.weights / panel.weights.sum())
        if visits is None:
            planned = continued(planned, panel, chosen, rng)
        elif chosen is not None:
            planned = planned.of_subjects(chosen)
    if planned is not None and n is not None:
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


def _needed(source: Source) -> list[str]:
    return [
        *([] if source.terms is None else source.terms.variables),
        *filter(None, [source.process.centre_column]),
    ]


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
    return Plan(source, subjects, first, table, np.asarray(source.model.dated), records, *visits)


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
    table, row = distinct(table)
    return replace(plan, subjects=subjects, covariates=table, row=row).without_idle_rows()
