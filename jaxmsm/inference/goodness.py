"""Observed against expected states, by period."""

from collections.abc import Iterator
from numbers import Integral
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxmsm.data.panel import Panel
from jaxmsm.design.matrix import Design
from jaxmsm.errors import DataError, DataWarning, warn
from jaxmsm.inference.source import data_of
from jaxmsm.layouts.equal_times import tolerance
from jaxmsm.model import Model
from jaxmsm.model.arguments import as_times, can_leave
from jaxmsm.model.labels import listed
from jaxmsm.prediction.continuous import ContinuousCurves
from jaxmsm.prediction.curves import StepCurves, exits, hazards_of, jumps_and_stays
from jaxmsm.prediction.tables import labels
from jaxmsm.results.fit import Fit
from jaxmsm.results.intensities import FitWithIntensities

_MAX_CELLS = 2000


class _Cells(NamedTuple):
    """Stretches of time, with the mean subject's hazards in each: [cells, transitions]."""

    ends: np.ndarray
    hazards: np.ndarray
    one_move: bool


def goodness_of_fit(fit: Fit, periods: int | ArrayLike = 5, *, visits: Any = None) -> pd.DataFrame:
    """Count the states seen at visits, beside what the fit expects from each subject's past.

    At every visit but the first, the fit gives each state's probability from what was known of
    the subject before. An exactly observed state is counted differently, since entering it
    sets the time of the visit: its row has the entries, and the intensity of entering summed
    over everyone's time at risk. With misclassification, both counts are of recorded states.

    Parameters
    ----------
    fit : Fit
    periods : int or list of numbers
        How many periods to make, with about as many visits in each, or the times between them.
    visits : Visits or DataFrame, optional
        The fitted data, if the fit was loaded from a file.

    Returns
    -------
    DataFrame
        `start`, `end`, `state`, `observed` and `expected`, weighted. A period is (start, end].
        `jaxmsm.plots.goodness_of_fit(table, fit.model)` draws it.

    Raises
    ------
    DataError
        If the data hold only the interval around each event, and not the visits before it.

    Examples
    --------
    >>> import jaxmsm
    >>> fit = jaxmsm.fit_piecewise(jaxmsm.simulation.scenario(1, 100, seed=1), "1->2, 1->3, 2->3")
    >>> list(jaxmsm.goodness_of_fit(fit, periods=[5, 10]).columns)
    ['start', 'end', 'state', 'observed', 'expected']
    """
    panel, design = data_of(fit, visits)
    exact = _timed_states(panel)
    edges = _edges(periods, panel)
    size = len(fit.model.states)
    counts = np.zeros((2, len(edges) - 1, size))
    slack = tolerance(*fit.follow_up)
    for times, observed, expected in _follow(fit, panel, design, _cells(fit, panel, edges), exact):
        period = np.searchsorted(edges[1:-1], times - slack)
        np.add.at(counts[0], period, observed)
        np.add.at(counts[1], period, expected)
    return pd.DataFrame(
        {
            "start": np.repeat(edges[:-1], size),
            "end": np.repeat(edges[1:], size),
            "state": labels(fit.model, np.tile(np.arange(size), len(edges) - 1)),
            "observed": counts[0].ravel(),
            "expected": counts[1].ravel(),
        }
    )


def _timed_states(panel: Panel) -> np.ndarray:
    """Mark the states whose entries set the times of their visits. Refuse or warn of a bias."""
    model, states = panel.model, panel.shown
    later = np.flatnonzero(np.diff(panel.subject) == 0) + 1
    marked = states[later[panel.exact[later]]].any(axis=0)
    seen_late = later[~panel.exact[later]]
    unmarked = (states[seen_late] & ~states[seen_late - 1]).any(axis=0)
    if panel.only_intervals and unmarked.any():
        raise DataError(
            "goodness_of_fit needs every visit, and data given as intervals keep only the last "
            "before each event and the first after it. Those are chosen by the outcome, so the "
            "counts would differ from what even the right model expects. Fit the table of all "
            "visits, or compare the curves of fit_piecewise with those of fit."
        )
    # Nobody passes through an absorbing state unseen, so marks on all entries make it exact.
    exact = marked & ~unmarked & ~can_leave(model)
    exact[[model.index(state) for state in model.exact]] = True
    if (partly := marked & ~exact).any():
        names = listed(state for state, chosen in zip(model.states, partly, strict=True) if chosen)
        warn(
            f"The visits marked as exactly timed entries into {names} are left out of the counts. "
            "If they are many, the counts differ from what even the right model expects.",
            DataWarning,
        )
    return exact


def _edges(periods: Any, panel: Panel) -> np.ndarray:
    first, last = panel.time.min(), panel.time.max()
    if isinstance(periods, Integral):
        if periods < 1:
            raise ValueError(f"periods must be at least 1, or a list of times; got {periods}.")
        later = panel.time[1:][np.diff(panel.subject) == 0]
        inner = np.quantile(later, np.linspace(0, 1, int(periods) + 1)[1:-1], method="lower")
    else:
        inner = as_times(periods, "periods")
    return np.union1d(inner[(inner > first) & (inner < last)], [first, last])


def _thinned(count: int) -> np.ndarray:
    """Choose at most `_MAX_CELLS` evenly spaced positions, the last among them."""
    return np.arange(count)[:: -(count // _MAX_CELLS + 1)][::-1]


def _cells(fit: Fit, panel: Panel, edges: np.ndarray) -> _Cells:
    curves = fit._mean_subject._curves
    if curves.steps:
        curves = cast(StepCurves, curves)
        kept = _thinned(len(curves.times))
        totals = np.cumsum(hazards_of(fit.model, curves.jumps, curves.stays), axis=0)[kept]
        return _Cells(curves.times[kept], np.diff(totals, axis=0, prepend=0.0), True)
    seen = np.unique(panel.time)
    even = np.linspace(curves.origin, curves.end, _MAX_CELLS // 2)
    times = np.unique(np.concatenate([seen[_thinned(len(seen))], even, edges]))
    return _Cells(times[1:], np.diff(curves.cumulative(times), axis=0), False)


class _Hazards:
    """Each subject's hazards in a cell: the mean subject's, times ratios from the latest visit."""

    def __init__(self, fit: Fit, design: Design | None, cells: _Cells, n: int) -> None:
        self._fit, self._cells = fit, cells
        self._design = design if fit._effects.has_covariates else None
        self._changing = design is not None and (design.spec.timed or not design.spec.proportional)
        self._ratios = np.ones((1 if self._design is None else n, len(fit.model.transitions)))
        self._latest = np.zeros(n, dtype=np.intp)

    def after_visits(self, who: np.ndarray, visits: np.ndarray) -> None:
        self._latest[who], effects = visits, self._fit._effects
        if self._design is not None and not self._changing:
            logs = effects.log_ratios(self._design.matrix[visits], effects.beta)
            self._ratios[who] = np.exp(np.minimum(logs, 200.0))

    def during(self, cell: int, watched: np.ndarray) -> np.ndarray:
        if self._design is not None and self._changing:
            # Effects that are not proportional are taken at the middle of the cell.
            mean, ends = cast(ContinuousCurves, self._fit._mean_subject._curves), self._cells.ends
            middle = np.array([((ends[cell - 1] if cell else mean.origin) + ends[cell]) / 2])
            times = np.repeat(middle, watched.sum())
            columns = self._design.at(times[None], self._latest[watched])[:, 0].T
            own = mean.family.log_intensities(mean.parameters, times, columns)
            with np.errstate(invalid="ignore"):
                logs = np.where(own == -np.inf, own, own - mean.log_intensities(middle))
            self._ratios[watched] = np.exp(np.minimum(logs, 200.0))
        return self._cells.hazards[cell] * self._ratios


def _follow(
    fit: Fit, panel: Panel, design: Design | None, cells: _Cells, exact: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Carry everyone's state probabilities through time. Yield times, observed and expected."""
    model, n = fit.model, len(panel.weights)
    # With no unseen way out of an exact state, a later visit in it says nothing about the fit.
    telling = ~exact | (~exact[model.targets] @ exits(model) > 0)
    first = np.diff(panel.subject, prepend=-1) != 0
    last = np.roll(first, -1)
    shares, watched = np.zeros((n, len(exact))), np.zeros(n)
    hazards, records = _Hazards(fit, design, cells, n), panel.shown
    errors = np.eye(len(exact))
    if panel.hidden:
        chances = cast(FitWithIntensities, fit)._recording.chances
        errors, shares[:] = chances[:-1], chances[-1] * panel.estimates_first

    done = 0
    for passed, at in _rounds(panel, cells.ends):
        for cell in range(done, passed):
            shares, entering = _advance(
                model, shares, hazards.during(cell, watched > 0), exact, cells
            )
            expected = (watched @ entering)[None]
            yield cells.ends[cell : cell + 1], np.zeros_like(expected), expected
        done, who = passed, panel.subject[at]
        fallible, shown = panel.fallible[at][:, None], records[at]
        expected = np.where(fallible, shares[who] @ errors, shares[who])
        observed = _given(expected, shown)
        timed = panel.exact[at][:, None]
        weights = watched[who][:, None]
        counted = np.where(timed, exact, telling)
        yield panel.time[at], weights * observed * counted, weights * expected * counted * ~timed
        shares[who] = _given(shares[who], np.where(fallible, shown @ errors.T, shown))
        watched[who] = panel.weights[who] * ~last[at]
        hazards.after_visits(who, at)


def _given(chances: np.ndarray, evidence: np.ndarray) -> np.ndarray:
    """Apply Bayes's rule to each row. Where nothing was expected, the evidence alone decides."""
    joint = chances * evidence
    joint = np.where(joint.any(axis=1, keepdims=True), joint, evidence)
    return joint / joint.sum(axis=1, keepdims=True)


def _rounds(panel: Panel, ends: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Yield how many cells have passed, and visits made then, no subject twice in one yield."""
    passed = np.searchsorted(ends, panel.time, side="right")
    position = np.arange(len(passed))
    fresh = (np.diff(panel.subject, prepend=-1) != 0) | (np.diff(passed, prepend=-1) != 0)
    turn = position - np.maximum.accumulate(position * fresh)
    order = np.lexsort((turn, passed))
    changes = (np.diff(passed[order]) != 0) | (np.diff(turn[order]) != 0)
    for at in np.split(order, np.flatnonzero(changes) + 1):
        yield int(passed[at[0]]), at


def _advance(
    model: Model, shares: np.ndarray, hazards: np.ndarray, exact: np.ndarray, cells: _Cells
) -> tuple[np.ndarray, np.ndarray]:
    """Give the probabilities after a cell without an exact entry, and the entries expected."""
    into = np.eye(len(exact))[model.targets]
    jumps, stays = jumps_and_stays(model, hazards)
    arriving = (shares[:, model.sources] * jumps) @ into
    if not cells.one_move:
        # In continuous time, who arrives has on average half the cell left in which to move on.
        jumps, staying = jumps_and_stays(model, hazards / 2)
        onward = ((arriving * ~exact)[:, model.sources] * jumps) @ into
        arriving = arriving * np.where(exact, 1.0, staying) + onward
    after = shares * stays + arriving * ~exact
    total = after.sum(axis=1, keepdims=True)
    after /= np.where(total > 0, total, 1.0)
    if not cells.one_move:
        # Whoever is still under observation has not entered, so is at risk all through the cell.
        arriving = ((shares + after)[:, model.sources] / 2 * hazards) @ into
    return after, arriving * exact
