"""Fit any family of intensities: the steps that parametric, smooth and custom fits share."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from jaxmsm.core.continuous.study import Clock
from jaxmsm.data.chains import Inputs, arrange
from jaxmsm.data.panel import Panel
from jaxmsm.data.pieces import onto_visits
from jaxmsm.data.recording import recording_of
from jaxmsm.design.matrix import Design
from jaxmsm.design.terms import Profile
from jaxmsm.errors import ConvergenceWarning, warn
from jaxmsm.estimators.assembly import common_fields
from jaxmsm.fitting import halving
from jaxmsm.fitting.covariance import Curvature, curvature_at, runs_off
from jaxmsm.fitting.first_order import MOST_FOR_MATRICES
from jaxmsm.fitting.likelihood import Layout, Likelihood
from jaxmsm.fitting.loop import Solution, Status
from jaxmsm.fitting.runtime import numerics, progress_bar
from jaxmsm.fitting.search import Point, Search, maximise
from jaxmsm.intensities.family import Family
from jaxmsm.model.arguments import positive_number, whole_number
from jaxmsm.process.clock import clock_of
from jaxmsm.process.penalties import Ridge
from jaxmsm.results import cautions
from jaxmsm.results.continuous import ContinuousFit, estimate_of
from jaxmsm.results.effects import Effects
from jaxmsm.results.recording import FittedRecording
from jaxmsm.results.replicates import Estimate
from jaxmsm.results.sample import last_seen

Result = TypeVar("Result", bound=ContinuousFit)
Solver = Callable[[Search, np.ndarray, Callable[[Point], None] | None], Solution[Point]]

_NEAR_START = 3.0


def settings(method: str, tol: Any, max_iter: Any) -> dict[str, Any]:
    """Check the options that every such fit has."""
    tol, max_iter = positive_number("tol", tol), whole_number("max_iter", max_iter, 0)
    return {"method": method, "tol": tol, "max_iter": max_iter}


def lay_out(panel: Panel, design: Design, family: Family) -> Layout:
    """Cut the visits into steps that suit the family's intensities."""
    study = arrange(panel, design, _clock(panel, design, family))
    return Layout(study, Inputs(design, family.inputs), study.steps)


def _clock(panel: Panel, design: Design, family: Family) -> Clock:
    terms = design.spec
    if family.constant and not terms.timed:
        return Clock(np.zeros(0), constant=True)
    # A parameter or a covariate that is zero would hide the jump that it multiplies.
    parameters = family.start + 0.01 * (1 + np.sin(np.arange(len(family.start)))) + 0.01
    mean = Profile.of(terms, None)
    rows = design.matrix * terms.spread + terms.centre if design.fixed is None else design.fixed
    largest = np.abs(np.nan_to_num(rows)).argmax(axis=0)
    extreme = replace(mean, fixed=rows[largest, np.arange(len(largest))][None])

    def log_intensities(times: np.ndarray) -> np.ndarray:
        columns = (subject.of_each(times)[:, 0] for subject in (mean, extreme))
        return np.hstack([family.log_intensities(parameters, times, own) for own in columns])

    may_jump = bool(terms.timed) or not family.linear
    clock = clock_of(log_intensities, panel.time.min(), panel.time.max(), may_jump)
    return clock._replace(breaks=onto_visits(clock.breaks, panel))


def fit_family(
    result: type[Result],
    panel: Panel,
    design: Design,
    family: Family,
    options: Mapping[str, Any],
    progress: bool | None,
    solver: Solver = maximise,
    quiet: bool = False,
) -> Result:
    """Maximise the likelihood. Give the result, and unless ``quiet`` its notes and warnings."""
    unit, clusters = panel.unit_weight, panel.independent_units
    with numerics(), progress_bar(progress, "Fitting", unit=" updates") as bar:

        def show(point: Point) -> None:
            bar.set_postfix_str(f"log-likelihood {point.log_likelihood * unit:.4f}", refresh=False)
            bar.update()

        likelihood = Likelihood(lay_out(panel, design, family), family.rates, panel.weights / unit)
        start, count = likelihood.with_logits(family.start), len(family.start)
        solution = solver(_search(likelihood, family, options), start, show)
        point, curvature = solution.point, Curvature.unknown(len(start))
        optimism = None if clusters is None else np.nan
        if family.linear or len(family.start) <= MOST_FOR_MATRICES:
            curvature, optimism = curvature_at(point, family.log_rates, clusters)
        effects = _effects(design, point, curvature, unit, count)
        error = point.step_error
        if error is None:
            error = halving.error_at(point.likelihood, point.parameters)

    solution = replace(solution, log_likelihoods=solution.log_likelihoods * unit)
    of_logits = curvature.covariance_of(np.arange(count, len(start)))
    recording = recording_of(panel), panel.estimates_first, point.parameters[count:], of_logits
    fit = result(
        **common_fields(panel, solution, options, design, effects),
        _intensities=family,
        _parameters=point.parameters[:count],
        _recording=FittedRecording(*recording, curved=bool(len(curvature.determined))),
        _curvature=curvature,
        _optimism=optimism,
        _strengths=point.penalty.strengths if isinstance(point.penalty, Ridge) else np.zeros(0),
        _risk_sets=last_seen(panel),
    )
    rough = error if not error <= 10 * halving.limit(likelihood) else None
    return fit if quiet else _with_cautions(fit, solution.status, point.slopes.moves * unit, rough)


def _search(likelihood: Likelihood, family: Family, options: Mapping[str, Any]) -> Search:
    penalty = family.penalty.beside(likelihood.layout.study.n_logits)
    tol, max_iter = options["tol"], options["max_iter"]
    return Search(likelihood, family.log_rates, family.linear, penalty, tol, max_iter)


def _effects(design: Design, point: Point, curvature: Curvature, unit: float, end: int) -> Effects:
    own = np.arange(end - design.spec.n_coefficients, end)
    status = [
        "infinite" if runs_off(point, curvature, k) else "boundary" if curvature.open[k] else "ok"
        for k in own.tolist()
    ]
    covariance, score = curvature.covariance_of(own), point.score[own] * unit
    return Effects(design.spec, point.parameters[own], covariance, score, tuple(status))


def _with_cautions(fit: Result, ending: Status, moves: np.ndarray, rough: float | None) -> Result:
    """Add the notes and warnings, given the expected moves and any error of the steps in time."""
    model, sample = fit.model, fit._sample
    notes = cautions.unseen_states(model, sample) + cautions.rare_moves(model, moves, sample)
    if not len(fit._curvature.determined):
        notes.append("There are no standard errors from the Hessian. Use jaxmsm.bootstrap.")
    warnings = []
    if not fit.converged:
        remedy = "There may be none, as when an intensity runs to a spike. Use"
        if ending is Status.OUT_OF_ITERATIONS:
            remedy = "Raise max_iter, or use"
        warnings.append(
            f"The fit stopped after {fit.n_iter:,} iterations, short of a maximum, with a score of "
            f"{fit._history['kkt_violation'][-1]:.1e} per subject. {remedy} simpler intensities or "
            "fewer covariates."
        )
    if rough is not None:
        warnings.append(
            f"The log-likelihood may be off by {rough:.1e}, since the intensities change too "
            "abruptly for the steps in time. Use smoother intensities."
        )
    warnings += fit._effects.cautions(model) + fit._cautions(cautions.anybody_moves(moves, sample))
    warnings += fit._recording.cautions(model)
    notes += fit._recording.notes(model)
    for sentence in warnings:
        warn(sentence, ConvergenceWarning)
    sample = replace(sample, notes=(*sample.notes, *notes))
    return replace(fit, _sample=sample, _warnings=(*fit._warnings, *warnings))


@dataclass(frozen=True, eq=False)
class _Refit:
    layout: Layout
    family: Family
    recording: FittedRecording
    start: np.ndarray
    n_coefficients: int
    unit: float
    options: Mapping[str, Any]
    solver: Solver

    def __call__(self, weights: np.ndarray, initial: np.ndarray) -> tuple[Estimate, bool]:
        with numerics():
            likelihood = Likelihood(self.layout, self.family.rates, weights / self.unit)
            search = _search(likelihood, self.family, self.options)
            solution = self.solver(replace(search, check_steps=False), self.start, None)
        parameters, logits = np.split(solution.point.parameters, [len(self.family.start)])
        estimate = estimate_of(parameters, self.n_coefficients, initial)
        return self.recording.completed(estimate, logits), solution.converged


def likelihood_of(
    fit: ContinuousFit, panel: Panel, design: Design
) -> tuple[Likelihood, np.ndarray]:
    """Give the likelihood that the fit maximised, with steps that suit its estimate, and that."""
    family, point = fit._intensities, np.append(fit._parameters, fit._recording.logits)
    weights = panel.weights / panel.unit_weight
    likelihood = Likelihood(lay_out(panel, design, family), family.rates, weights)
    return halving.refine(likelihood, point)[0], point


def refitter(
    fit: ContinuousFit, panel: Panel, design: Design, solver: Solver = maximise
) -> Callable[[np.ndarray, np.ndarray], tuple[Estimate, bool]]:
    """Refit from the fit's own estimate, with its steps in time, and choose any smoothing anew."""
    with numerics():
        layout = likelihood_of(fit, panel, design)[0].layout
    # A chance that has run to zero would stay there in every replicate.
    start = np.append(fit._parameters, np.clip(fit._recording.logits, -_NEAR_START, _NEAR_START))
    count, unit = len(fit._effects.beta), panel.unit_weight
    return _Refit(layout, fit._intensities, fit._recording, start, count, unit, fit.options, solver)
