"""The two grounds on which a file of any kind is refused: it is too large, or it is damaged."""

import lzma
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager

from jaxmsm.errors import DataError

MAX_FILE_BYTES = 4 * 2**30
# zipfile raises RuntimeError for a password or an unknown method, and ValueError for a bad offset.
UNPACKING_ERRORS = (
    OSError, EOFError, RuntimeError, ValueError, zlib.error, lzma.LZMAError, zipfile.BadZipFile,
)  # fmt: skip


def check_size(size: int) -> None:
    """Refuse a file that unpacks to `size` bytes, if that is above the limit."""
    if size > MAX_FILE_BYTES:
        raise DataError(
            f"The file is larger than the limit of {MAX_FILE_BYTES // 2**30} GB, once unpacked. "
            "Drop the columns that the fit does not use, or read it yourself and pass the "
            "DataFrame."
        )


@contextmanager
def refusing(
    kind: str, *errors: type[Exception], remedy: str = "Export it again, or save it as CSV."
) -> Iterator[None]:
    """Refuse the file if the library that reads it raises one of `errors`.

    Only the library's calls belong inside, so that a bug of ours is not blamed on the file.
    """
    try:
        # The libraries warn of styles, classes and their own internals, not of the values.
        with warnings.catch_warnings(action="ignore"):
            yield
    except (DataError, MemoryError):  # These may be subclasses of `errors`.
        raise
    except errors as error:
        raise DataError(f"The {kind} file cannot be read ({error}). {remedy}") from error
