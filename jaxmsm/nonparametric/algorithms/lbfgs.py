"""L-BFGS (Liu and Nocedal 1989) on the cells that are not zero, and on any other parameters.

One kernel takes in the last trial and proposes the next, so the host only passes arrays from it to
the objective and back. Its line search brackets a step that meets the weak Wolfe conditions (Lewis
and Overton 2013). Gains too small to survive rounding are integrated from the gradients, as in
Hager and Zhang (2005). The two loops of the recursion are matrix products (Byrd, Nocedal and
Schnabel 1994). A trial that crosses any `bounds` is brought back within them. Signs are those of a
climb.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmsm.arrays import Numeric
from jaxmsm.core.compiling import looping_kernel
from jaxmsm.core.discrete.graph import ratio
from jaxmsm.nonparametric.algorithms.bounds import Bounds, multipliers
from jaxmsm.nonparametric.algorithms.coordinates import Coordinates, Vector, coordinates_at
from jaxmsm.nonparametric.algorithms.preconditioner import Preconditioner
from jaxmsm.nonparametric.objectives.base import JumpsPoint
from jaxmsm.nonparametric.objectives.evaluation import (
    JumpsEstimate,
    JumpsEvaluation,
    Setting,
    rounding_error,
)

# A longer memory saves steps, and costs little beside a pass unless there are many coordinates.
_REMEMBERED, _REMEMBERED_IF_MANY, _MANY = 40, 15, 1 << 13
_ENOUGH_GAIN, _STILL_STEEP, _MOST_TRIES = 1e-4, 0.9, 8
Scalar = Float[Numeric, ""]


class _Visited(NamedTuple):
    """A position, its gradient, and the gradient ``scaled`` by the preconditioner."""

    log_likelihood: Scalar
    position: Vector
    gradient: Vector
    scaled: Vector


class _Memory(NamedTuple):
    """The latest moves s, and the falls y of the gradient over them, in a ring of rows.

    ``inverse`` is that of the triangular matrix of the sᵢ·yⱼ with i no later than j. The row
    ``spare`` is zero in it, and takes the next pair whether or not that is then kept.
    """

    moves: Float[Numeric, "ring coordinates"]
    falls: Float[Numeric, "ring coordinates"]
    scaled_falls: Float[Numeric, "ring coordinates"]
    inverse: Float[Numeric, "ring ring"]
    spare: Int[Numeric, ""]
    scale: Scalar

    def after(self, old: _Visited, new: _Visited, keeps: Array) -> "_Memory":
        """Remember the move from ``old`` to ``new``, if the line search ``keeps`` it."""
        changes = new.position - old.position, old.gradient - new.gradient, old.scaled - new.scaled
        move, fall, scaled_fall = pair = [jnp.where(keeps, change, 0.0) for change in changes]
        moves, falls, scaled_falls = (
            ring.at[self.spare].set(row) for ring, row in zip(self[:3], pair, strict=True)
        )
        rows = jnp.arange(len(self.inverse))
        spare = (self.spare + keeps) % len(self.inverse)
        column = ((rows == self.spare) - self.inverse @ (moves @ fall)) / (move @ fall)
        inverse = jnp.where(rows == self.spare, column[:, None], self.inverse)
        inverse = jnp.where((rows == spare) | (rows[:, None] == spare), 0.0, inverse)
        scale = jnp.where(keeps, (move @ fall) / (fall @ scaled_fall), self.scale)
        return _Memory(moves, falls, scaled_falls, inverse, spare, scale)

    def direction(self, at: _Visited) -> Vector:
        """Multiply the gradient by the inverse curvature that the memory stands for."""
        alpha = self.inverse @ (self.moves @ at.gradient)
        first = self.scale * (at.scaled - alpha @ self.scaled_falls)
        products = jnp.diag(self.inverse)
        unexplained = jnp.where(products > 0, alpha / products, 0.0) - self.falls @ first
        return first + (unexplained @ self.inverse) @ self.moves

    def block(self, bounds: Bounds) -> Float[Array, "bounded bounded"]:
        """The part of the inverse curvature that belongs to the coordinates with a bound."""
        alphas = self.inverse @ self.moves[:, bounds.places]
        crossed = alphas.T @ self.scaled_falls[:, bounds.places]
        products = ratio(1.0, jnp.diag(self.inverse))
        inner = self.scale * (self.falls @ self.scaled_falls.T) + jnp.diag(products)
        return self.scale * (bounds.block - crossed - crossed.T) + alphas.T @ inner @ alphas

    def within(self, bounds: Bounds, position: Vector, preconditioner: Preconditioner) -> Vector:
        """The nearest position within the bounds, as the curvature measures distance."""
        found = multipliers(self.block(bounds), position[bounds.places])
        push = jnp.zeros_like(position).at[bounds.places].set(found)
        position += self.direction(_Visited(0.0, position, push, preconditioner.times(push)))
        # A jump on its bound must be zero, and not a rounding error.
        reached = jnp.where(found > 0, 0.0, jnp.maximum(position[bounds.places], 0.0))
        return position.at[bounds.places].set(reached)


class _Line(NamedTuple):
    """The step on trial, between the longest that was too short and the shortest too long."""

    step: Scalar = 1.0
    low: Scalar = 0.0
    high: Scalar = np.inf
    tries: Scalar = 0.0

    def next_try(self, too_long: Array, gain: Array, promised: Array) -> "_Line":
        low = jnp.where(too_long, self.low, self.step)
        high = jnp.where(too_long, self.step, self.high)
        # The top of a parabola, unless the bracket has a lower end or the gain is not a number.
        fraction = jnp.fmin(jnp.fmax(promised / (2 * (promised - gain)), 0.1), 0.5)
        within = low + jnp.where(low > 0, 0.5, fraction) * (high - low)
        return _Line(jnp.where(high < np.inf, within, 4 * low), low, high, self.tries + 1)


class _LbfgsState(NamedTuple):
    """The last accepted position, the position on trial, its line search, and the memory.

    Before the first call, ``last`` has no likelihood, and the start is the ``trial``.
    """

    last: _Visited
    trial: Vector
    line: Float[Numeric, " 4"]
    memory: _Memory


@partial(looping_kernel, reuses=(0,))
def lbfgs_proposal(
    search: _LbfgsState,
    log_likelihood: Scalar,
    at: JumpsEvaluation,
    coordinates: Coordinates,
    preconditioner: Preconditioner,
    bounds: Bounds | None,
    setting: Setting,
) -> tuple[_LbfgsState, JumpsEstimate, Array]:
    """Judge the trial and give the next, with the number of tries that its line has had."""
    old, line = search.last, _Line(*search.line)
    gradient = coordinates.gradient(search.trial, at, setting)
    new = _Visited(log_likelihood, search.trial, gradient, preconditioner.times(gradient))
    move = new.position - old.position
    promised = move @ old.gradient
    left = move @ new.gradient
    measured = new.log_likelihood - old.log_likelihood
    integrated = (promised + left) / 2
    agree = jnp.abs(integrated - measured) <= rounding_error(log_likelihood, setting.n)
    gain = jnp.where(agree, integrated, measured)

    enough = (gain > _ENOUGH_GAIN * promised) & jnp.isfinite(left)
    begun = old.log_likelihood > -np.inf
    keeps = begun & enough & (left < _STILL_STEEP * promised)
    memory = search.memory.after(old, new, keeps)
    choose = partial(jax.tree.map, partial(jnp.where, keeps | ~begun))
    last, line = choose((new, _Line()), (old, line.next_try(~enough, gain, promised)))
    trial = last.position + line.step * memory.direction(last)
    if bounds is not None:
        trial = memory.within(bounds, trial, preconditioner)
    following = _LbfgsState(last, trial, jnp.array(line), memory)
    return following, coordinates.estimate(trial, setting), line.tries


def _first_search(position: Vector) -> _LbfgsState:
    remembered = _REMEMBERED if position.size < _MANY else _REMEMBERED_IF_MANY
    ring = (remembered + 1, position.size)
    zeros = np.zeros
    memory = _Memory(
        zeros(ring), zeros(ring), zeros(ring), zeros(ring[:1] * 2), np.int64(0), np.ones(())
    )
    nowhere = _Visited(np.array(-np.inf), *zeros((3, position.size)))
    return _LbfgsState(nowhere, position, np.array(_Line()), memory)


def lbfgs(point: JumpsPoint, steps: int, tol: float) -> JumpsPoint:
    """Climb for at most so many steps, or until the conditions hold among the free cells."""
    objective = point.objective
    position, *fixed = coordinates_at(point)
    search = _first_search(position)
    fixed = jax.device_put(fixed)
    best, trial, taken = point, point, 0
    for _ in range(2 * steps):
        search, estimate, tries = lbfgs_proposal(
            search, trial.log_likelihood, trial.on_device, *fixed, objective.on_device
        )
        trial = objective.at(estimate)
        tries = np.asarray(tries)
        if trial.reaches(best) and np.isfinite(trial.verdict.on_support):
            best = trial
        if tries == 0:  # The last trial was accepted, and a new line begins.
            taken += 1
        if best.verdict.on_support <= tol or taken >= steps or tries >= _MOST_TRIES:
            break
    return best
