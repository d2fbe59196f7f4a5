"""Measure how often bootstrap intervals cover the truth, in the paper's scenarios 1, 3 and 4.

    python benchmarks/bootstrap_coverage.py             # run, or resume, and write the table
    python benchmarks/bootstrap_coverage.py --summarise # write the table from what is done

Each data set's replicates are kept in a file of their own, so an interrupted run loses one data
set at most, and other intervals can be tried without refitting.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from pages import ACCURACY, fill, markdown

import jaxmsm
from jaxmsm.prediction.tables import Tables

HERE = Path(__file__).parent
SCENARIOS = (1, 3, 4)
TIMES, HORIZON = (5.0, 10.0), 10.0
Z = 1.959964
KINDS = ["percentile", "basic", "normal"]
SUMMARIES = {"mean": "Mean coverage", "min": "Lowest", "max": "Highest"}


def quantities(source: Tables) -> pd.DataFrame:
    """Give the state probabilities at TIMES and the expected time in each state until HORIZON."""
    chances = source.state_probabilities(TIMES, start=0)
    stays = source.expected_time(HORIZON, start=0, from_state=1)
    stays = stays.drop(columns="from_state").rename(columns={"to_state": "state"})
    parts = [chances.assign(quantity="probability"), stays.assign(quantity="expected_time")]
    table = pd.concat(parts, ignore_index=True)
    return table.sort_values("replicate", kind="stable") if "replicate" in table else table


def run_one(path: Path, scenario: int, index: int, subjects: int, replicates: int) -> None:
    seed = 100_000 * scenario + index
    visits = jaxmsm.simulation.scenario(scenario, subjects, seed)
    with warnings.catch_warnings():
        # Failures to converge are counted in the table.
        warnings.simplefilter("ignore")
        fit = jaxmsm.fit(visits, jaxmsm.simulation.truth(scenario).model, starts=1, progress=False)
        fit = jaxmsm.bootstrap(fit, replicates, seed=seed, n_jobs=1, progress=False)
    table = quantities(fit)
    draft = path.with_suffix(".tmp")
    with draft.open("wb") as file:
        np.savez(
            file,
            **{name: table[name] for name in ("estimate", "std_error", "ci_lower", "ci_upper")},
            draws=quantities(fit.replicates)["estimate"].to_numpy().reshape(replicates, -1),
            unconverged=(~fit.replicates.converged).sum(),
        )
    draft.replace(path)


def summarise(scenario: int, paths: list[Path]) -> pd.DataFrame:
    """Compare the package's percentile intervals, and basic and normal ones, with the truth."""
    runs = []
    for path in paths:
        with np.load(path) as file:
            runs.append(dict(file))
    estimate, std_error, lower, upper = (
        np.array([run[name] for run in runs])
        for name in ("estimate", "std_error", "ci_lower", "ci_upper")
    )
    table = quantities(jaxmsm.simulation.truth(scenario))
    truth = table["estimate"].to_numpy()

    def coverage(low: np.ndarray, high: np.ndarray) -> np.ndarray:
        return ((low <= truth) & (truth <= high)).mean(axis=0)

    return table[["quantity", "time", "state"]].assign(
        scenario=scenario,
        data_sets=len(runs),
        truth=truth,
        bias=estimate.mean(axis=0) - truth,
        sd=estimate.std(axis=0, ddof=1),
        mean_std_error=std_error.mean(axis=0),
        percentile=coverage(lower, upper),
        basic=coverage(2 * estimate - upper, 2 * estimate - lower),
        normal=coverage(estimate - Z * std_error, estimate + Z * std_error),
        unconverged_replicates=sum(int(run["unconverged"]) for run in runs),
    )


def describe(table: pd.DataFrame, subjects: int, replicates: int) -> str:
    """Lay out the coverage for the manual, with every cell under 90% in bold."""

    def percent(share: float) -> str:
        return f"**{share:.1%}**" if share < 0.9 else f"{share:.1%}"

    runs = table.groupby("scenario")[["data_sets", "unconverged_replicates"]].first()
    fewest, most = runs["data_sets"].min(), runs["data_sets"].max()
    run = (
        f"Each scenario has {fewest if fewest == most else f'{fewest} to {most}'} data sets of "
        f"{subjects} subjects, with {replicates} replicates each. "
        f"Of the {runs['data_sets'].sum() * replicates:,} replicates, "
        f"{runs['unconverged_replicates'].sum():,} did not converge. Chance alone gives one cell "
        f"a standard error of {100 * np.sqrt(0.95 * 0.05 / fewest):.1f} points."
    )
    rows = [
        [kind.capitalize(), *(f"{cells.agg(how):.1%}" for how in SUMMARIES), (cells < 0.9).sum()]
        for kind, cells in table[KINDS].items()
    ]
    under = f"Cells under 90%, of {len(table)}"
    overall = markdown(["95% interval", *SUMMARIES.values(), under], rows)
    heads = [f"Probability at {time:g}" for time in TIMES] + [f"Expected time to {HORIZON:g}"]
    by_state = table.groupby(["scenario", "state"])["percentile"]
    each = markdown(
        ["Scenario", "State", *heads], ([*key, *map(percent, cells)] for key, cells in by_state)
    )
    return "\n\n".join([run, overall, "The percentile intervals, cell by cell:", each])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data-sets", type=int, default=200, help="for each scenario")
    parser.add_argument("--subjects", type=int, default=300)
    parser.add_argument("--replicates", type=int, default=99)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--work", type=Path, default=HERE / "work")
    parser.add_argument("--summarise", action="store_true", help="fit nothing more")
    args = parser.parse_args()

    folder = args.work / f"bootstrap_coverage_{args.subjects}_{args.replicates}"
    folder.mkdir(parents=True, exist_ok=True)
    # Scenarios take turns, so that a partial run covers them all.
    paths = {
        (scenario, index): folder / f"scenario{scenario}_{index:04d}.npz"
        for index in range(args.data_sets)
        for scenario in SCENARIOS
    }
    if not args.summarise:
        Parallel(args.jobs)(
            delayed(run_one)(path, *key, args.subjects, args.replicates)
            for key, path in paths.items()
            if not path.exists()
        )
    done = {s: [p for key, p in paths.items() if key[0] == s and p.exists()] for s in SCENARIOS}
    if min(map(len, done.values())) < 2:
        parser.error("each scenario needs at least two finished data sets")
    table = pd.concat([summarise(scenario, files) for scenario, files in done.items()])
    table.insert(0, "scenario", table.pop("scenario"))
    table.to_csv(HERE / "results" / "bootstrap_coverage.csv", index=False, float_format="%.4f")
    text = describe(table, args.subjects, args.replicates)
    fill(ACCURACY, {"coverage": text})
    print(text)


if __name__ == "__main__":
    main()
