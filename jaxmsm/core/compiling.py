"""Compile a kernel that the host calls, with the CPU settings that were measured to suit it."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import jax

# XLA hands reductions to a library that is tuned for long axes. Ours run over a few states,
# and are up to three times faster in its own loops.
_PLAIN_REDUCTIONS = {"xla_cpu_experimental_ynn_fusion_type": ""}


@cache
def _options() -> dict[str, str]:
    """The setting is experimental, so do without it if this version of XLA has dropped it."""
    try:
        jax.jit(lambda: None, compiler_options=_PLAIN_REDUCTIONS).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return _PLAIN_REDUCTIONS


def default_device() -> Any:
    """Give the device that JAX puts new arrays on, which `jax.default_device` may have chosen."""
    (device,) = jax.device_put(0).devices()
    return device


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like ``jax.jit``, for a function that is never called from inside another ``jit``."""
    compiled = cache(lambda: jax.jit(function, compiler_options=_options()))

    @wraps(function)
    def call(*arguments: Any) -> Any:
        return compiled()(*arguments)

    return call
