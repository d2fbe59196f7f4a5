"""The shares of the states in a population, as its first visits show them at each age.

They are a multinomial logit in the time and the covariates, as in R's elect (van den Hout and
others 2019). Its errors are apart from the fit's, whose likelihood is given the first visits.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from jaxmsm.arrays import Bools, Floats, Ints
from jaxmsm.design.terms import Profile
from jaxmsm.errors import NoValueError
from jaxmsm.fitting.logit import Logit, log_shares
from jaxmsm.prediction.uncertainty import STEP


@dataclass(eq=False)
class Nudge:
    """A small step along one ``direction`` of the logit's errors. It learns their ``count``."""

    direction: int | None = None
    count: int = 0

    def each(self) -> Iterator["Nudge"]:
        return map(Nudge, range(self.count))


@dataclass(frozen=True, eq=False)
class Observed:
    """The logit of some ``states``, in the time and in the design's columns that are ``used``.

    Attributes
    ----------
    logit
        Its fit under a vector of the model's values, which say how far a record can be trusted.
    errors
        A root of its covariance.
    entries
        The earliest and the latest time at which it holds.
    """

    states: Ints
    n_states: int
    used: Bools
    centre: Floats
    spread: Floats
    logit: Callable[[Floats], Logit]
    errors: Floats
    entries: tuple[float, float]
    step: Floats = field(default_factory=lambda: np.zeros(1))

    def nudged(self, nudge: Nudge) -> Self:
        nudge.count = max(nudge.count, self.errors.shape[1])
        if nudge.direction is None or nudge.direction >= self.errors.shape[1]:
            return self
        return replace(self, step=STEP * self.errors[:, nudge.direction])

    def each_error(self) -> list[Self]:
        return [self.nudged(Nudge(k)) for k in range(self.errors.shape[1])]

    def chances(self, subjects: Profile, time: float, vector: Floats) -> Floats:
        """Give [subjects, states]."""
        chances = np.zeros((len(subjects.shares), self.n_states))
        if len(self.states) == 1:
            return chances + np.eye(self.n_states)[self.states]
        rows = np.insert(subjects.of_each(np.array([time]))[0], 0, time, axis=1)[:, self.used]
        rows = np.insert((rows - self.centre) / self.spread, 0, 1.0, axis=1)
        coefficients = self.logit(vector).coefficients
        moved = (coefficients.ravel() + self.step).reshape(coefficients.shape)
        chances[:, self.states] = np.exp(log_shares(rows, moved))
        return chances

    def require(self, times: Floats) -> None:
        """Refuse times that are far from those of the first visits."""
        first, last = self.entries
        reach = (last - first) / 5 + 1e-9 * max(abs(first), abs(last))
        for time in times[(times < first - reach) | (times > last + reach)][:1]:
            raise NoValueError(
                f"First visits are at times {first:g} to {last:g}, and say nothing of the shares "
                f"of the states at {time:g}. Give those as `initial`, or other subjects as "
                f"`visits`."
            )
