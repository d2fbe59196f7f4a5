"""What Windows and a full memory do to the command, played by mocks."""

import os
import stat
import sys
from pathlib import Path

import jax
import pytest
from joblib.externals.loky.process_executor import TerminatedWorkerError

from jaxmsm import cli
from jaxmsm.cli import checking, output
from jaxmsm.estimators import nonparametric
from tests.cli.test_command import contents, fit

BEFORE = {"a.csv": b"old", "c.csv": b"old", "stale.csv": b"old"}


def write_over(folder):
    for name, data in BEFORE.items():
        (folder / name).write_bytes(data)
    with output.staged(folder, stale=list(BEFORE)) as draft:
        for name in ("a.csv", "b.csv", "c.csv"):
            (draft / name).write_text("new")


def lock(monkeypatch, is_locked):
    """Refuse to replace or remove some files, as Windows does those open in a spreadsheet."""

    def guarded(action):
        def act(*paths, **options):
            if is_locked(*map(Path, paths)):
                raise PermissionError(13, "Access is denied", str(paths[-1]))
            return action(*paths, **options)

        return act

    for name in ("replace", "unlink"):
        monkeypatch.setattr(os, name, guarded(getattr(os, name)))


@pytest.mark.parametrize("name", BEFORE)
def test_a_file_opened_during_the_fit_leaves_all_as_they_were(tmp_path, monkeypatch, name):
    lock(monkeypatch, lambda *paths: tmp_path / name in paths)
    with pytest.raises(OSError, match=f"If {name} is open in another program"):
        write_over(tmp_path)
    assert contents(tmp_path) == BEFORE


def test_earlier_files_that_cannot_be_put_back_are_kept(tmp_path, monkeypatch):
    def is_locked(*paths):
        return len(paths) == 2 and (paths[1].name == "c.csv" or paths[0].read_bytes() == b"old")

    lock(monkeypatch, is_locked)
    with pytest.raises(OSError, match="the earlier ones are in") as caught:
        write_over(tmp_path)
    (kept,) = tmp_path.glob(".jaxmsm-*")
    assert str(kept) in str(caught.value)
    assert (kept / "a.csv").read_bytes() == b"old"


def test_files_are_drafted_in_a_folder_as_open_as_any_other(tmp_path):
    """On Windows a file keeps the permissions of the folder in which it was made."""
    (tmp_path / "plain").mkdir()
    with output.staged(tmp_path) as draft:
        modes = {stat.S_IMODE(folder.stat().st_mode) for folder in (draft, tmp_path / "plain")}
    assert len(modes) == 1


def test_windows_expands_nothing_inside_arguments(tmp_path, monkeypatch):
    class Windows:
        name = "nt"

        def __getattr__(self, name):
            return getattr(os, name)

    (tmp_path / "age_by_sex").touch()
    monkeypatch.chdir(tmp_path)
    for name, module in list(sys.modules.items()):
        if name in ("typer.core", "click.core"):
            monkeypatch.setattr(module, "os", Windows())
    seen = {}
    monkeypatch.setattr(checking, "run", seen.update)
    monkeypatch.setattr(sys, "excepthook", sys.excepthook)
    arguments = ["check", "a.csv", "--model", "~", "--covariates", "age*sex"]
    monkeypatch.setattr(sys, "argv", ["jaxmsm", *arguments])
    with pytest.raises(SystemExit):
        cli.main()
    assert (seen["model"], seen["covariates"]) == ("~", "age*sex")


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory"), "not enough memory"),
        (MemoryError(), "not enough memory"),
        (TerminatedWorkerError("killed"), "fewer --jobs"),
    ],
)
def test_a_lack_of_memory_is_one_message(tmp_path, monkeypatch, error, message):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr(nonparametric, "estimate", fail)
    result = fit(tmp_path)
    assert result.exit_code == 2
    assert message in result.stderr
