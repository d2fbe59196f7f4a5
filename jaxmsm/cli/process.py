"""What the command does to its own process: signals, messages and the compilation cache."""

import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager, suppress
from typing import Any

from jaxmsm.disk_cache import cache_compilations
from jaxmsm.errors import NO_MEMORY, ConvergenceWarning, DataWarning, is_out_of_memory
from jaxmsm.flags import as_flags

BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 2, 3, 130

# What must be tidied away if the user interrupts.
on_interrupt: list[Callable[[], None]] = []


@contextmanager
def handling_interrupts(handler: Any) -> Iterator[None]:
    """Answer Ctrl-C with `handler`, in the one thread where that is possible."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    earlier = signal.signal(signal.SIGINT, handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, earlier)


def quiet_interrupts() -> Any:
    """Leave at once on Ctrl-C.

    A KeyboardInterrupt would not do: inside an import or one of JAX's callbacks it is printed as a
    traceback, and sometimes swallowed.
    """

    def leave(*_: object) -> None:
        from multiprocessing import active_children

        for action in [*on_interrupt, *(worker.kill for worker in active_children())]:
            action()
        os.write(2, b"\nInterrupted.\n")
        os._exit(INTERRUPTED)

    return handling_interrupts(leave)


@contextmanager
def plain_messages() -> Iterator[None]:
    """Print warnings once each and without source lines, and turn bad input into an exit code."""
    shown: set[str] = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            print(f"Warning: {as_flags(str(message))}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("always", DataWarning)
        warnings.simplefilter("always", ConvergenceWarning)
        # A damaged or full cache costs only time.
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
        warnings.showwarning = show
        try:
            yield
        except BrokenPipeError:
            raise
        except Exception as error:
            if is_out_of_memory(error):
                cause = as_flags(str(error)) if str(error).startswith(NO_MEMORY) else NO_MEMORY
            elif isinstance(error, BrokenExecutor):
                cause = "A worker was stopped, most likely for lack of memory. Use fewer --jobs."
            elif isinstance(error, ValueError | OSError):
                cause = as_flags(str(error))
            else:
                raise
            print(f"Error: {cause}", file=sys.stderr)
            raise SystemExit(BAD_INPUT) from None


def keep_compiled_kernels() -> None:
    """Turn on the disk cache, unless the user has set one or it cannot be written."""
    import jax

    if not jax.config.values["jax_compilation_cache_dir"]:
        with suppress(OSError, RuntimeError):
            cache_compilations()
