"""Measure the bias, coverage and test size of `fit_cox` on simulated illness-death studies.

python benchmarks/cox_inference.py              # run, or resume, and write the table
python benchmarks/cox_inference.py --dated      # the same with dated deaths
python benchmarks/cox_inference.py --summarise  # write the table from what is done
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from pages import fill, markdown
from scipy.stats import chi2

import jaxmsm
from jaxmsm.data.design import build_design
from jaxmsm.data.panel import build_panel
from jaxmsm.estimators.nonparametric import estimate
from jaxmsm.estimators.options import Options
from jaxmsm.simulation import RandomVisits

HERE = Path(__file__).parent
MODEL = "1->2, 1->3, 2->3"
EFFECTS = {
    "1->2": {"binary": 0.5, "normal": 0.3},
    "1->3": {"binary": -0.5, "normal": 0.0},
    "2->3": {"binary": 0.0, "normal": 0.5},
}
# The model without the two coefficients that are truly zero.
NULL = {"1->2": "binary + normal", "1->3": "binary", "2->3": "normal"}


def illness_death(n: int, seed: int, exact: bool = False) -> tuple[pd.DataFrame, jaxmsm.Model]:
    """Simulate the paper's first scenario with a binary and a standard normal covariate."""
    rng, model = np.random.default_rng([seed, 1]), jaxmsm.Model(MODEL, exact=[3] if exact else [])
    covariates = pd.DataFrame({"binary": rng.integers(0, 2, n), "normal": rng.normal(size=n)})
    visits = RandomVisits(6, 4.4, end=15)
    return jaxmsm.simulate(
        model, [0.1, 0.05, 0.1], n, visits=visits, covariates=covariates, effects=EFFECTS, seed=seed
    ), model


def run_one(path: Path, seed: int, subjects: int, dated: bool) -> None:
    visits, model = illness_death(subjects, seed, dated)
    with warnings.catch_warnings():
        # Failures to converge are counted in the table.
        warnings.simplefilter("ignore")
        fit = jaxmsm.fit_cox(visits, model, "binary + normal", starts=1, progress=False)
        # The test needs no standard errors of the null model, and they would cost the most.
        panel, design = build_design(build_panel(visits, model), NULL)
        null = estimate(panel, Options(**fit.options), "uniform", 1, False, design)
    p_value = chi2.sf(2 * (fit.log_likelihood - null.log_likelihood), df=2)
    table = fit.coefficients().assign(
        converged=fit.converged and null.converged, ratio_test=p_value
    )
    table.to_csv(path.with_suffix(".tmp"), index=False)
    path.with_suffix(".tmp").replace(path)


def summarise(paths: list[Path]) -> pd.DataFrame:
    runs = pd.concat(map(pd.read_csv, paths))
    rows = []
    for (source, target, term), fits in runs.groupby(["from_state", "to_state", "term"]):
        truth = EFFECTS[f"{source}->{target}"][term]
        usable = fits["converged"] & (fits["status"] == "ok")
        found = fits["estimate"][usable]
        rows.append(
            {
                "transition": f"{source}->{target}",
                "term": term,
                "data_sets": len(fits),
                "unusable": (~usable).sum(),
                "truth": truth,
                "bias": found.mean() - truth,
                "sd": found.std(),
                "mean_std_error": fits["std_error"].mean(),
                # A fit without an interval counts as a miss.
                "coverage": (
                    (fits["ci_lower"] <= np.exp(truth)) & (np.exp(truth) <= fits["ci_upper"])
                ).mean(),
                "wald_rejects": (fits["p_value"] < 0.05).mean(),
                "ratio_test_size": (fits["ratio_test"] < 0.05).mean(),
            }
        )
    return pd.DataFrame(rows)


def describe(table: pd.DataFrame, subjects: int) -> str:
    header = ["Transition", "Term", "Truth", "Bias", "Spread", "Mean std. error", "Coverage"]
    rows = [
        [row.transition, row.term, f"{row.truth:g}", f"{row.bias:+.3f}", f"{row.sd:.3f}",
         f"{row.mean_std_error:.3f}", f"{row.coverage:.1%}"]
        for row in table.itertuples()
    ]  # fmt: skip
    wald = " and ".join(f"{size:.1%}" for size in table.query("truth == 0")["wald_rejects"])
    return (
        f"{markdown(header, rows)}\n\n"
        f"These are {table['data_sets'].iloc[0]} data sets of {subjects} subjects. "
        f"At the 5% level, the Wald tests of the two zero coefficients reject in {wald}, "
        f"and the likelihood-ratio test of both in {table['ratio_test_size'].iloc[0]:.1%}. "
        f"{table['unusable'].sum()} estimates were unconverged or without a standard error."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data-sets", type=int, default=500)
    parser.add_argument("--subjects", type=int, default=500)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--work", type=Path, default=HERE / "work")
    parser.add_argument("--dated", action="store_true", help="date the deaths exactly")
    parser.add_argument("--summarise", action="store_true", help="fit nothing more")
    args = parser.parse_args()

    name = "cox_inference_dated" if args.dated else "cox_inference"
    folder = args.work / f"{name}_{args.subjects}"
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / f"{seed:04d}.csv" for seed in range(args.data_sets)]
    if not args.summarise:
        todo = [(path, seed) for seed, path in enumerate(paths) if not path.exists()]
        Parallel(args.jobs)(delayed(run_one)(*job, args.subjects, args.dated) for job in todo)
    table = summarise([path for path in paths if path.exists()])
    table.to_csv(HERE / "results" / f"{name}.csv", index=False, float_format="%.4f")
    text = describe(table, args.subjects)
    fill(HERE.parent / "docs" / "covariates.md", {name: text})
    print(text)


if __name__ == "__main__":
    main()
