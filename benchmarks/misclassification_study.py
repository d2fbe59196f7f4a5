"""Try fits with misclassification against known truths: their bias, and their intervals' coverage.

python benchmarks/misclassification_study.py    # run, or resume, and write its table of the manual
"""

import argparse
import warnings
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from pages import ACCURACY, fill, markdown
from resuming import run_each

import jaxmsm
from jaxmsm.simulation import RandomVisits

RATES = {"1->2": 0.15, "1->4": 0.04, "2->3": 0.25, "2->4": 0.08, "3->4": 0.3}
ERRORS = {"1->2": 0.04, "2->1": 0.15, "2->3": 0.08, "3->2": 0.12}
FIRST, EFFECT = {1: 0.7, 2: 0.2, 3: 0.1}, 0.5
MODEL = jaxmsm.Model(list(RATES), exact=[4], misclassification=list(ERRORS))
TRUTH = {
    **{f"Intensity {name}": rate for name, rate in RATES.items()},
    "Coefficient": EFFECT,
    **{f"Error {name}": chance for name, chance in ERRORS.items()},
    **{f"First state {state}": chance for state, chance in FIRST.items()},
}
SIZES, DATA_SETS, ENDS = (500, 2000), 500, ["estimate", "ci_lower", "ci_upper"]


def one_study(n: int, first_state: str, replicate: int) -> dict[str, Any]:
    rng = np.random.default_rng([n, first_state == "known", replicate])
    visits = jaxmsm.simulate(
        MODEL,
        RATES,
        n,
        visits=RandomVisits(8, 2.5, end=10),
        initial=FIRST,
        covariates={"z": rng.integers(0, 2, n)},
        effects={"1->2": {"z": EFFECT}},
        misclassification=ERRORS,
        misread_first=first_state == "estimate",
        seed=rng,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Failures to converge, and missing intervals, are counted.
        fit = jaxmsm.fit_piecewise(visits, MODEL, covariates={"1->2": "z"}, first_state=first_state)
    coefficient = np.log(fit.coefficients()[["hazard_ratio", *ENDS[1:]]].to_numpy())
    first = fit.initial_probabilities().set_index("state").loc[list(FIRST), ENDS]
    rates = fit.predict({"z": 0}).intensities()[ENDS]
    estimate, lower, upper = np.vstack([rates, coefficient, fit.misclassification()[ENDS], first]).T
    true = np.array(list(TRUTH.values()))
    covers = (lower <= true) & (true <= upper)
    return {
        "converged": fit.converged,
        "errors": (estimate / true - 1).tolist(),
        "covers": covers.tolist(),
    }


def table(rows: pd.DataFrame) -> str:
    columns = {}
    for (first_state, n), own in rows.groupby(["first_state", "n"], sort=False):
        errors, covers = 100 * np.array(own["errors"].tolist()), np.mean(own["covers"].tolist(), 0)
        noise = errors.std(axis=0, ddof=1) / np.sqrt(len(errors))
        cells = [*map("{:+.1f} ± {:.1f} ({:.1%})".format, errors.mean(axis=0), noise, covers)]
        if first_state == "known":
            cells[-len(FIRST) :] = [""] * len(FIRST)
        columns[f"`{first_state}`, {n:,}"] = [*cells, f"{own['converged'].sum()} of {len(own)}"]
    names = [*(f"{name}, truly {true:g}" for name, true in TRUTH.items()), "Converged"]
    return markdown(["", *columns], [*map(list, zip(names, *columns.values(), strict=True))])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--jobs", type=int, default=-1)
    designs = product(range(DATA_SETS), ("known", "estimate"), SIZES)
    cases = [{"n": n, "first_state": first, "replicate": k} for k, first, n in designs]
    print(text := table(run_each("misclassification", one_study, cases, parser.parse_args().jobs)))
    fill(ACCURACY, {"study": text})


if __name__ == "__main__":
    main()
