"""The information and the scores of a study whose paths are all known, in closed form.

The parameters are the logs of the hazards that are not zero, by transition and then by bin, and
after them any coefficients. With h a subject's hazards out of their state, and H the sum of those,
each bin that they stay through adds −H to the log-likelihood, and each move adds

    log h + ψ(H),      ψ(H) = log((1 − exp(−H)) / H)

So each bin's hazards are tied only to each other and to the coefficients, and all is sparse.
"""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float
from scipy import sparse
from scipy.sparse import csr_array
from scipy.sparse.linalg import splu

from jaxmsm.core.discrete.hazards import log_jump_slopes
from jaxmsm.core.discrete.visit_intervals import joined_stays
from jaxmsm.nonparametric.objectives.evaluation import ByTransitionAndBin
from jaxmsm.nonparametric.objectives.proportional import Covariates
from jaxmsm.nonparametric.problem import JumpsProblem
from jaxmsm.nonparametric.schur import Profiled

# The hazard of a sure move has no curvature and no score. This much, for each subject of the least
# weight, lets the information be inverted.
_RIDGE = 1e-9


def _matrix(
    values: Any, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]
) -> csr_array:
    values, rows, columns = (part.ravel() for part in np.broadcast_arrays(values, rows, columns))
    return csr_array((values.astype(float), (rows, columns)), shape)


class KnownPaths:
    """``information`` is weighted. ``hazards`` has those of the parameters, in their order."""

    def __init__(
        self,
        problem: JumpsProblem,
        weights: np.ndarray,
        hazards: ByTransitionAndBin,
        beta: np.ndarray,
    ) -> None:
        graph, intervals, covariates = (
            problem.grid.graph,
            problem.grid.intervals,
            problem.covariates,
        )
        if covariates is None:
            covariates = Covariates.none(graph)
            intervals = intervals._replace(visit=np.zeros_like(intervals.visit))
        spells = joined_stays(intervals)
        places = np.flatnonzero(hazards)
        self.hazards = hazards.take(places)
        n_cells, size = places.size, places.size + beta.size

        # An exposure is one spell at risk of one transition, over a range of that one's hazards.
        spell, transition = np.nonzero(spells.start[:, None] == graph.source)
        each, count = np.arange(spell.size), spell.size
        bins = np.stack([spells.left, spells.unseen_until, spells.right])[:, spell]
        low, high, past = places.searchsorted(transition * hazards.shape[1] + bins)
        ratio = np.exp(covariates.log_ratios(beta))[transition, spells.visit[spell]]
        slots = covariates.slots.T[transition]
        values = covariates.design[spells.visit[spell]] * (slots >= 0)
        design = _matrix(values, each[:, None], n_cells + slots.clip(0), (count, size))
        ranges = _matrix([[1], [-1]], each, np.stack([high, low]), (count, n_cells + 1))
        covered = ratio * (ranges @ np.append(0, self.hazards.cumsum()))

        # In the bin of a move, each exit that has a hazard there depends on it and on the design.
        moving = np.flatnonzero(past > high)
        in_bin = np.zeros(count)
        in_bin[moving] = ratio[moving] * self.hazards[high[moving]]
        own_cell = _matrix(1, moving, high[moving], (count, size))
        of_move = own_cell + sparse.diags_array(past > high, dtype=float) @ design
        of_totals = _matrix(in_bin, spell, each, (spells.start.size, count)) @ of_move
        first, second = log_jump_slopes(np.bincount(spell, in_bin))
        made = (past > high) & spells.end[spell, graph.target[transition]]

        weight = weights[spells.subject]
        stayed = sparse.diags_array(weight[spell] * ratio) @ sparse.hstack(
            [np.ones((count, 1)), design[:, n_cells:]]
        )
        at_risk = -(ranges.T @ stayed).toarray().cumsum(axis=0)[:-1] * self.hazards[:, None]
        of_stays = sparse.block_array(
            [[sparse.diags_array(at_risk[:, 0]), at_risk[:, 1:]], [at_risk[:, 1:].T, None]]
        )
        self.information = csr_array(
            of_stays
            + design.T @ sparse.diags_array(weight[spell] * covered) @ design
            - of_move.T @ sparse.diags_array(weight[spell] * first[spell] * in_bin) @ of_move
            - of_totals.T @ sparse.diags_array(weight * second[: weight.size]) @ of_totals
            + sparse.eye_array(size) * (_RIDGE * weights.min())
        )

        def by_subject(values: np.ndarray) -> csr_array:
            return _matrix(values, spells.subject[spell], each, (weights.size, count))

        direct = by_subject(made + first[spell] * in_bin) @ of_move - by_subject(covered) @ design
        self.by_subject = csr_array(sparse.hstack([direct, -by_subject(ratio) @ ranges]))

    def extended(self, directions: Float[np.ndarray, "parameters some"]) -> np.ndarray:
        """Add the changes of the running sums of hazards. ``by_subject`` times it gives scores."""
        running = (directions[: self.hazards.size] * self.hazards[:, None]).cumsum(axis=0)
        return np.vstack([directions, np.zeros(directions.shape[1]), running])

    def profiled(
        self, widths: np.ndarray, finite: Bool[np.ndarray, " coefficients"], scores: bool
    ) -> Profiled:
        """Give what `jaxmsm.nonparametric.schur.profiled` does, with no pass over the data."""
        kept = np.append(np.zeros(self.hazards.size, bool), finite)
        directions = np.zeros((kept.size, finite.sum()))
        directions[kept] = np.diag(widths[finite])
        others = self.information[~kept]
        directions[~kept] = -splu(others[:, ~kept].tocsc()).solve(others @ directions)
        each = self.by_subject @ self.extended(directions) if scores else None
        return Profiled(directions.T @ (self.information @ directions), each)
