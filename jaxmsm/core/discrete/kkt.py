"""The Karush-Kuhn-Tucker (KKT) conditions, which every maximum of the likelihood meets.

Each row of each bin's matrix M lies on a simplex, and the expected number at risk Y is that row's
Lagrange multiplier. With G the gradient, a maximum has the *reduced gradient* G − Y ≤ 0, with
equality wherever M > 0. Gentleman and Geyer (1994) give these conditions for one event.
"""

from collections.abc import Callable
from typing import NamedTuple

from jaxmsm.arrays import Numeric
from jaxmsm.core.discrete.graph import Graph, namespace

TOLERANCE = 1e-6


def residuals(
    matrices: Numeric, reduced_gradient: Numeric, at_risk: Numeric, n: Numeric
) -> Numeric:
    """``|min(M Y, (Y - G) / n)|`` for each cell, where ``reduced_gradient`` is ``G - Y``."""
    xp = namespace(matrices)
    return xp.abs(xp.minimum(matrices * at_risk, -reduced_gradient / n))


def largest_reduced_gradient(
    matrices: Numeric, reduced_gradient: Numeric, at_risk: Numeric, graph: Graph, tol: Numeric
) -> Numeric:
    """The ``Y - d / α`` that stops Algorithm 2 of Gomon and Putter (2024).

    It is left out where a jump is vanishing and could never meet it. On a fine grid, most of a
    transition's moves can be in jumps that are small and not vanishing. The small jumps that carry
    moves, or are growing, are then checked too.
    """
    jumps = graph.jumps(matrices)
    gradient = graph.jumps(reduced_gradient)
    large = jumps > tol / 10
    moves = jumps * graph.jumps(at_risk)
    fine = (moves * large).sum(axis=1, keepdims=True) <= moves.sum(axis=1, keepdims=True) / 2
    checked = large | fine & ((moves > tol / 10) | (jumps > 0) & (gradient > 0))
    return namespace(matrices).where(checked, abs(gradient), 0).max()


class StoppingFigures(NamedTuple):
    """What the stopping rules read of an estimate. The costly figures are computed on demand."""

    log_likelihood: Numeric
    violation: Numeric
    jumps: Callable[[], Numeric]
    reduced_gradient: Callable[[], Numeric]


# What must fall to the tolerance, from the estimates before and after an update. "kkt" is the
# certificate. The others are the rules of Gomon and Putter (2024), the last their Algorithm 2.
CRITERIA: dict[str, Callable[[StoppingFigures, StoppingFigures], Numeric]] = {
    "kkt": lambda old, new: new.violation,
    "intensity": lambda old, new: abs(new.jumps() - old.jumps()).max(),
    "likelihood": lambda old, new: abs(new.log_likelihood - old.log_likelihood),
    "reduced_gradient": lambda old, new: new.reduced_gradient(),
}
