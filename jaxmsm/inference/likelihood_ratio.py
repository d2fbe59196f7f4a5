"""The likelihood ratio test of two nested fits."""

import math
from typing import NamedTuple

from scipy.special import chdtrc

from jaxmsm.errors import ConvergenceWarning, warn
from jaxmsm.results.fit import Fit, require_fit
from jaxmsm.results.nesting import nesting


class LikelihoodRatioTest(NamedTuple):
    """Twice the gain in log-likelihood, its degrees of freedom, and the chi-squared p-value."""

    statistic: float
    df: int
    p_value: float


def likelihood_ratio_test(smaller: Fit, larger: Fit) -> LikelihoodRatioTest:
    """Test whether what `larger` adds to `smaller` improves the fit: terms, cuts or parameters.

    Parameters
    ----------
    smaller, larger : Fit
        Fits of one model to the same data: both from `fit` or `fit_cox`, or both in
        continuous time and without a penalty. `smaller` must be a special case of `larger`. That
        is checked, unless either is from `fit_custom`.

    Returns
    -------
    LikelihoodRatioTest
        `statistic`, `df` and `p_value`. A statistic below zero means that `larger` is not at its
        maximum. Where `fit_cox` has widened the variances of the added terms, the statistic
        varies as much more, and is divided by their mean factor for the p-value. An added frailty
        or share of stayers is on its boundary under the smaller fit, so the p-value is from an even
        mixture of chi-squared with and without its degree of freedom (Self and Liang 1987).

    Examples
    --------
    >>> import jaxmsm
    >>> visits = jaxmsm.simulation.scenario(3, 100, seed=1)
    >>> constant = jaxmsm.fit_piecewise(visits, "1->2, 1->3, 2->3")
    >>> stepped = jaxmsm.fit_piecewise(visits, "1->2, 1->3, 2->3", cuts=[2])
    >>> test = jaxmsm.likelihood_ratio_test(constant, stepped)
    >>> test.df, test.p_value < 0.001
    (3, True)
    """
    require_fit(smaller)
    require_fit(larger)
    df, inflation, bounded = nesting(smaller, larger)
    statistic = 2 * (larger.log_likelihood - smaller.log_likelihood)
    if not (smaller._at_maximum and larger._at_maximum):
        warn(
            "A fit stopped short of its maximum, so the test is unreliable. Refit it with the "
            "default method, or with a higher max_iter.",
            ConvergenceWarning,
        )
    elif statistic < -0.01:
        warn(
            f"The larger fit's log-likelihood is {-statistic / 2:.3g} below the smaller's, so it "
            "is at a local maximum. Refit it with more starts.",
            ConvergenceWarning,
        )
    scaled = statistic / inflation
    tails = [chdtrc(df - k, scaled) if k < df else 0.0 for k in range(bounded + 1)]
    mixed = sum(math.comb(bounded, k) * tail for k, tail in enumerate(tails)) / 2**bounded
    p_value = 1.0 if statistic <= (1e-6 if bounded else 0) else float(mixed)
    return LikelihoodRatioTest(statistic, df, p_value)
