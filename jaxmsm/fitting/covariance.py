"""The covariance of a fit in continuous time, and the directions in which it has none.

It is the inverse of the information plus the penalties' Hessian (Wahba 1983; Wood 2017), in the
free values. A direction is left out if it changes no intensity, or if the objective is flat or
keeps rising along it. Sizes are measured by the change in the log intensities, so no verdict
depends on a parameter's unit.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from jaxmsm.fitting import boundaries, halving, sandwich
from jaxmsm.fitting.no_moves import within_time_at_risk
from jaxmsm.fitting.objective import Point
from jaxmsm.fitting.trust_region import metric_at

# The information in a log intensity whose standard error is 3, and that if it is 100.
_WEAK, _FLAT = 1e-1, 1e-4
# A squared change in the intensities that is none, and a change in the objective that is none.
_NO_CHANGE, _LEVEL = 1e-12, 1e-4
# Drifts in a log intensity: one too small to matter, and one that is running off.
STILL, RUNS_OFF = 0.01, 0.5


class Covariance(NamedTuple):
    """What the data say of a model's values.

    Attributes
    ----------
    directions : float [values, directions]
        The columns that are ``determined`` are independent errors of one standard deviation. The
        others have no variance, and are of a size that matters.
    open : bool [values]
        The values that have no standard error: they are unidentified, held at a boundary, or
        determined only by a penalty.
    freedom : float [values]
        Each one's share of the effective degrees of freedom.
    drift : float [values]
        A direction of recession, along which the likelihood rises for ever, or zeros. Its length is
        about the distance that the search has come along it.
    """

    directions: np.ndarray
    determined: np.ndarray
    open: np.ndarray
    freedom: np.ndarray
    drift: np.ndarray

    @property
    def errors(self) -> np.ndarray:
        """The directions that are determined."""
        return self.directions[:, self.determined]

    def of(self, positions: slice) -> np.ndarray:
        """Give the covariance matrix of some values, with NaN for those that are open."""
        open_ = self.open[positions]
        kept = np.where(open_[:, None], np.nan, self.errors[positions])
        return np.where(open_, np.nan, kept @ kept.T)

    @classmethod
    def unknown(cls, free: np.ndarray) -> Self:
        """Stand for a covariance that was not computed."""
        size = len(free)
        return cls(
            np.zeros((size, 0)), np.zeros(0, bool), np.ones(size, bool), free * 1.0, np.zeros(size)
        )


def covariance_at(point: Point, clusters: np.ndarray | None) -> tuple[Covariance, float | None]:
    """Decompose the Hessian at the end of a search.

    With ``clusters``, the errors are the `sandwich`'s, whose meat includes the penalties' Hessian.
    Takeuchi's penalty for the AIC is then returned too, in place of the degrees of freedom.
    """
    likelihood, tangent = point.likelihood, point.tangent
    process, whole = likelihood.process, point.information()
    information = point.reduced(whole)
    penalty = point.reduced(point.penalty_hessian(True))
    gram = metric_at(point) if process.linear else likelihood.gram(point.vector)
    metric = point.reduced(gram + point.penalty_hessian(False) / likelihood.weights.sum())
    if not np.isfinite(information + penalty + metric).all():
        return Covariance.unknown(point.constraints.free), None if clusters is None else np.nan
    directions, determined, sizes = _directions(point, information + penalty, metric)
    errors = directions[:, determined]
    flat = directions[:, ~determined]
    freedom = _freedom(errors, information, penalty)
    drift = tangent @ _drift(point, flat, metric)

    variances, optimism = np.eye(determined.sum()), None
    if clusters is not None:
        scores = likelihood.subject_scores(point.vector) @ tangent @ errors
        filling = sandwich.variance_of_score(scores, likelihood.weights, clusters)
        factor = sandwich.small_sample_factor(likelihood.study.panel)
        variances = factor * filling + errors.T @ penalty @ errors
        optimism = np.trace(filling) + flat.shape[1]
    variances = variances + _widening(point, whole, directions, determined)
    if (of_baseline := process.family.ridge) is not None and of_baseline.chosen.any():
        variances = within_time_at_risk(point, tangent @ errors, variances)

    # A value is open if it moves along a flat direction, or if a part's penalty alone holds it.
    errors, flat = tangent @ errors, tangent @ flat
    variance = errors @ errors.T
    slack = 0.01 * np.sqrt(np.diag(variance)) + 1e-8 * np.abs(tangent) @ (1 / sizes)
    open_ = point.held | (np.abs(flat) > slack[:, None]).any(axis=1)
    for of_part in process.penalties:
        from_penalty = (variance @ of_part.hessian(point.vector) * variance).sum(axis=1)
        open_ |= from_penalty > 0.99 * np.diag(variance) + 1e-300
    # The search held the shape and effects of transitions that diverged, or that nobody makes.
    # Those values, and the baseline rates that go with a diverged one, become directions with no
    # variance. The way that the diverged ones have travelled from the start is the drift.
    running = boundaries.runaways(point)
    travel = point.vector - point.constraints.start
    acts, levels = process.transitions, process.is_level
    their_levels = levels & acts[:, acts[running].any(axis=0)].any(axis=1) & point.free
    far = np.abs(travel) > process.limits(likelihood.study.design) / 2
    drift = np.where(running & far | their_levels, travel, drift)
    unknown = np.eye(len(open_))[:, point.held & ~levels | their_levels]
    # A held value counts one degree of freedom, unless the data choose its smoothing penalty.
    shares = (point.constraints.free & (point.ridge.chosen @ point.ridge.members == 0)) * 1.0
    optimism = optimism and optimism + shares[point.held].sum()
    shares[point.free] = freedom
    directions = np.hstack([errors @ sandwich.root(variances), flat, unknown])
    determined = np.arange(directions.shape[1]) < errors.shape[1]
    return Covariance(directions, determined, open_ | their_levels, shares, drift), optimism


def _directions(
    point: Point, curvature: np.ndarray, metric: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give a basis of the free values, which of it is determined, and each value's size."""
    sizes = np.sqrt(np.abs(np.diag(metric)))
    sizes[sizes == 0] = 1.0
    changes, axes = np.linalg.eigh(metric / np.outer(sizes, sizes))
    axes, idle = axes / sizes[:, None], changes < _NO_CHANGE
    units = axes[:, ~idle] / np.sqrt(changes[~idle])
    strengths, turn = np.linalg.eigh(units.T @ curvature @ units)
    units, determined = units @ turn, strengths > _FLAT
    # The Hessian's differences and its steps in time leave an error that grows with the study.
    weak = max(_WEAK, 10 * halving.FOR_HESSIAN * point.n_subjects)
    for k in np.flatnonzero(determined & (strengths < weak)):
        # A tenth of a standard error should lose 0.005, unless the estimate is running off.
        step = 0.1 * units[:, k] / np.sqrt(strengths[k])
        determined[k] = not max(_gain(point, step), _gain(point, -step)) > -_LEVEL
    units[:, determined] /= np.sqrt(strengths[determined])
    determined = np.append(determined, np.zeros(idle.sum(), bool))
    return np.hstack([units, axes[:, idle]]), determined, sizes


def _freedom(errors: np.ndarray, information: np.ndarray, penalty: np.ndarray) -> np.ndarray:
    """Give the diagonal of I - V S, for the covariance V and the penalty's Hessian S.

    Where the log-likelihood bends upwards, the penalty takes all of a direction, and no more.
    """
    shares, turn = np.linalg.eigh(errors.T @ penalty @ errors)
    axes = errors @ turn
    return 1 - (axes * np.minimum(shares, 1.0) * ((information + penalty) @ axes)).sum(axis=1)


def _widening(
    point: Point, information: np.ndarray, directions: np.ndarray, determined: np.ndarray
) -> np.ndarray | float:
    """Give what the uncertainty of the smoothing adds, along the determined directions."""
    if not (ridge := point.ridge.among(point.free)).chosen.any():
        return 0.0
    along = np.linalg.inv(directions)[determined]
    growth = along @ ridge.uncertainty(*point.expansion(information)) @ along.T
    # Averaging over stronger penalties could narrow a direction, and that credit is not taken.
    return growth - _negative_part(growth)


def _negative_part(matrix: np.ndarray) -> np.ndarray:
    """Give the part of a symmetric matrix whose eigenvalues are negative.

    Under a strong penalty others are near 1e10, and would swamp their digits. In the inverse of
    the shifted matrix, those are the small ones.
    """
    shift = 1 - np.linalg.eigvalsh(matrix).min(initial=0.0)
    inverses, axes = np.linalg.eigh(np.linalg.inv(matrix + shift * np.eye(len(matrix))))
    negative = inverses > 1 / shift
    return axes[:, negative] * (1 / inverses[negative] - shift) @ axes[:, negative].T


def _drift(point: Point, flat: np.ndarray, metric: np.ndarray) -> np.ndarray:
    """Give the part of the search's path that runs off, within the flat directions."""

    def runs_off(step: np.ndarray) -> bool:
        """Say whether the search gained by coming this way, and loses nothing by going on."""
        far = np.abs(step).max(initial=0.0) >= RUNS_OFF
        return bool(far and _gain(point, -step) < -_LEVEL < _gain(point, step / 2))

    if not point.process.linear:
        return np.zeros(len(flat))
    travel = (point.vector - point.constraints.start)[point.free]
    outward = flat * (travel @ metric @ flat)
    if runs_off(outward.sum(axis=1)):
        return outward.sum(axis=1)
    return outward[:, [runs_off(step) for step in outward.T]].sum(axis=1)


def _gain(point: Point, step: np.ndarray) -> float:
    moved = point.moved_to(point.vector + point.tangent @ step, matrices=False)
    if moved.likelihood is not point.likelihood:  # Both must be measured with the same steps.
        point = replace(point, at=moved.likelihood.at(point.vector, matrices=False))
    return moved.objective - point.objective
