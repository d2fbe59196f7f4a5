"""P-splines for the log intensities (Eilers and Marx 1996).

Each is a cubic spline on equal segments of the follow-up, with B-spline coefficients a, and

    penalty = lambda / 2 * sum of (a[k] - 2 a[k + 1] + a[k + 2])^2

The values are a straight line and those second differences, or *bends* (Currie and Durban 2002). So
the penalty is a ridge on the bends, and a large lambda leaves a Gompertz intensity.

Stray times, far from all the others, get no segments. In the likelihood the time out to them has
its own constant log rate, so they do not bend the curve. Predictions there follow the ``tail``.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from jax.tree_util import Partial

from jaxmsm.design.matrix import Design
from jaxmsm.design.terms import Terms
from jaxmsm.model import Model
from jaxmsm.model.arguments import transition_name
from jaxmsm.process.family import Family
from jaxmsm.process.part import Parameter, Steps
from jaxmsm.process.penalties import Ridge
from jaxmsm.process.predictors import Linear
from jaxmsm.storage.archive import require

# Second differences of about 0.3, which is a curve of moderate shape in 10 segments.
_FIRST_SMOOTHING = 10.0
# A transition with one or two moves would gather into a spike. Where the data choose the smoothing,
# a normal prior stops that: the log rate's change over half the follow-up has a deviation of 10.
_ON_SLOPES = 0.01
MAX_SEGMENTS = 100
# The tail's trend is fitted on a grid of so many cells, over a stretch that holds so many moves.
_CELLS, _RECENT_MOVES = 100, 5.0
TAILS = ("trend", "tangent")


@dataclass(frozen=True, eq=False)
class Spline(Family):
    """``smoothing`` is each transition's lambda, or NaN where the data are to choose it.

    ``strays`` says whether there are stray times before ``origin``, and after ``end``. Past the
    end, a log intensity follows the ``tail``. For a trend, ``recent`` weighs the `cells` from which
    each transition takes its level there, and its slope if it is ``trending``.
    """

    kind = "smooth"
    constant = False

    smoothing: np.ndarray
    segments: int
    origin: float
    end: float
    strays: tuple[bool, bool] = (False, False)
    tail: str = "tangent"
    recent: np.ndarray | None = None
    trending: np.ndarray | bool = True

    @property
    def used(self) -> np.ndarray:
        own = (np.arange(self.segments + 3) < 2)[:, None] | ~np.isinf(self.smoothing)
        return np.pad(own, ((0, sum(self.strays)), (0, 0)), constant_values=True)

    @property
    def breaks(self) -> np.ndarray:
        return np.array([self.origin, self.end])[list(self.strays)]

    @property
    def ridge(self) -> Ridge:
        curved, chosen = ~np.isinf(self.smoothing), np.isnan(self.smoothing)
        members = np.zeros((len(curved), len(self.start)))
        members[np.flatnonzero(curved), self.places[2 : self.segments + 3, curved]] = 1.0
        # A curve's second differences shrink with the square of the segments' length.
        first = _FIRST_SMOOTHING * (self.segments / 10) ** 3
        strengths = np.select([chosen, curved], [first, self.smoothing])
        weak = np.append(self.places[1, chosen], self.places[self.segments + 3 :])
        members = np.vstack([members, np.isin(np.arange(len(self.start)), weak)])
        return Ridge(members, np.append(strengths, _ON_SLOPES), np.append(chosen, False))

    def limits(self, design: Design) -> np.ndarray:
        """A value under a penalty has a finite maximum."""
        ridge = self.ridge
        return np.where(ridge.strengths @ ridge.members > 0, np.inf, super().limits(design))

    @cached_property
    def _coefficients(self) -> np.ndarray:
        """The B-spline coefficients of the line and of the bends, [B-splines, functions]."""
        size = self.segments + 3
        line = (np.arange(size) - 1) * 2 / self.segments - 1
        differences = np.diff(np.eye(size), 2, axis=0)
        return np.column_stack([np.ones(size), line, np.linalg.pinv(differences)])

    def _position(self, times: np.ndarray) -> np.ndarray:
        """Count the segments from the origin."""
        return (times - self.origin) / (self.end - self.origin) * self.segments

    def basis(self, times: np.ndarray) -> np.ndarray:
        """Outside the follow-up, each function follows its tangent."""
        position, own = self._position(times), self._coefficients
        values = _cubics(own, position, np.zeros((0, len(times))))
        for side, past, slope in (
            (position < 0, position, own[2] - own[0]),
            (position > self.segments, position - self.segments, own[-1] - own[-3]),
        ):
            values[side] += past[side, None] * slope / 2
        return np.pad(values, ((0, 0), (0, sum(self.strays))))

    def rates(self, steps: Steps) -> Linear:
        times = steps.times.ravel()
        stray = np.stack([times < self.origin, times > self.end])[list(self.strays)]
        functions = Partial(_cubics, self._coefficients, self._position(times), stray)
        return Linear(functions, self.places, self.offsets)

    def settled(
        self, values: np.ndarray, at_risk: Callable[[np.ndarray], np.ndarray], moves: np.ndarray
    ) -> Self:
        """Choose the last stretch of the follow-up from which each transition takes its tail.

        It holds a few of the expected moves, and is at least a segment long. A transition with few
        moves in all has no trend.
        """
        if self.tail == "tangent":
            return self
        logs = super().log_intensities(values, self.cells, np.zeros((_CELLS, 0)))
        exposed = at_risk(self.cells) + 1e-6 * at_risk(self.cells).max()
        shares = exposed * np.exp(logs - logs.max(axis=0))
        later = np.cumsum(shares[::-1], axis=0)[::-1] - shares
        recent = later * moves < _RECENT_MOVES * shares.sum(axis=0)
        recent[-max(_CELLS // self.segments, 2) :] = True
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
        logs, past = super().log_intensities(values, times, columns), times > self.end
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
        names = ["rate", "slope", *(f"bend {k + 1}" for k in range(self.segments + 1))]
        names += np.array(["stray before", "stray after"])[list(self.strays)].tolist()
        return [
            Parameter(
                f"{transition_name(model, k)}: {name}", "identity" if j else "log", place, role=name
            )
            for k, places in enumerate(self.places.T.tolist())
            for j, (name, place) in enumerate(zip(names, places, strict=True))
            if place >= 0
        ]

    def on_links(self, values: np.ndarray, at_zero: np.ndarray) -> np.ndarray:
        """The rate is that of the straight line, in the middle of the follow-up."""
        links = values.copy()
        links[..., self.places[0]] += self.offsets + at_zero
        links[..., self.places[1]] /= (self.end - self.origin) / 2
        return links

    def from_links(self, links: Any, at_zero: Any) -> Any:
        links = links.at[self.places[0]].add(-self.offsets - at_zero)
        return links.at[self.places[1]].multiply((self.end - self.origin) / 2)

    def to_dict(self) -> dict[str, Any]:
        # JSON has neither NaN nor infinity.
        own = {"smoothing": [repr(float(x)) for x in self.smoothing], "segments": self.segments}
        ends = {"origin": self.origin, "end": self.end, "strays": self.strays}
        return super().to_dict() | own | ends | {"recent": self.recent, "trending": self.trending}

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any], model: Model, terms: Terms) -> Self:
        smoothing, segments = np.array([*map(float, saved["smoothing"])]), int(saved["segments"])
        require(1 <= segments <= MAX_SEGMENTS, "segments")
        (before, after), recent = map(bool, saved.get("strays", (0, 0))), saved.get("recent")
        recent = None if recent is None else np.array(recent, float).reshape(_CELLS, len(smoothing))
        trending = np.broadcast_to(np.array(saved.get("trending", True), bool), len(smoothing))
        tail = "tangent" if recent is None else "trend"
        ends = float(saved["origin"]), float(saved["end"])
        offsets = cls.read_offsets(saved, model)
        return cls(offsets, smoothing, segments, *ends, (before, after), tail, recent, trending)


def _cubics(coefficients: Any, position: Any, others: Any) -> Any:
    """Give splines on the knots 0, 1, 2, ..., level past their ends, and then ``others``.

    At a distance d from its middle, a cubic B-spline is ((2 - d)+^3 - 4 (1 - d)+^3) / 6.
    """
    xp, middles = position.__array_namespace__(), np.arange(len(coefficients))[:, None] - 1.0
    far = xp.maximum(2 - xp.abs(xp.clip(position, 0, len(middles) - 3) - middles), 0.0)
    near = xp.maximum(far - 1, 0.0)
    values = coefficients.T / 6 @ (far * far * far - 4 * near * near * near)
    return xp.concatenate([values, others]).T
