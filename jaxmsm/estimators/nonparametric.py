"""The non-parametric maximum likelihood estimate, and its refits for the bootstrap."""

from collections.abc import Callable
from contextlib import closing
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from jaxmsm.core.discrete.em import uniform
from jaxmsm.data.building import build_panel
from jaxmsm.data.panel import Panel
from jaxmsm.design.matrix import Design
from jaxmsm.errors import ConvergenceWarning, warn
from jaxmsm.estimators.assembly import common_fields
from jaxmsm.estimators.init import Init, first_start, inherited_ties, scattered
from jaxmsm.fitting.loop import Iterate, Solution, Status
from jaxmsm.fitting.runtime import numerics, progress_bar
from jaxmsm.model import as_model
from jaxmsm.model.arguments import whole_number
from jaxmsm.nonparametric.grid import Grid, lay_on_grid
from jaxmsm.nonparametric.objectives.base import JumpsPoint
from jaxmsm.nonparametric.objectives.proportional import Covariates
from jaxmsm.nonparametric.options import JumpsOptions, resolve
from jaxmsm.nonparametric.origins import Tie, find_ties
from jaxmsm.nonparametric.problem import JumpsProblem, Start
from jaxmsm.nonparametric.side_by_side import side_by_side
from jaxmsm.nonparametric.stopping import Observer
from jaxmsm.options import markov_only
from jaxmsm.results import cautions
from jaxmsm.results.certificate import Bins, TiedOrigins
from jaxmsm.results.effects import Effects
from jaxmsm.results.fit import frozen
from jaxmsm.results.nonparametric import CoxFit, NonparametricFit
from jaxmsm.results.replicates import Estimate

_FEW_STARTS = 4
_SMALL = 5000


@markov_only
def fit(
    visits: Any,
    model: Any,
    *,
    method: str = "npmle",
    criterion: str | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    init: Init = "uniform",
    starts: int | None = None,
    substeps: int = 1,
    share_knots: int | str | None = "auto",
    seed: int | None = 0,
    progress: bool | None = None,
) -> NonparametricFit:
    """Estimate the transition intensities of a model without loops, assuming no shape for them.

    Parameters
    ----------
    visits : Visits or DataFrame
        A DataFrame has the columns `id`, `time` and `state`.
    model : Model or str
        The transitions, such as ``"healthy->ill, healthy->dead, ill->dead"``.
    method : {"npmle", "multinomial", "poisson", "canonical", "multinoulli"}
        The default climbs to a point that meets the KKT conditions. The others are the
        EM algorithms of Gomon and Putter (2024), update for update.
    criterion : {"kkt", "intensity", "likelihood", "reduced_gradient"}, optional
        What must fall to `tol`: the KKT violation (the default for "npmle"), the largest change
        in a jump (the default for the others), the change in the log-likelihood, or the
        paper's reduced gradient.
    tol : float, optional
        By default 1e-6 for "kkt", and 1e-4 for the other criteria.
    max_iter : int, optional
        The most updates from each start: by default 1,000 for "npmle", and else 5,000.
        Zero gives the start itself.
    init : {"uniform", "unfortunate"}, DataFrame or fit
        The first start. A table has the columns of `jumps()`; each of its jumps goes to the bin
        that holds its time, and those outside the follow-up play no part. With the same visits
        and options, a fit goes on where it stopped. A tied one keeps its knots under "auto".
    starts : int, optional
        How many starts to run, keeping the best that converged. The likelihood can have several
        local maxima. By default "npmle" from the uniform start takes 4 where there are at most
        5,000 bins and 5,000 distinct pairs of visits that hide a move, unless the first fails.
        Anything else takes 1.
    substeps : int
        Cut each bin in this many parts, to allow several moves between two visit times.
    share_knots : "auto", int or None
        Where an entry is dated and nobody saw which state it came from, as with a death between
        visits, the rival origins share each jump in proportions that are linear in time between
        this many knots. "auto" takes half the cube root of the number of entries, and at least 2.
        There are fewer if the origins are seen together at fewer dates. None gives the paper's
        estimator, which is biased there. The paper's methods never tie.
    seed : int
        Seeds the starts after the first.
    progress : bool, optional
        By default a long fit shows its progress in a terminal or a notebook.

    Returns
    -------
    NonparametricFit

    Raises
    ------
    DataError, ModelError
        If the visits or the model cannot be fitted.

    Warns
    -----
    ConvergenceWarning
        If the criterion was not met.

    Examples
    --------
    >>> import jaxmsm
    >>> visits = jaxmsm.simulation.scenario(1, 100, seed=1)
    >>> fit = jaxmsm.fit(visits, "1->2, 1->3, 2->3")
    >>> fit.kkt.satisfied
    True
    >>> float(fit.transition_matrix(0, 10).loc[1].sum().round(6))
    1.0
    """
    as_model(model)._require_nonparametric()
    panel = build_panel(visits, model)
    options = resolve(panel.model, method, criterion, tol, max_iter, substeps, seed, share_knots)
    return estimate(panel, options, init, starts, progress)


def pose(
    grid: Grid, options: JumpsOptions, design: Design | None, ties: tuple[Tie, ...] = ()
) -> JumpsProblem:
    covariates = None
    if design is not None and design.spec.n_coefficients:
        used = np.ascontiguousarray(design.matrix[grid.intervals.visit])
        as_bytes = used.view((np.void, used.strides[0])).ravel()
        _, first, row = np.unique(as_bytes, return_index=True, return_inverse=True)
        grid = grid._replace(intervals=grid.intervals._replace(visit=row))
        covariates = Covariates(used[first], design.spec.slots)
    return JumpsProblem(grid, options, covariates, ties)


def _ties(panel: Panel, grid: Grid, share_knots: int | str | None, init: Init) -> tuple[Tie, ...]:
    if share_knots is None:
        return ()
    if isinstance(share_knots, int):
        return find_ties(grid, panel.weights, share_knots)
    return inherited_ties(init, panel, grid) or find_ties(grid, panel.weights, None, panel.sampling)


def estimate(
    panel: Panel,
    options: JumpsOptions,
    init: Init,
    starts: int | None,
    progress: bool | None,
    design: Design | None = None,
    infer: Callable[[JumpsProblem, Solution, Observer | None], tuple[Effects, list[str]]]
    | None = None,
) -> NonparametricFit:
    """Run the starts and assemble the best. ``infer`` describes a solution's coefficients."""
    if starts is not None:
        whole_number("starts", starts, 1)
    grid = lay_on_grid(panel, options.substeps)
    rng = np.random.default_rng(options.seed)
    problem = pose(grid, options, design, _ties(panel, grid, options.share_knots, init))
    first = first_start(init, problem, panel, None if design is None else design.spec)

    with numerics(), progress_bar(progress, "Fitting", unit=" updates") as bar:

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
        effects, warnings = (None, []) if infer is None else infer(problem, best, observe)
        fields = _fields_of_jumps(problem, best.point, reached)

    if not best.converged:
        warnings.insert(0, _advice(options, best))
    for sentence in warnings:
        warn(sentence, ConvergenceWarning)
    result = (NonparametricFit if effects is None else CoxFit)(
        **common_fields(panel, best, options._asdict(), design, effects), **fields
    )
    return cautions.of_nonparametric_fit(result, problem, best.point, warnings)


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


def problem_of(fit: NonparametricFit, panel: Panel, design: Design | None = None) -> JumpsProblem:
    """The problem that the fit solved, with its grid and its knots."""
    options = JumpsOptions(
        **{name: fit.options[name] for name in JumpsOptions._fields & fit.options.keys()}
    )
    return pose(lay_on_grid(panel, options.substeps), options, design, fit._ties)


def refitter(
    fit: NonparametricFit, panel: Panel, design: Design | None
) -> Callable[[np.ndarray, np.ndarray], tuple[Estimate, bool]]:
    """Refit on the fit's grid and knots, from the uniform start alone."""
    return partial(
        _refit, problem_of(fit, panel, design), fit._effects.beta * fit._effects.marked("ok")
    )


def _refit(
    problem: JumpsProblem, beta: np.ndarray, weights: np.ndarray, initial: np.ndarray
) -> tuple[Estimate, bool]:
    grid = problem.grid
    # From the fit itself, a replicate would inherit its support and vary too little.
    start = Start(grid.graph.with_stays(uniform(grid.graph, grid.n_bins)))
    with numerics():
        solution = problem.solve(weights, start, near=beta)
    jumps, stays = grid.graph.split(solution.point.untied.matrices)
    return Estimate.of_jumps(jumps.T, stays.T, solution.point.beta, initial), solution.converged


def _fields_of_jumps(
    problem: JumpsProblem, point: JumpsPoint, starts: list[dict[str, float]]
) -> dict[str, Any]:
    """Give the arguments that `NonparametricFit` adds to those of `Fit`."""
    split, whole, tied = problem.grid.graph.split, point.untied, None
    if point.tie is not None:
        of_jumps, of_stays = split(point.residuals())
        tied = TiedOrigins(problem.ties, *point.parameters[1:], of_jumps.T, of_stays.T)
    gradient = (whole.reduced_gradient if tied else point.kkt_gradient) + point.at_risk
    arrays = (*split(whole.matrices), *split(gradient), split(point.at_risk)[1])
    return {
        "_bins": Bins(frozen(problem.grid.times), *(frozen(array.T) for array in arrays)),
        "_max_violation": point.violation,
        "_starts": {name: np.array([row[name] for row in starts]) for name in starts[0]},
        "_tied": tied,
        "_expected_moves": point.expected_moves,
    }
