"""Product integrals over any range of bins, from tables that cost one scan to build.

The transition matrix over bins a to b is the product M[a] ⋯ M[b] (Aalen and Johansen 1978). The
bins are cut into blocks of about the square root of their number. A range is then

    (its first block's suffix) · (whole blocks between) · (its last block's prefix),

three look-ups whatever its length. A range inside one block is multiplied out directly.
No product is ever divided by another, because a jump of 1 makes a matrix singular.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmsm.core.operations import Stack, multiply
from jaxmsm.core.padding import bucket, coarse_bucket, padded

_SMALL_GRID = 2048
_FEW_SHORT, _ROOM_FOR_SHORT = 16, 256


def running_products(
    factors: Float[Array, "steps states states batch"],
) -> tuple[Stack, Float[Array, "steps states states batch"]]:
    """Return the whole product, and for each step the product of the factors before it."""

    @partial(jax.checkpoint, prevent_cse=False)
    def step(before: Stack, factor: Stack) -> tuple[Stack, Stack]:
        return multiply(before, factor), before

    identity = jnp.broadcast_to(jnp.eye(factors.shape[1])[..., None], factors.shape[1:])
    return jax.lax.scan(step, identity, factors)


def padded_bins(n_bins: int) -> int:
    """Round up to whole blocks, with a spare bin so that every range has a last block."""
    return bucket(n_bins + 1, 96)


def build_tables(
    matrices: Stack, short: Int[Array, "block short"]
) -> tuple[Float[Array, "products states states"], ...]:
    """Give two lists of matrices: the products of bins within a block, and those of whole blocks.

    The first has the blocks' prefixes, the transposes of their suffixes, and the short ranges.
    Each column of ``short`` lists the bins from the start of some ranges inside one block.
    """
    n, _, n_bins = matrices.shape
    size = len(short)
    n_blocks = n_bins // size

    forwards = jnp.moveaxis(matrices.reshape(n, n, n_blocks, size), 3, 0)
    # A suffix is a prefix of the transposes in reverse, so one scan serves all three kinds.
    backwards = forwards[::-1].swapaxes(1, 2)
    inside = jnp.moveaxis(jnp.take(matrices, short, axis=2, mode="clip"), 2, 0)
    whole, within = running_products(jnp.concatenate([forwards, backwards, inside], axis=3))

    begun = jnp.arange(n_blocks)[:, None] >= jnp.arange(n_blocks)
    blocks = jnp.moveaxis(whole[..., :n_blocks], 2, 0)[..., None]
    _, across = running_products(jnp.where(begun[:, None, None], blocks, jnp.eye(n)[..., None]))
    return tuple(jnp.moveaxis(table, 3, 1).reshape(-1, n, n) for table in (within, across))


def _short_ranges(
    left: np.ndarray, right: np.ndarray, size: int, room: int
) -> tuple[np.ndarray, ...]:
    """Mark the ranges inside one block, and list their distinct starts with room to spare."""
    inside = (-(-left // size) > right // size) & (left < right)
    starts, which = np.unique(left[inside], return_inverse=True)
    return inside, which, padded(starts, coarse_bucket(starts.size, room))


def _block_size(left: np.ndarray, right: np.ndarray, n_padded: int) -> int:
    """Choose about the square root of the bins, or less if short ranges would cost much more."""

    def products(size: int) -> int:
        room = _short_ranges(left, right, size, _FEW_SHORT)[2].size
        return 2 * n_padded + room * size + (n_padded // size) ** 2

    size = 1 << n_padded.bit_length() // 2
    while size > 2 and products(size // 2) < 0.7 * products(size):
        size //= 2
    return size


def locate(
    left: Int[np.ndarray, " ranges"],
    right: Int[np.ndarray, " ranges"],
    n_padded: int,
    roomy: bool = False,
) -> tuple[Int[np.ndarray, "3 ranges"], Int[np.ndarray, "block short"]]:
    """Find each range's head, middle and tail, and list the ranges inside one block.

    Place 0 of every table holds the identity. On a small grid, ``roomy`` tables have room for
    many short ranges, so that their shapes seldom depend on the ranges.
    """
    if roomy and n_padded <= _SMALL_GRID:
        size, room = 1 << (n_padded.bit_length() - 1) // 2, min(_ROOM_FOR_SHORT, n_padded)
    else:
        size, room = _block_size(left, right, n_padded), _FEW_SHORT
    inside, which, starts = _short_ranges(left, right, size, room)
    n_blocks = n_padded // size
    columns = 2 * n_blocks + starts.size
    head = -left % size * columns + n_blocks + left // size
    middle = right // size * n_blocks - (-left // size)
    places = np.stack([head, middle, right % size * columns + right // size]).astype(np.int32)
    places[:, inside | (left == right)] = 0
    places[2, inside] = (right - left)[inside] * columns + 2 * n_blocks + which
    return places, (starts + np.arange(size)[:, None]).astype(np.int32)
