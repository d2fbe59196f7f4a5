"""The exact hazards of a Weibull or a gamma stay, for a state whose entries are dated.

The time in the state, u, is then known at every step of the likelihood. It multiplies each of the
intensities q that follow the law by a *factor*. With a shape k, a typical stay m, and s = sum of q,

    Weibull   k (u / m)^(k - 1)
    gamma     k h(k s u)             for the hazard h of a gamma with that shape and a rate of 1

A factor may be infinite at u = 0, so a step takes its mean, from the cumulative hazard. All runs in
NumPy or in JAX.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.scipy.special
import numpy as np
import scipy.special

from jaxmsm.arrays import Numeric

# Two times in a state that differ by less than this share are one instant.
_INSTANT = 1e-7


class Stayed(NamedTuple):
    """The times in the state at which some steps begin and end.

    For the likelihood, ``nodes`` [nodes, steps] has that time at each node of a step's quadrature,
    and ``weights`` their shares of the step.
    """

    lower: Numeric
    upper: Numeric
    nodes: Numeric = None
    weights: Numeric = None

    @classmethod
    def of(cls, edges: np.ndarray, nodes: np.ndarray | None, spans: np.ndarray | None) -> "Stayed":
        """Take times since entry. A step of no length, or of no subject, gets a harmless one."""
        lower, upper = np.maximum(edges[0], 0.0), np.maximum(edges[1], 1e-100)
        if nodes is None or spans is None:
            return cls(lower, upper)
        weights = (spans + 1e-300) / (spans + 1e-300).sum(axis=0)
        return cls(lower, upper, np.clip(nodes, 1e-100 * upper, upper), weights)


Law = Callable[[Numeric, Numeric, Numeric, Numeric, Numeric], Numeric]
"""From log k, log s, log m and two times in the state, to the log of the mean factor between."""


def weibull(
    log_shape: Numeric, _: Numeric, log_typical: Numeric, lower: Numeric, upper: Numeric
) -> Numeric:
    xp = log_shape.__array_namespace__()
    shape, log_ratio = xp.exp(log_shape), xp.log(xp.clip(lower / upper, 1e-300, 1 - 1e-14))
    mean_over_last = xp.expm1(shape * log_ratio) / xp.expm1(log_ratio)
    return (shape - 1) * (xp.log(upper) - log_typical) + xp.log(mean_over_last)


def gamma(
    log_shape: Numeric, log_total: Numeric, _: Numeric, lower: Numeric, upper: Numeric
) -> Numeric:
    xp = log_shape.__array_namespace__()
    special = scipy.special if xp is np else jax.scipy.special
    shape, rate = xp.exp(log_shape), xp.exp(xp.clip(log_shape + log_total, -300.0, 300.0))
    ends = xp.maximum(xp.stack(xp.broadcast_arrays(rate * lower, rate * upper)), 1e-300)
    log_densities = (shape - 1) * xp.log(ends) - ends - special.gammaln(shape)
    # Each tail keeps its digits in its own function. Far out, the hazard is 1 - (k - 1) / x.
    below, above = special.gammainc(shape, ends), special.gammaincc(shape, ends)
    far = -log_densities + xp.log(xp.maximum(1 - (shape - 1) / xp.maximum(ends, 1.0), 1e-3))
    later = xp.where(above > 1e-250, -xp.log(xp.maximum(above, 1e-250)), far)
    before, after = xp.where(below < 0.5, -xp.log1p(-xp.minimum(below, 0.5)), later)
    instant = upper - lower <= _INSTANT * upper
    mean = (after - before) / xp.where(instant, 1.0, xp.maximum(ends[1] - ends[0], 1e-300))
    at_end = xp.where(above[1] > 1e-250, log_densities[1] + after, 0.0)
    return log_shape + xp.where(instant, at_end, xp.log(xp.maximum(mean, 1e-100)))


LAWS: dict[str, Law] = {"weibull": weibull, "gamma": gamma}


def log_factors(
    law: Law, log_shape: Numeric, log_total: Numeric, log_typical: Numeric, stayed: Stayed
) -> Numeric:
    """Give the log factors of some steps, at which log s is ``log_total`` [nodes, steps].

    For a prediction they are the steps' means. For the likelihood they are the nodes' own, scaled
    so that the quadrature gives that mean, and then one more for the end of the step.
    """

    def between(log_total: Numeric, lower: Numeric, upper: Numeric) -> Numeric:
        return law(log_shape, log_total, log_typical, lower, upper)

    if stayed.nodes is None:
        return between(log_total, stayed.lower, stayed.upper)
    xp, middle = log_shape.__array_namespace__(), log_total[len(log_total) // 2]
    factors = between(middle, stayed.lower, stayed.upper)[None]
    if len(log_total) > 1:
        steady = between(middle, stayed.nodes, stayed.nodes)
        by_quadrature = jax.scipy.special.logsumexp(steady, 0, stayed.weights)
        factors += between(log_total, stayed.nodes, stayed.nodes) - by_quadrature
    return xp.concatenate([factors, between(log_total[-1], stayed.upper, stayed.upper)[None]])
