"""The covariance of a fit in continuous time, and the directions in which it has none.

It is the inverse of the information plus the penalty's Hessian (Wahba 1983; Wood 2017). A direction
is left out if it changes no intensity, or if the objective is flat or keeps rising along it. Sizes
are measured by the change in the log intensities, so no verdict depends on a parameter's unit.
"""

from typing import NamedTuple

import numpy as np

from jaxmsm.core.continuous.derivatives import Intensities
from jaxmsm.fitting import sandwich
from jaxmsm.fitting.search import Point

# Information in a log intensity: standard errors above 3 and above 100.
_WEAK, _FLAT = 1e-1, 1e-4
_NO_CHANGE, _LEVEL = 1e-12, 1e-4


class Curvature(NamedTuple):
    """What the data say of the parameters.

    Attributes
    ----------
    directions : float [parameters, parameters]
        The columns that are ``determined`` are independent errors of one standard deviation. The
        others have no variance, and are of a size that matters.
    open : bool [parameters]
        The parameters that move along those others, or that only the penalty holds.
    freedom : float [parameters]
        Each one's share of the effective degrees of freedom.
    """

    directions: np.ndarray
    determined: np.ndarray
    open: np.ndarray
    freedom: np.ndarray

    def covariance_of(self, positions: np.ndarray) -> np.ndarray:
        """Give the covariance of some parameters, with NaN for those that are open."""
        open_ = self.open[positions]
        kept = np.where(open_[:, None], np.nan, self.directions[positions][:, self.determined])
        return np.where(open_, np.nan, kept @ kept.T)

    @classmethod
    def unknown(cls, size: int) -> "Curvature":
        """Stand for a curvature that was not computed."""
        return cls(np.zeros((size, 0)), np.zeros(0, bool), np.ones(size, bool), np.ones(size))


def curvature_at(
    point: Point, log_rates: Intensities, clusters: np.ndarray | None
) -> tuple[Curvature, float | None]:
    """Decompose the Hessian at the end of a search.

    With ``clusters``, the errors are the `sandwich`'s, whose filling includes the penalty. The
    number is then what Akaike's criterion has in place of the degrees of freedom.
    """
    parameters, likelihood = point.parameters, point.likelihood
    information, penalty = likelihood.information(parameters), point.penalty.hessian(parameters)
    metric = likelihood.gram(parameters, log_rates) + penalty / likelihood.weights.sum()
    if not np.isfinite(information + metric).all():
        return Curvature.unknown(len(parameters)), None if clusters is None else np.nan
    sizes = np.sqrt(np.abs(np.diag(metric)))
    sizes[sizes == 0] = 1.0
    changes, axes = np.linalg.eigh(metric / np.outer(sizes, sizes))
    axes, idle = axes / sizes[:, None], changes < _NO_CHANGE
    units = axes[:, ~idle] / np.sqrt(changes[~idle])
    strengths, turn = np.linalg.eigh(units.T @ (information + penalty) @ units)
    units = units @ turn

    determined = strengths > _FLAT
    for k in np.flatnonzero(determined & (strengths < _WEAK)):
        # A tenth of a standard error should lose 0.005, unless the estimate is running off.
        step = 0.1 * units[:, k] / np.sqrt(strengths[k])
        determined[k] = not max(_gain(point, step), _gain(point, -step)) > -_LEVEL
    units[:, determined] /= np.sqrt(strengths[determined])
    directions = np.hstack([units, axes[:, idle]])
    determined = np.append(determined, np.zeros(idle.sum(), bool))

    variance = directions[:, determined] @ directions[:, determined].T
    slack = 0.01 * np.sqrt(np.diag(variance)) + 1e-8 / sizes
    adrift = (np.abs(directions[:, ~determined]) > slack[:, None]).any(axis=1)
    held = (variance @ penalty * variance).sum(axis=1) > 0.99 * np.diag(variance)
    freedom = _freedom(directions[:, determined], information, penalty)
    errors, optimism = directions[:, determined], None
    variances = np.eye(determined.sum())
    if clusters is not None:
        scores = likelihood.subject_scores(parameters) @ errors
        filling = sandwich.variance_of_score(scores, likelihood.weights, clusters)
        variances, optimism = (
            filling + errors.T @ penalty @ errors,
            np.trace(filling) + (~determined).sum(),
        )
    variances = variances + _widening(point, directions, determined)
    directions[:, determined] = errors @ sandwich.root(variances)
    return Curvature(directions, determined, adrift | held, freedom), optimism


def _freedom(errors: np.ndarray, information: np.ndarray, penalty: np.ndarray) -> np.ndarray:
    """Give the diagonal of I - V S, for the covariance V and the penalty's Hessian S.

    Where the log-likelihood bends upwards, the penalty takes all of a direction, and no more.
    """
    shares, turn = np.linalg.eigh(errors.T @ penalty @ errors)
    axes = errors @ turn
    return 1 - (axes * np.minimum(shares, 1.0) * ((information + penalty) @ axes)).sum(axis=1)


def _widening(point: Point, directions: np.ndarray, determined: np.ndarray) -> np.ndarray | float:
    """Give what the uncertainty of the penalty's strength adds, along the determined directions."""
    extra = point.penalty.uncertainty(point.parameters, point.slopes.gradient, point.slopes.outer)
    if not extra.any():
        return 0.0
    along = np.linalg.inv(directions)[determined]
    growth, turn = np.linalg.eigh(along @ extra @ along.T)
    # Averaging over stronger penalties could narrow a direction, and that credit is not taken.
    return turn * np.maximum(growth, 0.0) @ turn.T


def runs_off(point: Point, curvature: Curvature, position: int) -> bool:
    """Say whether the search gained by bringing a coefficient here, and loses nothing beyond."""
    free = curvature.directions[:, ~curvature.determined]
    step = free @ free[position]
    if not (curvature.open[position] and step[position] > 0):
        return False
    step *= point.parameters[position] / step[position]
    return _gain(point, -step) < -_LEVEL < _gain(point, step / 2)


def _gain(point: Point, step: np.ndarray) -> float:
    moved = point.parameters + step
    gain = point.likelihood.value(moved) - point.penalty.value(moved) - point.objective
    return -np.inf if np.isnan(gain) else gain
