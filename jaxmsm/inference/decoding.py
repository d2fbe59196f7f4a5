"""The true state at each visit, given all of a subject's records.

A state's probability is the log-likelihood's slope in the log chance of its record, so it comes
from the fit's own forward pass and its gradient. The likeliest path is by Viterbi's algorithm
(Rabiner 1989), on a matrix for each interval between visits, which the same pass gives row by row.
"""

from typing import Any

import numpy as np
import pandas as pd

from jaxmsm.data.panel import Panel
from jaxmsm.errors import ConvergenceWarning, warn
from jaxmsm.fitting import halving
from jaxmsm.fitting.blocks import Layout
from jaxmsm.fitting.likelihood import Likelihood
from jaxmsm.fitting.runtime import numerics
from jaxmsm.prediction.tables import labels
from jaxmsm.results.continuous import fitted_point, maximum_of
from jaxmsm.results.fit import Fit, data_of, require_fit

_TOLERANCE = 1e-5


def decode(fit: Fit, *, visits: Any = None) -> pd.DataFrame:
    """Give the probability of each true state at each visit, and the likeliest path.

    Both use all of the subject's records, earlier and later, and take the fit's estimates as known.
    The likeliest path is the best sequence as a whole, so the model always allows it. At one visit
    it may differ from the most probable state.

    Parameters
    ----------
    fit : Fit
        In continuous time, with misclassification or with state sets.
    visits : Visits or DataFrame, optional
        The fitted data, if the fit was loaded from a file.

    Returns
    -------
    DataFrame
        One row for each visit that was fitted: `id`, `time`, `recorded_state`, `likeliest_state`,
        `probability_<state>` for each state, and `row`, as errors name it: the line in a file, or
        the label in a table whose labels do not repeat, and else the position.
        `jaxmsm.plots.decoded(table, fit.model, id)` draws one subject.

    Examples
    --------
    >>> import jaxmsm
    >>> model = jaxmsm.Model("well->ill", misclassification={"well<->ill": 0.1})
    >>> visits = jaxmsm.simulate(model, [0.2], 200, visits=range(6), seed=1)
    >>> table = jaxmsm.decode(jaxmsm.fit_piecewise(visits, model))
    >>> list(table.columns[:6])
    ['id', 'time', 'recorded_state', 'likeliest_state', 'probability_well', 'probability_ill']
    """
    require_fit(fit)
    maximum_of(fit, "Decoding")
    panel, design = data_of(fit, visits)
    with numerics():
        point = fitted_point(fit, panel, design)
        likelihood, chances = _fine_enough(point.likelihood, point.vector)
        path = _likeliest_path(likelihood, point.vector)

    # Every visit whose state is in doubt gets its own part of the distinct chains.
    earlier, interval = likelihood.study.intervals()
    probabilities, likeliest = panel.states.astype(float), panel.states.argmax(axis=1)
    for side, begins in ((0, np.diff(earlier, prepend=-2) > 1), (1, True)):
        own = (panel.states[earlier + side].sum(axis=1) > 1) & begins
        probabilities[earlier[own] + side] = chances[side, interval[own]]
        likeliest[earlier[own] + side] = path[side, interval[own]]
    names = (f"probability_{state}" for state in fit.model.states)
    return pd.DataFrame(
        {
            "id": panel.ids[panel.subject],
            "time": panel.given_time,
            "recorded_state": _recorded(panel),
            "likeliest_state": labels(fit.model, likeliest),
            **dict(zip(names, probabilities.T, strict=True)),
            "row": panel.rows.to_numpy(),
        }
    )


def _fine_enough(likelihood: Likelihood, vector: np.ndarray) -> tuple[Likelihood, np.ndarray]:
    """Give the states' probabilities before and after each interval, [2, intervals, states].

    The fit's time steps are accurate for the total log-likelihood, but may be too coarse for one
    subject's probabilities. So those of the chains whose probabilities change are halved.
    """
    pieces = likelihood.study.pieces

    def probabilities(layout: Layout) -> np.ndarray:
        own = likelihood.on(layout).at(vector, matrices=False).likelihood
        before, after = own.by_step(vector, lambda _, found: (found.before, found.after))
        ends = np.cumsum(own.layout.steps)[pieces.closes]
        return np.array([before[np.append(0, ends[:-1])], after[ends - 1]])

    def judge(coarse: np.ndarray, fine: np.ndarray) -> tuple[float, np.ndarray]:
        changes = np.abs(fine - coarse).max(axis=(0, 2))
        return changes.max(), np.bincount(pieces.chain[pieces.closes], ~(changes <= _TOLERANCE)) > 0

    if likelihood.study.clock.constant:
        return likelihood, probabilities(likelihood.layout)
    layout, found, error = halving.halve_until(
        probabilities, judge, likelihood.layout, _TOLERANCE, halving.affordable
    )
    if not error <= _TOLERANCE:
        warn(
            f"The intensities change so abruptly that some probabilities may be off by {error:.0e} "
            "or more. Use smoother intensities.",
            ConvergenceWarning,
        )
    return likelihood.on(layout).at(vector, matrices=False).likelihood, found


def _likeliest_path(likelihood: Likelihood, vector: np.ndarray) -> np.ndarray:
    """Give the state before and after each interval on each chain's best path, [2, intervals]."""
    pieces, reported = likelihood.study.pieces, np.array(likelihood.process.space.reported)
    (started,) = likelihood.by_step(vector, lambda _, found: (found.forward.started,))
    visit = pieces.visit[likelihood.layout.piece]
    new = np.diff(visit, prepend=-1) != 0
    matrices = _products(likelihood.step_matrices(vector), new)
    # A dated end leaves its origin in the columns, and the path does not say which that was.
    ended = ~likelihood.study.panel.states[visit[new] + 1][:, reported].any(axis=1)
    matrices[ended] = matrices[ended].sum(axis=2, keepdims=True)
    rounds = _rounds(np.diff(pieces.chain[pieces.closes], prepend=-1) != 0)

    best, origins = np.empty(matrices.shape[:2]), np.empty(matrices.shape[:2], dtype=np.int8)
    with np.errstate(divide="ignore"):
        for position, at in enumerate(rounds):
            paths = (best[at - 1] if position else np.log(started[new][at]))[:, :, None]
            paths = paths + np.log(matrices[at])
            best[at], origins[at] = paths.max(axis=1), paths.argmax(axis=1)
    before, after = both = np.tile(best.argmax(axis=1), (2, 1))
    for position, at in reversed(list(enumerate(rounds))):
        before[at] = origins[at, after[at]]
        if position:
            after[at - 1] = before[at]
    return reported[both]


def _rounds(heads: np.ndarray) -> list[np.ndarray]:
    """Give the first item of every run, then the second of every run that has one, and so on."""
    rounds, follows = [np.flatnonzero(heads)], np.append(~heads, False)
    while len(later := rounds[-1][follows[rounds[-1] + 1]] + 1):
        rounds.append(later)
    return rounds


def _products(matrices: np.ndarray, heads: np.ndarray) -> np.ndarray:
    """Multiply each run of matrices, up to a factor."""
    run, results = np.cumsum(heads) - 1, matrices[heads]
    for at in _rounds(heads)[1:]:
        product = results[run[at]] @ matrices[at]
        results[run[at]] = product / product.max(axis=(1, 2), keepdims=True)
    return results


def _recorded(panel: Panel) -> pd.Index:
    """Give each visit's state, or the name of its state set."""
    model = panel.model
    words = panel.recorded @ (np.uint64(1) << np.arange(len(model.states), dtype=np.uint64))
    _, examples, codes = np.unique(words, return_index=True, return_inverse=True)
    known: dict[tuple[Any, ...], Any] = {own: name for name, own in model.state_sets.items()}
    known |= {(state,): state for state in model.states}
    sets = (tuple(model.states[k] for k in np.flatnonzero(row)) for row in panel.recorded[examples])
    return pd.Index([known.get(own, " or ".join(map(str, own))) for own in sets]).take(codes)
