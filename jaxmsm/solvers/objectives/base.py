"""An objective is a non-parametric log-likelihood, and a point is an estimate evaluated on it.

One pass over the data gives a point its log-likelihood, its reduced gradient G − Y and the
expected numbers at risk Y (see `jaxmsm.core.discrete.kkt`). The solvers work on points, so
they serve every objective. The data stay on the device, and only points cross to the host.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxmsm.core.discrete import kkt
from jaxmsm.core.discrete.graph import Graph, ratio
from jaxmsm.core.discrete.hazards import hazard_gradient
from jaxmsm.core.discrete.shares import TiedCells
from jaxmsm.core.discrete.visit_intervals import VisitIntervals

Matrices = Float[np.ndarray, "cells bins"]
# A kernel's forward and backward vectors, in its own layout.
Vectors = Sequence[Any]
_STIFFEST = 1e30


class Parameters(NamedTuple):
    """All of an estimate but its free jumps: coefficients, and the parts of tied hazards."""

    beta: Float[np.ndarray, " coefficients"] = np.zeros(0)
    levels: Float[np.ndarray, " levels"] = np.zeros(0)
    shares: Float[np.ndarray, " shares"] = np.zeros(0)


class Ends(NamedTuple):
    """At both ends of each unobserved interval: each state's chance, and a small jump's score."""

    occupancy: Float[np.ndarray, "2 states intervals"]
    score: Float[np.ndarray, "2 transitions intervals"]
    ratios: Float[np.ndarray, "transitions intervals"] | float


@dataclass(frozen=True)
class Point:
    """An estimate, with what one pass over the data says about it.

    ``at_risk`` is the multiplier Y of each cell's row, and ``reduced_gradient`` is ``G - Y``.
    """

    objective: "Objective"
    matrices: Matrices
    parameters: Parameters
    log_likelihood: float
    reduced_gradient: Matrices
    at_risk: Matrices
    score: Float[np.ndarray, " coefficients"]
    vectors: Vectors = ()
    weighted_at_risk: Matrices | None = None
    counted_moves: Float[np.ndarray, " transitions"] | None = None

    @property
    def beta(self) -> Float[np.ndarray, " coefficients"]:
        return self.parameters.beta

    @property
    def untied(self) -> "Point":
        """The same estimate with any tied hazards in its matrices."""
        return self

    @cached_property
    def kkt_gradient(self) -> Matrices:
        return self.objective.kkt_gradient(self)

    @cached_property
    def violation(self) -> float:
        """The largest KKT residual, or score per subject."""
        n = self.objective.n
        rows = zip(self.matrices, self.kkt_gradient, self.at_risk, strict=True)
        worst = [kkt.residuals(*row, n).max() for row in rows]
        return float(np.max([*worst, self.parameter_violation]))

    @property
    def parameter_violation(self) -> float:
        return float(np.abs(self.score).max(initial=0) / self.objective.n)

    def em_parameters(self) -> Parameters:
        """The parameters after an EM update, which leaves coefficients alone."""
        return self.parameters

    @property
    def gradient(self) -> Matrices:
        return self.reduced_gradient + self.at_risk

    @property
    def exposure(self) -> Matrices:
        """The number at risk, with each subject counted by their hazard ratio."""
        return self.at_risk if self.weighted_at_risk is None else self.weighted_at_risk

    @property
    def jumps(self) -> Float[np.ndarray, "transitions bins"]:
        return self.objective.graph.split(self.matrices)[0]

    @property
    def expected_moves(self) -> Float[np.ndarray, " transitions"]:
        """The moves along each transition, given the data. With covariates, a pass counts them."""
        if self.counted_moves is not None:
            return self.counted_moves
        whole = self.untied
        return np.einsum("tk,tk->t", whole.jumps, self.objective.graph.split(whole.gradient)[0])

    @cached_property
    def slope(self) -> Float[np.ndarray, "transitions bins"]:
        """The gradient in the hazards."""
        return hazard_gradient(self.matrices, self.reduced_gradient, self.objective.graph)

    @cached_property
    def ends(self) -> Ends:
        return self.objective.ends(self)

    @cached_property
    def curvature(self) -> Float[np.ndarray, "transitions bins"]:
        """Curvature in the cumulative hazards at each bin's end, from the intervals that end there.

        A small hazard with score s has the second derivative ``-s (s + 1)``.
        """
        _, score, ratios = self.ends
        with np.errstate(invalid="ignore", over="ignore"):  # As when a coefficient runs off.
            each = np.fmin(np.abs(score * (score + 1)) * ratios**2, _STIFFEST)
        starting, ending = self.objective.add_at_ends(each)
        return (starting + ending)[:, 1:]

    @cached_property
    def lone_entries(self) -> Float[np.ndarray, "states bins"]:
        """The weight of an unobserved interval whose dated entry has its bin to itself."""
        objective, graph = self.objective, self.objective.graph
        timed = np.flatnonzero(objective.unobserved.exact & (objective.weight > 0))
        intervals, shape = objective.unobserved.take(timed), (graph.n_states, objective.n_bins)
        cell = np.ravel_multi_index((intervals.end.argmax(axis=1), intervals.right - 1), shape)
        cells, first, count = np.unique(cell, return_index=True, return_counts=True)
        (state, k), weight = np.divmod(cells, objective.n_bins), objective.weight[timed[first]]
        # Any other expected entries are those of intervals whose path is known.
        moves = self.jumps[:, k] * graph.split(self.reduced_gradient[:, k] + self.exposure[:, k])[0]
        entering = (moves * (graph.target[:, None] == state)).sum(axis=0)
        lone = np.zeros(shape)
        lone[state, k] = weight * ((count == 1) & (entering < weight + objective.unit / 2))
        return lone

    def moved(self, matrices: Matrices) -> "Point":
        """The point with other matrices and the same parameters."""
        return self.objective.evaluate(matrices, self.parameters)

    @property
    def noise(self) -> float:
        """How far rounding may have moved the log-likelihood."""
        return 1e-14 * (abs(self.log_likelihood) + self.objective.n)

    def reaches(self, other: "Point") -> bool:
        """Whether this point is as high as the other, as far as rounding lets one tell."""
        return self.log_likelihood >= other.log_likelihood - other.noise


class Objective(ABC):
    """A log-likelihood in the matrices and any other parameters.

    ``n`` is the total weight of the subjects, and ``unit`` is the smallest weight of one.
    ``unobserved`` are the intervals whose path is not known, with their ``weight``. ``timed`` marks
    the transitions and bins at which somebody's exactly timed entry may have happened.
    """

    graph: Graph
    n_bins: int
    n: float
    unit: float
    unobserved: VisitIntervals
    weight: Float[np.ndarray, " intervals"]
    timed: Bool[np.ndarray, "transitions bins"]
    tied: TiedCells | None = None

    @abstractmethod
    def evaluate(self, matrices: Matrices, parameters: Parameters) -> Point:
        """Make one pass over the data."""

    @abstractmethod
    def on_bins(self, keep: Bool[np.ndarray, " bins"], merge: bool = True) -> "Objective":
        """The objective for jumps in the kept bins only. Equal intervals may then ``merge``."""

    @abstractmethod
    def known_stays(self, beta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those known to stay through each bin: by state, and by transition with their ratios."""

    @property
    def tabulates(self) -> bool:
        """Whether a pass costs intervals plus bins, and not intervals times bins."""
        return True

    @property
    def allowed_jumps(self) -> Bool[np.ndarray, "transitions bins"]:
        """Where a free jump may be positive."""
        return np.ones((self.graph.n_transitions, self.n_bins), bool)

    def start(self, matrices: Matrices, beta: np.ndarray) -> tuple[Matrices, Parameters]:
        """The arguments of `evaluate` that come nearest to these matrices."""
        return matrices, Parameters(beta)

    def moving_unseen_in(self, bins: Bool[np.ndarray, " bins"]) -> "Objective":
        """An objective that may be cheaper, and then allows unseen moves in these bins only."""
        return self

    def on_support(self, point: Point) -> "Objective":
        """An objective that may be cheaper, and is right only in the point's positive cells."""
        return self.moving_unseen_in(point.jumps[~self.graph.exact[self.graph.target]].any(axis=0))

    def least_ratios(self, beta: np.ndarray) -> Float[np.ndarray, " transitions"]:
        """Each transition's smallest hazard ratio, or 1 if none is smaller."""
        return np.ones(self.graph.n_transitions)

    def ends(self, point: Point) -> Ends:
        """Read the intervals' ends off the point's forward and backward vectors."""
        raise NotImplementedError

    def kkt_gradient(self, point: Point, probe: bool = True) -> Matrices:
        """The reduced gradient that the certificate judges. ``probe`` allows another pass."""
        return point.reduced_gradient

    def coefficient_steps(self, point: Point) -> Float[np.ndarray, "coefficients free"]:
        """Directions for the coefficients that may move, each about one standard error long."""
        return np.zeros((0, 0))

    def em_update(self, point: Point) -> Matrices:
        """Matrices that are at least as likely as the point's."""
        return self.graph.normalised(np.maximum(point.matrices * point.gradient, 0))

    def add_at_ends(
        self, values: Float[np.ndarray, "2 rows intervals"]
    ) -> Float[np.ndarray, "2 rows times"]:
        """Add up weighted values by the grid time of the intervals' left ends and right ends."""
        intervals, size = self.unobserved, self.n_bins + 1
        sums = np.empty((*values.shape[:2], size))
        for end, time in enumerate((intervals.left, intervals.right - intervals.exact)):
            for row, out in zip(values[end], sums[end], strict=True):
                out[:] = np.bincount(time, row * self.weight, size)
        return sums

    def _ends(self, forward: np.ndarray, backward: np.ndarray, ratios: np.ndarray | float) -> Ends:
        graph = self.graph
        with np.errstate(invalid="ignore", over="ignore"):  # As at an impossible point.
            backward = backward * ratio(np.ones(1), self.weight)
            gain = backward[:, graph.target] * ~graph.exact[graph.target, None]
            score = forward[:, graph.source] * (gain - backward[:, graph.source])
            return Ends(forward * backward, score, ratios)

    def _timed(self, intervals: VisitIntervals) -> np.ndarray:
        entered = np.zeros((self.graph.n_states, self.n_bins), bool)
        entered[
            intervals.end[intervals.exact].argmax(axis=1), intervals.right[intervals.exact] - 1
        ] = True
        return entered[self.graph.target]


def interval_order(tables: Sequence[np.ndarray]) -> np.ndarray:
    """Where each unobserved interval stands among a kernel's padded groups, laid end to end."""
    interval = np.concatenate([np.zeros(0, int), *(np.ravel(table) for table in tables)])
    return np.argsort(interval, kind="stable")[np.count_nonzero(interval < 0) :]


def in_interval_order(vectors: Vectors, order: np.ndarray, n_states: int) -> list[np.ndarray]:
    """Give the forward vectors and the backward ones, each as ``[2, states, intervals]``."""

    def flat(which: int) -> np.ndarray:
        parts = (np.moveaxis(np.asarray(pair[which]), (-3, -2), (0, 1)) for pair in vectors)
        rows = [part.reshape(2, n_states, -1) for part in parts] or [np.zeros((2, n_states, 0))]
        return np.concatenate(rows, axis=2).take(order, axis=2)

    return [flat(0), flat(1)]
