"""Measure the size and the power of `markov_test` on simulated illness-death studies.

python benchmarks/markov_study.py    # run, or resume, and write its table of results/accuracy.md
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
from jaxmsm.simulation import RandomVisits, Weibull

MODEL, SUBJECTS, VISITS = "1->2, 1->3, 2->3", 500, RandomVisits(6, 4.4, end=15)
# For each design, its name and its number of data sets.
DESIGNS = {
    "constant": ("Markov, constant", 1000),
    "ageing": ("Markov, ageing, with delayed entry", 1000),
    "rising": ("Markov, rising from zero", 1000),
    "1.5 5": ("The clock restarts at illness: Weibull shape 1.5, scale 5", 500),
    "1.5 10": ("Shape 1.5, scale 10", 100),
    "0.7 5": ("Shape 0.7, scale 5", 100),
}


def ages(rng: np.random.Generator, n: int) -> np.ndarray:
    return rng.uniform(65, 85, (n, 1)) + VISITS(rng, n)


def restarting(shape: float, scale: float, dated: bool, rng: np.random.Generator) -> pd.DataFrame:
    """The paper's first scenario, with a Weibull time from illness to death."""
    ill, dead = rng.exponential([[10], [20]], (2, SUBJECTS))
    dead = np.where(ill < dead, ill + scale * rng.weibull(shape, SUBJECTS), dead)[:, None]
    times = VISITS(rng, SUBJECTS)
    kept = ~np.isnan(times)
    kept[:, 1:] &= times[:, :-1] < dead
    states = np.where(times >= dead, 3, 1 + (times >= ill[:, None]))
    times = np.minimum(times, dead) if dated else times
    return pd.DataFrame({"id": np.nonzero(kept)[0], "time": times[kept], "state": states[kept]})


def one_study(design: str, dated: bool, replicate: int) -> dict[str, Any]:
    rng = np.random.default_rng([list(DESIGNS).index(design), dated, replicate])
    model = jaxmsm.Model(MODEL, exact=[3] * dated)
    if design == "constant":
        visits = jaxmsm.simulate(model, [0.1, 0.05, 0.1], SUBJECTS, visits=VISITS, seed=rng)
    elif design == "rising":
        hazards = [Weibull(2, 8), Weibull(1.5, 15), Weibull(2, 8)]
        visits = jaxmsm.simulate(model, hazards, SUBJECTS, visits=VISITS, seed=rng)
    elif design == "ageing":
        hazards = [Weibull(9, 84), Weibull(9, 90), Weibull(7, 78)]
        first = {1: 0.85, 2: 0.15}
        visits = jaxmsm.simulate(model, hazards, SUBJECTS, visits=ages, initial=first, seed=rng)
    else:
        visits = restarting(*map(float, design.split()), dated, rng)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Tests with no p-value are counted.
        return {"p": jaxmsm.markov_test(jaxmsm.fit_piecewise(visits, model))["p_value"][0]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--jobs", type=int, default=-1)
    cases = [
        {"design": design, "dated": dated, "replicate": k}
        for design, (_, count) in DESIGNS.items()
        for dated, k in product((False, True), range(count))
    ]
    rows = run_each("markov", one_study, cases, parser.parse_args().jobs)
    rejects = (rows["p"] < 0.05).groupby([rows["design"], rows["dated"]]).mean()
    lines = [
        [name, f"{count:,}", *(f"{rejects[design, dated]:.1%}" for dated in (False, True))]
        for design, (name, count) in DESIGNS.items()
    ]
    text = markdown(["", "Data sets", "Deaths seen at visits", "Deaths dated"], lines)
    print(text := f"{text}\n\nOf the {len(rows):,} tests, {rows['p'].isna().sum()} had no p-value.")
    fill(ACCURACY, {"markov": text})


if __name__ == "__main__":
    main()
