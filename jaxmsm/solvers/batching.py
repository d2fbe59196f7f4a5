"""Batch the kernel calls of several climbs with ``vmap``, for an accelerator.

Each climb makes its own decisions, in its own thread, and waits whenever it calls a kernel. Once
all are waiting, the calls of one kernel with the same shapes run as one. Passes over the data are
the costly calls, so they go last, when every climb has come to one.
"""

import threading
from collections.abc import Iterator
from concurrent.futures import CancelledError, Future
from contextlib import contextmanager
from functools import cache, partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmsm.core.compiling import Caller, Kernel
from jaxmsm.solvers.objectives.kernels import evaluate


class _Call(NamedTuple):
    kernel: Kernel
    arguments: tuple[Any, ...]
    shapes: Any
    result: Future


@cache
def _batched(kernel: Kernel) -> Kernel:
    def batch(*calls: tuple[Any, ...]) -> list[Any]:
        found = jax.vmap(kernel.function)(*jax.tree.map(lambda *parts: jnp.stack(parts), *calls))
        return [jax.tree.map(itemgetter(k), found) for k in range(len(calls))]

    return Kernel(batch, kernel.settings)


class Lockstep:
    """A cohort of climbs, each of which must join it once. ``caller`` runs what is batched."""

    def __init__(self, size: int, caller: Caller) -> None:
        self._size, self._climbing, self._cancelled = size, size, False
        self._caller, self._lock, self._waiting = caller, threading.Lock(), dict[int, _Call]()

    @contextmanager
    def joined(self, member: int) -> Iterator[Caller]:
        try:
            yield partial(self._call, member)
        finally:
            with self._lock:
                self._climbing -= 1
                self._run_if_all_wait()

    def cancel(self) -> None:
        """Let nobody wait any more, not even for a member who was never started."""
        with self._lock:
            self._cancelled = True
            while self._waiting:
                self._waiting.popitem()[1].result.cancel()

    def _call(self, member: int, kernel: Kernel, arguments: tuple[Any, ...]) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        call = _Call(kernel, arguments, (structure, *map(np.shape, leaves)), Future())
        with self._lock:
            if self._cancelled:
                raise CancelledError
            self._waiting[member] = call
            self._run_if_all_wait()
        return call.result.result()

    def _run_if_all_wait(self) -> None:
        if not 0 < len(self._waiting) == self._climbing:
            return
        # Members are taken in order, so that the batches do not depend on the threads' timing.
        waiting = sorted(self._waiting.items())
        kernel, _, shapes, _ = min(
            (call for _, call in waiting), key=lambda c: c.kernel is evaluate
        )
        alike = [k for k, call in waiting if call.kernel is kernel and call.shapes == shapes]
        calls = [self._waiting.pop(member) for member in alike]
        # Every batch has the cohort's size, so that a kernel is compiled once.
        filled = calls + calls[:1] * (self._size - len(calls))
        try:
            results = self._caller(_batched(kernel), tuple(call.arguments for call in filled))
        except BaseException as error:
            for call in calls:
                call.result.set_exception(error)
        else:
            for call, result in zip(calls, results, strict=False):
                call.result.set_result(result)
