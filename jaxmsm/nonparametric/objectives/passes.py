"""Three ways to make one pass over the data. Each is a tuple of arrays on the device.

Without covariates, products of matrices are tabulated. With few distinct rows in the design, each
row is such a study, and their grids are laid end to end. Otherwise each interval is followed
through its bins with its own hazard ratios.

Two kernels read any of the three: one makes the pass, and one reads the curvature off it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmsm.arrays import Numeric, PyTree
from jaxmsm.core.compiling import kernel, looping_kernel
from jaxmsm.core.discrete import likelihood, proportional
from jaxmsm.core.discrete.batches import Batch
from jaxmsm.core.discrete.graph import Graph, namespace, ratio
from jaxmsm.core.discrete.hazards import (
    CAP,
    hazard_gradient,
    to_hazards,
    to_matrices,
    to_reduced_gradient,
)
from jaxmsm.core.discrete.likelihood import FactorTables, PackedData
from jaxmsm.core.discrete.proportional import BaselineHazards, Sums, WeightedDesign
from jaxmsm.core.discrete.shares import combine, dense_hazards, pull_back
from jaxmsm.nonparametric.objectives.certificate import judge
from jaxmsm.nonparametric.objectives.evaluation import (
    CoxTerms,
    JumpsEstimate,
    JumpsEvaluation,
    Setting,
    TieTerms,
)

EffectMatrix = Float[Numeric, "columns transitions"]
EndVectors = Float[Array, "4 states slots"]


class Details(NamedTuple):
    """What a pass leaves of single intervals, in its own order.

    It has their forward and backward vectors, or the tables that give them. Only `ByInterval` gives
    ``log_likelihoods``: a list of intervals, some twice, and a term of the log-likelihood of each.
    """

    kept: FactorTables | Array | None
    effects: EffectMatrix | None = None
    log_likelihoods: tuple[Array, Array] | None = None


class WithoutCovariates(NamedTuple):
    """A pass that tabulates the products of the matrices."""

    packed: PackedData

    def differentiate(
        self, estimate: JumpsEstimate, graph: Graph
    ) -> tuple[Array, JumpsEvaluation, Details]:
        value, gradient, at_risk, tables = likelihood.sweep(estimate.matrices, self.packed, graph)
        return value, JumpsEvaluation(*estimate, gradient - at_risk, at_risk), Details(tables)

    def vectors(self, kept: PyTree) -> EndVectors:
        return likelihood.vectors_at_ends(kept, self.packed)


class ByPattern(NamedTuple):
    """A pass with one tabulated study for each distinct row of the design, laid end to end."""

    packed: PackedData

    def sweep(
        self, hazards: BaselineHazards, effects: EffectMatrix, design: Array, graph: Graph
    ) -> tuple[Sums, Details]:
        ratios = jnp.exp(design @ effects).T[..., None]
        size = len(design) * hazards.shape[1]
        of_rows = (hazards[:, None] * ratios).reshape(-1, size)
        of_rows = jnp.pad(of_rows, ((0, 0), (0, self.packed.known.shape[1] - size)))
        matrices = to_matrices(of_rows, graph)
        value, gradient, at_risk, tables = likelihood.sweep(matrices, self.packed, graph)

        def by_row(values: Array) -> Float[Array, "cells rows bins"]:
            return values[:, :size].reshape(len(values), len(design), -1)

        slope = by_row(hazard_gradient(matrices, gradient - at_risk, graph, of_rows)) * ratios
        by_exit, by_state = graph.split(by_row(at_risk))
        sums = Sums(
            value,
            slope.sum(axis=1),
            score=design.T @ (slope * hazards[:, None]).sum(axis=2).T,
            at_risk=jnp.concatenate([by_state, by_exit * ratios]).sum(axis=1),
            moves=graph.jumps(matrices * gradient).sum(axis=1),
        )
        return sums, Details(tables, effects)

    def vectors(self, kept: PyTree) -> EndVectors:
        return likelihood.vectors_at_ends(kept, self.packed)


class ByInterval(NamedTuple):
    """A pass that follows each interval with its own hazard ratios.

    If ``counted`` has an earlier pass's ``at_risk`` and ``moves``, this pass does not count them.
    """

    who: WeightedDesign
    batch: Batch
    counted: tuple[Numeric, Numeric] | None = None

    def sweep(
        self, hazards: BaselineHazards, effects: EffectMatrix, design: Array, graph: Graph
    ) -> tuple[Sums, Details]:
        sums, (vectors, of_stays, of_chains) = proportional.sweep(
            hazards, effects, self.who, self.batch, self.counted is None
        )
        if self.counted is not None:
            sums = sums._replace(at_risk=self.counted[0], moves=self.counted[1])
        intervals = jnp.append(self.batch.stays.interval, self.batch.chains.interval)
        return sums, Details(vectors, effects, (intervals, jnp.append(of_stays, of_chains)))

    def vectors(self, kept: PyTree) -> EndVectors:
        return jnp.moveaxis(kept, 0, 2).reshape(*kept.shape[1:3], -1)


def effects_of(beta: Numeric, slots: Int[Numeric, "columns transitions"]) -> EffectMatrix:
    """Give each column's coefficient on each transition, or zero where it has none."""
    return namespace(beta).where(slots >= 0, beta[slots], 0.0)


class WithCovariates(NamedTuple):
    """The matrices become hazards, and the chain rule brings the gradient in those back."""

    rows: ByPattern | ByInterval
    design: Float[Numeric, "rows columns"]
    slots: Int[Numeric, "columns transitions"]
    free: Bool[Numeric, " coefficients"]

    def differentiate(
        self, estimate: JumpsEstimate, graph: Graph
    ) -> tuple[Array, JumpsEvaluation, Details]:
        matrices = estimate.matrices
        effects = effects_of(estimate.parameters.beta, self.slots)
        sums, details = self.rows.sweep(to_hazards(matrices, graph), effects, self.design, graph)
        # Running sums leave rounding errors where nobody is at risk any more.
        at_risk, exposure = jnp.split(jnp.maximum(sums.at_risk, 0), [graph.n_states])
        per_state = ratio(
            graph.sum_exits(exposure), graph.sum_exits(jnp.ones_like(exposure[:, :1]))
        )
        acts_on = jax.nn.one_hot(self.slots, self.free.size, dtype=bool)
        cox = CoxTerms(
            score=jnp.where(acts_on, sums.score[..., None], 0).sum(axis=(0, 1)),
            free=self.free,
            exposure=jnp.concatenate([exposure, per_state]),
            moves=sums.moves,
            least_ratios=jnp.exp((self.design @ effects).min(axis=0, initial=0)),
        )
        reduced_gradient = to_reduced_gradient(matrices, sums.slope, graph)
        return (
            sums.value,
            JumpsEvaluation(*estimate, reduced_gradient, at_risk[graph.rows], cox),
            details,
        )

    def vectors(self, kept: PyTree) -> EndVectors:
        return self.rows.vectors(kept)


PassData = WithoutCovariates | WithCovariates


# A share of the exposure, beyond which a slope is no rounding error.
_REAL_SLOPE = 1e-6
# For each subject, more than running sums leave in the slope and the exposure of an empty state.
_LEFT_BY_SUMS = 1e-13
_STIFFEST = 1e30


@kernel
def evaluate(
    estimate: JumpsEstimate, data: PassData, setting: Setting
) -> tuple[Array, JumpsEvaluation, Details]:
    """Make one pass over the data.

    The `Verdict` comes as one array, since each array that crosses to the host takes time.
    """
    if setting.tied is None:
        value, at, details = data.differentiate(estimate, setting.graph)
    else:
        value, at, details = _with_ties(estimate, data, setting)
    return jnp.array(judge(value, at, setting)), at, details


# A small study waits mostly for compiling. This kernel compiles in half the time, and runs slower.
evaluate_small = looping_kernel(evaluate.function)


def _with_ties(
    estimate: JumpsEstimate, data: PassData, setting: Setting
) -> tuple[Array, JumpsEvaluation, Details]:
    """Evaluate the whole matrices, and carry its gradient back to the free and tied parts."""
    graph = setting.graph
    cells = setting.tied
    free, parameters = estimate
    assert cells is not None
    hazards = cells.hazards(parameters.levels, parameters.shares)
    dense = dense_hazards(hazards, cells, graph, free.shape[1])
    tied = to_matrices(dense, graph)
    value, whole, details = data.differentiate(
        JumpsEstimate(combine(tied, free, graph), parameters), graph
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

    times: Int[Numeric, "2 slots"]
    weight: Float[Numeric, " slots"]
    states: Int[Numeric, " states"]
    design: Float[Numeric, "columns slots"] | None


class IntervalEnds(NamedTuple):
    """At both ends of each unobserved interval: each state's chance, and a small jump's score."""

    occupancy: Float[Numeric, "2 states intervals"]
    score: Float[Numeric, "2 transitions intervals"]
    ratios: Float[Numeric, "transitions intervals"] | None


@looping_kernel
def at_ends(
    details: Details, data: PassData, slots: Slots, setting: Setting
) -> tuple[IntervalEnds, Float[Array, "transitions bins"]]:
    """Give the intervals' ends, and the curvature in the cumulative hazards at each bin's end.

    The curvature comes from the intervals that end there: a small hazard with score s has the
    second derivative ``-s (s + 1)``.
    """
    graph = setting.graph
    n_moves, n_bins = setting.timed.shape

    vectors = data.vectors(details.kept)[:, slots.states]
    forward, backward = jnp.split(jnp.where(slots.states[:, None] >= 0, vectors, 0.0), 2)
    backward = ratio(backward, slots.weight)
    gain = jnp.where(graph.dated[:, None], 0.0, backward[:, graph.target])
    score = forward[:, graph.source] * (gain - backward[:, graph.source])
    bend = jnp.abs(score * (score + 1))
    ratios = None
    if details.effects is not None and slots.design is not None:
        ratios = proportional.hazard_ratios(slots.design, details.effects)
        bend *= ratios**2
    bend = jnp.moveaxis(jnp.fmin(bend, _STIFFEST) * slots.weight, 1, 2)
    curvature = jnp.zeros((n_bins + 1, n_moves)).at[slots.times].add(bend)[1:].T
    return IntervalEnds(forward * backward, score, ratios), curvature
