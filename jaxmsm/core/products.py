"""Product integrals over any range of bins, from tables that cost one sweep to build.

The bins are cut into blocks of about the square root of their number. A range is then

    (its first block's suffix) · (whole blocks between) · (its last block's prefix),

three look-ups whatever its length. A range inside one block is multiplied out directly.
No product is ever divided by another, because a jump of 1 makes a matrix singular.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmsm.core.links import bucket, padded

# The batch axis comes last, where a CPU can vectorise over it.
Matrices = Float[Array, "states states batch"]


def multiply(a: Matrices, b: Matrices) -> Matrices:
    """Multiply small matrices by broadcasting, which on a CPU is far faster than ``@``."""
    return sum((a[:, m, None] * b[None, m] for m in range(1, len(b))), a[:, 0, None] * b[None, 0])


def running_products(
    factors: Float[Array, "steps states states batch"],
) -> tuple[Matrices, Float[Array, "steps states states batch"]]:
    """Return the whole product, and for each step the product of the factors before it."""
    identity = jnp.broadcast_to(jnp.eye(factors.shape[1])[..., None], factors.shape[1:])
    return jax.lax.scan(lambda before, factor: (multiply(before, factor), before), identity, factors)


def block_size(n_padded: int) -> int:
    return 1 << (n_padded.bit_length() - 1) // 2


def padded_bins(n_bins: int) -> int:
    """Whole blocks, with room for a range that ends at the last bin to have a last block."""
    return bucket(n_bins + 1, 64)


class Tables(NamedTuple):
    """The three kinds of factor, as lists of matrices."""

    heads: Float[Array, "heads states states"]
    middles: Float[Array, "middles states states"]
    tails: Float[Array, "tails states states"]


def build_tables(matrices: Matrices, short: Int[Array, "2 short"]) -> Tables:
    """Tabulate suffixes and short ranges (heads), runs of blocks (middles) and prefixes (tails)."""
    n, _, n_bins = matrices.shape
    size = block_size(n_bins)
    n_blocks = n_bins // size
    identity = jnp.eye(n)[..., None]

    def listed(table: Array) -> Array:
        return jnp.moveaxis(table, 3, 1).reshape(-1, n, n)

    forwards = jnp.moveaxis(matrices.reshape(n, n, n_blocks, size), 3, 0)
    # A suffix is a prefix of the transposes in reverse, so one scan serves all three kinds.
    backwards = forwards[::-1].swapaxes(1, 2)
    bins = short[0] + jnp.arange(size)[:, None]
    inside = jnp.moveaxis(jnp.take(matrices, bins, axis=2, mode="clip"), 2, 0)
    inside = jnp.where((bins < short[1])[:, None, None], inside, identity)
    whole, before = running_products(jnp.concatenate([forwards, backwards, inside], axis=3))

    begun = jnp.arange(n_blocks)[:, None] >= jnp.arange(n_blocks)
    blocks = jnp.moveaxis(whole[..., :n_blocks], 2, 0)[..., None]
    _, middles = running_products(jnp.where(begun[:, None, None], blocks, identity))

    suffixes = before[..., n_blocks : 2 * n_blocks].swapaxes(1, 2)
    heads = jnp.concatenate([listed(suffixes), listed(whole[None, ..., 2 * n_blocks :])])
    return Tables(heads, listed(middles), listed(before[..., :n_blocks]))


def locate(
    left: Int[np.ndarray, " ranges"], right: Int[np.ndarray, " ranges"], n_padded: int
) -> tuple[Int[np.ndarray, "3 ranges"], Int[np.ndarray, "2 short"]]:
    """Find each range's head, middle and tail, and list the ranges inside one block.

    Place 0 of every table holds the identity.
    """
    size = block_size(n_padded)
    n_blocks = n_padded // size
    first, last = -(-left // size), right // size
    places = np.stack(
        [
            -left % size * n_blocks + left // size,
            last * n_blocks + first,
            right % size * n_blocks + last,
        ]
    )
    places[:, (first > last) | (left == right)] = 0
    inside = (first > last) & (left < right)
    keys, which = np.unique(left[inside] * n_padded + right[inside], return_inverse=True)
    places[0, inside] = n_padded + which
    room = n_blocks
    while room < keys.size:
        room *= 4
    return places.astype(np.int32), padded(np.stack(np.divmod(keys, n_padded)), room)
