"""Keep compiled kernels on disk, so that a later process need not compile them again."""

import os
import sys
import tempfile
import time
import zlib
from contextlib import suppress
from importlib import import_module
from pathlib import Path


def _users_folder() -> Path:
    chosen = Path(os.environ.get("XDG_CACHE_HOME", ""))
    if chosen.is_absolute():
        return chosen / "jaxmsm"
    if os.name == "nt" and os.environ.get("LOCALAPPDATA"):
        return Path(os.environ["LOCALAPPDATA"]) / "jaxmsm"
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "jaxmsm"


def _is_whole(entry: bytes) -> bool:
    """Tell whether an entry unpacks. JAX packs with zstd where a library has it, or else zlib."""
    zstd = "compression.zstd" if sys.version_info >= (3, 14) else "zstandard"
    try:
        library = import_module(zstd if entry.startswith(b"\x28\xb5\x2f\xfd") else "zlib")
    except ImportError:  # Another environment wrote it, and will check it.
        return True
    try:
        library.decompress(entry)
    except getattr(library, "ZstdError", zlib.error):
        return False
    return True


def _remove_damaged(folder: Path) -> None:
    """Delete the entries that a killed process or a full disk cut short.

    JAX never overwrites an entry, so it would compile such a kernel again in every process. Only
    the entries that have changed since the last check are read.
    """
    stamp, began = folder / ".checked", time.time()
    since = stamp.stat().st_mtime if stamp.exists() else 0.0
    for entry in folder.glob("*-cache"):
        with suppress(FileNotFoundError):  # Another process has just removed it.
            if entry.stat().st_ctime >= since and not _is_whole(entry.read_bytes()):
                entry.unlink()
    stamp.touch()
    # The margin allows for file systems whose clocks are coarse.
    os.utime(stamp, (began - 2, began - 2))


def cache_compilations(folder: str | os.PathLike[str] | None = None) -> Path:
    """Keep what JAX compiles on disk, so that first calls are quick after a restart too.

    **This changes a global setting**, and is the only call in jaxmsm that does. It turns on JAX's
    persistent compilation cache for the rest of this process, for your own JAX code as well.
    Call it before the first fit. The folder only grows, and may be deleted at any time. Damaged
    entries are removed from it here, and compiled again.

    Parameters
    ----------
    folder : str or path, optional
        By default the command's own: `jaxmsm` in your cache folder. JAX runs what it finds
        there, so choose one that nobody else can write to.

    Returns
    -------
    Path
        The folder in use.

    Raises
    ------
    OSError
        If the folder cannot be made or written to. Nothing is then changed.
    """
    import jax
    from jax.experimental.compilation_cache import compilation_cache

    path = (_users_folder() if folder is None else Path(folder).expanduser()).absolute()
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path).close()
        _remove_damaged(path)
    except OSError as error:
        raise OSError(
            f"Cannot keep compiled kernels in {path}: {error.strerror}. Give another folder."
        ) from error
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # JAX looks at its settings only once, when it first compiles.
    compilation_cache.reset_cache()
    return path
