"""The iterative convex minorant step (Groeneboom and Wellner 1992; Jongbloed 1998).

With A a transition's cumulative hazard, g the gradient in A and w a diagonal curvature, it is

    A ← the isotonic regression of A + g / w, with weights w

and is shortened until the likelihood does not fall. Where the regression is flat the jump is zero,
and elsewhere it is not. So one step moves mass between bins, drops jumps and revives them, all of
which EM does slowly or never. Every transition that is seen only at visits takes it at once.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmsm.core.compiling import looping_kernel
from jaxmsm.core.discrete.graph import AnyArray, namespace, ratio
from jaxmsm.core.discrete.hazards import hazard_gradient, to_hazards, to_matrices
from jaxmsm.solvers.npmle import isotonic
from jaxmsm.solvers.objectives.base import Point
from jaxmsm.solvers.objectives.evaluation import Estimate, Evaluation, Setting

# The curvature sees only the ends of intervals, and misses how transitions interact inside them.
# So there is a ridge, and each attempt after the first two is a shorter step that is also
# damped by a larger share of EM's curvature.
_RIDGE = 0.5
_ATTEMPTS = ((1.0, 0.0), (1 / 2, 0.0), (1 / 4, 3e-2), (1 / 8, 1.0), (1 / 256, 1.0))


def pinned_curvature(at: Evaluation, setting: Setting) -> Float[AnyArray, "transitions bins"]:
    """The curvature in single hazards that exact times pin down."""
    graph, (jumps, stays) = setting.graph, setting.graph.split(at.matrices)
    expected = namespace(jumps).maximum(jumps * graph.split(at.gradient)[0], 0)
    return ratio(expected * setting.timed * stays[graph.source], jumps**2)


@looping_kernel
def minorant_proposal(
    at: Evaluation, curvature: Array, setting: Setting, step: float, damping: float
) -> Estimate:
    graph, unit = setting.graph, setting.unit
    free = setting.allowed_jumps & ~graph.exact[graph.target, None]
    hazards, exposure = to_hazards(at.matrices, graph), graph.split(at.exposure)[0]
    complete = ratio(exposure, jnp.maximum(hazards, unit / (exposure + unit)) * (hazards > 0))
    own = jnp.where(free, pinned_curvature(at, setting) + damping * complete, 0.0)
    slope = jnp.where(free, hazard_gradient(at.matrices, at.reduced_gradient, graph), 0.0)

    def following(values: Array) -> Array:
        return jnp.pad(values[:, 1:], ((0, 0), (0, 1)))

    # A bin that may have no jump is pooled with the one before, or else held at zero.
    weight = curvature + own + following(own) + unit * jnp.where(free, _RIDGE, 1e-100)
    total = weight * (hazards * free).cumsum(axis=1) + slope - following(slope)
    begins = jnp.broadcast_to(jnp.arange(free.shape[1]) == 0, free.shape)
    total = jnp.where(begins & ~free, -jnp.inf, total)
    points = isotonic.Points(*(part.ravel() for part in (weight, total, begins, free)))
    target = isotonic.rises(points).reshape(free.shape)
    hazards = jnp.where(free, (1 - step) * hazards + step * target, hazards)
    return Estimate(to_matrices(hazards, graph), at.parameters)


def convex_minorant_step(point: Point) -> tuple[Point, float]:
    """Return a point that is no worse, and the fraction of the full step that reached it."""
    objective, graph = point.objective, point.objective.graph
    if graph.exact[graph.target].all():
        return point, 0.0
    for step, damping in _ATTEMPTS:
        given = point.on_device, point.curvature, objective.on_device
        if (trial := objective.at(minorant_proposal(*given, step, damping))).reaches(point):
            return trial, step
    return point, 0.0
