"""An objective is a non-parametric log-likelihood, and a point is an estimate evaluated on it.

The solvers work on points, so they serve every objective. The data and a point's arrays stay on
the device. The host gets a point's `Verdict` at once, and the rest only if it asks.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmsm.caching import cached_property
from jaxmsm.core.discrete import kkt
from jaxmsm.core.discrete.graph import Graph, Matrices
from jaxmsm.core.discrete.shares import TiedCells
from jaxmsm.core.discrete.visit_intervals import VisitIntervals
from jaxmsm.core.padding import bucket, coarse_bucket, padded
from jaxmsm.nonparametric.objectives import certificate, passes
from jaxmsm.nonparametric.objectives.certificate import Verdict
from jaxmsm.nonparametric.objectives.evaluation import (
    JumpsEstimate,
    JumpsEvaluation,
    Parameters,
    Setting,
    rounding_error,
)
from jaxmsm.nonparametric.objectives.passes import Details, IntervalEnds, PassData, Slots
from jaxmsm.nonparametric.objectives.ties import TiedSlopes

_FEW_SUBJECTS = 2000


class SlotLayout(NamedTuple):
    """The slots that a pass keeps the unobserved intervals in, and the slot of each interval."""

    on_device: Slots
    of_interval: Int[np.ndarray, " intervals"]


class JumpsPoint:
    """An estimate, with what one pass over the data says about it. See `JumpsEvaluation`."""

    def __init__(
        self,
        objective: "Objective",
        verdict: Verdict,
        on_device: JumpsEvaluation,
        details: Details | None = None,
    ) -> None:
        self.objective = objective
        self.verdict = verdict
        self.on_device = on_device
        self.graph = objective.graph
        self.details = details
        self.log_likelihood = float(verdict.log_likelihood)

    @cached_property
    def on_host(self) -> JumpsEvaluation:
        """The evaluation as NumPy views without the padding, which must not be written to."""
        at = self.on_device
        cells = self.objective.tied
        n_bins = self.objective.n_bins
        at = jax.tree.map(
            lambda part: np.asarray(part)[..., : n_bins if part.ndim > 1 else None], at
        )
        if cells is None or at.tie is None:
            return at
        beta, levels, shares = at.parameters
        return at._replace(
            parameters=Parameters(beta, levels[: cells.dated.size], shares[: cells.knot.size]),
            tie=at.tie._replace(slope=at.tie.slope[: cells.bin.size]),
        )

    @property
    def matrices(self) -> Matrices:
        return self.on_host.matrices

    @property
    def jumps(self) -> Float[np.ndarray, "transitions bins"]:
        return self.graph.jumps(self.matrices)

    @property
    def parameters(self) -> Parameters:
        return self.on_host.parameters

    @property
    def beta(self) -> Float[np.ndarray, " coefficients"]:
        return self.parameters.beta

    @property
    def reduced_gradient(self) -> Matrices:
        return self.on_host.reduced_gradient

    @property
    def at_risk(self) -> Matrices:
        return self.on_host.at_risk

    @property
    def exposure(self) -> Matrices:
        return self.on_host.exposure

    @property
    def score(self) -> Float[np.ndarray, " coefficients"]:
        cox = self.on_device.cox
        return np.zeros(0) if cox is None else np.asarray(cox.score)

    @cached_property
    def tie(self) -> TiedSlopes | None:
        at = self.on_host
        return None if at.tie is None else TiedSlopes.of(at, self.objective.setting)

    @property
    def untied(self) -> "JumpsPoint":
        """The same estimate with any tied hazards in its matrices, for the host to read."""
        at = self.on_device
        if at.tie is None:
            return self
        whole = JumpsEvaluation(
            at.tie.matrices,
            Parameters(at.parameters.beta),
            at.tie.reduced_gradient,
            at.at_risk,
            at.cox,
        )
        return JumpsPoint(self.objective, self.verdict, whole)

    @cached_property
    def kkt_gradient(self) -> Matrices:
        """The reduced gradient that the certificate judges, which may take another pass."""
        graph, probed = self.graph, None
        if self.verdict.needs_probe:
            matrices = self.matrices.copy()
            rising = certificate.rising_stays(self.on_host, graph)
            graph.stays(matrices)[rising] = certificate.PROBE
            matrices = graph.normalised(matrices)
            objective = self.objective
            if objective.costly:  # A stay's gradient depends on the positive jumps alone.
                objective = objective.on_support(matrices, self)[0]
            probed = graph.stays(objective.evaluate(matrices, self.parameters).reduced_gradient)
        return certificate.kkt_gradient(self.on_host, graph, probed)

    @cached_property
    def violation(self) -> float:
        """The largest KKT residual, or score per subject."""
        if not self.verdict.needs_probe:
            return float(self.verdict.violation)
        return float(np.maximum(self.residuals().max(), self.parameter_violation))

    @property
    def parameter_violation(self) -> float:
        return float(certificate.parameter_violations(self.on_host, self.objective.setting)[0])

    def residuals(self) -> Matrices:
        """Each cell's KKT residual. A tied cell has the largest of its level's and its shares'."""
        found = kkt.residuals(self.matrices, self.kkt_gradient, self.at_risk, self.objective.n)
        if self.tie is not None and self.objective.tied is not None:
            found[self.objective.tied.at] = self.tie.cell_residuals
        return found

    @property
    def expected_moves(self) -> Float[np.ndarray, " transitions"]:
        """The moves along each transition, given the data. With covariates, a pass counts them."""
        if self.on_device.cox is not None:
            return np.asarray(self.on_device.cox.moves)
        whole = self.untied
        gradient = self.graph.jumps(whole.on_host.gradient)
        return np.einsum("tk,tk->t", whole.jumps, gradient)

    @cached_property
    def _at_ends(self) -> tuple[IntervalEnds, jax.Array]:
        objective = self.objective
        details = self.details
        assert details is not None
        # The tables are most of a large point's memory, and have no other use.
        self.details = details._replace(kept=None)
        return passes.at_ends(
            details, objective.data, objective.slots.on_device, objective.on_device
        )

    @cached_property
    def ends(self) -> IntervalEnds:
        """What holds at the ends of the objective's unobserved intervals, in their order."""
        order = self.objective.slots.of_interval
        return jax.tree.map(lambda part: np.asarray(part).take(order, axis=-1), self._at_ends[0])

    @property
    def curvature(self) -> Float[jax.Array, "transitions width"]:
        """The curvature of the log-likelihood in the cumulative hazards, on the device."""
        return self._at_ends[1]

    @cached_property
    def lone_entries(self) -> Float[np.ndarray, "states bins"]:
        """The weight of an unobserved interval whose dated entry has its bin to itself."""
        objective, graph = self.objective, self.graph
        timed = np.flatnonzero(objective.unobserved.exact & (objective.weight > 0))
        intervals = objective.unobserved.take(timed)
        shape = (graph.n_states, objective.n_bins)
        cell = np.ravel_multi_index((intervals.end_state, intervals.last_bin), shape)
        cells, first, count = np.unique(cell, return_index=True, return_counts=True)
        state, k = np.divmod(cells, objective.n_bins)
        weight = objective.weight[timed[first]]
        # Any other expected entries are those of intervals whose path is known.
        moves = self.jumps[:, k] * graph.jumps(self.reduced_gradient[:, k] + self.exposure[:, k])
        entering = (moves * (graph.target[:, None] == state)).sum(axis=0)
        lone = np.zeros(shape)
        lone[state, k] = np.where(
            (count == 1) & (entering < weight + objective.unit / 2), weight, 0
        )
        return lone

    def moved(self, matrices: Matrices) -> "JumpsPoint":
        """The point with other matrices and the same parameters."""
        return self.objective.evaluate(matrices, self.parameters)

    def with_parameters(self, parameters: Parameters) -> "JumpsPoint":
        """The point with other parameters and the same matrices."""
        return self.objective.evaluate(self.matrices, parameters)

    def reaches(self, other: "JumpsPoint") -> bool:
        """Whether this point is as high as the other, as far as rounding lets one tell."""
        noise = rounding_error(other.log_likelihood, other.objective.n)
        return self.log_likelihood >= other.log_likelihood - noise


class Objective(ABC):
    """A log-likelihood in the matrices and any other parameters.

    ``n`` is the total weight of the subjects, and ``unit`` is the smallest weight of one.
    ``unobserved`` are the intervals whose path is not known, with their ``weight``. ``timed`` marks
    the transitions and bins at which somebody's exactly timed entry may have happened.
    On the device there are ``width`` bins. ``tabulates`` says that a pass costs no more than the
    intervals plus the bins. If `on_bins` merged intervals to make this objective, ``merged_into``
    has where each one went.
    """

    graph: Graph
    n_bins: int
    n: float
    unit: float
    unobserved: VisitIntervals
    weight: Float[np.ndarray, " intervals"]
    timed: Bool[np.ndarray, "transitions bins"]
    tied: TiedCells | None = None
    merged_into: Int[np.ndarray, " unmerged"] | None = None
    tabulates = True

    @property
    @abstractmethod
    def width(self) -> int: ...

    @property
    @abstractmethod
    def data(self) -> PassData: ...

    @property
    @abstractmethod
    def slots(self) -> SlotLayout: ...

    @abstractmethod
    def on_bins(self, keep: Bool[np.ndarray, " bins"], merge: bool = True) -> "Objective":
        """The objective for jumps in the kept bins only. Equal intervals may then ``merge``."""

    @abstractmethod
    def known_stays(self, beta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Weigh those known to stay through each bin: by state, and by transition times ratios."""

    @property
    @abstractmethod
    def costly(self) -> bool:
        """Whether a pass takes so long that more work on each step pays if it saves passes."""

    @property
    def allowed_jumps(self) -> Bool[np.ndarray, "transitions bins"]:
        """Where a free jump may be positive."""
        return np.ones((self.graph.n_transitions, self.n_bins), bool)

    @cached_property
    def dated(self) -> Bool[np.ndarray, " bins"]:
        """The bins with an exactly timed entry."""
        return np.asarray(self.timed.any(axis=0))

    @cached_property
    def has_free_origins(self) -> bool:
        """Whether some dated entry of unknown origin can be explained by several free jumps."""
        intervals = self.unobserved.take(self.unobserved.exact)
        graph = self.graph
        rivals = intervals.end[:, graph.target].T & self.allowed_jumps[:, intervals.last_bin]
        return bool((rivals.sum(axis=0) > 1).any())

    @cached_property
    def setting(self) -> Setting:
        return Setting(self.graph, self.n, self.unit, self.timed, self.allowed_jumps, self.tied)

    @cached_property
    def on_device(self) -> Setting:
        timed = padded(self.timed, self.width)
        allowed = padded(self.allowed_jumps, self.width)
        tied = None if self.tied is None else self.tied.padded(spare_bin=self.width - 1)
        return jax.device_put(
            Setting(self.graph, np.float64(self.n), np.float64(self.unit), timed, allowed, tied)
        )

    def padded(self, matrices: Matrices, parameters: Parameters) -> JumpsEstimate:
        matrices = padded(matrices, self.width)
        cells = self.on_device.tied
        self.graph.stays(matrices)[:, self.n_bins :] = 1
        if cells is None:
            return JumpsEstimate(matrices, Parameters(parameters.beta))
        beta, levels, shares = parameters
        tie = padded(levels, cells.dated.size), padded(shares, cells.knot.size)
        return JumpsEstimate(matrices, Parameters(beta, *tie))

    def evaluate(self, matrices: Matrices, parameters: Parameters) -> JumpsPoint:
        """Make one pass over the data."""
        return self.at(self.padded(matrices, parameters))

    def at(self, estimate: JumpsEstimate) -> JumpsPoint:
        """Make one pass over the data for a padded estimate, such as a kernel proposes."""
        # With few subjects, a first fit waits longer for compiling than for its passes.
        evaluate = passes.evaluate_small if self.n <= _FEW_SUBJECTS * self.unit else passes.evaluate
        verdict, *found = evaluate(estimate, self.data, self.on_device)
        return JumpsPoint(self, Verdict(*np.asarray(verdict).tolist()), *found)

    def jumping(self, matrices: Matrices) -> Bool[np.ndarray, " bins"]:
        """The bins with a jump or an exactly timed entry."""
        return self.graph.jumps(matrices).any(axis=0) | self.dated

    def start(self, matrices: Matrices, beta: np.ndarray) -> tuple[Matrices, Parameters]:
        """The arguments of `evaluate` that come nearest to these matrices."""
        return matrices, Parameters(beta)

    def moving_unseen_in(self, bins: Bool[np.ndarray, " bins"]) -> "Objective":
        """An objective that may be cheaper, and then allows unseen moves in these bins only."""
        return self

    def striding(self, bins: Bool[np.ndarray, " bins"]) -> "Objective":
        """An objective that may be cheaper, for estimates with unseen moves in these bins only.

        Its gradient is right in every cell, which `moving_unseen_in` does not promise.
        """
        return self

    def on_support(self, matrices: Matrices, near: JumpsPoint) -> tuple["Objective", np.ndarray]:
        """An objective for the positive cells of these matrices, and the bins that it keeps.

        It may be cheaper. Its gradient is right in those cells only, and its numbers at risk may
        be those of the point ``near``.
        """
        return self, np.ones(self.n_bins, bool)

    def coefficient_steps(
        self, point: JumpsPoint
    ) -> Float[np.ndarray, "coefficients coefficients"]:
        """Directions for the coefficients that may move, each about one standard error long."""
        return np.zeros((0, 0))

    def _timed(self, intervals: VisitIntervals) -> Bool[np.ndarray, "transitions bins"]:
        """Mark the transitions and bins by which these intervals' dated entries may have come."""
        exact = intervals.exact
        entered = np.zeros((self.graph.n_states, self.n_bins), bool)
        entered[intervals.end[exact].argmax(axis=1), intervals.last_bin[exact]] = True
        return entered[self.graph.target]

    def _slots(
        self, interval: np.ndarray, states: np.ndarray, design: np.ndarray | None = None
    ) -> SlotLayout:
        """Describe slots that hold these intervals, or -1, with vectors over ``states``."""
        intervals = self.unobserved
        row = np.full(self.graph.n_states, -1)
        row[states] = np.arange(states.size)

        def arranged(values: np.ndarray) -> np.ndarray:
            return padded(values, self.weight.size + 1)[..., interval]

        times = np.stack([intervals.left, intervals.unseen_until]).astype(np.int32)
        rows = None if design is None else arranged(design[intervals.visit].T)
        slots = Slots(arranged(times), arranged(self.weight), row, rows)
        # The empty slots all go to one spare place at the end.
        slot = np.empty(self.weight.size + 1, int)
        slot[interval] = np.arange(interval.size)
        return SlotLayout(jax.device_put(slots), slot[:-1])


def roomy_width(dated: Bool[np.ndarray, " bins"]) -> int:
    """A width that serves all the working sets of one fit, since they share the dated bins."""
    fixed = int(dated.sum())
    return bucket(fixed + coarse_bucket(dated.size - fixed + 1, 512), 512)
