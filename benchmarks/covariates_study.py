"""Measure smooth effects, the ridge, `proportional_test` and imputation against known truths.

python benchmarks/covariates_study.py    # run, or resume, and write a table of results/accuracy.md
"""

import argparse
import warnings
from typing import Any

import numpy as np
import pandas as pd
from pages import ACCURACY, fill, markdown
from resuming import run_each

import jaxmsm
from jaxmsm.simulation import RandomVisits, Weibull

MODEL = jaxmsm.Model("1->2, 1->3, 2->3", exact=[3])
HAZARDS, STUDIES, N = [Weibull(1.3, 7), 0.04, 0.15], 200, 1000
POINTS, TIMES = np.linspace(-1.8, 1.8, 10), np.linspace(0.5, 8.5, 9)
TRUTH = {"1->2: x": 0.5, "1->2: g[T.yes]": -0.7, "2->3: x": 0.4}


def study(rng: np.random.Generator, hazards: list[Any] = HAZARDS, n: int = N, **more: Any) -> Any:
    return jaxmsm.simulate(MODEL, hazards, n, visits=RandomVisits(6, 3, end=10), seed=rng, **more)


def covered(table: pd.DataFrame, truth: np.ndarray) -> float:
    return float(
        ((table["ci_lower"] <= np.exp(truth)) & (np.exp(truth) <= table["ci_upper"])).mean()
    )


def curves(rng: np.random.Generator) -> dict[str, float]:
    """A U on falling ill, a straight line on dying after it, and no effect on dying before."""
    x = rng.uniform(-2, 2, N)
    table = study(rng, covariates={"x": x}, effects={"1->2": 0.3 * x**2 - 0.4, "2->3": 0.4 * x})
    fit = jaxmsm.fit_smooth(table, MODEL, covariates="s(x)")
    ratios = fit.effect("x", POINTS, reference=0).query("to_state == 2")
    return {
        "U": covered(ratios, 0.3 * POINTS**2),
        "straight": fit.smoothness()["edf"].iloc[-1],
        "none": jaxmsm.wald_test(fit, "1->3: s(x)*").p_value,
    }


def fading(rng: np.random.Generator) -> dict[str, float]:
    """The log hazard ratio on falling ill is exp(-t / 3)."""
    grid = np.linspace(0, 12, 2401)
    total = np.append(0, np.cumsum(0.12 * np.exp(np.exp(-(grid[1:] + grid[:-1]) / 6)) * grid[1]))
    arms = 0.12, lambda times: np.interp(times, grid, total)
    each = (study(rng, [hazard, *HAZARDS[1:]], N // 2).assign(x=k) for k, hazard in enumerate(arms))
    table = pd.concat(each).eval("id = 2 * id + x")
    fit = jaxmsm.fit_smooth(table, MODEL, covariates={"1->2": "s(time, by=x)"})
    plain = jaxmsm.fit_smooth(table, MODEL, covariates={"1->2": "x"})
    return {
        "fading": covered(fit.effect("x", 1, reference=0, at={"time": TIMES}), np.exp(-TIMES / 3)),
        "power": jaxmsm.proportional_test(plain)["p_value"].item(),
    }


def proportional(rng: np.random.Generator) -> dict[str, list[float]]:
    columns = {"x": rng.normal(size=N), "b": rng.integers(0, 2, N)}
    table = study(
        rng, covariates=columns, effects={"1->2": {"x": 0.5, "b": -0.5}, "2->3": {"x": 0.4}}
    )
    fit = jaxmsm.fit_smooth(table, MODEL, covariates="x + b")
    return {"size": jaxmsm.proportional_test(fit)["p_value"].tolist()}


def ridge(rng: np.random.Generator) -> dict[str, float]:
    """Thirty covariates with effects of about 0.08. Both fits are scored on 1,000 new subjects."""
    names = [f"x{k}" for k in range(30)]
    effects = {"1->2": dict(zip(names, rng.normal(0, 0.08, 30), strict=True))}
    fitted, held_out = (
        study(
            rng,
            n=n,
            covariates=pd.DataFrame(rng.normal(size=(n, 30)), columns=names),
            effects=effects,
        )
        for n in (N // 2, N)
    )
    shrunk, plain = (
        jaxmsm.log_likelihoods(
            jaxmsm.fit_piecewise(fitted, MODEL, covariates={"1->2": text}), held_out
        ).sum()
        for text in (f"ridge({' + '.join(names)})", " + ".join(names))
    )
    return {"gain": shrunk - plain}


def missing(rng: np.random.Generator) -> dict[str, list[float]]:
    """x is mostly missing for those seen ill if g is yes, and for the others if it is no."""
    g = rng.random(N) < 0.5
    x = rng.normal(size=N) + 0.5 * g
    effects = {"1->2": 0.5 * x - 0.7 * g, "2->3": 0.4 * x}
    columns = {"x": x, "g": np.where(g, "yes", "no")}
    table = study(rng, [0.15, 0.04, 0.15], covariates=columns, effects=effects)
    ill = (table["state"] == 2).groupby(table["id"]).any().to_numpy()
    lost = rng.random(N) < np.where(ill == g, 0.65, 0.23)
    table["x"] = table["x"].mask(lost[table["id"] - 1])
    formulas = {"1->2": "x + g", "2->3": "x"}
    tables = jaxmsm.impute(
        table, MODEL, formulas, 10, seed=rng.integers(2**31), estimator=jaxmsm.fit_piecewise
    )
    pooled = jaxmsm.pool(jaxmsm.fit_piecewise(x, MODEL, covariates=formulas) for x in tables)
    dropped = jaxmsm.fit_piecewise(table, MODEL, covariates=formulas, missing="drop")
    found = {"lost": lost.mean()}
    for name, fit in {"pooled": pooled, "dropped": dropped}.items():
        rows, truth = fit.estimates().set_index("name").loc[[*TRUTH]], [*TRUTH.values()]
        found[name] = (rows["estimate"] / truth - 1).tolist()
        found[f"{name} covers"] = (
            (rows["ci_lower"] <= truth) & (rows["ci_upper"] >= truth)
        ).tolist()
    return found


DESIGNS = {design.__name__: design for design in (curves, fading, proportional, ridge, missing)}


def one_study(design: str, seed: int) -> dict[str, Any]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # A fit with no interval counts as a miss.
        return DESIGNS[design](np.random.default_rng([42, seed]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--jobs", type=int, default=-1)
    cases = [{"design": design, "seed": seed} for design in DESIGNS for seed in range(STUDIES)]
    rows = run_each("covariates", one_study, cases, parser.parse_args().jobs)
    found = {name: np.array(column.dropna().tolist()) for name, column in rows.items()}
    results = {
        "Mean coverage of a U-shaped effect, `s(x)`": f"{found['U'].mean():.1%}",
        "Mean coverage of a fading effect, `s(time, by=x)`": f"{found['fading'].mean():.1%}",
        "A line's degrees of freedom: median, 90th percentile": "{:.2f}, {:.2f}".format(
            *np.quantile(found["straight"], [0.5, 0.9])
        ),
        "`wald_test` rejects a curve with no effect, at 5%": f"{(found['none'] < 0.05).mean():.1%}",
        "`proportional_test` rejects a true model, at 5%": f"{(found['size'] < 0.05).mean():.1%}",
        "It rejects the fading effect": f"{(found['power'] < 0.05).mean():.1%}",
        "`ridge` of 30 weak covariates predicts better": f"{(found['gain'] > 0).mean():.1%}",
    }
    names = "pooled", "pooled covers", "dropped", "dropped covers"
    columns = [
        map(("{:.1%}" if "covers" in x else "{:+.1%}").format, found[x].mean(axis=0)) for x in names
    ]
    header = [
        f"With {found['lost'].mean():.0%} of x missing",
        "Bias, pooled",
        "Coverage",
        "Bias, dropped",
        "Coverage",
    ]
    text = "\n\n".join(
        [
            markdown(["", "Result"], map(list, results.items())),
            markdown(header, map(list, zip(TRUTH, *columns, strict=True))),
        ]
    )
    print(text)
    fill(ACCURACY, {"covariates": text})


if __name__ == "__main__":
    main()
