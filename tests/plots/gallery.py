"""Every plot, drawn from made-up tables for any model."""

from functools import partial

import numpy as np
import pandas as pd

from jaxmsm import plots
from jaxmsm.model import Model

ILLNESS_DEATH = Model("healthy->ill, healthy->dead, ill->dead", exact=["dead"])
TEETH = Model(
    "D->P46, P46->C46, P46->P44+P46, C46->P44+C46, P44+P46->P44+C46, P44+P46->C44+P46, "
    "P44+C46->C44+C46, C44+P46->C44+C46"
)
AWKWARD = Model([("$5 & up$", "<b>ill</b>"), ("<b>ill</b>", "=1+1"), ("$5 & up$", r"_x \frac$")])
LONG = Model(
    "no cognitive impairment at screening->mild cognitive impairment, "
    "mild cognitive impairment->no cognitive impairment at screening, "
    "mild cognitive impairment->dementia of any cause, dementia of any cause->dead, "
    "mild cognitive impairment->dead, no cognitive impairment at screening->dead"
)


def gallery(model):
    """Give, for each plot's name, a function that draws it on given axes."""
    rng = np.random.default_rng(0)
    times = pd.DataFrame({"time": np.linspace(0, 12, 25)})
    states = times.merge(pd.DataFrame({"state": model.states}), how="cross")
    states["estimate"] = rng.dirichlet(np.full(len(model.states), 30), len(times)).ravel()
    states["at_risk"] = np.where(states["time"] > 10, 0.1, 50)
    pairs = pd.DataFrame(model.transitions, columns=["from_state", "to_state"])
    moves = times.merge(pairs, how="cross")
    moves["estimate"] = rng.exponential(0.1, (len(times), len(pairs))).cumsum(axis=0).ravel()
    moves["at_risk"] = np.where(moves["time"] < 2, 1, 50)
    bands = moves.assign(ci_lower=0.9 * moves["estimate"], ci_upper=1.1 * moves["estimate"])
    effects = pairs.merge(pd.DataFrame({"term": ["age", "cost[T.$1 to $2]"]}), how="cross")
    ratios = rng.lognormal(0, 0.5, len(effects))
    effects = effects.assign(hazard_ratio=ratios, ci_lower=ratios / 1.5, ci_upper=ratios * 1.5)
    counts = states.assign(start=states["time"], end=states["time"] + 0.5)
    counts = counts.assign(expected=100 * counts["estimate"])
    counts["observed"] = rng.poisson(counts["expected"])
    visits = states.sample(60, random_state=0).assign(id=np.arange(60) % 12)
    wide = states.pivot(index="time", columns="state", values="estimate")
    decoded = wide.add_prefix("probability_").reset_index().assign(id="$1 or $2")
    decoded["likeliest_state"] = decoded["recorded_state"] = wide.idxmax(axis=1).to_numpy()
    years = bands[bands["from_state"] == model.states[0]].rename(columns={"time": "start"})
    gaps = 10.0 ** -np.arange(9)
    history = pd.DataFrame({"iteration": range(9), "log_likelihood": -gaps, "kkt_violation": gaps})
    fits = {"first $fit$": moves, "second": moves.assign(estimate=moves["time"] / 6)}
    return {
        "stacked": partial(plots.stacked, states, model, unit="$ or $"),
        "probabilities": partial(plots.probabilities, states, model),
        "intensities": partial(plots.cumulative_intensities, bands, model, unit="years"),
        "compare": partial(plots.compare, fits, model, smooth=["second"]),
        "diagram": partial(plots.diagram, model),
        "histories": partial(plots.histories, visits, model),
        "decoded": partial(plots.decoded, decoded, model, "$1 or $2"),
        "years": partial(plots.life_expectancy, years, model, unit="$ or $"),
        "convergence": partial(plots.convergence, history),
        "kkt": partial(plots.kkt_residuals, moves.assign(violation=moves["estimate"] / 1e7), model),
        "forest": partial(plots.forest, effects, model),
        "goodness": partial(plots.goodness_of_fit, counts, model),
    }
