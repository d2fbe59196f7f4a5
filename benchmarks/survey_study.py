"""Measure the coverage of robust intervals in simulated surveys and clustered studies.

python benchmarks/survey_study.py    # run, or resume, and write its table of results/accuracy.md
"""

import argparse
import warnings
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from pages import ACCURACY, fill, markdown
from resuming import run_each
from scipy.stats import norm

import jaxmsm
from jaxmsm.simulation import RandomVisits

MODEL, RATES, EFFECT = jaxmsm.Model("1->2, 1->3, 2->3", exact=[3]), (0.1, 0.05, 0.15), 0.5
FORMULA, VISITS = {"1->2": "z"}, RandomVisits(6, 4.4, end=15)
ESTIMATORS, DATA_SETS = ("fit_piecewise", "fit_smooth", "fit_cox"), 1000
DESIGNS = {"survey": "Survey", "clusters": "Clusters"}


def study(design: str, rng: np.random.Generator) -> tuple[jaxmsm.Visits, jaxmsm.Visits]:
    """Give a study as it should be read, and as if it were a simple random sample."""
    n, size = (1500, 1) if design == "survey" else (800, 8)
    cluster = np.arange(n) // size
    z = rng.integers(0, 2, n)[cluster]
    # A Gaussian copula makes a cluster's subjects alike, and leaves each one's process Markov.
    shared = np.sqrt(0.3) * rng.normal(size=(3, n))[:, cluster]
    waits = -norm.logsf(shared + np.sqrt(0.7) * rng.normal(size=(3, n))) / np.array(RATES)[:, None]
    ill = waits[0] / np.exp(EFFECT * z)
    dead = np.where(ill < waits[1], ill + waits[2], waits[1])[:, None]
    times = VISITS(rng, n)
    kept = ~np.isnan(times)
    kept[:, 1:] &= times[:, :-1] < dead
    # The survey takes those who fall ill early three times as often, and the exposed twice.
    chance = np.where(ill < 4, 0.45, 0.15) * (1 + z) if design == "survey" else np.ones(n)
    kept &= (rng.random(n) < chance)[:, None]
    who, states = np.nonzero(kept)[0], np.where(times >= dead, 3, 1 + (times >= ill[:, None]))
    table = pd.DataFrame({"id": who, "time": np.minimum(times, dead)[kept], "state": states[kept]})
    table = table.assign(z=z[who], cluster=cluster[who], weight=(1 / chance)[who])
    if design == "clusters":
        return jaxmsm.Visits(table, cluster="cluster"), jaxmsm.Visits(table)
    counted = jaxmsm.Visits(table, weights="weight", weight_type="frequency")
    return jaxmsm.Visits(table, weights="weight"), counted


def covers(table: pd.DataFrame, true: Any) -> list[bool]:
    return ((table["ci_lower"] <= true) & (true <= table["ci_upper"])).tolist()


def one_study(design: str, estimator: str, replicate: int) -> dict[str, Any]:
    visits, naive = study(design, np.random.default_rng([design == "survey", replicate]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # A missing interval does not cover.
        options = {"starts": 1} if estimator == "fit_cox" else {}
        fit = getattr(jaxmsm, estimator)(visits, MODEL, covariates=FORMULA, **options)
        row = {"Hazard ratio": covers(fit.coefficients(), np.exp(EFFECT))[0]}
        if estimator != "fit_cox":
            table = fit.predict({"z": 0}).intensities(4)
            names = [f"Intensity {a}→{b}" for a, b in MODEL.transitions]
            row |= dict(zip(names, covers(table, np.array(RATES)), strict=True))
        if estimator == "fit_piecewise":
            plain = jaxmsm.fit_piecewise(naive, MODEL, covariates=FORMULA).coefficients()
            row["Hazard ratio, not robust"] = covers(plain, np.exp(EFFECT))[0]
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--jobs", type=int, default=-1)
    cases = [
        {"design": design, "estimator": estimator, "replicate": k}
        for design, estimator, k in product(DESIGNS, ESTIMATORS, range(DATA_SETS))
    ]
    rows = run_each("surveys", one_study, cases, parser.parse_args().jobs).drop(columns="replicate")
    means = (
        rows.set_index(["design", "estimator"])
        .astype(float)
        .groupby(level=[0, 1], sort=False)
        .mean()
    )
    lines = [
        [
            f"{DESIGNS[design]}, `{name}`",
            f"{DATA_SETS:,}",
            *("" if np.isnan(x) else f"{x:.1%}" for x in row),
        ]
        for (design, name), row in means.iterrows()
    ]
    print(text := markdown(["", "Data sets", *means.columns], lines))
    fill(ACCURACY, {"surveys": text})


if __name__ == "__main__":
    main()
