"""The exponentials of many small generators, with a derivative.

It is scaling and squaring (Moler and Van Loan 2003) of a shifted series. With c the fastest exit,

    exp(A) = [exp(-c / 2^s) exp((A + c I) / 2^s)]^(2^s)

A + c I has no negative cell, so nothing cancels: every probability is positive and keeps its
digits, however small it is and however large the hazards are. The number of squarings s follows the
largest hazard in the batch, so that ordinary hazards are cheap and stiff ones are still right.

JAX cannot reverse a loop whose length depends on the data. But the adjoint of the exponential at A
is its directional derivative at the transpose of A, which one more forward loop gives (Al-Mohy and
Higham 2009).
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxmsm.core.operations import Stack, multiply

# At this size, the terms of the series past this power sum to 3e-13.
_LARGEST_SCALED, _ORDER = 0.25, 9
_SQUARINGS_BETWEEN_SCALINGS = 8


Leaks = Float[Array, "states batch"]


@jax.custom_vjp
def exponential(generators: Stack, leaks: Leaks) -> Stack:
    """Exponentiate matrices that are not negative off the diagonal.

    ``leaks`` is what each row lacks of a sum of 0: the hazard of leaving for a state outside the
    matrix. The diagonal has it too, but beside a very fast loop it is lost there in rounding.
    """
    return _exponential(generators, leaks)


def _exponential(generators: Stack, leaks: Leaks) -> Stack:
    shifted, factor, squarings, lost = _scale(generators, leaks)
    identity = jnp.eye(len(generators))[:, :, None]

    def horner(k: int, series: Stack) -> Stack:
        return identity + multiply(shifted, series) * (1 / (_ORDER - k))

    series = jax.lax.fori_loop(1, _ORDER, horner, identity + shifted / _ORDER)
    return jax.lax.fori_loop(0, squarings, _square, (series * factor, lost))[0]


def _adjoint(saved: tuple[Stack, Leaks], cotangent: Stack) -> tuple[Stack, None]:
    """Run the loops of `_exponential` on pairs of a matrix and its directional derivative."""
    shifted, factor, squarings, lost = _scale(*saved)
    identity, direction = jnp.eye(len(shifted))[:, :, None], jnp.swapaxes(cotangent, 0, 1)

    def horner(k: int, pair: tuple[Stack, Stack]) -> tuple[Stack, Stack]:
        (series, slope), weight = pair, 1 / (_ORDER - k)
        slope = multiply(direction, series) + multiply(shifted, slope)
        return identity + multiply(shifted, series) * weight, slope * weight

    def square(k: int, pair: tuple[Any, Stack]) -> tuple[Any, Stack]:
        (matrices, _), slope = pair
        # The direction's factor 1 / 2^s comes in by halves, which keeps it from underflowing.
        return _square(k, pair[0]), (multiply(matrices, slope) + multiply(slope, matrices)) / 2

    first = identity + shifted / _ORDER, direction / _ORDER
    series, slope = jax.lax.fori_loop(1, _ORDER, horner, first)
    _, slope = jax.lax.fori_loop(0, squarings, square, ((series * factor, lost), slope * factor))
    return jnp.swapaxes(slope, 0, 1), None


exponential.defvjp(lambda *arguments: (_exponential(*arguments), arguments), _adjoint)


def _scale(generators: Stack, leaks: Leaks) -> tuple[Stack, Array, Int[Array, ""], Leaks]:
    """Give (A + c I) / 2^s, exp(-c / 2^s), s, and the chance of leaking under A / 2^s."""
    size, (fixed, leaks) = len(generators), jax.lax.stop_gradient((generators, leaks))
    fastest = -fixed.min(axis=(0, 1))
    needed = jnp.ceil(jnp.log2(jnp.where(fastest < jnp.inf, fastest, 0.0).max() / _LARGEST_SCALED))
    # A path through all the states needs more moves than one short series has.
    squarings = jnp.clip(needed, (size - 1).bit_length(), 1020).astype(int)
    scale = jnp.exp2(-squarings.astype(float))

    def horner(k: int, lost: Leaks) -> Leaks:
        return (leaks + (fixed * lost).sum(axis=1)) * scale / (_ORDER - k)

    terms = jnp.where(squarings < _SQUARINGS_BETWEEN_SCALINGS, 0, _ORDER)
    lost = jax.lax.fori_loop(0, terms, horner, jnp.zeros_like(leaks))
    shifted = (generators + jnp.eye(size)[:, :, None] * fastest) * scale
    return shifted, jnp.exp(-fastest * scale), squarings, lost


def _square(k: int, pair: tuple[Stack, Leaks]) -> tuple[Stack, Leaks]:
    """Each squaring doubles the error in the sum of a row, so now and then scale the sums to 1."""
    matrices, lost = pair
    lost = lost + (jax.lax.stop_gradient(matrices) * lost).sum(axis=1)

    def rescaled(product: Stack, lost: Leaks) -> tuple[Stack, Leaks]:
        factors = 1 / (jax.lax.stop_gradient(product).sum(axis=1) + lost)
        return product * factors[:, None], lost * factors

    due = (k + 1) % _SQUARINGS_BETWEEN_SCALINGS == 0
    return jax.lax.cond(due, rescaled, lambda *same: same, multiply(matrices, matrices), lost)
