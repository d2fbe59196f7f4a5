"""Observed against expected states, by period."""

from collections.abc import Iterator
from itertools import chain
from numbers import Integral
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxmsm.arrays import Unchecked
from jaxmsm.data.panel import Panel
from jaxmsm.inference.expected import counts_at, expected_of, given_evidence, timed_states
from jaxmsm.inference.through_jumps import in_rounds, over_a_jump
from jaxmsm.layouts.equal_times import tolerance
from jaxmsm.model.arguments import as_times, whole_number
from jaxmsm.prediction.step_curves import hazards_of
from jaxmsm.prediction.tabulating import labels
from jaxmsm.results.at_maximum import maximum_of
from jaxmsm.results.continuous import ContinuousFit
from jaxmsm.results.fit import Fit
from jaxmsm.results.nonparametric import NonparametricFit
from jaxmsm.results.subjects import Subjects, by_stratum, subjects_of

_MOST_CELLS = 2000


def goodness_of_fit(
    fit: Fit, periods: int | ArrayLike = 5, *, visits: Unchecked = None
) -> pd.DataFrame:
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
        Any subjects, such as some who were held out. By default, those who were fitted.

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
    subjects = subjects_of(fit, visits)
    panel = subjects.panel
    exact = timed_states(panel)
    edges = _edges(periods, panel)
    size = len(fit.model.states)
    counts = np.zeros((2, len(edges) - 1, size))
    slack = tolerance(*fit.follow_up)
    follow = _forecasts if isinstance(fit, ContinuousFit) else _through_jumps
    each = (follow(own_fit, some, edges, exact) for own_fit, some, _ in by_stratum(fit, subjects))
    for times, observed, expected in chain.from_iterable(each):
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


def _edges(periods: Any, panel: Panel) -> np.ndarray:
    first, last = panel.time.min(), panel.time.max()
    if isinstance(periods, Integral):
        count = whole_number("periods", periods, 1)
        later = panel.time[~panel.first]
        inner = np.quantile(later, np.linspace(0, 1, count + 1)[1:-1], method="lower")
    else:
        inner = as_times(periods, "periods")
    return np.union1d(inner[(inner > first) & (inner < last)], [first, last])


def _thinned(count: int) -> np.ndarray:
    """Choose at most `_MOST_CELLS` evenly spaced positions, the last among them."""
    return np.arange(count)[:: -(count // _MOST_CELLS + 1)][::-1]


def _forecasts(
    fit: Fit, subjects: Subjects, edges: np.ndarray, exact: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield times, observed and expected, for a fit in continuous time."""
    expected = expected_of(maximum_of(fit), subjects, edges[1:-1], exact)
    later = np.flatnonzero(~subjects.panel.first)
    yield expected.time, 0 * expected.entries, expected.entries
    yield counts_at(subjects.panel, later, expected.chances[later], exact)


def _through_jumps(
    fit: Fit, subjects: Subjects, edges: np.ndarray, exact: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield the counts for step curves, by carrying everyone's probabilities from jump to jump."""
    panel, design = subjects.panel, subjects.design
    model, n = fit.model, len(panel.weights)
    curves, ratios = cast(NonparametricFit, fit)._with_ratios(fit._estimate, design)
    kept = _thinned(len(curves.times))
    totals = np.cumsum(hazards_of(model, curves.jumps, curves.stays), axis=0)[kept]
    ends = curves.times[kept]
    hazards = np.diff(totals, axis=0, prepend=0.0)
    shares, watched, done = np.zeros((n, len(exact))), np.zeros(n), 0
    in_force = np.ones((n if len(ratios) > 1 else 1, len(model.transitions)))
    for passed, at in in_rounds(panel, ends):
        for cell in range(done, passed):
            staying, arriving = over_a_jump(model, shares, hazards[cell] * in_force)
            shares = staying + arriving * ~exact
            total = shares.sum(axis=1, keepdims=True)
            shares /= np.where(total > 0, total, 1.0)
            expected = (watched @ arriving * exact)[None]
            yield ends[cell : cell + 1], np.zeros_like(expected), expected
        done, who, later = passed, panel.subject[at], at[~panel.first[at]]
        yield counts_at(panel, later, shares[panel.subject[later]], exact)
        shares[who] = given_evidence(shares[who], panel.shown[at])
        watched[who] = panel.weights[who] * ~panel.last[at]
        if len(ratios) > 1:
            in_force[who] = ratios[at]
