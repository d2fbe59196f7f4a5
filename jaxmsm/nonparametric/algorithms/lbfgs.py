"""L-BFGS (Liu and Nocedal 1989) on the cells that are not zero, and on any other parameters.

Its line search brackets a step that meets the weak Wolfe conditions (Lewis and Overton 2013). Gains
too small to survive rounding are integrated from the gradients, as in Hager and Zhang (2005).
SciPy's has neither that nor a preconditioner. The two loops of the recursion are matrix products
(Byrd, Nocedal and Schnabel 1994). A trial that crosses any `bounds` is brought back within them.
Signs are those of a climb.
"""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from jaxmsm.nonparametric.algorithms.bounds import multipliers
from jaxmsm.nonparametric.algorithms.coordinates import Coordinates, Vector
from jaxmsm.nonparametric.algorithms.preconditioner import Preconditioner
from jaxmsm.nonparametric.objectives.base import JumpsPoint
from jaxmsm.nonparametric.objectives.evaluation import rounding_error

# A longer memory saves steps, and costs little beside a pass unless there are many coordinates.
_REMEMBERED, _REMEMBERED_IF_MANY, _MANY = 40, 15, 1 << 13
# A few stiff directions, which the memory soon learns, must not shorten the steps in all others.
_LEAST_SCALE = 0.5
_ENOUGH_GAIN, _STILL_STEEP, _MOST_TRIES = 1e-4, 0.9, 8


class _Visited(NamedTuple):
    """A position, its gradient, and the gradient ``scaled`` by the preconditioner."""

    point: JumpsPoint
    position: Vector
    gradient: Vector
    scaled: Vector


class Memory:
    """The inverse curvature that the latest moves s, and the gradient's falls y over them, give.

    It starts from the preconditioner P. ``_inverse`` is that of the triangular matrix of the sᵢ·yⱼ
    with i no later than j.
    """

    def __init__(self, preconditioner: Preconditioner, size: int) -> None:
        self._preconditioner = preconditioner
        self._length = _REMEMBERED if size < _MANY else _REMEMBERED_IF_MANY
        self._pairs, self._inverse, self._scale = np.zeros((3, 0, size)), np.zeros((0, 0)), 1.0

    def add(self, move: Vector, fall: Vector, scaled_fall: Vector) -> None:
        """Remember s, y and P y."""
        new = np.array([move, fall, scaled_fall])[:, None]
        self._pairs = np.concatenate([self._pairs[:, 1 - self._length :], new], axis=1)
        products = self._pairs[0] @ fall
        earlier = self._inverse[1 - self._length :, 1 - self._length :]
        self._inverse = np.zeros((products.size,) * 2)
        self._inverse[:-1, :-1] = earlier
        self._inverse[:, -1] = np.append(-earlier @ products[:-1], 1) / products[-1]
        self._scale = max(products[-1] / (fall @ scaled_fall), _LEAST_SCALE)

    def times(self, gradient: Vector, scaled: Vector) -> Vector:
        """Multiply a gradient by the inverse curvature, given P times that gradient."""
        moves, falls, scaled_falls = self._pairs
        alpha = self._inverse @ (moves @ gradient)
        first = self._scale * (scaled - alpha @ scaled_falls)
        unexplained = alpha / self._inverse.diagonal() - falls @ first
        return first + (unexplained @ self._inverse) @ moves

    def _block(self, bounded: np.ndarray) -> np.ndarray:
        """The part of the inverse curvature that belongs to the coordinates with a bound."""
        moves, falls, scaled_falls = self._pairs
        alphas = self._inverse @ moves[:, bounded]
        crossed = alphas.T @ scaled_falls[:, bounded]
        inner = self._scale * (falls @ scaled_falls.T) + np.diag(1 / self._inverse.diagonal())
        # Rounding must not take all the variance out of a direction.
        first = (1 + 1e-10) * self._preconditioner.block - crossed - crossed.T
        return self._scale * first + alphas.T @ inner @ alphas

    def within(self, position: Vector, bounded: np.ndarray) -> Vector:
        """The nearest position within the bounds, as the curvature measures distance."""
        if not (position[bounded] < 0).any():
            return position
        push = np.zeros(position.size)
        push[bounded] = found = multipliers(self._block(bounded), position[bounded])
        position = position + self.times(push, self._preconditioner(push))
        # A jump on its bound must be zero, and not a rounding error.
        position[bounded] = np.where(found > 0, 0.0, np.maximum(position[bounded], 0.0))
        return position


def _line_search(old: _Visited, at_step: Callable[[float], _Visited]) -> _Visited | None:
    """Find a step between the longest that was too short and the shortest that was too long."""
    step, low, high, short = 1.0, 0.0, np.inf, None
    noise = rounding_error(old.point.log_likelihood, old.point.objective.n)
    for _ in range(_MOST_TRIES):
        new = at_step(step)
        point, move = new.point, new.position - old.position
        promised, left = move @ old.gradient, move @ new.gradient
        measured, integrated = (
            point.log_likelihood - old.point.log_likelihood,
            (promised + left) / 2,
        )
        gain = integrated if abs(integrated - measured) <= noise else measured
        if not (gain > _ENOUGH_GAIN * promised and np.isfinite(left)):
            high = step
        elif left < _STILL_STEEP * promised:
            return new
        else:
            low, short = step, new
        # The top of a parabola, unless the bracket has a lower end or the gain is not a number.
        fraction = 0.5 if low else np.fmin(np.fmax(promised / (2 * (promised - gain)), 0.1), 0.5)
        step = low + fraction * (high - low) if high < np.inf else 4 * low
    return short


def _climb(point: JumpsPoint) -> Iterator[JumpsPoint]:
    coordinates = Coordinates(point)
    preconditioner = Preconditioner(point, coordinates)
    memory = Memory(preconditioner, coordinates.start.size)

    def visited(position: Vector, point: JumpsPoint) -> _Visited:
        gradient = coordinates.gradient(position, point)
        return _Visited(point, position, gradient, preconditioner(gradient))

    def at_step(step: float) -> _Visited:
        position = old.position + step * memory.times(old.gradient, old.scaled)
        position = memory.within(position, coordinates.bounded)
        return visited(position, coordinates.point_at(position))

    old = visited(coordinates.start, point)
    while new := _line_search(old, at_step):
        move, fall = new.position - old.position, old.gradient - new.gradient
        if move @ fall > 0:
            memory.add(move, fall, old.scaled - new.scaled)
        yield (old := new).point


def lbfgs(point: JumpsPoint, steps: int, tol: float) -> JumpsPoint:
    """Climb for at most so many steps, or until the conditions hold among the free cells."""
    if point.violation_on_support <= tol:
        return point
    for new in islice(_climb(point), steps):
        if new.reaches(point) and np.isfinite(new.violation_on_support):
            point = new
        if point.violation_on_support <= tol:
            break
    return point
