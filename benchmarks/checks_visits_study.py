"""Try `pearson_test` where its model is true, with informative visits and an outcome.

python benchmarks/checks_visits_study.py    # run, or resume, and write its table of
results/accuracy.md
"""

import argparse
import warnings
from typing import Any

import numpy as np
import pandas as pd
from pages import ACCURACY, fill, markdown
from resuming import run_each

import jaxmsm

MODEL = jaxmsm.Model("1->2, 1->3, 2->3", exact=[3], outcomes={"y": "normal"})
SUBJECTS, DATA_SETS, REPLICATES = 60, 100, 19
# For each living state, the rates of falling ill, of dying and of choosing to come.
RATES = {1: np.array([0.2, 0.05, 0.5]), 2: np.array([0.0, 0.25, 2.0])}


def study(rng: np.random.Generator) -> pd.DataFrame:
    """Draw a study event by event. Each visit has the outcome, and half name their state."""
    rows = []
    for subject in range(SUBJECTS):
        time, state, end = 0.0, 1, rng.uniform(4, 6)
        rows.append((subject, time, state, rng.normal(2 * state), True))
        while state != 3:
            time += rng.exponential(1 / RATES[state].sum())
            event = rng.choice(["ill", "dead", "visit"], p=RATES[state] / RATES[state].sum())
            if time > end:
                rows.append((subject, end, None, np.nan, True))
                break
            if event == "visit":
                named = state if rng.random() < 0.5 else None
                rows.append((subject, time, named, rng.normal(2 * state), False))
            elif event == "ill":
                state = 2
            else:
                state = 3
                rows.append((subject, time, state, np.nan, False))
    return pd.DataFrame(rows, columns=["id", "time", "state", "y", "scheduled"])


def measure(replicate: int) -> dict[str, Any]:
    visits = jaxmsm.Visits(study(np.random.default_rng([1, replicate])), scheduled="scheduled")
    with warnings.catch_warnings(action="ignore"):
        fit = jaxmsm.fit_piecewise(visits, MODEL, informative_visits=True)
        test = jaxmsm.pearson_test(fit, REPLICATES, seed=replicate, progress=False)
    return {"p_value": test.p_value}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=-1)
    cases = [{"replicate": k} for k in range(DATA_SETS)]
    p_values = run_each("checks_visits", measure, cases, parser.parse_args().jobs)["p_value"]
    rows = [
        [
            f"Pearson's test rejects at {level:.0%}, with {REPLICATES} replicates",
            str(DATA_SETS),
            f"{(p_values <= level).mean():.0%}",
        ]
        for level in (0.05, 0.5)
    ]
    print(table := markdown(["", "Studies", "Share"], rows))
    fill(ACCURACY, {"checks_visits": table})


if __name__ == "__main__":
    main()
