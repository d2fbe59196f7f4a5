"""What a search in continuous time found, and the table of its named parameters.

A parameter's status says what its row means:

    ok            it has a Wald interval, on its link scale
    fixed         the model or the user gave it
    boundary      it is a rate or a chance of 0, or a chance of 1
    infinite      the likelihood rises for ever as it grows in size
    unbounded     it is a rate, and an infinite one fits about as well
    undetermined  other values fit as well
    few clusters  too few clusters carry it for a robust standard error
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxmsm.fitting.covariance import RUNS_OFF, Covariance
from jaxmsm.fitting.profiles import Limit
from jaxmsm.prediction.uncertainty import (
    INTERVAL_COLUMNS,
    STEP,
    Delta,
    Unbounded,
    Uncertainty,
    delta_error,
    percentile_interval,
    symmetric_interval,
    wald_interval,
)
from jaxmsm.process.constraints import Constraints, natural
from jaxmsm.process.effects import ProportionalEffects
from jaxmsm.process.part import is_zero
from jaxmsm.process.process import Process
from jaxmsm.results.replicates import Estimate

# With this standard error in its logit, a chance's interval covers nearly all from 0 to 1.
_UNSETTLED, _NEAR_BOUND = 4.0, 1e-3


@dataclass(frozen=True, eq=False)
class Maximum:
    """A model at the end of its search.

    Attributes
    ----------
    vector
        The values of all its parts.
    strengths
        Those at which the smoothing settled.
    limits
        For each set of rates that the visits do not bound, a vector with those rates all but
        infinite.
    optimism
        With sampling weights or clusters, the penalty of Akaike's criterion.
    """

    constraints: Constraints
    vector: np.ndarray
    covariance: Covariance
    strengths: np.ndarray
    limits: tuple[Limit, ...] = ()
    optimism: float | None = None

    @property
    def process(self) -> Process:
        return self.constraints.process

    @property
    def has_errors(self) -> bool:
        """Whether there is a covariance. A fit with very many parameters has none."""
        return bool(len(self.covariance.determined)) or not self.covariance.open.all()

    @property
    def restart(self) -> np.ndarray:
        """The vector from which to fit other data: this one, but for what ran to a boundary.

        A rate or a chance that has run to zero would otherwise stay there in every replicate.
        """
        process, open_ = self.process, self.covariance.open & self.has_errors
        acts = process.transitions
        running = acts[open_ & (self.covariance.drift != 0)].any(axis=0)
        again = open_ | acts[:, running].any(axis=1)
        again[process.nonlinear] = False
        return self.constraints.solved(np.where(again, 0.0, self.vector))

    def of(self, process: Process) -> "Maximum":
        """Give the same maximum, for a model that has the same values and likelihood."""
        return replace(self, constraints=replace(self.constraints, process=process))

    def uncertainty(self, read: Callable[[np.ndarray], Any], level: float) -> Delta:
        """Give the delta method's errors of a function of the vector."""
        directions, determined = self.covariance[:2]
        return Delta(lambda step: read(self.vector + directions @ step), determined, level)

    def widened(self, inner: Uncertainty, read: Callable[[np.ndarray], Any]) -> Uncertainty:
        """Let intervals hold what the `limits` would give."""
        ends = [(read(one.vector), read(one.vector + one.direction)) for one in self.limits]
        return Unbounded(inner, ends) if ends else inner

    @cached_property
    def _slopes(self) -> np.ndarray:
        """Of the named parameters on their link scales, along each direction of the covariance."""
        return self._along(self.covariance.directions.T)

    def _along(self, directions: np.ndarray) -> np.ndarray:
        up, down = (self.process.on_links(self.vector + h * directions) for h in (STEP, -STEP))
        with np.errstate(invalid="ignore"):
            return np.where(up == down, 0.0, up - down) / (2 * STEP)

    @cached_property
    def link_errors(self) -> np.ndarray:
        """The named parameters' standard errors on their link scales, or NaN."""
        links, open_ = self.process.on_links(self.vector), np.append(self.covariance.open, False)
        errors = delta_error(self._slopes, self.covariance.determined, np.clip(links, -30, 30))
        return np.where(open_[self._coordinates] | (not self.has_errors), np.nan, errors)

    @cached_property
    def _coordinates(self) -> np.ndarray:
        return np.array(
            [-1 if row.coordinate is None else row.coordinate for row in self.process.parameters]
        )

    @cached_property
    def _links(self) -> np.ndarray:
        return np.array([row.link for row in self.process.parameters])

    @cached_property
    def sped_up(self) -> np.ndarray:
        """Mark the shapes and effects of transitions that may be infinitely fast throughout."""
        levels, acts = self.process.levels >= 0, self.process.transitions
        fast = sum((one.direction for one in self.limits), np.zeros(len(levels))) > 0
        wholly = acts[levels & fast].any(axis=0) & ~acts[levels & ~fast].any(axis=0)
        return acts.any(axis=1) & ~acts[:, ~wholly].any(axis=1) & ~levels

    def statuses(self, errors: np.ndarray) -> np.ndarray:
        """Give each named parameter's status, from these standard errors on the link scales."""
        links, is_chance = self.process.on_links(self.vector), self._links == "logit"
        drift, own = self.covariance.drift, self._coordinates
        # A rate's link is in units of log intensity, and so is any other parameter's own value.
        falls = np.where(self._links == "log", self._along(drift), np.append(drift, 0.0)[own])
        runs = np.isnan(errors) & (np.abs(falls) > RUNS_OFF) & ~is_chance
        is_rate = np.append(self.process.levels >= 0, False)[own]
        at_zero = is_rate & is_zero(np.append(self.vector, 0.0)[own])
        vague = np.isnan(errors) | (is_chance & (errors >= _UNSETTLED))
        at_bound = is_chance & vague & (np.abs(links) > -np.log(_NEAR_BOUND))
        fast = sum((one.direction for one in self.limits), np.zeros(len(drift))) > 0
        found = {
            "fixed": self.constraints.is_fixed,
            "boundary": at_zero | at_bound | (runs & is_rate & (falls < 0)),
            "infinite": runs & (is_rate | (self._links == "identity")),
            "undetermined": vague | np.append(self.sped_up, False)[own],
            "unbounded": np.append(fast, False)[own],
        }
        return np.select(list(found.values()), list(found), "ok").astype(object)

    def table(self, level: float, draws: np.ndarray | None, of_effects: np.ndarray) -> pd.DataFrame:
        """Give the rows of a fit's `estimates`, with intervals from any ``draws`` of the vector.

        ``of_effects`` has the status of each row of its coefficients, which overrules any other.
        """
        process, errors = self.process, self.link_errors
        links = process.on_links(self.vector)
        if draws is not None and not self.has_errors:
            with np.errstate(invalid="ignore"):
                errors = process.on_links(draws).std(axis=0, ddof=1)
        status, estimate = self.statuses(errors), natural(process, links)
        for part, rows in process.rows():
            if isinstance(part, ProportionalEffects):
                status[rows] = np.where(of_effects == "boundary", "undetermined", of_effects)
        for name, value in self.constraints.fixed.items():
            estimate[
                self.constraints.groups == self.constraints.groups[process.names.index(name)]
            ] = value

        is_plain, is_chance = self._links == "identity", self._links == "logit"
        shown = np.isin(status, ["ok", "unbounded"])
        with np.errstate(invalid="ignore", over="ignore"):
            if draws is None:
                std_error = errors * np.where(is_plain, 1.0, estimate * (1 - estimate * is_chance))
                ceilings = np.where(is_chance, [row.ceiling for row in process.parameters], np.inf)
                bounded = wald_interval(estimate, std_error, ceilings, level)
                interval = np.where(
                    is_plain, symmetric_interval(estimate, std_error, level), bounded
                )
            else:
                interval = np.array(
                    percentile_interval(natural(process, process.on_links(draws)), level)
                )
                # Replicates can leave the boundary, so their intervals mean something there.
                shown |= status == "boundary"
            estimate = np.where(status == "infinite", np.copysign(np.inf, estimate), estimate)
        interval[0, status == "unbounded"], interval[2, status == "unbounded"] = np.nan, np.inf
        estimate[(status == "boundary") & (self._links == "log")] = 0.0
        ends = dict(zip(INTERVAL_COLUMNS, np.where(shown, interval, np.nan), strict=True))
        return pd.DataFrame(
            {"name": process.names, "estimate": estimate, **ends, "status": status.tolist()}
        )

    def link_covariance(self, draws: np.ndarray | None, status: np.ndarray) -> pd.DataFrame:
        """Give the named parameters' covariance on their link scales. A fixed one has zeros."""
        slopes = self._slopes[self.covariance.determined]
        if draws is not None:
            with np.errstate(invalid="ignore"):
                links = self.process.on_links(draws)
                slopes = (links - links.mean(axis=0)) / np.sqrt(len(links) - 1)
        slopes = np.where(status == "fixed", 0.0, slopes)
        known = np.where(np.isin(status, ["ok", "fixed"]), 1.0, np.nan)
        names = self.process.names
        return pd.DataFrame(slopes.T @ slopes * np.outer(known, known), index=names, columns=names)


def as_estimate(process: Process, vector: np.ndarray, seen: np.ndarray) -> Estimate:
    """Hold a vector as replicates are held: the family's values, the coefficients and the rest.

    ``seen`` has the shares of the states at the first visits.
    """
    first, own = len(process.family.start), process.find(ProportionalEffects)[1]
    values, beta, others = np.split(vector, [first, max(own.stop, first)])
    return replace(Estimate.dense(values[None], beta, process.initial(vector, seen)), others=others)


def as_vector(estimate: Estimate) -> np.ndarray:
    """Invert `as_estimate`."""
    return np.concatenate([estimate.values.ravel(), estimate.beta, estimate.others])
