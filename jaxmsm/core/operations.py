"""Array operations for kernels, in the forms that were measured to be fastest."""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import custom_batching, lax
from jaxtyping import Array, Float

IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
read = partial(lax.dynamic_index_in_dim, axis=0, keepdims=False, allow_negative_indices=False)
write = partial(lax.dynamic_update_index_in_dim, axis=0, allow_negative_indices=False)


# The batch axis comes last, where a CPU can vectorise over it.
Stack = Float[Array, "states states batch"]


def multiply(a: Stack, b: Stack) -> Stack:
    """Multiply small matrices by broadcasting, which on a CPU is far faster than ``@``."""
    return jnp.sum(a[:, :, None] * b[None], axis=1)


def times(vectors: Float[Array, "*rows states batch"], matrices: Stack) -> Array:
    """Multiply row vectors by matrices, also by broadcasting."""
    return jnp.sum(vectors[..., None, :] * matrices, axis=-3)


@custom_batching.custom_vmap
def across_batch(value: Array) -> Array:
    """Give the value itself, or under ``vmap`` the largest in the batch.

    It is for a branch's condition or a loop's length. If those differed within a batch, JAX would
    run both branches, and would copy a loop's whole state at every turn.
    """
    return value


@across_batch.def_vmap
def _largest_in_batch(size: int, batched: list[bool], values: Array) -> tuple[Array, bool]:
    return across_batch(values.max(axis=0)), False
