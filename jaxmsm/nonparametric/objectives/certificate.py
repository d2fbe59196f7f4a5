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

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxmsm.arrays import Numeric
from jaxmsm.core.discrete import kkt
from jaxmsm.core.discrete.graph import Graph, Matrices, namespace, ratio
from jaxmsm.core.discrete.hazards import CAP
from jaxmsm.nonparametric.objectives.evaluation import JumpsEvaluation, Setting
from jaxmsm.nonparametric.objectives.ties import TiedSlopes

PROBE = 1e-6
_SMALL_STAY = 1e-2
_ORDINARY_RATIO = 10


class Verdict(NamedTuple):
    """The few numbers on which the host decides.

    ``on_support`` is the violation among what is not zero. Both violations take each stay where
    it is, and ``needs_probe`` says that the certificate would not.
    """

    log_likelihood: Numeric
    violation: Numeric
    on_support: Numeric
    needs_probe: Numeric


def rising_stays(at: JumpsEvaluation, graph: Graph) -> Bool[Numeric, "states bins"]:
    """Mark the stays below `PROBE` that want to grow."""
    return (graph.stays(at.matrices) < PROBE) & (graph.stays(at.reduced_gradient) > 0)


def damping(exposure: Numeric, at_risk: Numeric) -> Numeric:
    """Give the divisor of a jump's derivative, which is one for ordinary hazard ratios."""
    return namespace(exposure).maximum(ratio(exposure, at_risk) / _ORDINARY_RATIO, 1)


def kkt_gradient(
    at: JumpsEvaluation, graph: Graph, probed: Float[Numeric, "states bins"] | None = None
) -> Matrices:
    """Give the reduced gradient that the certificate judges.

    ``probed`` is the stays' reduced gradient after the rising ones were raised to `PROBE`.
    """
    if at.cox is None:
        return at.reduced_gradient
    xp = namespace(at.matrices)
    jumps, stays = graph.split(at.matrices)
    of_jumps, of_stays = graph.split(at.reduced_gradient)
    if probed is not None:
        of_stays = xp.where(rising_stays(at, graph), xp.clip(probed, 0, of_stays), of_stays)
    small = xp.clip(stays / _SMALL_STAY, PROBE / _SMALL_STAY, 1)
    of_stays = of_stays * small ** (1 - at.cox.least_ratios.min())
    # The cap is a constraint, whose multiplier takes up the wish of all jumps to grow alike.
    wish = ratio(graph.sum_exits(jumps * of_jumps), graph.sum_exits(jumps))
    held = (xp.maximum(wish, 0) * (stays < 2 * np.exp(-CAP)))[graph.source] * (jumps > 0)
    of_jumps = (of_jumps - held) / damping(graph.jumps(at.exposure), graph.jumps(at.at_risk))
    return xp.concatenate([of_jumps, of_stays])


def parameter_violations(at: JumpsEvaluation, setting: Setting) -> tuple[Numeric, Numeric]:
    """Give the parameters' largest residual or score per subject: of all, and of the non-zero."""
    xp, worst = namespace(at.matrices), 0.0
    if at.cox is not None:
        worst = xp.where(at.cox.free, abs(at.cox.score), 0).max() / setting.n
    if at.tie is None:
        return worst, worst
    of_levels, of_shares = TiedSlopes.of(at, setting).residuals
    worst = xp.maximum(worst, of_levels.max())
    positive = xp.where(at.parameters.shares > 0, of_shares, 0)
    return xp.maximum(worst, of_shares.max()), xp.maximum(worst, positive.max())


def judge(log_likelihood: Numeric, at: JumpsEvaluation, setting: Setting) -> Verdict:
    graph = setting.graph
    residuals = kkt.residuals(at.matrices, kkt_gradient(at, graph), at.at_risk, setting.n)
    support = at.matrices > 0
    if at.cox is not None:  # L-BFGS cannot raise such a stay, so it must not wait for that.
        support = support & ~jnp.pad(rising_stays(at, graph), ((graph.n_transitions, 0), (0, 0)))
    of_all, of_support = parameter_violations(at, setting)
    return Verdict(
        log_likelihood,
        jnp.maximum(residuals.max(), of_all),
        jnp.maximum(jnp.where(support, residuals, 0).max(), of_support),
        at.cox is not None and rising_stays(at, graph).any(),
    )
