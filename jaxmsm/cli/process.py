"""What the command does to its own process: signals, messages and the compilation cache."""

import os
import signal
import sys
import tempfile
import threading
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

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
                cause = NO_MEMORY
            elif isinstance(error, BrokenExecutor):
                cause = "A worker was stopped, most likely for lack of memory. Use fewer --jobs."
            elif isinstance(error, ValueError | OSError):
                cause = as_flags(str(error))
            else:
                raise
            print(f"Error: {cause}", file=sys.stderr)
            raise SystemExit(BAD_INPUT) from None


def cache_folder() -> Path:
    """Give the folder for compiled kernels, within the user's cache folder."""
    chosen = Path(os.environ.get("XDG_CACHE_HOME", ""))
    if chosen.is_absolute():
        return chosen / "jaxmsm"
    if os.name == "nt" and os.environ.get("LOCALAPPDATA"):
        return Path(os.environ["LOCALAPPDATA"]) / "jaxmsm"
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "jaxmsm"


def keep_compiled_kernels() -> None:
    """Turn on JAX's persistent cache, unless the user has set one or it cannot be written."""
    import jax

    if jax.config.values["jax_compilation_cache_dir"]:
        return
    with suppress(OSError, RuntimeError):
        folder = cache_folder()
        # JAX runs what it finds here, so nobody else may write to it.
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
