"""The covariance of a piecewise-constant fit, and the parameters that have none."""

import numpy as np

from jaxmsm.fitting.sandwich import variance_of_score
from jaxmsm.results.piecewise_limits import RUNS_OFF, STILL
from jaxmsm.solvers.objectives.piecewise import PiecewiseObjective

# Information in a log intensity: standard errors above 10 and above 100.
_WEAK, _FLAT = 1e-2, 1e-4
_LEVEL = 1e-4


def covariance_and_drift(
    objective: PiecewiseObjective, point: np.ndarray, clusters: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Invert the information in the log intensities and the coefficients.

    With ``clusters``, give the `sandwich`.

    Returns
    -------
    covariance : array [parameters, parameters]
        Zero for an intensity on the boundary, and NaN for a parameter that the data leave open.
        Any drift is held fixed, so what does not change along it keeps its variance.
    drift : array [parameters]
        A direction in which the likelihood rises for ever, or zeros. Its length is about the
        distance that the search has come along it.
    design_effects : array
        In each direction that is determined, the variance over the inverse information.
    """
    free = objective.free(point)
    # In these units a step of 1 changes no subject's log intensity by more than 1.
    reach = objective.reach[free]
    information = objective.information(point)[np.ix_(free, free)] / np.outer(reach, reach)
    strengths, directions = np.linalg.eigh(information)
    weak = strengths < _WEAK
    embed = np.eye(len(point))[:, free] / reach
    rates = free & objective.is_rate
    travel = point.copy()
    travel[rates] = np.log(point[rates] / objective.start[rates])
    outward = directions[:, weak] * (travel[free] * reach @ directions[:, weak])

    drift = outward.sum(axis=1)
    if not _runs_off(objective, point, embed @ drift):
        alone = np.array([_runs_off(objective, point, embed @ step) for step in outward.T], bool)
        drift = outward[:, alone].sum(axis=1)
    drifting = np.abs(drift) > RUNS_OFF
    dropped = (strengths < _FLAT) | (weak & ((directions[drifting] ** 2).sum(axis=0) > 0.5))
    errors = embed @ directions[:, ~dropped] / np.sqrt(strengths[~dropped])
    variances = np.eye(errors.shape[1])
    if clusters is not None:
        scores = objective.subject_scores(point) @ errors
        variances = variance_of_score(scores, objective.likelihood.weights, clusters)
    covariance = errors @ variances @ errors.T
    carried = drifting.any() & (np.abs(drift) > STILL)
    open_ = np.flatnonzero(free)[~carried & ((directions[:, dropped] ** 2).sum(axis=1) > 1e-3)]
    covariance[open_, :] = covariance[:, open_] = np.nan
    return covariance, embed @ (drift * drifting.any()), np.diag(variances)


def _runs_off(objective: PiecewiseObjective, point: np.ndarray, step: np.ndarray) -> bool:
    """Say whether the search gained by coming this way, and loses nothing by going as far again."""
    if np.abs(step * objective.reach).max(initial=0.0) < RUNS_OFF:
        return False
    here, onward, back = (objective(objective.moved(point, k * step))[0] for k in (0, 1, -1))
    return bool(back < here - _LEVEL < onward)
