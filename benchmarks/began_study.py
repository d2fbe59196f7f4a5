"""Try `began` on prevalent cohorts, whose stay in illness has a known Weibull shape.

python benchmarks/began_study.py    # run, or resume, and write its table of results/accuracy.md
"""

import argparse
from typing import Any

import numpy as np
import pandas as pd
from pages import ACCURACY, fill, markdown
from resuming import run_each

import jaxmsm

MODEL = jaxmsm.Model("1->2, 1->3, 2->3", exact=[3])
TRUTH = {"1->2: rate": 0.08, "1->3: rate": 0.02, "2->3: rate": 0.15, "stay in 2: shape": 2.0}
PEOPLE, DATA_SETS = 1500, 200


def cohort(rng: np.random.Generator) -> pd.DataFrame:
    onset, death, later, shape = TRUTH.values()
    ill, dead = 50 + rng.exponential([[1 / onset], [1 / death]], (2, PEOPLE))
    dead = np.where(ill < dead, ill + rng.weibull(shape, PEOPLE) / later, dead)
    times = rng.uniform(51, 65, (PEOPLE, 1)) + 2.0 * np.arange(5)
    who, k = np.nonzero(times < dead[:, None])
    died = np.flatnonzero((dead > times[:, 0]) & (dead < times[:, -1]))
    rows = {"id": [*who, *died], "time": [*times[who, k], *dead[died]]}
    return pd.DataFrame(rows | {"state": [*(1 + (times[who, k] > ill[who])), *[3] * len(died)]})


def measure(replicate: int) -> dict[str, Any]:
    table = cohort(np.random.default_rng([2, replicate]))
    fit = jaxmsm.fit_piecewise(table, MODEL, sojourn={2: "weibull"}, began=(1, 50))
    found, truth = fit.estimates().set_index("name"), pd.Series(TRUTH)
    covered = truth.between(found["ci_lower"], found["ci_upper"]).add_suffix(" covered")
    return found["estimate"].to_dict() | covered.to_dict()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=-1)
    cases = [{"replicate": k} for k in range(DATA_SETS)]
    found = run_each("began", measure, cases, parser.parse_args().jobs)
    rows = [
        [
            f"`{name}`",
            f"{value:g}",
            f"{found[name].mean() / value - 1:+.1%} ({found[name].sem() / value:.1%})",
            f"{found[f'{name} covered'].mean():.1%}",
        ]
        for name, value in TRUTH.items()
    ]
    header = ["Parameter", "Truth", "Bias (its error)", f"Coverage in {len(found)} studies"]
    print(table := markdown(header, rows))
    fill(ACCURACY, {"began": table})


if __name__ == "__main__":
    main()
