"""The objective with tied origins, on top of one with or without covariates.

A point's matrices are then the free part of each bin's matrix, and its parameters hold the levels
and shares of `jaxmsm.core.discrete.shares`.
"""

from typing import Self

import numpy as np
from jaxtyping import Bool

from jaxmsm.caching import cached_property
from jaxmsm.core.discrete.graph import Matrices
from jaxmsm.core.discrete.shares import TiedCells, separate
from jaxmsm.nonparametric.objectives.base import JumpsPoint, Objective, SlotLayout
from jaxmsm.nonparametric.objectives.evaluation import Parameters
from jaxmsm.nonparametric.objectives.passes import PassData


class Wrapped(Objective):
    """An objective that reads its data through ``base``."""

    def __init__(self, base: Objective) -> None:
        self.base, self.tied = base, base.tied
        self.graph = base.graph
        self.n_bins = base.n_bins
        self.n = base.n
        self.unit = base.unit
        self.unobserved = base.unobserved
        self.weight = base.weight
        self.timed = base.timed
        self.merged_into = base.merged_into
        self.tabulates = base.tabulates

    @property
    def width(self) -> int:
        return self.base.width

    @property
    def data(self) -> PassData:
        return self.base.data

    @property
    def slots(self) -> SlotLayout:
        return self.base.slots

    @property
    def costly(self) -> bool:
        return self.base.costly

    def known_stays(self, beta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.base.known_stays(beta)

    def coefficient_steps(self, point: JumpsPoint) -> np.ndarray:
        return self.base.coefficient_steps(point)


class TiedObjective(Wrapped):
    """The likelihood ``base``, with the hazards of some cells tied."""

    tied: TiedCells

    def __init__(self, base: Objective, tied: TiedCells) -> None:
        super().__init__(base)
        self.tied = tied

    @cached_property
    def allowed_jumps(self) -> Bool[np.ndarray, "transitions bins"]:
        return self.tied.cleared(self.base.allowed_jumps)

    def start(self, matrices: Matrices, beta: np.ndarray) -> tuple[Matrices, Parameters]:
        free, levels, shares = separate(matrices, self.tied, self.graph)
        return free, Parameters(beta, levels, shares)

    def on_bins(self, keep: np.ndarray, merge: bool = True) -> Self:
        return type(self)(self.base.on_bins(keep, merge), self.tied.on_bins(keep))

    def _with_tied(self, bins: Bool[np.ndarray, " bins"]) -> Bool[np.ndarray, " bins"]:
        """Add the bins in which a tied move can be made unseen.

        A state that is dated at some visits only can also be entered unseen, in a tied cell.
        """
        bins, graph = bins.copy(), self.graph
        bins[self.tied.bin[graph.unseen[self.tied.transition]]] = True
        return bins

    def _on(self, base: Objective) -> Self:
        return self if base is self.base else type(self)(base, self.tied)

    def moving_unseen_in(self, bins: Bool[np.ndarray, " bins"]) -> Self:
        return self._on(self.base.moving_unseen_in(self._with_tied(bins)))

    def striding(self, bins: Bool[np.ndarray, " bins"]) -> Self:
        return self._on(self.base.striding(self._with_tied(bins)))

    def on_support(self, matrices: Matrices, near: JumpsPoint) -> tuple[Objective, np.ndarray]:
        base, keep = self.base.on_support(matrices, near)
        return self if base is self.base else type(self)(base, self.tied.on_bins(keep)), keep


def with_ties(objective: Objective, tied: TiedCells | None) -> Objective:
    return objective if tied is None else TiedObjective(objective, tied)
