"""Climb a likelihood with a frailty, and mend its nodes between the rounds.

Within a round the objective does not change, since a line search compares values that differ by far
less than the error of the integrals.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import cast

from jaxmsm.fitting.nodes import NODE_COUNTS
from jaxmsm.nonparametric.objectives.base import JumpsPoint
from jaxmsm.nonparametric.objectives.frailty import FrailtyObjective
from jaxmsm.nonparametric.objectives.full_grid import FullGridPoint, on_full_grid
from jaxmsm.nonparametric.stopping import JumpsSolver

# The error that the integrals may leave in the log-likelihood, where each subject counts once.
_ALLOWED_ERROR = 1e-3


def with_enough_nodes(solver: JumpsSolver, point: JumpsPoint, tol: float) -> Iterator[JumpsPoint]:
    """Yield the solver's points. Stop where the most nodes are too few, as for a vast frailty."""
    mended = _on_good_nodes(point) or point
    points = solver(mended, tol)
    while (found := next(points, None)) and (better := _on_good_nodes(found)):
        if better is not found:
            points = solver(better, tol)
        yield better


def _on_good_nodes(point: JumpsPoint) -> JumpsPoint | None:
    """Give the point on nodes that are well placed, and agree with the next number of them."""
    assert isinstance(point, FullGridPoint)
    objective = cast(FrailtyObjective, point.objective)
    value, nodes = objective.integrated(point)
    if objective.nodes.far_from(nodes, leeway=0.5):
        objective = replace(objective, nodes=nodes)
        value = objective.integrated(point)[0]
    for count in NODE_COUNTS[NODE_COUNTS.index(nodes.count) + 1 :]:
        finer = replace(objective, nodes=replace(nodes, count=count))
        finer_value, nodes = finer.integrated(point)
        if abs(finer_value - value) <= _ALLOWED_ERROR * objective.unit:
            if objective is point.objective:
                return point
            return on_full_grid(objective, point.small.matrices, point.parameters, point.kept)
        objective, value = finer, finer_value
    return None
