"""The Wald test of several parameters of one fit."""

import re
from collections.abc import Sequence
from typing import cast

import numpy as np
import pandas as pd

from jaxmsm.confidence import WaldTest, differences, joint_test
from jaxmsm.design.comparisons import Covariate
from jaxmsm.design.terms import Terms
from jaxmsm.errors import ModelError
from jaxmsm.model.labels import listed
from jaxmsm.process.constraints import locate
from jaxmsm.results.continuous import ContinuousFit
from jaxmsm.results.fit import Fit, require_fit


def wald_test(fit: Fit, terms: str | Sequence[str]) -> WaldTest:
    """Test that several parameters are all zero, by their covariance.

    It is robust with sampling weights or clusters, and after `jaxmsm.bootstrap` it uses the
    covariance of the replicates. It also serves penalised fits, which have no likelihood ratio.
    With clusters, its p-value is from the F distribution.

    Parameters
    ----------
    fit : Fit
    terms : str or list of str
        Covariates such as `"sex"`, each with every term that holds it, on all transitions. If
        each of its groups has its own curve or slope, their differences are tested. Or
        single terms, such as `"sex:time"` or `"s(bmi)"`. Or names from `estimates()`, which may
        hold ``*``. Those are tested for 0 on their link scales, so a Weibull's shape is tested for
        1.

    Returns
    -------
    WaldTest
        `statistic`, `df` and `p_value`. Shared or equal parameters count once, and fixed ones not.

    Examples
    --------
    >>> import jaxmsm
    >>> model = jaxmsm.Model("healthy->ill, healthy->dead, ill->dead", exact=["dead"])
    >>> fit = jaxmsm.fit_piecewise(jaxmsm.datasets.example(), model, covariates="age + smoker")
    >>> jaxmsm.wald_test(fit, "smoker").df
    3
    """
    require_fit(fit)
    links, covariance, of_terms = _named_values(fit)
    names, spec = list(covariance.index), cast(Terms, fit._effects.terms)
    each = []
    for given in [terms] if isinstance(terms, str) else terms:
        rows = [k for k, (j, _) in of_terms.items() if _is_term(str(given), j, spec)]
        rows = rows or list(locate(names, given, "terms", patterns=True))
        each.append((rows, differences(rows, _counterparts(str(given), of_terms, spec))))
    chosen, penalties = sorted({k for rows, _ in each for k in rows}), None
    spread = [x @ np.equal.outer(rows, chosen) for rows, x in each]
    contrasts = np.vstack([np.zeros((0, len(chosen))), *spread])
    if isinstance(fit, ContinuousFit) and fit._penalised:
        penalties = fit._maximum.penalties_on_links(chosen)
    values = links[chosen]
    matrix = covariance.to_numpy()[np.ix_(chosen, chosen)]
    if lacking := [names[k] for k, x in zip(chosen, np.diag(matrix), strict=True) if np.isnan(x)]:
        raise ModelError(
            f"{listed(lacking, 5)} has no standard error, so there is no Wald test. Name the other "
            "parameters, give it a prior, or use likelihood_ratio_test."
        )
    if (test := joint_test(values, matrix, fit._df, penalties, contrasts)) is None:
        raise ModelError("There is nothing to test: name a term or a parameter that is not fixed.")
    if np.isnan(test.p_value):
        raise ModelError(
            f"{fit._df + 1:g} clusters are too few to test {len(chosen)} parameters at once. Test "
            f"at most {max(fit._df - 1, 1):g}."
        )
    return test


def visit_test(fit: Fit) -> WaldTest:
    """Test whether subjects come at the same rate in every state.

    If they do, the times of the visits say nothing about the state, and a fit without
    `informative_visits` gives the same intensities. It is a Wald test, and covers any covariates'
    effects on the visits too.

    Parameters
    ----------
    fit : Fit
        With ``informative_visits=True``.

    Returns
    -------
    WaldTest
        `statistic`, `df` and `p_value`.
    """
    require_fit(fit)
    if not (isinstance(fit, ContinuousFit) and fit._process.explains_times):
        raise ModelError("visit_test needs a fit in continuous time with informative_visits=True.")
    part, fitted = fit._part("visits", "informative_visits=True")
    if (test := part.equal_rates_test(fitted)) is None:
        raise ModelError(
            "There is nothing to test: no two rates of visits are free and determined."
        )
    return test


def _named_values(fit: Fit) -> tuple[np.ndarray, pd.DataFrame, dict[int, tuple[int, int]]]:
    """Give a fit's named parameters on their link scales, and their covariance.

    Give also, by the row of each coefficient, its column of the design and its transition.
    """
    terms, of_terms = fit._effects.terms, list[tuple[int, int]]()
    if terms is not None:
        by_name = {column.name: j for j, column in enumerate(terms.columns)}
        of_terms = [(by_name[name], transition) for _, transition, name in terms.rows()]
    if not isinstance(fit, ContinuousFit):
        estimates = fit.coefficients()["estimate"].to_numpy()
        return estimates, fit.covariance(), dict(enumerate(of_terms))
    rows = np.flatnonzero(fit._process.coefficient_rows).tolist()
    return fit._maximum.links, fit.covariance(full=True), dict(zip(rows, of_terms, strict=True))


def _counterparts(given: str, of_terms: dict[int, tuple[int, int]], terms: Terms) -> dict[int, int]:
    """If a user's text names a covariate, give its `Covariate.counterparts` as rows."""
    row = {cell: k for k, cell in of_terms.items()}
    return {
        row[j, transition]: row[first, transition]
        for transition in {transition for _, transition in row}
        for name in terms.for_rates
        if _bare(name) == _bare(given)
        for j, first in Covariate(terms, name).counterparts(transition).items()
    }


def _is_term(given: str, place: int, terms: Terms) -> bool:
    """Say whether a user's text names a column of the design, its term, or a covariate in it."""
    text, column = _bare(given), terms.columns[place]
    factors = [terms.factors[f] for f, _ in column.parts]
    groups = (term.name for term in terms.penalised if place in term.columns)
    variables = (name for factor in factors for name in factor.expression.variables)
    whole_term = sorted(text.split(":")) == sorted(_bare(factor.name) for factor in factors)
    return whole_term or text in map(_bare, [column.name, *groups, *variables])


def _bare(text: str) -> str:
    return re.sub(r"[\s`]", "", text)
