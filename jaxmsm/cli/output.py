"""Writing files so that a failure leaves earlier results as they were."""

import errno
import os
import re
import secrets
import shutil
import signal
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
        _new_folder(nearest).rmdir()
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
    cause, remedy = error.strerror or error, "Choose another --out."
    file = Path(error.filename2 or error.filename or folder)
    if isinstance(error, PermissionError) and (folder / file.name).is_file():
        remedy = f"If {file.name} is open in another program, close it. Or choose another --out."
    return OSError(f"Cannot write to {folder}: {cause}. {remedy}")


def _new_folder(parent: Path) -> Path:
    """Make a hidden folder with the usual permissions.

    One from `mkdtemp` is private, and on Windows its files stay so wherever they are moved.
    """
    folder = parent / f".jaxmsm-{secrets.token_hex(8)}"
    folder.mkdir()
    return folder


def _move_in(draft: Path, folder: Path, stale: Sequence[str]) -> None:
    """Replace the files of `folder` with those of `draft`: all of them, or none.

    Windows refuses to replace a file that is open in a spreadsheet, as one may be by now.
    """
    names = sorted(file.name for file in draft.iterdir())
    earlier, changed = _new_folder(folder), []
    try:
        for name in dict.fromkeys([*names, *stale]):
            if (folder / name).exists():
                shutil.copy2(folder / name, earlier / name)
            if name in names:
                (draft / name).replace(folder / name)
            else:
                (folder / name).unlink(missing_ok=True)
            changed.append(name)
    except OSError:
        try:
            for name in changed:
                if (earlier / name).exists():
                    (earlier / name).replace(folder / name)
                else:
                    (folder / name).unlink(missing_ok=True)
        except OSError as error:
            cause = f"only some files were replaced, and the earlier ones are in {earlier}"
            raise OSError(error.errno, cause) from error
        shutil.rmtree(earlier, ignore_errors=True)
        raise
    shutil.rmtree(earlier, ignore_errors=True)


@contextmanager
def staged(folder: Path, stale: Sequence[str] = ()) -> Iterator[Path]:
    """Give a draft folder. Once all is written there, move it in and remove the `stale` files."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        draft = _new_folder(folder)
        discard = partial(shutil.rmtree, draft, ignore_errors=True)
        on_interrupt.append(discard)
        try:
            yield draft
            # Half of one fit beside half of another would be worse than finishing.
            with handling_interrupts(signal.SIG_IGN):
                _move_in(draft, folder, stale)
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
