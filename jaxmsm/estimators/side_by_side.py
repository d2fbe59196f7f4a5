"""Run independent climbs side by side: starts, bootstrap replicates and steps of a profile.

Each climb is plain sequential code in a thread of its own. On a CPU their kernels run on whatever
cores are free, with the results that they would give one after another. On an accelerator, where
one small kernel leaves most of it idle, the climbs' calls are batched by `jaxmsm.solvers.batching`.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from itertools import chain, islice
from typing import Any, TypeVar

import jax

from jaxmsm.core import compiling
from jaxmsm.core.compiling import Caller, Kernel, calling_through
from jaxmsm.solvers.batching import Lockstep

Item = TypeVar("Item")
Result = TypeVar("Result")
# Climbs in hand hold at most so many visits between them, which bounds their memory.
_MOST_VISITS = 1 << 21
_MOST_THREADS, _BATCH = 8, 16


def _threads() -> int:
    """Twice the cores, since a climb leaves its core idle while it waits for Python."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(2 * cores, _MOST_THREADS) if cores and cores > 1 else 1


def side_by_side(
    climb: Callable[[Item], Result], items: Iterable[Item], n_visits: int
) -> Generator[Result, None, None]:
    """Yield each item's result in order. Closing the generator stops the climbs under way."""
    batched, items = compiling.on_accelerator(), iter(items)
    width = min(_BATCH if batched else _threads(), max(_MOST_VISITS // n_visits, 1))
    first = list(islice(items, 2 if width > 1 else 0))
    items = chain(first, items)
    if len(first) < 2:
        yield from map(climb, items)
        return
    device, inherited, stopped = jax.default_device.value, compiling.caller(), threading.Event()

    def run(item: Item, joined: AbstractContextManager[Caller]) -> Result:
        def call(kernel: Kernel, arguments: tuple[Any, ...]) -> Any:
            if stopped.is_set():
                raise CancelledError
            return through(kernel, arguments)

        # JAX's settings are each thread's own.
        with (
            jax.enable_x64(True),
            jax.default_device(device),
            joined as through,
            calling_through(call),
        ):
            return climb(item)

    pool, running = ThreadPoolExecutor(width), deque[Future[Result]]()
    lockstep = Lockstep(0, inherited)
    try:
        while cohort := list(islice(items, width if batched else 2 * width - len(running))):
            lockstep = Lockstep(len(cohort), inherited)
            for member, item in enumerate(cohort):
                joined = lockstep.joined(member) if batched else nullcontext(inherited)
                running.append(pool.submit(run, item, joined))
            for _ in range(len(running) if batched else 1):
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        stopped.set()
        lockstep.cancel()
        pool.shutdown()
