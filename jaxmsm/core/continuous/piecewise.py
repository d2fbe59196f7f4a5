"""The likelihood of piecewise-constant intensities (Kalbfleisch and Lawless 1985; Jackson 2011).

Cuts divide the time between two visits into *pieces*, each with one generator Q and so one matrix
``expm(Q * duration)``. A *chain* is a run of pieces from a visit that names one state to the next
such visit. Equal pieces and equal chains are each computed once. The exponential is by scaling and
squaring (Moler and Van Loan 2003).

The quick exponential holds for hazards up to `QUICK_HAZARD`. An intensity that runs to infinity in
a small study goes past that, and then needs the *stiff* kernels, which are some times slower.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxmsm.core.compiling import kernel
from jaxmsm.core.matrices import Stack, multiply

CHUNK = 4096
_EARLY_SQUARINGS, _LATE_SQUARINGS = 13, 6
QUICK_HAZARD = 2.0**16
_STIFF_SQUARINGS, _STIFF_CHUNK = 120, 1024
# A wait this much shorter than the gap between visits is no wait at all, in any rounding.
_STIFF_HAZARD = 2.0**100
_TINY = 1e-300


class Pieces(NamedTuple):
    """Stretches of time with constant intensities. An ``exact`` one ends in a move."""

    duration: Float[ArrayLike, " pieces"]
    period: Bool[ArrayLike, "periods pieces"]
    covariates: Float[ArrayLike, "columns pieces"]
    exact: Bool[ArrayLike, " pieces"]


class Chains(NamedTuple):
    """Runs of pieces, with the states that the subject may be in after each."""

    start: Float[ArrayLike, "chains states"]
    piece: Int[ArrayLike, "depth chains"]
    allowed: Bool[ArrayLike, "depth chains states"]


class Layout(NamedTuple):
    """Everything but the parameters and the weights.

    ``moves`` has a 1 where each transition sits in a matrix. ``generator`` adds the -1 on the
    diagonal, and omits the 1 for entries into exactly observed states, which never happen unseen.
    ``slots`` names the coefficient of each column on each transition, or is -1.
    """

    moves: Float[ArrayLike, "states states transitions"]
    generator: Float[ArrayLike, "states states transitions"]
    slots: Int[ArrayLike, "columns transitions"]
    pieces: Pieces
    groups: tuple[Chains, ...]


Weights = tuple[Float[ArrayLike, " chains"], ...]


def exponential(generators: Stack) -> Stack:
    """Exponentiate generators by a short series and a fixed number of squarings.

    The early squarings work on P - I, which keeps the digits of small hazards. The late ones work
    on P, whose entries are all positive, which keeps the digits of small probabilities.
    """
    identity = jnp.eye(len(generators))[:, :, None]
    small = generators / 2.0 ** (_EARLY_SQUARINGS + _LATE_SQUARINGS)
    change = small + multiply(small, small + multiply(small, small) / 3) / 2
    change = jax.lax.fori_loop(0, _EARLY_SQUARINGS, lambda _, e: 2 * e + multiply(e, e), change)
    return jax.lax.fori_loop(0, _LATE_SQUARINGS, lambda _, p: multiply(p, p), identity + change)


def stiff_exponential(generators: Stack) -> Stack:
    """Exponentiate generators whose hazards may be huge, by many squarings.

    Each squaring doubles any error in the sum of a row, so the rows are scaled to a sum of 1 each
    time. The generators' rows must therefore sum to 0.
    """
    identity = jnp.eye(len(generators))[:, :, None]
    small = generators / 2.0**_STIFF_SQUARINGS

    def square(_: int, matrices: Stack) -> Stack:
        product = multiply(matrices, matrices)
        return product / product.sum(axis=1, keepdims=True)

    first = identity + small + multiply(small, small) / 2
    return jax.lax.fori_loop(0, _STIFF_SQUARINGS, square, first)


def _rates(
    parameters: Float[Array, " parameters"], layout: Layout, pieces: Pieces
) -> Float[Array, "transitions pieces"]:
    period = jnp.asarray(pieces.period, parameters.dtype)
    count = len(period) * jnp.shape(layout.slots)[1]
    baseline = parameters[:count].reshape(len(period), -1)
    effects = jnp.append(parameters[count:], 0.0)[layout.slots]
    return (baseline.T @ period) * jnp.exp(jnp.minimum(effects.T @ pieces.covariates, 200.0))


def _matrices(
    parameters: Float[Array, " parameters"], layout: Layout, pieces: Pieces, stiff: bool
) -> Float[Array, "pieces states states"]:
    rates = _rates(parameters, layout, pieces)
    if stiff:
        # The cap must hold for the density too, or a huge intensity would gain there at no cost.
        rates = jnp.minimum(rates, _STIFF_HAZARD / jnp.maximum(pieces.duration, 1e-100))
        # One more state takes the moves that never happen unseen, so that each row sums to 0.
        kept = jnp.asarray(layout.generator)
        whole = jnp.pad(kept, ((0, 1), (0, 1), (0, 0))).at[:-1, -1].set(-kept.sum(axis=1))
        matrices = stiff_exponential(jnp.tensordot(whole, rates * pieces.duration, axes=1))
        matrices = matrices[:-1, :-1]
    else:
        matrices = exponential(jnp.tensordot(layout.generator, rates * pieces.duration, axes=1))
    densities = multiply(matrices, jnp.tensordot(layout.moves, rates, axes=1))
    return jnp.moveaxis(jnp.where(pieces.exact, densities, matrices), -1, 0)


def _all_matrices(
    parameters: Float[Array, " parameters"], layout: Layout, stiff: bool
) -> Float[Array, "pieces states states"]:
    count = jnp.size(layout.pieces.duration)
    if count <= (_STIFF_CHUNK if stiff else 4 * CHUNK):
        return _matrices(parameters, layout, layout.pieces, stiff)
    # Recomputing a chunk for its gradient spares the memory of every squaring of every piece.
    size = math.gcd(count, _STIFF_CHUNK if stiff else CHUNK)
    chunks = jax.tree.map(
        lambda a: jnp.moveaxis(a.reshape(*a.shape[:-1], count // size, size), -2, 0), layout.pieces
    )
    of_chunk = jax.checkpoint(lambda pieces: _matrices(parameters, layout, pieces, stiff))
    matrices = jax.lax.map(of_chunk, chunks)
    return matrices.reshape(count, *matrices.shape[2:])


def _chain_log_likelihoods(
    matrices: Float[Array, "pieces states states"], chains: Chains
) -> Float[Array, " chains"]:
    def step(forward: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        piece, allowed = inputs
        reached = (forward[:, :, None] * matrices[piece]).sum(axis=1) * allowed
        total = reached.sum(axis=1)
        total = jnp.where(total > _TINY, total, _TINY)
        return reached * jnp.exp(-jnp.log(total))[:, None], jnp.log(total)

    inputs = jnp.asarray(chains.piece), jnp.asarray(chains.allowed)
    return jax.lax.scan(step, jnp.asarray(chains.start), inputs)[1].sum(axis=0)


def log_likelihood(
    parameters: Float[Array, " parameters"], layout: Layout, weights: Weights, stiff: bool
) -> Float[Array, ""]:
    """Give the log-likelihood. ``parameters`` has the intensities by period, then coefficients."""
    matrices = _all_matrices(parameters, layout, stiff)
    terms = [
        _chain_log_likelihoods(matrices, chains) @ weight
        for chains, weight in zip(layout.groups, weights, strict=True)
    ]
    return jnp.stack(terms).sum()


def _value_and_gradient(
    parameters: Float[Array, " parameters"], layout: Layout, weights: Weights, stiff: bool
) -> tuple[Float[Array, ""], Float[Array, " parameters"], Float[Array, ""]]:
    """Give also the largest hazard of any piece, which says whether the quick kernel holds."""
    value, gradient = jax.value_and_grad(log_likelihood)(parameters, layout, weights, stiff)
    return (
        value,
        gradient,
        (_rates(parameters, layout, layout.pieces) * layout.pieces.duration).max(),
    )


def _hessian_column(
    parameters: Float[Array, " parameters"],
    direction: Float[Array, " parameters"],
    layout: Layout,
    weights: Weights,
    stiff: bool,
) -> Float[Array, " parameters"]:
    """Multiply the Hessian by a direction. One column at a time needs a gradient's memory."""
    gradient = jax.grad(lambda point: log_likelihood(point, layout, weights, stiff))
    return jax.jvp(gradient, (parameters,), (direction,))[1]


# Each is indexed by `stiff`, and compiled when it is first called.
value_and_gradient = [kernel(partial(_value_and_gradient, stiff=s)) for s in (False, True)]
hessian_column = [kernel(partial(_hessian_column, stiff=s)) for s in (False, True)]
