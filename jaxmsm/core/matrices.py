"""Many small matrices at once."""

import jax.numpy as jnp
from jaxtyping import Array, Float

# The batch axis comes last, where a CPU can vectorise over it.
Stack = Float[Array, "states states batch"]


def multiply(a: Stack, b: Stack) -> Stack:
    """Multiply small matrices by broadcasting, which on a CPU is far faster than ``@``."""
    return jnp.sum(a[:, :, None] * b[None], axis=1)
