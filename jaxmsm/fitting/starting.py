"""Search from each start that the parts suggest, and go on if a part asks to be revised.

Likelihoods with hidden states may have several maxima. Each start is followed roughly, and the best
is then followed to the end. One that is `degenerate` is taken only if all are.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxmsm.fitting.loop import Solution
from jaxmsm.fitting.mixture import likelihood_of
from jaxmsm.fitting.objective import Point
from jaxmsm.fitting.search import Search, Solver, maximise
from jaxmsm.process.penalties import Ridge
from jaxmsm.process.roles import Contributor, Records

# The tolerance of a rough search, and its most updates.
_ROUGHLY, _MOST_ROUGH = 1e-2, 60
# After 3 updates, a start is dropped if 10 more at its pace would leave it 100 behind.
_FIRST_UPDATES, _PACES, _FAR_BEHIND = 3, 10, 100.0
# Two maxima are the same within the first, and are rivals within the second.
_SAME, _RIVALS = 0.05, 3.0
# Prior deviations, as shares of each value's limit. Between two groups they are 1, 2, 4 and 9.
_RELAXING, _HIGHER = (1 / 36, 1 / 18, 1 / 9, 1 / 4), 1e-3


class Searched(NamedTuple):
    """The last search, and by how much each other maximum that the starts reached is lower."""

    solution: Solution[Point]
    others: list[float]


def search_from(
    first: Point, search: Search, solver: Solver, observe: Callable[[Point], None] | None,
    several: bool,
) -> Searched:  # fmt: skip
    """Maximise from ``first``, and if ``several`` also from the parts' other starts."""
    first, process = _revised(first), first.process
    others: list[float] = []
    starts = [
        (positions, x) for part, positions in process.having(Contributor) for x in part.other_starts
    ]
    if several and starts and search.max_iter:
        first, others = _best_start(first, starts, search, solver, observe)
    return Searched(to_the_end(first, search, solver, observe), others)


def _best_start(
    first: Point, starts: list[tuple[slice, np.ndarray]], search: Search, solver: Solver,
    observe: Callable[[Point], None] | None,
) -> tuple[Point, list[float]]:  # fmt: skip
    """Give the best rough maximum, and how much lower any others are that cast doubt on it."""

    def begun(positions: slice, values: np.ndarray) -> Point:
        vector = first.vector.copy()
        vector[positions] = values
        start = first.moved_to(vector)
        return start if start.objective > -np.inf else first

    def follow(start: Point, updates: int) -> Solution[Point]:
        rough = Search(_ROUGHLY, min(search.max_iter, updates), checks_steps=False)
        return solver(rough, start, observe)

    # After a few updates, give up on those that are too far behind to catch up at their pace.
    each = [follow(start, _FIRST_UPDATES) for start in (first, *(begun(*x) for x in starts))]
    lead = max(one.point.objective for one in each)
    paces = (np.diff(one.log_likelihoods)[-2:].max(initial=0.0) for one in each)
    hopes = (one.point.objective + _PACES * pace for one, pace in zip(each, paces, strict=True))
    hopeful = [one for one, hope in zip(each, hopes, strict=True) if hope > lead - _FAR_BEHIND]
    for chosen in (hopeful, [one for one in each if all(one is not x for x in hopeful)]):
        ends = [one if one.converged else follow(one.point, _MOST_ROUGH) for one in chosen]
        if proper := [one for one in ends if not degenerate(one.point)]:
            break
    ends = proper or [follow(hopeful[0].point, _MOST_ROUGH)]
    best = max((one.point for one in ends), key=lambda point: point.objective)
    for part, positions in first.process.having(Records):
        if (values := part.relabelled(best.vector[positions])) is not None:
            in_order = follow(begun(positions, values), _MOST_ROUGH).point
            best = in_order if in_order.objective > best.objective - _SAME else best
    gaps = (best.objective - one.point.objective for one in ends if one.converged)
    lower = sorted(gap for gap in gaps if gap > _SAME)
    # A far lower maximum is no cause for doubt, if two starts agree on the best.
    agreed = len(ends) - len(lower) > 1
    return replace(best, step_error=None), [x for x in lower if x < _RIVALS or not agreed]


def from_within(point: Point, search: Search) -> Solution[Point] | None:
    """Search again for a finite maximum, where some effects or shapes may have run off.

    With a large effect and long gaps, the likelihood has a plateau on which a group's moves are
    infinitely fast, and a search that steps onto it finds no way back. A ridge that is relaxed by
    degrees approaches from the inside. Give that search if it ends higher.
    """
    process, likelihood = point.process, point.likelihood
    limits = process.limits(likelihood.study.design)
    if not np.isfinite(limits[point.constraints.free]).any():
        return None
    inner = Point.first(likelihood, point.constraints, point.constraints.start)
    rough = Search(_ROUGHLY / 100, _MOST_ROUGH, checks_steps=False, tunes=False)
    for share in _RELAXING:
        held_back = Ridge(limits[None] ** -2.0, np.array([share**-2.0]), np.array([False]))
        ridge = Ridge.joined(
            [(x, slice(0, len(limits))) for x in (point.ridge, held_back)], len(limits)
        )
        inner = maximise(rough, replace(inner, ridge=ridge, step_error=None)).point
    found = maximise(search, replace(inner, ridge=point.ridge, step_error=None))
    # Both are judged under one smoothing.
    gain = replace(found.point, ridge=point.ridge).objective - point.objective
    return found if gain > _HIGHER and found.converged else None


def degenerate(point: Point) -> bool:
    """Tell whether a free value has collapsed. The likelihood then grows without end."""
    collapsed = point.process.at_bounds(point.vector) == "collapsed"
    return bool((collapsed & point.constraints.free).any())


def to_the_end(
    first: Point, search: Search, solver: Solver, observe: Callable[[Point], None] | None = None,
    if_needed: bool = False,
) -> Solution[Point]:  # fmt: skip
    """Maximise, and go on for as long as some part asks to be `Process.revised`."""
    solution = solver(search, first, observe)
    while search.max_iter and (again := _revised(solution.point, if_needed)) is not solution.point:
        solution = solution.followed_by(solver(search, again, observe))
    return solution


def _revised(point: Point, if_needed: bool = False) -> Point:
    """Give the point under the parts that suit it, or itself."""
    study, process = point.study, point.process.revised(point.vector, if_needed)
    if process is study.process:
        return point
    likelihood = likelihood_of(study.panel, study.design, process, point.likelihood.layout.place)
    constraints = replace(point.constraints, process=process)
    first = Point.first(likelihood.weighted(point.likelihood.weights), constraints, point.vector)
    return replace(first, ridge=point.ridge)
