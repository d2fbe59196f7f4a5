"""A test of the Markov assumption for panel data.

Under that assumption, nothing seen up to an interval's first visit bears on it but the state then.
So each interval gets the time since the subject was first seen in its starting state, as a
covariate on that state's exits, and its coefficient has a Wald test. That time runs on within the
interval. The baselines are splines, since the misfit of a stiffer one would pass for memory.
"""

import logging
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxmsm.arrays import Unchecked
from jaxmsm.data.move_times import MoveTimes
from jaxmsm.data.panel import Panel
from jaxmsm.design.matrix import Design, build_design
from jaxmsm.design.terms import Column
from jaxmsm.errors import ConvergenceWarning, DataWarning, warn
from jaxmsm.estimators.continuous import Request, fit_family, settings
from jaxmsm.estimators.smooth import splines
from jaxmsm.model.labels import Label, typed
from jaxmsm.process.roles import Records
from jaxmsm.results.continuous import ContinuousFit
from jaxmsm.results.effects import Effects
from jaxmsm.results.fit import Fit
from jaxmsm.results.smooth import SmoothFit
from jaxmsm.results.subjects import data_of

_COLUMNS = ["from_state", "to_state", "estimate", "std_error", "p_value"]


def markov_test(
    fit: Fit, *, visits: Unchecked = None, progress: bool | None = None
) -> pd.DataFrame:
    """Test whether leaving a state depends on how long the subject has been seen in it.

    It refits the data with smooth baselines, the fit's covariates and any misclassification, so it
    is the same for every kind of fit. It detects a hazard that rises or falls with the time in a
    state, and differences between subjects that the covariates miss, and cannot tell those apart.
    It misses a dependence on the route to a state, and one that fades between two visits.

    Parameters
    ----------
    fit : Fit
        A custom fit's columns get proportional effects on every transition.
    visits : Visits or DataFrame, optional
        The fitted data, if the fit was loaded from a file.
    progress : bool, optional
        Show a progress bar. By default a terminal or a notebook gets one.

    Returns
    -------
    DataFrame
        A row for each exit from a state that can be entered, and in which somebody was seen and
        then followed: `from_state`, `to_state`, `estimate` (the log hazard ratio for one more unit
        of time), `std_error` and `p_value`. Those are NaN if the data leave them open. If a p-value
        is below 0.05, a logged line names the `sojourn` that lifts the assumption. It is also in
        the table's ``attrs["advice"]``. With strata, each has its own rows.

    Examples
    --------
    >>> import jaxmsm
    >>> fit = jaxmsm.fit_piecewise(jaxmsm.simulation.scenario(1, 500, seed=1), "1->2, 1->3, 2->3")
    >>> jaxmsm.markov_test(fit)[["from_state", "to_state"]]
       from_state  to_state
    0           2         3
    """
    table = effects_of_time_in_state(fit, visits, progress)
    if len(states := table["from_state"][table["p_value"] < 0.05].unique()):
        table.attrs["advice"] = f"The time in the state matters. {_remedy(fit, states)}"
        # It is an answer and no fault, so it must not stop a program that makes warnings errors.
        logging.getLogger("jaxmsm").warning(table.attrs["advice"])
    return table


def _remedy(fit: Fit, states: Iterable[Label]) -> str:
    if not fit._process.markov:
        return "The test is of a Markov model, and not of this fit, which may allow for that."
    stays = ", ".join(f'"{state}": "weibull"' for state in states)
    if isinstance(fit, ContinuousFit):
        return f"Refit with sojourn={{{stays}}}, or with a frailty."
    return f"A non-parametric fit has no time in a state. Use fit_smooth with sojourn={{{stays}}}."


def effects_of_time_in_state(
    fit: Fit, visits: Unchecked = None, progress: bool | None = None
) -> pd.DataFrame:
    """Give the table of `markov_test`, with no advice."""
    panel, design = data_of(fit, visits)
    if fit._strata is None:
        return _effects_among(fit, panel, design, progress)
    # Differences between the strata would pass for memory.
    each = [
        _effects_among(fit, x.panel, x.design, progress) for x in fit._strata.split(panel, design)
    ]
    table = pd.concat(each, keys=typed(fit._strata.labels), names=[fit._strata.column])
    return table.reset_index(level=0, allow_duplicates=True).reset_index(drop=True)


def _effects_among(
    fit: Fit, panel: Panel, design: Design | None, progress: bool | None
) -> pd.DataFrame:
    model, since = panel.model, first_seen(panel)
    seen = ~np.isnan(since).all(axis=0)
    tested = np.flatnonzero(np.isin(model.sources, model.targets) & seen[model.sources])
    if not len(tested):
        warn(
            "No transition can be tested for the Markov assumption. That needs a state that can "
            "be both entered and left, and subjects who are followed after they are seen in it.",
            DataWarning,
        )
        return Effects.none().table(model)[_COLUMNS]
    design = design or build_design(panel, None)[1]
    design = _WithTimeInState.of(design, panel, since[:, model.sources[tested]], tested)
    refit = with_smooth_baselines(fit, panel, design, progress)
    table = refit.coefficients().query("term == ''").reset_index(drop=True)
    return table.assign(estimate=table["estimate"].mask(table["status"] == "boundary"))[_COLUMNS]


def with_smooth_baselines(
    fit: Fit, panel: Panel, design: Design, progress: bool | None
) -> SmoothFit:
    """Fit the Markov model on which a test is made."""
    family = splines(panel, MoveTimes.of(panel), np.full(len(panel.model.transitions), np.nan))
    options = settings("smooth", 1e-6, 1000)
    # Visits that depend on the state would pass for memory, so a part that explains them is kept.
    kept = {part.option: True for part, _ in fit._process.having(Records) if part.explains_times}
    refit = fit_family(
        SmoothFit, panel, design, family, options, Request(kept, progress), quiet=True
    )
    if not refit.converged:
        warn("The test's fit did not converge, so its p-values are unreliable.", ConvergenceWarning)
    return refit


def first_seen(panel: Panel) -> np.ndarray:
    """Give [visits, states] when the present run of records of each state began, or NaN.

    It reads only records up to that visit. A set that holds the state keeps a run going.
    """
    position = np.arange(len(panel.time))[:, None]
    first = panel.first
    named = panel.recorded & (panel.recorded.sum(axis=1, keepdims=True) == 1)
    count = np.cumsum(named, axis=0)
    before = np.maximum.accumulate(np.where(first[:, None] | ~panel.recorded, count - named, 0))
    began = np.maximum.accumulate(np.where(named & (count - before == 1), position, 0))
    followed = (count > before) & ~np.roll(first, -1)[:, None]
    return np.where(followed, panel.time[began], np.nan)


@dataclass(frozen=True, eq=False, kw_only=True)
class _WithTimeInState(Design):
    """A design that ends in columns with no name: the time ``since``, [visits, columns], or 0."""

    fitted: Design
    since: np.ndarray

    @classmethod
    def of(cls, design: Design, panel: Panel, since: np.ndarray, transitions: np.ndarray) -> Design:
        terms, count = design.spec, len(transitions)
        slots = terms.slots
        if not terms.proportional:
            slots = np.arange(slots.size).reshape(slots.shape)
        added = np.full((count, slots.shape[1]), -1)
        added[np.arange(count), transitions] = slots.max(initial=-1) + 1 + np.arange(count)
        terms = replace(
            terms,
            columns=(*terms.columns, *[Column("", ())] * count),
            slots=np.vstack([slots, added]),
            centre=np.pad(terms.centre, (0, count)),
            spread=np.append(terms.spread, np.full(count, np.ptp(panel.span) / 4)),
            proportional=True,
            means=None if terms.means is None else np.pad(terms.means, (0, count)),
        )
        # Each visit's row has the time in the state at the next visit.
        spent = np.nan_to_num(np.roll(panel.time, -1)[:, None] - since) / terms.spread[-1]
        fixed = None if design.fixed is None else np.pad(design.fixed, ((0, 0), (0, count)))
        return cls(
            np.hstack([design.matrix, spent]),
            terms,
            fixed,
            design.values,
            fitted=design,
            since=since,
        )

    def at(self, times: np.ndarray, visit: np.ndarray) -> np.ndarray:
        others = self.fitted.at(times, visit)
        spent = np.nan_to_num(times - self.since[visit].T[:, None]) / self.spec.spread[-1]
        return np.vstack([np.broadcast_to(others, (len(others), *times.shape)), spent])

    def signature(self, visit: np.ndarray) -> list[Any]:
        return [*self.fitted.signature(visit), *self.since[visit].T]
