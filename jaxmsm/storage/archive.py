"""The container of a saved fit: a zip of one JSON manifest and plain NumPy arrays.

FORMAT.md, beside this file, lists every key and array.
"""

import io
import json
import math
import os
import secrets
import tokenize
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxmsm.errors import DataError

FORMAT, VERSION = "jaxmsm-fit", 4
_MANIFEST = "manifest.json"
_MAX_MANIFEST = 2**24
_DTYPES = {"f": "<f8", "i": "<i8", "u": "<i8", "b": "|b1"}
_DAMAGE = (
    tokenize.TokenError,
    zipfile.BadZipFile,
    zlib.error,
    ArithmeticError,
    AttributeError,
    EOFError,
    LookupError,
    OSError,
    RuntimeError,
    SyntaxError,
    TypeError,
    ValueError,
)


class Refused(DataError):
    """A whole file that this version will not read."""


class Contents(NamedTuple):
    """What goes in a file: values that JSON can hold, and arrays by group and name."""

    manifest: dict[str, Any]
    groups: dict[str, dict[str, np.ndarray]]

    def joined(self, other: "Contents") -> "Contents":
        return Contents(self.manifest | other.manifest, self.groups | other.groups)

    def within(self, name: str) -> "Contents":
        """Put all under a name, so that a file can hold several of a kind."""
        groups = {f"{name}/{group}": arrays for group, arrays in self.groups.items()}
        return Contents({name: self.manifest}, groups)


def write(path: Path, contents: Contents) -> None:
    """Write beside `path` and then rename, so that a failure leaves any earlier file as it was."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give a file name, such as fit.jaxmsm.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: the folder {path.parent} does not exist.")
    manifest = {"format": FORMAT, "version": VERSION, "written_by": _writer(), **contents.manifest}
    text = json.dumps(manifest, indent=1, default=_plain)
    groups = contents.groups
    arrays = {f"{g}/{name}": np.asarray(a) for g in groups for name, a in groups[g].items()}
    path = path.resolve()
    draft = path.with_name(f".{secrets.token_hex(8)}.jaxmsm.tmp")
    try:
        with draft.open("xb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(_entry(_MANIFEST), text)
                for name, array in arrays.items():
                    plain = np.ascontiguousarray(array, dtype=_DTYPES[array.dtype.kind])
                    large = plain.nbytes > 2**30
                    with archive.open(_entry(f"{name}.npy"), "w", force_zip64=large) as member:
                        np.lib.format.write_array(member, plain, (1, 0), allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _writer() -> str:
    try:
        return f"jaxmsm {metadata.version('jaxmsm')}"
    except metadata.PackageNotFoundError:
        return "jaxmsm"


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise TypeError(f"Cannot save a {type(value).__name__}.")


def _entry(name: str) -> zipfile.ZipInfo:
    # The default date is fixed, so one fit always gives the same bytes.
    entry = zipfile.ZipInfo(name)
    entry.compress_type = zipfile.ZIP_DEFLATED
    entry.external_attr = 0o644 << 16
    return entry


class Reader:
    """An open archive, whose arrays are checked as they are read."""

    def __init__(
        self, archive: zipfile.ZipFile, manifest: dict[str, Any], folder: str = ""
    ) -> None:
        self._archive, self.manifest, self._folder = archive, manifest, folder

    def within(self, name: str) -> "Reader":
        """Read what `Contents.within` has put under a name."""
        manifest = {"version": self.manifest["version"], **self.manifest[name]}
        return Reader(self._archive, manifest, f"{self._folder}{name}/")

    def array(self, name: str, *shape: int | None, kind: str = "f") -> np.ndarray:
        """Read an array of this shape, in which None is any length."""
        entry = self._archive.getinfo(f"{self._folder}{name}.npy")
        # Reading to the end checks the CRC, so that NumPy never parses a corrupted header.
        with self._archive.open(entry) as member:
            content = member.read(entry.file_size)
        header = io.BytesIO(content)
        if np.lib.format.read_magic(header) != (1, 0):
            raise ValueError(f"{name} is not in version 1.0 of NumPy's format")
        found, by_column, dtype = np.lib.format.read_array_header_1_0(header)
        fits = len(found) == len(shape) and all(
            want in (None, have) for want, have in zip(shape, found, strict=True)
        )
        if by_column or dtype != np.dtype(_DTYPES[kind]) or not fits:
            raise ValueError(f"{name} has the wrong type or shape")
        if math.prod(found) * dtype.itemsize != len(content) - header.tell():
            raise ValueError(f"{name} is not as long as its header says")
        return np.frombuffer(content, dtype, offset=header.tell()).reshape(found)

    def amounts(self, name: str, *shape: int | None) -> np.ndarray:
        """Read an array whose values are finite, and none negative."""
        values = self.array(name, *shape)
        require((np.isfinite(values) & (values >= 0)).all(), name)
        return values

    def times(self, name: str, least: int) -> np.ndarray:
        """Read at least so many times, in order."""
        times = self.array(name, None)
        ordered = np.isfinite(times).all() and (np.diff(times) >= 0).all()
        require(len(times) >= least and ordered, name)
        return times

    def columns(self, group: str, kinds: Mapping[str, str]) -> dict[str, np.ndarray]:
        """Read the columns of a table, each of its kind."""
        columns = {name: self.array(f"{group}/{name}", None, kind=k) for name, k in kinds.items()}
        require(len({len(column) for column in columns.values()}) == 1, group)
        return columns


def require(holds: Any, part: str) -> None:
    """While `reading`, refuse the file as damaged in this part unless the condition holds."""
    if not holds:
        raise ValueError(f"its {part} cannot be right")


@contextmanager
def reading(path: Path, max_bytes: int) -> Iterator[Reader]:
    """Open a saved fit. Whatever goes wrong in reading it becomes one `DataError`."""
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                yield Reader(archive, _manifest(archive, path, max_bytes))
        except Refused as error:
            raise DataError(str(error)) from None
        except _DAMAGE as error:
            raise DataError(
                f"Cannot load {path}: it is truncated, damaged, or not a file that fit.save wrote "
                f"({str(error).rstrip('.'):.300}). Copy or save it again."
            ) from error


def _manifest(archive: zipfile.ZipFile, path: Path, max_bytes: int) -> dict[str, Any]:
    size = sum(entry.file_size for entry in archive.infolist())
    if size > max_bytes:
        raise Refused(
            f"{path} is too large: it unpacks to {size:,} bytes, and the limit is {max_bytes:,}. "
            "If you trust the file, raise max_bytes."
        )
    if archive.getinfo(_MANIFEST).file_size > _MAX_MANIFEST:
        raise Refused(f"The manifest of {path} is too large to be that of a saved fit.")
    with archive.open(_MANIFEST) as member:
        manifest: dict[str, Any] = json.loads(member.read(_MAX_MANIFEST))
    if manifest["format"] != FORMAT or manifest["version"] < 1:
        raise ValueError("its manifest names another format")
    if manifest["version"] > VERSION:
        raise Refused(
            f"{path} was saved by a newer jaxmsm, in version {manifest['version']} of the format. "
            f"This one reads up to version {VERSION}: upgrade jaxmsm."
        )
    return manifest
