"""Keep a curve's intervals within what the time at risk allows, where nobody moves.

Over a stretch with no moves, the log-likelihood is minus the expected number m. The fit makes m
tiny, and with it the curvature, so the Hessian would let the log intensity rise by any x at almost
no cost. The true cost is m (e^x - 1 - x). So each cell of such a stretch is given the curvature

    2 m (e^x - 1 - x) / x^2

that has the true cost at the upper end x of its own 95% interval.
"""

from collections.abc import Iterator

import numpy as np

from jaxmsm.arrays import Floats
from jaxmsm.data.panel import Panel, between_visits
from jaxmsm.fitting.objective import Point

# A stretch counts if it is this share of the follow-up, or at one of its ends.
_LONG_STRETCH, _CELLS = 0.1, 12
# Up to this rise in a log intensity, the Hessian's curvature is left as it is.
_MODERATE, _NORMAL_QUANTILE = 2.0, 1.96
_MOST_ROUNDS = 300


def within_time_at_risk(point: Point, errors: Floats, variances: Floats) -> Floats:
    """Give the covariance of some ``errors``, [values, errors], with that curvature added."""
    study, process = point.study, point.process
    for transition, times, exposure in _empty_cells(study.panel):
        typical = np.zeros((len(times), study.design.matrix.shape[1]))
        logs = process.log_intensities(point.vector, times, typical)[:, transition]
        basis, places = process.family.basis_of(transition, times)
        slopes = basis @ errors[places]
        across = slopes @ variances
        added = _curvatures(exposure * np.exp(logs), across @ slopes.T)
        variances = variances - across.T @ _gain(across @ slopes.T, added) @ across
    return variances


def _gain(covariance: Floats, added: Floats) -> Floats:
    """Give (covariance + 1 / added)^-1, where ``added`` may be 0."""
    return np.asarray(
        np.linalg.solve(np.eye(len(added)) + added[:, None] * covariance, np.diag(added))
    )


def _curvatures(expected: Floats, covariance: Floats) -> Floats:
    """Raise the cells' curvatures by small steps, until each has what its interval calls for."""

    def secant(rise: Floats | float) -> Floats:
        return np.asarray(2 * (np.expm1(rise) - rise) / rise**2)

    added = np.zeros(len(expected))
    for _ in range(_MOST_ROUNDS):
        variances = np.diag(covariance - covariance @ _gain(covariance, added) @ covariance)
        rises = np.clip(_NORMAL_QUANTILE * np.sqrt(np.abs(variances)), _MODERATE, 100.0)
        lacking = (expected * (secant(rises) - secant(_MODERATE)) - added) * variances
        if lacking.max() < 0.01:
            break
        added += np.clip(lacking, 0.0, 0.3 / (lacking > 0.01).sum()) / np.maximum(variances, 1.0)
    return added


def _empty_cells(panel: Panel) -> Iterator[tuple[int, Floats, Floats]]:
    """Yield each transition, with the middles and the time at risk of its cells with no moves."""
    model, (first, last) = panel.model, panel.span
    earlier = np.flatnonzero(~panel.last)
    left, right = np.clip([panel.time[earlier], panel.time[earlier + 1]], first, last)
    during = between_visits(panel)[earlier]
    after = panel.states[earlier + 1]
    weights = panel.weights[panel.subject[earlier]] / panel.unit_weight
    alone = during.sum(axis=1) == 1
    for k, (source, target) in enumerate(zip(model.sources, model.targets, strict=True)):
        moved = during[:, source] & (during[:, target] | after[:, target])
        begins = np.where(panel.exact[earlier + 1] & ~during[:, target], right, left)[moved]
        order = np.argsort(begins)
        starts = np.append(first, np.maximum.accumulate(right[moved][order]))
        ends = np.append(begins[order], last)
        counts = (ends > starts) & (
            (ends - starts > _LONG_STRETCH * (last - first)) | (starts == first) | (ends == last)
        )
        stayed = alone & during[:, source]
        if counts.any() and stayed.any():
            edges = np.linspace(starts[counts], ends[counts], _CELLS + 1)
            until = _time_until(edges, right[stayed], weights[stayed])
            exposure = np.diff(until - _time_until(edges, left[stayed], weights[stayed]), axis=0)
            yield k, ((edges[1:] + edges[:-1]) / 2).ravel(), np.maximum(exposure, 0.0).ravel()


def _time_until(edges: Floats, times: Floats, weights: Floats) -> Floats:
    """Sum min(time, edge) over some weighted times, for each edge."""
    order = np.argsort(times)
    passed = np.searchsorted(times[order], edges)
    totals, counts = (np.append(0, np.cumsum(x[order])) for x in (weights * times, weights))
    return np.asarray(totals[passed] + edges * (counts[-1] - counts[passed]))
