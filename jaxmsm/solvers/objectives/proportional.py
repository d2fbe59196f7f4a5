"""The objective of a proportional-hazards model, in the baseline's matrices and the coefficients.

The baseline is that of a subject at the mean covariates. Its matrices become hazards, a pass
gives the gradient in those, and the chain rule gives the reduced gradient. The EM update treats
the moves as latent Poisson counts (Zeng, Mao and Lin 2016).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmsm.core.discrete.graph import Graph, ratio
from jaxmsm.core.discrete.hazards import CAP, to_hazards, to_matrices, to_reduced_gradient
from jaxmsm.core.discrete.visit_intervals import (
    UNNAMED,
    VisitIntervals,
    coverage,
    merged,
    split_known,
)
from jaxmsm.solvers.objectives.base import Ends, Matrices, Objective, Parameters, Point
from jaxmsm.solvers.objectives.passes import ByInterval, ByPattern

_FEW_PATTERNS = 8
# Strides cost another compilation, so they must save this many steps of a scan.
_STEPS_SAVED = 150
# Near a stay of zero, see `CoxObjective.kkt_gradient`.
_PROBE = 1e-6
_SMALL_STAY = 1e-2
_ORDINARY_RATIO = 10


class Covariates(NamedTuple):
    """Rows of the design, and the coefficient of each of its columns on each transition."""

    design: Float[np.ndarray, "rows columns"]
    slots: Int[np.ndarray, "columns transitions"]

    @property
    def n_coefficients(self) -> int:
        return int(self.slots.max(initial=-1)) + 1

    def effects(self, beta: np.ndarray) -> Float[np.ndarray, "columns transitions"]:
        return np.where(self.slots >= 0, beta[self.slots], 0.0)


def runs_of_bins(unseen: Bool[np.ndarray, " bins"]) -> Int[np.ndarray, " bins"]:
    """Number the runs of bins that a scan takes in one step: see `pack_batch`."""
    return np.concatenate([[0], np.cumsum(unseen[1:] | unseen[:-1])])


@dataclass(eq=False)
class CoxObjective(Objective):
    """The likelihood with covariates.

    An interval's ``visit`` is its row of the design, ``spread`` is the design's second moment, and
    ``free`` marks the coefficients that may move. If ``unseen`` is given, unseen moves happen
    in its bins only.
    """

    graph: Graph
    n_bins: int
    n: float
    unit: float
    known: VisitIntervals
    known_weight: Float[np.ndarray, " known"]
    unobserved: VisitIntervals
    weight: Float[np.ndarray, " intervals"]
    covariates: Covariates
    spread: Float[np.ndarray, "columns columns"]
    free: Bool[np.ndarray, " coefficients"]
    unseen: Bool[np.ndarray, " bins"] | None = None

    def __post_init__(self) -> None:
        self.timed = self._timed(self.known) | self._timed(self.unobserved)

    @classmethod
    def gather(
        cls,
        intervals: VisitIntervals,
        graph: Graph,
        n_bins: int,
        weights: np.ndarray,
        covariates: Covariates,
    ) -> Self:
        """Merge equal intervals of subjects with these weights. Each has a row of the design."""
        design, weight = covariates.design, weights[intervals.subject]
        rows, row = np.unique(design, axis=0, return_inverse=True)
        known, unobserved = split_known(intervals._replace(visit=row.ravel()), graph)
        return cls(
            graph,
            n_bins,
            weights.sum(),
            weights[weights > 0].min(),
            *merged(known, weights[known.subject], by_visit=True),
            *merged(unobserved, weights[unobserved.subject], by_visit=True),
            covariates._replace(design=rows),
            spread=(design.T * weight) @ design / weight.sum(),
            free=np.ones(covariates.n_coefficients, bool),
        )

    @property
    def tabulates(self) -> bool:
        """Whether the design has few enough rows for a table each, and no chain changes its row."""
        mixed = np.diff(self.unobserved.visit)[self.unobserved.start[1:] == UNNAMED].any()
        return len(self.covariates.design) <= _FEW_PATTERNS and not mixed

    @cached_property
    def _passes(self) -> ByPattern | ByInterval:
        data = (
            self.graph,
            self.n_bins,
            self.known,
            self.known_weight,
            self.unobserved,
            self.weight,
        )
        if self.tabulates:
            return ByPattern(*data, self.covariates.design)
        run_of_bin = None if self.unseen is None else runs_of_bins(self.unseen)
        return ByInterval(*data, self.covariates.design, run_of_bin)

    @property
    def allowed_jumps(self) -> Bool[np.ndarray, "transitions bins"]:
        if self.unseen is None:
            return super().allowed_jumps
        return self.unseen | self.graph.exact[self.graph.target, None]

    def moving_unseen_in(self, bins: Bool[np.ndarray, " bins"]) -> Self:
        """Stride over the bins that only have exactly timed entries, often nearly all of them."""
        steps = self.n_bins if self.unseen is None else runs_of_bins(self.unseen)[-1]
        if self.tabulates or steps - runs_of_bins(bins)[-1] < _STEPS_SAVED:
            return self
        return replace(self, unseen=bins)

    def on_bins(self, keep: np.ndarray, merge: bool = True) -> Self:
        # Merging again would shrink the arrays, and new shapes cost more than they save here.
        known, unobserved = self.known.on_bins(keep), self.unobserved.on_bins(keep)
        return replace(self, n_bins=int(keep.sum()), known=known, unobserved=unobserved)

    def kkt_gradient(self, point: Point, probe: bool = True) -> Matrices:
        """Tame the derivative at a small stay s, which a subject with ratio r has as ``s ** r``.

        For r < 1 it grows without bound as s shrinks, and would ask for digits that change
        nothing. So a stay that wants to grow from below ``_PROBE`` is judged there, and below
        ``_SMALL_STAY`` the derivative is that in the stay of the subject at least risk.

        As a coefficient runs off, the jump of a subject at the mean covariates vanishes, and the
        derivative in it grows while nobody's likelihood changes. So it is divided by as much as
        the mean hazard ratio of those at risk is beyond ``_ORDINARY_RATIO``.
        """
        graph, reduced_gradient = self.graph, point.reduced_gradient.copy()
        stays, judged = graph.split(point.matrices)[1], graph.split(reduced_gradient)[1]
        rising = (stays < _PROBE) & (judged > 0)
        if probe and rising.any():
            matrices = point.matrices.copy()
            graph.split(matrices)[1][rising] = _PROBE
            there = graph.split(point.moved(graph.normalised(matrices)).reduced_gradient)[1]
            judged[rising] = np.clip(there, 0, judged)[rising]
        least = self.least_ratios(point.beta).min()
        judged *= np.clip(stays / _SMALL_STAY, _PROBE / _SMALL_STAY, 1) ** (1 - least)
        of_jumps = graph.split(reduced_gradient)[0]
        # The cap is a constraint, whose multiplier takes up the wish of all jumps to grow alike.
        wish = ratio(graph.sum_exits(point.jumps * of_jumps), graph.sum_exits(point.jumps))
        of_jumps -= (np.maximum(wish, 0) * (stays < 2 * np.exp(-CAP)))[graph.source] * (
            point.jumps > 0
        )
        mean_ratio = graph.split(ratio(point.exposure, point.at_risk))[0]
        of_jumps /= np.maximum(mean_ratio / _ORDINARY_RATIO, 1)
        return reduced_gradient

    def least_ratios(self, beta: np.ndarray) -> Float[np.ndarray, " transitions"]:
        return np.exp(
            (self.covariates.design @ self.covariates.effects(beta)).min(axis=0, initial=0)
        )

    def evaluate(self, matrices: Matrices, parameters: Parameters) -> Point:
        graph, slots, beta = self.graph, self.covariates.slots, parameters.beta
        with np.errstate(invalid="ignore", over="ignore"):  # As at an impossible point.
            sums, vectors = self._passes.sweep(
                to_hazards(matrices, graph), self.covariates.effects(beta)
            )
            reduced_gradient = to_reduced_gradient(matrices, sums.slope, graph)
            score = np.bincount(slots[slots >= 0], sums.score[slots >= 0], beta.size) * self.free
        at_risk, exposure = np.split(np.maximum(sums.at_risk, 0), [graph.n_states])
        per_state = ratio(graph.sum_exits(exposure), graph.sum_exits(np.ones_like(exposure)))
        weighted = np.concatenate([exposure, per_state])
        return Point(
            self,
            matrices,
            parameters,
            float(sums.value),
            reduced_gradient,
            at_risk[graph.rows],
            score,
            vectors,
            weighted,
            sums.moves,
        )

    def _ratios(
        self, beta: np.ndarray, intervals: VisitIntervals
    ) -> Float[np.ndarray, "transitions intervals"]:
        return np.exp(self.covariates.design[intervals.visit] @ self.covariates.effects(beta)).T

    def ends(self, point: Point) -> Ends:
        forward, backward = self._passes.in_interval_order(point.vectors)
        return self._ends(forward, backward, self._ratios(point.beta, self.unobserved))

    def known_stays(self, beta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        known, size = self.known, (self.graph.n_states, self.n_bins)
        stayed, weight = (
            known._replace(right=known.right - known.exact),
            self.known_weight,
        )
        pairs = zip(self._ratios(beta, known), self.graph.source, strict=True)
        exposed = [coverage(stayed, weight * ratios, *size)[state] for ratios, state in pairs]
        return coverage(stayed, weight, *size), np.stack(exposed)

    def em_update(self, point: Point) -> Matrices:
        """The latent Poisson update: each hazard is its expected moves over its exposure."""
        exposure = self.graph.split(point.exposure)[0]
        growth = np.maximum(ratio(exposure + point.slope, exposure), 0)
        return to_matrices(to_hazards(point.matrices, self.graph) * growth, self.graph)

    def information(self, point: Point) -> Float[np.ndarray, "coefficients coefficients"]:
        """Roughly the coefficients' information: the covariates' spread times the moves."""
        total = np.zeros((self.free.size + 1,) * 2)
        for column, moves in zip(self.covariates.slots.T, point.expected_moves, strict=True):
            np.add.at(total, np.ix_(column, column), (moves + self.unit) * self.spread)
        return total[:-1, :-1]

    def coefficient_steps(self, point: Point) -> Float[np.ndarray, "coefficients free"]:
        steps = np.zeros((self.free.size, self.free.sum()))
        values, vectors = np.linalg.eigh(self.information(point)[np.ix_(self.free, self.free)])
        steps[self.free] = vectors / np.sqrt(np.maximum(values, 1e-8 * self.unit))
        return steps
