"""The iterative convex minorant step (Groeneboom and Wellner 1992; Jongbloed 1998).

With A a transition's cumulative hazard, g the gradient in A and w a diagonal curvature, it is

    A ← the isotonic regression of A + g / w, with weights w

and is shortened until the likelihood does not fall. Where the regression is flat the jump is zero,
and elsewhere it is not. So one step moves mass between bins, drops jumps and revives them, all of
which EM does slowly or never. Every transition that is seen only at visits takes it at once.

The regression pools adjacent violators (Barlow et al. 1972): neighbouring blocks whose means are
out of order become one block, in any order, until none are. A CPU does that fastest in one walk
with a stack. An accelerator pools all violators at once.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmsm.arrays import Numeric
from jaxmsm.core.compiling import looping_kernel
from jaxmsm.core.discrete.graph import namespace, ratio
from jaxmsm.core.discrete.hazards import hazard_gradient, to_hazards, to_matrices
from jaxmsm.core.operations import read, write
from jaxmsm.nonparametric.objectives.base import JumpsPoint
from jaxmsm.nonparametric.objectives.evaluation import JumpsEstimate, JumpsEvaluation, Setting

Values = Float[Array, " points"]
MarkedPoints = Bool[Array, " points"]


class Regressions(NamedTuple):
    """Several regressions end to end, with each point's ``total``: its weight times its value.

    A regression ``begins`` at some points, and may rise only into those that are ``free``.
    """

    weight: Values
    total: Values
    begins: MarkedPoints
    free: MarkedPoints


class _Pool(NamedTuple):
    weight: Array
    total: Array
    first: Array


def by_stack(points: Regressions) -> Values:
    """Give the increments of regressions that start from zero, and so are never below it."""
    size = points.weight.size
    closes = jnp.roll(points.free | points.begins, -1)

    def take(point: Array, state: tuple) -> tuple:
        """Add a point to the block in hand. If that closes it, pool it and put it on the stack."""
        height, (weight, total, first), stack = state
        closed = read(closes, point)

        def top_at(height: Array) -> _Pool:
            return _Pool(*(read(column, height - 1) for column in stack))

        def violates(pooled: tuple[Array, _Pool]) -> Array:
            height, block = pooled
            top = top_at(height)
            falls = top.total * block.weight >= block.total * top.weight
            return closed & falls & ~read(points.begins, block.first)

        def pool(pooled: tuple[Array, _Pool]) -> tuple[Array, _Pool]:
            height, block = pooled
            top = top_at(height)
            return height - 1, _Pool(top.weight + block.weight, top.total + block.total, top.first)

        block = _Pool(weight + read(points.weight, point), total + read(points.total, point), first)
        height, block = jax.lax.while_loop(violates, pool, (height, block))
        following = jax.tree.map(partial(jnp.where, closed), (0.0, 0.0, point + 1), (*block,))
        return height + closed, following, _Pool(*map(partial(write, index=height), stack, block))

    empty = _Pool(jnp.zeros(size), jnp.zeros(size), jnp.zeros(size, int))
    start = 0, (0.0, 0.0, 0), empty
    height, _, stack = jax.lax.fori_loop(0, size, take, start)
    first = jnp.where(jnp.arange(size) < height, stack.first, size)
    return _increments(stack.total / stack.weight, first, points)


def by_rounds(points: Regressions) -> Values:
    """Give the increments of `by_stack`, by pooling all violators at once in each round."""
    size = points.weight.size

    def means(opens: MarkedPoints) -> tuple[Array, Values]:
        block = jnp.cumsum(opens) - 1
        weight, total = (jax.ops.segment_sum(part, block, size) for part in points[:2])
        return block, total / weight

    def pool(state: tuple[MarkedPoints, Array]) -> tuple[MarkedPoints, Array]:
        opens = state[0]
        block, mean = means(opens)
        violates = opens & ~points.begins & (mean[block - 1] >= mean[block])
        return opens & ~violates, violates.any()

    start = points.begins | points.free, jnp.array(True)
    opens = jax.lax.while_loop(lambda state: state[1], pool, start)[0]
    return _increments(means(opens)[1], jnp.flatnonzero(opens, size=size, fill_value=size), points)


def _increments(mean: Values, first: Array, points: Regressions) -> Values:
    """Put each block's rise at its ``first`` point. Those past the end stand for no block."""
    level = jnp.maximum(mean, 0)
    rise = level - jnp.where(points.begins[first], 0.0, jnp.roll(level, 1))
    return jnp.zeros(mean.size).at[first].set(rise, mode="drop")


# The curvature sees only the ends of intervals, and misses how transitions interact inside them.
# So there is a ridge, and each attempt after the first two is a shorter step that is also
# damped by a larger share of EM's curvature.
_RIDGE = 0.5
_ATTEMPTS = ((1.0, 0.0), (1 / 2, 0.0), (1 / 4, 3e-2), (1 / 8, 1.0), (1 / 256, 1.0))


def pinned_curvature(at: JumpsEvaluation, setting: Setting) -> Float[Numeric, "transitions bins"]:
    """The curvature in single hazards that exact times pin down."""
    graph = setting.graph
    jumps, stays = setting.graph.split(at.matrices)
    expected = namespace(jumps).maximum(jumps * graph.jumps(at.gradient), 0)
    return ratio(expected * setting.timed * stays[graph.source], jumps**2)


@looping_kernel
def minorant_proposal(
    at: JumpsEvaluation, curvature: Array, setting: Setting, step: float, damping: float
) -> JumpsEstimate:
    graph, unit = setting.graph, setting.unit
    free = setting.allowed_jumps & graph.unseen[:, None]
    hazards = to_hazards(at.matrices, graph)
    exposure = graph.jumps(at.exposure)
    complete = ratio(exposure, jnp.maximum(hazards, unit / (exposure + unit)) * (hazards > 0))
    single = jnp.where(free, pinned_curvature(at, setting) + damping * complete, 0.0)
    slope = jnp.where(free, hazard_gradient(at.matrices, at.reduced_gradient, graph), 0.0)

    def following(values: Array) -> Array:
        return jnp.pad(values[:, 1:], ((0, 0), (0, 1)))

    # A bin that may have no jump is pooled with the one before, or else held at zero.
    weight = curvature + single + following(single) + unit * jnp.where(free, _RIDGE, 1e-100)
    total = weight * (hazards * free).cumsum(axis=1) + slope - following(slope)
    begins = jnp.broadcast_to(jnp.arange(free.shape[1]) == 0, free.shape)
    total = jnp.where(begins & ~free, -jnp.inf, total)
    points = Regressions(*(part.ravel() for part in (weight, total, begins, free)))
    target = jax.lax.platform_dependent(points, cpu=by_stack, default=by_rounds).reshape(free.shape)
    hazards = jnp.where(free, (1 - step) * hazards + step * target, hazards)
    return JumpsEstimate(to_matrices(hazards, graph), at.parameters)


def convex_minorant_step(point: JumpsPoint) -> tuple[JumpsPoint, float]:
    """Return a point that is no worse, and the fraction of the full step that reached it."""
    objective = point.objective
    graph = point.graph
    if graph.dated.all():
        return point, 0.0
    for step, damping in _ATTEMPTS:
        given = point.on_device, point.curvature, objective.on_device
        if (trial := objective.at(minorant_proposal(*given, step, damping))).reaches(point):
            return trial, step
    return point, 0.0
