"""The command that redoes the paper's simulation study."""

import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from distributed import LocalCluster

BENCHMARKS = Path(__file__).parents[2] / "benchmarks"
SCRIPT = BENCHMARKS / "simulation_study.py"


@pytest.fixture(scope="module")
def study():
    return runpy.run_path(str(SCRIPT))


@pytest.mark.slow
def test_a_dask_cluster_resumes_a_run_and_gives_the_same_results(study, tmp_path, monkeypatch):
    tasks = [study["Task"]("4", 30, replicate) for replicate in range(3)]
    here, there = tmp_path / "here", tmp_path / "there"
    study["run"](tasks, here, n_jobs=1)
    there.mkdir()
    tasks[0].file(there).write_text("done before")

    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(BENCHMARKS.parent / ".jax_cache"))
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    cell = ["--scenarios", "4", "--sizes", "30", "--replicates", "3", "--work", str(there)]
    with LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        dashboard_address=None,
    ) as cluster:
        command = [sys.executable, SCRIPT, *cell, "--scheduler", cluster.scheduler_address]
        subprocess.run(command, check=True, timeout=600)
        assert any("fit_all" in name for name in cluster.scheduler.task_prefixes)

    assert tasks[0].file(there).read_text() == "done before"
    for task in tasks[1:]:
        with np.load(task.file(here)) as first, np.load(task.file(there)) as second:
            compared = [name for name in first.files if name.startswith(("errors", "facts"))]
            assert len(compared) == 6
            for name in compared:
                np.testing.assert_array_equal(first[name], second[name])


def test_thinning_keeps_the_ends_of_each_stay(study):
    visits = pd.DataFrame({"id": [1] * 5 + [2] * 3, "state": [1, 1, 1, 2, 2, 2, 2, 2]})
    assert study["thinned"](visits).index.tolist() == [0, 2, 3, 4, 5, 7]


def test_the_measures_are_those_of_the_paper(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(BENCHMARKS)
    files = {("1", 100, replicate): tmp_path / f"{replicate}.npz" for replicate in range(3)}
    for file, error in zip(files.values(), [1.0, 3.0, 8.0], strict=True):
        arrays = {"errors/em": [[error, 0]], "facts/em": [1, 1, 0], "seconds/em": 1}
        np.savez(file, quantities=["A12", "P12"], **arrays)
    fits = runpy.run_path(str(BENCHMARKS / "simulation_study_page.py"))["Study"](files, [5.0])
    measures = {name: table.loc[5, "A12"] for name, table in fits.measures("1", 100, "em").items()}
    assert measures == pytest.approx({"Bias": 4, "Variance": 13, "RMSE": 29**0.5})
    assert fits.mean_rmse(("1", 100, "em"), "A", np.ones((1, 3))) == pytest.approx(29**0.5)
