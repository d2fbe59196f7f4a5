"""Indexing inside a kernel, without the cost of allowing for an index that is out of range."""

from functools import partial
from typing import Any

from jax import lax

IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
read = partial(lax.dynamic_index_in_dim, axis=0, keepdims=False, allow_negative_indices=False)
write = partial(lax.dynamic_update_index_in_dim, axis=0, allow_negative_indices=False)
