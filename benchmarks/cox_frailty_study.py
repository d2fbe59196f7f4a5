"""Measure the bias, the coverage and the cost of `fit_cox` with a frailty for each of 30 centres.

python benchmarks/cox_frailty_study.py    # run, or resume, and write a table of results/accuracy.md
"""

import argparse
import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from pages import ACCURACY, fill, markdown
from resuming import run_each
from speed_cases import timed

import jaxmsm
from jaxmsm.simulation import RandomVisits

MODEL = jaxmsm.Model("1->2, 1->3, 2->3", exact=[3])
N_CENTRES, N_SUBJECTS, STUDIES = 30, 600, 200
TRUTH = {"1->2: x": 0.5, "1->2: treated": -0.5, "2->3: x": 0.5, "frailty: sd": 0.5}
FORMULAS = {"1->2": "x + treated", "2->3": "x"}


def study(seed: int) -> pd.DataFrame:
    """Half of the subjects of each centre are treated. The frailty acts on every transition."""
    rng, centre = np.random.default_rng([41, seed]), np.arange(N_SUBJECTS) % N_CENTRES
    columns = {
        "x": rng.normal(size=N_SUBJECTS),
        "treated": np.arange(N_SUBJECTS) // N_CENTRES % 2,
        "centre": centre,
        "z": rng.normal(size=N_CENTRES)[centre],
    }
    effects = {move: {"z": TRUTH["frailty: sd"]} for move in ("1->2", "1->3", "2->3")}
    for name in [*TRUTH][:-1]:
        move, term = name.split(": ")
        effects[move][term] = TRUTH[name]
    options = {"visits": RandomVisits(6, 3, end=10), "covariates": columns, "effects": effects}
    return jaxmsm.simulate(MODEL, [0.15, 0.05, 0.15], N_SUBJECTS, seed=rng, **options)


def one_study(seed: int) -> dict[str, Any]:
    run = partial(jaxmsm.fit_cox, study(seed), MODEL, FORMULAS, starts=1, progress=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Failures are counted in the table.
        (fit, seconds), (_, plain) = timed(partial(run, frailty="centre")), timed(run)
    return fit.estimates().to_dict("list") | {"converged": fit.converged, "cost": seconds / plain}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--jobs", type=int, default=-1)
    cases = [{"seed": seed} for seed in range(STUDIES)]
    rows = run_each("cox_frailty", one_study, cases, parser.parse_args().jobs)
    estimate, error, lower, upper = (
        np.array(rows[name].tolist(), float)
        for name in ("estimate", "std_error", "ci_lower", "ci_upper")
    )
    truth = np.array([*TRUTH.values()])
    columns = (
        TRUTH,
        map("{:g}".format, truth),
        map("{:+.1%}".format, estimate.mean(axis=0) / truth - 1),
        map("{:.3f}".format, estimate.std(axis=0, ddof=1)),
        map("{:.3f}".format, np.nanmedian(error, axis=0)),
        map("{:.1%}".format, ((lower <= truth) & (truth <= upper)).mean(axis=0)),
    )
    header = ["Parameter", "Truth", "Bias", "Spread", "Median std. error", "Coverage"]
    text = (
        f"{markdown(header, map(list, zip(*columns, strict=True)))}\n\n{rows['converged'].sum()} "
        f"of {len(rows)} fits were certified. In the median, one took {rows['cost'].median():.1f} "
        f"times as long as the fit without a frailty."
    )
    print(text)
    fill(ACCURACY, {"cox_frailty": text})


if __name__ == "__main__":
    main()
