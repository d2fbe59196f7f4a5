"""Strata that share their coefficients, as one problem whose grid has theirs end to end."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxmsm.arrays import Bools, end_to_end
from jaxmsm.core.discrete.shares import TiedCells
from jaxmsm.core.discrete.visit_intervals import VisitIntervals
from jaxmsm.nonparametric.algorithms.innermost import InnermostEnds
from jaxmsm.nonparametric.grid import Grid
from jaxmsm.nonparametric.problem import JumpsProblem

Members = tuple[Bools, ...]
"""For each stratum, the marks of its subjects among the study's."""


def joined_grid(grids: list[Grid], members: Members, subject_of_visit: np.ndarray) -> Grid:
    """Number the subjects and the visits as the whole study does. The bins have no times."""
    places = end_to_end(grid.n_bins for grid in grids)
    each = (
        grid.intervals._replace(
            visit=np.flatnonzero(inside[subject_of_visit])[grid.intervals.visit],
            subject=np.flatnonzero(inside)[grid.intervals.subject],
            left=grid.intervals.left + bins.start,
            right=grid.intervals.right + bins.start,
        )
        for grid, inside, bins in zip(grids, members, places, strict=True)
    )
    intervals = VisitIntervals(*map(np.concatenate, zip(*each, strict=True)))
    return Grid(np.arange(places[-1].stop + 1.0), intervals, grids[0].graph, n_split=0)


@dataclass(frozen=True, kw_only=True)
class JoinedProblem(JumpsProblem):
    """A problem on the `joined_grid` of the ``strata``, each of which has its own ties."""

    strata: tuple[JumpsProblem, ...]
    members: Members

    @cached_property
    def places(self) -> list[slice]:
        """Each stratum's bins."""
        return end_to_end(stratum.grid.n_bins for stratum in self.strata)

    @cached_property
    def innermost_ends(self) -> InnermostEnds:
        return np.hstack([stratum.innermost_ends for stratum in self.strata])

    def tied(self, weights: np.ndarray) -> TiedCells | None:
        each = []
        for stratum, inside, bins in zip(self.strata, self.members, self.places, strict=True):
            cells = stratum.tied(weights[inside])
            each.append(cells and cells._replace(bin=cells.bin + bins.start))
        return TiedCells.joined(each)
