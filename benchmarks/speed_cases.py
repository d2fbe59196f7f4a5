"""The jaxmsm side of the speed benchmark. Each case runs in a process of its own.

Usage: python speed_cases.py CASE [ARGUMENT]...   It prints its figures as "name value" lines.
"""

import sys
import time
import warnings
from collections.abc import Callable
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from cox_inference import illness_death

import jaxmsm
from jaxmsm.simulation import RandomVisits, Weibull, scenario, truth

ONE_EVENT = "at_risk->event"
DYING = jaxmsm.Model("1->2, 1->3, 2->3", exact=[3])


def say(**figures: Any) -> None:
    for name, value in figures.items():
        print(name, value, flush=True)


def timed(run: Callable[[], Any]) -> tuple[Any, float]:
    started = time.perf_counter()
    return run(), time.perf_counter() - started


def measure(run: Callable[[], Any]) -> Any:
    """Time a first call, which compiles, and the fastest of up to three later ones."""
    fit, first = timed(run)
    times: list[float] = []
    # After minutes of computing, the seconds of compiling are not worth a second run.
    while first < 120 and len(times) < 3 and sum(times) < 10:
        fit = None  # So that the peak memory is that of one fit.
        fit, seconds = timed(run)
        times.append(seconds)
    violation = fit.history["kkt_violation"].iloc[-1]
    warm = min(times, default=first)
    say(first=first, warm=warm, log_likelihood=fit.log_likelihood, kkt=violation)
    say(iterations=fit.n_iter, device=fit.device.replace(" ", "_"))
    return fit


def one_event_table(n: int) -> pd.DataFrame:
    """Weibull times with two covariates, bracketed by four visits at distinct times."""
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"binary": rng.integers(0, 2, n), "normal": rng.normal(size=n)})
    ratios = np.exp(0.5 * table["binary"] + 0.3 * table["normal"]).to_numpy()
    event = (5 * rng.weibull(2, n) / np.sqrt(ratios))[:, None]
    visits = rng.uniform(0, 4.4, (n, 4)).cumsum(axis=1)
    return table.assign(
        left=np.where(visits < event, visits, 0).max(axis=1),
        right=np.where(visits >= event, visits, np.inf).min(axis=1),
    )


def dying_study(n: int) -> pd.DataFrame:
    """An illness-death study with dated deaths, a binary covariate x and a normal one z."""
    rng = np.random.default_rng(1)
    columns = {"x": rng.integers(0, 2, n), "z": rng.normal(size=n)}
    options = {"visits": RandomVisits(6, 3, end=10), "effects": {"1->2": {"x": 0.5}}, "seed": rng}
    hazards = [Weibull(1.5, 8), 0.07, Weibull(1.2, 5)]
    return jaxmsm.simulate(DYING, hazards, n, covariates=columns, **options)


def write_one_event(n: str, path: str) -> None:
    one_event_table(int(n)).to_csv(path, index=False)


def intervals(table: pd.DataFrame) -> jaxmsm.Visits:
    return jaxmsm.Visits.from_intervals(table, left="left", right="right")


def panel(path: str, model: str, method: str) -> None:
    table = pd.read_csv(path)
    measure(lambda: jaxmsm.fit(table, model, method=method, starts=1))


def bootstrap(path: str, model: str) -> None:
    fit = jaxmsm.fit(pd.read_csv(path), model, starts=1)
    resampled, seconds = timed(lambda: jaxmsm.bootstrap(fit, 200, seed=0, n_jobs=1))
    say(warm=seconds, unconverged=(~resampled.replicates.converged).sum())


def one_event(path: str) -> None:
    table = pd.read_csv(path)
    measure(lambda: jaxmsm.fit(intervals(table), ONE_EVENT, starts=1))


def certify_masses(path: str, masses: str) -> None:
    """Give the KKT violation of another program's distribution of one event's time."""
    table = pd.read_csv(masses)
    jumps = table["mass"] / table["mass"][::-1].cumsum()
    start = table.assign(from_state="at_risk", to_state="event", estimate=jumps)
    start = start[np.isfinite(start["time"]) & (start["mass"] > 0)]
    fit = jaxmsm.fit(intervals(pd.read_csv(path)), ONE_EVENT, init=start, max_iter=0)
    say(kkt=fit.kkt.max_violation)


def one_event_cox(path: str) -> None:
    table = pd.read_csv(path)
    measure(lambda: jaxmsm.fit_cox(intervals(table), ONE_EVENT, "binary + normal", starts=1))


def piecewise(path: str, model: str) -> None:
    table, dying = pd.read_csv(path), jaxmsm.Model(model, exact=[4])
    measure(lambda: jaxmsm.fit_piecewise(jaxmsm.Visits(table, id="PTNUM", time="years"), dying))


def scale(number: str, n: str) -> None:
    table, model = scenario(int(number), int(n), seed=1), truth(int(number)).model
    say(bins=len(measure(lambda: jaxmsm.fit(table, model, starts=1)).jump_array))


def nine_states(n: str, deaths: str) -> None:
    """Eight stages and death. Each stage leads to the next, to death, and some skip a stage."""
    onward = [
        (g, h) for g, h in combinations(range(1, 9), 2) if h == g + 1 or (h == g + 2 and g < 6)
    ]
    dying = [(g, 9) for g in range(1, 9)]
    model = jaxmsm.Model(onward + dying, exact=[9] if deaths == "exact" else [])
    rates = [0.02 if h == 9 else 0.15 / (h - g) ** 2 for g, h in model.transitions]
    visits, initial = RandomVisits(6, 4.4, end=15), {1: 0.4, 2: 0.3, 3: 0.2, 4: 0.1}
    table = jaxmsm.simulate(model, rates, int(n), visits=visits, initial=initial, seed=1)
    table["time"] = np.ceil(table["time"] * 365.25)
    table = table.drop_duplicates(["id", "time"], keep="last")
    say(bins=len(measure(lambda: jaxmsm.fit(table, model, starts=1)).jump_array))


def cox(n: str, deaths: str) -> None:
    table, model = illness_death(int(n), seed=1, exact=deaths == "exact")
    measure(lambda: jaxmsm.fit_cox(table, model, "normal", starts=1))


def continuous(case: str, path: str) -> None:
    table = pd.read_csv(path)
    if case == "gompertz":
        visits = jaxmsm.Visits(table, id="PTNUM", time="years", state="statemax")
        model = jaxmsm.Model("1->2, 1->4, 2->3, 2->4, 3->4", exact=[4])
    elif case == "misclassified":
        visits = jaxmsm.Visits(table, id="PTNUM", time="years")
        errors = "1<->2, 2<->3"
        model = jaxmsm.Model("1->2, 1->4, 2->3, 2->4, 3->4", exact=[4], misclassification=errors)
    else:
        visits, sets = jaxmsm.Visits(table, time="age"), {"alive": ["healthy", "dementia"]}
        transitions = "healthy->dementia, healthy->dead, dementia->dead"
        model = jaxmsm.Model(transitions, exact=["dead"], state_sets=sets)
    measure(lambda: continuous_fit("smooth" if case == "splines" else case, visits, model))


def continuous_fit(kind: str, visits: Any, model: jaxmsm.Model, **options: Any) -> Any:
    if kind == "misclassified":
        return jaxmsm.fit_piecewise(visits, model, **options)
    if kind.endswith("smooth"):
        return jaxmsm.fit_smooth(visits, model, **options)
    return jaxmsm.fit_parametric(visits, model, kind, **options)


def continuous_scale(kind: str, n: str) -> None:
    table, model = illness_death(int(n), seed=1, exact=True)
    table["other"] = np.random.default_rng(2).normal(size=int(n))[table["id"] - 1]
    if kind.startswith("misclassified"):
        model = jaxmsm.Model(model, misclassification="1<->2")
        wrong = np.random.default_rng(3).random(len(table)) < 0.05
        wrong &= table["id"].duplicated() & (table["state"] < 3)
        table["state"] = table["state"].where(~wrong, 3 - table["state"])
    measure(lambda: continuous_fit(kind, table, model, covariates="normal + other"))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    globals()[sys.argv[1]](*sys.argv[2:])
