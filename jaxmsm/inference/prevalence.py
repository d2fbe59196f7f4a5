"""Observed against expected prevalence.

The expected counts and their variance are from simulated studies. A fit follows its own data, so
each count is first regressed on the subject's score, which takes out what estimation does to it.
"""

from typing import cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.sparse import csr_array, eye_array

from jaxmsm.arrays import Unchecked
from jaxmsm.confidence import critical_value
from jaxmsm.data.panel import Panel
from jaxmsm.design.covariates import column_of
from jaxmsm.fitting.mixture import likelihood_of
from jaxmsm.fitting.runtime import numerics
from jaxmsm.inference.alike import simulated_like
from jaxmsm.inference.expected import timed_states
from jaxmsm.model.arguments import as_level, as_times, can_leave, round_times
from jaxmsm.prediction.tabulating import labels
from jaxmsm.results.continuous import ContinuousFit
from jaxmsm.results.fit import Fit
from jaxmsm.results.maximum import Maximum
from jaxmsm.results.subjects import Subjects, subjects_of

# Prevalence simulates about so many subjects, in as many copies of the study as that makes.
_SIMULATED, _COPIES = 40_000, (4, 400)


def prevalence(
    fit: Fit, times: ArrayLike | None = None, *, by: str | None = None, visits: Unchecked = None,
    level: float = 0.95, seed: int | None = 0,
) -> pd.DataFrame:  # fmt: skip
    """Count the subjects in each state at some times, beside what the fit expects of that count.

    A subject counts in the state of their latest record, from their first visit to their last, and
    for ever once that state is absorbing. That is how msm counts. Such counts lag behind the true
    states, so the expected ones are not the fit's probabilities: they are from simulating the fit
    at the study's own visits, and counting alike.

    Parameters
    ----------
    fit : Fit
    times : number or array, optional
        By default, round ones within the follow-up.
    by : str, optional
        A column, whose value at each subject's first visit splits the counts.
    visits : Visits or DataFrame, optional
        Any subjects. By default, those who were fitted.
    level : float
        The chance that an observed count is inside its band, if the model is right. For the fitted
        subjects of a fit in continuous time, the band allows for the fit having followed them.
        It also allows for sampling weights and clusters.
    seed : int or None

    Returns
    -------
    DataFrame
        Any column of `by`, then `time`, `state`, the weighted `observed` and `expected`, and the
        band's `ci_lower` and `ci_upper`. `jaxmsm.plots.prevalence(table, fit.model)` draws it.

    Examples
    --------
    >>> import jaxmsm
    >>> fit = jaxmsm.fit_piecewise(jaxmsm.simulation.scenario(1, 100, seed=1), "1->2, 1->3, 2->3")
    >>> list(jaxmsm.prevalence(fit, [2, 5]).columns)
    ['time', 'state', 'observed', 'expected', 'ci_lower', 'ci_upper']
    """
    subjects, level = subjects_of(fit, visits), as_level(level)
    panel, clusters = subjects.panel, subjects.panel.n_clusters
    reach = critical_value(level, np.inf if clusters is None else clusters - 1)
    at = round_times(*panel.span) if times is None else as_times(times)
    n, size = len(panel.ids), len(fit.model.states)
    group, names = np.zeros(n, dtype=int), pd.Index([""])
    if by is not None:
        group, names = pd.factorize(column_of(panel, str(by), "`by`")[panel.first], True, False)
    copies = int(np.clip(_SIMULATED // n, *_COPIES))
    timed_states(panel)  # It refuses visits that cannot be counted.
    drawn = simulated_like(fit, panel, copies, np.random.default_rng(seed))

    # The independent units are the subjects, or the centres that share a frailty.
    centres = fit._process.centres(panel)
    weights, members = panel.weights, eye_array(n, format="csr")
    if centres is not None:
        weights = np.ones(centres.max() + 1)
        members = csr_array((panel.weights, (centres, np.arange(n))))

    def by_unit(values: np.ndarray) -> np.ndarray:
        """From [copies * subjects, cells] to [units, copies, cells]."""
        flat = values.reshape(copies, n, -1).swapaxes(0, 1).reshape(n, -1)
        return (members @ flat).reshape(len(weights), copies, -1)

    scores = np.zeros((len(weights), copies, 0))
    pulls = np.zeros((0, 0))
    own_scores = np.zeros((n, 0))
    if subjects.fitted and isinstance(fit, ContinuousFit) and fit._maximum.has_errors:
        scores, penalty = _scores(fit._maximum, drawn)
        scores = by_unit(scores)
        if clusters:
            own_scores = _scores(fit._maximum, subjects)[0]
        information = np.einsum("u,ucp,ucq->pq", weights, scores, scores, optimize=True) / copies
        variances = np.diag(information + penalty)
        sizes = np.sqrt(np.where(variances > 0, variances, 1.0))  # A value may act on nobody.
        scaled = (information + penalty * panel.unit_weight) / np.outer(sizes, sizes)
        pulls = np.linalg.pinv(scaled, 1e-9, hermitian=True) / np.outer(sizes, sizes)

    found, squares = [], weights**2 if panel.sampling else weights
    for time in at:
        seen = _cells(panel, time, group, len(names))
        observed = panel.weights @ seen
        counts = by_unit(_cells(drawn.panel, time, np.tile(group, copies), len(names)))
        # The estimate moves by pulls @ score, and the expected count with it, by their covariance.
        centred = counts - counts.mean(axis=1, keepdims=True)
        slopes = np.einsum("u,ucp,uck->pk", weights, scores, centred, optimize=True) / (copies - 1)
        left = counts - scores @ (pulls @ slopes)
        variance = squares @ left.var(axis=1, ddof=1) * (1 + 1 / copies)
        if clusters:
            residuals = members @ (seen - own_scores @ (pulls @ slopes)) - left.mean(axis=1)
            variance = np.maximum(variance, _between_clusters(panel, members, weights, residuals))
        spread = reach * np.sqrt(variance)
        expected = weights @ counts.mean(axis=1)
        middle = np.where(weights @ left.mean(axis=1) > 0, weights @ left.mean(axis=1), expected)
        found.append([observed, middle, np.maximum(middle - spread, 0.0), middle + spread])
    values = np.reshape(found, (len(at), 4, len(names), size)).transpose(1, 2, 0, 3).reshape(4, -1)
    table = pd.DataFrame(
        {
            "time": np.tile(at.repeat(size), len(names)),
            "state": labels(fit.model, np.tile(np.arange(size), len(names) * len(at))),
            **dict(zip(("observed", "expected", "ci_lower", "ci_upper"), values, strict=True)),
        }
    )
    if by is not None:
        table.insert(0, by, names.repeat(len(at) * size))
    return table


def _between_clusters(
    panel: Panel, members: csr_array, weights: np.ndarray, residuals: np.ndarray
) -> np.ndarray:
    """Give the variance of a total of residuals, [units, cells], from its clusters' own totals."""
    cluster = cast(np.ndarray, panel.independent_units)[members.argmax(axis=1)]
    totals = csr_array((weights, (cluster, np.arange(len(weights))))) @ residuals
    return np.asarray(len(totals) * totals.var(axis=0, ddof=1))


def _cells(panel: Panel, time: float, group: np.ndarray, n_groups: int) -> np.ndarray:
    """Mark the group and the state in which each subject counts, [subjects, groups * states]."""
    size = len(panel.model.states)
    position = np.arange(len(panel.time))
    named = (panel.recorded.sum(axis=1) == 1) & (panel.time <= time)
    latest = np.maximum.reduceat(np.where(named, position, -1), np.flatnonzero(panel.first))
    state = panel.recorded[latest].argmax(axis=1)
    counted = (latest >= 0) & ((panel.time[panel.last] >= time) | ~can_leave(panel.model)[state])
    return np.equal.outer(np.where(counted, group * size + state, -1), range(n_groups * size)) * 1.0


def _scores(maximum: Maximum, subjects: Subjects) -> tuple[np.ndarray, np.ndarray]:
    """Give some subjects' scores in the free values, and the Hessian of the penalties."""
    with numerics():
        at = likelihood_of(*subjects[:2], maximum.process).at(maximum.vector, matrices=False)
        point = maximum.point(at)
        scores = at.likelihood.subject_scores(maximum.vector) @ point.tangent
        return scores, point.reduced(point.penalty_hessian(exact=False))
