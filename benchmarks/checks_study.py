"""Try the checks of a fit where its model is true: the bands of `prevalence`, and `pearson_test`.

python benchmarks/checks_study.py    # run, or resume, and write its table of results/accuracy.md
"""

import argparse
import warnings
from typing import Any

from pages import ACCURACY, fill, markdown
from parts_designs import Design, fitter, study
from resuming import run_each

import jaxmsm

DESIGN, TIMES = Design("Markov", subjects=300), [2, 4, 6, 8, 10]
DATA_SETS, TESTED, REPLICATES = 200, 100, 39


def measure(replicate: int) -> dict[str, Any]:
    with warnings.catch_warnings(action="ignore"):
        fit = fitter(DESIGN, study(DESIGN, DESIGN.subjects, replicate))()
    table = jaxmsm.prevalence(fit, TIMES, seed=replicate)
    row = {"inside": table["observed"].between(table["ci_lower"], table["ci_upper"]).mean()}
    if replicate < TESTED:
        row["p_value"] = jaxmsm.pearson_test(fit, REPLICATES, seed=replicate).p_value
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=-1)
    cases = [{"replicate": k} for k in range(DATA_SETS)]
    found = run_each("checks", measure, cases, parser.parse_args().jobs)
    rejected = (found["p_value"].dropna() <= 0.05).mean()
    rows = [
        [
            "Observed prevalence is inside its 95% band",
            str(DATA_SETS),
            f"{found['inside'].mean():.1%}",
        ],
        [
            f"Pearson's test rejects at 5%, with {REPLICATES} replicates",
            str(TESTED),
            f"{rejected:.0%}",
        ],
    ]
    print(table := markdown(["", "Studies", "Share"], rows))
    fill(ACCURACY, {"checks": table})


if __name__ == "__main__":
    main()
