"""Writing files so that a failure leaves earlier results as they were."""

import errno
import os
import re
import shutil
import signal
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import pandas as pd

from jaxmsm.cli.process import handling_interrupts, on_interrupt

_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r]")
_NUMBER = re.compile(r"-[0-9]+(\.[0-9]+)?")


def check_writable(folder: Path, names: Sequence[str], spare: Path | None = None) -> None:
    """Raise now if these files could not be written later, or if one of them is `spare`."""
    try:
        nearest = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
        if not nearest.is_dir():
            raise OSError(errno.ENOTDIR, f"{nearest} is not a folder")
        Path(tempfile.mkdtemp(prefix=".jaxmsm-", dir=nearest)).rmdir()
        for path in (folder / name for name in names):
            if path.exists() and not path.is_file():
                raise OSError(errno.EISDIR, f"{path} is there already, and is not a file")
            if path.exists() and spare is not None and spare.exists() and path.samefile(spare):
                raise OSError(errno.EEXIST, f"the results would replace the data in {path.name}")
            if path.exists():
                # This fails for a read-only file, and on Windows for one open in a spreadsheet.
                path.open("r+b").close()
    except OSError as error:
        raise _cannot_write(folder, error) from None


def _cannot_write(folder: Path, error: OSError) -> OSError:
    return OSError(f"Cannot write to {folder}: {error.strerror or error}. Choose another --out.")


@contextmanager
def staged(folder: Path, stale: Sequence[str] = ()) -> Iterator[Path]:
    """Give a draft folder. Once all is written there, move it in and remove the `stale` files."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        draft = Path(tempfile.mkdtemp(prefix=".jaxmsm-", dir=folder))
        discard = partial(shutil.rmtree, draft, ignore_errors=True)
        on_interrupt.append(discard)
        try:
            yield draft
            # Half of one fit beside half of another would be worse than finishing.
            with handling_interrupts(signal.SIG_IGN):
                names = [file.name for file in draft.iterdir()]
                for name in names:
                    (draft / name).replace(folder / name)
                for name in set(stale) - set(names):
                    (folder / name).unlink(missing_ok=True)
        finally:
            on_interrupt.remove(discard)
            discard()
    except OSError as error:
        raise _cannot_write(folder, error) from None


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write a table, with an apostrophe before any text that a spreadsheet would run."""
    table = table.copy()
    for name, column in table.items():
        if column.dtype.kind not in "iufb":
            table[name] = column.map({cell: _as_text(cell) for cell in column.unique()})
    table.to_csv(path, index=False, encoding="utf-8", lineterminator="\n")


def _as_text(cell: object) -> object:
    risky = isinstance(cell, str) and _FORMULA.match(cell) and not _NUMBER.fullmatch(cell)
    return f"'{cell}" if risky else cell
