"""The two kernels that read the data: a pass, and what it says at the ends of intervals."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxmsm.core.compiling import kernel, looping_kernel
from jaxmsm.core.discrete.graph import AnyArray, ratio
from jaxmsm.core.discrete.hazards import CAP, to_matrices
from jaxmsm.core.discrete.shares import combine, dense_hazards, pull_back
from jaxmsm.solvers.objectives.certificate import judge
from jaxmsm.solvers.objectives.evaluation import Estimate, Evaluation, Setting, TieTerms
from jaxmsm.solvers.objectives.passes import Data, Details

# A share of the exposure, beyond which a slope is no rounding error.
_REAL_SLOPE = 1e-6
# For each subject, more than running sums leave in the slope and the exposure of an empty state.
_LEFT_BY_SUMS = 1e-13
_STIFFEST = 1e30


@kernel
def evaluate(estimate: Estimate, data: Data, setting: Setting) -> tuple[Array, Evaluation, Details]:
    """Give the `Verdict` as one array, since each one that crosses to the host takes time."""
    if setting.tied is None:
        value, at, details = data.differentiate(estimate, setting.graph)
    else:
        value, at, details = _with_ties(estimate, data, setting)
    return jnp.array(judge(value, at, setting)), at, details


def _with_ties(
    estimate: Estimate, data: Data, setting: Setting
) -> tuple[Array, Evaluation, Details]:
    graph, cells, (free, parameters) = setting.graph, setting.tied, estimate
    assert cells is not None
    hazards = cells.hazards(parameters.levels, parameters.shares)
    dense = dense_hazards(hazards, cells, graph, free.shape[1])
    tied = to_matrices(dense, graph)
    value, whole, details = data.differentiate(
        Estimate(combine(tied, free, graph), parameters), graph
    )
    reduced_gradient, slope = pull_back(dense, tied, free, whole.reduced_gradient, graph)
    allowed = jnp.pad(setting.allowed_jumps, ((0, graph.n_states), (0, 0)), constant_values=True)
    # A hazard cannot rise past the cap, but one that somebody survives must come down from it.
    slope = slope[cells.at]
    real = _REAL_SLOPE * whole.exposure[cells.at] + _LEFT_BY_SUMS * setting.n
    counts = (hazards < CAP) | (slope < -real)
    at = whole._replace(
        matrices=free,
        reduced_gradient=jnp.where(allowed, reduced_gradient, 0.0),
        tie=TieTerms(jnp.where(counts, slope, 0.0), whole.matrices, whole.reduced_gradient),
    )
    return value, at, details


class Slots(NamedTuple):
    """The unobserved intervals in the order of a pass's `Details`, with gaps of no weight.

    ``states`` has each state's row in the vectors, or -1.
    """

    times: Int[AnyArray, "2 slots"]
    weight: Float[AnyArray, " slots"]
    states: Int[AnyArray, " states"]
    design: Float[AnyArray, "columns slots"] | None


class Ends(NamedTuple):
    """At both ends of each unobserved interval: each state's chance, and a small jump's score."""

    occupancy: Float[AnyArray, "2 states intervals"]
    score: Float[AnyArray, "2 transitions intervals"]
    ratios: Float[AnyArray, "transitions intervals"] | None


@looping_kernel
def at_ends(
    details: Details, data: Data, slots: Slots, setting: Setting
) -> tuple[Ends, Float[Array, "transitions bins"]]:
    """Also give the curvature in the cumulative hazards at each bin's end.

    It comes from the intervals that end there: a small hazard with score s has the second
    derivative ``-s (s + 1)``.
    """
    graph, (n_moves, n_bins) = setting.graph, setting.timed.shape

    vectors = data.vectors(details.kept)[:, slots.states]
    forward, backward = jnp.split(jnp.where(slots.states[:, None] >= 0, vectors, 0.0), 2)
    backward = ratio(backward, slots.weight)
    gain = jnp.where(graph.exact[graph.target, None], 0.0, backward[:, graph.target])
    score = forward[:, graph.source] * (gain - backward[:, graph.source])
    bend, ratios = jnp.abs(score * (score + 1)), None
    if details.effects is not None and slots.design is not None:
        ratios = jnp.exp((slots.design[:, None] * details.effects[..., None]).sum(axis=0))
        bend *= ratios**2
    bend = jnp.moveaxis(jnp.fmin(bend, _STIFFEST) * slots.weight, 1, 2)
    curvature = jnp.zeros((n_bins + 1, n_moves)).at[slots.times].add(bend)[1:].T
    return Ends(forward * backward, score, ratios), curvature
