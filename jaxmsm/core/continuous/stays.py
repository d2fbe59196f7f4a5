"""The forward pass in closed form, for steps in which the subject is known to stay in one state.

With H the integrated intensities of leaving that state, a step's log-likelihood is -H, plus the log
intensity of any dated move that ends it. In a progressive model most steps are of this kind. All
runs in NumPy or in JAX, and agrees with `forward`.
"""

import numpy as np

from jaxmsm.arrays import Numeric
from jaxmsm.core.continuous.forward import NO_UNDERFLOW, Block, Forward
from jaxmsm.core.continuous.states import StateSpace


def staying(
    log_rates: Numeric, block: Block, space: StateSpace
) -> tuple[Forward, Numeric, Numeric]:
    """Give the pass, its slopes in the log rates [moves, nodes, steps], and the dated moves.

    Its `Forward.arrived` leaves out the other states, which the subject is known not to be in.
    """
    xp, nodes = log_rates.__array_namespace__(), log_rates.shape[1]
    at_risk = xp.asarray(block.during)[np.array(space.sources)]
    rates = xp.exp(xp.where(at_risk[:, None], log_rates, -np.inf))
    hazards, moves = rates * block.spans, at_risk & block.entered
    leaving = hazards.sum(axis=(0, 1))
    density = xp.where(moves.any(axis=0), xp.where(moves, rates[:, -1], 0.0).sum(axis=0), 1.0)
    slopes = (np.arange(nodes) == nodes - 1)[:, None] * moves[:, None] - hazards

    started = xp.asarray(block.during)[space.carried].astype(float)
    filtered = started + (space.arriving - space.leaving) @ moves
    # A stay needs no series, but `forward` must still be right on the same steps.
    fastest = leaving * (min(nodes, 2) * space.gentle / NO_UNDERFLOW)
    terms = xp.log(density) - leaving
    arrived = started * xp.exp(-leaving)
    return Forward(terms, started, arrived, filtered, fastest), slopes, moves.astype(float)
