"""Time each part of the model, and what is done with a fit, against the plain fit and against msm.

    python benchmarks/parts_speed.py     # run, or resume, and write its tables of results/speed.md

It needs R's msm, and cav and fev in the folder that JAXMSM_DATA names. Each case is a process of
its own, which `parts_speed_cases.py` or `peers.R` runs.
"""

import os
import sys
from pathlib import Path
from typing import Any

from pages import SPEED, fill, markdown
from parts_designs import DESIGNS
from resuming import run_each
from speed import HERE, Job, run
from speed_page import duration

PARTS = "stay", "stay recovery", "visits ageing", "subjects", "centres", "stayers"
GROWING = {
    "stay": "A Weibull stay",
    "visits recovery": "Informative visits",
    "subjects": "A frailty for each subject",
    "stayers": "Stayers",
    "outcome": "A normal outcome",
    "errors": "Misclassification",
}
# Each case's title and file.
AGAINST_MSM = {
    "fev": ("A normal outcome, fev", "fev.csv"),
    "errors_by_sex": ("Errors that depend on sex, cav", "cav.csv"),
    "simulate_cav": ("Simulating 5,000 subjects of the cav model", "cav.csv"),
    "draws": ("1,000 normal draws of a transition matrix", "cav.csv"),
}


def measure(task: str, case: str) -> dict[str, Any]:
    command: list[Any] = [sys.executable, HERE / "parts_speed_cases.py", task, case]
    if case in AGAINST_MSM:
        file = Path(os.environ["JAXMSM_DATA"]) / AGAINST_MSM[case][1]
        command = ["Rscript", HERE / "peers.R", case, file] if task == "msm" else [*command, file]
    print(task, case, figures := run(Job(case, command)), flush=True)
    return figures


def main() -> None:
    cases = [(task, case) for case in AGAINST_MSM for task in ("msm", "public")]
    cases += [("beside_plain", case) for case in PARTS] + [("gradient", "cav"), ("paths", "cav")]
    cases += [("growth", case) for case in GROWING]
    found = run_each("parts_speed", measure, [{"task": a, "case": b} for a, b in cases], jobs=1)
    found = found.set_index(["task", "case"])

    def compared(one: float, other: float) -> list[str]:
        return [duration(one), duration(other), f"{other / one:,.1f}"]

    costs = [
        [DESIGNS[case].title, duration(x["first"]), *compared(x["plain"], x["warm"])]
        for case, x in found.loc["beside_plain"].iterrows()
    ]
    peers = [
        [
            AGAINST_MSM[case][0],
            duration(x["first"]),
            *compared(x["warm"], found.loc[("msm", case), "warm"]),
        ]
        for case, x in found.loc["public"].iterrows()
    ]
    growth = [
        [GROWING[case], *compared(x["small"], x["large"]), f"{x['megabytes']:,.0f} MB"]
        for case, x in found.loc["growth"].iterrows()
    ]
    paths, slope = found.loc["paths", "cav"], found.loc["gradient", "cav"]
    tables = {
        "parts_cost": markdown(["", "First call", "Plain fit", "With the part", "Ratio"], costs),
        "parts_msm": markdown(["", "First call", "Warm", "msm", "Times faster"], peers),
        "parts_growth": markdown(
            ["", "10,000 subjects", "100,000 subjects", "Ratio", "Peak memory"], growth
        )
        + f"\n\nA million whole paths of the cav model take {duration(paths['warm'])} and "
        f"{paths['megabytes']:,.0f} MB. On cav, a gradient of `log_density` takes "
        f"{slope['density'] / slope['own']:.1f} times as long as the fit's own.",
    }
    print(*tables.values(), sep="\n\n")
    fill(SPEED, tables)


if __name__ == "__main__":
    main()
