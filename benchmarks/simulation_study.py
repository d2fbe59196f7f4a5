"""Redo the simulation study of Gomon and Putter (2024), with the certified solver added.

    python benchmarks/simulation_study.py                      # 1,000 replicates, all cores
    python benchmarks/simulation_study.py --replicates 200 --jobs 1
    python benchmarks/simulation_study.py --scheduler tcp://HOST:8786    # a Dask cluster

Each data set's fits go to one file under --work, so a run resumes where it stopped. A data set
depends only on its scenario, size and number, and so not on the workers. At the end the tables
and figures of results/simulation-study.md are written anew.
"""

import argparse
import time
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import joblib
import numpy as np
import pandas as pd
from tqdm import tqdm

import jaxmsm
from jaxmsm.simulation import scenario, truth

ROOT = Path(__file__).resolve().parent.parent
TIMES = np.arange(151) / 10
# Scenario 6 comes with 10 visits a subject (a) and with 4 (b).
SCENARIOS = {name: (int(name), 6) for name in "12345"} | {"6a": (6, 10), "6b": (6, 4)}
SIZES = (100, 300, 500)
TURN = 100
PAPER_STOP = {"criterion": "intensity", "tol": 1e-4, "max_iter": 1200}


class Task(NamedTuple):
    """One simulated data set."""

    scenario: str
    n: int
    replicate: int

    def file(self, work: Path) -> Path:
        return work / f"{self.scenario}_{self.n}_{self.replicate}.npz"


def methods(task: Task) -> dict[str, dict[str, Any]]:
    """Give the options of each fit to a data set."""
    chosen: dict[str, dict[str, Any]] = {
        "homogeneous": {},
        "certified": {"starts": 1},
        "multinomial": {"method": "multinomial", **PAPER_STOP},
    }
    if task.scenario != "4":
        chosen["poisson"] = {"method": "poisson", **PAPER_STOP}
    if task.scenario == "1" and task.replicate < 200:
        chosen["poisson_unfortunate"] = chosen["poisson"] | {"init": "unfortunate"}
    if task.scenario == "3":
        # The tolerance that the paper's text states, for its table of iterations.
        chosen |= {f"{em}_loose": chosen[em] | {"tol": 1e-3} for em in ("multinomial", "poisson")}
    return chosen


def thinned(visits: pd.DataFrame) -> pd.DataFrame:
    """Drop each visit between two others in the same state, as the paper's study did."""
    states = visits.groupby("id")["state"]
    return visits[(states.shift(1) != visits["state"]) | (states.shift(-1) != visits["state"])]


def fit_all(task: Task) -> tuple[Task, dict[str, np.ndarray]]:
    """Simulate one data set, and give each method's errors and diagnostics."""
    number, n_visits = SCENARIOS[task.scenario]
    seed = [number, n_visits, task.n, task.replicate]
    visits, true = thinned(scenario(number, task.n, seed, n_visits=n_visits)), truth(number)
    true_curves = curves(true)
    arrays = {"quantities": np.array(list(true_curves.columns), dtype=str)}
    for name, options in methods(task).items():
        estimator = jaxmsm.fit_piecewise if name == "homogeneous" else jaxmsm.fit
        with warnings.catch_warnings():
            # Whether a fit converged is recorded, and the page reports it.
            warnings.simplefilter("ignore", jaxmsm.ConvergenceWarning)
            warnings.simplefilter("ignore", jaxmsm.DataWarning)
            began = time.process_time()
            fit = estimator(visits, true.model, **options)
            seconds = time.process_time() - began
        arrays[f"errors/{name}"] = (curves(fit) - true_curves).to_numpy(np.float32)
        arrays[f"facts/{name}"] = np.array([fit.n_iter, fit.converged, fit.log_likelihood])
        arrays[f"seconds/{name}"] = np.array(seconds)
    return task, arrays


def curves(fit: Any) -> pd.DataFrame:
    """Give each cumulative intensity Agh and each probability P1h from time 0, at TIMES."""
    tables = {
        "A": fit.cumulative_intensities(TIMES, extrapolate=True),
        "P": fit.transition_probabilities(TIMES, start=0, from_state=1, extrapolate=True),
    }
    if hasattr(fit, "jump_array"):
        # Under visits in waves the table withholds what this study is there to measure.
        totals = np.pad(np.cumsum(fit.jump_array, axis=0), ((1, 0), (0, 0)))
        sums = totals[np.searchsorted(fit.times[1:], TIMES + 1e-9)].ravel()
        tables["A"] = tables["A"].assign(estimate=sums)
    return pd.DataFrame(
        {
            f"{letter}{source}{target}": rows["estimate"].to_numpy()
            for letter, table in tables.items()
            for (source, target), rows in table.groupby(["from_state", "to_state"])
        }
    )


def run(tasks: Iterable[Task], work: Path, n_jobs: int | None = None) -> None:
    """Fit the data sets that have no file yet, on joblib's active backend."""
    work.mkdir(parents=True, exist_ok=True)
    waiting = [task for task in tasks if not task.file(work).exists()]
    parallel = joblib.Parallel(n_jobs=n_jobs, return_as="generator_unordered", batch_size=1)
    results = parallel(joblib.delayed(fit_all)(task) for task in waiting)
    # Only this process writes, so a cluster needs no shared disk.
    for task, arrays in tqdm(results, total=len(waiting), unit="data set", disable=None):
        partial = task.file(work).with_suffix(".partial")
        with partial.open("wb") as file:
            np.savez_compressed(file, **arrays)
        partial.replace(task.file(work))


@contextmanager
def backend(scheduler: str | None) -> Iterator[None]:
    """Send joblib's work to a Dask cluster, if one is named."""
    if scheduler is None:
        yield
        return
    from distributed import Client

    with Client(scheduler), joblib.parallel_config(backend="dask"):
        yield


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--replicates", type=int, default=1000, help="data sets in each cell")
    parser.add_argument("--scenarios", nargs="+", choices=SCENARIOS, default=list(SCENARIOS))
    parser.add_argument("--sizes", nargs="+", type=int, default=SIZES, help="numbers of subjects")
    parser.add_argument("--jobs", type=int, default=-1, help="workers (default: all)")
    parser.add_argument("--scheduler", help="the address of a Dask scheduler")
    parser.add_argument("--work", type=Path, default=ROOT / "benchmarks/work/simulation_study")
    parser.add_argument("--no-page", action="store_true", help="fit, and leave the page alone")
    options = parser.parse_args()

    # The cells take turns, so an interrupted run has about as many replicates in each. A turn is
    # long, since a process cannot keep every cell's compiled kernels at once.
    tasks = [
        Task(name, n, replicate)
        for first in range(0, options.replicates, TURN)
        for name in options.scenarios
        for n in options.sizes
        for replicate in range(first, min(first + TURN, options.replicates))
    ]
    with backend(options.scheduler):
        run(tasks, options.work, options.jobs)
    if options.no_page:
        return
    if set(options.scenarios) != set(SCENARIOS) or set(options.sizes) != set(SIZES):
        print("The page needs every scenario and the paper's sizes, so it was left alone.")
        return
    from simulation_study_page import publish

    publish({task: task.file(options.work) for task in tasks}, TIMES, ROOT)


if __name__ == "__main__":
    main()
