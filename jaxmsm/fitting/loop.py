"""The one iteration loop, which every estimator runs.

A solver is a generator of ever newer estimates. The loop records them, decides when to stop, and
says why it did.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import Enum
from typing import Generic, Protocol, TypeVar

import numpy as np


class Iterate(Protocol):
    """What the loop needs to know of an estimate."""

    @property
    def log_likelihood(self) -> float: ...

    @property
    def violation(self) -> float:
        """How far the estimate is from the first-order conditions for a maximum."""


P = TypeVar("P", bound=Iterate)


class Status(Enum):
    CONVERGED = "converged"
    OUT_OF_ITERATIONS = "out of iterations"
    STALLED = "stalled"
    NOT_FINITE = "not finite"


@dataclass(frozen=True)
class Solution(Generic[P]):
    """The last estimate, with the log-likelihood and violation of the start and each update."""

    point: P
    status: Status
    log_likelihoods: np.ndarray
    violations: np.ndarray

    @property
    def converged(self) -> bool:
        return self.status is Status.CONVERGED

    @property
    def n_iter(self) -> int:
        return self.log_likelihoods.size - 1

    def followed_by(self, later: "Solution[P]") -> "Solution[P]":
        """Join a second run to this one."""
        log_likelihoods = np.append(self.log_likelihoods, later.log_likelihoods)
        violations = np.append(self.violations, later.violations)
        return Solution(later.point, later.status, log_likelihoods, violations)

    @property
    def history(self) -> dict[str, np.ndarray]:
        """The columns of a fit's `history`."""
        return {
            "iteration": np.arange(self.n_iter + 1),
            "log_likelihood": self.log_likelihoods,
            "kkt_violation": self.violations,
        }


def iterate(
    start: P,
    updates: Iterator[P],
    met: Callable[[P | None, P], bool],
    max_iter: int,
    observe: Callable[[P], None] | None = None,
) -> Solution[P]:
    """Take updates until ``met(previous, new)`` holds, or there is a reason to give up.

    A solver has stalled when its generator ends. An update that is not finite is not taken, so
    the solution is the last estimate that was. The start is judged only if no update is allowed.
    """
    point, history = start, [(start.log_likelihood, start.violation)]
    status = None if _finite(start) else Status.NOT_FINITE
    if status is None and max_iter == 0 and met(None, start):
        status = Status.CONVERGED
    while status is None:
        if len(history) > max_iter:
            status = Status.OUT_OF_ITERATIONS
        elif (new := next(updates, None)) is None:
            status = Status.STALLED
        elif not _finite(new):
            status = Status.NOT_FINITE
        else:
            status, point = Status.CONVERGED if met(point, new) else None, new
            history.append((point.log_likelihood, point.violation))
            if observe is not None:
                observe(point)
    log_likelihoods, violations = np.array(history).T
    return Solution(point, status, log_likelihoods, violations)


def _finite(point: Iterate) -> bool:
    return bool(np.isfinite(point.log_likelihood) and not np.isnan(point.violation))
