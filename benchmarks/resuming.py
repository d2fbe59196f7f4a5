"""Run the cases of a simulation, keeping each result on disk so that a run can resume."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd
from joblib import Parallel, delayed

WORK = Path(__file__).resolve().parent / "work"
Row = dict[str, Any]


def run_each(name: str, function: Callable[..., Row], cases: list[Row], jobs: int) -> pd.DataFrame:
    """Give a row of arguments and results for each case. Delete the file to start again."""
    WORK.mkdir(exist_ok=True)
    path = WORK / f"{name}.jsonl"
    # An interrupted run may have left half a line.
    lines = path.read_text().split("\n")[:-1] if path.exists() else []
    path.write_text("".join(f"{line}\n" for line in lines))
    done = {json.dumps(case): row for case, row in map(json.loads, lines)}
    waiting = [case for case in cases if json.dumps(case) not in done]
    results = Parallel(jobs, return_as="generator")(delayed(function)(**case) for case in waiting)
    with path.open("a", buffering=1) as file:
        for case, row in zip(waiting, results, strict=True):
            done[json.dumps(case)] = row
            file.write(json.dumps([case, row], default=lambda value: value.item()) + "\n")
    return pd.DataFrame([case | done[json.dumps(case)] for case in cases])
