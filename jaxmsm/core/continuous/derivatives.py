"""The compiled kernels of a fit in continuous time: scores and curvatures of one block.

An intensity model is a function ``(parameters, inputs) -> rates``, passed as a
`jax.tree_util.Partial` so that its arrays are arguments and not part of the compiled code. Its
parameters are [parameters, 1], or have a column for each step. The gradient in those copies is
then every step's own share of the score, from one reverse pass. The logits of any `Recording`
come after those parameters.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmsm.core.compiling import looping_kernel
from jaxmsm.core.continuous import forward
from jaxmsm.core.continuous.forward import Block, Chances, Incidence, Rates
from jaxmsm.core.continuous.recording import Recording
from jaxmsm.core.operations import Stack

Vector = Float[Array, " parameters"]
Matrix = Float[Array, "parameters parameters"]
Weights = Float[Array, " chains"]
Intensities = Callable[[Float[Array, "parameters copies"], Any], Rates]

_DIRECTIONS_AT_ONCE = 8


class Process(NamedTuple):
    """All that the likelihood needs but for the parameters and the data."""

    rates: Intensities
    incidence: Incidence
    recording: Recording | None = None

    def at(
        self, parameters: Float[Array, "parameters copies"], block: Block
    ) -> tuple[Rates, Chances]:
        if self.recording is None:
            return self.rates(parameters, block.inputs), None
        own, logits = jnp.split(parameters, [len(parameters) - self.recording.n_logits])
        return self.rates(own, block.inputs), self.recording.chances(jnp.exp(logits))

    def terms(self, parameters: Array, block: Block, tally: Any = 1.0) -> Float[Array, " steps"]:
        """Give the steps' terms of the log-likelihood."""
        matrices = forward.block_matrices(*self.at(parameters, block), block, self.incidence, tally)
        return forward.log_likelihoods(matrices, block)


class Scores(NamedTuple):
    """The weighted log-likelihood and its gradient, and each chain's score.

    ``outer`` is the sum of the scores' outer products, which estimates the information (Berndt,
    Hall, Hall and Hausman 1974). ``moves`` is the expected number along each transition.
    """

    value: Float[Array, ""]
    gradient: Vector
    outer: Matrix
    moves: Float[Array, " transitions"]
    chain_scores: Float[Array, "chains parameters"]


def _weighted(terms: Array, weights: Array) -> Array:
    """Sum, such that a chain with no weight may be impossible."""
    return jnp.where(weights > 0, terms * weights, 0.0).sum()


def log_likelihood(
    parameters: Vector, process: Process, block: Block, weights: Weights, tally: Any = 1.0
) -> Float[Array, ""]:
    """Give the weighted log-likelihood of a block."""
    return _weighted(process.terms(parameters[:, None], block, tally), weights[block.chain])


def _no_tally(process: Process) -> Array:
    return jnp.ones(jnp.shape(process.incidence.moves)[2])


def _copies(parameters: Vector, block: Block) -> Float[Array, "parameters steps"]:
    return jnp.broadcast_to(parameters[:, None], (len(parameters), jnp.size(block.start)))


@looping_kernel
def value_and_gradient(
    parameters: Vector, process: Process, block: Block, weights: Weights
) -> Float[Array, " 1+parameters+transitions"]:
    """Give the log-likelihood, its gradient and the expected moves, end to end."""
    value, slopes = jax.value_and_grad(log_likelihood, (0, 4))(
        parameters, process, block, weights, _no_tally(process)
    )
    return jnp.concatenate([value[None], *slopes])


@looping_kernel
def chain_values(parameters: Vector, process: Process, block: Block) -> Float[Array, " chains"]:
    """Give each chain's log-likelihood."""
    terms = process.terms(parameters[:, None], block)
    return jax.ops.segment_sum(terms, block.chain, len(terms))


@looping_kernel
def matrices(parameters: Vector, process: Process, block: Block) -> Stack:
    """Give what each step multiplies the forward vector by."""
    return forward.block_matrices(*process.at(parameters[:, None], block), block, process.incidence)


@looping_kernel
def scores(parameters: Vector, process: Process, block: Block, weights: Weights) -> Scores:
    """Give the `Scores` of a block."""
    own = weights[block.chain]

    def total(copies: Array, tally: Array) -> Array:
        return _weighted(process.terms(copies, block, tally), own)

    value, (shares, moves) = jax.value_and_grad(total, (0, 1))(
        _copies(parameters, block), _no_tally(process)
    )
    weighted = jax.ops.segment_sum(shares.T, block.chain, len(weights))
    each = weighted / jnp.where(weights > 0, weights, 1.0)[:, None]
    return Scores(value, shares.sum(axis=1), weighted.T @ each, moves, each)


@looping_kernel
def hessian(parameters: Vector, process: Process, block: Block, weights: Weights) -> Matrix:
    """Give the Hessian of the log-likelihood.

    The exponentials are most of the work, and each depends only on its own few hazards. So they are
    differentiated once for each transition, and not for each parameter: they are replaced by their
    Taylor expansions to second order, which leaves the Hessian as it is.
    """
    incidence, own = process.incidence, weights[block.chain]

    def total(factors: Array, rates: Rates, chances: Chances) -> Array:
        matrices = forward.step_matrices(factors, rates, chances, block, incidence)
        return _weighted(forward.log_likelihoods(matrices, block), own)

    rates, chances = process.at(parameters[:, None], block)
    hazards = forward.step_hazards(rates, block)
    factors = forward.exponentials(hazards, incidence)
    cotangent = jax.grad(total)(factors, rates, chances)

    def with_slope(hazards: Array) -> tuple[Array, Array]:
        factors, pull = jax.vjp(lambda own: forward.exponentials(own, incidence), hazards)
        return factors, pull(cotangent)[0]

    def along(transition: Array) -> tuple[Array, Array]:
        direction = jnp.broadcast_to(transition[:, None], hazards.shape)
        return jax.jvp(with_slope, (hazards,), (direction,))[1]

    first, second = jax.lax.map(along, jnp.eye(len(hazards)))

    def expansion(point: Vector) -> Array:
        rates, chances = process.at(point[:, None], block)
        change = forward.step_hazards(rates, block) - hazards
        moved = factors + (first * change[:, None, None]).sum(axis=0)
        return total(moved, rates, chances) + (second * change * change[:, None]).sum() / 2

    _, product = jax.linearize(jax.grad(expansion), parameters)
    # Several directions at once share the scan. Rows of zeros fill the last batch.
    size = len(parameters)
    together = -(-size // -(-size // _DIRECTIONS_AT_ONCE))
    directions = jnp.eye(-(-size // together) * together, size)
    return jax.lax.map(product, directions, batch_size=together)[:size]


@looping_kernel
def gram(parameters: Vector, log_rates: Intensities, block: Block, weights: Weights) -> Matrix:
    """Give G, such that a small step d changes the log intensities by d' G d in square.

    The squares are summed over the transitions and over the weighted time under observation.
    """
    values, pull = jax.vjp(lambda own: log_rates(own, block.inputs), _copies(parameters, block))
    exposure = (block.spans * weights[block.chain]).ravel()

    def add(total: Matrix, cell: Array) -> tuple[Matrix, None]:
        transition, node = jnp.divmod(cell, values.shape[1])
        (slopes,) = pull(jnp.zeros_like(values).at[transition, node].set(1.0))
        return total + (slopes * exposure.reshape(values.shape[1:])[node]) @ slopes.T, None

    cells = jnp.arange(values.shape[0] * values.shape[1])
    return jax.lax.scan(add, jnp.zeros((len(parameters),) * 2), cells)[0]
