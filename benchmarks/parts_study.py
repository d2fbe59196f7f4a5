"""Try each part of the model against a known truth: its bias, its coverage and its test's size.

python benchmarks/parts_study.py    # run, or resume, and write its tables of results/accuracy.md
"""

import argparse
import warnings
from typing import Any

import numpy as np
import pandas as pd
from pages import ACCURACY, fill, markdown
from parts_designs import DESIGNS, fitter, study, truth
from resuming import run_each

import jaxmsm

SHAPE = "stay in 2: shape"


def measure(name: str, replicate: int) -> dict[str, Any]:
    design, seed = DESIGNS[name], 1000 * list(DESIGNS).index(name) + replicate
    fit_with = fitter(design, study(design, design.subjects, seed))
    with warnings.catch_warnings(action="ignore"):
        fit = fit_with()
        row = {"converged": fit.converged, "p_value": np.nan, "reached": True}
        if design.outcome:
            row["reached"] = bool(
                fit.log_likelihood > fit_with(init=truth(design)).log_likelihood - 1e-3
            )
    if design.shape == 1:
        row["p_value"] = jaxmsm.wald_test(fit, SHAPE).p_value
    if design.visit_rates and np.ptp(design.visit_rates) == 0:
        row["p_value"] = jaxmsm.visit_test(fit).p_value
    table = fit.estimates().set_index("name")
    for own, value in truth(design).items():
        row[own] = table.loc[own, "estimate"]
        row[f"{own} covered"] = bool(
            table.loc[own, "ci_lower"] <= value <= table.loc[own, "ci_upper"]
        )
    return row


def tables(found: pd.DataFrame) -> dict[str, str]:
    rows, others = [], []
    for name, own in found.groupby("name", sort=False):
        design = DESIGNS[str(name)]
        for k, (parameter, value) in enumerate(truth(design).items()):
            values, scale = own[parameter], abs(value) or 1.0
            bias = f"{(values.mean() - value) / scale:+.1%} ({values.sem() / scale:.1%})"
            covered = own[f"{parameter} covered"].astype(float).mean()
            rows.append(
                [design.title * (k == 0), f"`{parameter}`", f"{value:g}", bias, f"{covered:.1%}"]
            )
        if own["p_value"].notna().any():
            tested = "a shape of 1" if design.shape else "equal rates of visits"
            others.append(
                [f"The test of {tested} rejects at 5%", f"{(own['p_value'] < 0.05).mean():.1%}"]
            )
        if design.outcome:
            reached = f"{own['reached'].sum()} of {len(own)}"
            others.append(
                ["A default fit of the outcome does as well as one from the truth", reached]
            )
    others.append(["Converged", f"{found['converged'].sum():,} of {len(found):,}"])
    header = ["Design", "Parameter", "Truth", "Bias (its error)", "Coverage"]
    return {"parts": markdown(header, rows), "part_tests": markdown(["", "Studies"], others)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=-1)
    cases = [
        {"name": name, "replicate": k} for name, x in DESIGNS.items() for k in range(x.data_sets)
    ]
    filled = tables(run_each("parts", measure, cases, parser.parse_args().jobs))
    print(*filled.values(), sep="\n\n")
    fill(ACCURACY, filled)


if __name__ == "__main__":
    main()
