"""The surface of a proportional-hazards model: baseline entries and coefficients."""

import copy
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmsm.core.cohort import pack_cohort
from jaxmsm.core.graph import Graph, ratio
from jaxmsm.core.hazards import excess_gradient, to_entries, to_hazards
from jaxmsm.core.likelihood import end_curvature
from jaxmsm.core.links import Links, bucket, padded, split_known
from jaxmsm.core.proportional import sweep
from jaxmsm.solvers.surface import Entries, Point, Surface


class Covariates(NamedTuple):
    """Each link's row of the design, and the coefficient of each column on each transition."""

    design: Float[np.ndarray, "links columns"]
    slots: Int[np.ndarray, "columns transitions"]

    @property
    def n_coefficients(self) -> int:
        return int(self.slots.max(initial=-1)) + 1

    def effects(self, beta: np.ndarray) -> Float[np.ndarray, "columns transitions"]:
        return np.where(self.slots >= 0, beta[self.slots], 0.0)


class _Ends(NamedTuple):
    """At both ends of some links: the chance of each state, and each transition's score."""

    link: Int[np.ndarray, " links"]
    occupancy: Float[np.ndarray, "2 states links"]
    score: Float[np.ndarray, "2 transitions links"]


class _Pass(NamedTuple):
    value: float
    slope: Float[np.ndarray, "transitions bins"]
    score: Float[np.ndarray, "columns transitions"]
    at_risk: Float[np.ndarray, "states+transitions bins"]


class CoxSurface(Surface):
    """The likelihood on a working set of bins. ``free`` marks the coefficients that may move."""

    thins = False

    def __init__(
        self, links: Links, graph: Graph, n_bins: int, weights: np.ndarray, covariates: Covariates
    ) -> None:
        self.links, self.graph, self.n_bins = links, graph, n_bins
        self.weights, self.covariates = weights, covariates
        self.n, self.unit = weights.sum(), weights[weights > 0].min()
        self.weight = weights[links.subject]
        self.timed = self._timed(links)
        self.free: Bool[np.ndarray, " coefficients"] = np.ones(covariates.n_coefficients, bool)
        self._prepare()

    def _prepare(self) -> None:
        self._cohort = pack_cohort(self.links, self.graph)
        size = bucket(self.weight.size, 256)
        design = padded(self.covariates.design.T, size).T
        self.data = jax.device_put((design, padded(self.weight, size), self._cohort))

    def on_bins(self, keep: np.ndarray) -> "CoxSurface":
        links = self.links.on_bins(keep)
        surface = CoxSurface(links, self.graph, int(keep.sum()), self.weights, self.covariates)
        return surface.freeing(self.free)

    def freeing(self, free: np.ndarray) -> Self:
        surface = copy.copy(self)
        surface.free = free
        return surface

    def evaluate(self, entries: Entries, beta: np.ndarray, curved: bool = True) -> Point:
        sums, vectors = self._sweep(entries, beta)
        curvature = None
        if curved:
            ends = self._ends(vectors)
            bends = end_curvature(ends.score) * self._ratios(beta, ends.link) ** 2
            curvature = sum(self._at_ends(ends.link, bends))[:, 1:]
        return self._point(entries, beta, sums, curvature)

    def em_update(self, point: Point) -> Entries:
        """The latent Poisson update: each hazard is its expected moves over its exposure."""
        exposure = self.graph.split(point.exposure)[0]
        growth = np.maximum(ratio(exposure + point.slope, exposure), 0)
        return to_entries(to_hazards(point.entries, self.graph) * growth, self.graph)

    def information(self, point: Point) -> Float[np.ndarray, "coefficients coefficients"]:
        """Roughly the coefficients' information: the covariates' spread times the moves."""
        design, slots = self.covariates
        spread = (design.T * self.weight) @ design / self.weight.sum()
        moves = (point.jumps * self.graph.split(point.at_risk)[0]).sum(axis=1) + self.unit
        total = np.zeros((self.free.size + 1,) * 2)
        for column, count in zip(slots.T, moves, strict=True):
            np.add.at(total, np.ix_(column, column), count * spread)
        return total[:-1, :-1]

    def coefficient_steps(self, point: Point) -> Float[np.ndarray, "coefficients free"]:
        steps = np.zeros((self.free.size, self.free.sum()))
        values, vectors = np.linalg.eigh(self.information(point)[np.ix_(self.free, self.free)])
        steps[self.free] = vectors / np.sqrt(np.maximum(values, 1e-8 * self.unit))
        return steps

    def _sweep(self, entries: Entries, beta: np.ndarray) -> tuple[_Pass, list]:
        bins = self.n_bins
        # The scans' lengths follow the links alone, so generous padding here is nearly free.
        hazards = padded(to_hazards(entries, self.graph), max(1 << bins.bit_length(), 256))
        sums, vectors = sweep(hazards, self.covariates.effects(beta), *self.data)
        value, slope, score, at_risk = map(np.asarray, sums)
        return _Pass(float(value), slope[:, :bins], score, at_risk[:, :bins]), vectors

    def _point(
        self, entries: Entries, beta: np.ndarray, sums: _Pass, curvature: np.ndarray | None
    ) -> Point:
        graph, slots = self.graph, self.covariates.slots
        at_risk, exposure = np.split(np.maximum(sums.at_risk, 0), [graph.n_states])
        per_state = ratio(graph.sum_exits(exposure), graph.sum_exits(np.ones_like(exposure)))
        score = np.bincount(slots[slots >= 0], sums.score[slots >= 0], beta.size) * self.free
        with np.errstate(invalid="ignore", over="ignore"):  # As at an impossible point.
            excess = excess_gradient(entries, sums.slope, graph)
        exposure = np.concatenate([exposure, per_state])
        return Point(
            self, entries, beta, sums.value, excess, at_risk[graph.rows], exposure, score, curvature
        )

    def _ratios(self, beta: np.ndarray, link: np.ndarray) -> Float[np.ndarray, "transitions links"]:
        return np.exp(self.covariates.design[link] @ self.covariates.effects(beta)).T

    def _ends(self, vectors: list) -> _Ends:
        """Read the hidden links' ends off their forward and backward vectors."""
        graph = self.graph
        links = [walks.link.ravel() for walks in self._cohort.hidden]
        link = np.concatenate([np.zeros(0, int), *links])
        used = link >= 0

        def flat(which: int) -> np.ndarray:
            parts = (np.moveaxis(np.asarray(pair[which]), (0, 1), (2, 3)) for pair in vectors)
            rows = [part.reshape(2, graph.n_states, -1) for part in parts]
            return np.concatenate([np.zeros((2, graph.n_states, 0)), *rows], axis=2)[..., used]

        with np.errstate(invalid="ignore"):
            forward, backward = flat(0), ratio(flat(1), self.weight[link[used]])
            gain = backward[:, graph.target] * ~graph.exact[graph.target, None]
            score = forward[:, graph.source] * (gain - backward[:, graph.source])
            return _Ends(link[used], forward * backward, score)

    def _at_ends(self, link: np.ndarray, values: np.ndarray) -> list[np.ndarray]:
        """Add up weighted values by the grid time of the links' left ends, and of their right."""
        links, size = self.links, self.n_bins + 1
        times = (links.left[link], links.right[link] - links.exact[link])
        return [
            np.stack([np.bincount(time, row, size) for row in rows * self.weight[link]])
            for time, rows in zip(times, values, strict=True)
        ]


class FullCoxSurface(CoxSurface):
    """The likelihood on the full grid, at the cost of a pass over the bins with a jump.

    Between two jumps every matrix is the identity, so the gradient changes from one bin to
    the next only by the scores of the links that start or end there.
    """

    thins = True

    def _prepare(self) -> None:
        numbered = self.links._replace(visit=np.arange(self.weight.size))
        known, _, self.hidden = split_known(numbered, self.graph)
        inside = np.arange(self.graph.n_states)[:, None] == known.start
        occupancy = np.stack([inside, inside]).astype(float)
        self._known = _Ends(known.visit, occupancy, -occupancy[:, self.graph.source])

    def evaluate(self, entries: Entries, beta: np.ndarray, curved: bool = True) -> Point:
        graph = self.graph
        jumping = graph.split(entries)[0].any(axis=0) | self.timed.any(axis=0)
        keep = jumping | np.concatenate([[True], jumping[:-1]])
        small = self.on_bins(keep)
        sums, vectors = small._sweep(entries[:, keep], beta)
        pairs = zip(self._known, small._ends(vectors), strict=True)
        link, occupancy, score = (np.concatenate(pair, axis=-1) for pair in pairs)
        ratios = self._ratios(beta, link)
        before = np.cumsum(keep) - 1

        def filled(kept: np.ndarray, at_ends: np.ndarray) -> np.ndarray:
            starting, ending = self._at_ends(link, at_ends)
            running = ((starting - ending)[:, :-1] * ~keep).cumsum(axis=1)
            return kept[:, before] + (running - running[:, keep][:, before])

        present = np.concatenate([occupancy, occupancy[:, graph.source] * ratios], axis=1)
        sums = sums._replace(
            slope=filled(sums.slope, score * ratios), at_risk=filled(sums.at_risk, present)
        )
        return self._point(entries, beta, sums, None)
