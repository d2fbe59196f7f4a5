"""The Karush-Kuhn-Tucker (KKT) conditions, which every maximum of the likelihood meets.

Each row of each bin's matrix M lies on a simplex, and the expected number at risk Y is that row's
Lagrange multiplier. With G the gradient, a maximum has the *reduced gradient* G − Y ≤ 0, with
equality wherever M > 0. Gentleman and Geyer (1994) give these conditions for one event.
"""

from jaxmsm.core.discrete.graph import AnyArray, namespace

TOLERANCE = 1e-6


def residuals(
    matrices: AnyArray, reduced_gradient: AnyArray, at_risk: AnyArray, n: float
) -> AnyArray:
    """``|min(M Y, (Y - G) / n)|`` for each cell, where ``reduced_gradient`` is ``G - Y``."""
    xp = namespace(matrices, reduced_gradient)
    return xp.abs(xp.minimum(matrices * at_risk, -reduced_gradient / n))
