"""The true state at each visit, given all of a subject's records."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxmsm.core.continuous import paths
from jaxmsm.core.continuous.study import Study
from jaxmsm.data.chains import carried_states, chain_heads
from jaxmsm.data.panel import Panel
from jaxmsm.errors import ConvergenceWarning, ModelError, warn
from jaxmsm.estimators.table import ESTIMATORS
from jaxmsm.fitting.likelihood import Likelihood
from jaxmsm.fitting.runtime import numerics
from jaxmsm.inference.source import data_of, require_fit
from jaxmsm.prediction.tables import labels
from jaxmsm.results.fit import Fit

_TOLERANCE, _MOST_HALVINGS = 1e-5, 8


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
    if (likelihood_of := ESTIMATORS[fit._kind].likelihood) is None:
        raise ModelError(
            "Decoding needs a fit in continuous time, as from fit_piecewise or fit_smooth."
        )
    panel, design = data_of(fit, visits)
    with numerics():
        likelihood, estimate = likelihood_of(fit, panel, design)
        decoded, chain = _fine_enough(panel, likelihood, estimate)
    probabilities, likeliest = _at_visits(panel, likelihood.layout.study, decoded, chain)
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


def _fine_enough(
    panel: Panel, likelihood: Likelihood, estimate: np.ndarray
) -> tuple[paths.Decoded, np.ndarray]:
    """Halve the steps of the chains whose probabilities change. A fit's suit only their sum."""
    layout, (decoded, chain) = likelihood.layout, _of_chains(panel, likelihood, estimate)
    rough = np.full(len(layout.study.start), not layout.study.clock.constant)
    for _ in range(_MOST_HALVINGS):
        if not rough.any():
            break
        layout = replace(layout, steps=layout.steps * (1 + rough[layout.study.pieces.chain]))
        finer = Likelihood(layout, likelihood.rates, likelihood.weights)
        earlier, (decoded, _) = decoded, _of_chains(panel, finer, estimate)
        changes = np.abs(decoded.probabilities - earlier.probabilities).max(axis=(0, 2))
        rough = np.bincount(chain, ~(changes <= _TOLERANCE)) > 0
    if rough.any():
        warn(
            f"The intensities change so abruptly that some probabilities may be off by "
            f"{changes.max():.0e} or more. Use smoother intensities.",
            ConvergenceWarning,
        )
    return decoded, chain


def _of_chains(
    panel: Panel, likelihood: Likelihood, estimate: np.ndarray
) -> tuple[paths.Decoded, np.ndarray]:
    """Decode the intervals of the distinct chains, and give the chain of each."""
    study, inside = likelihood.layout.study, carried_states(panel.model)
    visit, chain = np.repeat([study.pieces.visit, study.pieces.chain], likelihood.layout.steps, 1)
    new, start = np.diff(visit, prepend=-1) != 0, study.start[:, None]
    matrices = paths.products(likelihood.step_matrices(estimate), new)
    # A dated end leaves its origin in the columns, and the path does not say which that was.
    ended = ~panel.states[visit[new] + 1][:, inside].any(axis=1)
    matrices[ended] = matrices[ended].sum(axis=2, keepdims=True)
    begins = (start == np.arange(inside.sum())) | (start == inside.sum())
    return paths.decode(matrices, np.diff(chain[new], prepend=-1) != 0, begins), chain[new]


def _at_visits(
    panel: Panel, study: Study, decoded: paths.Decoded, chain: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give every visit whose state is in doubt its own part of the distinct chains."""
    inside = np.flatnonzero(carried_states(panel.model))
    earlier = np.flatnonzero(np.diff(panel.subject) == 0)
    begins = chain_heads(panel)[earlier]
    run = np.cumsum(begins) - 1
    position = np.arange(len(earlier)) - np.flatnonzero(begins)[run]
    interval = np.searchsorted(chain, study.member[run]) + position

    probabilities, likeliest = panel.states.astype(float), panel.states.argmax(axis=1)
    in_doubt = panel.states.sum(axis=1) > 1
    for side in (0, 1):
        own = in_doubt[earlier + side]
        at = earlier[own] + side
        probabilities[at] = 0.0
        probabilities[np.ix_(at, inside)] = decoded.probabilities[side, interval[own]]
        likeliest[at] = inside[decoded.likeliest[side, interval[own]]]
    return probabilities, likeliest


def _recorded(panel: Panel) -> pd.Index:
    """Give each visit's state, or the name of its state set."""
    model = panel.model
    words = panel.recorded @ (np.uint64(1) << np.arange(len(model.states), dtype=np.uint64))
    _, examples, codes = np.unique(words, return_index=True, return_inverse=True)
    known: dict[tuple[Any, ...], Any] = {own: name for name, own in model.state_sets.items()}
    known |= {(state,): state for state in model.states}
    sets = (tuple(model.states[k] for k in np.flatnonzero(row)) for row in panel.recorded[examples])
    return pd.Index([known.get(own, " or ".join(map(str, own))) for own in sets]).take(codes)
