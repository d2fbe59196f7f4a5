"""Standard errors from the profile likelihood (Murphy and van der Vaart 2000).

At the best baseline for fixed coefficients, the score is the profile likelihood's gradient. Central
differences of it give the information H, and those of each subject's log-likelihood give their own
profile scores (Zeng, Gao and Lin 2017), whose outer products sum to J.

Where moves are unseen, the baseline's jumps follow the noise, and the score varies more than H
says. So the covariance is the sandwich H^-1 J H^-1, in every direction in which that is wider than
H^-1. With sampling weights or clusters it is the sandwich alone. A coefficient along which the
profile is flat has no standard error.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxmsm.core.discrete.graph import ratio
from jaxmsm.data.panel import Panel
from jaxmsm.fitting import sandwich
from jaxmsm.fitting.loop import Solution
from jaxmsm.nonparametric.algorithms.hybrid import hybrid
from jaxmsm.nonparametric.algorithms.working_set import on_full_grid
from jaxmsm.nonparametric.objectives.base import JumpsPoint
from jaxmsm.nonparametric.objectives.proportional import CoxObjective
from jaxmsm.nonparametric.objectives.tied import with_ties
from jaxmsm.nonparametric.problem import JumpsProblem
from jaxmsm.nonparametric.side_by_side import side_by_side
from jaxmsm.nonparametric.stopping import Observer, Stopping

# A coefficient is probed if it spreads the subjects' log hazards this far apart, and the probe
# moves it by as much again. The likelihood is flat if it then falls by less than _FLAT_FALL.
_FAR = 4.0
_FLAT_FALL = 1e-2
# A ratio of exp(-5) is about the least for which a capped hazard still means a sure move. A
# coefficient that large, which takes subjects there, is held back by the cap and not by the data.
_AT_THE_CAP = 5.0
# Steps, in crude standard errors. One of over _LONGEST, for a scaled covariate, would be biased.
_OVER_KINKS, _LONGER, _LONGEST = 2, 4, 0.35


class ProfileErrors(NamedTuple):
    covariance: np.ndarray
    status: tuple[str, ...]
    converged: bool
    inflation: tuple[float, ...] = ()


def unprofiled(objective: CoxObjective, point: JumpsPoint) -> ProfileErrors:
    """Describe the coefficients away from a maximum, where nothing is known of their precision."""
    slots = objective.covariates.slots
    size = point.beta.size
    lowest = objective.covariates.log_ratios(point.beta).min(axis=0)
    reach = [-lowest[(slots == j).any(axis=0)].min() for j in range(size)]
    status = np.where(np.minimum(np.abs(point.beta), reach) > _AT_THE_CAP, "infinite", "ok")
    return ProfileErrors(np.full((size, size), np.nan), tuple(status.tolist()), converged=True)


def profile(
    problem: JumpsProblem,
    panel: Panel,
    objective: CoxObjective,
    point: JumpsPoint,
    observe: Observer | None,
) -> ProfileErrors:
    """Describe the coefficients at a maximum."""
    size, converged = point.beta.size, []
    # The scores need only be exact beside their change over one step, which grows as √n.
    stopping = Stopping("kkt", 5e-4 / np.sqrt(objective.n / objective.unit), 100)

    def evaluate(baseline: JumpsPoint, beta: np.ndarray, **changes: Any) -> JumpsPoint:
        tied = with_ties(replace(objective, **changes), point.objective.tied)
        parameters = baseline.parameters._replace(beta=beta)
        return on_full_grid(tied).evaluate(baseline.matrices, parameters)

    def climb(beta: np.ndarray, free: np.ndarray) -> Solution:
        start = evaluate(point, beta, free=free)
        solver = partial(hybrid, problem.innermost_ends, warm=True, standardise=False)
        solution = stopping.run(solver, start, observe)
        converged.append(solution.converged)
        return solution

    def flat(j: int, shift: float) -> bool:
        moved = np.arange(size) == j
        reached = climb(point.beta + shift * moved, ~moved).point.log_likelihood
        return reached > point.log_likelihood - _FLAT_FALL * objective.unit

    status = np.array(unprofiled(objective, point).status, object)
    slots = objective.covariates.slots
    spans = np.ptp(objective.covariates.design, axis=0)
    moves = point.expected_moves
    for j in range(size):
        columns, transitions = np.nonzero(slots == j)
        step = np.copysign(_FAR / spans[columns].max(), point.beta[j])
        if moves[transitions].sum() < 1e-6 * objective.unit:
            status[j] = "boundary"
        elif abs(point.beta[j]) > abs(step) and (
            status[j] == "infinite"
            or flat(j, step)
            or flat(j, -step / 4)  # Onwards, the cap can bend a likelihood that is flat.
        ):
            status[j] = "boundary" if flat(j, -point.beta[j]) else "infinite"

    converged.clear()
    finite = np.flatnonzero(status == "ok")
    widths = np.diag(objective.information(point) / panel.unit_weight) ** -0.5
    unseen = bool(objective.unobserved.start.size)
    sandwiched = unseen or panel.independent_units is not None
    # Where moves are unseen the profile has kinks, which a longer step averages over.
    first = np.maximum(widths, np.minimum(_OVER_KINKS * widths, _LONGEST))
    if not unseen:
        # A sandwich has the error of a step three times over.
        first = widths if panel.independent_units is None else widths / 3

    def reach(j: int, shift: float) -> tuple[np.ndarray, np.ndarray]:
        """Give the score after a step, and what the sandwich needs."""
        # Infinite coefficients stay free, so that a finite contrast of theirs is profiled too.
        reached = climb(point.beta + shift * (np.arange(size) == j), status == "infinite").point
        if not sandwiched:
            return reached.score[finite], np.zeros(0)
        if objective.by_pattern:
            reached = evaluate(reached, reached.beta, by_pattern=False)
        return reached.score[finite], objective.subject_log_likelihoods(reached)

    # Where a step lands on another local maximum of the baseline, the score jumps, and the
    # information can come out negative. Beside a longer step such a jump is small.
    for steps in (first, _LONGER * widths):
        shifts = [(j, sign * steps[j]) for j in finite.tolist() for sign in (1, -1)]
        found = list(side_by_side(lambda shift: reach(*shift), shifts, panel.time.size))
        scores = np.reshape([score for score, _ in found], (finite.size, 2, finite.size))
        information = (scores[:, 1] - scores[:, 0]) / (2 * steps[finite, None] * panel.unit_weight)
        scaled = (information + information.T) / 2 * np.outer(widths[finite], widths[finite])
        values, vectors = np.linalg.eigh(scaled)
        if (curved := values > 1e-4).all():
            break
    status[finite[(vectors[:, ~curved] ** 2).sum(axis=1) > 0.01]] = "boundary"
    errors = widths[finite, None] * vectors[:, curved] / np.sqrt(values[curved])
    inflation = np.ones(size)
    unwidened = (errors**2).sum(axis=1)
    if errors.size and sandwiched:
        each = np.array([of_subjects for _, of_subjects in found])
        scores = (each[::2] - each[1::2]).T / (2 * steps[finite])
        errors = errors @ _widening(scores @ errors, panel)
        inflation[finite] = ratio((errors**2).sum(axis=1), unwidened, 1.0)
    covariance = np.full((size, size), np.nan)
    covariance[np.ix_(finite, finite)] = errors @ errors.T
    return ProfileErrors(covariance, tuple(status), all(converged), tuple(inflation.tolist()))


def _widening(scores: np.ndarray, panel: Panel) -> np.ndarray:
    """Give a root of the sandwich, from the subjects' scores in coordinates in which H is 1."""
    weights = panel.weights / panel.unit_weight
    clusters = panel.independent_units
    if clusters is not None:
        filling = sandwich.variance_of_score(scores, weights, clusters)
        return sandwich.root(sandwich.small_sample_factor(panel) * filling)
    variances, axes = np.linalg.eigh(scores.T * weights @ scores)
    return axes * np.sqrt(np.maximum(variances, 1.0))
