"""Standard errors from the profile likelihood (Murphy and van der Vaart 2000).

`schur` gives the profile's information H, and each subject's profile score (Zeng, Gao and Lin
2017). The outer products of those sum to J.

Where moves are unseen, the baseline's jumps follow the noise, and the score varies more than H
says. So the covariance is the sandwich H^-1 J H^-1, in every direction in which that is wider than
H^-1. With sampling weights or clusters it is the sandwich alone. A coefficient along which the
profile is flat has no standard error.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from jaxmsm.core.discrete.graph import ratio
from jaxmsm.core.discrete.hazards import to_hazards
from jaxmsm.data.panel import Panel
from jaxmsm.fitting import sandwich
from jaxmsm.nonparametric.known_paths import KnownPaths
from jaxmsm.nonparametric.objectives.base import JumpsPoint
from jaxmsm.nonparametric.objectives.frailty import Groups
from jaxmsm.nonparametric.objectives.full_grid import on_full_grid
from jaxmsm.nonparametric.objectives.proportional import CoxObjective
from jaxmsm.nonparametric.problem import JumpsProblem
from jaxmsm.nonparametric.schur import profiled
from jaxmsm.nonparametric.stopping import Observer, Stopping

# A coefficient is probed if it spreads the subjects' log hazards this far apart, and the probe
# moves it by as much again. The likelihood is flat if it then falls by less than _FLAT_FALL.
_FAR = 4.0
_FLAT_FALL = 1e-2
# A ratio of exp(-5) is about the least for which a capped hazard still means a sure move. A
# coefficient that large, which takes subjects there, is held back by the cap and not by the data.
_AT_THE_CAP = 5.0


class ProfileErrors(NamedTuple):
    covariance: np.ndarray
    status: tuple[str, ...]
    converged: bool
    inflation: tuple[float, ...] = ()


def unprofiled(objective: CoxObjective, point: JumpsPoint) -> ProfileErrors:
    """Describe the coefficients away from a maximum, where nothing is known of their precision."""
    slots = objective.covariates.slots
    size = point.beta.size
    lowest = objective.covariates.log_ratios(point.beta).min(axis=1)
    reach = [-lowest[(slots == j).any(axis=0)].min() for j in range(size)]
    status = np.where(np.minimum(np.abs(point.beta), reach) > _AT_THE_CAP, "infinite", "ok")
    return ProfileErrors(np.full((size, size), np.nan), tuple(status.tolist()), converged=True)


def _statuses(
    problem: JumpsProblem, objective: CoxObjective, point: JumpsPoint, observe: Observer | None
) -> np.ndarray:
    """Find the coefficients that run to infinity, and those of moves that nobody makes."""
    # The scores need only be exact beside their change over one standard error, which grows as √n.
    stopping = Stopping("kkt", 5e-4 / np.sqrt(objective.n / objective.unit), 100)
    solver = problem.warm_solver(standardise=False)

    def flat(j: int, shift: float) -> bool:
        moved = np.arange(point.beta.size) == j
        parameters = point.parameters._replace(beta=point.beta + shift * moved)
        start = on_full_grid(replace(objective, free=~moved), point.matrices, parameters)
        reached = stopping.run(solver, start, observe).point.log_likelihood
        return reached > point.log_likelihood - _FLAT_FALL * objective.unit

    status = np.array(unprofiled(objective, point).status, object)
    spans = np.ptp(objective.covariates.design, axis=0)
    for j, beta in enumerate(point.beta):
        columns, transitions = np.nonzero(objective.covariates.slots == j)
        if not spans[columns].any():  # It is a frailty's, which is held if it is zero.
            status[j] = "ok" if beta else "boundary"
            continue
        step = np.copysign(_FAR / spans[columns].max(), beta)
        if point.expected_moves[transitions].sum() < 1e-6 * objective.unit:
            status[j] = "boundary"
        elif abs(beta) > abs(step) and (
            status[j] == "infinite"
            or flat(j, step)
            or flat(j, -step / 4)  # Onwards, the cap can bend a likelihood that is flat.
        ):
            status[j] = "boundary" if flat(j, -beta) else "infinite"
    return status


def profile(
    problem: JumpsProblem,
    panel: Panel,
    objective: CoxObjective,
    point: JumpsPoint,
    observe: Observer | None,
) -> ProfileErrors:
    """Describe the coefficients at a maximum."""
    size, status = point.beta.size, _statuses(problem, objective, point, observe)
    finite = np.flatnonzero(status == "ok")
    widths = np.diag(objective.information(point) / panel.unit_weight) ** -0.5
    sandwiched = bool(objective.weight.size) or panel.independent_units is not None
    # Infinite coefficients are profiled out too, so that a finite contrast of theirs is.
    if objective.weight.size or problem.groups is not None:
        found = profiled(getattr(point, "small", point), widths, status == "ok", sandwiched)
    else:
        paths = KnownPaths(
            problem, panel.weights, to_hazards(point.matrices, point.graph), point.beta
        )
        found = paths.profiled(widths, status == "ok", sandwiched)

    values, vectors = np.linalg.eigh(found.information / panel.unit_weight)
    curved = values > 1e-4
    status[finite[(vectors[:, ~curved] ** 2).sum(axis=1) > 0.01]] = "boundary"
    errors = vectors[:, curved] / np.sqrt(values[curved])
    inflation = np.ones(size)
    if errors.size and found.scores is not None:
        unwidened = (errors**2).sum(axis=1)
        errors = errors @ _widening(found.scores @ errors, panel, problem.groups)
        inflation[finite] = ratio((errors**2).sum(axis=1), unwidened, 1.0)
    errors = errors * widths[finite, None]
    covariance = np.full((size, size), np.nan)
    covariance[np.ix_(finite, finite)] = errors @ errors.T
    return ProfileErrors(covariance, tuple(status), found.converged, tuple(inflation.tolist()))


def _widening(scores: np.ndarray, panel: Panel, groups: Groups | None) -> np.ndarray:
    """Give a root of the sandwich, from the subjects' scores in coordinates in which H is 1."""
    weights = panel.weights / panel.unit_weight
    clusters = panel.independent_units
    if clusters is not None:
        filling = sandwich.variance_of_score(scores, weights, clusters)
        return sandwich.root(sandwich.small_sample_factor(panel) * filling)
    if groups is not None:  # Only whole groups are independent.
        scores = csr_array((groups.within, (groups.of_subject, np.arange(len(scores))))) @ scores
        weights = groups.copies(weights)
    variances, axes = np.linalg.eigh(scores.T * weights @ scores)
    return axes * np.sqrt(np.maximum(variances, 1.0))
