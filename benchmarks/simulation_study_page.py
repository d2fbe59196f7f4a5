"""Turn the simulation study's fits into its summary files and the tables of its page."""

from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pages import fill, markdown
from simulation_study_figures import NAMES, draw

PAPER_ITERATIONS = {
    "multinomial": ["331 (155)", "474 (162)", "513 (128)"],
    "poisson": ["549 (230)", "684 (202)", "702 (210)"],
}
MAIN = ["certified", "multinomial", "poisson", "homogeneous"]
KINDS = {"A": "Intensities", "P": "Probabilities"}
RESAMPLES = 1000


class Study:
    """The fits of every cell, by scenario, size and method."""

    def __init__(self, files: Mapping[Any, Path], times: np.ndarray) -> None:
        errors, facts = defaultdict(list), []
        self.times, self.quantities = times, {}
        for (scenario, n, replicate), file in files.items():
            with np.load(file) as saved:
                self.quantities[scenario] = saved["quantities"].tolist()
                for method in (key[7:] for key in saved.files if key.startswith("errors/")):
                    errors[scenario, n, method].append(saved[f"errors/{method}"])
                    numbers = (*saved[f"facts/{method}"], float(saved[f"seconds/{method}"]))
                    facts.append((scenario, n, method, replicate, *numbers))
        # Estimate minus truth, as [replicates, times, quantities].
        self.errors = {key: np.array(each, dtype=float) for key, each in errors.items()}
        keys = ["scenario", "n", "method", "replicate"]
        columns = [*keys, "n_iter", "converged", "log_likelihood", "seconds"]
        self.facts = pd.DataFrame(facts, columns=columns).set_index(keys).sort_index()
        self.cells = list(dict.fromkeys(key[:2] for key in errors))

    def measures(self, scenario: str, n: int, method: str) -> dict[str, pd.DataFrame]:
        """Give the paper's three measures, each as times by quantities."""
        errors = self.errors[scenario, n, method]
        bias, variance = errors.mean(axis=0), errors.var(axis=0, ddof=1)
        found = {"Bias": bias, "Variance": variance, "RMSE": np.sqrt(variance + bias**2)}
        return {k: pd.DataFrame(v, self.times, self.quantities[scenario]) for k, v in found.items()}

    def mean_rmse(self, key: tuple[str, int, str], kind: str, draws: np.ndarray) -> np.ndarray:
        """Average the RMSE over times and quantities, for each row of counts of the replicates."""
        chosen = [name.startswith(kind) for name in self.quantities[key[0]]]
        errors = self.errors[key][:, :, chosen].reshape(draws.shape[1], -1)
        count = len(errors)
        bias, square = draws @ errors / count, draws @ errors**2 / count
        return np.sqrt((square - bias**2).clip(0) * count / (count - 1) + bias**2).mean(axis=1)


def publish(files: Mapping[Any, Path], times: np.ndarray, root: Path) -> None:
    """Write the summary, the figures, and the parts of the page that stand between markers."""
    study = Study(files, times)
    (root / "benchmarks/results").mkdir(parents=True, exist_ok=True)
    for name, table in {"errors": _errors(study), "fits": _fits(study)}.items():
        table.to_csv(root / f"benchmarks/results/simulation_study_{name}.csv", float_format="%.4g")
    curves = {
        key: pd.concat({k: v.stack() for k, v in study.measures(*key).items()}, axis=1)
        for key in study.errors
    }
    names = ["scenario", "n", "method", "time", "quantity"]
    work = next(iter(files.values())).parent
    pd.concat(curves, names=names).to_csv(work / "curves.csv", float_format="%.4g")
    draw(study, root / "benchmarks/results")

    replicates = len(study.errors["2", 500, "certified"])
    parts = {
        "replicates": f"The figures and tables rest on **{replicates:,} data sets** for each "
        f"scenario and size: `python benchmarks/simulation_study.py --replicates {replicates}`.",
        "rmse": _rmse(study),
        "stopping": _stopping(study),
        "risk": _small_risk_sets(study),
        "iterations": _iterations(study),
        "cost": _cost(study),
    }
    fill(root / "benchmarks/results/simulation-study.md", parts)


def _errors(study: Study) -> pd.DataFrame:
    """Average the absolute bias, the variance and the RMSE over time."""
    rows = {
        key: pd.DataFrame({k.lower(): v.abs().mean() for k, v in study.measures(*key).items()})
        for key in study.errors
    }
    table = pd.concat(rows, names=["scenario", "n", "method", "quantity"])
    return table.rename(columns={"bias": "absolute_bias"})


def _fits(study: Study) -> pd.DataFrame:
    return study.facts.groupby(["scenario", "n", "method"]).agg(
        replicates=("n_iter", "size"),
        converged=("converged", "sum"),
        mean_iterations=("n_iter", "mean"),
        sd_iterations=("n_iter", "std"),
        median_seconds=("seconds", "median"),
    )


def _rmse(study: Study) -> str:
    def cell(key: tuple[str, int, str]) -> str:
        if key not in study.errors:
            return "–"
        rmse = study.measures(*key)["RMSE"].mean()
        return " / ".join(f"{rmse.filter(like=kind).mean():.3f}" for kind in KINDS)

    rows = ([s, n, *(cell((s, n, method)) for method in MAIN)] for s, n in study.cells)
    return markdown(["Scenario", "Subjects", *(NAMES[method] for method in MAIN)], rows)


def _stopping(study: Study) -> str:
    """Compare the certified fit with the EM that stops early, on the same data sets."""
    rng, rows = np.random.default_rng(0), []
    pairs = [(s, n, "multinomial", "1e-4") for s, n in study.cells]
    pairs += [(s, n, "multinomial_loose", "1e-3") for s, n in study.cells if s == "3"]
    for scenario, n, method, tol in pairs:
        ours, early = (scenario, n, "certified"), (scenario, n, method)
        count = len(study.errors[ours])
        draws = np.vstack([np.ones(count), rng.multinomial(count, [1 / count] * count, RESAMPLES)])
        row = [scenario, n, tol]
        for kind in KINDS:
            ratios = study.mean_rmse(ours, kind, draws) / study.mean_rmse(early, kind, draws)
            row.append(f"{ratios[0]:.3f} ± {ratios[1:].std():.3f}")
        gain = study.facts.loc[ours, "log_likelihood"] - study.facts.loc[early, "log_likelihood"]
        rows.append([*row, f"{gain.median():.3f}", int((gain < -1e-3).sum())])
    header = ["Scenario", "Subjects", "EM stops at", *KINDS.values(), "Median gain", "EM higher"]
    return markdown(header, rows)


def _small_risk_sets(study: Study) -> str:
    """Set the error of A23 beside that of its growth after the risk set has filled."""
    early, late = np.searchsorted(study.times, [2, 10])
    column, rows = study.quantities["1"].index("A23"), []
    for method in ["certified", "multinomial", "poisson", "poisson_unfortunate"]:
        row = [NAMES[method]]
        errors = [study.errors["1", n, method][:, :, column] for n in (100, 500)]
        row += [f"{each[:, early].mean():+.3f}" for each in errors]
        row += [f"{each[:, early].std(ddof=1):.3f}" for each in errors]
        row += [f"{(each[:, late] - each[:, early]).std(ddof=1):.3f}" for each in errors]
        rows.append(row)
    parts = ["Bias at 2", "SD at 2", "SD of growth, 2 to 10"]
    return markdown(["Method", *(f"{part}, n = {n}" for part in parts for n in (100, 500))], rows)


def _iterations(study: Study) -> str:
    def measured(method: str) -> list[str]:
        counts = [study.facts.loc[("3", n, method), "n_iter"] for n in (100, 300, 500)]
        return [f"{each.mean():.0f} ({each.std():.0f})" for each in counts]

    rows = []
    for method, paper in PAPER_ITERATIONS.items():
        rows.append([f"{NAMES[method]}, the paper", *paper])
        rows.append([f"{NAMES[method]}, here at 1e-4", *measured(method)])
        rows.append([f"{NAMES[method]}, here at 1e-3", *measured(f"{method}_loose")])
    return markdown(["Subjects", "100", "300", "500"], rows)


def _cost(study: Study) -> str:
    rows = []
    for method in MAIN:
        fits = study.facts.xs(method, level="method")
        seconds = fits.xs(500, level="n")["seconds"].groupby("scenario").median()
        times = [f"{seconds[s]:.2f} s" if s in seconds else "–" for s in ("3", "4")]
        rows.append([NAMES[method], *times, f"{(fits['converged'] == 0).sum():,} of {len(fits):,}"])
    return markdown(["Method", "Scenario 3", "Scenario 4", "Did not meet its rule"], rows)
