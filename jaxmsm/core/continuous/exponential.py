"""Carry vectors of probabilities over a step in time: f exp(A), for many small generators A.

It is uniformisation (Jensen 1953). With c the largest hazard of leaving any state,

    f exp(A) = exp(-c) (f + f B + f B^2 / 2! + ...),    B = A + c I

B has no negative cell, so nothing cancels: every probability is positive and keeps its digits,
however small it is. The series has a fixed length, which is enough while c is small. A term costs
one product with the cells that the moves fill, and JAX differentiates it in both modes.

A step with a larger c is *stiff*. Its matrix is made by the same series for A / 2^s, and then
squared s times (Moler and Van Loan 2003). The axis of the many generators comes last throughout.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmsm.arrays import Numeric
from jaxmsm.core.continuous.sparsity import Packed, Sparsity
from jaxmsm.core.operations import Stack, across_batch, multiply, times

Vectors = Float[Array, "states batch"]

# Squarings come in rounds. All the rounds together reach a hazard of 2^104.
_SQUARINGS, _ROUNDS = 8, 13
LARGEST_LOG_HAZARD = 66.0


def uniformised(moves: Packed, exits: Vectors, cells: Sparsity) -> tuple[Packed, Array]:
    """Give B and c, where A has the hazards ``moves`` off its diagonal and ``-exits`` on it."""
    fastest = jax.lax.stop_gradient(exits.max(axis=-2))
    return moves + cells.diagonal * (fastest[..., None, :] - exits)[..., None, :, :], fastest


def summed(
    cells: Sparsity, terms: int, vectors: Array, matrices: Packed, reverse_only: bool = False
) -> Array:
    """Give f exp(B).

    If it is ``reverse_only``, its gradient takes a third less time, and it has no forward mode.
    """
    arguments = cells, terms, vectors, matrices
    return _with_adjoint(*arguments) if reverse_only else _horner(*arguments)[0]


def series(vectors: Array, moves: Stack, exits: Vectors, terms: int) -> Array:
    """Give f exp(A), for whole matrices of ``moves``."""
    cells = Sparsity(np.ones((len(exits),) * 2, dtype=bool))
    matrices, fastest = uniformised(moves, exits, cells)
    return summed(cells, terms, vectors, matrices) * jnp.exp(-fastest)


def _horner(
    cells: Sparsity, terms: int, vectors: Array, matrices: Packed, unroll: int = 1
) -> tuple[Array, Array]:
    """Sum the series by Horner's rule. Give also what each of its turns multiplied."""

    def turn(total: Array, weight: Numeric) -> tuple[Array, Array]:
        return vectors + cells.times(total, matrices) * weight, total * weight

    return jax.lax.scan(turn, vectors, 1 / np.arange(terms, 0, -1), unroll=unroll)


def _unrolled(vectors: Array) -> int:
    """Give the turns of the series to unroll: several for whole matrices, and else one.

    Only an accelerator carries whole matrices, and there each turn of a loop costs launches.
    """
    return 8 if vectors.ndim > 2 else 1


@partial(jax.custom_vjp, nondiff_argnums=(0, 1))
def _with_adjoint(cells: Sparsity, terms: int, vectors: Array, matrices: Packed) -> Array:
    return _horner(cells, terms, vectors, matrices)[0]


def _forwards(
    cells: Sparsity, terms: int, vectors: Array, matrices: Packed
) -> tuple[Array, tuple[Array, Packed]]:
    total, multiplied = _horner(cells, terms, vectors, matrices, _unrolled(vectors))
    return total, (multiplied, matrices)


def _backwards(
    cells: Sparsity, terms: int, kept: tuple[Array, Packed], slopes: Array
) -> tuple[Array, Packed]:
    """The same series runs backwards, and the matrices' slopes are summed once, at its end."""
    multiplied = kept[0]
    backwards, transposed = cells.transposed(kept[1])

    def turn(slopes: Array, weight: Numeric) -> tuple[Array, Array]:
        return backwards.times(slopes, transposed) * weight, slopes

    last, each = jax.lax.scan(
        turn, slopes, 1 / np.arange(terms, 0, -1), reverse=True, unroll=_unrolled(slopes)
    )
    products = cells.by_cell(multiplied) * each[..., None, :, :]
    return last + each.sum(axis=0), products.sum(axis=range(products.ndim - 3))


_with_adjoint.defvjp(_forwards, _backwards)


def any_step(
    vectors: Vectors,
    moves: Stack,
    leaks: Vectors,
    terms: int,
    limit: float,
    takes_time: Array | bool = True,
) -> Vectors:
    """Give f exp(A) for any hazards: by the series if none is above ``limit``, or by squaring.

    ``leaks`` are the hazards of leaving for a state outside the matrix. Padding, in which no
    step ``takes_time``, is passed over.
    """

    def gently(vectors: Vectors, moves: Stack, leaks: Vectors) -> Vectors:
        return series(vectors, moves, moves.sum(axis=1) + leaks, terms)

    fastest = jax.lax.stop_gradient(moves.sum(axis=1) + leaks).max()
    # Each branch is run again for its gradient, so that the one not taken keeps nothing.
    branches = jax.checkpoint(gently), jax.checkpoint(partial(_by_squaring, terms, limit))
    which = across_batch(jnp.asarray(takes_time)).astype(int) + across_batch(fastest > limit)
    return jax.lax.switch(which, [lambda same, *_: same, *branches], vectors, moves, leaks)


def _by_squaring(
    terms: int, limit: float, vectors: Vectors, moves: Stack, leaks: Vectors
) -> Vectors:
    """One more state takes in the leaks, so that every row of the matrix must sum to 1.

    Restoring that sum after each round keeps the digits of a slow exit beside a very fast loop.
    """
    size = len(leaks)
    moves = jnp.pad(jnp.concatenate([moves, leaks[:, None]], axis=1), ((0, 1), (0, 0), (0, 0)))
    exits = moves.sum(axis=1)
    fastest = jax.lax.stop_gradient(exits).max()
    rounds = jnp.ceil(jnp.log2(jnp.maximum(fastest / limit, 1.0)) / _SQUARINGS)
    scale = jnp.exp2(-_SQUARINGS * rounds)
    identity = jnp.broadcast_to(np.eye(size + 1)[:, :, None], moves.shape)

    def one_round(number: Array, matrices: Stack) -> Stack:
        squared = jax.lax.fori_loop(0, _SQUARINGS, lambda _, x: multiply(x, x), matrices)
        return jnp.where(number < rounds, squared / squared.sum(axis=1, keepdims=True), matrices)

    def if_needed(matrices: Stack, number: Numeric) -> tuple[Stack, None]:
        branches = jax.checkpoint(one_round), lambda _, same: same
        return jax.lax.cond(across_batch(number < rounds), *branches, number, matrices), None

    first = series(identity, moves * scale, exits * scale, terms)
    matrices = jax.lax.scan(if_needed, first, np.arange(_ROUNDS))[0]
    return times(vectors, matrices[:size, :size])
