"""Profile likelihoods: the best objective that is left when something is held away from the fit.

A parameter's profile interval has the values at which that objective is within chi-squared / 2 of
the maximum (Venzon and Moolgavkar 1988).

The same test says whether the visits bound a rate from above. Moves that are much faster than the
visits all look alike, so the likelihood levels off as the rates grow. It may still have a maximum,
made by noise, and the Wald interval about that is then wrong whenever the true rates are fast.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import chdtri

from jaxmsm.fitting.boundaries import NEAR_ZERO
from jaxmsm.fitting.covariance import Covariance
from jaxmsm.fitting.objective import Point
from jaxmsm.fitting.search import Search, maximise
from jaxmsm.model import Model
from jaxmsm.process.constraints import jacobian, natural
from jaxmsm.process.part import is_zero

# The smoothing and the steps in time stay as the fit chose them.
_REFIT = Search(tol=1e-5, max_iter=100, checks_steps=False, tunes=False)
# An end is infinite if it is further than this from the estimate, in the log intensities.
_MOST_TRIALS, _FARTHEST = 40, 18.0
# Infinite rates are tried if they lie within about this many standard errors. With a hazard of
# _SETTLED between two visits, the later state no longer depends on the earlier one.
_WITHIN, _SETTLED, _ABSURD = 3.5, 20.0, 1e4


def profile_interval(point: Point, row: int, std_error: float, level: float) -> list[float]:
    """Give both ends of a named parameter's interval, on its link scale. Either may be infinite.

    ``std_error`` is on that scale too, and is NaN if the estimate has none.
    """
    process, wanted = point.likelihood.process, np.sqrt(chdtri(1, 1 - level))
    parameter, near = process.parameters[row], point
    slopes = jacobian(process, point.vector, np.arange(len(point.vector)))[:, row]
    at_zero = parameter.coordinate is not None and is_zero(point.vector)[parameter.coordinate]
    if at_zero:  # Start from where the rate explains next to no moves.
        own = np.arange(len(point.vector)) == parameter.coordinate
        near = replace(point, vector=np.where(own, NEAR_ZERO, point.vector))
    centre, unit = process.on_links(near.vector)[row], np.abs(slopes).max()

    def root_of_loss(link: float, near: Point) -> tuple[float, Point]:
        """Refit with the parameter held. Give the root of twice the loss, and the fit."""
        value = float(natural(process, np.full(len(process.names), link))[row])
        fixed = {**point.constraints.fixed, process.names[row]: value}
        held = replace(point.constraints, fixed=fixed)
        first = replace(near, constraints=held, held=near.held & held.free).moved_to(near.vector)
        refit = maximise(_REFIT, first).point if first.objective > -np.inf else first
        return np.sqrt(2 * max(point.objective - refit.objective, 0.0)), refit

    def end(sign: float, near: Point) -> float:
        """Step outwards by secants until the loss is too great, and then keep to that bracket."""
        inner, outer, last = 0.0, np.inf, (0.0, 0.0)
        reach = min(wanted * std_error, 3 * unit) if std_error > 0 else unit
        for _ in range(_MOST_TRIALS):
            root, refit = root_of_loss(centre + sign * reach, near)
            if abs(root - wanted) < 1e-4:
                break
            inner, outer, near = (reach, outer, refit) if root < wanted else (inner, reach, near)
            if inner > _FARTHEST * unit or (parameter.link != "identity" and inner > _FARTHEST):
                return sign * np.inf
            with np.errstate(all="ignore"):
                secant = reach + (wanted - root) * (reach - last[0]) / (root - last[1])
            furthest, last = min(outer, 2.5 * reach), (reach, root)
            reach = secant if inner < secant < furthest else (inner + furthest) / 2
        return float(centre + sign * reach)

    return [-np.inf if at_zero else end(-1.0, near), end(1.0, near)]


class Limit(NamedTuple):
    """A ``vector`` at which some rates are as good as infinite, and which fits about as well.

    ``direction`` marks those rates' levels, and ``loss`` is that of the log-likelihood.
    """

    vector: np.ndarray
    direction: np.ndarray
    loss: float


def unbounded_rates(point: Point, covariance: Covariance) -> Iterator[tuple[Limit, Point]]:
    """Yield each set of rates that a test at 5% cannot tell from infinite ones, with the refit."""
    process, found = point.likelihood.process, np.zeros(len(point.vector), dtype=bool)
    errors, periods = covariance.directions[:, covariance.determined], process.levels.max() + 1
    if not (among := (process.levels >= 0)[point.free]).any():
        return
    of_levels = np.linalg.pinv(point.reduced(point.at.outer)[np.ix_(among, among)], hermitian=True)
    for moves, levels, speed, gaps in _candidates(point):
        direction = point.tangent @ levels[point.free]
        if (found | covariance.open)[levels].any() or not np.allclose(direction[levels], 1.0):
            continue
        # The likelihood is nearly quadratic in p = exp(-hazard), which is 0 for infinite rates. By
        # the delta method, p is 1 / (hazard * error of the mean log rate) standard errors from 0.
        # If that is many, with shapes and effects held as they are, a refit is needless.
        hazard, mean = speed * np.median(gaps), levels[point.free][among]
        if hazard * np.sqrt(mean @ of_levels @ mean) < mean.sum() / _WITHIN:
            continue
        # A Wald interval that already reaches absurd rates misleads nobody.
        if 2 * np.linalg.norm(levels @ errors) / levels.sum() > np.log(_ABSURD / hazard):
            continue
        shift = max(np.log(_SETTLED / (speed * np.quantile(gaps, 0.05))), 2.0)
        first = point.moved_to(point.vector + shift * direction)
        if first.objective == -np.inf:
            continue
        anchor = np.arange(len(levels)) == (levels & point.free).argmax()
        search = replace(_REFIT, tol=1e-3, max_iter=15)
        refit = maximise(search, replace(first, held=first.held | anchor)).point
        # At infinite speed, one transition's shape and effects no longer matter either.
        lost = (covariance.freedom @ process.transitions)[moves].min() if periods == 1 else 1
        lost = max(lost, 1) * (1 + _merged(process.model, moves))
        if (loss := point.objective - refit.objective) < chdtri(lost, 0.05) / 2:
            found |= levels
            yield Limit(refit.vector, direction, loss), replace(refit, held=refit.held & ~anchor)


def _merged(model: Model, moves: np.ndarray) -> int:
    """Count the other transitions that are lost when a fast loop makes its states as good as one.

    Of the exits from the loop to any one state, only a weighted sum then matters.
    """
    loop = np.intersect1d(model.sources[moves], model.targets[moves])
    reached = model.targets[np.isin(model.sources, loop) & ~np.isin(model.targets, loop)]
    return len(reached) - len(np.unique(reached))


def _candidates(point: Point) -> Iterator[tuple[np.ndarray, np.ndarray, float, np.ndarray]]:
    """Yield, for each period, the sets of transitions that could be infinitely fast in it.

    With each come its log baseline rates, the slowest decay rate of its generator (the spectral
    gap), and the gaps between the period's visits.
    """
    process, study = point.likelihood.process, point.likelihood.study
    panel, model, periods = study.panel, process.model, process.levels.max() + 1
    later = np.flatnonzero(np.diff(panel.subject) == 0) + 1
    ends, gaps = panel.time[later], np.diff(panel.time)[later - 1]
    period = np.searchsorted(process.breaks, ends) if periods > 1 else 0 * later
    typical = np.zeros((1, study.design.matrix.shape[1]))
    for number in np.unique(period):
        own = period == number
        time = np.median(ends[own] if periods > 1 else ends - gaps / 2)
        with np.errstate(over="ignore"):
            rates = np.exp(process.log_intensities(point.vector, np.array([time]), typical))[0]
        seen = panel.states[later[own]]
        for moves in _can_be_fast(point, seen[seen.sum(axis=1) == 1].any(axis=0)):
            levels = (process.levels == number) & process.transitions[:, moves].any(axis=1)
            generator = np.zeros((len(model.states),) * 2)
            generator[model.sources[moves], model.targets[moves]] = rates[moves]
            if levels.any() and 0 < generator.sum() < np.inf:
                decays = np.linalg.eigvals(np.diag(generator.sum(axis=1)) - generator).real
                yield moves, levels, decays[decays > 1e-9 * decays.max()].min(), gaps[own]


def _can_be_fast(point: Point, seen: np.ndarray) -> list[np.ndarray]:
    """Give the sets of transitions that could be infinitely fast, with the states ``seen``.

    They are those of a loop, or the exits from a state that nobody is seen in after a first visit.
    """
    model = point.likelihood.process.model
    sources, targets, size = model.sources, model.targets, len(model.states)
    unseen = np.array([target not in model.exact for _, target in model.transitions])
    links = np.zeros((size, size), dtype=bool)
    links[sources[unseen], targets[unseen]] = True
    loop = connected_components(links, connection="strong")[1]
    sets = [unseen & (loop[sources] == k) & (loop[targets] == k) for k in np.unique(loop)]
    for pair in np.argwhere(np.triu(links & links.T)):
        sets.append(np.isin(sources, pair) & np.isin(targets, pair))
    sets += [sources == state for state in np.flatnonzero(~seen)]
    sets += [*np.eye(len(sources), dtype=bool)[~seen[sources]]]
    return [np.array(own) for own in dict.fromkeys(map(tuple, sets)) if any(own)]
