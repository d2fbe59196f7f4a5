"""Time this code against version 0.1.0, and rewrite that table of docs/performance.md.

    python benchmarks/release_speed.py      # run, or resume

It needs a git clone, and Tandmobiel in the folder that JAXMSM_DATA names. Each figure comes from a
fresh process with no disk cache. The two versions take turns, so that a busy machine slows both.
"""

import os
import subprocess
import sys
import tarfile
from pathlib import Path

import pandas as pd
from cox_inference import MODEL, illness_death
from pages import fill, markdown
from resuming import WORK, run_each
from speed import HERE, TEETH
from speed_page import duration

from jaxmsm.simulation import scenario

RELEASE, ROUNDS = "de137cb", 3
FOLDER = WORK / "release_speed"
TREES = {"earlier": FOLDER / RELEASE, "now": HERE.parent}
TIMES = {
    "First call of `fit_cox`, 500 subjects, two covariates": ("first", "cox500", "binary + normal"),
    "First call of `fit`, scenario 3, 10,000 subjects": ("first", "n10000"),
    "First call of `fit`, Tandmobiel": ("first", "teeth"),
    "Warm `fit`, Tandmobiel": ("warm", "teeth"),
    "Warm `fit`, scenario 3, 500 subjects": ("warm", "n500"),
    "Warm `fit_cox`, 5,000 subjects, a continuous covariate": ("warm", "cox5000", "normal"),
    "200 bootstrap replicates of Tandmobiel": ("bootstrap", "teeth"),
}
SHARES = {"Tandmobiel": "teeth", "scenario 3 with 500 subjects": "n500", "with 10,000": "n10000"}


def prepare() -> None:
    """Write the earlier code, and the data that both versions read."""
    FOLDER.mkdir(parents=True, exist_ok=True)
    archive = FOLDER / "earlier.tar"
    subprocess.run(
        ["git", "archive", "-o", archive, RELEASE, "jaxmsm"], cwd=HERE.parent, check=True
    )
    with tarfile.open(archive) as files:
        files.extractall(TREES["earlier"], filter="data")
    tables = {f"cox{n}": illness_death(n, seed=1)[0] for n in (500, 5000)} | {
        "teeth": pd.read_csv(Path(os.environ["JAXMSM_DATA"]) / "tandmobiel.csv"),
        "n500": pd.read_csv(HERE.parent / "tests" / "fixtures" / "scenario3_n500.csv"),
        "n10000": scenario(3, 10_000, seed=1),
    }
    for name, table in tables.items():
        table.to_csv(FOLDER / f"{name}.csv", index=False)


def measure(case: str, version: str, turn: int) -> dict[str, float]:
    kind, data, *formula = case.split(":")
    given = [kind, FOLDER / f"{data}.csv", TEETH if data == "teeth" else MODEL, *formula]
    environment = os.environ | {"PYTHONPATH": str(TREES[version]), "JAX_COMPILATION_CACHE_DIR": ""}
    command = [sys.executable, HERE / "release_cases.py", *given]
    printed = subprocess.check_output(command, env=environment, text=True)
    print(case, version, turn, printed, end="", flush=True)
    return {"figure": float(printed.split()[-1])}


def main() -> None:
    prepare()
    both = [":".join(case) for case in TIMES.values()] + ["calls_per_update:n500"]
    cases = [(case, version) for case in both for version in TREES]
    cases += [(f"compiled_share:{data}", "now") for data in SHARES.values()]
    runs = [{"case": c, "version": v, "turn": turn} for turn in range(ROUNDS) for c, v in cases]
    found = run_each("release_speed", measure, runs, jobs=1)
    found = found.pivot(index=["case", "turn"], columns="version", values="figure")
    found = found.eval("ratio = earlier / now").groupby("case").median()

    rows = [
        [title, duration(row["earlier"]), duration(row["now"]), f"{row['ratio']:.1f}"]
        for title, row in ((title, found.loc[":".join(case)]) for title, case in TIMES.items())
    ]
    shares = [f"{found['now'][f'compiled_share:{d}']:.0%} for {t}" for t, d in SHARES.items()]
    calls = found.loc["calls_per_update:n500"]
    text = (
        f"{markdown(['', 'Version 0.1.0', 'Now', 'Times faster'], rows)}\n\n"
        f"The share of a warm fit that is spent in compiled code, calls included, is {shares[0]}, "
        f"{shares[1]}, and {shares[2].replace(' for ', ' ')}. One more update of the paper's EM "
        f"costs {calls['now']:.1f} Python calls, against {calls['earlier']:.0f}."
    )
    print(text)
    fill(HERE.parent / "docs" / "performance.md", {"release": text})


if __name__ == "__main__":
    main()
