"""The settings under which a search runs."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import jax
from threadpoolctl import ThreadpoolController

# Finding the libraries takes longer than a small fit.
_thread_pools = cache(ThreadpoolController)


@contextmanager
def solving() -> Iterator[None]:
    """Use 64-bit JAX, and one BLAS thread, since idle ones slow SciPy's optimisers down."""
    with jax.enable_x64(True), _thread_pools().limit(limits=1, user_api="blas"):
        yield


def device_name(device: jax.Device) -> str:
    """Name a device for the summary."""
    return f"{device.platform}:{device.id}"
