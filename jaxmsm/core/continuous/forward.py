"""The likelihood of panel data for any intensities, by the forward algorithm.

A subject's chance of their records so far, jointly with each true state, is a row vector f. Each
step of time multiplies it by a transition matrix (`magnus`), and each visit by the chance of its
record in each state (Kalbfleisch and Lawless 1985; Jackson 2011; Titman 2011):

    f <- f P diag(e)          at a visit
    f <- f P Q diag(e)        at a dated entry, with only the moves in Q

e is 0 or 1 for a record that cannot be wrong, and otherwise comes from `recording`.
The vector is scaled to a sum of 1 after each step, and the logs of the scales add up to the
log-likelihood, so no history is long enough to underflow.

A *chain* is the steps from one visit whose true state is certain to the next such visit. Chains
are independent, and a `Block` has many, end to end in *lanes*. The matrices of all its steps are
computed at once, and one scan then carries the vectors of all its lanes.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxmsm.core.continuous.exponential import exponential
from jaxmsm.core.continuous.magnus import halves
from jaxmsm.core.operations import Stack, multiply

Rates = Float[Array, "transitions nodes steps"]
Chances = Float[Array, "states+1 states #steps"] | None


class Incidence(NamedTuple):
    """Where each transition sits in a matrix.

    The matrices leave out the absorbing states whose entry is dated, since nobody is in one between
    visits. ``moves`` puts a move to such a state on the diagonal, where its chain then ends.
    ``unseen`` has the moves that are not dated, and ``leaving`` every move, on the diagonal.
    """

    moves: Float[ArrayLike, "states states transitions"]
    unseen: Float[ArrayLike, "states states transitions"]
    leaving: Float[ArrayLike, "states states transitions"]


class Block(NamedTuple):
    """A fixed number of steps: the rows of [depth, lanes], one after another.

    Attributes
    ----------
    inputs
        Whatever the intensities are computed from, with the steps on the last axis.
    spans
        The quadrature's weights, in units of time. Constant intensities have one node.
    start
        The state in which a chain starts, or -1 within a chain. The number of states means that it
        may start in any.
    allowed
        The states that the subject may be in after the step.
    entered
        The transitions of which one ends the step, if it ends in a dated entry.
    last
        Whether the step ends its chain.
    chain
        The step's chain, numbered within the block.
    shown, opening
        If states are hidden: the record after the step, or every state if none can be wrong there;
        and the states that its chain may start in, with their record.
    """

    inputs: Any
    spans: Float[ArrayLike, "nodes steps"]
    start: Int[ArrayLike, "depth lanes"]
    allowed: Bool[ArrayLike, "states steps"]
    entered: Bool[ArrayLike, "transitions steps"]
    last: Bool[ArrayLike, " steps"]
    chain: Int[ArrayLike, " steps"]
    shown: Bool[ArrayLike, "states steps"] | None = None
    opening: Bool[ArrayLike, "2 states steps"] | None = None


def step_hazards(rates: Rates, block: Block) -> Float[Array, "transitions exponents"]:
    """Give the hazards of each step's exponential, or of all first halves and then all second."""
    hazards = rates * block.spans
    return hazards[:, 0] if hazards.shape[1] == 1 else jnp.concatenate(halves(hazards), axis=1)


def exponentials(hazards: Array, incidence: Incidence, tally: Any = 1.0) -> Stack:
    """Exponentiate hazards.

    Multiplying a transition's own cell by ``tally``, and not the diagonal, multiplies a path's
    likelihood by that for each such move. So the slope at 1 is the expected number of moves.
    """
    cells = incidence.unseen * tally - incidence.leaving
    dated = jnp.subtract(incidence.leaving, incidence.unseen).sum(axis=1)
    return exponential(jnp.tensordot(cells, hazards, axes=1), dated @ hazards)


def step_matrices(
    factors: Stack, rates: Rates, chances: Chances, block: Block, incidence: Incidence,
    tally: Any = 1.0,
) -> Stack:  # fmt: skip
    """Give what each step multiplies the forward vector by, from its `exponentials`."""
    matrices = factors if rates.shape[1] == 1 else multiply(*jnp.split(factors, 2, axis=-1))
    entering = jnp.tensordot(incidence.moves * tally, rates[:, -1] * block.entered, axes=1)
    exact = jnp.any(block.entered, axis=0)
    matrices = jnp.where(exact, multiply(matrices, entering), matrices) * block.allowed
    if chances is None:
        return matrices
    records, first = chances[:-1], chances[-1]
    allowed, shown = jnp.asarray(block.opening)
    opens = jnp.ravel(block.start) == len(matrices)
    before = jnp.where(opens, first * allowed * (records * shown).sum(axis=1), 1.0)
    return before[:, None] * matrices * (records * jnp.asarray(block.shown)).sum(axis=1)


def log_likelihoods(matrices: Stack, block: Block) -> Float[Array, " steps"]:
    """Give a term for each step. Those of a chain sum to its log-likelihood."""
    size, start = len(matrices), jnp.asarray(block.start)

    def step(forward: Array, inputs: tuple[Array, Array]) -> tuple[Array, Any]:
        matrix, start = inputs
        begins = (start == jnp.arange(size)[:, None]) | (start == size)
        forward = jnp.where(start < 0, forward, begins)
        reached = (forward[:, None] * matrix).sum(axis=0)
        # With the scales held fixed, the whole derivative is in the sum of a chain's last vector.
        scale = jax.lax.stop_gradient(reached.sum(axis=0))
        forward = reached * jnp.where(scale > 0, 1 / scale, 0.0)
        return forward, (scale, forward.sum(axis=0))

    rows = jnp.moveaxis(matrices.reshape(size, size, *start.shape), 2, 0)
    _, (scales, sums) = jax.lax.scan(step, jnp.zeros((size, start.shape[1])), (rows, start))
    scales, sums = scales.ravel(), sums.ravel()
    return jnp.log(scales) + jnp.log(jnp.where(block.last & (scales > 0), sums, 1.0))


def block_matrices(
    rates: Rates, chances: Chances, block: Block, incidence: Incidence, tally: Any = 1.0
) -> Stack:
    """Go from the intensities at the nodes to the `step_matrices`."""
    factors = exponentials(step_hazards(rates, block), incidence, tally)
    return step_matrices(factors, rates, chances, block, incidence, tally)
