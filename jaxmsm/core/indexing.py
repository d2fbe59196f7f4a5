"""One row of an array inside a loop, without the cost of allowing a negative index."""

from functools import partial

from jax import lax

read = partial(lax.dynamic_index_in_dim, axis=0, keepdims=False, allow_negative_indices=False)
write = partial(lax.dynamic_update_index_in_dim, axis=0, allow_negative_indices=False)
