"""What every long computation runs inside: its numerical settings, threads and progress bar."""

import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from itertools import chain, islice
from typing import Any, TypeVar

import jax
import numpy as np
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from jaxmsm.core import compiling
from jaxmsm.core.compiling import Device
from jaxmsm.errors import MORE_ROOM, NO_MEMORY, is_out_of_memory

_LIMITING_BLAS = threading.Lock()
_MOST_THREADS = 8

Item = TypeVar("Item")
Result = TypeVar("Result")


@cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (SciPy's own BLAS must be loaded to be found.)

    return ThreadpoolController()


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread, unless another of our threads has done so.

    Its idle threads would take the cores from the kernels. The limit can be the whole process's. A
    second thread would take it for the user's own setting, and restore it after the first had
    lifted it.
    """
    if not _LIMITING_BLAS.acquire(blocking=False):
        yield
        return
    try:
        with _thread_pools().limit(limits=1, user_api="blas"):
            yield
    finally:
        _LIMITING_BLAS.release()


@contextmanager
def numerics(if_full: str = MORE_ROOM) -> Iterator[None]:
    """Use float64 and one BLAS thread, whose idle siblings would take the kernel's cores.

    XLA's failure to allocate becomes a MemoryError, as NumPy's is, with the advice ``if_full``.
    """
    # glibc hands a freed block back to the system if it is the largest so far, up to 32 MB. After
    # this unused array, a pass reuses the last one's workspace, and a fit can take 30% less time.
    np.empty(31 << 20, np.uint8)
    with jax.enable_x64(True), _one_blas_thread():
        try:
            yield
        except (RuntimeError, ValueError, MemoryError) as error:
            if not is_out_of_memory(error) or str(error).startswith(NO_MEMORY):
                raise
            raise MemoryError(f"{NO_MEMORY} {if_full}") from error


def device_name(device: Device = None) -> str:
    """Name a device, by default the one that JAX puts new arrays on."""
    device = device or compiling.default_device()
    name = f"{device.platform}:{device.id}"
    return name if device.device_kind == device.platform else f"{name} ({device.device_kind})"


def progress_bar(progress: bool | None, description: str, **options: Any) -> tqdm:
    """Show a bar if asked. By default, show one to a terminal or a notebook after two seconds."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        desc=description,
        disable=not (watched if progress is None else progress),
        delay=2 if progress is None else 0,
        leave=False,
        **options,
    )


def cores() -> int:
    """Count the cores that this process may use. joblib's workers are each given a share."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    share = os.environ.get("OMP_NUM_THREADS", "")
    return min(count or 1, int(share) if share.isdecimal() and int(share) else _MOST_THREADS)


def in_threads(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Yield the results in order, while the cores work on the next few items.

    The order makes every sum the same on any number of cores.
    """
    items, width = iter(items), cores()
    first = list(islice(items, 2))
    if len(first) < 2 or width == 1:
        yield from map(function, chain(first, items))
        return
    device = jax.default_device.value
    caller = compiling.caller()
    errors = np.geterr()

    def run(item: Item) -> Result:
        # A new thread does not inherit these settings.
        with (
            jax.enable_x64(True),
            jax.default_device(device),
            compiling.calling_through(caller),
            np.errstate(**errors),
        ):
            return function(item)

    pool, running = _pool(width, os.getpid()), deque[Future[Result]]()
    try:
        for item in chain(first, items):
            running.append(pool.submit(run, item))
            if len(running) > 2 * width:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        wait([future for future in running if not future.cancel()])


@cache
def _pool(width: int, process_id: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(width, "jaxmsm")
