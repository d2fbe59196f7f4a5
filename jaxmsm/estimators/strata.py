"""Non-parametric fits with baselines for each stratum, and their refits for the bootstrap.

Without coefficients the strata share nothing, and each is fitted as a study of its own.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxmsm.arrays import Bools, end_to_end
from jaxmsm.data.panel import Panel
from jaxmsm.design.matrix import Design
from jaxmsm.design.strata import Strata, Stratum
from jaxmsm.errors import FEWER_TIMES, DataError
from jaxmsm.estimators import jumps
from jaxmsm.estimators.assembly import common_fields
from jaxmsm.estimators.init import Init
from jaxmsm.estimators.jackknife import with_jackknife
from jaxmsm.estimators.jumps import Portion, Search
from jaxmsm.fitting.loop import Solution, Status
from jaxmsm.fitting.runtime import numerics
from jaxmsm.model.labels import quoted
from jaxmsm.nonparametric.objectives.base import JumpsPoint
from jaxmsm.nonparametric.objectives.evaluation import Parameters
from jaxmsm.nonparametric.objectives.proportional import CoxObjective
from jaxmsm.nonparametric.problem import JumpsProblem, Start
from jaxmsm.nonparametric.strata import JoinedProblem, joined_grid
from jaxmsm.process.frailty import Frailty
from jaxmsm.results.nonparametric import NonparametricFit
from jaxmsm.results.replicates import Estimate
from jaxmsm.results.sample import FirstVisits
from jaxmsm.results.stratified import StratifiedFit, stacked

# From so many strata on, a bias of so many standard errors is refused.
_MANY_STRATA, _MOST_BIAS = 5, 0.5

Refit = Callable[[np.ndarray, np.ndarray], tuple[Estimate, bool]]


def estimate_in_strata(
    panel: Panel, column: str, search: Search, design: Design | None = None
) -> StratifiedFit:
    strata = Strata.of(panel, column)
    each = list(strata.split(panel, design))
    searches = [search._replace(init=_init_of(search.init, strata, k)) for k in range(len(each))]
    if design is not None and not (design.spec.n_coefficients or search.frailty):
        design, each = None, [stratum._replace(design=None) for stratum in each]
    posed = [jumps.posed(x.panel, x.design, own) for x, own in zip(each, searches, strict=True)]
    problems, starts = zip(*posed, strict=True)
    problem, options = (
        _joined(problems, each, panel, design, search.frailty),
        search.options._asdict(),
    )
    if design is None:
        alone = search._replace(infer=None)
        fits = [
            jumps.assemble(x.panel, None, own, jumps.climb(own, start, x.panel, alone))
            for x, (own, start) in zip(each, posed, strict=True)
        ]
        fields = common_fields(panel, _together(fits), options)
    else:
        strata.require_effects_within(panel, design)
        found = jumps.climb(problem, _joined_start(starts, problems), panel, search)
        _require_large_strata(strata, found.best.point, design, panel)
        fields = common_fields(panel, found.best, options, design, found.effects)
        fits = _of_each_stratum(
            problem, each, found._replace(effects=fields["_effects"]), panel.weights
        )
    fits = with_jackknife(problem, panel, fits, [*problem.members])
    return StratifiedFit(**fields, _strata=strata, _fits=tuple(fits), _frailty=fits[0]._frailty)


def _require_large_strata(strata: Strata, point: JumpsPoint, design: Design, panel: Panel) -> None:
    """Refuse hazard ratios that many small strata would inflate (Neyman and Scott 1948).

    A move among m at risk, with a free jump of its own, makes a log hazard ratio about 1 / (2 m)
    too large. That 1 / m is the jump. A moderate effect is √moves / 2 standard errors from zero.
    """
    acts = (design.spec.slots >= 0).any(axis=0)
    moves = point.expected_moves[acts].sum() / panel.unit_weight
    bias = point.untied.jumps[acts].sum() / (4 * np.sqrt(max(moves, 1.0)))
    if len(strata.labels) >= _MANY_STRATA and bias > _MOST_BIAS:
        raise DataError(
            f"The {len(strata.labels)} strata of {quoted(strata.column)} are so small that their "
            f"free baselines would push the hazard ratios away from 1. For centres or matched "
            f'sets, pass frailty="{strata.column}" in place of `strata`. Or merge them into a few.'
        )


def _init_of(init: Any, strata: Strata, number: int) -> Init:
    """Give a stratum its own part of an earlier fit with the same strata, or of its jumps."""
    if isinstance(init, StratifiedFit):
        return init._each[init._strata.number(strata.labels[number])]
    if isinstance(init, pd.DataFrame) and strata.column in init:
        return init[strata.of_rows(init) == number]
    return init


def _together(fits: list[NonparametricFit]) -> Solution:
    """Join separate searches, as if those that ended early had stood still."""
    updates = np.arange(max(fit.n_iter for fit in fits) + 1)
    histories = [fit.history.iloc[np.minimum(updates, fit.n_iter)] for fit in fits]
    status = Status.CONVERGED if all(fit.converged for fit in fits) else Status.STALLED
    log_likelihoods = np.sum([history["log_likelihood"] for history in histories], axis=0)
    violations = np.max([history["kkt_violation"] for history in histories], axis=0)
    return Solution(None, status, log_likelihoods, violations)


def _joined(
    problems: tuple[JumpsProblem, ...],
    each: list[Stratum],
    panel: Panel,
    design: Design | None,
    frailty: Frailty | None,
) -> JoinedProblem:
    members = tuple(stratum.members for stratum in each)
    # Each stratum's own problem has numbered its intervals by their rows of the design.
    grids = [
        own.grid._replace(
            intervals=own.grid.intervals._replace(visit=np.flatnonzero(~stratum.panel.last))
        )
        for own, stratum in zip(problems, each, strict=True)
    ]
    whole = jumps.pose(joined_grid(grids, members, panel.subject), problems[0].options, design)
    return JoinedProblem(
        whole.grid,
        whole.options,
        whole.covariates,
        groups=jumps.groups_of(frailty, panel),
        strata=problems,
        members=members,
    )


def _joined_start(starts: tuple[Start, ...], problems: tuple[JumpsProblem, ...]) -> Start:
    """Keep the levels and shares of an earlier fit only if every tied stratum has its own."""
    parameters = Parameters(starts[0].parameters.beta)
    tied = [start.parameters for start, own in zip(starts, problems, strict=True) if own.ties]
    if tied and all(each.levels.size for each in tied):
        _, levels, shares = map(np.concatenate, zip(*tied, strict=True))
        parameters = parameters._replace(levels=levels, shares=shares)
    return Start(np.hstack([start.matrices for start in starts]), parameters)


def _of_each_stratum(
    problem: JoinedProblem, each: list[Stratum], found: jumps.Found, weights: np.ndarray
) -> list[NonparametricFit]:
    point = found.best.point
    assert isinstance(point.objective, CoxObjective)
    with numerics(FEWER_TIMES):
        of_subjects = weights * point.objective.subject_log_likelihoods(point)
    tied = [
        own.tied(stratum.panel.weights) for own, stratum in zip(problem.strata, each, strict=True)
    ]
    levels = end_to_end(0 if cells is None else cells.dated.size for cells in tied)
    shares = end_to_end(0 if cells is None else cells.knot.size for cells in tied)
    portions = map(Portion, problem.places, levels, shares)
    return [
        replace(
            jumps.assemble(stratum.panel, stratum.design, own, found, portion),
            log_likelihood=float(of_subjects[stratum.members].sum()),
        )
        for stratum, own, portion in zip(each, problem.strata, portions, strict=True)
    ]


def refitter(fit: StratifiedFit, panel: Panel, design: Design | None) -> Refit:
    """Refit on each stratum's grid and knots."""
    each = list(fit._strata.split(panel, design))
    problems = tuple(jumps.problem_of(fit._fits[x.number], x.panel, x.design) for x in each)
    firsts = [(stratum.members, FirstVisits.of(stratum.panel)) for stratum in each]
    if fit._shared:
        problem = _joined(problems, each, panel, design, fit._frailty_part)
        together = jumps.refitter_of(problem, fit._effects)
        return partial(_refit_together, together, firsts)
    refits = [jumps.refitter_of(problem, fit._effects) for problem in problems]
    return partial(_refit_apart, refits, firsts, fit._places)


def _refit_together(
    refit: Refit, firsts: list[tuple[Bools, FirstVisits]], weights: np.ndarray, _: np.ndarray
) -> tuple[Estimate, bool]:
    return refit(weights, np.concatenate([first.initial(weights[who]) for who, first in firsts]))


def _refit_apart(
    refits: list[Refit],
    firsts: list[tuple[Bools, FirstVisits]],
    places: list[slice],
    weights: np.ndarray,
    _: np.ndarray,
) -> tuple[Estimate, bool]:
    pairs = zip(refits, firsts, strict=True)
    found = [refit(weights[who], first.initial(weights[who])) for refit, (who, first) in pairs]
    estimates, converged = zip(*found, strict=True)
    return stacked(estimates, places), all(converged)
