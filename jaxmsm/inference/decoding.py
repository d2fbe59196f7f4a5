"""The true state at each visit, given all of a subject's records.

The probabilities are those of `results.posterior`. The likeliest path is by Viterbi's algorithm
(Rabiner 1989), on a matrix for each interval between visits, which the forward pass gives row by
row. With phases or stayers it is the best path of those, and with a frailty it is at the likeliest
one.
"""

from typing import Any

import numpy as np
import pandas as pd

from jaxmsm.arrays import Unchecked, first_of_run
from jaxmsm.data.panel import Panel
from jaxmsm.design.covariates import column_of
from jaxmsm.fitting.likelihood import Likelihood
from jaxmsm.fitting.runtime import numerics
from jaxmsm.prediction.tabulating import labels
from jaxmsm.results import posterior
from jaxmsm.results.at_maximum import maximum_of
from jaxmsm.results.fit import Fit
from jaxmsm.results.subjects import subjects_of


def decode(fit: Fit, *, visits: Unchecked = None) -> pd.DataFrame:
    """Give the probability of each true state at each visit, and the likeliest path.

    Both use all of the subject's records, earlier and later, and take the fit's estimates as known.
    The likeliest path is the best sequence as a whole, so the model always allows it. At one visit
    it may differ from the most probable state.

    Parameters
    ----------
    fit : Fit
        In continuous time, with misclassification, outcomes or state sets.
    visits : Visits or DataFrame, optional
        Any subjects, even with one visit. By default, those who were fitted.

    Returns
    -------
    DataFrame
        One row for each visit: `id`, `time`, `recorded_state`, `likeliest_state`,
        `probability_<state>` for each state, and `row`, as errors name it: the line in a file, or
        the label in a table whose labels do not repeat, and else the position. Any outcomes follow.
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
    maximum = maximum_of(fit, "Decoding")
    subjects = subjects_of(fit, visits)
    panel = subjects.panel
    with numerics():
        posterior.require_possible(at := posterior.evaluated(maximum, subjects))
        likelihood, after = posterior.fine_enough(at.likelihood, maximum.vector)
        path = _likeliest_path(likelihood, maximum.vector)
    probabilities = posterior.at_visits(likelihood, after)
    likeliest = posterior.at_visits(likelihood, np.eye(after.shape[1])[path]).argmax(axis=1)
    names = (f"probability_{state}" for state in fit.model.states)
    return pd.DataFrame(
        {
            "id": panel.ids[panel.subject],
            "time": panel.given_time,
            "recorded_state": _recorded(panel),
            "likeliest_state": labels(fit.model, likeliest),
            **dict(zip(names, probabilities.T, strict=True)),
            "row": panel.rows.to_numpy(),
            **{name: column_of(panel, name).array for name in panel.measured},
        }
    )


def _likeliest_path(likelihood: Likelihood, vector: np.ndarray) -> np.ndarray:
    """Give the state at the next record after each piece, on its chain's best path."""
    study, piece = likelihood.study, likelihood.layout.piece
    pieces = study.pieces
    reported = np.array(study.space.reported)[study.space.carried]
    (started,) = likelihood.by_step(vector, lambda _, found: (found.forward.started,))
    closes = pieces.record >= 0
    interval: np.ndarray = np.cumsum(closes) - closes
    new = first_of_run(interval[piece])
    matrices = _products(likelihood.step_matrices(vector), new)
    # A dated end leaves its origin in the columns, and the path does not say which that was.
    ended = ~study.panel.states[pieces.record[closes]][:, reported].any(axis=1)
    matrices[ended] = matrices[ended].sum(axis=2, keepdims=True)
    rounds = _rounds(first_of_run(pieces.chain[closes]))

    best = np.empty(matrices.shape[:2])
    origins = np.empty(matrices.shape[:2], dtype=np.int16)
    with np.errstate(divide="ignore"):
        for position, at in enumerate(rounds):
            paths = (best[at - 1] if position else np.log(started[new][at]))[:, :, None]
            paths = paths + np.log(matrices[at])
            best[at], origins[at] = paths.max(axis=1), paths.argmax(axis=1)
    after = best.argmax(axis=1)
    for at in rounds[:0:-1]:
        after[at - 1] = origins[at, after[at]]
    return reported[after][interval]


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
    known: dict[tuple[Any, ...], Any] = {
        members: name for name, members in model.state_sets.items()
    }
    known |= {(state,): state for state in model.states}
    sets = (tuple(model.states[k] for k in np.flatnonzero(row)) for row in panel.recorded[examples])
    return pd.Index([known.get(states, " or ".join(map(str, states))) for states in sets]).take(
        codes
    )
