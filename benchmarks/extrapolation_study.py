"""Try the answers that reach beyond the data: life past the follow-up, and rates between visits.

python benchmarks/extrapolation_study.py    # run, or resume, and write tables of
results/accuracy.md
"""

import argparse
import warnings
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from pages import ACCURACY, fill, markdown
from resuming import run_each
from scipy.integrate import solve_ivp

import jaxmsm
from jaxmsm.simulation import RandomVisits

STUDIES, FAST_STUDIES = 200, 50
MODEL = jaxmsm.Model("1->2, 1->3, 2->3", exact=[3])
# Each truth's rates at time 0, and the slopes of their logs.
TRUTHS = {
    "Constant": np.array([[0.1, 0.05, 0.2], [0.0, 0.0, 0.0]]),
    "Ageing": np.array([[0.05, 0.02, 0.12], [0.1, 0.12, 0.08]]),
}
# Each design's transitions and rates, of which the first two are far faster than the visits.
FAST = {
    "`1<->2`": (jaxmsm.Model("1<->2"), [20.0, 40.0]),
    "`1<->2`, and dated deaths from both": (
        jaxmsm.Model("1<->2, 1->3, 2->3", exact=[3]),
        [20.0, 40.0, 0.05, 0.2],
    ),
}
FITS = {
    "fit_piecewise": {},
    "fit_parametric": {"shape": "gompertz"},
    "fit_smooth": {},
}


def true_life(rates: np.ndarray, slopes: np.ndarray) -> float:
    def change(time: float, y: np.ndarray) -> list[float]:
        ill, dead, later = rates * np.exp(slopes * time)
        return [-(ill + dead) * y[0], ill * y[0] - later * y[1], y[0] + y[1]]

    end = 60 if slopes.any() else 300
    return float(solve_ivp(change, (0, end), [1, 0, 0], "LSODA", rtol=1e-9, atol=1e-12).y[2, -1])


def of_life(truth: str, replicate: int) -> dict[str, Any]:
    rates, slopes = TRUTHS[truth]
    hazards = [
        (lambda t, a=a, b=b: a * np.expm1(b * t) / b) if b else a
        for a, b in zip(rates, slopes, strict=True)
    ]
    visits = RandomVisits(6, 4, end=10)
    table = jaxmsm.simulate(MODEL, hazards, 300, visits=visits, seed=[26, replicate])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Infinite answers are counted.
        row = jaxmsm.fit_smooth(table, MODEL).life_expectancy(0, 1).iloc[-1]
    true = true_life(rates, slopes)
    return {
        "finite": bool(np.isfinite(row["estimate"])),
        "error": abs(row["estimate"] / true - 1),
        "covers": bool(row["ci_lower"] <= true <= row["ci_upper"]),
        "estimate": row["estimate"],
        "std_error": row["std_error"],
        "past": row["past_follow_up"],
    }


def of_fast(design: str, function: str, replicate: int) -> dict[str, Any]:
    (model, rates), rng = FAST[design], np.random.default_rng([26, replicate])
    times = np.arange(5) + rng.uniform(-0.2, 0.2, (200, 5)) * (np.arange(5) > 0)
    table = jaxmsm.simulate(model, rates, 200, visits=times, initial={1: 0.6, 2: 0.4}, seed=rng)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = getattr(jaxmsm, function)(table, model, **FITS[function]).intensities([2.0])[:2]
    # An interval that is missing claims nothing.
    return {
        "misses": bool(((found["ci_upper"] < rates[:2]) | (found["ci_lower"] > rates[:2])).any())
    }


def life_table(rows: pd.DataFrame) -> str:
    lines = [
        [
            truth,
            f"{own['finite'].sum()} of {len(own)}",
            *(f"{x:.1%}" for x in (own["error"].median(), own["covers"].mean())),
            f"{own['std_error'].median() / own['estimate'].std():.2f}",
            f"{own['past'].median():.0%}",
        ]
        for truth, own in rows.groupby("truth", sort=False)
    ]
    header = ["Truth", "Finite", "Median error", "Coverage", "Standard error over spread"]
    return markdown([*header, "Past the follow-up"], lines)


def fast_table(rows: pd.DataFrame) -> str:
    counts = rows.groupby(["design", "function"])["misses"].sum()
    lines = [
        [design, *(f"{counts[design, name]} of {FAST_STUDIES}" for name in FITS)] for design in FAST
    ]
    return markdown(["Model", *(f"`{name}`" for name in FITS)], lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--jobs", type=int, default=-1)
    jobs = parser.parse_args().jobs
    lives = [{"truth": truth, "replicate": k} for k, truth in product(range(STUDIES), TRUTHS)]
    cases = product(range(FAST_STUDIES), FAST, FITS)
    fast = [{"design": design, "function": name, "replicate": k} for k, design, name in cases]
    tables = {
        "life": life_table(run_each("extrapolation_life", of_life, lives, jobs)),
        "fast": fast_table(run_each("extrapolation_fast", of_fast, fast, jobs)),
    }
    print(*tables.values(), sep="\n\n")
    fill(ACCURACY, tables)


if __name__ == "__main__":
    main()
