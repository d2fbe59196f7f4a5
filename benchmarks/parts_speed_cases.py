"""One case of `parts_speed.py`, in a process of its own. It prints "name value" lines.

Usage: python parts_speed_cases.py TASK CASE [FILE]
"""

import os
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from parts_designs import DESIGNS, DYING, Design, fitter, study
from speed_cases import say, timed

import jaxmsm
from jaxmsm.fitting.runtime import numerics
from jaxmsm.results.at_maximum import fitted_point
from jaxmsm.results.subjects import data_of

CAV = jaxmsm.Model("1<->2, 2<->3, 1->4, 2->4, 3->4", exact=[4])


def fastest(run: Callable[[], Any], times: int = 3) -> float:
    return min(timed(run)[1] for _ in range(times))


def converged(run: Callable[[], Any]) -> Callable[[], None]:
    def checked() -> None:
        if not run().converged:
            raise SystemExit("The fit did not converge.")

    return checked


def cav() -> jaxmsm.Visits:
    return jaxmsm.Visits(Path(os.environ["JAXMSM_DATA"]) / "cav.csv", id="PTNUM", time="years")


def public(case: str, file: str) -> None:
    table = pd.read_csv(file)
    if case == "fev":
        state = np.select([table["fev"] == 999, ~table["ptnum"].duplicated()], [3, 1], np.nan)
        visits = jaxmsm.Visits(table.assign(state=state), id="ptnum", time="days")
        model = jaxmsm.Model(DYING, outcomes={"fev": "normal"})
        options = {"covariates": {"fev": "acute"}, "equal": [[f"fev in {k}: acute" for k in "12"]]}
    else:
        visits, model, options = jaxmsm.Visits(table, id="PTNUM", time="years"), CAV, {}
    if case == "errors_by_sex":
        model = jaxmsm.Model("1->2->3->4, 1->4, 2->4", exact=[4], misclassification="1<->2, 2<->3")
        options = {"covariates": {f"error {a}->{b}": "sex" for a, b in ("12", "21", "23", "32")}}

    def fit() -> Any:
        return jaxmsm.fit_piecewise(visits, model, **options)

    fitted = fit() if model is CAV else None
    run = {
        "simulate_cav": lambda: fitted.simulate(5000, visits=range(11), initial=1, seed=1),
        "draws": lambda: jaxmsm.bootstrap(
            fitted, 1000, method="normal", seed=1
        ).replicates.transition_matrix(0, 5),
    }.get(case, converged(fit))
    say(first=timed(run)[1], warm=fastest(run))


def beside_plain(case: str) -> None:
    table = study(DESIGNS[case], 2000, seed=1)
    part, plain = (converged(fitter(DESIGNS[case], table, plain)) for plain in (False, True))
    say(first=timed(part)[1], warm=fastest(part, 2), plain=fastest(plain, 4))


def growing(case: str, n: int) -> Callable[[], Any]:
    design = DESIGNS.get(case, Design("Markov"))
    table = study(design, n, seed=1)
    if case in DESIGNS:
        return converged(fitter(design, table))
    fallible = (table["state"] < 3) & (table["time"] > 0)
    wrong = fallible & (np.random.default_rng(1).random(len(table)) < 0.05)
    table["state"] = table["state"].mask(wrong, 3 - table["state"])
    model = jaxmsm.Model(DYING, misclassification="1<->2")
    return converged(fitter(design._replace(model=model), table))


def growth(case: str) -> None:
    small = growing(case, 10_000)
    say(small=fastest(small, 2), large=timed(growing(case, 100_000))[1])


def paths(_: str) -> None:
    fit = jaxmsm.fit_piecewise(cav(), CAV)
    options = {"visits": [0, 20], "initial": 1, "paths": True, "seed": 1}
    say(warm=timed(lambda: fit.simulate(1_000_000, **options))[1])


def gradient(_: str) -> None:
    fit = jaxmsm.fit_piecewise(cav(), CAV)
    density, slope = jaxmsm.log_density(fit), jax.jit(jax.grad(lambda x, density: density(x)))
    with numerics():
        point = fitted_point(fit, *data_of(fit, None))
        say(
            own=fastest(lambda: point.likelihood.at(point.vector, matrices=False), 50),
            density=fastest(lambda: slope(density.point, density).block_until_ready(), 50),
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    globals()[sys.argv[1]](*sys.argv[2:])
