"""Maxima that lie at infinity: a rate that vanishes, and a coefficient that runs off.

A search in the logs of the rates would follow either for ever. So a rate that no subject needs is
put at exactly zero, and held there if its slope at zero is not positive, which is the
Karush-Kuhn-Tucker condition. A transition whose shape or effects have run far beyond belief, on
next to no information, has those held where they are, and the rest of the model converges.
"""

from dataclasses import replace

import numpy as np

from jaxmsm.fitting.objective import Point
from jaxmsm.process.part import ZERO, is_zero

# A rate that explains fewer moves than this is tried at zero.
_HARDLY_ANY_MOVES = 1e-3
# The slope at zero is read at a rate whose log is this far below the crude one.
NEAR_ZERO = -15.0


class Boundaries:
    """Watches one search. Each method gives the point with other values held, or None if none are.

    A value that was once freed, or that zero did not suit, is ``spared`` from then on. So the
    search cannot go round in circles.
    """

    def __init__(self, point: Point) -> None:
        self.limits = point.process.limits(point.study.design)
        self.spared = np.zeros(len(point.vector), dtype=bool)

    def with_zeros(self, point: Point) -> Point | None:
        """Put the vanishing rates at zero, if the objective loses nothing."""
        process, slopes = point.process, point.full_score
        # Near zero the score is minus the hazard, and each subject's squared score is far smaller.
        falling = (slopes > -_HARDLY_ANY_MOVES) & (np.diag(point.at.outer) <= -0.1 * slopes)
        if not (vanishing := process.is_level & point.free & falling & ~self.spared).any():
            return None
        vector = np.where(vanishing, ZERO, point.vector)
        idle = _idle(point, vector)
        trial = point.moved_to(np.where(idle, process.start, vector))
        trial = replace(trial, held=point.held | vanishing | idle)
        if trial.objective >= point.objective - 1e-7 - 1e-13 * abs(point.objective):
            return trial
        self.spared |= vanishing
        return None

    def revived(self, point: Point, tol: float) -> Point | None:
        """Free the values that would gain ``tol`` a subject by leaving zero or a bound."""
        tol *= point.n_subjects
        if (lifted := point.held & (_inwards(point) * point.gradient > tol) & ~self.spared).any():
            self.spared |= lifted
            return replace(point, held=point.held & ~lifted)
        if not (zeros := point.held & point.constraints.free & is_zero(point.vector)).any():
            return None
        near = point.moved_to(np.where(zeros, NEAR_ZERO, point.vector))
        slopes = replace(near, held=point.held & ~zeros).full_score
        if not (rising := zeros & (slopes > tol * np.exp(NEAR_ZERO))).any():
            return None
        self.spared |= rising
        # Half of one Newton step in the rate itself.
        steps = slopes[rising] / (
            2 * np.diag(near.at.outer)[rising] + slopes[rising] * np.exp(NEAR_ZERO)
        )
        vector = point.vector.copy()
        vector[rising] = NEAR_ZERO + np.log(steps)
        freed = rising | (_idle(point, point.vector) & ~_idle(point, vector))
        return replace(point.moved_to(vector), held=point.held & ~freed)

    def reached(self, point: Point, variances: np.ndarray) -> Point | None:
        """Hold a transition's shape and effects if one is past its limit, and poorly determined.

        ``variances`` are rough ones of the free values. Hold also any value that has met a bound.
        If there is neither, try `with_zeros`.
        """
        if (floored := point.free & (_inwards(point) != 0)).any():
            return replace(point, held=point.held | floored)
        process = point.process
        vague = np.zeros(len(self.limits), dtype=bool)
        vague[point.free] = variances > (point.vector[point.free] / 4) ** 2
        if not (running := vague & (np.abs(point.vector) > self.limits)).any():
            return self.with_zeros(point)
        theirs = process.only_of(running @ process.transitions)
        return replace(point, held=point.held | running | theirs)


def cost_of_leaving_zero(point: Point) -> np.ndarray:
    """Give a and b for each intensity that is held at zero, and 0 for all else: [2, values].

    At exp(value) = r, with the rest refitted, the log-likelihood is lower by a r + b r^2 / 2.
    Where every move would be seen, a r is the number of them that the time at risk would bring.
    """
    costs = np.zeros((2, len(point.vector)))
    zeros = point.held & point.constraints.free & is_zero(point.vector)
    zeros[len(point.process.family.start) :] = False
    if not zeros.any():
        return costs
    at = point.moved_to(np.where(zeros, NEAR_ZERO, point.vector)).at
    rate = np.exp(NEAR_ZERO)
    if at.outer.size:
        across = at.outer[zeros] @ point.tangent
        others = np.linalg.pinv(
            point.reduced(at.outer + point.penalty_hessian(False)), hermitian=True
        )
        left = np.diag(at.outer)[zeros] - (across @ others * across).sum(axis=1)
        costs[:, zeros] = np.maximum([-at.gradient[zeros] / rate, left / rate**2], 0.0)
    return costs


def _idle(point: Point, vector: np.ndarray) -> np.ndarray:
    """Mark the values that act only on transitions whose rate is zero throughout."""
    process = point.process
    levels, acts = process.is_level, process.transitions
    empty = ~acts[levels & ~is_zero(vector)].any(axis=0) & acts[levels].any(axis=0)
    # Under a constraint or a prior, a value may still bear on others.
    tied = point.constraints.tangent(point.vector)[~point.constraints.free].any(axis=0)
    if (prior := point.constraints.prior) is not None:
        tied |= np.diag(prior.hessian(point.vector, exact=False)) > 0
    return process.only_of(empty) & point.constraints.free & ~tied


def fraction_within_bounds(point: Point, step: np.ndarray) -> float:
    """Give the fraction of a step in the free values that takes none of them past a bound."""
    process, free = point.process, point.free
    room = np.where(step < 0, process.floors[free], process.ceilings[free]) - point.vector[free]
    nearing = np.sign(room) * step > 0
    with np.errstate(over="ignore"):  # A step may be all but zero.
        return float(np.min(room[nearing] / step[nearing], initial=1.0))


def pressed(point: Point) -> np.ndarray:
    """Mark the values that are at a bound, and would gain by crossing it."""
    return _inwards(point) * point.gradient < 0


def _inwards(point: Point) -> np.ndarray:
    """Give 1 for a value at its floor, -1 for one at its ceiling, and else 0."""
    process, vector = point.process, point.vector
    return (vector <= process.floors + 1e-9) * 1 - (vector >= process.ceilings - 1e-9)


def runaways(point: Point) -> np.ndarray:
    """Mark the values that are held because their transition ran off."""
    return point.held & ~is_zero(point.vector) & ~_idle(point, point.vector)
