"""What every long computation runs inside: its numerical settings, and a progress bar."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import jax
import numpy as np
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from jaxmsm.core.compiling import default_device
from jaxmsm.errors import NO_MEMORY, is_out_of_memory

_LIMITING_BLAS = threading.Lock()


@cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (SciPy's own BLAS must be loaded to be found.)

    return ThreadpoolController()


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread, unless another of our threads has done so.

    The limit can be the whole process's. A second thread would take it for the user's own setting,
    and restore it after the first had lifted it.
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
def numerics() -> Iterator[None]:
    """Use float64 and one BLAS thread, whose idle siblings would take the kernel's cores.

    XLA's failure to allocate becomes a MemoryError, as NumPy's is.
    """
    # glibc hands back to the system any block larger than the largest it has freed, up to 32 MB.
    # Without this unused array, each pass may get its workspace anew, at three times the cost.
    np.empty(31 << 20, np.uint8)
    with jax.enable_x64(True), _one_blas_thread():
        try:
            yield
        except (RuntimeError, ValueError) as error:
            if not is_out_of_memory(error):
                raise
            raise MemoryError(f"{NO_MEMORY} ({str(error).splitlines()[0]})") from error


def device_name() -> str:
    """Name the device that JAX puts new arrays on."""
    device = default_device()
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
