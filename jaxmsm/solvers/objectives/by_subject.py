"""Each subject's own log-likelihood under proportional hazards, which objectives only sum."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmsm.core.discrete.graph import Graph
from jaxmsm.core.discrete.hazards import to_hazards
from jaxmsm.core.discrete.visit_intervals import VisitIntervals, split_known
from jaxmsm.solvers.objectives.base import Point
from jaxmsm.solvers.objectives.passes import ByInterval
from jaxmsm.solvers.objectives.proportional import Covariates, runs_of_bins


class Sparse(NamedTuple):
    """An estimate's coefficients, and its hazards in the bins that have any."""

    beta: np.ndarray
    bins: np.ndarray
    hazards: np.ndarray

    @classmethod
    def of(cls, point: Point) -> "Sparse":
        whole = point.untied
        bins = np.flatnonzero(whole.jumps.any(axis=0))
        return cls(point.beta, bins, to_hazards(whole.matrices[:, bins], point.objective.graph))


def subject_log_likelihoods(
    intervals: VisitIntervals, graph: Graph, covariates: Covariates, estimates: Sequence[Sparse]
) -> np.ndarray:
    """Give [estimates, subjects], on the bins in which any estimate has a jump."""
    bins = np.unique(np.concatenate([estimate.bins for estimate in estimates]))
    hazards = np.zeros((len(estimates), graph.n_transitions, len(bins)))
    for own, estimate in zip(hazards, estimates, strict=True):
        own[:, bins.searchsorted(estimate.bins)] = estimate.hazards
    keep = np.isin(np.arange(intervals.right.max()), bins)
    known, unobserved = split_known(intervals.numbered().on_bins(keep), graph)
    unseen = hazards[:, ~graph.exact[graph.target]].sum(axis=(0, 1)) > 0
    passes = ByInterval(
        graph,
        len(bins),
        known,
        np.ones(known.visit.size),
        unobserved,
        np.ones(unobserved.visit.size),
        covariates.design,
        None if unseen.all() else runs_of_bins(unseen),
    )
    owner = np.append(known.subject, unobserved.subject)
    each = (
        passes.log_likelihoods(own, covariates.effects(estimate.beta))
        for own, estimate in zip(hazards, estimates, strict=True)
    )
    return np.array([np.bincount(owner, values[: len(owner)]) for values in each])
