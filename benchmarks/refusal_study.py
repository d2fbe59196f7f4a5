"""Count the clean simulated studies that are refused as slips, and the slips that are caught.

python benchmarks/refusal_study.py    # write its table of results/accuracy.md
"""

import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from pages import ACCURACY, fill, markdown

import jaxmsm
from jaxmsm.data.building import build_panel
from jaxmsm.data.routes import HiddenRoutes

SIZES, DATA_SETS = (30, 300, 3000), 1000
DYING = jaxmsm.Model("1->2, 1->3, 2->3", exact=[3])
ONE_EVENT = jaxmsm.Model("at_risk->event")
Study = tuple[jaxmsm.Visits, jaxmsm.Model]
Generator = np.random.Generator


def lifetimes(times: np.ndarray) -> Study:
    return jaxmsm.Visits.from_intervals({"left": times, "right": times}), ONE_EVENT


def bracketed(times: np.ndarray, rng: Generator) -> Study:
    left, right = times * rng.uniform(0.5, 1, len(times)), times * rng.uniform(1, 2, len(times))
    return jaxmsm.Visits.from_intervals({"left": left, "right": right}), ONE_EVENT


def cohort(rng: Generator, n: int, gaps: np.ndarray | None = None) -> pd.DataFrame:
    gaps = rng.uniform(0.5, 3.5, (n, 6)) if gaps is None else gaps
    times = np.pad(gaps.cumsum(axis=1), ((0, 0), (1, 0)))
    return jaxmsm.simulate(DYING, [0.1, 0.05, 0.1], n, visits=times, seed=rng)


def rounded(table: pd.DataFrame, to: float, share: np.ndarray | bool = True) -> Study:
    times = table["time"].where(
        ~np.broadcast_to(share, len(table)), np.ceil(table["time"] / to) * to
    )
    table = table.assign(time=times.groupby(table["id"]).cummax())
    return jaxmsm.Visits(table.drop_duplicates(["id", "time"], keep="last")), DYING


def heaped(rng: Generator, n: int) -> Study:
    table = cohort(rng, n)
    return rounded(table, 1.0, (table["state"] == 3) & (rng.random(len(table)) < 0.15))


def with_code(rng: Generator, n: int, code: float) -> Study:
    table = cohort(rng, n)
    table.loc[rng.choice(table.drop_duplicates("id", keep="last").index, 3), "time"] = code
    return jaxmsm.Visits(table), DYING


def closing_date(rng: Generator, n: int) -> Study:
    table = cohort(rng, n)
    lost = (table["state"] == 3) & (rng.random(len(table)) < 0.2)
    return jaxmsm.Visits(table.assign(time=table["time"].mask(lost, 22.0))), DYING


DESIGNS: dict[str, Callable[[Generator, int], Study]] = {
    "Visits 0.5 to 3.5 years apart": lambda rng, n: (jaxmsm.Visits(cohort(rng, n)), DYING),
    "The same, in whole months": lambda rng, n: rounded(cohort(rng, n), 1 / 12),
    "15% of deaths at whole years": heaped,
    "Log-normal gaps, σ = 1.5": lambda rng, n: (
        jaxmsm.Visits(cohort(rng, n, rng.lognormal(0, 1.5, (n, 4)))),
        DYING,
    ),
    "Log-normal times, σ = 2": lambda rng, n: lifetimes(rng.lognormal(0, 2, n)),
    "The same, in intervals": lambda rng, n: bracketed(rng.lognormal(0, 2, n), rng),
    "Log-logistic times, shape 1": lambda rng, n: lifetimes(np.exp(rng.logistic(0, 1, n))),
    "Weibull days, shape 0.4": lambda rng, n: lifetimes(np.ceil(30 * rng.weibull(0.4, n))),
    "Slip: three times of 999": lambda rng, n: with_code(rng, n, 999),
    "Slip: three times of 150": lambda rng, n: with_code(rng, n, 150),
    "Slip: a fifth of deaths on a closing day": closing_date,
}


def refused(design: str, n: int, replicate: int) -> bool:
    """Say whether any estimator would refuse the study, or read a right end as blank."""
    visits, model = DESIGNS[design](np.random.default_rng([n, replicate]), n)
    try:
        panel = build_panel(visits, model)
    except jaxmsm.DataError:
        return True
    return any("as blank" in note for note in panel.notes) or HiddenRoutes.of(panel).too_many.any()


def main() -> None:
    warnings.simplefilter("ignore", jaxmsm.DataWarning)
    rows = [
        [design, *(sum(refused(design, n, k) for k in range(DATA_SETS)) for n in SIZES)]
        for design in DESIGNS
    ]
    print(
        text := markdown([f"Refused, of {DATA_SETS:,}", *(f"{n:,} subjects" for n in SIZES)], rows)
    )
    fill(ACCURACY, {"refusals": text})


if __name__ == "__main__":
    main()
