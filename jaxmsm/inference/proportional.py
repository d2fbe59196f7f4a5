"""A score test of proportional hazards, in the manner of Grambsch and Therneau (1994).

Each term x gains x g(t), where g is the time on a scale on which the moves are spread evenly. Its
coefficient is estimated by one Newton step from the fit, and the Wald test of that step is the
score test. The baseline gains g(t) too, so that its own misfit does not pass for an effect that
changes.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self, cast

import numpy as np
import pandas as pd

from jaxmsm.arrays import Floats, Ints, Unchecked
from jaxmsm.attached import Attached
from jaxmsm.confidence import WaldTest, joint_test
from jaxmsm.data.panel import Panel
from jaxmsm.design.matrix import Design
from jaxmsm.design.terms import Terms
from jaxmsm.errors import ModelError
from jaxmsm.fitting import halving, sandwich
from jaxmsm.fitting.mixture import likelihood_of
from jaxmsm.fitting.objective import Point
from jaxmsm.fitting.runtime import numerics
from jaxmsm.inference.markov import with_smooth_baselines
from jaxmsm.model import Model
from jaxmsm.model.labels import typed
from jaxmsm.process.part import Parameter, Saved
from jaxmsm.process.roles import LinearRates
from jaxmsm.results.continuous import ContinuousFit
from jaxmsm.results.effects import hazard_ratio_columns
from jaxmsm.results.fit import Fit
from jaxmsm.results.subjects import data_of

_COLUMNS = ["from_state", "to_state", "term", *WaldTest._fields]


def proportional_test(fit: Fit, *, visits: Unchecked = None) -> pd.DataFrame:
    """Test whether each hazard ratio changes with time, as R's `cox.zph` does.

    It is a score test, and a fit in continuous time is not refitted. A Cox fit is, once, with
    smooth baselines. It is robust with sampling weights or clusters. A covariate that is left out
    of the model, or that goes stale between visits, also makes an effect fade.

    Parameters
    ----------
    fit : Fit
    visits : Visits or DataFrame, optional
        The fitted data, if the fit was loaded from a file.

    Returns
    -------
    DataFrame
        `from_state`, `to_state`, `term`, `statistic`, `df` and `p_value`, for each term that does
        not already change with time. A curve is tested as a whole, on one degree of freedom. The
        numbers are NaN for a term with no standard error. With strata, each has its own rows.
        `jaxmsm.plots.proportional_test(table, fit.model)` draws the effects against time.

    Examples
    --------
    >>> import jaxmsm
    >>> model = jaxmsm.Model("healthy->ill, healthy->dead, ill->dead", exact=["dead"])
    >>> fit = jaxmsm.fit_smooth(jaxmsm.datasets.example(), model, covariates="smoker")
    >>> jaxmsm.proportional_test(fit)["df"].tolist()
    [1.0, 1.0, 1.0]
    """
    panel, design = data_of(fit, visits)
    if design is None or not _tested(design.spec, fit._effects.beta):
        raise ModelError("This fit has no hazard ratio that is the same at all times, to test.")
    if isinstance(fit, ContinuousFit):
        return _tests(fit, panel, design)
    if fit._process.random_effect is not None:
        raise ModelError("Test a model with a frailty on fit_smooth, with the same frailty.")
    if fit._strata is None:
        return _tests(with_smooth_baselines(fit, panel, design, False), panel, design)
    data = [(x.panel, cast(Design, x.design)) for x in fit._strata.split(panel, design)]
    each = [_tests(with_smooth_baselines(fit, *own, False), *own) for own in data]
    table = pd.concat(each, keys=typed(fit._strata.labels), names=[fit._strata.column])
    return table.reset_index(level=0, allow_duplicates=True).reset_index(drop=True)


class _Term(NamedTuple):
    """A term on a transition: its ``columns``, and the ``weights`` that give what may drift."""

    name: str
    transition: int
    columns: Ints
    weights: Floats


def _tested(terms: Terms, beta: np.ndarray) -> list[_Term]:
    """Give the terms whose covariates have nothing to do with time on their transition."""
    found = []
    for k, slots in enumerate(terms.slots.T if terms.n_coefficients else ()):
        by_factors: dict[tuple[int, ...], list[int]] = {}
        for j in np.flatnonzero(slots >= 0).tolist():
            by_factors.setdefault(tuple(f for f, _ in terms.columns[j].parts), []).append(j)
        named = {
            x: {name for f in x for name in terms.factors[f].expression.variables}
            for x in by_factors
        }
        timed = [named[x] for x in by_factors if set(x) & set(terms.timed)]
        for factors, columns in by_factors.items():
            if columns[0] in terms.offsets or any(named[factors] <= names for names in timed):
                continue
            weights = np.eye(len(slots))[:, columns]
            if any(terms.factors[f].is_curve for f in factors):
                curve = weights @ beta[slots[columns]]
                weights = curve[:, None] / (np.linalg.norm(curve) or 1.0)
            name = ":".join(terms.factors[f].name for f in factors)
            found.append(_Term(name, k, np.array(columns), weights))
    return found


@dataclass(frozen=True, eq=False)
class _Trends(LinearRates):
    """Some combinations of a constant and the design's columns, each on its own transition.

    Each is multiplied by a line and then by a parabola, in a time that is even among the ``knots``.
    """

    knots: Floats
    weights: Floats
    transitions: Ints
    n_transitions: int

    @classmethod
    def from_dict(cls, saved: Saved, model: Model, terms: Terms) -> Self:
        raise TypeError("No fit holds this part.")

    @property
    def places(self) -> np.ndarray:
        own = np.tile(self.transitions, 2)[:, None] == np.arange(self.n_transitions)
        return np.where(own, np.arange(len(own))[:, None], -1)

    def shapes(self, times: np.ndarray) -> tuple[Floats, Floats]:
        line = np.interp(times, self.knots, np.linspace(-1, 1, len(self.knots)))
        return line, line**2 - 1 / 3

    def functions(self, times: np.ndarray, columns: np.ndarray) -> np.ndarray:
        combined = self.weights[0] + np.where(np.isfinite(columns), columns, 0.0) @ self.weights[1:]
        return np.hstack([combined * shape[:, None] for shape in self.shapes(times)])

    def parameters(self, model: Model) -> list[Parameter]:
        return [Parameter(f"trend {j}", "identity", j, "trend") for j in range(len(self.start))]


def _trends(panel: Panel, tested: list[_Term]) -> _Trends:
    """The baselines' trends come first."""
    seen, count = panel.as_seen, len(panel.model.transitions)
    moved = np.flatnonzero(seen.moved | (seen.exact & ~seen.first))
    when = np.where(
        seen.exact[moved], seen.time[moved], (seen.time[moved] + seen.time[moved - 1]) / 2
    )
    inner = np.quantile(np.append(when, panel.span), np.linspace(0, 1, 11)[1:-1])
    of_terms = np.hstack([term.weights for term in tested])
    weights = np.pad(of_terms, ((1, 0), (count, 0)))
    weights[0, :count] = 1.0
    transitions = [*range(count), *(x.transition for x in tested for _ in x.weights.T)]
    return _Trends(np.unique(np.append(inner, panel.span)), weights, np.array(transitions), count)


class _Expansion(NamedTuple):
    """The gradient and the curvature in the free values, and any robust variance."""

    score: Floats
    curvature: Floats
    variance: Floats | None

    @classmethod
    def at(cls, point: Point) -> Self:
        likelihood, penalty = point.likelihood, point.reduced(point.penalty_hessian(True))
        variance, panel = None, point.study.panel
        if (clusters := panel.independent_units) is not None:
            scores = likelihood.subject_scores(point.vector) @ point.tangent
            filling = sandwich.variance_of_score(scores, likelihood.weights, clusters)
            variance = sandwich.small_sample_factor(panel) * filling + penalty
        return cls(point.score, point.reduced(point.information()) + penalty, variance)

    def step(self, moving: Ints) -> tuple[Floats, Floats]:
        """Give Newton's step in some of the values, and its covariance."""
        block = np.ix_(moving, moving)
        sizes = np.sqrt(np.abs(np.diag(self.curvature)[moving])) + 1e-100
        scale, inverse = np.outer(sizes, sizes), np.zeros_like(self.curvature)
        inverse[block] = np.linalg.pinv(self.curvature[block] / scale, 1e-9, hermitian=True) / scale
        covariance = inverse if self.variance is None else inverse @ self.variance @ inverse
        return inverse @ self.score, covariance


def _with_trends(fit: ContinuousFit, panel: Panel, design: Design, trends: _Trends) -> Point:
    maximum = fit._maximum
    process = replace(maximum.process, parts=(*maximum.process.parts, trends))
    vector = np.append(maximum.vector, trends.start)
    at = likelihood_of(panel, design, process).at(vector, matrices=False)
    at = halving.evaluated_finely(at, vector)
    point = Point.of(at, replace(maximum.constraints, process=process), vector)
    return point.with_strengths(maximum.strengths)


def _tests(fit: ContinuousFit, panel: Panel, design: Design) -> pd.DataFrame:
    terms, effects = design.spec, fit._effects
    trends = _trends(panel, tested := _tested(terms, effects.beta))
    with numerics():
        expansion = _Expansion.at(point := _with_trends(fit, panel, design, trends))
    size, count = len(expansion.score), len(trends.transitions)
    lines, parabolas = np.arange(size - 2 * count, size).reshape(2, count)
    first = trends.n_transitions
    others = np.concatenate([np.arange(lines[0]), lines[:first], parabolas[:first]])
    times = np.linspace(trends.knots[0], trends.knots[-1], 60)
    rows, drifts = [], []
    for term in tested:
        own, first = first + np.arange(term.weights.shape[1]), first + term.weights.shape[1]
        slots, move = (
            terms.slots[term.columns, term.transition],
            fit.model.transitions[term.transition],
        )
        step, covariance = expansion.step(np.append(others, lines[own]))
        covariance, test = covariance[np.ix_(lines[own], lines[own])], None
        usable = (effects.marked("ok") | effects.marked("fixed"))[slots].all()
        if usable and (np.linalg.eigvalsh(covariance) > 0).all():
            test = joint_test(step[lines[own]], covariance, fit._df)
        rows.append((*move, term.name, *(test or [np.nan] * 3)))
        if test is None or len(own) < len(slots):
            continue
        step, covariance = expansion.step(np.concatenate([others, lines[own], parabolas[own]]))
        for column, slot, j in zip(term.columns, slots, own, strict=True):
            slopes = np.tile(point.tangent[fit._process.coefficients][slot], (len(times), 1))
            slopes[:, lines[j]], slopes[:, parabolas[j]] = trends.shapes(times)
            with np.errstate(invalid="ignore"):
                errors = np.sqrt((slopes @ covariance * slopes).sum(axis=1))
            estimate, errors = np.divide(
                [effects.beta[slot] + slopes @ step, errors], terms.spread[column]
            )
            ratios = hazard_ratio_columns(
                estimate, errors, None, np.full(len(times), "ok"), fit._level, fit._df
            )
            keys = dict(zip(_COLUMNS, (*move, terms.columns[column].name), strict=False))
            drifts.append(pd.DataFrame(keys | {"value": 1, "reference": 0, "time": times} | ratios))
    table = pd.DataFrame(rows, columns=_COLUMNS).astype({"df": float})
    if drifts:
        table.attrs["drifts"] = Attached(pd.concat(drifts, ignore_index=True))
    return table
