"""Measure the bias that exactly timed deaths from an unknown state cause, and that of remedies.

python benchmarks/exact_entries.py      # writes its table into docs/estimators.md
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from pages import fill, markdown
from scipy.linalg import expm

import jaxmsm
from jaxmsm.simulation import RandomVisits

MODEL = jaxmsm.Model("healthy->ill, healthy->dead, ill->dead", exact=["dead"])
RATES = np.array([0.1, 0.05, 0.2])
EFFECT = 0.5
STEPS = {"as recorded": 0, "rounded up to months": 1 / 12, "rounded up to quarters": 1 / 4}


def rounded(visits: pd.DataFrame, step: float) -> pd.DataFrame:
    if not step:
        return visits
    later = np.ceil(visits["time"] / step) * step
    return visits.assign(time=later.where(visits["state"] == "dead", visits["time"]))


def run_one(n: int, seed: int) -> dict[str, list[float]]:
    """Give each analysis's cumulative intensities, chance of death and log hazard ratios."""
    group = pd.DataFrame({"group": np.arange(n) % 2})
    options = {"visits": RandomVisits(6, 4.4, end=15), "seed": seed}
    plain = jaxmsm.simulate(MODEL, RATES, n, **options)
    effects = {"ill->dead": {"group": EFFECT}}
    grouped = jaxmsm.simulate(MODEL, RATES, n, covariates=group, effects=effects, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fits = {
            f"Deaths {name}": (
                jaxmsm.fit(rounded(plain, step), MODEL, starts=1),
                jaxmsm.fit_cox(rounded(grouped, step), MODEL, "group", starts=1),
            )
            for name, step in STEPS.items()
        }
        fits["`fit_piecewise`"] = (
            jaxmsm.fit_piecewise(plain, MODEL, cuts=[5, 10]),
            jaxmsm.fit_piecewise(grouped, MODEL, cuts=[5, 10], covariates="group"),
        )
    return {
        name: [
            *fit.cumulative_intensities(10)["estimate"],
            fit.transition_matrix(0, 10).loc["healthy", "dead"],
            *with_group.coefficients()["estimate"],
        ]
        for name, (fit, with_group) in fits.items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data-sets", type=int, default=10)
    parser.add_argument("--subjects", type=int, default=2000)
    parser.add_argument("--jobs", type=int, default=1)
    args = parser.parse_args()
    runs = Parallel(args.jobs)(delayed(run_one)(args.subjects, s) for s in range(args.data_sets))

    ill, dead, ill_dead = RATES
    generator = np.array([[-ill - dead, ill, dead], [0, -ill_dead, ill_dead], [0, 0, 0]])
    truth = [*10 * RATES, expm(10 * generator)[0, 2], 0, 0, EFFECT]
    rows = [["Truth", *(f"{value:.2f}" for value in truth)]]
    for name in runs[0]:
        found = pd.DataFrame([run[name] for run in runs])
        cells = zip(found.mean(), found.sem(), strict=True)
        rows.append([name, *(f"{mean:.2f} ± {error:.2f}" for mean, error in cells)])
    names = [f"{source}→{target}" for source, target in MODEL.transitions]
    header = ["", *(f"A {name}" for name in names), "P dead", *(f"β {name}" for name in names)]
    text = (
        f"{markdown(header, rows)}\n\nThese are means and their standard errors over "
        f"{args.data_sets} data sets of {args.subjects:,} subjects. A is the cumulative intensity "
        "at 10 years, P the chance of death by then, "
        "and β the log hazard ratio of a binary covariate."
    )
    print(text)
    fill(Path(__file__).resolve().parent.parent / "docs" / "estimators.md", {"exact_entries": text})


if __name__ == "__main__":
    main()
