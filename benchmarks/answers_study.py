"""Measure a population's health expectancy and `validate` against known truths.

python benchmarks/answers_study.py    # run, or resume, and write a table of results/accuracy.md
"""

import argparse
from typing import Any

import numpy as np
import pandas as pd
from pages import ACCURACY, fill, markdown
from resuming import run_each
from scipy import special

import jaxmsm
from jaxmsm.simulation import RandomVisits

MODEL = jaxmsm.Model("1<->2, 1->3, 2->3", exact=[3])
RATES, EFFECT, STUDIES, N = [0.08, 0.1, 0.03, 0.15], 0.5, 200, 1000


def share_ill(age: Any, x: Any) -> Any:
    return special.expit(-1.2 + 0.08 * (age - 75) + 0.7 * x)


def population(rng: np.random.Generator) -> dict[str, list[float]]:
    """People enter between 65 and 85, some of them ill. The answer is for 80, with x = 1."""
    age, x = rng.uniform(65, 85, N), rng.integers(0, 2, N)
    ill = rng.random(N) < share_ill(age, x)
    table = pd.concat(
        jaxmsm.simulate(
            MODEL, RATES, own.sum(), visits=age[own, None] + np.arange(0, 9, 2), initial=state,
            covariates={"x": x[own]}, effects={"1->2": {"x": EFFECT}}, seed=rng,
        ).eval(f"id = 2 * id + {state}")
        for state, own in {1: ~ill, 2: ill}.items()
    )  # fmt: skip
    fit = jaxmsm.fit_piecewise(table, MODEL, covariates={"1->2": "x"})
    found = fit.predict({"x": 1}).life_expectancy(80, initial="observed")
    rates = dict(zip(MODEL.transitions, RATES, strict=True))
    rates[1, 2] *= np.exp(EFFECT)
    leaving = [[rates[1, 2] + rates[1, 3], -rates[1, 2]], [-rates[2, 1], rates[2, 1] + rates[2, 3]]]
    years = np.array([1 - share_ill(80, 1), share_ill(80, 1)]) @ np.linalg.inv(leaving)
    truth = np.append(years, years.sum())
    return {
        "bias": (found["estimate"] / truth - 1).tolist(),
        "covers": ((found["ci_lower"] <= truth) & (truth <= found["ci_upper"])).tolist(),
    }


def calibration(rng: np.random.Generator) -> dict[str, list[float]]:
    """Ten folds of a true model, with some subjects lost before the horizon."""
    effects = {"1->2": {"x": 0.7}, "1->3": {"x": 0.7}, "2->3": {"x": 0.4}}
    table = jaxmsm.simulate(
        MODEL, RATES, N, visits=RandomVisits(5, 4, end=15), covariates={"x": rng.normal(size=N)},
        effects=effects, seed=rng,
    )  # fmt: skip
    fit = jaxmsm.fit_piecewise(table, MODEL, covariates=dict.fromkeys(effects, "x"))
    found = {}
    for name, state in {"dated": 3, "seen at visits": 2}.items():
        scores = jaxmsm.validate(fit, landmark=2, horizon=6, state=state, progress=False)
        scores = scores.set_index("measure")
        slope = scores.loc["calibration slope"]
        found[name] = [
            slope["estimate"],
            slope["ci_lower"] <= 1 <= slope["ci_upper"],
            scores["estimate"]["observed"] / scores["estimate"]["expected"],
        ]
    return {name: [*map(float, values)] for name, values in found.items()}


DESIGNS = {design.__name__: design for design in (population, calibration)}


def one_study(design: str, seed: int) -> dict[str, Any]:
    return DESIGNS[design](np.random.default_rng([7, seed]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--jobs", type=int, default=-1)
    cases = [{"design": design, "seed": seed} for design in DESIGNS for seed in range(STUDIES)]
    rows = run_each("answers", one_study, cases, parser.parse_args().jobs)
    found = {name: np.array(column.dropna().tolist()) for name, column in rows.items()}
    years = zip(
        ("well", "ill", "in all"), found["bias"].mean(axis=0), found["covers"].mean(axis=0),
        strict=True,
    )  # fmt: skip
    slopes = []
    for name in "dated", "seen at visits":
        (slope, covers, ratio), error = found[name].mean(axis=0), found[name][:, 0].std()
        slopes.append(
            [name, f"{slope:.3f} ({error / STUDIES**0.5:.3f})", f"{covers:.1%}", f"{ratio:.3f}"]
        )
    tables = [
        markdown(
            ["The population's years", "Bias", "Coverage"],
            ([name, f"{bias:+.1%}", f"{covers:.1%}"] for name, bias, covers in years),
        ),
        markdown(
            ["A state that is", "Mean slope (its error)", "Covers 1", "Observed over expected"],
            slopes,
        ),
    ]
    print(text := "\n\n".join(tables))
    fill(ACCURACY, {"answers": text})


if __name__ == "__main__":
    main()
