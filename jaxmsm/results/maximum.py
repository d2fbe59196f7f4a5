"""What a search in continuous time found: the estimate, and what the data say about it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxmsm.fitting.covariance import Covariance
from jaxmsm.fitting.fast_rates import Limit
from jaxmsm.fitting.likelihood import Evaluation
from jaxmsm.fitting.objective import Point
from jaxmsm.prediction.curves import Curves
from jaxmsm.prediction.uncertainty import Unbounded, Uncertainty, delta_error
from jaxmsm.process.constraints import Constraints, slopes_along
from jaxmsm.process.part import is_zero
from jaxmsm.process.process import Process
from jaxmsm.results.replicates import Estimate

# The moves that the time at risk would bring at the crude rate.
_NOBODY_AT_RISK = 1e-6


@dataclass(frozen=True, eq=False)
class Maximum:
    """A model at the end of its search.

    Attributes
    ----------
    vector
        The values of all its parts.
    strengths
        The strengths at which the smoothing settled.
    limits
        For each set of rates that the visits do not bound, a vector with those rates all but
        infinite.
    optimism
        With sampling weights or clusters, the penalty of Akaike's criterion.
    zero_costs
        If any rate is at zero, the slope and the curvature of the loss as each leaves it.
    """

    constraints: Constraints
    vector: np.ndarray
    covariance: Covariance
    strengths: np.ndarray
    limits: tuple[Limit, ...] = ()
    optimism: float | None = None
    zero_costs: np.ndarray | None = None

    @property
    def process(self) -> Process:
        return self.constraints.process

    @cached_property
    def links(self) -> np.ndarray:
        """The named parameters on their link scales."""
        return self.process.on_links(self.vector)

    @property
    def penalties(self) -> np.ndarray:
        """The strength of the ridge on each value."""
        return np.asarray(self.strengths @ self.process.ridge.members)

    def penalties_on_links(self, rows: list[int]) -> np.ndarray:
        """Give those for some named parameters. Of rows that share a value, the first has it."""
        values = self.process.coordinates[rows]
        first = np.isin(range(len(rows)), np.unique(values, return_index=True)[1]) & (values >= 0)
        slopes = self.slopes_along(np.eye(len(self.vector))[values])[range(len(rows)), rows]
        shrunk = first & (self.penalties[values] > 0)
        return np.divide(self.penalties[values], slopes**2, np.zeros(len(rows)), where=shrunk)

    @property
    def has_errors(self) -> bool:
        """Whether there is a covariance. A fit with very many parameters has none."""
        computed = len(self.covariance.determined) or self.zero_costs is not None
        return bool(computed or not self.covariance.open.all())

    @property
    def restart(self) -> np.ndarray:
        """The vector from which to fit other data: this one, but for what ran to a boundary.

        A rate or a chance that has run to zero would otherwise stay there in every replicate.
        """
        process = self.process
        open_ = self.covariance.open & self.has_errors
        acts = process.transitions
        running = acts[open_ & (self.covariance.drift != 0)].any(axis=0)
        again = open_ | acts[:, running].any(axis=1)
        again[process.nonlinear] = False
        return self.constraints.solved(np.where(again, 0.0, self.vector))

    def point(self, at: Evaluation) -> Point:
        """Give the estimate as a point of the search, with an evaluation there."""
        return Point.of(at, self.constraints, self.vector).with_strengths(self.strengths)

    def of(self, process: Process) -> "Maximum":
        """Give the same maximum, for a model that has the same values and likelihood."""
        return replace(self, constraints=replace(self.constraints, process=process))

    def at(self, vector: np.ndarray) -> "Maximum":
        """Put another vector in place of the estimate, under parts that can take it."""
        return replace(self.of(self.process.revised(vector, if_needed=True)), vector=vector)

    def upper_limits_of_zeros(self, level: float) -> dict[int, np.ndarray]:
        """Give, for each rate at zero, the vector in which it is as high as the data allow.

        There, seeing none of its moves has the chance 1 - level: the rule of three, at 95%.
        With the `zero_costs` a and b, that rate r solves a r + b r^2 / 2 = -log(1 - level).
        """
        if self.zero_costs is None:
            return {}
        slopes, curvatures = self.zero_costs
        loss = -np.log1p(-level)
        found = {}
        for k in np.flatnonzero(slopes + curvatures > _NOBODY_AT_RISK).tolist():
            vector = self.vector.copy()
            root = np.sqrt(slopes[k] ** 2 + 2 * curvatures[k] * loss)
            vector[k] = np.log(2 * loss / (slopes[k] + root))
            found[k] = self.constraints.solved(vector)
        return found

    def widened(
        self, inner: Uncertainty, read: Callable[[np.ndarray], Curves], level: float
    ) -> Uncertainty:
        """Let intervals hold what the `limits` would give, and the `upper_limits_of_zeros`."""
        ends = [(read(one.vector), read(one.vector + one.direction)) for one in self.limits]

        def extremes(level: float) -> list[tuple[Curves, Curves]]:
            return ends + [
                (curves, curves) for curves in map(read, self.upper_limits_of_zeros(level).values())
            ]

        return (
            Unbounded(inner, extremes, level)
            if ends or self.upper_limits_of_zeros(level)
            else inner
        )

    @cached_property
    def slopes(self) -> np.ndarray:
        """The named parameters' slopes along each direction of the covariance, on their links."""
        return self.slopes_along(self.covariance.directions.T)

    def slopes_along(self, directions: np.ndarray) -> np.ndarray:
        """Give the named parameters' slopes along some directions, [directions, parameters]."""
        return slopes_along(self.process, self.vector, directions)

    @cached_property
    def link_errors(self) -> np.ndarray:
        """The named parameters' standard errors on their link scales, or NaN."""
        links, open_ = self.links, np.append(self.covariance.open, False)
        errors = delta_error(self.slopes, self.covariance.determined, np.clip(links, -30, 30))
        # An intercept is fitted at the mean covariates, and shown where they are zero. So it is a
        # blend with the effects, which may be determined although its value and theirs are open.
        process = self.process
        later = np.arange(len(links)) >= len(self.process.family.start)
        is_open = open_[process.coordinates]
        is_effect = process.links == "identity"
        open_effects = np.eye(len(self.vector))[process.coordinates[later & is_effect & is_open]]
        blended = later & ~is_effect & ~is_zero(links) & self.slopes_along(open_effects).any(axis=0)
        return np.where((is_open & ~blended) | (not self.has_errors), np.nan, errors)

    @cached_property
    def open_ends(self) -> np.ndarray:
        """Mark the named parameters that the `limits` leave no lower end, and no upper one."""
        directions = np.reshape([one.direction for one in self.limits], (-1, len(self.vector)))
        slopes = self.slopes_along(directions)
        return np.array([(slopes < -1e-6).any(axis=0), (slopes > 1e-6).any(axis=0)])


def as_estimate(process: Process, vector: np.ndarray, seen: np.ndarray) -> Estimate:
    """Hold a vector as replicates are held: the family's values, the coefficients and the rest.

    ``seen`` has the shares of the states at the first visits.
    """
    values, beta, others = np.split(vector, [process.coefficients.start, process.coefficients.stop])
    return Estimate(np.arange(1), values[None], np.zeros((1, 0)), beta, seen, others)


def as_vector(estimate: Estimate) -> np.ndarray:
    """Invert `as_estimate`."""
    return np.concatenate([estimate.values.ravel(), estimate.beta, estimate.others])
