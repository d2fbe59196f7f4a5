"""What a fit says of any subjects: how likely their records are, and where they will be.

A forecast is the fit's own forward pass, carried on past the last visit. So it allows for every
record, for errors in them, for the time in the state and for what the history says of a frailty.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxmsm.arrays import Unchecked
from jaxmsm.core.continuous.states import StateSpace
from jaxmsm.design.changes import changing
from jaxmsm.design.covariates import variable
from jaxmsm.design.planned import Planned
from jaxmsm.errors import DataWarning, NoValueError, warn
from jaxmsm.fitting.likelihood import Likelihood
from jaxmsm.fitting.runtime import numerics
from jaxmsm.inference import forecast_slopes
from jaxmsm.inference.clocked_forecasts import chances_ahead
from jaxmsm.inference.through_jumps import follow
from jaxmsm.layouts.equal_times import tolerance
from jaxmsm.model.arguments import as_times
from jaxmsm.model.labels import listed
from jaxmsm.prediction.population import far_outside
from jaxmsm.prediction.tabulating import check_early_start, labels, share_of_time_past
from jaxmsm.prediction.uncertainty import STEP, Resampled, with_interval
from jaxmsm.results import posterior
from jaxmsm.results.at_maximum import maximum_of
from jaxmsm.results.fit import Fit
from jaxmsm.results.maximum import Maximum, as_vector
from jaxmsm.results.nonparametric import NonparametricFit
from jaxmsm.results.replicates import Estimate
from jaxmsm.results.subjects import Subjects, by_stratum, subjects_of

ChancesUnder = Callable[[Estimate], np.ndarray]
"""From an estimate to the chances of the states, [subjects, times, states]."""


def log_likelihoods(fit: Fit, visits: Unchecked = None) -> pd.Series:
    """Give each subject's log-likelihood under a fit. On held-out subjects, it scores the model.

    Like the fit's own, it is conditional on the first visit, unless that is in the likelihood. It
    is not weighted. Subjects who share a frailty share their centre's log-likelihood between them.
    A non-parametric fit gives minus infinity to a dated entry at a time at which it has no jump,
    and NaN to a subject who is seen past its follow-up.

    Parameters
    ----------
    fit : Fit
    visits : Visits or DataFrame, optional
        Any subjects, even with one visit. By default, those who were fitted.

    Returns
    -------
    Series
        By id.

    Examples
    --------
    >>> import jaxmsm
    >>> fit = jaxmsm.fit_piecewise(jaxmsm.simulation.scenario(1, 100, seed=1), "1->2, 1->3, 2->3")
    >>> len(jaxmsm.log_likelihoods(fit, jaxmsm.simulation.scenario(1, 20, seed=2)))
    20
    """
    subjects = subjects_of(fit, visits, new=True)
    values = np.empty(len(subjects.panel.ids))
    for own_fit, some, members in by_stratum(fit, subjects):
        values[members] = _log_likelihoods(own_fit, some)
    return pd.Series(values, pd.Index(subjects.panel.ids, name="id"), name="log_likelihood")


def _log_likelihoods(fit: Fit, subjects: Subjects) -> np.ndarray:
    panel = subjects.panel
    if not isinstance(fit, NonparametricFit):
        with numerics():
            at = posterior.evaluated(maximum_of(fit), subjects)
        return at.likelihood.by_subject(at.chain_values)
    values = follow(*fit._with_ratios(fit._estimate, subjects.design), panel, np.zeros(0))[0]
    values[panel.time[panel.last] > fit.follow_up[1] + tolerance(*fit.follow_up)] = np.nan
    return values


def forecast(
    fit: Fit,
    visits: Any,
    times: ArrayLike,
    *,
    level: float | None = None,
    hold: bool = False,
    new: bool | None = None,
    intervals: bool = True,
) -> pd.DataFrame:
    """Give each subject's chance of each true state at some times, given all their own records.

    The intervals are for the uncertainty of the fit: by the delta method, or from the replicates
    after `jaxmsm.bootstrap`.

    Parameters
    ----------
    fit : Fit
    visits : Visits or DataFrame
        Any subjects, even with one visit. None takes those who were fitted. Subjects of a centre
        that was fitted start from what its other subjects say of its frailty.
    times : number or array
        On the fit's own clock. A time before a subject's last visit has NaN: see `decode`. So has
        one past the follow-up of a non-parametric fit.
    level : float, optional
    hold : bool
        Keep the covariates that changed during the study at their last values. A fit with any needs
        it, since that is a scenario: the fit does not know how they will go on. The visits'
        `changes` may say how, also past the last visit.
    new : bool, optional
        For a loaded fit with a frailty by centre: whether these subjects are new, or were fitted.
        It is needed only where their visit times cannot tell, as with whole months.
    intervals : bool
        False gives the estimates alone, which is much faster.

    Returns
    -------
    DataFrame
        `id`, `time`, `state`, `estimate`, and any `std_error`, `ci_lower` and `ci_upper`. If some
        time is past the fit's follow-up, `past_follow_up` is the share of the time ahead that is.

    Examples
    --------
    >>> import jaxmsm
    >>> fit = jaxmsm.fit_piecewise(jaxmsm.simulation.scenario(1, 100, seed=1), "1->2, 1->3, 2->3")
    >>> patient = {"id": ["new", "new"], "time": [0, 2], "state": [1, 2]}
    >>> jaxmsm.forecast(fit, patient, 5)[["id", "time", "state"]]
        id  time  state
    0  new   5.0      1
    1  new   5.0      2
    2  new   5.0      3
    """
    subjects = subjects_of(fit, visits, open_ended=True, new=new)
    at = as_times(times)
    if not len(at):
        raise ValueError("forecast needs one time or more.")
    if not isinstance(hold, bool | np.bool_):
        raise ValueError(f"hold is True or False, and not {hold!r:.80}.")
    if not hold:
        _require_fixed_covariates(subjects)
    if not subjects.fitted:
        _warn_of_far_covariates(subjects)
    tables = []
    for own_fit, some, members in by_stratum(fit._at_level(level), subjects):
        start, steps = some.panel.time[some.panel.last].min(), isinstance(own_fit, NonparametricFit)
        check_early_start(start, own_fit.follow_up, steps, "A forecast starts at {:g},")
        table = _forecast(own_fit, some, at, intervals)
        tables.append(
            table.set_axis(np.flatnonzero(members).repeat(len(at) * len(fit.model.states)))
        )
    return pd.concat(tables).sort_index(kind="stable").reset_index(drop=True)


def forecaster(fit: Fit, subjects: Subjects, times: np.ndarray) -> ChancesUnder:
    """Prepare to forecast some subjects under any estimate. It needs `numerics`."""
    if isinstance(fit, NonparametricFit):
        return _through_jumps(fit, subjects, times)
    return _in_continuous_time(fit, subjects, times)


def _forecast(fit: Fit, subjects: Subjects, at: np.ndarray, intervals: bool) -> pd.DataFrame:
    panel, slack = subjects.panel, tolerance(*fit.follow_up)
    if panel.planned is not None and subjects.design is not None:
        subjects = subjects._replace(design=Planned.of(panel, subjects.design))
    known = at >= panel.time[panel.last, None] - slack
    if isinstance(fit, NonparametricFit):
        known &= at <= fit.follow_up[1] + slack
    with numerics():
        chances_under = forecaster(fit, subjects, at)

        def quantity(estimate: Any, _: np.ndarray) -> np.ndarray:
            return chances_under(estimate).reshape(1, -1)

        resampled = fit._draws and Resampled(fit._draws.estimates, fit._level, df=fit._df)
        errors = fit._errors_of(resampled, lambda estimate: estimate)  # type: ignore[arg-type, return-value]
        errors = errors if intervals and fit._moved is None else None
        values = with_interval(errors, quantity, at[:1], quantity(fit._present, at), 1.0)
    size, end = len(fit.model.states), fit._sample.span[1]
    if (known & (at > end + slack)).any():
        shares = share_of_time_past(end, panel.time[panel.last, None], at)
        values["past_follow_up"] = shares.repeat(size)[None]
    keys = {
        "id": panel.ids.repeat(len(at) * size),
        "time": np.tile(at.repeat(size), len(panel.ids)),
        "state": labels(fit.model, np.tile(np.arange(size), known.size)),
    }
    return pd.DataFrame(
        keys | {k: np.where(known.repeat(size), x[0], np.nan) for k, x in values.items()}
    )


def _require_fixed_covariates(subjects: Subjects) -> None:
    if subjects.design is None:
        return
    panel, terms = subjects.panel, subjects.design.spec
    if (names := terms.changing) is None:  # The fit's file does not say, so these subjects must.
        names = changing(panel, {name: variable(panel, name) for name in terms.for_rates})
    if names:
        raise NoValueError(
            f"{listed(names)} changed during the study, and the fit does not know how it will go "
            "on. Held at its last value, it can give risks that are far from the true ones. For "
            "risks, fit each subject's baseline value in its place. For the scenario in which it "
            "stays as it is, pass hold=True."
        )


def _warn_of_far_covariates(subjects: Subjects) -> None:
    panel = subjects.panel
    if subjects.design is not None:
        terms = subjects.design.spec
        numbers = {name: variable(panel, name) for name in terms.for_curves if name in terms.ranges}
        for sentence in far_outside(terms, {k: x[~np.isnan(x)] for k, x in numbers.items()}):
            warn(sentence, DataWarning)


def _through_jumps(fit: NonparametricFit, subjects: Subjects, times: np.ndarray) -> ChancesUnder:
    panel, design, ends = subjects.panel, subjects.design, subjects.panel.time[subjects.panel.last]
    if isinstance(design, Planned):
        panel, design = design.longer, design.whole

    def chances_under(estimate: Estimate) -> np.ndarray:
        curves, ratios = fit._with_ratios(estimate, design)
        return follow(curves, ratios, panel, times, ends)[1].swapaxes(0, 1)

    return chances_under


def _in_continuous_time(fit: Fit, subjects: Subjects, times: np.ndarray) -> ChancesUnder:
    """A replicate may need other hidden states than the fit has, and so another likelihood."""
    by_space: dict[StateSpace, ChancesUnder] = {}

    def chances_under(estimate: Estimate) -> np.ndarray:
        maximum = maximum_of(fit).at(as_vector(estimate))
        if (space := maximum.process.space) not in by_space:
            by_space[space] = _near(maximum, subjects, times, fit._sample.span)
        return by_space[space](estimate)

    return chances_under


def _near(
    maximum: Maximum, subjects: Subjects, times: np.ndarray, follow_up: tuple[float, float]
) -> ChancesUnder:
    panel = subjects.panel
    # Under exact stays, the forward pass stops at each last visit.
    reach = np.array([-np.inf]) if maximum.process.clocked else times
    posterior.require_possible(at := posterior.evaluated(maximum, subjects, ahead=reach))
    coarse = at.likelihood if maximum.process.clocked else _of_last_chains(at.likelihood)
    likelihood = posterior.fine_enough(coarse, maximum.vector)[0]
    near = 100 * STEP * np.abs(maximum.covariance.directions).max(initial=0.0)
    distinct, place = np.unique(times, return_inverse=True)

    def by_the_forward_pass(suited: Likelihood, vector: np.ndarray) -> np.ndarray:
        return suited.for_subjects(vector, lambda plain: after_last_visits(plain, vector))

    def after_last_visits(suited: Likelihood, vector: np.ndarray) -> np.ndarray:
        after, ahead = posterior.after_pieces(suited, vector), suited.study.ahead
        chances = posterior.at_visits(suited, after)[panel.last, None].repeat(len(distinct), 1)
        chances[ahead.subject, np.searchsorted(distinct, ahead.time)] = after[ahead.piece]
        return chances

    chances_at: Callable[[Likelihood, np.ndarray], np.ndarray] = by_the_forward_pass
    if maximum.process.clocked:
        likelihood, chances_at = chances_ahead(likelihood, maximum.vector, distinct)
        coarse = likelihood
    else:
        likelihood = posterior.with_enough_nodes(likelihood, maximum.vector, chances_at)

    fitted = cache(lambda suited: chances_at(suited, maximum.vector))
    slopes = cache(lambda: forecast_slopes.slopes(coarse, maximum.vector, distinct))
    exact = forecast_slopes.suits(coarse, len(distinct), follow_up)
    latest: list[np.ndarray] = []

    def change(step: np.ndarray) -> np.ndarray:
        """Give that of a tiny step. Coarse steps in time do for it, and its opposite undoes it."""
        if exact:
            return np.asarray(slopes() @ step)
        if latest and np.linalg.norm(step + latest[0]) < 1e-4 * np.linalg.norm(step):
            return -latest[1]
        latest[:] = step, chances_at(coarse, maximum.vector + step) - fitted(coarse)
        return latest[1]

    def chances_under(estimate: Estimate) -> np.ndarray:
        step = (vector := as_vector(estimate)) - maximum.vector
        if np.abs(step).max(initial=0.0) > near:
            return chances_at(likelihood.at(vector, False).likelihood, vector)[:, place]
        return np.asarray(fitted(likelihood) + (change(step) if step.any() else 0.0))[:, place]

    return chances_under


def _of_last_chains(likelihood: Likelihood) -> Likelihood:
    """Leave out what came before each subject's state was last certain."""
    study, panel = likelihood.study, likelihood.study.panel
    in_doubt = panel.last & (panel.states.sum(axis=1) > 1)
    pieces = np.concatenate([[0], study.ahead.piece, study.piece_at[in_doubt]])
    chosen = np.bincount(study.pieces.chain[pieces], minlength=study.n_chains) > 0
    if not likelihood.separable or chosen.all():
        return likelihood
    return likelihood.on(replace(likelihood.layout, chosen=chosen))
