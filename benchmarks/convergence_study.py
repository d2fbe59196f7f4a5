"""Fit ordinary studies with the defaults, and count those that converge and how soon.

python benchmarks/convergence_study.py    # run, or resume, and write a table of results/accuracy.md
"""

import argparse
import os
import warnings
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pages import ACCURACY, fill, markdown
from resuming import run_each

import jaxmsm
from jaxmsm.simulation import RandomVisits, Weibull

MOST_UPDATES, STUDIES = 150, 200
FITS = ("fit_smooth", "fit_parametric", "fit_piecewise")
# Each shape's transitions, of which the last is the rare one, and its dated states.
SHAPES = [
    ("1<->2, 2->3, 1->3", [3]),
    ("1<->2, 2->3, 1->3", []),
    ("1<->2, 2<->3, 3->4, 2->4, 1->4", [4]),
    ("1<->2, 2<->3, 3->4, 3->5, 2->4", [4, 5]),
]
PBC = (
    "normal<->raised, raised<->high, normal->dead, raised->dead, high->dead, high->transplant",
    {"exact": ["dead", "transplant"], "state_sets": {"alive": ["normal", "raised", "high"]}},
)
CAV = "1<->2, 2<->3, 1->4, 2->4, 3->4", {"exact": [4]}
CAV_COLUMNS = {"id": "PTNUM", "time": "years"}
# Each public data set's columns, transitions, other arguments of its model, and covariates.
PUBLIC: dict[str, tuple[dict[str, str], str, dict[str, Any], str | None]] = {
    "cav": (CAV_COLUMNS, *CAV, "sex + dage"),
    "cav_from_second_visit": (CAV_COLUMNS, *CAV, "sex + dage10"),
    "psor": ({"id": "ptnum", "time": "months"}, "1->2->3->4", {}, "hieffusn + ollwsdrt"),
    "paquid": (
        {"time": "age"},
        "healthy->dementia, healthy->dead, dementia->dead",
        {"exact": ["dead"], "state_sets": {"alive": ["healthy", "dementia"]}},
        "gender + certif",
    ),
    "pbcseq": ({}, *PBC, "age + trt"),
    "ebmt3": (
        {"time": "days"},
        "transplant->recovered, transplant->failed, recovered->failed",
        {"exact": ["recovered", "failed"]},
        "dissub + age + drmatch + tcd",
    ),
    "menopause": ({"time": "age"}, "none->operative, none->natural", {}, None),
    "tandmobiel": ({}, "1->2, 2->3, 2->4, 3->5, 4->5, 4->7, 5->6, 7->6", {}, "gender"),
}


def random_study(seed: int) -> tuple[pd.DataFrame, jaxmsm.Model]:
    """Draw 50 to 500 subjects, with loops, a move that about 1 in 100 makes, and two covariates."""
    rng = np.random.default_rng([26, seed])
    transitions, exact = SHAPES[seed % len(SHAPES)]
    model, n = jaxmsm.Model(transitions, exact=exact), int(50 * 10 ** rng.random())
    count = len(model.transitions)
    rates = np.append(np.exp(rng.uniform(-2.8, -1.0, count - 1)), 0.003)
    hazards = [Weibull(np.exp(rng.normal(0, 0.25)), 1 / rate) for rate in rates]
    covariates = {"age": rng.normal(0, 10, n).round(), "treated": rng.integers(0, 2, n)}
    effects = {
        f"{a}->{b}": {"age": rng.normal(0, 0.03), "treated": rng.normal(0, 0.4)}
        for a, b in model.transitions
    }
    visits = RandomVisits(int(rng.integers(4, 10)), 2.5, end=10)
    options = {"covariates": covariates, "effects": effects, "initial": {1: 0.7, 2: 0.3}}
    table = jaxmsm.simulate(model, hazards, n, visits=visits, seed=rng, **options)
    return table.assign(age=table["age"] + 60), model


def outcome(function: str, visits: Any, model: Any, covariates: str | None) -> dict[str, Any]:
    """Fit a spline, a Weibull, or two periods that part at the median visit."""
    options: dict[str, Any] = {"covariates": covariates, "missing": "drop"}
    if function == "fit_parametric":
        options["shape"] = "weibull"
    if function == "fit_piecewise":
        times = visits.to_frame()["time"]
        options["cuts"] = [times[times > times.min()].median()]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The fit keeps its warnings.
        fit = getattr(jaxmsm, function)(visits, model, **options)
    names = [f"{a}->{b}" for a, b in model.transitions]
    return {
        "converged": fit.converged,
        "updates": fit.n_iter,
        "named": any(name in " ".join(fit.warnings[:1]) for name in names),
        "warnings": fit.warnings,
    }


def of_random(function: str, seed: int) -> dict[str, Any]:
    table, model = random_study(seed)
    return outcome(function, jaxmsm.Visits(table), model, "age + treated")


def public_study(name: str) -> tuple[jaxmsm.Visits, jaxmsm.Model]:
    columns, transitions, options, _ = PUBLIC[name]
    path = Path(os.environ["JAXMSM_DATA"]) / f"{name}.csv"
    return jaxmsm.Visits(path, **columns), jaxmsm.Model(transitions, **options)


def of_public(function: str, name: str, covariates: str | None) -> dict[str, Any]:
    return outcome(function, *public_study(name), covariates)


def line(title: str, rows: pd.DataFrame) -> list[Any]:
    soon = rows["converged"] & (rows["updates"] <= MOST_UPDATES)
    updates = f"{rows['updates'].median():.0f}, {rows['updates'].max()}"
    others = rows[~rows["converged"]]
    return [title, len(rows), soon.sum(), updates, f"{others['named'].sum()} of {len(others)}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--jobs", type=int, default=-1)
    jobs = parser.parse_args().jobs
    public = [
        {"function": function, "name": name, "covariates": covariates}
        for name, function in product(PUBLIC, FITS)
        for covariates in dict.fromkeys([None, PUBLIC[name][-1]])
    ]
    drawn = [{"function": function, "seed": k} for k, function in product(range(STUDIES), FITS)]
    found = {
        "Random": run_each("convergence_random", of_random, drawn, jobs),
        "Public": run_each("convergence_public", of_public, public, jobs),
    }
    lines = [
        line(f"{title}, `{function}`", rows[rows["function"] == function])
        for (title, rows), function in product(found.items(), FITS)
    ]
    header = ["", "Fits", f"Converged within {MOST_UPDATES} updates", "Updates: median, most"]
    table = markdown([*header, "Unconverged fits that name a transition"], lines)
    print(table)
    fill(ACCURACY, {"convergence": table})


if __name__ == "__main__":
    main()
