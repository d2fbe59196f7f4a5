"""Penalised splines for the log intensities.

Each is a straight line and some `knots.Knots` bends (Currie and Durban 2002), with

    penalty = lambda / 2 * sum of bend^2

So the penalty is a ridge on the bends, and a large lambda leaves a Gompertz intensity.

Stray times, far from all the others, get no segments. In the likelihood the time out to them has
its own constant log rate, so they do not bend the curve. Predictions there follow the tail,
as all do past the follow-up.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxmsm.arrays import Numeric
from jaxmsm.design.knots import Knots, at_positions
from jaxmsm.design.matrix import Design
from jaxmsm.design.terms import Terms
from jaxmsm.model import Model
from jaxmsm.model.arguments import transition_name
from jaxmsm.process.family import Family
from jaxmsm.process.part import ZERO, Parameter, Saved, is_zero
from jaxmsm.process.penalties import FIRST_STRENGTH, Ridge
from jaxmsm.process.predictors import Linear
from jaxmsm.process.roles import Steps
from jaxmsm.storage.archive import require

# A transition with one or two moves would gather into a spike. Where the data choose the smoothing,
# a normal prior stops that: the log rate's change over half the follow-up has a deviation of 10.
_ON_SLOPES = 0.01
MAX_SEGMENTS = 100
# A segment is short below this share of the follow-up. A knot is needed at so many standard errors.
_SHORT, _BEYOND_DOUBT = 0.05, 3.0
# The tail's trend is fitted on a grid of so many cells, over a stretch that holds so many moves.
_CELLS, _RECENT_MOVES = 100, 5.0


@dataclass(frozen=True, eq=False)
class Spline(Family):
    """``smoothing`` is each transition's lambda, or NaN where the data are to choose it.

    Each has its ``knots``, which all start at the ``origin`` and finish at the ``end``.
    ``strays`` says whether there are stray times before and after those. Past the end, a log
    intensity follows its tail: ``recent`` weighs the `cells` from which each transition takes its
    level there, and its slope if it is ``trending``. With no ``recent``, as during the search and
    in some saved fits, the tail is the spline's last tangent.
    """

    kind = "smooth"

    smoothing: np.ndarray
    knots: tuple[Knots, ...]
    strays: tuple[bool, bool] = (False, False)
    recent: np.ndarray | None = None
    trending: np.ndarray | bool = True

    @property
    def origin(self) -> float:
        return float(self.knots[0].edges[0])

    @property
    def end(self) -> float:
        return float(self.knots[0].edges[-1])

    @cached_property
    def _distinct(self) -> list[Knots]:
        """The sets of knots. Transitions with the same knots share their bends' functions."""
        return list({knots.edges.tobytes(): knots for knots in self.knots}.values())

    @cached_property
    def used(self) -> np.ndarray:
        """The functions are 1, the time, the bends of each set of knots, and any strays."""
        bends = [
            np.tile([np.array_equal(x.edges, knots.edges) for x in self.knots], (knots.n_bends, 1))
            for knots in self._distinct
        ]
        curved = np.vstack(bends) & ~np.isinf(self.smoothing)
        return np.pad(curved, ((2, sum(self.strays)), (0, 0)), constant_values=True)

    def bends_of(self, transition: int) -> np.ndarray:
        """Give the positions of one transition's bends among the values."""
        places = self.places[2 : len(self.places) - sum(self.strays), transition]
        return np.asarray(places[places >= 0])

    @property
    def breaks(self) -> np.ndarray:
        """Steps in time end at the strays, and at the knots of any segment that is short."""
        times = [np.array([self.origin, self.end])[list(self.strays)]]
        for knots in self._distinct:
            short = np.diff(knots.edges) < _SHORT * (self.end - self.origin)
            times.append(knots.edges[1:-1][short[:-1] | short[1:]])
        return np.unique(np.concatenate(times))

    @property
    def ridge(self) -> Ridge:
        curved = ~np.isinf(self.smoothing)
        chosen = np.isnan(self.smoothing)
        weak = np.append(self.places[1, chosen], self.places[len(self.places) - sum(self.strays) :])
        groups = [*map(self.bends_of, range(len(curved))), weak]
        members = np.array([np.isin(np.arange(len(self.start)), group) for group in groups], float)
        # A curve's bends shrink with the square of the segments' length.
        first = FIRST_STRENGTH * (np.array([knots.segments for knots in self.knots]) / 10) ** 3
        strengths = np.select([chosen, curved], [first, self.smoothing])
        return Ridge(members, np.append(strengths, _ON_SLOPES), np.append(chosen, False))

    def limits(self, design: Design) -> np.ndarray:
        """A value under a penalty has a finite maximum."""
        ridge = self.ridge
        return np.where(ridge.strengths @ ridge.members > 0, np.inf, super().limits(design))

    def _standardised(self, times: np.ndarray) -> np.ndarray:
        return 2 * (times - self.origin) / (self.end - self.origin) - 1

    def basis(self, times: np.ndarray) -> np.ndarray:
        """Outside the follow-up, each function follows its tangent."""
        bends = (knots.bends(times) for knots in self._distinct)
        nothing = np.zeros((sum(self.strays), len(times)))
        return np.vstack([np.ones(len(times)), self._standardised(times), *bends, nothing]).T

    def term(self, steps: Steps) -> Linear:
        times = steps.times.ravel()
        stray = np.stack([times < self.origin, times > self.end])[list(self.strays)]
        curves = [(knots.cubics, knots.position(times)) for knots in self._distinct]
        line = np.clip(self._standardised(times), -1, 1)
        return Linear(Partial(_functions, line, curves, stray), self.places, self.offsets)

    def too_coarse(self, values: np.ndarray, covariance: np.ndarray, knots: Knots) -> np.ndarray:
        """Mark the segments of some knots that the curves on them would like to have split.

        A curve that is beyond doubt rough at a knot has detail that lies between the knots too.
        """
        rough = np.zeros(knots.segments - 1, dtype=bool)
        for k in np.flatnonzero(np.isnan(self.smoothing)).tolist():
            if self.knots[k] is knots:
                bends, kinks = self.bends_of(k), knots.kinks
                errors = np.sqrt((kinks @ covariance[np.ix_(bends, bends)] * kinks).sum(axis=1))
                rough |= np.abs(kinks @ values[bends]) > _BEYOND_DOUBT * errors
        return np.append(rough, False) | np.append(False, rough)

    def nearest(self, other: "Spline", values: np.ndarray) -> np.ndarray:
        """Give the values at which these curves are nearest to those of a spline on other knots."""
        edges = np.unique(np.concatenate([knots.edges for knots in self._distinct]))
        times = np.interp(np.arange(4 * len(edges) - 3) / 4, np.arange(len(edges)), edges)
        wanted = other.basis(times) @ np.append(values, 0.0)[other.places]
        found = np.zeros(len(self.start))
        for k, logs in enumerate(wanted.T):
            basis, places = self.basis_of(k, times)
            if is_zero(values[other.places[0, k]]):
                found[places[0]] = ZERO
            else:
                found[places] = np.linalg.lstsq(basis, logs)[0]
        if count := sum(self.strays):
            found[self.places[-count:]] = values[other.places[-count:]]
        return found

    def settled(
        self, values: np.ndarray, at_risk: Callable[[np.ndarray], np.ndarray], moves: np.ndarray
    ) -> Self:
        """Choose the last stretch of the follow-up from which each transition takes its tail.

        It holds a few of the expected moves, and is at least half of it. A transition with few
        moves in all has no trend.
        """
        logs = super().log_intensities(values, self.cells, np.zeros((_CELLS, 0)))
        exposed = at_risk(self.cells) + 1e-6 * at_risk(self.cells).max()
        shares = exposed * np.exp(logs - logs.max(axis=0))
        later = np.cumsum(shares[::-1], axis=0)[::-1] - shares
        recent = later * moves < _RECENT_MOVES * shares.sum(axis=0)
        recent[_CELLS // 2 :] = True
        weights = exposed * recent / (exposed * recent).sum(axis=0)
        return replace(self, recent=weights, trending=moves >= 2 * _RECENT_MOVES)

    @property
    def cells(self) -> np.ndarray:
        """The middles of some equal parts of the follow-up."""
        return self.origin + (self.end - self.origin) * (np.arange(_CELLS) + 0.5) / _CELLS

    @cached_property
    def _at_cells(self) -> np.ndarray:
        return self.basis(self.cells)

    def log_intensities(
        self, values: np.ndarray, times: np.ndarray, columns: np.ndarray
    ) -> np.ndarray:
        """Past the end, follow the line of least squares through the recent stretch, if it rises.

        If it falls, stay level. Either is at the height that keeps the stretch's expected moves.
        """
        logs = super().log_intensities(values, times, columns)
        past = times > self.end
        if self.recent is None or not past.any():
            return logs
        weights, cells = self.recent, self.cells[:, None] - self.end
        recent = self.offsets + self._at_cells @ np.append(values, 0.0)[self.places]
        centred = cells - (weights * cells).sum(axis=0)
        slopes = (weights * centred * recent).sum(axis=0) / (weights * centred**2).sum(axis=0)
        slopes = np.maximum(slopes, 0.0) * self.trending
        with np.errstate(divide="ignore"):
            fitted, line = (
                np.logaddexp.reduce(np.log(weights) + x) for x in (recent, slopes * cells)
            )
        logs[past] = fitted - line + slopes * (times[past, None] - self.end)
        return logs

    def parameters(self, model: Model) -> list[Parameter]:
        strays = np.array(["stray before", "stray after"])[list(self.strays)].tolist()
        rows: list[Parameter] = []
        for k in range(len(self.knots)):
            label = transition_name(model, k)
            rows.append(Parameter(f"{label}: rate", "log", len(rows), "rate", k, period=0))
            bends = [(f"bend {j + 1}", "bend") for j in range(len(self.bends_of(k)))]
            for name, role in [("slope", "slope"), *bends, *((name, "stray") for name in strays)]:
                rows.append(Parameter(f"{label}: {name}", "identity", len(rows), role, k))
        return rows

    def on_links(self, values: np.ndarray) -> np.ndarray:
        """The rate is that of the straight line, in the middle of the follow-up."""
        links = values.copy()
        links[..., self.places[0]] += self.offsets
        links[..., self.places[1]] /= (self.end - self.origin) / 2
        return links

    def from_links(self, links: Array) -> Array:
        links = links.at[self.places[0]].add(-self.offsets)
        return links.at[self.places[1]].multiply((self.end - self.origin) / 2)

    def to_dict(self) -> Saved:
        # JSON has neither NaN nor infinity.
        fitted = {"smoothing": [repr(float(x)) for x in self.smoothing], "strays": self.strays}
        tail = {"recent": self.recent, "trending": self.trending}
        return super().to_dict() | fitted | {"edges": [x.edges for x in self.knots]} | tail

    @classmethod
    def from_dict(cls, saved: Saved, model: Model, terms: Terms) -> Self:
        smoothing = np.array([*map(float, saved["smoothing"])])
        if "edges" in saved:
            each = [np.array(edges, dtype=float) for edges in saved["edges"]]
        else:  # Up to release 0.3.0 the segments were equal.
            require(1 <= (count := int(saved["segments"])) <= MAX_SEGMENTS, "segments")
            each = [np.linspace(saved["origin"], saved["end"], count + 1)] * len(smoothing)
        for edges in each:
            require(1 < len(edges) <= MAX_SEGMENTS + 1 and (np.diff(edges) > 0).all(), "knots")
        require(len(each) == len(smoothing), "knots")
        before, after = map(bool, saved.get("strays", (0, 0)))
        recent = saved.get("recent")
        recent = None if recent is None else np.array(recent, float).reshape(_CELLS, len(smoothing))
        trending = np.broadcast_to(np.array(saved.get("trending", True), bool), len(smoothing))
        offsets = cls.read_offsets(saved, model)
        knots = tuple(map(Knots, each))
        return cls(offsets, smoothing, knots, (before, after), recent, trending)


def _functions(line: Numeric, curves: list[tuple[Numeric, Numeric]], strays: Numeric) -> Numeric:
    """Give `Spline.basis` as the likelihood has it, which is level past the ends."""
    xp = line.__array_namespace__()
    bends = (at_positions(*curve) for curve in curves)
    return xp.concatenate([xp.ones_like(line)[None], line[None], *bends, strays]).T
