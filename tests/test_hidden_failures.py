"""A check catches the failure that it expects, and lets our own bugs through."""

import os
import shutil
import subprocess
import sys

import pytest

import jaxmsm
from jaxmsm.files import statistical_files
from jaxmsm.prediction.tables import Tables
from tests.estimators.studies import MODEL, study


def broken(*arguments, **options):
    raise ValueError("a bug")


def test_a_bug_in_a_reader_is_not_blamed_on_the_file(monkeypatch, tmp_path):
    study().to_stata(tmp_path / "visits.dta")
    monkeypatch.setattr(statistical_files, "_column", broken)
    with pytest.raises(ValueError, match=r"^a bug$"):
        jaxmsm.Visits(tmp_path / "visits.dta").to_frame()


def test_a_bug_in_a_life_expectancy_is_not_reported_as_no_value(monkeypatch, tmp_path):
    fit = jaxmsm.fit_piecewise(study(), MODEL)
    monkeypatch.setattr(Tables, "life_expectancy", broken)
    with pytest.raises(ValueError, match="a bug"):
        jaxmsm.write_report(fit, tmp_path / "report.html")


@pytest.mark.slow
def test_a_truncated_entry_in_the_disk_cache_changes_no_result_and_may_be_deleted(tmp_path):
    folder = tmp_path / "cache"
    code = (
        f"import jax, jaxmsm; jaxmsm.cache_compilations({str(folder)!r}); print(jax.numpy.sin(1.0))"
    )

    def run(*options):
        command = [sys.executable, *options, "-c", code]
        return subprocess.run(command, check=True, capture_output=True).stdout

    result = run("-W", "error::UserWarning")
    entry = next(folder.glob("*sin*-cache"))
    size = entry.stat().st_size
    os.truncate(entry, size // 2)
    assert run() == result
    shutil.rmtree(folder)
    assert run("-W", "error::UserWarning") == result
    assert entry.stat().st_size > 0.9 * size
