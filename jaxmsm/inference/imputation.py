"""Multiple imputation that draws on each subject's history (Bartlett and others 2015).

Values that are drawn from the other covariates alone know nothing of who moved, and pull a hazard
ratio towards 1. So each round fits the model, draws its parameters, and chooses among `proposals`
for each subject in proportion to the likelihood of their visits.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy.special import softmax

from jaxmsm.arrays import Bools, Floats, Unchecked, chunks
from jaxmsm.data.building import build_panel
from jaxmsm.data.panel import Panel
from jaxmsm.design import parsing
from jaxmsm.design.covariates import categories_of, clock_name, column_of, variable
from jaxmsm.design.matrix import rebuild_design
from jaxmsm.design.terms import Terms
from jaxmsm.errors import DataError, DataWarning, ModelError
from jaxmsm.estimators.smooth import fit_smooth
from jaxmsm.fitting.mixture import likelihood_of
from jaxmsm.fitting.runtime import numerics, progress_bar
from jaxmsm.inference import proposals
from jaxmsm.layouts.records import VisitRows
from jaxmsm.layouts.visits import Visits, as_records
from jaxmsm.model import as_model
from jaxmsm.model.arguments import whole_number
from jaxmsm.model.labels import quoted
from jaxmsm.process.process import first_state_for, formulas_of_parts
from jaxmsm.results.at_maximum import maximum_of
from jaxmsm.results.fit import Fit
from jaxmsm.results.maximum import Maximum
from jaxmsm.results.sampling import normal_draws
from jaxmsm.simulation.sources import draw

# The rounds before the first table, and from each table to the next.
_FIRST_ROUNDS, _ROUNDS_BETWEEN = 10, 2
# A number with no more values than this is imputed as a category, if each has enough subjects.
_MOST_LEVELS, _SUBJECTS_A_LEVEL = 10, 5
_VISITS_AT_ONCE = 500_000


def impute(
    visits: Unchecked,
    model: Unchecked,
    covariates: Unchecked,
    n: int = 20,
    *,
    seed: int | None = 0,
    estimator: Callable[..., Fit] = fit_smooth,
    progress: bool | None = None,
    **options: Any,
) -> list[Visits]:
    """Give completed copies of some visits, for `pool` to join the fits of.

    It fills in the covariates of the formula that are fixed for each subject, numbers or
    categories. Each is drawn given the other covariates, the state and the time at the first visit,
    and the subject's whole history under the model. That is right if a value is missing at random:
    by chance, or for a reason that those show. Drawn numbers stay within the range that was seen.

    Parameters
    ----------
    visits : Visits or DataFrame
    model : Model or str
    covariates : str or dict
        The formula that will be fitted, or a larger one. An effect that it lacks is weakened in the
        imputed tables.
    n : int
        The number of tables.
    seed : int or None
    estimator : function
        `fit_smooth`, `fit_parametric` or `fit_piecewise`.
    progress : bool, optional
    **options
        For the estimator, such as `cuts`, or `missing="carry"` for covariates that change.

    Returns
    -------
    list of Visits
        See `pool` for an example.
    """
    count = whole_number("n", n, 1)
    rng = np.random.default_rng(None if seed is None else whole_number("seed", seed, 0))
    records = as_records(visits, needs_state=not as_model(model).outcomes)
    panel = build_panel(records, model, first_state_for(options, options.get("first_state")))
    study = _Study.of(panel, records, covariates, options, rng)
    tables, fit = [], None
    rounds = _FIRST_ROUNDS + _ROUNDS_BETWEEN * (count - 1)
    with (
        progress_bar(progress, "Imputing", total=rounds, unit="round") as bar,
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore", DataWarning)  # The fits of the tables will say the same.
        for done in range(1, rounds + 1):
            settings = options | ({} if fit is None else {"init": fit})
            fit = estimator(
                study.completed(), model, covariates=covariates, progress=False, **settings
            )
            study.redraw(fit, rng)
            if done >= _FIRST_ROUNDS and (done - _FIRST_ROUNDS) % _ROUNDS_BETWEEN == 0:
                tables.append(study.completed())
            bar.update()
    return tables


@dataclass(eq=False)
class _Covariate:
    """Each subject's first value, or its code among the ``levels``, with any ``lacking`` one drawn.

    It is ``incomplete`` if it is fixed for each subject, and some cell is empty.
    """

    column: Any
    levels: pd.Index | None
    values: Floats
    lacking: Bools
    incomplete: bool

    @classmethod
    def of(cls, panel: Panel, name: str, rng: np.random.Generator) -> "_Covariate":
        given = variable(panel, name)
        levels = given.categories if isinstance(given, pd.Categorical) else None
        categories_of(panel, name, given, declared=False)
        numbers = pd.Series(
            given if levels is None else np.where(given.codes < 0, np.nan, given.codes)
        )
        by_subject = numbers.groupby(panel.subject)
        values = by_subject.first().to_numpy(copy=True)
        if (lacking := np.isnan(values)).all():
            raise DataError(f"Nobody has a value of {quoted(name)}. Remove it from the formula.")
        values[lacking] = rng.choice(values[~lacking], lacking.sum())
        incomplete = bool(by_subject.nunique().max() == 1 and numbers.isna().any())
        return cls(column_of(panel, name).name, levels, values, lacking, incomplete)

    @property
    def is_discrete(self) -> bool:
        seen = self.values[~self.lacking]
        most = min(_MOST_LEVELS, len(seen) / _SUBJECTS_A_LEVEL)
        return self.levels is not None or len(np.unique(seen)) <= max(most, 2)

    def as_predictors(self) -> Floats:
        if self.levels is None:
            return self.values[:, None]
        return np.eye(len(self.levels))[self.values.astype(int), 1:]

    def as_cells(self, values: Floats) -> Any:
        if self.levels is None:
            return values
        return pd.Categorical.from_codes(np.nan_to_num(values, nan=-1).astype(int), self.levels)


@dataclass(eq=False)
class _Study:
    """The visits, and the present values of the formula's ``covariates``."""

    panel: Panel
    records: VisitRows
    covariates: list[_Covariate]

    @classmethod
    def of(
        cls, panel: Panel, records: VisitRows, formula: Unchecked, options: dict[str, Any],
        rng: np.random.Generator,
    ) -> "_Study":  # fmt: skip
        if (panel.people != 1).any():
            raise DataError(
                "A row with a frequency stands for several people, who would all get one value. "
                "Repeat the rows with ids of their own."
            )
        expressions = parsing.parse(formula, panel.model, formulas_of_parts(panel, options))[2]
        names = dict.fromkeys(name for x in expressions.values() for name in x.variables)
        each = [_Covariate.of(panel, name, rng) for name in names if name != clock_name(panel)]
        changed = [] if records.changes is None else list(records.changes.values)
        for covariate in each:
            covariate.incomplete &= covariate.column not in changed
        if not any(covariate.incomplete for covariate in each):
            raise DataError(
                "No covariate of the formula is both fixed for each subject and missing. For one "
                'that changes, pass missing="carry" to the estimator, or use its baseline value.'
            )
        return cls(panel, records, each)

    def completed(self) -> Visits:
        """Give the visits with the present values. Subjects who are not fitted have none."""
        records, table = self.records, self.records.covariates.copy()
        place = np.append(pd.Index(self.panel.ids).get_indexer(pd.Index(records.ids)), -1)
        subject = np.full(len(table), -1)
        subject[records.origin_row] = place[records.subject]
        for covariate in (x for x in self.covariates if x.incomplete):
            table[covariate.column] = covariate.as_cells(
                np.append(covariate.values, np.nan)[subject]
            )
        return Visits.__new__(Visits)._hold(replace(records, covariates=table))

    def redraw(self, fit: Fit, rng: np.random.Generator) -> None:
        """Draw each covariate in turn, under one draw of the fit's parameters."""
        maximum = maximum_of(fit, "Imputation")
        if maximum.process.random_effect and not maximum.process.random_effect.personal:
            raise ModelError("Impute with the centre as a covariate, and not as a frailty.")
        if not (fit.converged and maximum.has_errors):
            raise ModelError(
                "The model for imputing did not converge. Give it fewer terms, or `priors`."
            )
        maximum = maximum.at(normal_draws(maximum, 1, rng)[0])
        panel, terms = cast(Panel, fit._panel), cast(Terms, fit._effects.terms)
        place = pd.Index(self.panel.ids).get_indexer(pd.Index(panel.ids))
        for covariate in (x for x in self.covariates if x.incomplete and x.lacking[place].any()):
            lacking = covariate.lacking[place]
            propose = proposals.among_levels if covariate.is_discrete else proposals.among_numbers
            values, logs = propose(
                covariate.values[place], lacking, self._predictors(covariate)[place], rng
            )
            subjects = np.flatnonzero(lacking)
            at_once = _VISITS_AT_ONCE * len(panel.ids) // (len(panel.time) * values.shape[1])
            for some in chunks(len(subjects), at_once):
                copies = _with(
                    panel.take(subjects[some].repeat(values.shape[1])),
                    covariate,
                    values[some].ravel(),
                )
                logs[some] += _log_likelihoods(maximum, copies, terms).reshape(-1, values.shape[1])
            covariate.values[place[subjects]] = values[
                range(len(values)), draw(softmax(logs, axis=1), rng)
            ]
            panel = _with(panel, covariate, covariate.values[place])

    def _predictors(self, of: _Covariate) -> Floats:
        """Give a constant, the other covariates, and what the likelihood takes as given."""
        panel = self.panel
        others = (x.as_predictors() for x in self.covariates if x is not of)
        at_entry = panel.time[panel.first], panel.shown[panel.first][:, 1:], np.log(panel.weights)
        columns = np.column_stack([*others, *at_entry])
        columns = columns[:, np.ptp(columns, axis=0) > 1e-9 * np.abs(columns).max(axis=0)]
        return np.insert((columns - columns.mean(axis=0)) / columns.std(axis=0), 0, 1.0, axis=1)


def _with(panel: Panel, covariate: _Covariate, values: Floats) -> Panel:
    """Give each subject another value of a covariate."""
    table = panel.covariates.copy(deep=False)
    table[covariate.column] = covariate.as_cells(values[panel.subject])
    return replace(panel, covariates=table)


def _log_likelihoods(maximum: Maximum, panel: Panel, terms: Terms) -> Floats:
    with numerics():
        likelihood = likelihood_of(*rebuild_design(panel, terms, "refuse"), maximum.process)
        at = likelihood.at(maximum.vector, matrices=False)
    return at.likelihood.by_subject(at.chain_values)
