"""Count the default fits that reach the highest maximum, with large effects, loops and long gaps.

python benchmarks/maxima_study.py    # run, or resume, and write its table of results/accuracy.md
"""

import argparse
import warnings
from typing import Any

import numpy as np
import pandas as pd
from pages import ACCURACY, fill, markdown
from resuming import run_each

import jaxmsm

MODELS = ("1<->2, 1<->3, 2<->3", "1<->2, 2<->3", "1<->2, 1->3, 2->3")
DATA_SETS, STARTS, SAME = 200, 10, 0.01


def study(seed: int) -> tuple[pd.DataFrame, jaxmsm.Model, dict[str, str], dict[str, float]]:
    """Draw 300 to 1,500 subjects, of whom some have ratios of up to 100 on three transitions."""
    rng = np.random.default_rng([38, seed])
    model, n = jaxmsm.Model(MODELS[seed % len(MODELS)]), int(rng.integers(300, 1500))
    names = [f"{a}->{b}" for a, b in model.transitions]
    rates = np.exp(rng.uniform(np.log(0.002), np.log(0.02), len(names)))
    ratios = dict(
        zip(rng.permutation(names)[:3].tolist(), 100 ** rng.uniform(-0.2, 1, 3), strict=True)
    )
    table = jaxmsm.simulate(
        model,
        rates.tolist(),
        n,
        visits=np.pad(rng.integers(5, 16, (n, 3)).cumsum(axis=1), ((0, 0), (1, 0))),
        initial={state: 1 / len(set(model.sources)) for state in {a for a, _ in model.transitions}},
        covariates={"exposed": (rng.random(n) < rng.uniform(0.1, 0.3)) * 1},
        effects={name: {"exposed": np.log(ratio)} for name, ratio in ratios.items()},
        seed=rng,
    )
    truth = {f"{name}: rate": rate for name, rate in zip(names, rates, strict=True)}
    truth |= {f"{name}: exposed": np.log(ratio) for name, ratio in ratios.items()}
    return table, model, dict.fromkeys(ratios, "exposed"), truth


def fitted(seed: int, start: int | None = None) -> Any:
    """Fit by default, or from the truth, which is start 0, or from a random start."""
    table, model, covariates, init = study(seed)
    rng = np.random.default_rng([seed, start or 0])
    if start:
        init = {
            name: np.exp(rng.uniform(-7, -3)) if name.endswith("rate") else rng.uniform(-2, 5)
            for name in init
        }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        options = {"covariates": covariates, "init": None if start is None else init}
        return jaxmsm.fit_piecewise(table, model, **options)


def by_default(seed: int) -> dict[str, Any]:
    fit = fitted(seed)
    infinite = (fit.coefficients()["status"] == "infinite").any()
    return {"default": fit.log_likelihood, "infinite": infinite}


def best_of_starts(seed: int) -> dict[str, Any]:
    return {"best": max(fitted(seed, start).log_likelihood for start in range(STARTS + 1))}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--jobs", type=int, default=-1)
    jobs, cases = parser.parse_args().jobs, [{"seed": seed} for seed in range(DATA_SETS)]
    rows = run_each("maxima_default", by_default, cases, jobs)
    rows["loss"] = run_each("maxima_best", best_of_starts, cases, jobs)["best"] - rows["default"]
    header = ["Studies", f"Within {SAME} of the best", "Largest loss", "With an infinite ratio"]
    row = [
        len(rows),
        (rows["loss"] < SAME).sum(),
        f"{rows['loss'].max():.3f}",
        rows["infinite"].sum(),
    ]
    print(text := markdown(header, [row]))
    fill(ACCURACY, {"maxima": text})


if __name__ == "__main__":
    main()
