"""A design that goes on past the last visits, through the changes that are planned after them."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from jaxmsm.arrays import Floats, Ints, spread_out
from jaxmsm.data.changing import with_planned
from jaxmsm.data.panel import Panel
from jaxmsm.design.matrix import Design, rebuild_design


@dataclass(frozen=True, eq=False, kw_only=True)
class Planned(Design):
    """The ``longer`` panel and its ``whole`` design have the changes too.

    Each visit has a ``row`` there, after which so many are ``planned``.
    """

    longer: Panel
    whole: Design
    row: Ints
    planned: Ints

    @classmethod
    def of(cls, panel: Panel, design: Design) -> Self:
        longer, whole = rebuild_design(with_planned(panel), design.spec, "refuse")
        row = np.flatnonzero(longer.time <= panel.time[panel.last][longer.subject])
        planned = np.diff(row, append=len(longer.time)) - 1
        return cls(**vars(design), longer=longer, whole=whole, row=row, planned=planned)

    @property
    def breaks(self) -> Floats:
        return np.unique(np.delete(self.longer.time, self.row))

    def _changes_after(self, visit: Ints) -> tuple[Ints, Floats]:
        """List the planned changes after some visits: which visit's each is, and its time."""
        which, number = spread_out(self.planned[visit])
        return which, self.longer.time[self.row[visit[which]] + 1 + number]

    def _rows_at(self, times: Floats, visit: Ints) -> Ints:
        which, when = self._changes_after(visit)
        return self.row[visit] + np.bincount(which[when < times[which]], minlength=len(visit))

    def at(self, times: Floats, visit: Ints) -> Floats:
        each = [self.whole.at(node[None], self._rows_at(node, visit)) for node in times]
        return np.concatenate(each, axis=1)

    def jumps(self, visit: Ints, left: Floats, right: Floats) -> tuple[Ints, Floats]:
        which, when = self._changes_after(visit)
        inside = (left[which] < when) & (when < right[which])
        stretch, time = super().jumps(visit, left, right)
        return np.append(stretch, which[inside]), np.append(time, when[inside])

    def signature(self, visit: Ints) -> list[Any]:
        return [*super().signature(visit), np.where(self.planned[visit] > 0, visit, -1)]
