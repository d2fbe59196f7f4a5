"""Fit constant or piecewise-constant intensities by maximum likelihood."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxmsm.core.continuous.study import Clock
from jaxmsm.data.building import build_panel
from jaxmsm.data.chains import Inputs, arrange
from jaxmsm.data.crude import crude_counts
from jaxmsm.data.panel import Panel
from jaxmsm.data.pieces import check_cuts
from jaxmsm.data.recording import recording_of
from jaxmsm.design.matrix import Design, build_design
from jaxmsm.errors import ConvergenceWarning, warn
from jaxmsm.estimators.assembly import common_fields
from jaxmsm.estimators.piecewise_curvature import covariance_and_drift
from jaxmsm.fitting.likelihood import Layout, Likelihood
from jaxmsm.fitting.loop import Status
from jaxmsm.fitting.runtime import numerics
from jaxmsm.model.arguments import positive_number, whole_number
from jaxmsm.process.piecewise import Piecewise
from jaxmsm.results import cautions
from jaxmsm.results.effects import Effects
from jaxmsm.results.piecewise import PiecewiseFit, Rates
from jaxmsm.results.piecewise_limits import RUNS_OFF, STILL
from jaxmsm.results.recording import FittedRecording
from jaxmsm.results.replicates import Estimate
from jaxmsm.results.sample import last_seen
from jaxmsm.solvers.newton import maximise
from jaxmsm.solvers.objectives.piecewise import PiecewiseObjective, PiecewiseStudy


def fit_piecewise(
    visits: Any,
    model: Any,
    *,
    cuts: ArrayLike | None = None,
    covariates: str | Mapping[Any, str] | None = None,
    shared: Mapping[str, Sequence[Any]] | None = None,
    missing: str = "raise",
    first_state: str = "known",
    tol: float = 1e-6,
    max_iter: int = 1000,
) -> PiecewiseFit:
    """Fit a Markov model whose intensities are constant between cuts. It may have loops.

    Parameters
    ----------
    visits : Visits or DataFrame
    model : Model or str
    cuts : list of numbers, optional
        The times at which the intensities change. By default they never do.
    covariates, shared, missing
        Proportional effects on the intensities, as in `fit_cox`.
    first_state : "known" or "estimate"
        By default the likelihood is conditional on each first visit, taken as true. `"estimate"`
        fits the `initial_probabilities` too, so that a first visit may be wrong, or a state set.
    tol : float
        The fit has converged when no score, divided by the number of subjects, exceeds this.
    max_iter : int
        The most updates to make.

    Returns
    -------
    PiecewiseFit
        With standard errors from the Hessian, and delta-method intervals in every table.

    Examples
    --------
    Three deaths in twelve years at risk:

    >>> import jaxmsm
    >>> import pandas as pd
    >>> visits = pd.DataFrame({
    ...     "id": [1, 1, 2, 2, 3, 3, 4, 4],
    ...     "time": [0, 1, 0, 2, 0, 4, 0, 5],
    ...     "state": ["alive", "dead"] * 3 + ["alive", "alive"],
    ... })
    >>> fit = jaxmsm.fit_piecewise(visits, jaxmsm.Model("alive->dead", exact=["dead"]))
    >>> fit.intensities()[["estimate", "std_error"]].round(3)
       estimate  std_error
    0      0.25      0.144
    """
    tol, max_iter = positive_number("tol", tol), whole_number("max_iter", max_iter, 0)
    panel, design = build_design(
        build_panel(visits, model, first_state), covariates, shared=shared, missing=missing
    )
    times = check_cuts(cuts, panel)
    study, clusters = _arrange(panel, design, times), panel.independent_units
    with numerics():
        objective = PiecewiseObjective(study, panel.weights)
        solution = maximise(objective, tol, max_iter)
        point = solution.point.parameters
        score = objective.score(point)
        covariance, drift, design_effects = covariance_and_drift(objective, point, clusters)
        moves = objective.expected_moves(point)

    # The search used weights of mean 1.
    weight, count = panel.weights.mean(), objective.n_rates
    values = solution.log_likelihoods * weight
    optimism = None
    if clusters is None:
        covariance = covariance / weight
    else:
        optimism = (
            design_effects.sum() * weight / panel.unit_weight + len(point) - len(design_effects)
        )
    rates, beta, logits = _split(study, point)
    own = slice(count, count + len(beta))
    runs_off = np.abs(drift * objective.reach) > RUNS_OFF
    status = np.select([runs_off, np.isnan(np.diag(covariance))], ["infinite", "boundary"], "ok")
    effects = Effects(
        design.spec, beta, covariance[own, own], score[own] * weight, tuple(status[own].tolist())
    )
    # The covariance holds any drift fixed, which says nothing of a logit that moves with it.
    steady = np.where(np.abs(drift[own.stop :]) > STILL, np.nan, 1.0)
    of_logits = covariance[own.stop :, own.stop :] * np.outer(steady, steady)
    options = {"method": "piecewise", "tol": tol, "max_iter": max_iter}
    fit = PiecewiseFit(
        **common_fields(panel, replace(solution, log_likelihoods=values), options, design, effects),
        _rates=Rates(times, rates, covariance, drift),
        _recording=FittedRecording(recording_of(panel), panel.estimates_first, logits, of_logits),
        _optimism=optimism,
        _risk_sets=last_seen(panel),
    )
    return _with_cautions(fit, solution.status, moves * weight)


def refitter(
    fit: PiecewiseFit, panel: Panel, design: Design
) -> Callable[[np.ndarray, np.ndarray], tuple[Estimate, bool]]:
    """Refit with the fit's cuts, from crude rates and so never from the fit's own zeros."""
    study = _arrange(panel, design, fit.cuts)
    return partial(_refit, study, fit._recording, fit.options["tol"], fit.options["max_iter"])


def _refit(
    study: PiecewiseStudy, recording: FittedRecording, tol: float, max_iter: int,
    weights: np.ndarray, initial: np.ndarray,
) -> tuple[Estimate, bool]:  # fmt: skip
    with numerics():
        solution = maximise(PiecewiseObjective(study, weights), tol, max_iter)
    rates, beta, logits = _split(study, solution.point.parameters)
    return recording.completed(Estimate.dense(rates, beta, initial), logits), solution.converged


def likelihood_of(fit: PiecewiseFit, panel: Panel, design: Design) -> tuple[Likelihood, np.ndarray]:
    """Give the likelihood that the fit maximised, and its estimate."""
    study, estimate = _arrange(panel, design, fit.cuts), fit._estimate
    point = np.concatenate([estimate.values.ravel(), estimate.beta])
    likelihood = Likelihood(study.layout, study.rates(np.ones(len(point))), panel.weights)
    return likelihood, np.append(point, estimate.logits)


def _split(study: PiecewiseStudy, point: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the intensities, the coefficients and the logits."""
    rates, beta, logits = np.split(
        point, [study.moves.size, len(point) - study.layout.study.n_logits]
    )
    return rates.reshape(study.moves.shape) / study.time_unit, beta, logits


def _arrange(panel: Panel, design: Design, cuts: np.ndarray) -> PiecewiseStudy:
    family = Piecewise(cuts, design.spec.slots)
    study = arrange(panel, design, Clock(cuts, constant=True))
    return PiecewiseStudy(
        Layout(study, Inputs(design, family.inputs), study.steps),
        family.rates,
        *crude_counts(panel, cuts),
        family.slots,
        design.matrix[study.pieces.visit],
    )


def _with_cautions(fit: PiecewiseFit, ending: Status, moves: np.ndarray) -> PiecewiseFit:
    """Add the notes and warnings, given the expected number of moves along each transition."""
    model, rates, sample = fit.model, fit._rates, fit._sample
    count, shape = rates.values.size, rates.values.shape
    notes = cautions.unseen_states(model, sample)
    notes += cautions.rare_moves(model, moves, sample)
    if (sometimes := (rates.values.min(axis=0) == 0) & (rates.values.max(axis=0) > 0)).any():
        notes.append(
            f"The intensity of {cautions.transition_names(model, sometimes)} is on the boundary, "
            "at zero, in some periods: there nobody needs that move, or nobody is at risk of it."
        )
    warnings = []
    if not fit.converged:
        remedy = "Raise max_iter, or use" if ending is Status.OUT_OF_ITERATIONS else "Use"
        warnings.append(
            f"The fit stopped after {fit.n_iter:,} iterations with a score of "
            f"{fit._history['kkt_violation'][-1]:.1e} per subject, above tol. {remedy} fewer "
            "cuts, covariates or transitions."
        )
    runaway, status = fit._effects.cautions(model), fit._rate_status(None)
    if (arbitrary := (status == "undetermined").any(axis=0)).any():
        runaway.append(
            f"For a subject at the mean covariates, the intensity of "
            f"{cautions.transition_names(model, arbitrary)} is not determined: it depends on how "
            "far a coefficient ran before the search stopped. That subject's tables are arbitrary "
            "wherever they depend on it, and have no intervals there. Predict for each group."
        )
    if runaway:
        warnings.append(" ".join(runaway))
    if (endless := (status == "infinite").any(axis=0)).any():
        warnings.append(
            f"The intensity of {cautions.transition_names(model, endless)} runs to infinity: the "
            "visits are too far apart to see anyone wait for it. Merge states, or use fewer cuts."
        )
    undetermined = np.isnan(np.diag(rates.covariance)[:count].reshape(shape).sum(axis=0))
    if fit.converged and undetermined.any():
        warnings.append(
            f"The data do not determine the intensity of "
            f"{cautions.transition_names(model, undetermined)}: other values fit as well, so it "
            "has no standard error. Use fewer cuts or transitions."
        )
    warnings += fit._recording.cautions(model)
    notes += fit._recording.notes(model)
    for sentence in warnings:
        warn(sentence, ConvergenceWarning)
    sample = replace(sample, notes=(*sample.notes, *notes))
    return replace(fit, _sample=sample, _warnings=(*fit._warnings, *warnings))
