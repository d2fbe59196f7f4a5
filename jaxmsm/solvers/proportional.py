"""The surface of a proportional-hazards model: baseline entries and coefficients."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmsm.core.graph import Graph, ratio
from jaxmsm.core.hazards import CAP, excess_gradient, to_entries, to_hazards
from jaxmsm.core.links import UNNAMED, Links, coverage, merged, split_known
from jaxmsm.solvers.passes import ByLink, ByPattern
from jaxmsm.solvers.surface import Ends, Entries, Parameters, Point, Surface

_FEW_PATTERNS = 8
# Strides cost another compilation, so they must save this many steps of a scan.
_STEPS_SAVED = 150
# Near a stay of zero, see `CoxSurface.judged_excess`.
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


def _strides(unseen: Bool[np.ndarray, " bins"]) -> Int[np.ndarray, " bins"]:
    """Number the runs of bins that a scan takes in one step: see `pack_cohort`."""
    return np.concatenate([[0], np.cumsum(unseen[1:] | unseen[:-1])])


@dataclass(eq=False)
class CoxSurface(Surface):
    """The likelihood with covariates.

    A link's ``visit`` is its row of the design, ``spread`` is the design's second moment, and
    ``free`` marks the coefficients that may move. If ``unseen`` is given, unseen moves happen
    in its bins only.
    """

    graph: Graph
    n_bins: int
    n: float
    unit: float
    known: Links
    known_weight: Float[np.ndarray, " known"]
    hidden: Links
    weight: Float[np.ndarray, " links"]
    covariates: Covariates
    spread: Float[np.ndarray, "columns columns"]
    free: Bool[np.ndarray, " coefficients"]
    unseen: Bool[np.ndarray, " bins"] | None = None

    def __post_init__(self) -> None:
        self.timed = self._timed(self.known) | self._timed(self.hidden)

    @classmethod
    def gather(
        cls, links: Links, graph: Graph, n_bins: int, weights: np.ndarray, covariates: Covariates
    ) -> Self:
        """Pool equal links of subjects with the given weights. The design has a row a link."""
        design, weight = covariates.design, weights[links.subject]
        rows, row = np.unique(design, axis=0, return_inverse=True)
        known, hidden = split_known(links._replace(visit=row.ravel()), graph)
        return cls(
            graph, n_bins, weights.sum(), weights[weights > 0].min(),
            *merged(known, weights[known.subject], by_visit=True),
            *merged(hidden, weights[hidden.subject], by_visit=True),
            covariates._replace(design=rows),
            spread=(design.T * weight) @ design / weight.sum(),
            free=np.ones(covariates.n_coefficients, bool),
        )  # fmt: skip

    @property
    def tabulates(self) -> bool:
        """Whether the design has few enough rows for a table each, and no chain changes its row."""
        mixed = np.diff(self.hidden.visit)[self.hidden.start[1:] == UNNAMED].any()
        return len(self.covariates.design) <= _FEW_PATTERNS and not mixed

    @cached_property
    def _passes(self) -> ByPattern | ByLink:
        data = (self.graph, self.n_bins, self.known, self.known_weight, self.hidden, self.weight)
        if self.tabulates:
            return ByPattern(*data, self.covariates.design)
        stride = None if self.unseen is None else _strides(self.unseen)
        return ByLink(*data, self.covariates.design, stride)

    @property
    def free_cells(self) -> Bool[np.ndarray, "transitions bins"]:
        if self.unseen is None:
            return super().free_cells
        return self.unseen | self.graph.exact[self.graph.target, None]

    def moving_unseen_in(self, bins: Bool[np.ndarray, " bins"]) -> Self:
        """Stride over the bins that only have exactly timed entries, often nearly all of them."""
        steps = self.n_bins if self.unseen is None else _strides(self.unseen)[-1]
        if self.tabulates or steps - _strides(bins)[-1] < _STEPS_SAVED:
            return self
        return replace(self, unseen=bins)

    def on_bins(self, keep: np.ndarray, merge: bool = True) -> Self:
        # Merging again would shrink the arrays, and new shapes cost more than they save here.
        known, hidden = self.known.on_bins(keep), self.hidden.on_bins(keep)
        return replace(self, n_bins=int(keep.sum()), known=known, hidden=hidden)

    def judged_excess(self, point: Point, probe: bool = True) -> Entries:
        """Tame the derivative at a small stay s, which a subject with ratio r has as ``s ** r``.

        For r < 1 it grows without bound as s shrinks, and would ask for digits that change
        nothing. So a stay that wants to grow from below ``_PROBE`` is judged there, and below
        ``_SMALL_STAY`` the derivative is that in the stay of the subject at least risk.

        As a coefficient runs off, the jump of a subject at the mean covariates vanishes, and the
        derivative in it grows while nobody's likelihood changes. So it is divided by as much as
        the mean hazard ratio of those at risk is beyond ``_ORDINARY_RATIO``.
        """
        graph, excess = self.graph, point.excess.copy()
        stays, judged = graph.split(point.entries)[1], graph.split(excess)[1]
        rising = (stays < _PROBE) & (judged > 0)
        if probe and rising.any():
            entries = point.entries.copy()
            graph.split(entries)[1][rising] = _PROBE
            there = graph.split(point.moved(graph.normalised(entries)).excess)[1]
            judged[rising] = np.clip(there, 0, judged)[rising]
        least = self.least_ratios(point.beta).min()
        judged *= np.clip(stays / _SMALL_STAY, _PROBE / _SMALL_STAY, 1) ** (1 - least)
        of_jumps = graph.split(excess)[0]
        # The cap is a constraint, whose multiplier takes up the wish of all jumps to grow alike.
        wish = ratio(graph.sum_exits(point.jumps * of_jumps), graph.sum_exits(point.jumps))
        of_jumps -= (np.maximum(wish, 0) * (stays < 2 * np.exp(-CAP)))[graph.source] * (
            point.jumps > 0
        )
        mean_ratio = graph.split(ratio(point.exposure, point.at_risk))[0]
        of_jumps /= np.maximum(mean_ratio / _ORDINARY_RATIO, 1)
        return excess

    def least_ratios(self, beta: np.ndarray) -> Float[np.ndarray, " transitions"]:
        return np.exp(
            (self.covariates.design @ self.covariates.effects(beta)).min(axis=0, initial=0)
        )

    def evaluate(self, entries: Entries, parameters: Parameters) -> Point:
        graph, slots, beta = self.graph, self.covariates.slots, parameters.beta
        with np.errstate(invalid="ignore", over="ignore"):  # As at an impossible point.
            sums, vectors = self._passes.sweep(
                to_hazards(entries, graph), self.covariates.effects(beta)
            )
            excess = excess_gradient(entries, sums.slope, graph)
            score = np.bincount(slots[slots >= 0], sums.score[slots >= 0], beta.size) * self.free
        at_risk, exposure = np.split(np.maximum(sums.at_risk, 0), [graph.n_states])
        per_state = ratio(graph.sum_exits(exposure), graph.sum_exits(np.ones_like(exposure)))
        weighted = np.concatenate([exposure, per_state])
        return Point(
            self,
            entries,
            parameters,
            float(sums.value),
            excess,
            at_risk[graph.rows],
            score,
            vectors,
            weighted,
            sums.moves,
        )

    def _ratios(self, beta: np.ndarray, links: Links) -> Float[np.ndarray, "transitions links"]:
        return np.exp(self.covariates.design[links.visit] @ self.covariates.effects(beta)).T

    def ends(self, point: Point) -> Ends:
        forward, backward = self._passes.in_link_order(point.vectors)
        return self._ends(forward, backward, self._ratios(point.beta, self.hidden))

    def known_stays(self, beta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        known, size = self.known, (self.graph.n_states, self.n_bins)
        stayed, weight = (
            known._replace(right=known.right - known.exact),
            self.known_weight,
        )
        pairs = zip(self._ratios(beta, known), self.graph.source, strict=True)
        exposed = [coverage(stayed, weight * ratios, *size)[state] for ratios, state in pairs]
        return coverage(stayed, weight, *size), np.stack(exposed)

    def em_update(self, point: Point) -> Entries:
        """The latent Poisson update: each hazard is its expected moves over its exposure."""
        exposure = self.graph.split(point.exposure)[0]
        growth = np.maximum(ratio(exposure + point.slope, exposure), 0)
        return to_entries(to_hazards(point.entries, self.graph) * growth, self.graph)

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
