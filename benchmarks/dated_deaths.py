"""Measure the bias of `fit` where deaths are dated and their origin is not seen.

python benchmarks/dated_deaths.py      # run, or resume, and write the table into the manual
"""

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from pages import ACCURACY, fill, markdown

import jaxmsm
from jaxmsm.simulation import RandomVisits, ScheduledVisits

HERE = Path(__file__).parent
ILLNESS_DEATH = jaxmsm.Model("healthy->ill, healthy->dead, ill->dead", exact=["dead"])
TWO_STAGES = jaxmsm.Model(
    "healthy->mild, mild->ill, healthy->dead, mild->dead, ill->dead", exact=["dead"]
)
VISITS = RandomVisits(6, 4.4, end=15)
# Subjects, data sets, and share_knots.
RUNS = ((2_000, 200, "auto"), (20_000, 60, "auto"), (2_000, 10, None))


def constant(rate: float) -> Callable[[np.ndarray], np.ndarray]:
    return lambda times: rate * times


def gompertz(rate: float, growth: float) -> Callable[[np.ndarray], np.ndarray]:
    return lambda times: rate * np.expm1(growth * times) / growth


def late_entry(rng: np.random.Generator, n: int) -> np.ndarray:
    return VISITS(rng, n) + rng.uniform(0, 10, (n, 1))


class Design(NamedTuple):
    """A truth, and the period over which its cumulative intensities are compared."""

    hazards: list[Callable[[np.ndarray], np.ndarray]]
    visits: Any = VISITS
    period: tuple[float, float] = (0, 10)
    model: jaxmsm.Model = ILLNESS_DEATH


CONSTANT = [constant(0.1), constant(0.05), constant(0.2)]
AGEING = [gompertz(0.03, 0.12), gompertz(0.02, 0.1), gompertz(0.08, 0.1)]
DESIGNS = {
    "Constant": Design(CONSTANT),
    "Constant, delayed entry": Design(CONSTANT, late_entry, (3, 15)),
    "Ageing": Design(AGEING),
    "Ageing, delayed entry": Design(AGEING, late_entry, (3, 15)),
    "Ratio of deaths from 10 to 1": Design(
        [constant(0.1), gompertz(0.025, 0.15), gompertz(0.25, -0.08)]
    ),
    "Visits in waves": Design(CONSTANT, ScheduledVisits(np.arange(0, 13, 2), 0.25), (2.25, 10.25)),
    "Three origins": Design(
        [constant(rate) for rate in (0.15, 0.2, 0.04, 0.1, 0.3)], model=TWO_STAGES
    ),
}


def relative_errors(name: str, n: int, share_knots: Any, seed: int) -> dict[str, float]:
    hazards, schedule, period, model = DESIGNS[name]
    visits = jaxmsm.simulate(model, hazards, n, visits=schedule, seed=[n, seed])
    with warnings.catch_warnings():
        # Failures to converge are counted in the table.
        warnings.simplefilter("ignore")
        fit = jaxmsm.fit(visits, model, share_knots=share_knots, progress=False)
    within = (period[0] < fit.times[1:]) & (fit.times[1:] <= period[1])
    truth = [np.diff(hazard(np.array(period)))[0] for hazard in hazards]
    errors = fit.jump_array[within].sum(axis=0) / truth - 1
    names = [f"{source}→{target}" for source, target in model.transitions]
    return {"certified": fit.kkt.satisfied, **dict(zip(names, errors, strict=True))}


def study(folder: Path, name: str, n: int, count: int, share_knots: Any, jobs: int) -> pd.DataFrame:
    """Fit the data sets that the folder does not have yet."""
    path = folder / f"{name} {n} {share_knots}.csv"
    done = pd.read_csv(path) if path.exists() else pd.DataFrame()
    while len(done) < count:
        seeds = range(len(done), min(len(done) + 20, count))
        rows = Parallel(jobs)(delayed(relative_errors)(name, n, share_knots, s) for s in seeds)
        done = pd.concat([done, pd.DataFrame(rows)], ignore_index=True)
        done.to_csv(path.with_suffix(".tmp"), index=False)
        path.with_suffix(".tmp").replace(path)
    return done[:count]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--work", type=Path, default=HERE / "work" / "dated_deaths")
    args = parser.parse_args()
    args.work.mkdir(parents=True, exist_ok=True)

    rows, certified = [], []
    for name, design in DESIGNS.items():
        found = [study(args.work, name, *run, args.jobs) for run in RUNS]
        certified += [table.pop("certified") for table in found]
        label = "{}, {:g} to {:g}".format(name, *design.period)
        for move in found[0]:
            cells = (f"{100 * t[move].mean():+.1f} ± {100 * t[move].sem():.1f}" for t in found)
            rows.append([label, move, *cells])
            label = ""
    header = [f"{'Tied' if knots else 'Untied'}, {n:,}" for n, _, knots in RUNS]
    counts, flags = [count for _, count, _ in RUNS], pd.concat(certified)
    text = (
        f"{markdown(['Design and period', 'Transition', *header], rows)}\n\n"
        "Each figure is the mean error in the cumulative intensity over the period, as a "
        "percentage of the truth, with its standard error. The columns have "
        f"{counts[0]}, {counts[1]} and {counts[2]} data sets of that many subjects, fitted with "
        f"the defaults but for `share_knots`. {flags.sum():,} of the {flags.size:,} fits were "
        "certified, and all are counted."
    )
    print(text)
    fill(ACCURACY, {"dated_deaths": text})


if __name__ == "__main__":
    main()
