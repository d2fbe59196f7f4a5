"""Choose the strengths of the smoothing, a little after each step of a search."""

import numpy as np

from jaxmsm.fitting.likelihood import Evaluation
from jaxmsm.fitting.objective import Point
from jaxmsm.process.penalties import SETTLED

_MOST_TUNINGS = 60


class Tuning:
    """Moves the strengths of the smoothing towards those that the data choose, once for each step.

    The update overshoots where moves are few, and would swing to and fro. So a strength that turns
    round goes only as far as the secant says, and is then kept on a short rein.

    Attributes
    ----------
    change
        The largest change in a curve's degrees of freedom that the last update made.
    after
        The evaluation from which that update was made.
    """

    def __init__(self, point: Point) -> None:
        self.count, self.settled = 0, not point.ridge.chosen.any()
        self.change = np.inf
        self.after: Evaluation | None = None
        self._size = len(point.ridge.chosen)
        self.loosen()

    def loosen(self) -> None:
        """Forget the turns so far. With other steps in time, the next one is no overshoot."""
        self._wanted, self._taken = np.zeros((2, self._size))
        self._rein = np.full(self._size, np.inf)

    def update(self, point: Point) -> Point:
        self.after, ridge = point.at, point.ridge.among(point.free)
        self.settled = self.count >= _MOST_TUNINGS or not ridge.chosen.any()
        if self.settled:
            return point
        acts = (point.ridge.members @ point.process.transitions) > 0
        moves = np.where(acts.any(axis=1), acts @ point.at.moves, np.inf)
        strengths, freedoms = ridge.tuned(*point.expansion(point.at.guide), moves)
        wanted = np.log(
            np.divide(strengths, ridge.strengths, np.ones(len(moves)), where=ridge.chosen)
        )
        turned, sizes = wanted * self._taken < 0, np.abs(wanted) + 1e-300
        secant = np.abs(self._taken) * sizes / (sizes + np.abs(self._wanted))
        rein = np.where(turned, np.maximum(secant, np.abs(self._taken) / 4), 1.5 * self._rein)
        taken = np.clip(wanted, -rein, rein)
        self.change = float((freedoms * np.abs(taken) / sizes).max())
        self.settled = self.change <= SETTLED
        if self.settled and self.count:
            return point
        self.count = self.count + 1
        self._wanted = wanted
        self._taken = taken
        self._rein = np.where(sizes > 1e-9, rein, self._rein)
        return point.with_strengths(ridge.strengths * np.exp(taken))
