"""Try `fit_smooth` against known truths: its error beside `fit`'s, and its intervals' coverage.

python benchmarks/smooth_study.py    # run, or resume, and write the tables of results/accuracy.md
"""

import argparse
import warnings
from itertools import product
from typing import Any

import hazard_shapes
import numpy as np
import pandas as pd
from cox_inference import EFFECTS, MODEL
from pages import ACCURACY, fill, markdown
from resuming import run_each
from simulation_study import SCENARIOS

import jaxmsm
from jaxmsm.simulation import RandomVisits, Weibull, scenario, truth

# The times of the paper's study, less 0, where every estimate is right.
TIMES = np.arange(1, 151) / 10
SIZES, DATED_SIZES, SHAPE_SIZES = (100, 500), (200, 500), (300, 3000)
# Falling and rising, and none of them the Gompertz that the penalty leans to.
DATED_HAZARDS = [Weibull(1.5, 10), Weibull(1.2, 20), Weibull(0.9, 8)]
QUANTITIES = {
    "intensities": "Intensities",
    "cumulative_intensities": "Cumulative intensities",
    "transition_probabilities": "Probabilities",
}


def probabilities(fit: Any) -> pd.DataFrame:
    return fit.transition_probabilities(TIMES, start=0, from_state=1, extrapolate=True)


def covered(table: pd.DataFrame, true: Any) -> float:
    """Give the share of the intervals that hold the truth. A missing interval does not."""
    true = np.ravel(true)
    return float(((table["ci_lower"] <= true) & (true <= table["ci_upper"])).mean())


def of_scenario(name: str, n: int, replicate: int) -> dict[str, Any]:
    number, n_visits = SCENARIOS[name]
    visits = scenario(number, n, [number, n_visits, n, replicate], n_visits=n_visits)
    true = truth(number)
    wanted = probabilities(true)["estimate"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Failures to converge are counted.
        smooth = jaxmsm.fit_smooth(visits, true.model)
        steps = jaxmsm.fit(visits, true.model, starts=1)
    table = probabilities(smooth)
    cumulative = true.cumulative_intensities(TIMES)["estimate"]
    return {
        "converged": smooth.converged,
        "smooth": (table["estimate"] - wanted).round(6).tolist(),
        "steps": (probabilities(steps)["estimate"] - wanted).round(6).tolist(),
        "transition_probabilities": covered(table, wanted),
        "cumulative_intensities": covered(smooth.cumulative_intensities(TIMES), cumulative),
    }


def true_probabilities() -> np.ndarray:
    """Integrate over the time of falling ill, for a subject whose covariates are zero."""
    from scipy.integrate import quad

    ill, dead, later = DATED_HAZARDS

    def falls_ill_and_lives(u: float, time: float) -> float:
        return ill.shape / u * ill(u) * np.exp(later(u) - later(time) - ill(u) - dead(u))

    healthy = np.exp(-ill(TIMES) - dead(TIMES))
    sick = np.array([quad(falls_ill_and_lives, 0, time, (time,))[0] for time in TIMES])
    return np.transpose([healthy, sick, 1 - healthy - sick])


def with_dated_deaths(n: int, replicate: int) -> dict[str, Any]:
    rng, model = np.random.default_rng([n, replicate]), jaxmsm.Model(MODEL, exact=[3])
    covariates = pd.DataFrame({"binary": rng.integers(0, 2, n), "normal": rng.normal(size=n)})
    options = {"visits": RandomVisits(6, 4.4, end=15), "covariates": covariates, "effects": EFFECTS}
    visits = jaxmsm.simulate(model, DATED_HAZARDS, n, seed=rng, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Failures to converge are counted.
        fit = jaxmsm.fit_smooth(visits, model, covariates="binary + normal")
    subject = fit.predict({"binary": 0, "normal": 0})
    cumulative = np.transpose([hazard(TIMES) for hazard in DATED_HAZARDS])
    rates = cumulative * [hazard.shape for hazard in DATED_HAZARDS] / TIMES[:, None]
    row = {
        "converged": fit.converged,
        "intensities": covered(subject.intensities(TIMES), rates),
        "cumulative_intensities": covered(subject.cumulative_intensities(TIMES), cumulative),
        "transition_probabilities": covered(probabilities(subject), true_probabilities()),
    }
    for one in fit.coefficients().itertuples():
        name = f"{one.from_state}->{one.to_state}"
        true = EFFECTS[name][one.term]
        row[f"error {name} {one.term}"] = one.estimate - true
        row[f"covers {name} {one.term}"] = one.ci_lower <= np.exp(true) <= one.ci_upper
    return row


def of_shape(name: str, exact: bool, n: int, replicate: int) -> dict[str, Any]:
    (table, model), (start, times, true) = (
        hazard_shapes.study(name, n, exact, replicate),
        hazard_shapes.truth(name),
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        smooth, steps = (
            fit.transition_probabilities(times, start=start, extrapolate=True).query(
                "to_state == 1"
            )
            for fit in (jaxmsm.fit_smooth(table, model), jaxmsm.fit(table, model, starts=1))
        )
    return {
        "smooth": (smooth["estimate"] - true).round(6).tolist(),
        "steps": (steps["estimate"] - true).round(6).tolist(),
        "std_error": smooth["std_error"].round(6).tolist(),
        "coverage": covered(smooth, true),
    }


def shape_table(rows: pd.DataFrame) -> str:
    lines = []
    for (name, exact, n), own in rows.groupby(["name", "exact", "n"], sort=False):
        ratios = np.array(own["std_error"].tolist()) / np.std(
            own["smooth"].tolist(), axis=0, ddof=1
        )
        errors = (f"{mean_rmse(own[kind]):.4f}" for kind in ("steps", "smooth"))
        checks = f"{own['coverage'].mean():.1%}", f"{np.quantile(ratios, 0.95):.1f}"
        lines.append([name, "exactly" if exact else "at visits", f"{n:,}", *errors, *checks])
    header = ["Hazard", "Seen", "Subjects", "RMSE of `fit`", "RMSE of `fit_smooth`", "Coverage"]
    return markdown([*header, "Standard error over spread, 95th percentile"], lines)


def mean_rmse(errors: pd.Series) -> float:
    """Average the RMSE over times and probabilities, as for the paper's study."""
    return float(np.sqrt(np.mean(np.square(errors.tolist()), axis=0)).mean())


def scenario_table(rows: pd.DataFrame) -> str:
    lines = []
    for (name, n), own in rows.groupby(["name", "n"]):
        steps, smooth = (mean_rmse(own[kind]) for kind in ("steps", "smooth"))
        coverage = own[["transition_probabilities", "cumulative_intensities"]].mean()
        errors = [f"{steps:.4f}", f"{smooth:.4f}", f"{1 - smooth / steps:.0%}"]
        count = f"{own['converged'].sum()} of {len(own)}"
        lines.append([name, n, count, *errors, *(f"{share:.1%}" for share in coverage)])
    header = ["Scenario", "Subjects", "Converged", "RMSE of `fit`", "RMSE of `fit_smooth`"]
    return markdown([*header, "Lower by", "Coverage: probabilities", "Coverage: cumulative"], lines)


def dated_table(rows: pd.DataFrame) -> str:
    sizes = [own for _, own in rows.groupby("n")]
    lines = [["Converged", *(f"{own['converged'].sum()} of {len(own)}" for own in sizes)]]
    for name, term in ((name, term) for name, terms in EFFECTS.items() for term in terms):
        key = f"{name} {term}"
        cells = [
            f"{own[f'covers {key}'].mean():.1%} ({own[f'error {key}'].median():+.3f})"
            for own in sizes
        ]
        lines.append([f"{term} on {name}, truly {EFFECTS[name][term]:g}", *cells])
    lines += [
        [text, *(f"{own[key].mean():.1%}" for own in sizes)] for key, text in QUANTITIES.items()
    ]
    return markdown(["", *(f"{n} subjects" for n in DATED_SIZES)], lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--jobs", type=int, default=-1)
    jobs = parser.parse_args().jobs
    dated = [{"n": n, "replicate": k} for k, n in product(range(300), DATED_SIZES)]
    cases = product(range(100), SCENARIOS, SIZES)
    scenarios = [{"name": name, "n": n, "replicate": k} for k, name, n in cases]
    shapes = product(range(50), hazard_shapes.SHAPES, (True, False), SHAPE_SIZES)
    shaped = [{"name": x, "exact": exact, "n": n, "replicate": k} for k, x, exact, n in shapes]
    tables = {
        "shapes": shape_table(run_each("smooth_shapes", of_shape, shaped, jobs)),
        "dated": dated_table(run_each("smooth_dated", with_dated_deaths, dated, jobs)),
        "scenarios": scenario_table(run_each("smooth_scenarios", of_scenario, scenarios, jobs)),
    }
    print(*tables.values(), sep="\n\n")
    fill(ACCURACY, tables)


if __name__ == "__main__":
    main()
