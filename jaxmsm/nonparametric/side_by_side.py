"""Run independent fits side by side on an accelerator: starts, and bootstrap replicates.

One small kernel leaves most of the device idle, so the calls are batched. Each fit is plain
sequential code in a thread of its own, which waits whenever it calls a kernel. Once all are
waiting, the calls of one kernel with the same shapes run as one, by ``vmap``. Passes over the data
are the costly calls, so they go last.

On a CPU the fits run one after another. They spend half their time in Python, where threads would
only queue for each other.
"""

import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from functools import cache, partial
from itertools import chain, islice
from operator import itemgetter
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxmsm.arrays import PyTree
from jaxmsm.core import compiling
from jaxmsm.core.compiling import Caller, Kernel, calling_through
from jaxmsm.core.discrete.walks import walk
from jaxmsm.fitting.passes import stiff_pass, wide_pass
from jaxmsm.nonparametric.objectives.aggregated import sweep

_PASSES = sweep, walk, wide_pass, stiff_pass


class _Call(NamedTuple):
    kernel: Kernel
    arguments: tuple[PyTree, ...]
    shapes: tuple[object, ...]
    result: Future


@cache
def batched(kernel: Kernel) -> Kernel:
    """Give a kernel that takes the arguments of several calls, and lists their results."""

    def batch(*calls: tuple[PyTree, ...]) -> list[PyTree]:
        found = jax.vmap(kernel.function)(*jax.tree.map(lambda *parts: jnp.stack(parts), *calls))
        return [jax.tree.map(itemgetter(k), found) for k in range(len(calls))]

    return Kernel(batch, kernel.settings)


class Lockstep:
    """A cohort of climbs, each of which must join it once. ``caller`` runs what is batched."""

    def __init__(self, size: int, caller: Caller) -> None:
        self._size = size
        self._climbing = size
        self._cancelled = False
        self._caller = caller
        self._lock = threading.Lock()
        self._waiting = dict[int, _Call]()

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

    def _call(self, member: int, kernel: Kernel, arguments: tuple[PyTree, ...]) -> PyTree:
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
        kernel, _, shapes, _ = min((call for _, call in waiting), key=lambda c: c.kernel in _PASSES)
        alike = [k for k, call in waiting if call.kernel is kernel and call.shapes == shapes]
        calls = [self._waiting.pop(member) for member in alike]
        # Every batch has the cohort's size, so that a kernel is compiled once.
        filled = calls + calls[:1] * (self._size - len(calls))
        try:
            results = self._caller(batched(kernel), tuple(call.arguments for call in filled))
        except BaseException as error:
            for call in calls:
                call.result.set_exception(error)
        else:
            for call, result in zip(calls, results, strict=False):
                call.result.set_result(result)


Item = TypeVar("Item")
Result = TypeVar("Result")
# Climbs in hand hold at most so many visits between them, which bounds their memory.
_MOST_VISITS = 1 << 21
_BATCH = 16


def side_by_side(
    climb: Callable[[Item], Result], items: Iterable[Item], n_visits: int
) -> Generator[Result, None, None]:
    """Yield each item's result in order. Closing the generator stops the climbs under way."""
    items = iter(items)
    width = min(_BATCH, _MOST_VISITS // n_visits) if compiling.on_accelerator() else 1
    first = list(islice(items, 2 if width > 1 else 0))
    items = chain(first, items)
    if len(first) < 2:
        yield from map(climb, items)
        return
    device = jax.default_device.value

    def run(item: Item, joined: AbstractContextManager[Caller]) -> Result:
        # JAX's settings are each thread's own.
        with (
            jax.enable_x64(True),
            jax.default_device(device),
            joined as through,
            calling_through(through),
        ):
            return climb(item)

    with ThreadPoolExecutor(width) as pool:
        while cohort := list(islice(items, width)):
            lockstep = Lockstep(len(cohort), compiling.caller())
            try:
                running = [
                    pool.submit(run, item, lockstep.joined(k)) for k, item in enumerate(cohort)
                ]
                yield from (future.result() for future in running)
            finally:
                lockstep.cancel()
