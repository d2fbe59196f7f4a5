"""Pool the fits of imputed tables into one, by Rubin's (1987) rules.

Each fit has centred its covariates and placed its knots in its own way. So its values are first
taken to those of one of them that give the nearest log intensities, by a linear map. The pooled
estimate is their mean, and its covariance is the mean of theirs plus (1 + 1/m) times that between
them. It is then a fit like any other.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import TypeVar, cast

import numpy as np

from jaxmsm.arrays import Floats
from jaxmsm.data.panel import Panel, at_risk
from jaxmsm.design.matrix import rebuild_design, sample_times
from jaxmsm.design.terms import Terms
from jaxmsm.errors import ModelError
from jaxmsm.fitting.sandwich import root
from jaxmsm.model.labels import listed
from jaxmsm.process.part import is_zero
from jaxmsm.process.regression import Regressed
from jaxmsm.process.roles import LinearRates
from jaxmsm.results.at_maximum import maximum_of
from jaxmsm.results.continuous import ContinuousFit

AnyFit = TypeVar("AnyFit", bound=ContinuousFit)
_MOST_ROWS = 20_000


def pool(fits: Iterable[AnyFit]) -> AnyFit:
    """Join the fits of imputed tables in one, whose every table allows for their differences.

    Intervals and tests use the t distribution, on the fewest degrees of freedom that any
    coefficient has by Rubin's rule. The result predicts, contrasts, forecasts, saves and reports as
    any fit does, and `wald_test` tests it. It has no data of its own.

    Parameters
    ----------
    fits : list of Fit
        Two or more fits in continuous time, by one estimator with the same options. Their tables
        may come from `impute` or from any other program. At least one must not be a loaded fit.

    Returns
    -------
    Fit

    Examples
    --------
    >>> import jaxmsm
    >>> visits = jaxmsm.datasets.example()
    >>> visits["age"] = visits["age"].mask(visits["id"] % 5 == 0)
    >>> model = jaxmsm.Model("healthy->ill, healthy->dead, ill->dead", exact=["dead"])
    >>> tables = jaxmsm.impute(visits, model, "age", 3, estimator=jaxmsm.fit_piecewise)
    >>> fit = jaxmsm.pool(jaxmsm.fit_piecewise(x, model, covariates="age") for x in tables)
    >>> fit.n_subjects
    400
    """
    each: list[AnyFit] = list(fits) if isinstance(fits, Iterable) else [fits]
    _require_alike(each)
    if (panel := next((fit._panel for fit in each if fit._panel is not None), None)) is None:
        raise ModelError("Loaded fits hold no data to compare them on. Fit one of them again.")
    # The fit with the most knots can follow the others' curves best.
    reference = max(each, key=lambda fit: len(fit._maximum.vector))
    maximum, count = reference._maximum, len(each)
    target = _Predictors(reference, panel)
    maps = [target.from_those_of(_Predictors(fit, panel)) for fit in each]
    vectors = np.array(
        [to @ np.append(x._maximum.vector, 1) for to, x in zip(maps, each, strict=True)]
    )
    errors = np.hstack(
        [to[:, :-1] @ x._maximum.covariance.errors for to, x in zip(maps, each, strict=True)]
    )
    moving = ~is_zero(maximum.vector) & (maximum.covariance.errors != 0).any(axis=1)
    between = (1 + 1 / count) * np.atleast_2d(np.cov(vectors * moving, rowvar=False))
    total = errors @ errors.T / count + between

    vector = maximum.constraints.solved(np.where(moving, vectors.mean(axis=0), maximum.vector))
    flat = maximum.covariance.directions[:, ~maximum.covariance.determined]
    directions = np.hstack([root(total), flat])
    covariance = maximum.covariance._replace(
        directions=directions, determined=np.arange(directions.shape[1]) < len(total)
    )
    coefficients = maximum.process.coefficients
    judged = moving & np.isin(
        range(len(vector)), range(len(vector))[coefficients] or range(len(vector))
    )
    lost = (np.diag(between)[judged] / np.diag(total)[judged]).max(initial=1e-6)
    df = 1 / (lost**2 / (count - 1) + 1 / reference._sample.df)
    return replace(
        reference,
        log_likelihood=float(np.mean([fit.log_likelihood for fit in each])),
        _maximum=replace(maximum.at(vector), covariance=covariance),
        _effects=replace(
            reference._effects, beta=vector[coefficients], covariance=covariance.of(coefficients)
        ),
        _sample=replace(reference._sample, imputations=count, pooled_df=max(df, 1.0)),
        _warnings=tuple(dict.fromkeys(text for fit in each for text in fit._warnings)),
        _panel=None,
        _design=None,
    )


def _require_alike(fits: list[AnyFit]) -> None:
    maxima = [maximum_of(fit, "Pooling") for fit in fits]
    if len(fits) < 2:
        raise ModelError("pool takes two fits or more, one for each imputed table.")
    if any(fit._draws is not None or fit._sample.imputations for fit in fits):
        raise ModelError("Pool the fits as the estimator gave them, with no replicates.")

    def kind(fit: AnyFit) -> tuple[object, ...]:
        names = [row.name for row in fit._process.parameters if row.role != "bend"]
        cuts = fit._process.breaks.tolist() if fit._process.family.constant else None
        return type(fit), fit.model, names, cuts, fit._maximum.constraints.to_dict(), fit.n_subjects

    for number, (fit, maximum) in enumerate(zip(fits, maxima, strict=True), 1):
        if kind(fit) != kind(fits[0]):
            raise ModelError(
                f"Fit {number} differs from the first in its estimator, model, terms, constraints "
                f"or number of subjects. Fit every table in the same way."
            )
        if not (fit.converged and maximum.has_errors):
            raise ModelError(f"Fit {number} did not converge, or has no covariance to pool.")
    statuses = [fit.estimates().set_index("name")["status"] for fit in fits]
    unusual = [dict(x[x != "ok"]) for x in statuses]
    spoiling = ("infinite", "unbounded")
    if names := {
        k: 0
        for x in unusual
        for k in x
        if x[k] in spoiling or any(y.get(k) != x[k] for y in unusual)
    }:
        raise ModelError(
            f"In some of the fits {listed(names, 5)} is infinite, at a boundary or undetermined, "
            f"so its mean over them means nothing. Give it `priors`, fix it, or merge categories."
        )


class _Predictors:
    """A fit's log intensities at a study's visits, as a linear function of its values and of 1."""

    def __init__(self, fit: ContinuousFit, panel: Panel) -> None:
        self.process, self.terms = fit._process, cast(Terms, fit._effects.terms)
        matrix = rebuild_design(panel, self.terms, "refuse")[1].matrix
        size, times = len(self.process.start), sample_times(panel)
        blocks = []
        for k, rows in enumerate(map(np.flatnonzero, at_risk(panel).T)):
            rows = rows[:: len(rows) // _MOST_ROWS + 1]
            block = np.zeros((len(rows), size + 1))
            for part, positions in self.process.having(LinearRates):
                used = part.places[:, k] >= 0
                functions = part.functions(times[rows], matrix[rows])[:, used]
                block[:, positions.start + part.places[used, k]] = functions
                block[:, -1] += np.resize(part.offset, k + 1)[k]
            blocks.append(block)
        self.matrix = np.vstack(blocks)

    @cached_property
    def _inverse(self) -> np.ndarray:
        return np.linalg.pinv(self.matrix[:, :-1], 1e-10)

    def from_those_of(self, other: "_Predictors") -> Floats:
        """Give the map from the other fit's values, followed by a 1, to this one's."""
        self._require_same_transforms(other.terms)
        ours, theirs = self.process, other.process
        to = np.zeros((len(ours.start), len(theirs.start) + 1))
        by_name = dict(zip(theirs.keys, theirs.coordinates, strict=True))
        for key, value in zip(ours.keys, ours.coordinates, strict=True):
            if key in by_name and value >= 0:
                to[value, by_name[key]] = 1.0
        for (part, rows), (its, columns) in zip(
            ours.having(Regressed), theirs.having(Regressed), strict=True
        ):
            back, size = np.linalg.inv(part.regression.matrix), len(part.regression.matrix)
            own, given = (
                range(rows.start, rows.start + size),
                range(columns.start, columns.start + size),
            )
            to[np.ix_(own, given)] = (its.regression.matrix @ back).T
            to[own, -1] = (its.regression.shift - part.regression.shift) @ back
        lacking = other.matrix - self.matrix[:, :-1] @ to
        lacking[:, -1] -= self.matrix[:, -1]
        return np.asarray(to + self._inverse @ lacking)

    def _require_same_transforms(self, other: Terms) -> None:
        """Only the terms with hazard ratios can be taken from one basis to another."""
        terms = self.terms
        formulas = terms.acts[:, terms.slots.shape[1] * terms.proportional :]
        for j in np.flatnonzero(formulas.any(axis=1)):
            for f, _ in terms.columns[j].parts:
                if terms.factors[f].learned != other.factors[f].learned:
                    raise ModelError(
                        f"The term {terms.factors[f].name} has other knots or another scale in "
                        f"each table. Outside the formulas of hazard ratios, give those by hand."
                    )
