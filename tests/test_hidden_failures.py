"""A check catches the failure that it expects, and lets our own bugs through."""

import os
import subprocess
import sys

import pytest

import jaxmsm
from jaxmsm.files import reading
from jaxmsm.prediction.tables import Tables
from tests.estimators.studies import MODEL, study


def broken(*arguments, **options):
    raise ValueError("a bug")


def test_a_bug_in_a_reader_is_not_blamed_on_the_file(monkeypatch, tmp_path):
    study().to_stata(tmp_path / "visits.dta")
    monkeypatch.setattr(reading, "_read", broken)
    with pytest.raises(ValueError, match=r"^a bug$"):
        jaxmsm.Visits(tmp_path / "visits.dta").to_frame()


def test_a_bug_in_a_life_expectancy_is_not_reported_as_no_value(monkeypatch, tmp_path):
    fit = jaxmsm.fit_piecewise(study(), MODEL)
    monkeypatch.setattr(Tables, "life_expectancy", broken)
    with pytest.raises(ValueError, match="a bug"):
        jaxmsm.write_report(fit, tmp_path / "report.html")


@pytest.mark.slow
def test_a_truncated_entry_in_the_disk_cache_is_written_again(tmp_path):
    code = f"import jax, jaxmsm; jaxmsm.cache_compilations({str(tmp_path)!r}); jax.numpy.sin(1.0)"
    command = [sys.executable, "-W", "error::UserWarning", "-c", code]
    subprocess.run(command, check=True)
    entry = next(tmp_path.glob("*sin*-cache"))
    size = entry.stat().st_size
    os.truncate(entry, size // 2)
    subprocess.run(command, check=True)
    assert entry.stat().st_size > 0.9 * size
