"""A cubic spline on any knots, as a straight line and its bends.

The B-splines' coefficients a, placed at their Greville abscissae g, are the corners of a polygon
that the curve follows. A *bend* is the change of that polygon's slope at one corner, times the
spacing there:

    bend[j] = (slope[j + 1] - slope[j]) (g[j + 2] - g[j]) / 2,     slope = diff(a) / diff(g)

A straight line has no bends. On equal segments they are the second differences of a P-spline
(Eilers and Marx 1996). On unequal ones, a curve may turn as much in a short one as in a long one.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxmsm.arrays import Numeric


@dataclass(frozen=True, eq=False)
class Knots:
    """``edges`` has the start of the first segment, the inner knots, and the end of the last."""

    edges: np.ndarray

    @property
    def segments(self) -> int:
        return len(self.edges) - 1

    @property
    def n_bends(self) -> int:
        return self.segments + 1

    @cached_property
    def cubics(self) -> np.ndarray:
        """Each bend's function, as a cubic in the share of each segment: [bends, 4, segments].

        Of all the curves with that one bend, it is the one with the smallest coefficients.
        """
        edges = (self.edges - self.edges[0]) / np.ptp(self.edges)
        first, last = np.diff(edges)[[0, -1]]
        steps = np.arange(1, 4)
        knots = np.concatenate([-first * steps[::-1], edges, 1 + last * steps])
        corners = (knots[1:-3] + knots[2:-2] + knots[3:-1]) / 3
        slopes = np.diff(np.eye(len(corners)), axis=0) / np.diff(corners)[:, None]
        bends = np.diff(slopes, axis=0) * (corners[2:] - corners[:-2])[:, None] / 2
        # Four values settle a cubic.
        shares = np.arange(4) / 4
        times = edges[:-1] + shares[:, None] * np.diff(edges)
        values = _b_splines(knots, times) @ np.linalg.pinv(bends)
        powers = np.linalg.inv(np.vander(shares, increasing=True))
        return np.ascontiguousarray(np.einsum("pq,qsb->bps", powers, values))

    def position(self, times: np.ndarray) -> np.ndarray:
        """Count the segments before each time. It stays level outside them."""
        return np.interp(times, self.edges, np.arange(len(self.edges)))

    def bends(self, times: np.ndarray) -> np.ndarray:
        """Give the bends' functions, [bends, times]. Past the edges they follow their tangents."""
        values = at_positions(self.cubics, self.position(times))
        first, last = self.edges[[0, -1]]
        for outside, end, segment, slopes in (
            (times < first, first, 0, [0, 1, 0, 0]),
            (times > last, last, -1, [0, 1, 2, 3]),
        ):
            slope = self.cubics[:, :, segment] @ slopes / np.diff(self.edges)[segment]
            values[:, outside] += slope[:, None] * (times[outside] - end)
        return np.asarray(values)

    @property
    def kinks(self) -> np.ndarray:
        """The jump in each bend's third derivative at each inner knot, [inner knots, bends].

        A curve with no jump at a knot does not need that knot. Each row has a unit of its own.
        """
        jumps = np.diff(self.cubics[:, 3] / np.diff(self.edges) ** 3).T
        return np.asarray(jumps / np.linalg.norm(jumps, axis=1, keepdims=True))


def at_positions(cubics: Numeric, position: Numeric) -> Numeric:
    """Give `Knots.cubics` at some `Knots.position`, [bends, times], in NumPy or in JAX."""
    xp = position.__array_namespace__()
    segment = xp.minimum(position.astype(int), cubics.shape[-1] - 1)
    share = position - segment
    values = cubics[:, 3].take(segment, axis=1)
    for power in 2, 1, 0:
        values = values * share + cubics[:, power].take(segment, axis=1)
    return values


def _b_splines(knots: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Give every cubic B-spline at some times, [..., B-splines], by de Boor's recursion."""
    times = times[..., None]
    values = ((knots[:-1] <= times) & (times < knots[1:])) * 1.0
    for degree in 1, 2, 3:
        rising = (times - knots[:-degree]) / (knots[degree:] - knots[:-degree]) * values
        values = rising[..., :-1] + (values - rising)[..., 1:]
    return np.asarray(values)
