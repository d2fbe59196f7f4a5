"""Three ways to make one pass over the data. Each is a tuple of arrays on the device.

Without covariates, products of matrices are tabulated. With few distinct rows in the design, each
row is such a study, and their grids are laid end to end. Otherwise each interval is followed
through its bins with its own hazard ratios.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmsm.core.discrete import kkt, likelihood, proportional
from jaxmsm.core.discrete.batches import Batch
from jaxmsm.core.discrete.graph import AnyArray, Graph, namespace, ratio
from jaxmsm.core.discrete.hazards import (
    hazard_gradient,
    to_hazards,
    to_matrices,
    to_reduced_gradient,
)
from jaxmsm.core.discrete.likelihood import PackedData, Tables
from jaxmsm.core.discrete.proportional import Hazards, Subjects, Sums
from jaxmsm.solvers.objectives.evaluation import CoxTerms, Estimate, Evaluation

Effects = Float[AnyArray, "columns transitions"]
Vectors = Float[Array, "4 states slots"]


class Details(NamedTuple):
    """What a pass leaves of single intervals, in its own order.

    It has their forward and backward vectors, or the tables that give them. Only `ByInterval` gives
    ``log_likelihoods``: a list of intervals, some twice, and a term of the log-likelihood of each.
    """

    kept: Tables | Array | None
    effects: Effects | None = None
    log_likelihoods: tuple[Array, Array] | None = None


class WithoutCovariates(NamedTuple):
    packed: PackedData

    def differentiate(self, estimate: Estimate, graph: Graph) -> tuple[Array, Evaluation, Details]:
        value, gradient, tables = likelihood.sweep(estimate.matrices, self.packed)
        value, at_risk = kkt.on_simplex(estimate.matrices, value, gradient, graph)
        return value, Evaluation(*estimate, gradient - at_risk, at_risk), Details(tables)

    def vectors(self, kept: Any) -> Vectors:
        return likelihood.vectors_at_ends(kept, self.packed)


class ByPattern(NamedTuple):
    packed: PackedData

    def sweep(
        self, hazards: Hazards, effects: Effects, design: Array, graph: Graph
    ) -> tuple[Sums, Details]:
        ratios = jnp.exp(design @ effects).T[..., None]
        size = len(design) * hazards.shape[1]
        own = (hazards[:, None] * ratios).reshape(-1, size)
        own = jnp.pad(own, ((0, 0), (0, self.packed.known.shape[1] - size)))
        matrices = to_matrices(own, graph)
        value, gradient, tables = likelihood.sweep(matrices, self.packed)
        value, at_risk = kkt.on_simplex(matrices, value, gradient, graph)

        def by_row(values: Array) -> Float[Array, "cells rows bins"]:
            return values[:, :size].reshape(len(values), len(design), -1)

        slope = by_row(hazard_gradient(matrices, gradient - at_risk, graph, own)) * ratios
        by_exit, by_state = graph.split(by_row(at_risk))
        sums = Sums(
            value,
            slope.sum(axis=1),
            score=design.T @ (slope * hazards[:, None]).sum(axis=2).T,
            at_risk=jnp.concatenate([by_state, by_exit * ratios]).sum(axis=1),
            moves=graph.split(matrices * gradient)[0].sum(axis=1),
        )
        return sums, Details(tables, effects)

    def vectors(self, kept: Any) -> Vectors:
        return likelihood.vectors_at_ends(kept, self.packed)


class ByInterval(NamedTuple):
    """If ``counted`` has an earlier pass's ``at_risk`` and ``moves``, they stand for its own."""

    who: Subjects
    batch: Batch
    counted: tuple[AnyArray, AnyArray] | None = None

    def sweep(
        self, hazards: Hazards, effects: Effects, design: Array, graph: Graph
    ) -> tuple[Sums, Details]:
        sums, (vectors, of_stays, of_chains) = proportional.sweep(
            hazards, effects, self.who, self.batch, self.counted is None
        )
        if self.counted is not None:
            sums = sums._replace(at_risk=self.counted[0], moves=self.counted[1])
        intervals = jnp.append(self.batch.stays.interval, self.batch.chains.interval)
        return sums, Details(vectors, effects, (intervals, jnp.append(of_stays, of_chains)))

    def vectors(self, kept: Any) -> Vectors:
        return jnp.moveaxis(kept, 0, 2).reshape(*kept.shape[1:3], -1)


def effects_of(beta: AnyArray, slots: Int[AnyArray, "columns transitions"]) -> Effects:
    return namespace(beta).where(slots >= 0, beta[slots], 0.0)


class WithCovariates(NamedTuple):
    """The matrices become hazards, and the chain rule brings the gradient in those back."""

    rows: ByPattern | ByInterval
    design: Float[AnyArray, "rows columns"]
    slots: Int[AnyArray, "columns transitions"]
    free: Bool[AnyArray, " coefficients"]

    def differentiate(self, estimate: Estimate, graph: Graph) -> tuple[Array, Evaluation, Details]:
        matrices, effects = estimate.matrices, effects_of(estimate.parameters.beta, self.slots)
        sums, details = self.rows.sweep(to_hazards(matrices, graph), effects, self.design, graph)
        # Running sums leave rounding errors where nobody is at risk any more.
        at_risk, exposure = jnp.split(jnp.maximum(sums.at_risk, 0), [graph.n_states])
        per_state = ratio(
            graph.sum_exits(exposure), graph.sum_exits(jnp.ones_like(exposure[:, :1]))
        )
        own = jax.nn.one_hot(self.slots, self.free.size, dtype=bool)
        cox = CoxTerms(
            score=jnp.where(own, sums.score[..., None], 0).sum(axis=(0, 1)),
            free=self.free,
            exposure=jnp.concatenate([exposure, per_state]),
            moves=sums.moves,
            least_ratios=jnp.exp((self.design @ effects).min(axis=0, initial=0)),
        )
        reduced_gradient = to_reduced_gradient(matrices, sums.slope, graph)
        return (
            sums.value,
            Evaluation(*estimate, reduced_gradient, at_risk[graph.rows], cox),
            details,
        )

    def vectors(self, kept: Any) -> Vectors:
        return self.rows.vectors(kept)


Data = WithoutCovariates | WithCovariates
