"""Count how often a true null is rejected: by fit_cox near waves, and with ten clusters.

python benchmarks/size_study.py    # run, or resume, and write its tables of results/accuracy.md
"""

import argparse
import warnings
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from pages import ACCURACY, fill, markdown
from resuming import run_each

import jaxmsm

MODEL, DATA_SETS = jaxmsm.Model("1->2, 1->3, 2->3"), 200
# How far a visit may be from its whole year, and what its time is rounded to.
SCHEDULES = {
    "Yearly waves": (0.0, 0.0),
    "Within 0.1 of each year": (0.1, 0.0),
    "Within 0.3": (0.3, 0.0),
    "Spread evenly, in quarters": (0.5, 1 / 4),
    "In eighths": (0.5, 1 / 8),
    "In months": (0.5, 1 / 12),
    "Not rounded": (0.5, 0.0),
}
# The log hazard ratios of 1->2 and of 2->3. That of 1->3 is zero.
EFFECTS = {"Moderate": (0.8, 0.0), "Strong": (1.2, 0.7)}


def near_waves(schedule: str, effects: str, replicate: int) -> dict[str, Any]:
    (jitter, unit), (onset, death), n = SCHEDULES[schedule], EFFECTS[effects], 600
    rng = np.random.default_rng([0, replicate])
    times = np.arange(9) + np.pad(rng.uniform(-jitter, jitter, (n, 8)), ((0, 0), (1, 0)))
    if unit:
        times = np.round(times / unit) * unit
        times = np.sort(np.where(np.diff(times, prepend=-1) > 0, times, np.nan))
    options = {"effects": {"1->2": {"x": onset}, "2->3": {"x": death}}, "seed": rng}
    table = jaxmsm.simulate(
        MODEL, [0.15, 0.06, 0.4], n, visits=times, covariates={"x": np.arange(n) % 2}, **options
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            p_value = jaxmsm.fit_cox(table, MODEL, "x", starts=1).coefficients()["p_value"][1]
        except jaxmsm.DataError:
            return {"accepted": False, "rejected": False}
    return {"accepted": True, "rejected": p_value < 0.05}


def waves_table(jobs: int) -> str:
    cases = [
        {"schedule": schedule, "effects": effects, "replicate": k}
        for k, schedule, effects in product(range(DATA_SETS), SCHEDULES, EFFECTS)
    ]
    counts = run_each("waves", near_waves, cases, jobs).groupby(["schedule", "effects"]).sum()
    header = [f"{effects}: {what}" for effects in EFFECTS for what in ("accepted", "rejected")]
    rows = [
        [schedule, *counts.loc[schedule].loc[list(EFFECTS), ["accepted", "rejected"]].stack()]
        for schedule in SCHEDULES
    ]
    return markdown([f"Visits, in {DATA_SETS} studies", *header], rows)


CLUSTERS, CLUSTERED_DATA_SETS = 10, 1000
DESIGNS = ("Treated by cluster", "Treated by cluster, of unequal sizes", "Treated by subject")


def with_clusters(design: str, replicate: int) -> dict[str, Any]:
    rng, n = np.random.default_rng([1, replicate]), 400
    shares = np.linspace(1, 4 if "unequal" in design else 1, CLUSTERS)
    cluster = rng.choice(CLUSTERS, n, p=shares / shares.sum())
    x = rng.integers(0, 2, n) if "subject" in design else rng.permutation(CLUSTERS)[cluster] % 2
    covariates = pd.DataFrame({"x": x, "clinic": cluster, "u": rng.normal(size=CLUSTERS)[cluster]})
    effects = {"1->2": {"u": 0.4}, "1->3": {"u": 0.4}, "2->3": {"u": 0.4}}
    model = jaxmsm.Model(MODEL, exact=[3])
    table = jaxmsm.simulate(
        model,
        [0.15, 0.06, 0.2],
        n,
        visits=range(7),
        covariates=covariates,
        effects=effects,
        seed=rng,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = jaxmsm.fit_piecewise(jaxmsm.Visits(table, cluster="clinic"), model, covariates="x")
    p_values = fit.coefficients()["p_value"]
    joint = jaxmsm.wald_test(fit, "x").p_value if p_values.notna().all() else np.nan
    return {"one": p_values[0], "joint": joint}


def clusters_table(jobs: int) -> str:
    cases = [{"design": x, "replicate": k} for x, k in product(DESIGNS, range(CLUSTERED_DATA_SETS))]
    found = run_each("clusters", with_clusters, cases, jobs).groupby("design", sort=False)
    rows = [
        [design, *(f"{(own[x] < 0.05).sum()} of {own[x].count():,}" for x in ("one", "joint"))]
        for design, own in found
    ]
    return markdown(["Rejected at 5%", "The effect on 1→2", "`wald_test` of all three"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--only", choices=["waves", "clusters"])
    arguments = parser.parse_args()
    for name, table in {"waves": waves_table, "clusters": clusters_table}.items():
        if arguments.only in (None, name):
            print(text := table(arguments.jobs))
            fill(ACCURACY, {name: text})


if __name__ == "__main__":
    main()
