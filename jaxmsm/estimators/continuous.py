"""Fit any family of intensities: the steps that every estimator in continuous time shares."""

import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxmsm.data.panel import Panel
from jaxmsm.design.matrix import Design
from jaxmsm.errors import ModelError
from jaxmsm.estimators.assembly import common_fields
from jaxmsm.fitting import halving
from jaxmsm.fitting.boundaries import cost_of_leaving_zero
from jaxmsm.fitting.covariance import Covariance, covariance_at
from jaxmsm.fitting.fast_rates import Limit, unbounded_rates
from jaxmsm.fitting.likelihood import Likelihood
from jaxmsm.fitting.loop import Solution, Status
from jaxmsm.fitting.mixture import likelihood_of
from jaxmsm.fitting.objective import Point
from jaxmsm.fitting.placement import as_placement
from jaxmsm.fitting.runtime import numerics, progress_bar
from jaxmsm.fitting.search import Search, Solver, maximise
from jaxmsm.fitting.starting import degenerate, from_within, search_from, to_the_end
from jaxmsm.model.arguments import positive_number, transition_name, whole_number
from jaxmsm.model.labels import quoted
from jaxmsm.process.constraints import Constraints
from jaxmsm.process.process import Process
from jaxmsm.process.roles import Rates
from jaxmsm.results import cautions
from jaxmsm.results.at_maximum import fitted_point, maximum_of
from jaxmsm.results.described import DescribedFit
from jaxmsm.results.effects import Effects
from jaxmsm.results.maximum import Maximum, as_estimate
from jaxmsm.results.replicates import Estimate
from jaxmsm.results.sample import last_seen
from jaxmsm.results.starts import start_from
from jaxmsm.results.status import of_coefficients

Result = TypeVar("Result", bound=DescribedFit)


class Request(NamedTuple):
    """What the user asks of any fit in continuous time, as `jaxmsm.fit_parametric` takes it.

    ``parts`` has the `PART_OPTIONS` that were given.
    """

    parts: Mapping[str, object]
    progress: bool | None
    fixed: Mapping[str, float] | None = None
    equal: Sequence[Sequence[str]] | None = None
    priors: Mapping[str, tuple[float, float]] | None = None
    init: object = None
    devices: object = None


def settings(method: str, tol: float, max_iter: int) -> dict[str, Any]:
    """Check the options that every such fit has."""
    tol = positive_number("tol", tol)
    max_iter = whole_number("max_iter", max_iter, 0)
    return {"method": method, "tol": tol, "max_iter": max_iter}


def fit_family(
    result: type[Result],
    panel: Panel,
    design: Design,
    family: Rates,
    options: Mapping[str, Any],
    request: Request,
    solver: Solver = maximise,
    quiet: bool = False,
    finer: Callable[[Point], Point | None] | None = None,
) -> Result:
    """Maximise the likelihood. Give the result, and unless ``quiet`` its notes and warnings.

    ``finer`` is as in `Search`.
    """
    place, unit = as_placement(request.devices), panel.unit_weight
    process = Process.of(family, panel, design, request.parts)
    constraints = _constraints(process, design, request)
    process = constraints.process
    search = Search(options["tol"], options["max_iter"])
    with numerics(), progress_bar(request.progress, "Fitting", unit=" updates") as bar:

        def show(point: Point) -> None:
            bar.set_postfix_str(f"log-likelihood {point.log_likelihood * unit:.4f}", refresh=False)
            bar.update()

        first = start_from(request.init, likelihood_of(panel, design, process, place), constraints)
        if first.objective == -np.inf:
            raise ModelError(
                "The visits are impossible at the start of the search, as when a move that someone "
                "makes has a rate of 0. Look at the values in `fixed` and `init`."
            )
        solution, others = search_from(
            first, replace(search, finer=finer), solver, show, several=request.init is None
        )
        bar.set_description_str("Standard errors", refresh=False)
        solution, maximum = _highest(solution, search, solver, show)
        point = solution.point
        error = point.step_error
        if error is None:
            error = halving.refine(point.at, point.vector, halves=False)[1]
        process = point.likelihood.having_learnt(point.vector)

    solution = replace(solution, log_likelihoods=solution.log_likelihoods * unit)
    fields = common_fields(panel, solution, options, design, _effects(design, point, maximum, unit))
    fields["converged"] &= not degenerate(point)
    fields["device"] = point.likelihood.layout.place.name
    risk_sets = last_seen(panel.as_seen)
    settled = process.settled(
        point.vector, lambda t: risk_sets(t)[:, panel.model.sources], point.at.moves
    )
    fit = result(**fields, _maximum=maximum.of(settled), _risk_sets=risk_sets)
    with numerics():
        return fit if quiet else cautions.of_continuous_fit(fit, solution, error, others)


def _constraints(process: Process, design: Design, request: Request) -> Constraints:
    """Join the formula's offsets, whose coefficients are 1, to what the user has fixed."""
    terms, fixed = design.spec, request.fixed
    offsets = {
        f"{transition_name(process.model, k)}: {terms.columns[j].name}": 1.0
        for j in terms.offsets
        for k in np.flatnonzero(terms.slots[j] >= 0).tolist()
    }
    if offsets:
        fixed = offsets | dict(Constraints.of(process, fixed).fixed)
    constraints = Constraints.of(process, fixed, request.equal, request.priors)
    if (process := process.revised(constraints.start)) is not constraints.process:
        constraints = replace(constraints, process=process)
    outside = np.clip(constraints.start, process.floors, process.ceilings) != constraints.start
    for name in constraints.fixed if process.hidden else ():
        if np.append(outside, False)[process.coordinates[process.names.index(name)]]:
            raise ModelError(
                f"{quoted(name)} is fixed at a value that is out of this model's reach. Give a "
                "less extreme one."
            )
    return constraints


def _highest(
    solution: Solution[Point], search: Search, solver: Solver, show: Callable[[Point], None]
) -> tuple[Solution[Point], Maximum]:
    """Describe the end of a search. Unless that is a regular maximum, look for a higher one."""
    maximum, higher = _described(solution)
    if higher is not None:  # The search had stopped at a maximum that infinite rates beat.
        solution = solution.followed_by(solver(search, higher, show))
        maximum = _described(solution)[0]
    point, covariance = solution.point, maximum.covariance
    flat = covariance.drift.any() or (covariance.open & point.free).any()
    searched = solver is maximise and solution.status is not Status.OUT_OF_ITERATIONS
    if (flat or maximum.limits) and searched and (finite := from_within(point, search)):
        solution = solution.followed_by(finite)
        maximum = _described(solution)[0]
    return solution, maximum


def _described(solution: Solution[Point]) -> tuple[Maximum, Point | None]:
    """Give the estimate with its covariance, and any better point at which rates are infinite."""
    point = solution.point
    clusters = solution.point.study.panel.independent_units
    covariance = Covariance.unknown(point.constraints.free)
    optimism = None if clusters is None else np.nan
    limits: list[tuple[Limit, Point]] = []
    if point.has_matrices:
        covariance, optimism = covariance_at(point, clusters)
    if solution.converged and covariance.determined.any():
        limits = list(unbounded_rates(point, covariance))
    higher = next((refit for limit, refit in limits if limit.loss < -0.01), None)
    found = point.vector, covariance, point.ridge.strengths, tuple(limit for limit, _ in limits)
    costs = cost_of_leaving_zero(point) if solution.converged else np.zeros(0)
    return Maximum(point.constraints, *found, optimism, costs if costs.any() else None), higher


def _effects(design: Design, point: Point, maximum: Maximum, unit: float) -> Effects:
    positions = maximum.process.coefficients
    covariance = maximum.covariance.of(positions)
    score = point.gradient[positions] * unit
    return Effects(
        design.spec, point.vector[positions], covariance, score, of_coefficients(maximum)
    )


@dataclass(frozen=True, eq=False)
class _Refitter:
    likelihood: Likelihood
    constraints: Constraints
    start: np.ndarray
    search: Search
    solver: Solver

    @property
    def memory_per_visit(self) -> int:
        """About how much accelerator memory a refit takes, if a non-parametric one takes 1."""
        if self.solver is not maximise:
            # A batch of optax's line searches takes minutes to compile, so these go one at a time.
            return sys.maxsize
        return len(self.likelihood.process.space.carried) ** 2

    def __call__(self, weights: np.ndarray, initial: np.ndarray) -> tuple[Estimate, bool]:
        with numerics():
            likelihood = self.likelihood.weighted(weights / self.likelihood.study.panel.unit_weight)
            first = Point.first(likelihood, self.constraints, self.start)
            solution = to_the_end(first, self.search, self.solver, if_needed=True)
        point = solution.point
        capped = (point.process.at_bounds(point.vector) == "out of reach") & point.constraints.free
        return as_estimate(
            point.process, point.vector, initial
        ), solution.converged and not capped.any()


def refitter(
    fit: DescribedFit, panel: Panel, design: Design, solver: Solver = maximise
) -> Callable[[np.ndarray, np.ndarray], tuple[Estimate, bool]]:
    """Refit from the fit's own estimate, with its steps in time, and choose any smoothing anew."""
    with numerics():
        point = fitted_point(fit, panel, design)
    search = Search(fit.options["tol"], fit.options["max_iter"], checks_steps=False)
    start = maximum_of(fit, "A refit").restart
    return _Refitter(point.likelihood, point.constraints, start, search, solver)
