"""How far an evaluation is from the KKT conditions (see `jaxmsm.core.discrete.kkt`).

Without covariates, the certificate judges the reduced gradient as it is. With them, it is tamed in
two ways.

A subject with ratio r has a stay s as ``s ** r``. For r < 1 its derivative grows without bound as s
shrinks, and would ask for digits that change nothing. So a stay that wants to grow from below
``PROBE`` is judged there, and below ``_SMALL_STAY`` the derivative is that in the stay of the
subject at least risk.

As a coefficient runs off, the jump of a subject at the mean covariates vanishes, and the derivative
in it grows while nobody's likelihood changes. So it is divided by as much as the mean hazard ratio
of those at risk is beyond ``_ORDINARY_RATIO``.
"""

import numpy as np
from jaxtyping import Bool, Float

from jaxmsm.core.discrete.graph import Graph, Matrices, ratio
from jaxmsm.core.discrete.hazards import CAP
from jaxmsm.nonparametric.objectives.evaluation import Pass

PROBE = 1e-6
_SMALL_STAY = 1e-2
_ORDINARY_RATIO = 10


def rising_stays(matrices: Matrices, found: Pass, graph: Graph) -> Bool[np.ndarray, "states bins"]:
    """Mark the stays below `PROBE` that want to grow."""
    return (graph.stays(matrices) < PROBE) & (graph.stays(found.reduced_gradient) > 0)


def damping(exposure: np.ndarray, at_risk: np.ndarray) -> np.ndarray:
    """Give the divisor of a jump's derivative, which is one for ordinary hazard ratios."""
    return np.maximum(ratio(exposure, at_risk) / _ORDINARY_RATIO, 1)


def kkt_gradient(
    matrices: Matrices, found: Pass, graph: Graph, probed: Float[np.ndarray, "states bins"] | float
) -> Matrices:
    """Give the reduced gradient that the certificate judges.

    ``probed`` is the stays' reduced gradient after the rising ones were raised to `PROBE`.
    """
    if found.cox is None:
        return found.reduced_gradient
    jumps, stays = graph.split(matrices)
    of_jumps, of_stays = graph.split(found.reduced_gradient)
    rising = rising_stays(matrices, found, graph)
    of_stays = np.where(rising, np.clip(probed, 0, of_stays), of_stays)
    small = np.clip(stays / _SMALL_STAY, PROBE / _SMALL_STAY, 1)
    of_stays = of_stays * small ** (1 - found.cox.least_ratios.min())
    # The cap is a constraint, whose multiplier takes up the wish of all jumps to grow alike.
    wish = ratio(graph.sum_exits(jumps * of_jumps), graph.sum_exits(jumps))
    held = (np.maximum(wish, 0) * (stays < 2 * np.exp(-CAP)))[graph.source] * (jumps > 0)
    of_jumps = (of_jumps - held) / damping(graph.jumps(found.exposure), graph.jumps(found.at_risk))
    return np.concatenate([of_jumps, of_stays])
