"""What `fit` and `fit_cox` share: the search from several starts, its result, and its refits."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from jaxmsm.core.discrete.em import uniform
from jaxmsm.data.panel import Panel
from jaxmsm.design.matrix import Design
from jaxmsm.errors import FEWER_TIMES, ConvergenceWarning, ModelError, warn
from jaxmsm.estimators.assembly import common_fields
from jaxmsm.estimators.init import Init, first_start, inherited_ties, scattered
from jaxmsm.estimators.jackknife import with_jackknife
from jaxmsm.fitting.loop import Iterate, Solution, Status
from jaxmsm.fitting.runtime import numerics, progress_bar
from jaxmsm.model.arguments import whole_number
from jaxmsm.nonparametric.grid import Grid, lay_on_grid
from jaxmsm.nonparametric.objectives.base import JumpsPoint
from jaxmsm.nonparametric.objectives.frailty import Groups
from jaxmsm.nonparametric.objectives.proportional import Covariates
from jaxmsm.nonparametric.options import JumpsOptions
from jaxmsm.nonparametric.origins import Tie, find_ties
from jaxmsm.nonparametric.problem import JumpsProblem, Start
from jaxmsm.nonparametric.side_by_side import side_by_side
from jaxmsm.nonparametric.stopping import Observer
from jaxmsm.process.frailty import Frailty
from jaxmsm.results import cautions
from jaxmsm.results.certificate import Bins, TiedOrigins
from jaxmsm.results.effects import Effects
from jaxmsm.results.fit import frozen
from jaxmsm.results.jumps_frailty import JumpsFrailty
from jaxmsm.results.nonparametric import CoxFit, NonparametricFit
from jaxmsm.results.replicates import Estimate

_FEW_STARTS = 4
_SMALL = 5000

Infer = Callable[
    [JumpsProblem, Solution, Observer | None], tuple[Effects, JumpsFrailty | None, list[str]]
]
"""Describes a solution's coefficients and any frailty, and gives any warnings of them."""


class Search(NamedTuple):
    """How to search, as the user asked. With covariates, ``infer`` describes their effects."""

    options: JumpsOptions
    init: Init
    starts: int | None
    progress: bool | None
    infer: Infer | None = None
    frailty: Frailty | None = None


class Found(NamedTuple):
    """The ``best`` start's solution, each start's outcome, and the warnings that were raised."""

    best: Solution[JumpsPoint]
    starts: dict[str, np.ndarray]
    effects: Effects | None
    frailty: JumpsFrailty | None
    warnings: list[str]


def pose(
    grid: Grid,
    options: JumpsOptions,
    design: Design | None,
    ties: tuple[Tie, ...] = (),
    groups: Groups | None = None,
) -> JumpsProblem:
    covariates = None
    if design is not None and design.spec.n_coefficients:
        used = np.ascontiguousarray(design.matrix[grid.intervals.visit])
        as_bytes = used.view((np.void, used.strides[0])).ravel()
        _, first, row = np.unique(as_bytes, return_index=True, return_inverse=True)
        grid = grid._replace(intervals=grid.intervals._replace(visit=row))
        covariates = Covariates(used[first], design.spec.slots)
    return JumpsProblem(grid, options, covariates, ties, groups)


def groups_of(frailty: Frailty | None, panel: Panel) -> Groups | None:
    """A subject with a frailty of their own stands for as many independent ones as they weigh."""
    if frailty is None:
        return None
    within = np.ones(len(panel.ids)) if frailty.personal else panel.weights
    return Groups(frailty.groups(panel)[0], within, frailty.loads)


def _ties(panel: Panel, grid: Grid, share_knots: int | str | None, init: Init) -> tuple[Tie, ...]:
    if share_knots is None:
        return ()
    if isinstance(share_knots, int):
        return find_ties(grid, panel.weights, share_knots)
    return inherited_ties(init, panel, grid) or find_ties(grid, panel.weights, None, panel.sampling)


def posed(panel: Panel, design: Design | None, search: Search) -> tuple[JumpsProblem, Start]:
    """Give a study's problem, and its first start."""
    options, init = search.options, search.init
    grid = lay_on_grid(panel, options.substeps)
    ties = _ties(panel, grid, options.share_knots, init)
    problem = pose(grid, options, design, ties, groups_of(search.frailty, panel))
    return problem, first_start(init, problem, panel, None if design is None else design.spec)


def estimate(panel: Panel, search: Search, design: Design | None = None) -> NonparametricFit:
    problem, first = posed(panel, design, search)
    fit = assemble(panel, design, problem, climb(problem, first, panel, search))
    return with_jackknife(problem, panel, [fit], [np.ones(len(panel.ids), bool)])[0]


def climb(problem: JumpsProblem, first: Start, panel: Panel, search: Search) -> Found:
    """Run the starts, keep the best, and describe any coefficients."""
    options, init, starts, progress, infer, _ = search
    if starts is not None:
        whole_number("starts", starts, 1)
    grid, rng = problem.grid, np.random.default_rng(options.seed)
    with numerics(FEWER_TIMES), progress_bar(progress, "Fitting", unit=" updates") as bar:

        def show(point: Iterate) -> None:
            state = f"log-likelihood {point.log_likelihood:.3f}, KKT {point.violation:.0e}"
            bar.set_postfix_str(state, refresh=False)
            bar.update()

        observe = None if bar.disable else show
        count = starts or _default_starts(options, init, problem)
        if count > 1:
            bar.set_description_str(f"Fitting from {count} starts", refresh=False)
        others = (
            Start(grid.graph.with_stays(scattered(grid.graph, grid.n_bins, rng)))
            for _ in range(1, count)
        )
        solve = partial(problem.solve, panel.weights, observe=observe)
        with closing(side_by_side(solve, chain([first], others), panel.time.size)) as solutions:
            best = next(solutions)
            reached = [_outcome(best)]
            # The default takes no further start if the first fails.
            for solution in solutions if starts or best.converged else ():
                reached.append(_outcome(solution))
                if _rank(solution, -1e-8 * panel.unit_weight) > _rank(best):
                    best = solution
        bar.set_description_str("Standard errors", refresh=False)
        effects, frailty, warnings = (
            (None, None, []) if infer is None else infer(problem, best, observe)
        )

    if not best.converged:
        warnings.insert(0, _advice(options, best))
    for sentence in warnings:
        warn(sentence, ConvergenceWarning)
    outcomes = {name: np.array([row[name] for row in reached]) for name in reached[0]}
    return Found(best, outcomes, effects, frailty, warnings)


def _default_starts(options: JumpsOptions, init: Init, problem: JumpsProblem) -> int:
    """Take several starts where that is cheap. With every path known, there is one maximum."""
    by_default = options.method == "npmle" and isinstance(init, str) and init == "uniform"
    small = problem.grid.n_bins <= _SMALL and 0 < problem.room.intervals <= _SMALL
    return _FEW_STARTS if by_default and small and options.max_iter else 1


def _rank(solution: Solution, handicap: float = 0.0) -> tuple[bool, float]:
    """Order solutions. A handicap keeps rounding from choosing between two at one maximum."""
    return solution.converged, solution.point.log_likelihood + handicap


def _outcome(solution: Solution) -> dict[str, float]:
    return {
        "log_likelihood": solution.point.log_likelihood,
        "converged": solution.converged,
        "n_iter": solution.n_iter,
        "kkt_violation": solution.point.violation,
    }


def _advice(options: JumpsOptions, solution: Solution) -> str:
    if solution.status is Status.NOT_FINITE:
        remedy = "Its next step had no finite likelihood: try another start or another method."
    elif solution.status is Status.STALLED:
        remedy = "It could climb no further: try more starts, or a larger tol."
    elif options.method == "npmle":
        remedy = "Raise max_iter, or go on from here with init=fit and the same options."
    else:
        remedy = 'Raise max_iter, or use method="npmle", which needs far fewer updates.'
    return (
        f'The fit stopped after {solution.n_iter:,} update(s) without meeting the "'
        f'{options.criterion}" criterion at {options.tol:g}. Its KKT violation is '
        f"{solution.point.violation:.1e}. {remedy}"
    )


class Portion(NamedTuple):
    """The bins, the levels and the shares that one stratum has in a solution. By default, all."""

    bins: slice = slice(None)
    levels: slice = slice(None)
    shares: slice = slice(None)


def assemble(
    panel: Panel,
    design: Design | None,
    problem: JumpsProblem,
    found: Found,
    portion: Portion | None = None,
) -> NonparametricFit:
    """Make the result of a study, or of a stratum that has a ``portion`` of the solution."""
    point, split, tied = found.best.point, problem.grid.graph.split, None
    bins, levels, shares = portion or Portion()
    with numerics(FEWER_TIMES):
        if point.tie is not None and problem.ties:
            of_jumps, of_stays = split(point.residuals()[:, bins])
            _, all_levels, all_shares = point.parameters
            tied = TiedOrigins(
                problem.ties, all_levels[levels], all_shares[shares], of_jumps.T, of_stays.T
            )
        whole = point.untied
        gradient = (whole.reduced_gradient if tied else point.kkt_gradient) + point.at_risk
    arrays = (*split(whole.matrices), *split(gradient), split(point.at_risk)[1])
    options = problem.options._asdict()
    result = (NonparametricFit if found.effects is None else CoxFit)(
        **common_fields(panel, found.best, options, design, found.effects, whole=portion is None),
        _bins=Bins(frozen(problem.grid.times), *(frozen(array[:, bins].T) for array in arrays)),
        _max_violation=point.violation,
        _starts=found.starts,
        _tied=tied,
        _frailty=found.frailty,
        _expected_moves=None if portion else point.expected_moves,
    )
    return cautions.of_nonparametric_fit(result, problem, point, found.warnings, bins)


def problem_of(fit: NonparametricFit, panel: Panel, design: Design | None = None) -> JumpsProblem:
    """The problem that the fit solved, with its grid and its knots."""
    options = JumpsOptions(
        **{name: fit.options[name] for name in JumpsOptions._fields & fit.options.keys()}
    )
    groups = groups_of(fit._frailty_part, panel)
    return pose(lay_on_grid(panel, options.substeps), options, design, fit._ties, groups)


def refitter(
    fit: NonparametricFit, panel: Panel, design: Design | None
) -> Callable[[np.ndarray, np.ndarray], tuple[Estimate, bool]]:
    """Refit on the fit's grid and knots, from the uniform start alone."""
    if fit._is_stratum:
        raise ModelError(
            "This is one stratum of a fit. Bootstrap that fit, and then take the stratum."
        )
    return refitter_of(problem_of(fit, panel, design), fit._effects)


def refitter_of(
    problem: JumpsProblem, effects: Effects
) -> Callable[[np.ndarray, np.ndarray], tuple[Estimate, bool]]:
    return partial(_refit, problem, effects.beta * effects.marked("ok"))


def _refit(
    problem: JumpsProblem, beta: np.ndarray, weights: np.ndarray, initial: np.ndarray
) -> tuple[Estimate, bool]:
    grid = problem.grid
    # From the fit itself, a replicate would inherit its support and vary too little.
    start = Start(grid.graph.with_stays(uniform(grid.graph, grid.n_bins)))
    with numerics(FEWER_TIMES):
        solution = problem.solve(weights, start, near=beta)
    jumps, stays = grid.graph.split(solution.point.untied.matrices)
    found, sds = np.split(solution.point.beta, [beta.size])
    estimate = Estimate.of_jumps(jumps.T, stays.T, found, initial)
    return replace(estimate, others=sds), solution.converged
