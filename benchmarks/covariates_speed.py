"""Time smooth effects and imputation, each against a plain fit in the same run.

python benchmarks/covariates_speed.py    # write its table of results/speed.md; needs cav
"""

import os
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from covariates_study import MODEL, study
from pages import SPEED, fill, markdown
from speed_cases import timed
from speed_page import duration

import jaxmsm

smooth = partial(jaxmsm.fit_smooth, model=MODEL, progress=False)


def warm(run: Any) -> float:
    return min(timed(run)[1] for _ in range(3))


def cav() -> tuple[float, float]:
    """Give the first fit of msm's model of cav, and then of flexmsm's, which has three states."""
    table = pd.read_csv(Path(os.environ["JAXMSM_DATA"]) / "cav.csv")
    table = table.rename(columns={"PTNUM": "id", "years": "time"})
    loops = jaxmsm.Model("1<->2, 2<->3, 1->4, 2->4, 3->4", exact=[4])
    plain = timed(partial(jaxmsm.fit_piecewise, table, loops))[1]
    table = table.dropna(subset="pdiag")
    table = table.assign(
        state=table["statemax"].map({1: 1, 2: 2, 3: 2, 4: 3}), ihd=table["pdiag"] == "IHD"
    )
    return plain, timed(partial(smooth, table, covariates="dage + ihd"))[1]


def cohort(n: int) -> pd.DataFrame:
    rng = np.random.default_rng(1)
    x, z = rng.normal(size=(2, n))
    return study(rng, n=n, covariates={"x": x, "z": z}, effects={"1->2": 0.2 * x**2 + 0.3 * z})


def imputing(table: pd.DataFrame, count: int) -> float:
    holes = table.assign(x=table["x"].mask(table["id"] % 5 < 2))
    return timed(partial(jaxmsm.impute, holes, MODEL, "x + z", count, progress=False))[1]


def main() -> None:
    warnings.simplefilter("ignore")
    pairs = {"flexmsm's model of cav, against a plain first fit": cav()}
    small, large = cohort(2000), cohort(20_000)
    line, curve = (warm(partial(smooth, small, covariates=x)) for x in ("x + z", "s(x) + z"))
    pairs["`s(x)` against `x`, 2,000 subjects"] = line, curve
    pairs["The same curve, 20,000 subjects against 2,000"] = (
        curve,
        warm(partial(smooth, large, covariates="s(x) + z")),
    )
    pairs["20 imputations against one fit, 2,000 subjects"] = line, imputing(small, 20)
    pairs["One imputation, 20,000 subjects against 2,000"] = imputing(small, 1), imputing(large, 1)
    rows = [[name, duration(b), duration(a), f"{b / a:.1f}"] for name, (a, b) in pairs.items()]
    print(text := markdown(["", "Time", "Against", "Ratio"], rows))
    fill(
        SPEED,
        {"covariates_speed": text},
    )


if __name__ == "__main__":
    main()
