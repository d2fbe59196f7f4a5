"""Keep compiled kernels on disk, so that a later process need not compile them again."""

import os
import sys
import tempfile
from pathlib import Path


def _users_folder() -> Path:
    chosen = Path(os.environ.get("XDG_CACHE_HOME", ""))
    if chosen.is_absolute():
        return chosen / "jaxmsm"
    if os.name == "nt" and os.environ.get("LOCALAPPDATA"):
        return Path(os.environ["LOCALAPPDATA"]) / "jaxmsm"
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "jaxmsm"


def cache_compilations(folder: str | os.PathLike[str] | None = None) -> Path:
    """Keep what JAX compiles on disk, so that first calls are quick after a restart too.

    **This changes a global setting**, and is the only call in jaxmsm that does. It turns on JAX's
    persistent compilation cache for the rest of this process, for your own JAX code as well.
    Call it before the first fit. The folder only grows, and may be deleted at any time. Delete
    it if JAX warns that it cannot read an entry, as after a full disk: that kernel is otherwise
    compiled again in every process.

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
    except OSError as error:
        raise OSError(
            f"Cannot keep compiled kernels in {path}: {error.strerror}. Give another folder."
        ) from error
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # JAX looks at its settings only once, when it first compiles.
    compilation_cache.reset_cache()
    return path
