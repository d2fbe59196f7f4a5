"""Search from each start that the parts suggest, and go on if a part asks to be revised.

Likelihoods with hidden states may have several maxima. Each start is followed roughly, and the best
is then followed to the end. One at which a part is `Part.degenerate` is taken only if all are.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxmsm.fitting.loop import Solution
from jaxmsm.fitting.mixture import likelihood_of
from jaxmsm.fitting.objective import Point
from jaxmsm.fitting.search import Search, Solver

_ROUGHLY, _MOST_ROUGH = 1e-2, 60
# Two maxima are the same within the first, and are rivals within the second.
_SAME, _RIVALS = 0.05, 3.0


class Found(NamedTuple):
    """The last search, and by how much each other maximum that the starts reached is lower."""

    solution: Solution[Point]
    others: list[float]


def search_from(
    first: Point, search: Search, solver: Solver, observe: Callable[[Point], None] | None,
    several: bool,
) -> Found:  # fmt: skip
    """Maximise from ``first``, and if ``several`` also from the parts' other starts."""
    first, others, process = _revised(first), [], first.likelihood.process
    starts = [(own, x) for part, own in process.placed for x in part.other_starts] * several
    if starts and search.max_iter:
        rough = Search(_ROUGHLY, min(search.max_iter, _MOST_ROUGH), checks_steps=False)

        def reach(own: slice, values: np.ndarray) -> Solution[Point]:
            vector = first.vector.copy()
            vector[own] = values
            start = first.moved_to(vector)
            return solver(rough, start if start.objective > -np.inf else first, observe)

        each = [reach(slice(0), np.zeros(0)), *(reach(*start) for start in starts)]
        each = [one for one in each if not degenerate(one.point)] or each
        best = max((one.point for one in each), key=lambda point: point.objective)
        for part, own in process.placed:
            if (values := part.relabelled(best.vector[own])) is not None:
                sorted_ = reach(own, values).point
                best = sorted_ if sorted_.objective > best.objective - _SAME else best
        gaps = (best.objective - one.point.objective for one in each if one.converged)
        first, others = replace(best, step_error=None), sorted(gap for gap in gaps if gap > _SAME)
        others = others if len(each) - len(others) < 2 else [x for x in others if x < _RIVALS]
    solution = solver(search, first, observe)
    while search.max_iter and (again := _revised(solution.point)) is not solution.point:
        solution = solution.followed_by(solver(search, again, observe))
    return Found(solution, others)


def degenerate(point: Point) -> bool:
    each = (part.degenerate(point.vector[own]) for part, own in point.likelihood.process.placed)
    return bool((np.concatenate([*each]) & point.constraints.free).any())


def _revised(point: Point) -> Point:
    """Give the point under the parts that suit it, or itself."""
    study, process = point.likelihood.study, point.likelihood.process
    while (revised := process.revised(point.vector)) is not process:
        process = revised
    if process is study.process:
        return point
    likelihood = likelihood_of(study.panel, study.design, process)
    first = Point.first(likelihood, replace(point.constraints, process=process), point.vector)
    return replace(first, ridge=point.ridge)
