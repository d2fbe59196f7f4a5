"""Time every public call that follows a fit, warm, against that fit, at three sizes.

python benchmarks/calls_speed.py         # run, or resume, and write a table of results/speed.md
python benchmarks/calls_speed.py 3000    # print the times for one size
"""

import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pages import SPEED, fill, markdown
from resuming import run_each
from speed_cases import timed
from speed_page import duration

import jaxmsm
from jaxmsm.simulation import RandomVisits, Weibull

ARROWS, SIZES = "1->2, 1->3, 2->3", (300, 3000, 30_000)
MODEL = jaxmsm.Model(ARROWS, exact=[3])
FITS: dict[str, Callable[[pd.DataFrame], Any]] = {
    "plain": lambda table: jaxmsm.fit_smooth(table, MODEL, covariates="x + z"),
    "parts": lambda table: jaxmsm.fit_piecewise(
        table,
        jaxmsm.Model(ARROWS, exact=[3], misclassification="2->1"),
        covariates="x + z",
        sojourn={2: "weibull"},
    ),
}
# The table lists the calls that take longer than their fit and this, at some size.
WORTH_LISTING = 0.25


def study(n: int, errors: dict[str, float] | None = None) -> pd.DataFrame:
    rng = np.random.default_rng(1)
    columns = {"x": rng.normal(size=n), "z": rng.integers(0, 2, n)}
    table = jaxmsm.simulate(
        MODEL, [Weibull(1.3, 7), 0.04, 0.15], n, visits=RandomVisits(6, 3, end=10), seed=rng,
        covariates=columns, effects={"1->2": {"x": 0.4, "z": -0.5}}, misclassification=errors,
    )  # fmt: skip
    return table.drop(columns="hidden_state", errors="ignore")


def calls(fit: Any, table: pd.DataFrame, folder: Path) -> dict[str, Callable[[], Any]]:
    one, people = fit.predict({"x": 1, "z": 0}), table.drop_duplicates("id")[["x", "z"]]
    early = table[table["time"] < 4]
    return {
        "summary": fit.summary,
        "estimates": fit.estimates,
        "coefficients": fit.coefficients,
        "effect": lambda: fit.effect("x"),
        "wald_test": lambda: jaxmsm.wald_test(fit, "x"),
        "state_probabilities": one.state_probabilities,
        "transition_probabilities": one.transition_probabilities,
        "cumulative_intensities": one.cumulative_intensities,
        "intensities": lambda: one.intensities([2, 5]),
        "intensity_ratio": lambda: one.intensity_ratio("2->3", "1->3"),
        "entry_probabilities": lambda: one.entry_probabilities(8),
        "expected_time": lambda: one.expected_time(8),
        "expected_entries": lambda: one.expected_entries(8),
        "life_expectancy": one.life_expectancy,
        "first_passage_time": lambda: one.first_passage_time(3),
        "next_state_probabilities": one.next_state_probabilities,
        "sojourn_times": lambda: one.sojourn_times(0),
        "sojourn_hazards": one.sojourn_hazards,
        "long_run_probabilities": one.long_run_probabilities,
        "contrast": lambda: jaxmsm.contrast(one, fit.predict()).state_probabilities([5]),
        "predict, for everyone": lambda: fit.predict(people).state_probabilities([5]),
        "derive": lambda: jaxmsm.derive(fit, lambda x: x.predict().transition_matrix(0, 5).iloc[0]),
        "forecast": lambda: jaxmsm.forecast(fit, early, [6, 8]),
        "log_likelihoods": lambda: jaxmsm.log_likelihoods(fit),
        "decode": lambda: jaxmsm.decode(fit),
        "influence": lambda: jaxmsm.influence(fit),
        "goodness_of_fit": lambda: jaxmsm.goodness_of_fit(fit),
        "prevalence": lambda: jaxmsm.prevalence(fit),
        "proportional_test": lambda: jaxmsm.proportional_test(fit),
        "simulate": fit.simulate,
        "save, load": lambda: (fit.save(folder / "fit"), jaxmsm.load(folder / "fit")),
        "write_report": lambda: jaxmsm.write_report(fit, folder / "report.html"),
        "markov_test†": lambda: jaxmsm.markov_test(fit),
        "validate, 2 folds†": lambda: jaxmsm.validate(fit, landmark=2, horizon=6, state=3, folds=2),
    }


def warm(run: Callable[[], Any]) -> float:
    """The second call's time. A first that takes long is not repeated: it hardly compiles."""
    first = timed(run)[1]
    return first if first > 20 else min(first, timed(run)[1])


def measure(kind: str, n: int) -> dict[str, float]:
    warnings.simplefilter("ignore")
    table = study(n, {"2->1": 0.05} if kind == "parts" else None)
    fit, found = FITS[kind](table), {}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        runs = {"fit": lambda: FITS[kind](table), **calls(fit, table, folder)}
        if kind == "plain":
            table.to_csv(folder / "visits.csv", index=False)
            flags = [
                "--model",
                ARROWS,
                "--exact",
                "3",
                "--method",
                "smooth",
                "--covariates",
                "x + z",
            ]
            command = [sys.executable, "-m", "jaxmsm", "fit", "visits.csv", "--out", "out", *flags]
            runs["the command†"] = lambda: subprocess.run(
                command, cwd=folder, check=True, capture_output=True
            )
        for call, run in runs.items():
            found[call] = warm(run)
            print(kind, n, call, duration(found[call]), flush=True)
    return found


def main() -> None:
    cases = [{"kind": kind, "n": n} for kind in FITS for n in SIZES]
    times = run_each("calls", measure, cases, jobs=1).set_index(["kind", "n"]).T
    ratios = times / times.loc["fit"]
    listed = ratios[((ratios > 1) & (times > WORTH_LISTING)).any(axis=1)]
    rows = [["The fit", *map(duration, times.loc["fit"])]]
    rows += [
        [call, *("" if np.isnan(x) else f"{x:.1f}" for x in row)] for call, row in listed.iterrows()
    ]
    text = markdown(["", *(f"{kind}, {n:,}" for kind, n in times)], rows)
    others = f"The other {len(times) - len(rows)} calls take less than their fit"
    text += f"\n\n{others}, or than {duration(WORTH_LISTING)}."
    fill(SPEED, {"calls": text})


if __name__ == "__main__":
    if sys.argv[1:]:
        for kind in FITS:
            measure(kind, int(sys.argv[1]))
    else:
        main()
