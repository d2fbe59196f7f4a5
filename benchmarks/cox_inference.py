"""Measure the bias, coverage and test size of `fit_cox` on simulated illness-death studies.

python benchmarks/cox_inference.py [PART]...   # run, or resume, and write the manual's tables
"""

import argparse
import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from pages import ACCURACY, fill, markdown
from resuming import run_each

import jaxmsm
from jaxmsm.data.building import build_panel
from jaxmsm.design.matrix import build_design
from jaxmsm.estimators.jumps import Search, estimate
from jaxmsm.nonparametric.options import JumpsOptions
from jaxmsm.results.effects import Effects
from jaxmsm.simulation import RandomVisits

MODEL = "1->2, 1->3, 2->3"
EFFECTS = {
    "1->2": {"binary": 0.5, "normal": 0.3},
    "1->3": {"binary": -0.5, "normal": 0.0},
    "2->3": {"binary": 0.0, "normal": 0.5},
}
# The model without the two coefficients that are truly zero.
NULL = {"1->2": "binary + normal", "1->3": "binary", "2->3": "normal"}
SIZES = {125: 200, 500: 500, 2000: 100}


def illness_death(n: int, seed: int, exact: bool = False) -> tuple[pd.DataFrame, jaxmsm.Model]:
    """Simulate the paper's first scenario with a binary and a standard normal covariate."""
    rng, model = np.random.default_rng([seed, 1]), jaxmsm.Model(MODEL, exact=[3] if exact else [])
    covariates = pd.DataFrame({"binary": rng.integers(0, 2, n), "normal": rng.normal(size=n)})
    visits = RandomVisits(6, 4.4, end=15)
    return jaxmsm.simulate(
        model, [0.1, 0.05, 0.1], n, visits=visits, covariates=covariates, effects=EFFECTS, seed=seed
    ), model


def without_errors(terms: Any, problem: Any, solution: Any, observe: Any) -> tuple[Any, ...]:
    beta, score = solution.point.beta, solution.point.score
    return (
        Effects(terms, beta, np.full((beta.size,) * 2, np.nan), score, ("ok",) * beta.size),
        None,
        [],
    )


def one_study(n: int, dated: bool, seed: int, ratio_test: bool) -> dict[str, Any]:
    visits, model = illness_death(n, seed, dated)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Failures to converge are counted in the table.
        fit = jaxmsm.fit_cox(visits, model, "binary + normal", starts=1, progress=False)
        row = fit.coefficients().to_dict("list") | {"converged": fit.converged}
        if not ratio_test:
            return row
        # The test needs no standard errors of the null model, and they would cost the most.
        panel, design = build_design(build_panel(visits, model), NULL)
        describe = partial(without_errors, design.spec)
        null = estimate(
            panel, Search(JumpsOptions(**fit.options), "uniform", 1, False, describe), design
        )
        test = jaxmsm.likelihood_ratio_test(null, fit)
    return row | {"ratio_p": test.p_value}


def summarise(rows: pd.DataFrame) -> pd.DataFrame:
    """Give a row for each coefficient. A fit without an interval counts as a miss.

    Infinite estimates count in the median error, and not in the bias or the spread.
    """
    estimates, errors, lower, upper, p_values = (
        np.array(rows[name].tolist(), dtype=float)
        for name in ("estimate", "std_error", "ci_lower", "ci_upper", "p_value")
    )
    truth = np.array([true for terms in EFFECTS.values() for true in terms.values()])
    usable = rows["converged"].to_numpy()[:, None] & np.isfinite(errors)
    found = np.where(usable, estimates, np.nan)
    return pd.DataFrame(
        {
            "name": [f"{term} on {name}" for name, terms in EFFECTS.items() for term in terms],
            "truth": truth,
            "unusable": (~usable).sum(axis=0),
            "bias": np.nanmean(found, axis=0) - truth,
            "median_error": np.nanmedian(estimates, axis=0) - truth,
            "sd": np.nanstd(found, axis=0, ddof=1),
            "std_error": np.nanmedian(errors, axis=0),
            "coverage": ((lower <= np.exp(truth)) & (np.exp(truth) <= upper)).mean(axis=0),
            "rejects": (p_values < 0.05).mean(axis=0),
        }
    )


def coverage(dated: bool, jobs: int) -> str:
    cases = [{"n": 500, "dated": dated, "seed": k, "ratio_test": True} for k in range(500)]
    rows = run_each(f"cox_inference{'_dated' * dated}", one_study, cases, jobs)
    table = summarise(rows)
    header = ["Coefficient", "Truth", "Bias", "Spread", "Median std. error", "Coverage"]
    lines = [
        [row.name, f"{row.truth:g}", f"{row.bias:+.3f}", f"{row.sd:.3f}", f"{row.std_error:.3f}",
         f"{row.coverage:.1%}"]
        for row in table.itertuples()
    ]  # fmt: skip
    wald = " and ".join(f"{size:.1%}" for size in table.query("truth == 0")["rejects"])
    return (
        f"{markdown(header, lines)}\n\nThese are {len(rows)} data sets of 500 subjects. "
        f"At the 5% level, the Wald tests of the two zero coefficients reject in {wald}, "
        f"and the likelihood-ratio test of both in {(rows['ratio_p'] < 0.05).mean():.1%}. "
        f"Estimates that were infinite, unconverged or without a standard error count as misses, "
        f"and number {table['unusable'].sum()}."
    )


def by_size(jobs: int) -> str:
    columns = {}
    for n, count in SIZES.items():
        cases = [{"n": n, "dated": False, "seed": k, "ratio_test": n == 500} for k in range(count)]
        table = summarise(run_each("cox_inference", one_study, cases, jobs))
        cells = map("{:+.3f} ({:.0%})".format, table["median_error"], table["coverage"])
        columns[f"{n:,} subjects, {count} data sets"] = cells
    lines = zip(table["name"], *columns.values(), strict=True)
    return markdown(["Median error (coverage)", *columns], [*map(list, lines)])


def main() -> None:
    parts = {"visits": partial(coverage, False), "dated": partial(coverage, True), "sizes": by_size}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--jobs", type=int, default=-1)
    args = parser.parse_args()
    for part in args.parts:
        print(text := parts[part](args.jobs), flush=True)
        fill(ACCURACY, {f"cox_{part}": text})


if __name__ == "__main__":
    main()
