"""The Wald test of several parameters of one fit."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from jaxmsm.errors import ModelError
from jaxmsm.model.labels import listed
from jaxmsm.process.constraints import locate
from jaxmsm.results.continuous import named_values
from jaxmsm.results.fit import Fit, require_fit


class WaldTest(NamedTuple):
    """The squared distance from no effect, its degrees of freedom, and the chi-squared p-value."""

    statistic: float
    df: int
    p_value: float


def wald_test(fit: Fit, terms: str | Sequence[str]) -> WaldTest:
    """Test that several parameters are all zero, by their covariance.

    It is robust with sampling weights or clusters, and after `jaxmsm.bootstrap` it uses the
    covariance of the replicates. It also serves penalised fits, which have no likelihood ratio.

    Parameters
    ----------
    fit : Fit
    terms : str or list of str
        Terms of the formula, such as `"sex"`, each with all its categories on all transitions. Or
        names from `estimates()`, which may hold ``*``. Those are tested for 0 on their link scales,
        so a Weibull's shape is tested for 1.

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
    links, covariance, of_terms = named_values(fit)
    names, rows = list(covariance.index), set[int]()
    for given in [terms] if isinstance(terms, str) else terms:
        own = [k for k, term in enumerate(of_terms) if term and _is_term(str(given), term)]
        rows |= set(own or locate(names, given, "terms", patterns=True))
    chosen = sorted(rows)
    values, matrix = links[chosen], covariance.to_numpy()[np.ix_(chosen, chosen)]
    if lacking := [names[k] for k, x in zip(chosen, np.diag(matrix), strict=True) if np.isnan(x)]:
        raise ModelError(
            f"{listed(lacking, 5)} has no standard error, so there is no Wald test. Name the other "
            "parameters, give it a prior, or use likelihood_ratio_test."
        )
    if not (free := np.diag(matrix) > 0).any():
        raise ModelError("There is nothing to test: name a term or a parameter that is not fixed.")
    sizes = np.sqrt(np.diag(matrix)[free])
    variances, axes = np.linalg.eigh(matrix[np.ix_(free, free)] / np.outer(sizes, sizes))
    kept = variances > 1e-9
    statistic = float(((values[free] / sizes @ axes[:, kept]) ** 2 / variances[kept]).sum())
    return WaldTest(statistic, int(kept.sum()), float(chdtrc(kept.sum(), statistic)))


def _is_term(given: str, column: tuple[str, ...]) -> bool:
    """Say whether a user's text names a column of the design, or the term that it belongs to."""
    name, *factors = (re.sub(r"[\s`]", "", text) for text in column)
    text = re.sub(r"[\s`]", "", given)
    return text == name or sorted(text.split(":")) == sorted(factors) or [f"C({text})"] == factors
