"""Compile a kernel that the host calls, with the CPU settings that were measured to suit it."""

from collections.abc import Callable
from functools import cache, lru_cache, partial, wraps
from typing import Any

import jax

# XLA hands reductions to a library that is tuned for long axes. Ours run over a few states,
# and are up to three times faster in its own loops.
_PLAIN_REDUCTIONS = {"xla_cpu_experimental_ynn_fusion_type": ""}
# Its older code generator compiles the many small loops of an exponential in half the time.
_OLDER_GENERATOR = {"xla_cpu_use_fusion_emitters": False}


@cache
def _known(name: str, value: str | bool) -> bool:
    """The settings are experimental, so do without one if this version of XLA has dropped it."""
    try:
        jax.jit(lambda: None, compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def default_device() -> Any:
    """Give the device that JAX puts new arrays on, which `jax.default_device` may have chosen."""
    (device,) = jax.device_put(0).devices()
    return device


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like ``jax.jit``, for a function that is never called from inside another ``jit``."""
    return _by_shape(function, _plain)


def looping_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A `kernel` that is made of many small loops."""
    return _by_shape(function, _looping)


def _by_shape(function: Callable[..., Any], compiled: Any) -> Callable[..., Any]:
    @wraps(function)
    def call(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        shapes = tuple(getattr(leaf, "shape", ()) for leaf in leaves)
        return compiled(function, (structure, shapes))(*arguments)

    return call


def _jitted(settings: dict[str, Any], function: Callable[..., Any], shapes: Any) -> Any:
    """Give a function of its own for these shapes, with which JAX frees its compiled code."""
    known = {name: value for name, value in settings.items() if _known(name, value)}
    return jax.jit(partial(function), compiler_options=known)


# Each loop of a kernel takes memory mappings, and a process that runs out of them crashes: on
# Linux, after some 75 models in continuous time. So only the latest kernels are kept.
_plain = lru_cache(128)(partial(_jitted, _PLAIN_REDUCTIONS))
_looping = lru_cache(64)(partial(_jitted, _PLAIN_REDUCTIONS | _OLDER_GENERATOR))
