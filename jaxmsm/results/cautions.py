"""The notes and warnings of a finished fit: where its estimate is fragile, or rests on no data."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TypeVar, cast

import numpy as np

from jaxmsm.data.panel import Panel
from jaxmsm.data.routes import HiddenRoutes
from jaxmsm.errors import ConvergenceWarning, DataWarning, warn
from jaxmsm.fitting import halving
from jaxmsm.fitting.fast_rates import run_off_in_groups
from jaxmsm.fitting.loop import Solution, Status
from jaxmsm.fitting.objective import Point
from jaxmsm.fitting.starting import degenerate
from jaxmsm.model import Model
from jaxmsm.model.arguments import can_leave, transition_names
from jaxmsm.nonparametric.objectives.base import JumpsPoint
from jaxmsm.nonparametric.problem import JumpsProblem
from jaxmsm.prediction.step_curves import Miscounted
from jaxmsm.process.part import is_zero
from jaxmsm.process.roles import RandomEffect
from jaxmsm.results.certificate import Bins
from jaxmsm.results.described import DescribedFit
from jaxmsm.results.nonparametric import NonparametricFit
from jaxmsm.results.sample import Sample
from jaxmsm.results.summary import span

Result = TypeVar("Result", bound=DescribedFit)

_FEW_AT_RISK = 5
_FEW_MOVES = 50
_LONG_GAP = 0.1
_DISAGREEMENT = 0.01
_COLLAPSED = 0.01
_NOBODY = 1e-3
_MANY_LONE = 20
_LONE_SHARE = 0.25
# With fewer moves than this for each of its parameters, a transition's effects are not to be read.
_MOVES_A_PARAMETER = 2.5
# How a warning begins that adds to that of an infinite coefficient.
AT_THE_MEAN = "For a subject at the mean covariates"


def of_continuous_fit(
    fit: Result, solution: Solution[Point], step_error: float, lower: list[float]
) -> Result:
    """Add the notes and warnings, and raise the warnings. Other starts ended so much ``lower``."""
    model = fit.model
    sample = fit._sample
    maximum = fit._maximum
    point = solution.point
    process = maximum.process
    moves = point.at.moves * sample.unit_weight
    notes = [] if point.study.panel.measured else _unseen_states(model, sample)
    notes += _rare_moves(model, moves, sample)
    if not maximum.has_errors:
        notes.append("There are no standard errors from the Hessian. Use jaxmsm.bootstrap.")
    levels = process.is_level
    acts = process.transitions
    zero = is_zero(point.vector)
    if names := transition_names(model, (levels & zero) @ acts & (levels & ~zero) @ acts):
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
            kind = cast(RandomEffect, process.random_effect).kind
            cause = f"the {kind} is too wide to integrate well. Explain some of it by covariates"
        warnings.append(f"The log-likelihood may be off by {step_error:.1e}, since {cause}.")
    made = _anybody_moves(moves, sample)
    warnings += _running_off(fit, point, made)
    for limit in maximum.limits:
        warnings.append(
            f"The visits are too far apart to bound the intensity of {limit.rates}: infinite rates "
            f"fit only {max(limit.loss, 0):.1f} worse in log-likelihood. Its intervals have no "
            "upper limit, and the estimate may be far too low. Merge the states that it joins."
        )
    for part, fitted in fit._further_parts.items():
        its_notes, its_warnings = part.cautions(fitted)
        notes = notes + its_notes
        warnings = warnings + (its_warnings if maximum.has_errors else [])
    for sentence in warnings:
        warn(sentence, ConvergenceWarning)
    warnings += _thin(fit, point.at.moves * made)
    sample = replace(sample, notes=(*sample.notes, *notes))
    return replace(fit, _sample=sample, _warnings=(*warnings, *fit._warnings))


def of_nonparametric_fit(
    fit: NonparametricFit,
    problem: JumpsProblem,
    point: JumpsPoint,
    raised: list[str],
    own_bins: slice,
) -> NonparametricFit:
    """Add the notes and warnings, after the sentences that the estimator has already ``raised``.

    The fit has the point's ``own_bins``. Raises a `DataWarning` if the curves collapse under
    delayed entry.
    """
    model = fit.model
    bins = fit._bins
    sample = fit._sample
    panel = fit._panel
    assert panel is not None
    notes = list(sample.notes)
    counts = sample.counts
    moves = point.expected_moves
    if n_split := problem.grid.n_split:
        notes.append(
            f"{n_split:,} bin(s) were split, since a subject made more moves than had bins."
        )
        counts = counts | {"split_bins": n_split}
    notes += _unseen_states(model, sample) + _rare_moves(model, moves, sample)
    notes += [
        note for part, fitted in fit._further_parts.items() for note in part.cautions(fitted)[0]
    ]
    collapsed, start = _collapse(panel, bins, sample)
    for sentence in collapsed:
        warn(sentence, DataWarning)
    warnings = [*raised, *fit._warnings, *collapsed]
    if fit._tied is None:
        warnings += _lone_entries(model, moves, sample, point.lone_entries[:, own_bins].sum(axis=1))
    warnings += _tiny_risk_sets(model, bins, sample) + _long_gaps(panel, bins)
    if problem.covariates is not None and point.objective.unobserved.start.size:
        warnings += _few_moves(model, moves, sample, problem.covariates.slots.max(axis=0) >= 0)
    warnings += disagreeing_starts(fit._starts, sample.unit_weight)
    if fit.method == "npmle" and (routes := HiddenRoutes.of(panel)).too_many.any():
        fit = replace(
            fit, _miscounted=Miscounted.of(routes.too_many | routes.unknown_at_risk, routes.too_few)
        )
        warnings.insert(len(raised), _hidden_routes(routes))
    sample = replace(sample, notes=tuple(notes), counts=counts, sound_start=start)
    return replace(fit, _sample=sample, _warnings=tuple(warnings))


def _unseen_states(model: Model, sample: Sample) -> list[str]:
    """Note the states that no visit shows."""
    unseen = [f'"{state}"' for state, n in zip(model.states, sample.seen, strict=True) if not n]
    if not unseen:
        return []
    return [
        f"Nobody is seen in state {' or '.join(unseen)}: the data say little or nothing about "
        "the moves into and out of it."
    ]


def _anybody_moves(moves: np.ndarray, sample: Sample) -> np.ndarray:
    """Mark the transitions whose expected number of moves is not nothing."""
    return moves / sample.unit_weight >= _NOBODY


def _rare_moves(model: Model, moves: np.ndarray, sample: Sample) -> list[str]:
    """Note the transitions whose expected number of moves is none, or about one."""
    moves = moves / sample.unit_weight
    notes = []
    if (never := moves < _NOBODY).any():
        notes.append(
            f"Nobody makes the move {transition_names(model, never)} in this fit: the data give "
            "no evidence of it, and its estimate is zero or close to it."
        )
    if (once := ~never & (moves < 1.5)).any():
        notes.append(
            f"The estimate for {transition_names(model, once)} rests on about one subject: the "
            "data say almost nothing about it."
        )
    return notes


def _few_moves(model: Model, moves: np.ndarray, sample: Sample, modelled: np.ndarray) -> list[str]:
    """Warn of hazard ratios beside a non-parametric baseline that rests on few moves."""
    few = modelled & _anybody_moves(moves, sample) & (moves < _FEW_MOVES * sample.unit_weight)
    if not few.any():
        return []
    return [
        f"Few moves: the hazard ratios of {transition_names(model, few)} rest on fewer than "
        f"{_FEW_MOVES}. A baseline of no assumed shape then follows the noise, and they tend to "
        "come out too far from 1. Compare them with those of fit_smooth."
    ]


def _tiny_risk_sets(model: Model, bins: Bins, sample: Sample) -> list[str]:
    """Warn of the jumps that rest on a handful of subjects."""
    one = sample.unit_weight
    rows, columns = np.nonzero(bins.jumps > 0.01)
    at_risk = bins.at_risk[rows, model.sources[columns]] / one
    thin = (at_risk < _FEW_AT_RISK) & (at_risk > _NOBODY)
    if not thin.any():
        return []
    rows, states = rows[thin], model.sources[columns[thin]]
    places = []
    for state in np.unique(states):
        # Risk sets are thin before they fill and after they drain, and sound in between.
        thin_bins = rows[states == state]
        fullest = bins.at_risk[:, state].argmax()
        ends = [
            part
            for part in (thin_bins[thin_bins < fullest], thin_bins[thin_bins >= fullest])
            if len(part)
        ]
        spans = (span(bins.times[part.min()], bins.times[part.max() + 1]) for part in ends)
        places.append(f'"{model.states[state]}" (times {" and ".join(spans)})')
    return [
        f"Tiny risk sets: fewer than {_FEW_AT_RISK} subjects are at risk at {thin.sum():,} of the "
        f"jumps, out of state {', '.join(places)}. The curves are unreliable there: see the "
        "at_risk column."
    ]


def _long_gaps(panel: Panel, bins: Bins) -> list[str]:
    """Warn of long stretches in which nobody has a visit, unless every move is dated."""
    model, visit_times = panel.model, np.unique(panel.time)
    if all(target in model.exact for _, target in model.transitions):
        return []
    shares = np.diff(visit_times) / (bins.times[-1] - bins.times[0])
    count = int((shares > _LONG_GAP).sum())
    widest = int(shares.argmax())
    if not count:
        return []
    return [
        f"Long gaps between visit times: nobody is seen from "
        f"{span(visit_times[widest], visit_times[widest + 1])}, {shares[widest]:.0%} of the "
        f"follow-up{f' (one of {count} such gaps)' if count > 1 else ''}. The data do not say when "
        "in a gap the moves happen, so read the curves at the visit times only, or use fit_smooth."
    ]


def _hidden_routes(routes: HiddenRoutes) -> str:
    """Say which intensities the fit withholds, since its bins hide routes."""
    names = transition_names(
        routes.model, routes.too_many | routes.too_few | routes.unknown_at_risk
    )
    return (
        f"{routes.describe(routes.too_many)} The probabilities at the visits are sound, but the "
        f"cumulative intensity of {names} is not known, and is given as NaN. Use fit_smooth for it."
    )


def _lone_entries(model: Model, moves: np.ndarray, sample: Sample, lone: np.ndarray) -> list[str]:
    """Warn of exactly timed entries whose estimated origins are biased.

    ``lone`` is, for each state, the weight of the entries from an unknown state that share
    their time with no other. A maximum gives each wholly to its likeliest origin.
    """
    size = len(model.states)
    entries = np.bincount(model.targets, moves, size)
    rivalled = np.bincount(model.targets, minlength=size) > 1
    affected = rivalled & (
        lone >= np.maximum(_MANY_LONE * sample.unit_weight, _LONE_SHARE * entries)
    )
    if not affected.any():
        return []
    states = " and ".join(f'"{model.states[state]}"' for state in np.flatnonzero(affected))
    return [
        f"Exact times from an unknown state: {lone[affected].sum() / entries[affected].sum():.0%} "
        f"of the entries into {states} have a time to themselves, and nobody saw which state they "
        "came from. The chance of entering is sound, but the estimates for single transitions and "
        "any hazard ratios are biased, however large the study. Tie their origins, with "
        'method="npmle" and share_knots="auto", which are the defaults.'
    ]


def disagreeing_starts(starts: Mapping[str, np.ndarray], unit_weight: float = 1.0) -> list[str]:
    """Warn if converged starts reached different maxima."""
    reached = starts["log_likelihood"][starts["converged"]]
    if len(reached) < 2 or np.ptp(reached) <= _DISAGREEMENT * unit_weight:
        return []
    return [
        f"The starts disagree: {len(reached)} converged, to log-likelihoods from "
        f"{reached.min():.3f} to {reached.max():.3f}. The best is kept, and more starts "
        "(starts=32) may find a higher maximum."
    ]


def _collapse(panel: Panel, bins: Bins, sample: Sample) -> tuple[list[str], float | None]:
    """Warn if a few early subjects empty a state before most of its subjects have entered.

    Give also the time from which the curves are sound.
    """
    first, found = panel.first, []
    for state in np.flatnonzero(can_leave(panel.model)):
        entering = panel.states[first, state]
        entries = panel.time[first][entering]
        if not len(entries) or entries.max() <= sample.origin:
            continue
        order = np.argsort(entries)
        entries = entries[order]
        entered = np.cumsum(panel.weights[entering][order])
        median = entries[np.searchsorted(entered, entered[-1] / 2, side="right")]
        early = slice(0, np.searchsorted(bins.times, median))
        typical = sample.total_weight / sample.n_subjects
        thin = bins.at_risk[early, state] < _FEW_AT_RISK * typical
        # The chance of staying from each bin until the median entry, through thin bins alone.
        staying = np.cumprod(np.where(thin, bins.stays[early, state], 1.0)[::-1])[::-1]
        if len(staying) and staying[0] < _COLLAPSED:
            emptied = bins.times[np.flatnonzero(staying < 0.25)[-1] + 1]
            found.append((state, entries[np.searchsorted(entries, emptied)]))
    if not found:
        return [], None
    start = float(max(time for _, time in found))
    states = " and ".join(f'"{panel.model.states[state]}"' for state, _ in found)
    return [
        f"Curves from the first time collapse: the few subjects at risk early on in state {states} "
        "all leave it before most others enter the study. So by default the tables and plots of "
        f"probabilities begin later, at start={start:.15g}."
    ], start


def _running_off(fit: DescribedFit, point: Point, made: np.ndarray) -> list[str]:
    """Warn of the coefficients and the intensities that run to infinity, each with its cause."""
    effects, positions = fit._effects, fit._process.coefficients
    warnings, status = [], np.array(effects.status, dtype=object)
    for rates, values in run_off_in_groups(point, fit._maximum.covariance):
        status[values[positions]] = "explained"
        warnings.append(
            f"The visits are too far apart to bound the intensity of {rates}: those subjects move "
            "to and fro so often that the fit is best at infinite rates, and the hazard ratios "
            "that set them apart are infinite. Merge the states, or give those ratios `priors`."
        )
    warnings += replace(effects, status=tuple(status)).cautions(fit.model, takes_priors=True)
    others = fit._cautions(made)
    if warnings and others and others[0].startswith(AT_THE_MEAN):
        return [*warnings[:-1], f"{warnings[-1]} {others[0]}", *others[1:]]
    return warnings + others


def _not_converged(fit: DescribedFit, solution: Solution[Point]) -> str:
    """Say where the search was still moving: on the transition with the largest scores."""
    point = solution.point
    remedy = "There may be none, as when an intensity runs to a spike. Use"
    if solution.status is Status.OUT_OF_ITERATIONS:
        remedy = "Raise max_iter, or use"
    if in_batches := "batch_size" in fit.options:
        remedy = "Batches leave some noise. Finish on all the data with init=, raise tol, or use"
    acts, variances = point.process.transitions[point.free], 1.0
    if point.at.outer.size:
        variances = 1 / (
            np.diag(point.reduced(point.at.outer + point.penalty_hessian(False))) + 1e-12
        )
    gains = point.score**2 * variances @ acts
    names = transition_names(fit.model, (gains > 0) & (gains >= gains.max(initial=0) / 2))
    return (
        f"The fit stopped after {fit.n_iter:,} {'epochs' if in_batches else 'iterations'}, short "
        f"of a maximum, with a score of {point.violation:.1e} per "
        f"subject{f', mostly on {names}' * bool(names)}. {remedy} simpler intensities or fewer "
        f"covariates."
    )


def _thin(fit: DescribedFit, moves: np.ndarray) -> list[str]:
    """Point out the transitions whose effects rest on too few moves. The fit only records this."""
    process, freedom = fit._process, fit._maximum.covariance.freedom
    positions = process.coefficients
    shares = process.transitions / np.maximum(process.transitions.sum(axis=1, keepdims=True), 1)
    has_effects = freedom[positions] @ (shares[positions] == 1) > 0.5
    thin = has_effects & (moves > 0) & (moves < _MOVES_A_PARAMETER * (freedom @ shares))
    if not thin.any():
        return []
    return [
        f"Few moves: {transition_names(fit.model, thin)} has fewer than {_MOVES_A_PARAMETER:g} for "
        f"each of its parameters ({', '.join(f'{count:.1f}' for count in moves[thin])} in all). "
        "Its hazard ratios and their intervals are not to be trusted. Give it a formula of its own "
        "with fewer terms, or use `shared` or `priors`."
    ]
