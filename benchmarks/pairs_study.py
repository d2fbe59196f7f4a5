"""Try every pair of parts on a study that is drawn without the package.

Subjects enter late, and a treatment that starts at a planned visit hastens illness. The tests run a
few of the pairs.

    python benchmarks/pairs_study.py    # run, or resume, and write its table of results/accuracy.md
"""

import argparse
import warnings
from collections.abc import Collection, Iterator
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from pages import ACCURACY, fill, markdown
from resuming import run_each
from scipy.stats import norm

import jaxmsm

ONSET, DEATH, LATER_DEATH, EFFECT = 0.2, 0.04, 0.2, 0.5
SHAPE, SD, SHARE, ILL_AT_FIRST, ERRORS, CHOSEN = 1.5, 0.6, 0.3, 0.25, (0.06, 0.12), (0.3, 1.0)
RATES = {"1->2: rate": ONSET, "1->3: rate": DEATH, "2->3: rate": LATER_DEATH, "1->2: x": EFFECT}
TRUTHS = {
    "stay": {"stay in 2: shape": SHAPE},
    "visits": {"visits in 1: rate": CHOSEN[0], "visits in 2: rate": CHOSEN[1]},
    "frailty": {"frailty: sd": SD},
    "stayers": {"stayers: share": SHARE},
    "errors": {"error 1->2": ERRORS[0], "error 2->1": ERRORS[1]},
    "outcome": {"y in 1: mean": 2.0, "y in 2: mean": 4.0, "y in 1: sd": 1.0, "y in 2: sd": 1.0},
    "began": {},
    "exact stay": {"stay in 2: shape": SHAPE},
    "own frailty": {"frailty: sd": SD},
    "first state": {"first state 2": ILL_AT_FIRST},
}
# A dated entry cannot be misread, and nobody knows for how long the first ill have been so.
CLASHES = {
    "exact stay": ["stay", "errors", "first state"],
    "own frailty": ["frailty"],
    "first state": ["stay", "began"],
}
PAIRS = [
    f"{one} + {other}"
    for one, other in combinations(TRUTHS, 2)
    if one not in CLASHES.get(other, []) and other not in CLASHES.get(one, [])
]
SUBJECTS, IN_A_CENTRE, GAP, PLANNED, TIMES = 800, 20, 1.5, 7, [2, 4, 6, 8]
# What each figure must stay under. The limit of 4 standard errors allows for some 500 of them.
LIMITS = {"truth": 4.0, "refit": 4.0, "outside": 0.5, "forecast": 3e-4, "renamed": 3e-4}
Row = dict[str, Any]


def history(parts: Collection[str], risk: float, rng: np.random.Generator) -> Iterator[Row]:
    """Give one subject's rows, or none if they die before they enter."""
    entry = rng.uniform(0, 3)
    planned = entry + GAP * np.arange(PLANNED)
    treated = np.append(planned, np.inf)[min(rng.geometric(0.2) - 1, PLANNED)]
    start = 0.0 if "began" in parts else entry
    # The hazard of illness is higher from the treatment on, or throughout if it came by entry.
    wait = rng.exponential() / (ONSET * risk)
    untreated = 0.0 if treated == entry else min(wait, treated - start)
    ill = start + untreated + (wait - untreated) / np.exp(EFFECT)
    if "stayers" in parts and rng.random() < SHARE:
        ill = np.inf
    if "first state" in parts and rng.random() < ILL_AT_FIRST:
        ill = start
    dead = start + rng.exponential() / (DEATH * risk)
    if ill < dead:
        shape = SHAPE if "stay" in parts or "exact stay" in parts else 1.0
        dead = ill + (rng.exponential() / risk) ** (1 / shape) / LATER_DEATH
    if dead <= entry:
        if "frailty" in parts:  # The model takes a centre's size to say nothing of its frailty.
            yield from history(parts, risk, rng)
        return
    chosen = np.zeros(0)
    if "visits" in parts:
        span = planned[-1] - entry
        chosen = rng.uniform(entry, planned[-1], rng.poisson(CHOSEN[1] * span))
        chosen = chosen[(chosen > ill) | (rng.random(len(chosen)) < CHOSEN[0] / CHOSEN[1])]
    if "exact stay" in parts and entry < ill < min(dead, planned[-1]):
        yield {"time": ill, "state": 2, "x": int(ill >= treated), "planned": False}
    for time in np.sort(np.append(planned, chosen)):
        if time > dead:
            yield {"time": dead, "state": 3, "x": int(dead >= treated), "planned": False}
            return
        state = 1 + int(time >= ill)
        certain = time == entry and "began" not in parts and "first state" not in parts
        doubtful = "errors" in parts and not certain
        shown = 3 - state if doubtful and rng.random() < ERRORS[state - 1] else state
        named = "outcome" not in parts or time == entry or rng.random() < 0.5
        yield {
            "time": time,
            "state": shown if named else None,
            "x": int(time >= treated),
            "planned": time in planned,
            "y": rng.normal(2 * state),
        }


def study(parts: Collection[str], seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    of_centres = rng.normal(0, SD * ("frailty" in parts), SUBJECTS // IN_A_CENTRE)
    own = rng.normal(0, SD * ("own frailty" in parts), SUBJECTS)
    risks = np.exp(of_centres.repeat(IN_A_CENTRE) + own)
    return pd.DataFrame(
        {"id": k, "centre": k // IN_A_CENTRE} | row
        for k in range(SUBJECTS)
        for row in history(parts, risks[k], rng)
    ).sort_values(["id", "time"])


def fitted(
    parts: Collection[str], visits: Any, names: tuple[str, ...] = ("id", "x", "y", "centre")
) -> Any:
    subject, x, y, centre = names
    model = jaxmsm.Model(
        "1->2, 1->3, 2->3",
        exact=[2, 3] if "exact stay" in parts else [3],
        misclassification="1<->2" if "errors" in parts else None,
        outcomes={y: "normal"} if "outcome" in parts else None,
    )
    options: dict[str, Row] = {
        "stay": {"sojourn": {2: "weibull"}},
        "visits": {"informative_visits": True},
        "frailty": {"frailty": centre},
        "stayers": {"stayers": ["1->2"]},
        "began": {"began": (1, 0)},
        "exact stay": {"sojourn": {2: "weibull"}},
        "own frailty": {"frailty": subject},
        "first state": {"first_state": "estimate"},
    }
    asked = {name: value for part in parts for name, value in options.get(part, {}).items()}
    return jaxmsm.fit_piecewise(visits, model, covariates={"1->2": x}, **asked)


def distance(fit: Any, values: dict[str, float]) -> float:
    """Give the most standard errors by which a fit misses some values, in logs where it can."""
    found = fit.estimates().set_index("name").loc[list(values)]
    if not fit.converged or (found["status"] != "ok").any():
        return np.inf
    table = found[["estimate", "ci_lower", "ci_upper"]].assign(value=list(values.values()))
    positive = ~table.index.str.endswith((": x", ": mean"))
    table[positive] = np.log(table[positive])
    errors = (table["ci_upper"] - table["ci_lower"]) / (2 * norm.ppf(0.975))
    return float(((table["estimate"] - table["value"]) / errors).abs().max())


def forecast_gap(parts: Collection[str], fit: Any) -> float:
    """Compare the likelihood's forward pass from one certain visit with the fit's curves."""
    states = [1] if {"stay", "exact stay"} & {*parts} and "began" not in parts else [1, 2]
    rows = {"id": states, "time": 2.0, "state": states, "x": 1, "centre": "new", "y": np.nan}
    table = pd.DataFrame(rows | {"planned": True, "sure": True})
    # Two new subjects of one centre would inform each other.
    table["centre"] += table["id"].astype(str)
    visits = jaxmsm.Visits(table, scheduled="planned", true_state="sure")
    found = jaxmsm.forecast(fit, visits, 7, hold=True)["estimate"]
    curves = fit.predict({"x": 1}).transition_probabilities(7, start=2, from_state=states)
    return float(np.abs(found - curves["estimate"]).max())


def renamed_gap(parts: Collection[str], table: pd.DataFrame, fit: Any) -> float:
    """Fit the study in months, with other names for its columns, and compare the curves."""
    names = {"id": "person", "time": "month", "state": "stage", "planned": "booked"}
    names |= {"x": "rate", "y": "shape", "centre": "share"}
    other = table.assign(time=12 * table["time"]).rename(columns=names)
    visits = jaxmsm.Visits(other, id="person", time="month", state="stage", scheduled="booked")
    again = fitted(parts, visits, ("person", "rate", "shape", "share")).predict({"rate": 1})
    columns = ["estimate", "std_error"]
    in_years = fit.predict({"x": 1}).transition_probabilities(7, start=2)[columns]
    in_months = again.transition_probabilities(84, start=24)[columns]
    return float(np.abs(in_years - in_months).to_numpy().max())


def measure(pair: str) -> Row:
    parts = pair.split(" + ")
    truth = RATES | {name: value for part in parts for name, value in TRUTHS[part].items()}
    table = study(parts, PAIRS.index(pair))
    with warnings.catch_warnings(action="ignore"):
        fit = fitted(parts, jaxmsm.Visits(table, scheduled="planned"))
        own = fit.simulate(seed=1)
        refit = fitted(
            parts, jaxmsm.Visits(own, scheduled="scheduled" if "scheduled" in own else None)
        )
        counts = jaxmsm.prevalence(fit, TIMES, level=0.999)
        inside = counts["observed"].between(counts["ci_lower"], counts["ci_upper"])
        return {
            "truth": distance(fit, truth),
            "refit": distance(refit, fit.estimates().set_index("name")["estimate"].to_dict()),
            "outside": int((~inside).sum()),
            "forecast": forecast_gap(parts, fit),
            "renamed": renamed_gap(parts, table, fit),
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=-1)
    found = run_each("pairs", measure, [{"pair": x} for x in PAIRS], parser.parse_args().jobs)
    print(found.assign(passes=(found[list(LIMITS)] < pd.Series(LIMITS)).all(axis=1)).to_string())
    labels = {
        "truth": "The fit, from the truth, in standard errors",
        "refit": "A refit of its own simulation, from the fit, in standard errors",
        "forecast": "A forecast from one visit, from `predict`",
        "renamed": "Curves and their errors, after a change of names and of the unit of time",
    }
    rows = [[label, f"{found[name].max():.2g}"] for name, label in labels.items()]
    outside = f"{found['outside'].sum()} of {3 * len(TIMES) * len(found)} in all"
    rows.append(["Counts of `prevalence` outside their 99.9% bands", outside])
    table = markdown(["", f"Worst of {len(found)} pairs"], rows)
    fill(ACCURACY, {"pairs": table})


if __name__ == "__main__":
    main()
