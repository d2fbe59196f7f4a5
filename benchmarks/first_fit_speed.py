"""Time an analyst's first fits, and the same three fits of cav in msm.

    python benchmarks/first_fit_speed.py     # run, or resume, and write a table of performance.md
    python benchmarks/first_fit_speed.py --against COMMIT    # also print the ratios to a commit
    python benchmarks/first_fit_speed.py --large     # the table of 200 levels and of 25 states

It needs R's msm, and cav in the folder that JAXMSM_DATA names. Each case is a fresh process with no
disk cache. Its time leaves out the loading of R's package, or of ours.
"""

import argparse
import os
import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np
import pandas as pd
from pages import PERFORMANCE, SPEED, fill, markdown
from resuming import WORK, run_each
from speed import HERE
from speed_cases import dying_study
from speed_page import duration

import jaxmsm
from jaxmsm.simulation import RandomVisits, Weibull

FOLDER = WORK / "first_fit"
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
    "nonparametric": [DYING, "[3]", "fit", formula("fit_cox", "x + z")],
    "large": [DYING, "[3]", *[formula("fit_smooth", "x + z")] * 2],
    "states8": [ladder(8), "[]", "fit_smooth"],
    "states10": [ladder(10), "[]", "fit_smooth"],
    "states25": [ladder(25), "[]", "fit_smooth"],
    "levels": [DYING, "[3]", formula("fit_smooth", "centre")],
}
# Each row's case, and the fits that it sums.
ROWS = {
    "cav three times: plain, with `sex`, and with a cut at 5": ("cav", [0, 1, 2]),
    "`fit_smooth`: 1,000 subjects, dated deaths, one covariate": ("dying", [0]),
    "The next, with another formula": ("dying", [1]),
    "`fit`, and then `fit_cox` with two covariates: 400 subjects": ("nonparametric", [0, 1]),
    "`fit_smooth`: 20,000 subjects, two covariates": ("large", [0]),
    "The same again": ("large", [1]),
    "`fit_smooth`: 8 states with loops, 300 subjects": ("states8", [0]),
    "The same with 10 states": ("states10", [0]),
}
LARGE = {
    "levels": "10,000 subjects, and a factor of 200 levels",
    "states25": "25 states with loops, 750 subjects",
}


def check_out(commit: str) -> None:
    archive = FOLDER / "earlier.tar"
    subprocess.run(["git", "archive", "-o", archive, commit, "jaxmsm"], cwd=HERE.parent, check=True)
    with tarfile.open(archive) as files:
        files.extractall(FOLDER / commit, filter="data")


def prepare() -> None:
    """Write the data that all programs read."""
    FOLDER.mkdir(parents=True, exist_ok=True)
    rng = np.random.default_rng(1)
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
    tables |= {"nonparametric": dying_study(400), "large": dying_study(20_000)}
    tables["states10"] = pd.read_csv(HERE.parent / "tests/fixtures/awkward/ten_states.csv")
    for name, table in tables.items():
        table.to_csv(FOLDER / f"{name}.csv", index=False)


def measure(case: str, program: str) -> dict[str, float]:
    data, environment = FOLDER / f"{case}.csv", os.environ | {"JAX_COMPILATION_CACHE_DIR": ""}
    if program == "msm":
        command = ["Rscript", HERE / "peers.R", "msm_three", data, CAV]
    else:
        command = [sys.executable, HERE / "first_fit_cases.py", data, *CASES[case]]
        environment["PYTHONPATH"] = str(HERE.parent if program == "now" else FOLDER / program)
    printed = subprocess.check_output(command, env=environment, text=True)
    print(case, program, *printed.split(), flush=True)
    return {name: float(value) for name, value in map(str.split, printed.splitlines())}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--against", metavar="COMMIT")
    parser.add_argument("--large", action="store_true")
    arguments = parser.parse_args()
    prepare()
    if arguments.large:
        found = run_each("large_models", measure, [{"case": x, "program": "now"} for x in LARGE], 1)
        rows = [
            [LARGE[x.case], duration(x.fit0), f"{x.megabytes:,.0f} MB"] for x in found.itertuples()
        ]
        fill(SPEED, {"large_models": markdown(["`fit_smooth`", "First call", "Peak memory"], rows)})
        return
    earlier, others, cases = arguments.against, {"cav": "msm"}, [x for x in CASES if x not in LARGE]
    if earlier:
        check_out(earlier)
        others = dict.fromkeys(cases, earlier) | others
    runs = [{"case": x, "program": y} for x in cases for y in (others.get(x), "now") if y]
    found = run_each("first_fit", measure, runs, jobs=1).set_index(["case", "program"])
    rows = []
    for title, (case, fits) in ROWS.items():
        seconds = found.loc[case, [f"fit{k}" for k in fits]].sum(axis=1)
        if case in others:
            print(f"{title}: {seconds[others[case]] / seconds['now']:.2f} times {others[case]}")
        in_msm = duration(seconds["msm"]) if "msm" in seconds else ""
        memory = f"{found.loc[(case, 'now'), 'megabytes']:,.0f} MB"
        rows.append([title, duration(seconds["now"]), memory, in_msm])
    table = markdown(["", "jaxmsm", "Peak memory", "msm, at its defaults"], rows)
    fill(PERFORMANCE, {"first_fits": table})


if __name__ == "__main__":
    main()
