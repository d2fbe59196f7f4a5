"""Where a non-parametric solver starts: from the ``init`` argument, or at random.

The likelihood can have several local maxima, which random starts help to find.
"""

from typing import TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmsm.core.discrete.em import uniform
from jaxmsm.core.discrete.graph import Graph
from jaxmsm.core.padding import padded
from jaxmsm.data.panel import Panel
from jaxmsm.design.matrix import Terms
from jaxmsm.errors import DataError
from jaxmsm.model import Model
from jaxmsm.model.arguments import one_of
from jaxmsm.nonparametric.grid import Grid
from jaxmsm.nonparametric.objectives.evaluation import Parameters
from jaxmsm.nonparametric.origins import Tie
from jaxmsm.nonparametric.problem import JumpsProblem, Start
from jaxmsm.results.nonparametric import NonparametricFit
from jaxmsm.results.sample import fingerprint_of

Jumps = Float[np.ndarray, "transitions bins"]


def feasible(jumps: Jumps, graph: Graph, limit: float = 1 - 1e-9) -> Jumps:
    """Scale down each state's jumps where they sum past the limit, to leave a chance to stay."""
    total = graph.sum_exits(jumps)[graph.source]
    exits = np.bincount(graph.source)[graph.source, None]
    return np.where(total > limit, jumps / np.maximum(total, limit) * exits / (exits + 1), jumps)


def unfortunate(graph: Graph, n_bins: int) -> Jumps:
    """The paper's bad start: 90% of each transition's mass in the first 10% of the bins."""
    early = max(n_bins // 10, 1)
    masses = np.where(np.arange(n_bins) < early, 0.9 / early, 0.1 / max(n_bins - early, 1))
    return feasible(np.tile(masses, (graph.n_transitions, 1)), graph)


def scattered(graph: Graph, n_bins: int, rng: np.random.Generator) -> Jumps:
    """The uniform start times log-normal noise, for each jump and for each transition."""
    noise = rng.normal(0, 1.5, (graph.n_transitions, n_bins))
    noise += rng.normal(0, 1, (graph.n_transitions, 1))
    return feasible(uniform(graph, n_bins) * np.exp(noise), graph)


Init: TypeAlias = str | pd.DataFrame | NonparametricFit
_NAMED = {"uniform": uniform, "unfortunate": unfortunate}
_COLUMNS = ("time", "from_state", "to_state", "estimate")


def inherited_ties(init: Init, panel: Panel, grid: Grid) -> tuple[Tie, ...]:
    """The ties of an earlier fit of the same study, which going on from it must not change."""
    return init._ties if isinstance(init, NonparametricFit) and _resumes(init, panel, grid) else ()


def first_start(init: Init, problem: JumpsProblem, panel: Panel, terms: Terms | None) -> Start:
    """Give the start. An earlier fit brings its coefficients, and on the same study all else."""
    grid = problem.grid
    if not isinstance(init, NonparametricFit):
        return Start(grid.graph.with_stays(_jumps(init, grid, panel.model)))
    parameters = Parameters(_coefficients(init, panel.model, terms))
    frailty, groups = init._frailty, problem.groups
    # From a standard deviation of zero, no climb would leave.
    if (
        frailty
        and groups
        and frailty.sds.any()
        and np.array_equal(frailty.part.loads, groups.loads)
    ):
        beta = padded(parameters.beta, 0 if terms is None else terms.n_coefficients)
        parameters = Parameters(np.append(beta, frailty.sds))
    if not _resumes(init, panel, grid):
        return Start(grid.graph.with_stays(_jumps(init, grid, panel.model)), parameters)
    if init._tied is not None and init._ties == problem.ties:
        parameters = parameters._replace(levels=init._tied.levels, shares=init._tied.shares)
    return Start(np.concatenate([init._bins.jumps.T, init._bins.stays.T]), parameters)


def _resumes(fit: NonparametricFit, panel: Panel, grid: Grid) -> bool:
    one, other = fit.model, panel.model
    return (
        (one.states, one.transitions, set(one.exact))
        == (other.states, other.transitions, set(other.exact))
        and np.array_equal(fit.times, grid.times)
        and fit._sample.fingerprint == fingerprint_of(panel)
    )


def _coefficients(fit: NonparametricFit, model: Model, terms: Terms | None) -> np.ndarray:
    """Carry over each effect that both fits have, by its transition and its term's name."""
    earlier = fit._effects.terms
    if terms is None or earlier is None:
        return np.zeros(0)
    found = {
        (fit.model.transitions[t], name): (fit._effects.beta[j], earlier.scale[j])
        for j, t, name in earlier.rows()
    }
    beta = np.zeros(terms.n_coefficients)
    for j, t, name in terms.rows():
        if (key := (model.transitions[t], name)) in found:
            beta[j] = found[key][0] * (terms.scale[j] / found[key][1])
    return beta if beta.any() else np.zeros(0)


def _jumps(init: Init, grid: Grid, model: Model) -> Jumps:
    """Give the first jumps. Each of a table's goes to the bin of its time, and the rest are 0."""
    if isinstance(init, str):
        return _NAMED[one_of("init", init, _NAMED)](grid.graph, grid.n_bins)
    table = init.jumps() if isinstance(init, NonparametricFit) else init
    if not isinstance(table, pd.DataFrame):
        raise ValueError(
            'init must be "uniform", "unfortunate", a table of jumps or an earlier '
            f"non-parametric fit, not a {type(init).__name__}."
        )
    if missing := [name for name in _COLUMNS if name not in table.columns]:
        raise DataError(
            f"The table given as init has no column {', '.join(missing)}. "
            f"It needs {', '.join(_COLUMNS)}, as fit.jumps() has."
        )
    time, size = (pd.to_numeric(table[c], errors="coerce").to_numpy(float) for c in _COLUMNS[::3])
    if (bad := np.flatnonzero(~(np.isfinite(time + size) & (size >= 0)))).size:
        raise DataError(
            f"Row {table.index[bad[0]]} of the table given as init needs a finite time and "
            "an estimate that is not negative. Correct or remove it."
        )
    codes, pairs = pd.MultiIndex.from_frame(table[["from_state", "to_state"]]).factorize()
    transition = np.array([model.transition_index(pair) for pair in pairs], int)[codes]
    bins = grid.times.searchsorted(time - 1e-13 * np.abs(grid.times).max()) - 1
    inside = (bins >= 0) & (bins < grid.n_bins)
    if time.size and not inside.any():
        raise DataError(
            f"No jump of init lies within the follow-up, ({grid.times[0]:g}, {grid.times[-1]:g}]. "
            "Give its times in the unit of the visits."
        )
    jumps = np.zeros((grid.graph.n_transitions, grid.n_bins))
    np.add.at(jumps, (transition[inside], bins[inside]), size[inside])
    return feasible(jumps, grid.graph, limit=1 + 1e-9)
