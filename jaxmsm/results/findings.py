"""The notes and warnings of a fit in continuous time, from what its search found."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from jaxmsm.errors import ConvergenceWarning, warn
from jaxmsm.fitting import halving
from jaxmsm.fitting.fast_rates import run_off_in_groups
from jaxmsm.fitting.loop import Solution, Status
from jaxmsm.fitting.objective import Point
from jaxmsm.fitting.starting import degenerate
from jaxmsm.model.arguments import transition_names
from jaxmsm.process.part import is_zero
from jaxmsm.results import cautions
from jaxmsm.results.continuous import ContinuousFit

Result = TypeVar("Result", bound=ContinuousFit)

# With fewer moves than this for each of its parameters, a transition's effects are not to be read.
_MOVES_A_PARAMETER = 2.5


def with_findings(
    fit: Result, solution: Solution[Point], step_error: float, lower: list[float]
) -> Result:
    """Add the notes and warnings, and raise the warnings. Other starts ended so much ``lower``."""
    model, sample, maximum, point = fit.model, fit._sample, fit._maximum, solution.point
    process, moves = maximum.process, point.at.moves * sample.unit_weight
    notes = [] if point.likelihood.study.panel.measured else cautions.unseen_states(model, sample)
    notes += cautions.rare_moves(model, moves, sample)
    if not maximum.has_errors:
        notes.append("There are no standard errors from the Hessian. Use jaxmsm.bootstrap.")
    levels = process.is_level
    zero, positive = (
        process.transitions[levels & x].any(axis=0)
        for x in (is_zero(point.vector), ~is_zero(point.vector))
    )
    if names := transition_names(model, zero & positive):
        notes.append(
            f"The intensity of {names} is on the boundary, at zero, in some periods: there nobody "
            "needs that move, or nobody is at risk of it."
        )
    # A part that has degenerated names that as the cause, and has a better remedy.
    explained = solution.converged or (degenerate(point) and maximum.has_errors)
    warnings = [] if explained else [_not_converged(fit, solution)]
    if lower:
        warnings.append(
            "The starts disagree: the likelihood has other maxima, lower by "
            f"{', '.join(f'{gap:.3g}' for gap in lower)}. The highest is reported, and a higher "
            "one may exist. Try more with `init`, or say more of the states."
        )
    if not step_error <= 10 * halving.limit(point.likelihood):
        cause = "the intensities change too abruptly for the steps in time. Use smoother ones"
        if point.likelihood.node_error > step_error / 2:
            cause = "the frailty is too wide to integrate well. Explain some of it by covariates"
        warnings.append(f"The log-likelihood may be off by {step_error:.1e}, since {cause}.")
    made = cautions.anybody_moves(moves, sample)
    warnings += _running_off(fit, point, made)
    for limit in maximum.limits:
        warnings.append(
            f"The visits are too far apart to bound the intensity of {limit.rates}: infinite rates "
            f"fit only {max(limit.loss, 0):.1f} worse in log-likelihood. Its intervals have no "
            "upper limit, and the estimate may be far too low. Merge the states that it joins."
        )
    for part, fitted in fit._further_parts.items():
        its_notes, its_warnings = part.cautions(fitted)
        notes, warnings = notes + its_notes, warnings + its_warnings * maximum.has_errors
    for sentence in warnings:
        warn(sentence, ConvergenceWarning)
    warnings += _thin(fit, point.at.moves * made)
    sample = replace(sample, notes=(*sample.notes, *notes))
    return replace(fit, _sample=sample, _warnings=(*warnings, *fit._warnings))


def _running_off(fit: ContinuousFit, point: Point, made: np.ndarray) -> list[str]:
    """Warn of the coefficients and the intensities that run to infinity, each with its cause."""
    effects, own = fit._effects, fit._maximum.process.coefficients
    warnings, status = [], np.array(effects.status, dtype=object)
    for rates, values in run_off_in_groups(point, fit._maximum.covariance):
        status[values[own]] = "explained"
        warnings.append(
            f"The visits are too far apart to bound the intensity of {rates}: those subjects move "
            "to and fro so often that the fit is best at infinite rates, and the hazard ratios "
            "that set them apart are infinite. Merge the states, or give those ratios `priors`."
        )
    warnings += replace(effects, status=tuple(status)).cautions(fit.model, takes_priors=True)
    others = fit._cautions(made)
    if warnings and others and others[0].startswith(cautions.AT_THE_MEAN):
        return [*warnings[:-1], f"{warnings[-1]} {others[0]}", *others[1:]]
    return warnings + others


def _not_converged(fit: ContinuousFit, solution: Solution[Point]) -> str:
    """Say where the search was still moving: on the transition with the largest scores."""
    point, remedy = solution.point, "There may be none, as when an intensity runs to a spike. Use"
    if solution.status is Status.OUT_OF_ITERATIONS:
        remedy = "Raise max_iter, or use"
    acts, variances = point.likelihood.process.transitions[point.free], 1.0
    if point.at.outer.size:
        variances = 1 / (
            np.diag(point.reduced(point.at.outer + point.penalty_hessian(False))) + 1e-12
        )
    gains = point.score**2 * variances @ acts
    names = transition_names(fit.model, (gains > 0) & (gains >= gains.max(initial=0) / 2))
    return (
        f"The fit stopped after {fit.n_iter:,} iterations, short of a maximum, with a score of "
        f"{point.violation:.1e} per subject{f', mostly on {names}' * bool(names)}. {remedy} "
        "simpler intensities or fewer covariates."
    )


def _thin(fit: ContinuousFit, moves: np.ndarray) -> list[str]:
    """Point out the transitions whose effects rest on too few moves. The fit only records this."""
    process, freedom = fit._maximum.process, fit._maximum.covariance.freedom
    own = process.coefficients
    shares = process.transitions / np.maximum(process.transitions.sum(axis=1, keepdims=True), 1)
    has_effects = freedom[own] @ (shares[own] == 1) > 0.5
    thin = has_effects & (moves > 0) & (moves < _MOVES_A_PARAMETER * (freedom @ shares))
    if not thin.any():
        return []
    return [
        f"Few moves: {transition_names(fit.model, thin)} has fewer than {_MOVES_A_PARAMETER:g} for "
        f"each of its parameters ({', '.join(f'{count:.1f}' for count in moves[thin])} in all). "
        "Its hazard ratios and their intervals are not to be trusted. Give it a formula of its own "
        "with fewer terms, or use `shared` or `priors`."
    ]
