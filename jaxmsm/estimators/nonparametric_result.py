"""From the best solution of a non-parametric problem to a fit, with its notes and warnings."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxmsm.data.routes import HiddenRoutes
from jaxmsm.errors import DataWarning, warn
from jaxmsm.nonparametric.objectives.base import Point
from jaxmsm.nonparametric.problem import Problem
from jaxmsm.prediction.curves import Miscounted
from jaxmsm.results import cautions
from jaxmsm.results.certificate import Bins, TiedOrigins
from jaxmsm.results.fit import frozen
from jaxmsm.results.nonparametric import NonparametricFit


def own_fields(problem: Problem, point: Point, starts: list[dict[str, float]]) -> dict[str, Any]:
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


def with_cautions(
    fit: NonparametricFit, problem: Problem, point: Point, raised: list[str]
) -> NonparametricFit:
    """Add the notes and warnings, after the sentences that the estimator has already ``raised``.

    Raises a `DataWarning` if the curves collapse under delayed entry.
    """
    model, bins, sample, panel = fit.model, fit._bins, fit._sample, fit._panel
    assert panel is not None
    notes, counts, moves = list(sample.notes), sample.counts, point.expected_moves
    if n_split := problem.grid.n_split:
        notes.append(
            f"{n_split:,} bin(s) were split, since a subject made more moves than had bins."
        )
        counts = counts | {"split_bins": n_split}
    notes += cautions.unseen_states(model, sample) + cautions.rare_moves(model, moves, sample)
    collapsed, start = cautions.collapse(panel, bins, sample)
    for sentence in collapsed:
        warn(sentence, DataWarning)
    warnings = [*raised, *fit._warnings, *collapsed]
    if fit._tied is None:
        warnings += cautions.lone_entries(model, moves, sample, point.lone_entries.sum(axis=1))
    warnings += cautions.tiny_risk_sets(model, bins, sample) + cautions.long_gaps(panel, bins)
    if problem.covariates is not None and point.objective.unobserved.start.size:
        warnings += cautions.few_moves(
            model, moves, sample, problem.covariates.slots.max(axis=0) >= 0
        )
    warnings += cautions.disagreeing_starts(fit._starts, sample.unit_weight)
    if fit.method == "npmle" and (routes := HiddenRoutes.of(panel)).too_many.any():
        fit = replace(
            fit, _miscounted=Miscounted.of(routes.too_many | routes.unknown_at_risk, routes.too_few)
        )
        warnings.insert(len(raised), cautions.hidden_routes(routes))
    sample = replace(sample, notes=tuple(notes), counts=counts, sound_start=start)
    return replace(fit, _sample=sample, _warnings=tuple(warnings))
