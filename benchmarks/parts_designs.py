"""Studies with a known truth for each part of the model, simulated without any fit of ours."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxmsm
from jaxmsm import Model, Visits

DYING = Model("1->2, 1->3, 2->3", exact=[3])
RECOVERY = Model("1->2, 1->3, 2->3, 2->1", exact=[3])
END, EFFECT, AGEING = 12.0, 0.5, 0.08
RATES = {"1->2": 0.2, "1->3": 0.04, "2->3": 0.2, "2->1": 0.15}


class Design(NamedTuple):
    """The ill leave with a Weibull ``shape``.

    With ``ageing``, the exits of the well are Gompertz.
    """

    title: str
    model: Model = DYING
    shape: float | None = None
    ageing: bool = False
    visit_rates: tuple[float, float] | None = None
    frailty: tuple[int, float] | None = None
    stayers: float | None = None
    outcome: bool = False
    subjects: int = 1000
    data_sets: int = 200


DESIGNS = {
    "stay": Design("A Weibull stay", shape=0.8),
    "stay recovery": Design("A Weibull stay, with recovery", RECOVERY, shape=1.4),
    "stay ageing": Design("A Weibull stay, with ageing", shape=1.0, ageing=True),
    "visits recovery": Design(
        "Informative visits, with recovery", RECOVERY, visit_rates=(0.4, 1.5)
    ),
    "visits ageing": Design("Informative visits, with ageing", ageing=True, visit_rates=(0.3, 1.5)),
    "visits equal": Design("Visits at equal rates", visit_rates=(0.6, 0.6)),
    "subjects": Design("A frailty for each subject", frailty=(0, 0.7)),
    "centres": Design("A frailty for each of 30 centres", frailty=(30, 0.5)),
    "stayers": Design("Stayers", stayers=0.4),
    "outcome": Design("A normal outcome, 300 subjects", outcome=True, subjects=300, data_sets=600),
}
OUTCOME = {"y in 1: mean": 0.0, "y in 2: mean": 2.0, "y in 1: sd": 1.0, "y in 2: sd": 1.3}


def truth(design: Design) -> dict[str, float]:
    values = {f"{a}->{b}: rate": RATES[f"{a}->{b}"] for a, b in design.model.transitions}
    values["1->2: x"] = EFFECT
    values |= {"1->2: slope": AGEING, "1->3: slope": AGEING} if design.ageing else {}
    values |= {"stay in 2: shape": design.shape} if design.shape else {}
    values |= {f"visits in {k}: rate": x for k, x in enumerate(design.visit_rates or (), 1)}
    values |= {"frailty: sd": design.frailty[1]} if design.frailty else {}
    values |= {"stayers: share": design.stayers} if design.stayers else {}
    return values | (OUTCOME if design.outcome else {})


def paths(design: Design, n: int, rng: np.random.Generator) -> pd.DataFrame:
    """Give every stay, by drawing a latent time for each exit."""
    x, (centres, sd) = rng.integers(0, 2, n), design.frailty or (0, 0.0)
    centre = np.arange(n) % (centres or n)
    frailty, mover = np.exp(sd * rng.normal(size=n))[centre], rng.random(n) >= (design.stayers or 0)
    who, time, state, stays = np.arange(n), np.zeros(n), np.ones(n, int), []
    while len(who):
        gains = rng.exponential(size=(2, len(who))) / frailty[who]
        with np.errstate(divide="ignore"):
            onset = RATES["1->2"] * np.exp(EFFECT * x[who]) * mover[who]
            well = gains / [onset, np.full(len(who), RATES["1->3"])]
            back = RATES["2->1"] * (design.model is RECOVERY)
            ill = gains ** (1 / (design.shape or 1)) / np.array([[back], [RATES["2->3"]]])
        if design.ageing:
            well = np.log1p(AGEING * well * np.exp(-AGEING * time)) / AGEING
        waits = np.where(state == 1, well, ill)
        stop, onward = time + waits.min(axis=0), np.where(waits.argmin(axis=0), 3, 3 - state)
        columns = {"id": who, "time": time, "stop": np.minimum(stop, END), "state": state}
        stays.append(pd.DataFrame(columns | {"dies": (onward == 3) & (stop < END)}))
        who, time, state = (own[(onward < 3) & (stop < END)] for own in (who, stop, onward))
    table = pd.concat(stays, ignore_index=True)
    return table.assign(x=x[table["id"]], centre=centre[table["id"]])


def study(design: Design, n: int, seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    stays = paths(design, n, rng)
    if design.visit_rates:
        lengths = (stays["stop"] - stays["time"]).to_numpy()
        counts = rng.poisson(np.take(design.visit_rates, stays["state"] - 1) * lengths)
        seen = stays.loc[stays.index.repeat(counts)]
        seen = seen.assign(time=rng.uniform(seen["time"], seen["stop"]), scheduled=0)
        last = stays[stays["stop"] == END].assign(time=END, state=np.nan, scheduled=1)
    else:
        times, last = rng.uniform(0.5, 2.5, (n, 24)).cumsum(axis=1)[stays["id"]], stays[:0]
        stay, k = np.nonzero(
            (times > stays[["time"]].to_numpy()) & (times < stays[["stop"]].to_numpy())
        )
        seen = stays.loc[stay].assign(time=times[stay, k])
        # Follow-up ends at the last planned visit, and so does the watch for deaths.
        stays["dies"] &= stays["stop"] < np.where(times < END, times, 0).max(axis=1)
    deaths = stays[stays["dies"]].assign(time=lambda rows: rows["stop"], state=3)
    table = pd.concat([stays[stays["time"] == 0], seen, last, deaths]).drop(
        columns=["stop", "dies"]
    )
    table = table.sort_values(["id", "time"], ignore_index=True)
    if design.outcome:
        ill, alive = table["state"] == 2, table["state"] < 3
        y = rng.normal(
            *(
                np.where(ill, OUTCOME[f"y in 2: {k}"], OUTCOME[f"y in 1: {k}"])
                for k in ("mean", "sd")
            )
        )
        table = table.assign(
            y=np.where(alive, y, np.nan), state=table["state"].mask(alive & (table["time"] > 0))
        )
    return table


def fitter(design: Design, table: pd.DataFrame, plain: bool = False) -> Callable[..., Any]:
    """Give the fit of a study with default options, or of the ``plain`` Markov model."""
    model = Model(design.model, outcomes={"y": "normal"} if design.outcome else None)
    options: dict[str, Any] = {} if plain else {
        "sojourn": {2: "weibull"} if design.shape else None,
        "informative_visits": bool(design.visit_rates),
        "frailty": design.frailty and ("centre" if design.frailty[0] else "id"),
        "stayers": ["1->2"] if design.stayers else None,
    }  # fmt: skip
    shapes = dict.fromkeys(["1->2", "1->3"], "gompertz" if design.ageing else "constant")

    def fit(**more: Any) -> Any:
        visits = Visits(table, scheduled="scheduled" if design.visit_rates else None)
        return jaxmsm.fit_parametric(
            visits, model, shapes, covariates={"1->2": "x"}, **options, **more
        )

    return fit
