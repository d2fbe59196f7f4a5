"""Compile a kernel that the host calls, with the CPU settings that were measured to suit it."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, update_wrapper, wraps
from typing import Any, ClassVar, TypeAlias
from weakref import WeakSet

import jax

from jaxmsm.arrays import PyTree

# XLA hands reductions to a library that is tuned for long axes. Ours run over a few states,
# and are up to three times faster in its own loops.
_PLAIN_REDUCTIONS: dict[str, str | bool] = {"xla_cpu_experimental_ynn_fusion_type": ""}
# Its older code generator compiles many small loops in half the time, and runs them a bit slower.
_OLDER_GENERATOR: dict[str, str | bool] = {"xla_cpu_use_fusion_emitters": False}
# Each loop of a kernel takes memory mappings, and a process that runs out of them crashes: on
# Linux, after some 300 large kernels. So a process forgets them all when it has this many.
_MOST_COMPILED = 160

Device: TypeAlias = Any
"""A `jax.Device`, whose class type checkers cannot see."""

Caller = Callable[["Kernel", tuple[PyTree, ...]], PyTree]


_thread, _wrapping = threading.local(), threading.Lock()


@cache
def _known(name: str, value: str | bool) -> bool:
    """The settings are experimental, so do without one if this version of XLA has dropped it."""
    try:
        jax.jit(lambda: None, compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def default_device() -> Device:
    """Give the device that JAX puts new arrays on, which `jax.default_device` may have chosen."""
    (device,) = jax.device_put(0).devices()
    return device


def on_accelerator() -> bool:
    return bool(default_device().platform != "cpu")


class Kernel:
    """Like ``jax.jit``, for a function that is never called from inside another ``jit``.

    The arguments numbered in ``reuses`` give their memory to the results, and are then gone.
    """

    all: ClassVar[WeakSet["Kernel"]] = WeakSet()
    _n_compiled = 0

    def __init__(
        self,
        function: Callable[..., PyTree],
        settings: dict[str, str | bool],
        reuses: tuple[int, ...] = (),
    ) -> None:
        update_wrapper(self, function)
        self.function = function
        self.settings = settings
        self._reuses = reuses
        self._compiled: Callable[..., PyTree] | None = None
        with _wrapping:
            Kernel.all.add(self)

    def __call__(self, *arguments: PyTree) -> PyTree:
        return caller()(self, arguments)

    def run(self, arguments: tuple[PyTree, ...]) -> PyTree:
        return self.jitted(*arguments)

    @property
    def jitted(self) -> Callable[..., PyTree]:
        if Kernel._n_compiled >= _MOST_COMPILED:
            forget_kernels()
        if (compiled := self._compiled) is None:
            with _wrapping:
                compiled = self._compiled = self._compiled or self._wrapped()
        return compiled

    def _wrapped(self) -> Callable[..., PyTree]:
        """Wrap the function anew, since JAX frees compiled code when its function goes."""
        function = self.function

        @wraps(function)
        def traced(*arguments: PyTree) -> PyTree:
            assert jax.enable_x64.value, "A kernel must be called with float64 switched on."
            Kernel._n_compiled += 1
            return function(*arguments)

        known = {name: value for name, value in self.settings.items() if _known(name, value)}
        return jax.jit(traced, compiler_options=known, donate_argnums=self._reuses)


def forget_kernels() -> None:
    Kernel._n_compiled = 0
    with _wrapping:
        for each in list(Kernel.all):
            each._compiled = None


def kernel(function: Callable[..., PyTree]) -> Kernel:
    """A pass over the data, whose running time counts for more than its compiling."""
    return Kernel(function, _PLAIN_REDUCTIONS)


def looping_kernel(function: Callable[..., PyTree], reuses: tuple[int, ...] = ()) -> Kernel:
    """A kernel that is made of many small loops, whose compiling counts for more."""
    return Kernel(function, _PLAIN_REDUCTIONS | _OLDER_GENERATOR, reuses)


def matrix_kernel(function: Callable[..., PyTree]) -> Kernel:
    """A kernel that is mostly products of long matrices, which XLA's library does twice as fast."""
    return Kernel(function, {})


def caller() -> Caller:
    return getattr(_thread, "caller", Kernel.run)


@contextmanager
def calling_through(other: Caller) -> Iterator[None]:
    """Hand this thread's kernel calls to another caller, which may batch them or time them."""
    earlier, _thread.caller = caller(), other
    try:
        yield
    finally:
        _thread.caller = earlier
