"""Observed against expected states, by period."""

from collections.abc import Iterator
from numbers import Integral
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxmsm.data.panel import Panel
from jaxmsm.design.matrix import Design
from jaxmsm.errors import DataError, DataWarning, warn
from jaxmsm.fitting import halving
from jaxmsm.fitting.blocks import Layout
from jaxmsm.fitting.likelihood import Likelihood
from jaxmsm.fitting.runtime import numerics
from jaxmsm.fitting.study import arrange
from jaxmsm.layouts.equal_times import tolerance
from jaxmsm.model.arguments import as_times, can_leave
from jaxmsm.model.labels import listed
from jaxmsm.prediction.curves import StepCurves, exits, hazards_of, jumps_and_stays
from jaxmsm.prediction.tables import labels
from jaxmsm.process.misclassification import Misclassification
from jaxmsm.results.continuous import ContinuousFit, maximum_of
from jaxmsm.results.fit import Fit, data_of

_MAX_CELLS = 2000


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
    follow = _forecasts if isinstance(fit, ContinuousFit) else _through_jumps
    for times, observed, expected in follow(fit, panel, design, edges, exact):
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


def _counts(
    panel: Panel, at: np.ndarray, chances: np.ndarray, exact: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give some visits' times, and their weighted records beside the ``chances`` of each record."""
    model, timed = panel.model, panel.exact[at][:, None]
    # With no unseen way out of an exact state, a later visit in it says nothing about the fit.
    telling = ~exact | (~exact[model.targets] @ exits(model) > 0)
    weights = panel.weights[panel.subject[at], None] * np.where(timed, exact, telling)
    return panel.time[at], weights * _given(chances, panel.shown[at]), weights * chances * ~timed


def _forecasts(
    fit: Fit, panel: Panel, design: Any, edges: np.ndarray, exact: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield times, observed and expected, from the fit's own forward pass in continuous time."""
    maximum, model = maximum_of(fit, "This"), fit.model
    process, vector = maximum.process, maximum.vector
    study = arrange(panel, design, process, forecasting=edges[1:-1])
    with numerics():
        likelihood = Likelihood(Layout.of(study).halved(), panel.weights)
        likelihood = halving.refine(likelihood.at(vector, matrices=False), vector)[0]
        started, arrived, rates = likelihood.by_step(
            vector,
            lambda laid, found: (
                found.forward.started,
                found.forward.arrived,
                np.exp(laid.inputs(vector)[0])
                .reshape(len(model.transitions), -1, len(laid.step))
                .mean(axis=1),
            ),
        )
    states, piece = np.eye(len(model.states)), likelihood.layout.piece
    # Whoever is still under observation has made no dated move, so the vector has lost those.
    left = arrived.sum(axis=1, keepdims=True)
    started, arrived = (x @ states[list(process.space.reported)] for x in (started, arrived / left))
    flows = ((started + arrived)[:, model.sources] * rates) @ states[model.targets]
    dated = np.isin(model.states, model.exact)
    entries = -np.log(left) * flows / ((flows @ dated)[:, None] + 1e-300)
    # A state that only the marks make exact is entered unseen in the model, and then kept.
    marked = exact & ~dated
    entries = np.where(marked, _marked_entries(started, arrived, marked), entries * dated)
    weights = likelihood.chain_weights[study.pieces.chain[piece], None]
    yield study.pieces.right[piece], 0 * entries, weights * entries

    earlier, interval = study.intervals()
    chances = (
        arrived[np.cumsum(likelihood.layout.steps)[study.pieces.closes] - 1][interval] * ~marked
    )
    chances /= chances.sum(axis=1, keepdims=True) + 1e-300
    if (errors := process.find(Misclassification))[0] is not None:
        misread = chances @ errors[0].matrix(vector[errors[1]])
        chances = np.where(panel.fallible[earlier + 1, None], misread, chances)
    yield _counts(panel, earlier + 1, chances, exact)


def _marked_entries(started: np.ndarray, arrived: np.ndarray, marked: np.ndarray) -> np.ndarray:
    """Give the intensity of entering each of some absorbing states, summed over each step."""
    gains = (arrived - started) * marked
    total, before = gains.sum(axis=1, keepdims=True), (started @ ~marked)[:, None]
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.where(total > 0, -np.log1p(-total / before) * gains / total, 0.0)


def _through_jumps(
    fit: Fit, panel: Panel, design: Design | None, edges: np.ndarray, exact: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield the same for step curves, by carrying everyone's probabilities from jump to jump."""
    model, n, (curves, ratios) = fit.model, len(panel.weights), _step_curves(fit, design)
    kept = _thinned(len(curves.times))
    totals = np.cumsum(hazards_of(model, curves.jumps, curves.stays), axis=0)[kept]
    ends, hazards = curves.times[kept], np.diff(totals, axis=0, prepend=0.0)
    first, into = np.diff(panel.subject, prepend=-1) != 0, np.eye(len(exact))[model.targets]
    last = np.roll(first, -1)
    shares, watched, done = np.zeros((n, len(exact))), np.zeros(n), 0
    own = np.ones((n if len(ratios) > 1 else 1, len(model.transitions)))
    for passed, at in _rounds(panel, ends):
        for cell in range(done, passed):
            jumps, stays = jumps_and_stays(model, hazards[cell] * own)
            arriving = (shares[:, model.sources] * jumps) @ into
            shares = shares * stays + arriving * ~exact
            total = shares.sum(axis=1, keepdims=True)
            shares /= np.where(total > 0, total, 1.0)
            expected = (watched @ arriving * exact)[None]
            yield ends[cell : cell + 1], np.zeros_like(expected), expected
        done, who, later = passed, panel.subject[at], at[~first[at]]
        yield _counts(panel, later, shares[panel.subject[later]], exact)
        shares[who] = _given(shares[who], panel.shown[at])
        watched[who] = panel.weights[who] * ~last[at]
        if len(ratios) > 1:
            own[who] = ratios[at]


def _step_curves(fit: Fit, design: Design | None) -> tuple[StepCurves, np.ndarray]:
    """Give the mean subject's curves as steps, and the hazard ratios after each visit, if any."""
    curves, effects, ratios = fit._mean_subject._curves, fit._effects, np.ones((1, 1))
    if design is not None and len(effects.beta):
        ratios = np.exp(np.minimum(effects.log_ratios(design.matrix, effects.beta), 200.0))
    if not curves.steps:  # An estimator from outside the package may give smooth curves.
        times = np.linspace(curves.origin, curves.end, _MAX_CELLS)
        jumps = jumps_and_stays(fit.model, np.diff(curves.cumulative(times), axis=0))
        curves = StepCurves(fit.model, curves.origin, curves.end, curves.initial, times[1:], *jumps)
    return cast(StepCurves, curves), ratios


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
