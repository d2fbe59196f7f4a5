"""What a search in continuous time found, and the table of its named parameters.

A parameter's status says what its row means:

    ok            it has a Wald interval, on its link scale
    fixed         the model or the user gave it
    boundary      it is a rate or a chance of 0, or a chance of 1
    infinite      the likelihood rises for ever as it grows in size
    unbounded     it is a rate, and an infinite one fits about as well
    undetermined  other values fit as well
    out of reach  it is the shape of a stay, at the end of what its phases can follow
    collapsed     it is the spread of an outcome, in a state that has gathered on one value
    few clusters  too few clusters carry it for a robust standard error
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxmsm.confidence import (
    INTERVAL_COLUMNS,
    percentile_interval,
    symmetric_interval,
    wald_interval,
)
from jaxmsm.errors import ModelError
from jaxmsm.fitting.covariance import RUNS_OFF, Covariance
from jaxmsm.fitting.fast_rates import Limit
from jaxmsm.fitting.likelihood import Evaluation
from jaxmsm.fitting.objective import Point
from jaxmsm.model.labels import listed
from jaxmsm.prediction.uncertainty import STEP, Delta, Unbounded, Uncertainty, delta_error
from jaxmsm.process.constraints import Constraints, natural
from jaxmsm.process.part import is_zero
from jaxmsm.process.process import Process
from jaxmsm.results.replicates import Estimate

# With this standard error in its logit, a chance's interval covers nearly all from 0 to 1.
_UNSETTLED, _NEAR_BOUND = 4.0, 1e-3
_MOST_DRAWINGS, _ALL_BUT_ZERO = 100, -25.0
# The moves that the time at risk would bring at the crude rate.
_NOBODY_AT_RISK = 1e-6


@dataclass(frozen=True, eq=False)
class Sampled:
    """The named parameters that are free: their ``rows`` among all.

    Each of all has its ``source`` among those, or -1 if it keeps its value in ``links``.
    """

    process: Process
    rows: np.ndarray
    source: np.ndarray
    links: np.ndarray

    def all_links(self, free: Any) -> Any:
        return jnp.where(
            self.source >= 0, jnp.append(free, 0.0)[self.source], np.nan_to_num(self.links)
        )

    def vector(self, free: Any) -> Any:
        """Give the parts' values, in JAX."""
        return self.process.from_links(self.all_links(free))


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
    zero_costs
        `boundaries.cost_of_leaving_zero`, if any rate is at zero.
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
    def has_errors(self) -> bool:
        """Whether there is a covariance. A fit with very many parameters has none."""
        computed = len(self.covariance.determined) or self.zero_costs is not None
        return bool(computed or not self.covariance.open.all())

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

    def point(self, at: Evaluation) -> Point:
        """Give the estimate as a point of the search, with an evaluation there."""
        ridge = replace(self.process.ridge, strengths=self.strengths)
        held = is_zero(self.vector) & self.process.is_level
        return Point(self.vector, at, self.constraints, ridge, held, np.ones(len(held)))

    def of(self, process: Process) -> "Maximum":
        """Give the same maximum, for a model that has the same values and likelihood."""
        return replace(self, constraints=replace(self.constraints, process=process))

    def uncertainty(self, read: Callable[[np.ndarray], Any], level: float) -> Delta:
        """Give the delta method's errors of a function of the vector."""
        directions, determined = self.covariance[:2]
        return Delta(lambda step: read(self.vector + directions @ step), determined, level)

    def normal_draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw vectors from the covariance. One that the model cannot have is drawn again."""
        errors, process = self.covariance.directions[:, self.covariance.determined], self.process
        drawn = np.zeros((0, len(self.vector)))
        for _ in range(_MOST_DRAWINGS):
            vectors = self.vector + rng.normal(size=(count, errors.shape[1])) @ errors.T
            vectors = np.array([*map(self.constraints.solved, vectors)])
            inside = (vectors >= process.floors - 1e-6) & (vectors <= process.ceilings + 1e-6)
            if len(drawn := np.vstack([drawn, vectors[inside.all(axis=1)]])) >= count:
                return drawn[:count]
        raise ModelError(
            'Most normal draws are outside the model\'s bounds. Leave out method="normal".'
        )

    @cached_property
    def sampled(self) -> "Sampled":
        """The free parameters on their link scales, as a sampler takes them."""
        process, constraints = self.process, self.constraints
        # What is at zero starts from a value that is as good as zero, and has a slope.
        vector = np.where(is_zero(self.vector) & constraints.free, _ALL_BUT_ZERO, self.vector)
        links, groups = process.on_links(constraints.solved(vector)), constraints.groups
        own = (self.process.coordinates >= 0) & ~constraints.is_fixed
        rows = np.flatnonzero(own)[np.sort(np.unique(groups[own], return_index=True)[1])]
        if len(rows) != constraints.free.sum() or not np.isfinite(links[rows]).all():
            raise ModelError(
                "This fit's parameters cannot all be put on their link scales, as when a Weibull "
                "shape is not positive, or a constraint is on the commonest first state. Change "
                "that."
            )
        follows = np.equal.outer(groups, groups[rows]) & own[:, None]
        source = follows @ np.arange(1, len(rows) + 1) - 1
        return Sampled(process, rows, source, links)

    def vectors_of(self, draws: Any) -> np.ndarray:
        """Take a sampler's draws to vectors of values."""
        names = [self.process.names[k] for k in self.sampled.rows]
        if not names:
            raise ModelError("Every parameter of this fit is fixed, so there is nothing to draw.")
        given, count = _in_order(draws, names, self.process.names), len(names)
        if given.ndim < 2 or given.shape[-1] != count or given.size < 2 * count:
            raise ValueError(
                f"draws must be two or more vectors of the log density, each with its {count} "
                f"parameters on the last axis, and not of shape {given.shape}."
            )
        with jax.enable_x64(True):
            vectors = np.asarray(jax.vmap(self.sampled.vector)(given.reshape(-1, count)))
        if not np.isfinite(vectors).all():
            raise ValueError("Some draws are not finite, or are outside the model. Leave them out.")
        return vectors

    def off_zero(self, level: float) -> dict[int, np.ndarray]:
        """Give, for each rate at zero, the vector in which it is as high as the data allow.

        There, seeing none of its moves has the chance 1 - level: the rule of three, at 95%.
        """
        if self.zero_costs is None:
            return {}
        (slopes, curvatures), loss, found = self.zero_costs, -np.log1p(-level), {}
        for k in np.flatnonzero(slopes + curvatures > _NOBODY_AT_RISK).tolist():
            found[k] = self.vector.copy()
            root = np.sqrt(slopes[k] ** 2 + 2 * curvatures[k] * loss)
            found[k][k] = np.log(2 * loss / (slopes[k] + root))
            found[k] = self.constraints.solved(found[k])
        return found

    def widened(
        self, inner: Uncertainty, read: Callable[[np.ndarray], Any], level: float
    ) -> Uncertainty:
        """Let intervals hold what the `limits` would give, and the rates `off_zero`."""
        ends = [(read(one.vector), read(one.vector + one.direction)) for one in self.limits]

        def extremes(level: float) -> list[tuple[Any, Any]]:
            return ends + [(curves, curves) for curves in map(read, self.off_zero(level).values())]

        return Unbounded(inner, extremes, level) if ends or self.off_zero(level) else inner

    @cached_property
    def _slopes(self) -> np.ndarray:
        """Of the named parameters on their link scales, along each direction of the covariance."""
        return self.slopes_along(self.covariance.directions.T)

    def slopes_along(self, directions: np.ndarray) -> np.ndarray:
        up, down = (self.process.on_links(self.vector + h * directions) for h in (STEP, -STEP))
        with np.errstate(invalid="ignore"):
            return np.where(up == down, 0.0, up - down) / (2 * STEP)

    @cached_property
    def link_errors(self) -> np.ndarray:
        """The named parameters' standard errors on their link scales, or NaN."""
        links, open_ = self.process.on_links(self.vector), np.append(self.covariance.open, False)
        errors = delta_error(self._slopes, self.covariance.determined, np.clip(links, -30, 30))
        # An intercept is fitted at the mean covariates, and may be determined where they are zero.
        later = np.arange(len(links)) >= len(self.process.family.start)
        slopes = self.process.coordinates[
            later & (self.process.links == "identity") & open_[self.process.coordinates]
        ]
        blended = later & (self.process.links != "identity") & ~is_zero(links)
        blended &= self.slopes_along(np.eye(len(self.vector))[slopes]).any(axis=0)
        return np.where(
            (open_[self.process.coordinates] & ~blended) | (not self.has_errors), np.nan, errors
        )

    @cached_property
    def open_ends(self) -> np.ndarray:
        """Mark the named parameters that the `limits` leave no lower end, and no upper one."""
        directions = np.reshape([one.direction for one in self.limits], (-1, len(self.vector)))
        slopes = self.slopes_along(directions)
        return np.array([(slopes < -1e-6).any(axis=0), (slopes > 1e-6).any(axis=0)])

    @cached_property
    def sped_up(self) -> np.ndarray:
        """Mark the shapes and effects of transitions that may be infinitely fast throughout."""
        levels, acts = self.process.is_level, self.process.transitions
        everyone = (x.direction for x in self.limits if not x.direction[~levels].any())
        fast = sum(everyone, np.zeros(len(levels))) > 0
        wholly = acts[levels & fast].any(axis=0) & ~acts[levels & ~fast].any(axis=0)
        return acts.any(axis=1) & ~acts[:, ~wholly].any(axis=1) & ~levels

    def statuses(self, errors: np.ndarray) -> np.ndarray:
        """Give each named parameter's status, from these standard errors on the link scales."""
        links, is_chance = self.process.on_links(self.vector), self.process.links == "logit"
        drift, own = self.covariance.drift, self.process.coordinates
        # A rate's link is in units of log intensity, and so is any other parameter's own value.
        falls = np.where(
            self.process.links == "log", self.slopes_along(drift), np.append(drift, 0.0)[own]
        )
        runs = np.isnan(errors) & (np.abs(falls) > RUNS_OFF) & ~is_chance
        is_rate = np.append(self.process.is_level, False)[own]
        at_zero = is_rate & is_zero(np.append(self.vector, 0.0)[own])
        vague = np.isnan(errors) | (is_chance & (errors >= _UNSETTLED))
        at_bound = is_chance & vague & (np.abs(links) > -np.log(_NEAR_BOUND))
        found = {
            "fixed": self.constraints.is_fixed,
            "boundary": at_zero | at_bound | (runs & is_rate & (falls < 0)),
            "infinite": runs & (is_rate | (self.process.links == "identity")),
            "undetermined": vague
            | (errors > self.process.field("vague"))
            | np.append(self.sped_up, False)[own],
            "unbounded": self.open_ends.any(axis=0),
        }
        status = np.select(list(found.values()), list(found), "ok").astype(object)
        at_bounds = np.append(self.process.at_bounds(self.vector), "")[own]
        return np.where((at_bounds != "") & ~found["fixed"], at_bounds, status)

    def table(
        self, level: float, df: float, draws: np.ndarray | None, of_effects: np.ndarray
    ) -> pd.DataFrame:
        """Give the rows of a fit's `estimates`, with intervals from any ``draws`` of the vector.

        ``of_effects`` has the status of each row of its coefficients, which overrules any other.
        """
        process, errors = self.process, self.link_errors
        links = process.on_links(self.vector)
        if draws is not None and not self.has_errors:
            with np.errstate(invalid="ignore"):
                errors = process.on_links(draws).std(axis=0, ddof=1)
        status, estimate = self.statuses(errors), natural(process, links)
        status[process.coefficient_rows] = np.where(
            of_effects == "boundary", "undetermined", of_effects
        )
        for name, value in self.constraints.fixed.items():
            estimate[
                self.constraints.groups == self.constraints.groups[process.names.index(name)]
            ] = value

        is_plain, is_chance = self.process.links == "identity", self.process.links == "logit"
        shown = np.isin(status, ["ok", "unbounded"])
        with np.errstate(invalid="ignore", over="ignore"):
            if draws is None:
                std_error = errors * np.where(is_plain, 1.0, estimate * (1 - estimate * is_chance))
                ceilings = np.where(is_chance, process.field("most"), np.inf)
                bounded = wald_interval(estimate, std_error, ceilings, level, df)
                interval = np.where(
                    is_plain, symmetric_interval(estimate, std_error, level, df), bounded
                )
            else:
                interval = np.array(
                    percentile_interval(natural(process, process.on_links(draws)), level, df)
                )
                # Replicates can leave the boundary, so their intervals mean something there.
                shown |= status == "boundary"
            estimate = np.where(status == "infinite", np.copysign(np.inf, estimate), estimate)
        below, above = self.open_ends & (status == "unbounded")
        interval[0, below | above], interval[2, above] = np.nan, np.inf
        interval[1, below] = np.where(is_plain, -np.inf, 0.0)[below]
        interval = np.where(shown, interval, np.nan)
        for k, vector in self.off_zero(level).items():
            for row in np.flatnonzero((self.process.coordinates == k) & (status == "boundary")):
                highest = natural(process, process.on_links(vector))[row]
                interval[1:, row] = 0.0, np.fmax(interval[2, row], highest)
        estimate[(status == "boundary") & (self.process.links == "log")] = 0.0
        ends = dict(zip(INTERVAL_COLUMNS, interval, strict=True))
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


def _in_order(draws: Any, wanted: list[str], known: list[str]) -> np.ndarray:
    """Give draws as an array [..., wanted]. Those of a table or a dict are taken by name."""
    if not (hasattr(draws, "columns") or hasattr(draws, "keys")):
        return np.asarray(draws, dtype=float)
    keys = list(draws.columns if hasattr(draws, "columns") else draws.keys())
    if hasattr(draws, "columns") and keys == [*range(len(keys))]:  # The columns have no names.
        return np.asarray(draws, dtype=float)
    if len(keys) == 1 and keys[0] not in known:  # A sampler's one name for the whole vector.
        return np.asarray(draws[keys[0]], dtype=float)
    if lacking := [name for name in wanted if keys.count(name) != 1]:
        raise ValueError(
            f"draws needs one column for each of the log density's `names`, and has none or "
            f"several for {listed(lacking, 5)}. Its columns are {listed(keys, 8)}. Rename them, or "
            "give an array in the order of those names."
        )
    return np.stack([np.asarray(draws[name], dtype=float) for name in wanted], axis=-1)


def as_estimate(process: Process, vector: np.ndarray, seen: np.ndarray) -> Estimate:
    """Hold a vector as replicates are held: the family's values, the coefficients and the rest.

    ``seen`` has the shares of the states at the first visits.
    """
    values, beta, others = np.split(vector, [process.coefficients.start, process.coefficients.stop])
    return replace(Estimate.dense(values[None], beta, seen), others=others)


def as_vector(estimate: Estimate) -> np.ndarray:
    """Invert `as_estimate`."""
    return np.concatenate([estimate.values.ravel(), estimate.beta, estimate.others])
