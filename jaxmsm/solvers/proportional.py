"""The surface of a proportional-hazards model: baseline entries and coefficients."""

from functools import cached_property
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmsm.core.cohort import pack_cohort
from jaxmsm.core.graph import Graph, ratio
from jaxmsm.core.hazards import excess_gradient, to_entries, to_hazards
from jaxmsm.core.links import Links, bucket, coverage, padded, split_known
from jaxmsm.core.proportional import sweep
from jaxmsm.solvers.surface import Ends, Entries, Point, Surface, in_link_order, link_order


class Covariates(NamedTuple):
    """Each link's row of the design, and the coefficient of each column on each transition."""

    design: Float[np.ndarray, "links columns"]
    slots: Int[np.ndarray, "columns transitions"]

    @property
    def n_coefficients(self) -> int:
        return int(self.slots.max(initial=-1)) + 1

    def effects(self, beta: np.ndarray) -> Float[np.ndarray, "columns transitions"]:
        return np.where(self.slots >= 0, beta[self.slots], 0.0)


class CoxSurface(Surface):
    """The likelihood with covariates. ``free`` marks the coefficients that may move."""

    def __init__(
        self, links: Links, graph: Graph, n_bins: int, weights: np.ndarray, covariates: Covariates,
        free: Bool[np.ndarray, " coefficients"] | None = None,
    ) -> None:  # fmt: skip
        self.links, self.graph, self.n_bins = links, graph, n_bins
        self.weights, self.covariates = weights, covariates
        self.free = np.ones(covariates.n_coefficients, bool) if free is None else free
        self.n, self.unit = weights.sum(), weights[weights > 0].min()
        self.known, _, self.hidden = split_known(links.numbered(), graph)
        self.weight = weights[self.hidden.subject]
        self.timed = self._timed(links)

    @cached_property
    def _packed(self) -> tuple[tuple, np.ndarray]:
        cohort = pack_cohort(self.known, self.hidden, self.graph)
        size = bucket(self.links.visit.size, 256)
        design = padded(self.covariates.design.T, size).T
        data = jax.device_put((design, padded(self.weights[self.links.subject], size), cohort))
        return data, link_order([walks.link for walks in cohort.hidden])

    def on_bins(self, keep: np.ndarray, merge: bool = True) -> Self:
        links, bins = self.links.on_bins(keep), int(keep.sum())
        return type(self)(links, self.graph, bins, self.weights, self.covariates, self.free)

    def freeing(self, free: np.ndarray) -> Self:
        return type(self)(self.links, self.graph, self.n_bins, self.weights, self.covariates, free)

    def evaluate(self, entries: Entries, beta: np.ndarray) -> Point:
        graph, bins, slots = self.graph, self.n_bins, self.covariates.slots
        # The scans' lengths follow the links alone, so generous padding here is nearly free.
        hazards = padded(to_hazards(entries, graph), max(1 << bins.bit_length(), 256))
        sums, vectors = sweep(hazards, self.covariates.effects(beta), *self._packed[0])
        value, slope, score, tilted = map(np.asarray, sums)
        at_risk, exposure = np.split(np.maximum(tilted[:, :bins], 0), [graph.n_states])
        per_state = ratio(graph.sum_exits(exposure), graph.sum_exits(np.ones_like(exposure)))
        with np.errstate(invalid="ignore", over="ignore"):  # As at an impossible point.
            excess = excess_gradient(entries, slope[:, :bins], graph)
            score = np.bincount(slots[slots >= 0], score[slots >= 0], beta.size) * self.free
        weighted = np.concatenate([exposure, per_state])
        return Point(
            self, entries, beta, float(value), excess, at_risk[graph.rows], score, vectors, weighted
        )

    def _ratios(self, beta: np.ndarray, links: Links) -> Float[np.ndarray, "transitions links"]:
        return np.exp(self.covariates.design[links.visit] @ self.covariates.effects(beta)).T

    def ends(self, point: Point) -> Ends:
        forward, backward = in_link_order(point.vectors, self._packed[1], self.graph.n_states)
        return self._ends(forward, backward, self._ratios(point.beta, self.hidden))

    def known_stays(self, beta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        known, size = self.known, (self.graph.n_states, self.n_bins)
        stayed, weight = (
            known._replace(right=known.right - known.exact),
            self.weights[known.subject],
        )
        pairs = zip(self._ratios(beta, known), self.graph.source, strict=True)
        exposed = [coverage(stayed, weight * ratios, *size)[state] for ratios, state in pairs]
        return coverage(stayed, weight, *size), np.stack(exposed)

    def em_update(self, point: Point) -> Entries:
        """The latent Poisson update: each hazard is its expected moves over its exposure."""
        exposure = self.graph.split(point.exposure)[0]
        growth = np.maximum(ratio(exposure + point.slope, exposure), 0)
        return to_entries(to_hazards(point.entries, self.graph) * growth, self.graph)

    def expected_moves(self, point: Point) -> Float[np.ndarray, " transitions"]:
        return (point.jumps * self.graph.split(point.at_risk)[0]).sum(axis=1)

    def information(self, point: Point) -> Float[np.ndarray, "coefficients coefficients"]:
        """Roughly the coefficients' information: the covariates' spread times the moves."""
        (design, slots), weight = self.covariates, self.weights[self.links.subject]
        spread = (design.T * weight) @ design / weight.sum()
        total = np.zeros((self.free.size + 1,) * 2)
        for column, moves in zip(slots.T, self.expected_moves(point), strict=True):
            np.add.at(total, np.ix_(column, column), (moves + self.unit) * spread)
        return total[:-1, :-1]

    def coefficient_steps(self, point: Point) -> Float[np.ndarray, "coefficients free"]:
        steps = np.zeros((self.free.size, self.free.sum()))
        values, vectors = np.linalg.eigh(self.information(point)[np.ix_(self.free, self.free)])
        steps[self.free] = vectors / np.sqrt(np.maximum(values, 1e-8 * self.unit))
        return steps
