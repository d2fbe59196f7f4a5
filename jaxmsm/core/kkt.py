"""The Karush-Kuhn-Tucker conditions of the observed likelihood.

Each row of each bin's matrix M lies on a simplex, and the expected number at risk Y is that
row's Lagrange multiplier. At a maximum the gradient G has ``G ≤ Y``, with equality wherever
``M > 0``.
"""

from jaxmsm.core.graph import AnyArray, namespace

TOLERANCE = 1e-6


def residuals(entries: AnyArray, excess: AnyArray, at_risk: AnyArray, n: float) -> AnyArray:
    """``|min(M Y, (Y - G) / n)|`` for each entry, where ``excess`` is ``G - Y``."""
    xp = namespace(entries, excess)
    return xp.abs(xp.minimum(entries * at_risk, -excess / n))
