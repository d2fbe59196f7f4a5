"""Time an analyst's first fits in continuous time, against msm and against version 0.2.0.

    python benchmarks/first_fit_speed.py     # run, or resume, and write a table of performance.md
    python benchmarks/first_fit_speed.py --large     # then time 200 categories, and 25 states

It needs a git clone, R's msm, and cav in the folder that JAXMSM_DATA names. Each case is a fresh
process with no disk cache. Its time leaves out the loading of R's package, or of ours.
"""

import os
import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np
import pandas as pd
from pages import fill, markdown
from resuming import WORK, run_each
from speed import HERE
from speed_page import duration

import jaxmsm
from jaxmsm.simulation import RandomVisits, Weibull

RELEASE, FOLDER = "2bf420d", WORK / "first_fit"
TREES = {"0.2.0": FOLDER / RELEASE, "now": HERE.parent}
CAV, DYING = "1->2, 2->1, 2->3, 3->2, 1->4, 2->4, 3->4", "1->2, 1->3, 2->3"


def ladder(states: int) -> str:
    return ", ".join(f"{k}<->{k + 1}" for k in range(1, states))


def formula(name: str, text: str) -> str:
    return f'{name}:{{"covariates": "{text}"}}'


# Each case's model, dated states and fits.
CASES = {
    "cav": [
        CAV,
        "[4]",
        "fit_piecewise",
        formula("fit_piecewise", "sex"),
        'fit_piecewise:{"cuts": [5]}',
    ],
    "dying": [DYING, "[3]", formula("fit_smooth", "x"), formula("fit_smooth", "x + z")],
    "states8": [ladder(8), "[]", "fit_smooth"],
    "states10": [ladder(10), "[]", "fit_smooth"],
    "states25": [ladder(25), "[]", "fit_smooth"],
    "levels": [DYING, "[3]", formula("fit_smooth", "centre")],
}
# Each row's case, the fits that it sums, and what it is compared with.
COMPARED = {
    "cav three times: plain, with `sex`, and with a cut at 5": ("cav", [0, 1, 2], "msm"),
    "First `fit_smooth`: 1,000 subjects, dated deaths, one covariate": ("dying", [0], "0.2.0"),
    "The next, with another formula": ("dying", [1], "0.2.0"),
    "First `fit_smooth`: 8 states with loops, 300 subjects": ("states8", [0], "0.2.0"),
    "The same with 10 states": ("states10", [0], "0.2.0"),
}
LARGE = "levels", "states25"


def prepare() -> None:
    """Write the earlier code, and the data that all programs read."""
    FOLDER.mkdir(parents=True, exist_ok=True)
    archive, rng = FOLDER / "earlier.tar", np.random.default_rng(1)
    subprocess.run(
        ["git", "archive", "-o", archive, RELEASE, "jaxmsm"], cwd=HERE.parent, check=True
    )
    with tarfile.open(archive) as files:
        files.extractall(TREES["0.2.0"], filter="data")
    cav = pd.read_csv(Path(os.environ["JAXMSM_DATA"]) / "cav.csv")
    tables = {"cav": cav.assign(id=cav["PTNUM"], time=cav["years"])}
    options = {"visits": RandomVisits(6, 3, end=10), "seed": rng}
    for name, n in {"dying": 1000, "levels": 10_000}.items():
        columns = {"x": rng.integers(0, 2, n), "z": rng.normal(size=n)}
        columns["centre"] = np.char.add("c", (np.arange(n) % 200).astype(str))
        model, hazards = jaxmsm.Model(DYING, exact=[3]), [Weibull(1.5, 8), 0.07, Weibull(1.2, 5)]
        effects = {"1->2": {"x": 0.5}}
        tables[name] = jaxmsm.simulate(
            model, hazards, n, covariates=columns, effects=effects, **options
        )
    for states, n in {8: 300, 25: 750}.items():
        rates, initial = (
            rng.uniform(0.1, 0.25, 2 * states - 2),
            dict.fromkeys(range(1, states + 1), 1 / states),
        )
        tables[f"states{states}"] = jaxmsm.simulate(
            ladder(states), list(rates), n, initial=initial, **options
        )
    tables["states10"] = pd.read_csv(HERE.parent / "tests/fixtures/awkward/ten_states.csv")
    for name, table in tables.items():
        table.to_csv(FOLDER / f"{name}.csv", index=False)


def measure(case: str, program: str) -> dict[str, float]:
    data, environment = FOLDER / f"{case}.csv", os.environ | {"JAX_COMPILATION_CACHE_DIR": ""}
    if program == "msm":
        command = ["Rscript", HERE / "peers.R", "msm_three", data, CAV]
    else:
        command = [sys.executable, HERE / "first_fit_cases.py", data, *CASES[case]]
        environment["PYTHONPATH"] = str(TREES[program])
    printed = subprocess.check_output(command, env=environment, text=True)
    print(case, program, *printed.split(), flush=True)
    return {name: float(value) for name, value in map(str.split, printed.splitlines())}


def main() -> None:
    prepare()
    runs = [(case, program) for case, _, other in COMPARED.values() for program in (other, "now")]
    runs = list(dict.fromkeys(runs))
    found = run_each("first_fit", measure, [{"case": c, "program": p} for c, p in runs], jobs=1)
    found, compared = found.set_index(["case", "program"]), []
    for title, (case, fits, other) in COMPARED.items():
        ours, theirs = (
            found.loc[(case, x), [f"fit{k}" for k in fits]].sum() for x in ("now", other)
        )
        compared.append([title, duration(ours), other, duration(theirs), f"{theirs / ours:.1f}"])
    table = markdown(["", "jaxmsm", "Against", "Its time", "Times faster"], compared)
    print(table)
    fill(HERE.parent / "docs" / "performance.md", {"first_fits": table})
    for case in LARGE if "--large" in sys.argv else ():
        measure(case, "now")


if __name__ == "__main__":
    main()
