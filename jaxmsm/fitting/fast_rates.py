"""Whether the visits bound the rates from above.

Moves that are much faster than the visits all look alike, so the likelihood levels off as the rates
grow. It may still have a maximum, made by noise, and the Wald interval about that is then wrong
whenever the true rates are fast. So each set of rates that could be infinite is made so, the rest
is refitted, and a likelihood-ratio test compares the two. A loop's rates are also tried in each
group of subjects alone.

A family of intensities has values that are log rates. For a function that a user wrote, the way to
faster rates is found by least squares, at a sample of the study's own times and covariates.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import chdtri

from jaxmsm.data.panel import at_risk
from jaxmsm.design.groups import Group, groups_of
from jaxmsm.design.matrix import sample_times
from jaxmsm.fitting.covariance import RUNS_OFF, Covariance
from jaxmsm.fitting.objective import Point
from jaxmsm.fitting.search import Search, maximise
from jaxmsm.model import Model
from jaxmsm.model.arguments import transition_names

# The smoothing and the steps in time stay as the fit chose them.
_REFIT = Search(tol=1e-3, max_iter=15, checks_steps=False, tunes=False)
# Infinite rates are tried if they lie within about this many standard errors. With a hazard of
# _FORGETTING between two visits, the later state no longer depends on the earlier one.
_WITHIN, _FORGETTING, _ABSURD = 3.5, 20.0, 1e4
_SAMPLED_VISITS, _STEP = 64, 1e-6


class Limit(NamedTuple):
    """A ``vector`` at which some rates are as good as infinite, and which fits about as well.

    A step in its ``direction`` multiplies those rates by e. ``loss`` is that of the log-likelihood.
    ``rates`` names them, and is not saved.
    """

    vector: np.ndarray
    direction: np.ndarray
    loss: float
    rates: str = ""


LimitAndRefit = tuple[Limit, Point]
"""A limit, and the refit whose vector it has."""


def unbounded_rates(point: Point, covariance: Covariance) -> Iterator[LimitAndRefit]:
    """Yield each set of rates that a test at 5% cannot tell from infinite ones, with the refit."""
    process = point.process
    if process.is_level[: len(process.family.start)].any():
        found = list(_among_levels(point, covariance))
        whole = sum((limit.direction for limit, _ in found), np.zeros(len(point.vector))) != 0
        return chain(found, _in_groups(point, covariance, process.transitions[whole].any(axis=0)))
    return _in_function(point, covariance)


def run_off_in_groups(point: Point, covariance: Covariance) -> Iterator[tuple[str, np.ndarray]]:
    """Name the loops that have become infinitely fast in a group, and mark the values that ran."""
    for loop in _loops_in_groups(point) if covariance.drift.any() else ():
        onward = loop.logs(point.vector + covariance.drift) - loop.logs(point.vector)
        if (onward[loop.moves] > RUNS_OFF).all():
            yield loop.name, loop.direction != 0


@dataclass(frozen=True, eq=False)
class _GroupLoop:
    """A loop's ``moves`` in a group. A step in the ``direction`` multiplies those alone by e."""

    point: Point
    moves: np.ndarray
    group: Group
    direction: np.ndarray

    @property
    def name(self) -> str:
        names = transition_names(self.point.process.model, self.moves)
        return f"{names} where {self.group.name}"

    @cached_property
    def gaps(self) -> np.ndarray:
        return np.diff(self.point.study.panel.time)[self.group.visits[:-1]]

    @cached_property
    def _typical(self) -> tuple[np.ndarray, np.ndarray]:
        study, visits = self.point.study, self.group.visits
        time = np.median(study.panel.time[visits] + self.gaps / 2)
        return np.array([time]), study.design.matrix[visits].mean(axis=0, keepdims=True)

    def logs(self, vector: np.ndarray) -> np.ndarray:
        """Give the log intensities of the group's mean subject, at a typical time."""
        return self.point.process.log_intensities(vector, *self._typical)[0]


def _loops_in_groups(point: Point) -> Iterator[_GroupLoop]:
    process, study = point.process, point.study
    effects = process.coefficients
    if effects.start == effects.stop:
        return
    everywhere = np.ones(len(process.model.states), dtype=bool)
    for moves in _can_be_fast(process.model, everywhere):
        places = study.design.spec.slots[:, moves]
        levels = process.transitions[:, moves].any(axis=1)
        among = at_risk(study.panel) @ moves
        for group in groups_of(study.design, among, places.min(axis=1) >= 0):
            direction = group.level * (levels & (process.is_level))
            columns = group.slopes != 0
            direction[effects.start + places[columns]] = group.slopes[columns, None]
            alone = not process.transitions[direction != 0][:, ~moves].any()
            if alone and np.allclose(
                point.constraints.tangent(point.vector) @ direction, direction
            ):
                yield _GroupLoop(point, moves, group, direction)


def _in_groups(point: Point, covariance: Covariance, fast: np.ndarray) -> Iterator[LimitAndRefit]:
    """Try the loops in each group, but for those that are ``fast`` for everyone."""
    process, found = point.process, dict[str, np.ndarray]()
    for loop in _loops_in_groups(point):
        moves = loop.moves
        here = loop.logs(point.vector)
        already = found.get(loop.group.name, fast)
        coefficients = (loop.direction != 0) & ~process.is_level
        if already[moves].any() or covariance.open[coefficients].any():
            continue
        along = [
            (loop.logs(point.vector + step) - here)[moves].mean() for step in covariance.errors.T
        ]
        error = np.linalg.norm(along)
        if shift := _rise_in_doubt(process.model, moves, here, loop.gaps, error, error):
            faster = point.vector + shift * loop.direction
            if refit := _as_good(point, faster, coefficients, moves, 1, loop.logs):
                found[loop.group.name] = already | moves
                yield _limit(point, refit, loop.direction, loop.name)


def _among_levels(point: Point, covariance: Covariance) -> Iterator[LimitAndRefit]:
    """Try each period's sets of transitions, by raising their levels."""
    process, found = point.process, covariance.open.copy()
    model = process.model
    periods = process.periods.max() + 1
    among = process.is_level[point.free]
    if not among.any():
        return
    of_levels = np.linalg.pinv(point.reduced(point.at.outer)[np.ix_(among, among)], hermitian=True)
    typical = np.zeros((1, point.study.design.matrix.shape[1]))
    for period, time, gaps, sets in _periods(point, periods):
        logs = process.log_intensities(point.vector, np.array([time]), typical)[0]
        for moves in sets:
            levels = (process.periods == period) & process.transitions[:, moves].any(axis=1)
            direction = point.tangent @ levels[point.free]
            if not levels.any() or found[levels].any() or not np.allclose(direction[levels], 1.0):
                continue
            # The error with shapes and effects held as they are, and the whole error.
            mean = levels[point.free][among] / levels[point.free].sum()
            errors = (
                np.sqrt(mean @ of_levels @ mean),
                np.linalg.norm(covariance.errors[levels].mean(axis=0)),
            )
            if shift := _rise_in_doubt(model, moves, logs, gaps, *errors):
                # At infinite speed, one transition's shape and effects no longer matter either.
                lost = (
                    (covariance.freedom @ process.transitions)[moves].min() if periods == 1 else 1
                )
                if refit := _as_good(
                    point, point.vector + shift * direction, levels & point.free, moves, lost
                ):
                    found |= levels
                    yield _limit(point, refit, direction, transition_names(model, moves))


def _in_function(point: Point, covariance: Covariance) -> Iterator[LimitAndRefit]:
    """Try the sets of transitions in a function that a user wrote."""
    model, sample = point.process.model, _SampledRates(point)
    found = np.zeros(len(model.transitions), bool)
    logs = sample.logs(point.vector).mean(axis=0)
    ((_, _, gaps, sets),) = _periods(point, 1)
    for moves in (moves for moves in sets if not found[moves].any()):
        error = np.linalg.norm(
            sample.slopes[:, :, moves].mean(axis=(1, 2)) @ covariance.errors[point.free]
        )
        shift = _rise_in_doubt(model, moves, logs, gaps, error, error)
        if not shift or (faster := sample.faster(point.vector, shift * moves)) is None:
            continue
        acts = np.abs(sample.slopes).max(axis=1) > _STEP
        shares = acts / np.maximum(acts.sum(axis=1, keepdims=True), 1)
        lost = (covariance.freedom[point.free] @ shares)[moves].min()
        changes = np.abs(faster - point.vector)
        refit = _as_good(point, faster, changes * point.scale, moves, lost, sample.logs)
        if refit and (further := sample.faster(refit.vector, 1.0 * moves)) is not None:
            found, step = found | moves, further - refit.vector
            moved = np.abs(step) > 1e-3 * np.maximum(np.abs(refit.vector), point.scale**-1)
            yield _limit(point, refit, step * moved, transition_names(model, moves))


@dataclass(frozen=True, eq=False)
class _SampledRates:
    """The log intensities at some of a study's own times and covariates."""

    point: Point

    @cached_property
    def _places(self) -> tuple[np.ndarray, np.ndarray]:
        study = self.point.study
        followed = np.flatnonzero(at_risk(study.panel).any(axis=1))
        visits = followed[np.linspace(0, len(followed) - 1, _SAMPLED_VISITS).astype(int)]
        times = sample_times(study.panel)[visits]
        return times, study.design.at(times[None], visits)[:, 0].T

    def logs(self, vector: np.ndarray) -> np.ndarray:
        """Give [places, transitions]."""
        return self.point.process.log_intensities(vector, *self._places)

    @cached_property
    def slopes(self) -> np.ndarray:
        """The slopes of the `logs` at the estimate, [free values, places, transitions]."""
        point, here = self.point, self.logs(self.point.vector)
        steps = _STEP / point.scale[point.free]
        each = [self.logs(point.vector + step) - here for step in (point.tangent * steps).T]
        return np.asarray(np.nan_to_num(each) / steps[:, None, None])

    def faster(self, vector: np.ndarray, shifts: np.ndarray) -> np.ndarray | None:
        """Give a vector at which the log intensities have risen by ``shifts``, if there is one."""
        from scipy.optimize import least_squares

        tangent, start = self.point.tangent, self.logs(vector)
        finite = np.isfinite(start)

        def gaps(step: np.ndarray) -> np.ndarray:
            return np.asarray((self.logs(vector + tangent @ step) - start - shifts)[finite])

        found = least_squares(gaps, np.zeros(tangent.shape[1]), x_scale="jac", max_nfev=40)
        return vector + tangent @ found.x if np.abs(found.fun).max() < 0.1 else None


def _rise_in_doubt(
    model: Model,
    moves: np.ndarray,
    log_rates: np.ndarray,
    gaps: np.ndarray,
    least_error: np.floating,
    error: np.floating,
) -> float:
    """Give the rise in some log rates that makes them as good as infinite, or 0 if they cannot be.

    The errors are two estimates of that of their mean. The likelihood is nearly quadratic in
    p = exp(-hazard), for a gap's hazard, and p is 0 for infinite rates. By the delta method, p is
    1 / (hazard * error) standard errors from 0. If that is many, the rates are bounded. And a Wald
    interval that already reaches absurd rates misleads nobody.
    """
    if (speed := _speed(model, moves, log_rates)) is None:
        return 0.0
    hazard = speed * np.median(gaps)
    if not (hazard * least_error >= 1 / _WITHIN and 2 * error <= np.log(_ABSURD / hazard)):
        return 0.0
    return max(np.log(_FORGETTING / (speed * np.quantile(gaps, 0.05))), 2.0)


def _as_good(
    point: Point,
    faster: np.ndarray,
    anchors: np.ndarray,
    moves: np.ndarray,
    lost: float,
    log_rates: Callable[[np.ndarray], np.ndarray] | None = None,
) -> Point | None:
    """Refit from a ``faster`` vector, and give the refit if a test at 5% does not reject it.

    The value with the largest of the ``anchors`` is held, to keep the rates from falling back.
    ``log_rates`` shows whether the others undid that all the same. Each transition that is lost
    has so many parameters.
    """
    if (first := point.moved_to(faster)).objective == -np.inf:
        return None
    held = np.arange(len(faster)) == anchors.argmax()
    refit = maximise(_REFIT, replace(first, held=first.held | held)).point
    refit = replace(refit, held=refit.held & ~held)
    if log_rates is not None:
        slow, kept, fast = (log_rates(x.vector)[..., moves].mean() for x in (point, refit, first))
        refit = first if kept < (slow + fast) / 2 else refit
    df = max(lost, 1) * (1 + _merged(point.process.model, moves))
    return refit if point.objective - refit.objective < chdtri(df, 0.05) / 2 else None


def _limit(point: Point, refit: Point, direction: np.ndarray, rates: str) -> LimitAndRefit:
    return Limit(refit.vector, direction, point.objective - refit.objective, rates), refit


def _merged(model: Model, moves: np.ndarray) -> int:
    """Count the other transitions that are lost when a fast loop makes its states as good as one.

    Of the exits from the loop to any one state, only a weighted sum then matters.
    """
    loop = np.intersect1d(model.sources[moves], model.targets[moves])
    reached = model.targets[np.isin(model.sources, loop) & ~np.isin(model.targets, loop)]
    return len(reached) - len(np.unique(reached))


def _speed(model: Model, moves: np.ndarray, log_rates: np.ndarray) -> float | None:
    """Give the slowest decay rate of the generator of some moves, which is its spectral gap."""
    generator = np.zeros((len(model.states),) * 2)
    with np.errstate(over="ignore"):
        generator[model.sources[moves], model.targets[moves]] = np.exp(log_rates[moves])
    if not 0 < generator.sum() < np.inf:
        return None
    decays = np.linalg.eigvals(np.diag(generator.sum(axis=1)) - generator).real
    return float(decays[decays > 1e-9 * decays.max()].min())


def _periods(point: Point, count: int) -> Iterator[tuple[int, float, np.ndarray, list[np.ndarray]]]:
    """Yield each period's number, a typical time, its gaps between visits, and `_can_be_fast`."""
    panel, breaks = point.study.panel, point.process.breaks
    later = np.flatnonzero(~panel.first)
    ends, gaps = panel.time[later], np.diff(panel.time)[later - 1]
    period = np.searchsorted(breaks, ends) if count > 1 else 0 * later
    for number in np.unique(period).tolist():
        within = period == number
        time = float(np.median(ends[within] if count > 1 else ends - gaps / 2))
        seen = panel.states[later[within]]
        yield (
            number,
            time,
            gaps[within],
            _can_be_fast(panel.model, seen[seen.sum(axis=1) == 1].any(axis=0)),
        )


def _can_be_fast(model: Model, seen: np.ndarray) -> list[np.ndarray]:
    """Give the sets of transitions that could be infinitely fast, with the states ``seen``.

    They are those of a loop, or the exits from a state that nobody is seen in after a first visit.
    """
    sources = model.sources
    targets = model.targets
    size = len(model.states)
    unseen = ~np.isin(targets, model.dated)
    links = np.zeros((size, size), dtype=bool)
    links[sources[unseen], targets[unseen]] = True
    loop = connected_components(links, connection="strong")[1]
    sets = [unseen & (loop[sources] == k) & (loop[targets] == k) for k in np.unique(loop)]
    for pair in np.argwhere(np.triu(links & links.T)):
        sets.append(np.isin(sources, pair) & np.isin(targets, pair))
    sets += [sources == state for state in np.flatnonzero(~seen)]
    sets += [*np.eye(len(sources), dtype=bool)[~seen[sources]]]
    return [np.array(moves) for moves in dict.fromkeys(map(tuple, sets)) if any(moves)]
