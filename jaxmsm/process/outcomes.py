"""Measurements whose distribution depends on the true state: a hidden Markov model.

The outcomes at a visit are independent given the state (Jackson 2011), so each adds its log density
to the log chance of the record. The values are a `Regression` for every parameter in every state,
on its link scale. Each counts from a start that the data suggest, in a unit that suits the outcome.

A start ranks the visits by their outcomes, and gives each state a share of them in turn. The
ranking may go either way, so the search tries both.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.tree_util import Partial
from scipy.special import expit, logit

from jaxmsm.core.continuous.forward import Chances
from jaxmsm.data.panel import Panel
from jaxmsm.design.covariates import column_of, variable
from jaxmsm.design.matrix import Design
from jaxmsm.design.rows import MEASURED, measured
from jaxmsm.design.terms import MAX_LEVELS, Terms
from jaxmsm.errors import DataError, ModelError
from jaxmsm.files import cells
from jaxmsm.model import Model
from jaxmsm.model.arguments import can_leave
from jaxmsm.model.distributions import Categorical, Distribution, is_built_in
from jaxmsm.model.labels import listed, quoted, text_of, typed
from jaxmsm.problems import counted
from jaxmsm.process.part import Parameter, Part, Seen, Steps
from jaxmsm.process.predictors import Linear
from jaxmsm.process.regression import Regression, without_errors
from jaxmsm.storage.archive import Refused, require

_LINKS: dict[str, tuple[Any, Any, Any]] = {
    "identity": (np.positive, np.positive, jnp.positive),
    "log": (np.log, np.exp, jnp.exp),
    "logit": (logit, expit, jax.nn.sigmoid),
}
# A parameter of spread that is this far from its start, in the log, has collapsed or run off.
_FARTHEST = 7.0
# A user's distribution is known again by its log density at these values, among others.
_PROBES = (-1.0, 0.0, 0.3, 0.8, 1.0, 2.0, 7.0, 50.0)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Outcome:
    """A column, its distribution, and the states in which it can be measured."""

    column: str
    distribution: Distribution
    states: tuple[int, ...]

    @property
    def size(self) -> int:
        return len(self.states) * len(self.distribution.links)

    def natural(self, links: Any, version: int = 1) -> list[Any]:
        """Take predictors [parameters * states, ...] to a list of parameters, in NumPy or JAX."""
        each = links.reshape(-1, len(self.states), *links.shape[1:])
        kinds = self.distribution.links.values()
        return [_LINKS[link][version](own) for link, own in zip(kinds, each, strict=True)]

    def probe(self, links: np.ndarray) -> list[str] | None:
        """Give some values of a user's own density, with the parameters at these links."""
        if is_built_in(self.distribution):
            return None
        parameters = self.natural(links[:, None] + 0.1)
        y = np.concatenate([_PROBES, parameters[0].ravel() * 1.1, parameters[0].ravel().round()])
        with jax.enable_x64(True):
            logs = self.distribution.log_density(jnp.asarray(y), *map(jnp.asarray, parameters))
        return [repr(x) for x in np.ravel(logs).tolist()]

    def values(self, panel: Panel) -> np.ndarray:
        """Give it at each visit, or NaN. Refuse a value that its distribution cannot give."""
        column, there = column_of(panel, self.column), measured(panel, self.column)
        if isinstance(self.distribution, Categorical):
            codes, texts = cells.labels(column)
            places = pd.Index(self.distribution.levels).get_indexer(pd.Index(texts))
            y = np.append(places, -1.0)[codes]
        else:
            y = cells.numbers(column)[0]
        wrong = np.flatnonzero(there)[~self.distribution._possible(y[there])]
        if len(wrong):
            named = (
                f"{quoted(column.iloc[k])} in row {panel.rows[k]} (subject "
                f"{panel.ids[panel.subject[k]]})"
                for k in wrong[:3]
            )
            raise DataError(
                f"The outcome {quoted(self.column)} is {panel.model.outcomes[self.column]}, and so "
                f"{self.distribution._takes}. It is not in {counted(len(wrong), 'row')}: "
                f"{', '.join(named)}. Correct or empty those cells, or choose another distribution."
            )
        return np.where(there, y, np.nan)


class _Scales(NamedTuple):
    """Each predictor's link at a value of 0, and its unit."""

    centres: Any
    units: Any


@dataclass(frozen=True, eq=False)
class Outcomes(Part):
    """Measured outcomes. ``starts`` has other starting values, on the link scales.

    The states can ``swap`` if no record tells them apart, and are then put in order.
    """

    kind = "outcomes"
    place = 4
    many_records = True

    outcomes: tuple[Outcome, ...]
    scales: _Scales
    model: Model
    terms: Terms
    starts: tuple[np.ndarray, ...] = ()
    swap: bool = False

    @classmethod
    def formulas(cls, panel: Panel, options: Mapping[str, Any]) -> dict[str, str]:
        return {column: MEASURED + column for column in panel.model.outcomes}

    @classmethod
    def of(cls, panel: Panel, design: Design, options: Mapping[str, Any]) -> Self | None:
        if not panel.model.outcomes:
            return None
        outcomes = tuple(_outcome(panel, column) for column in panel.model.outcomes)
        values = [outcome.values(panel) for outcome in outcomes]
        starts = [
            np.concatenate([_start(x, y, shares) for x, y in zip(outcomes, values, strict=True)])
            for shares in _memberships(panel, outcomes, values)
        ]
        units = [
            np.where(
                np.arange(x.size) < len(x.states), x.distribution._spread(y[~np.isnan(y)]), 1.0
            )
            for x, y in zip(outcomes, values, strict=True)
        ]
        living = panel.states[:, list(outcomes[0].states)]
        swap = bool((living.all(axis=1) | ~living.any(axis=1)).all())
        scales = _Scales(starts[0], np.concatenate(units))
        return cls(outcomes, scales, panel.model, design.spec, tuple(starts[1:]), swap)

    def _probes(self) -> list[list[str] | None]:
        each = np.split(self.scales.centres, np.cumsum([x.size for x in self.outcomes])[:-1])
        return [outcome.probe(own) for outcome, own in zip(self.outcomes, each, strict=True)]

    def to_dict(self) -> dict[str, Any]:
        each = [
            {"states": x.states, "levels": getattr(x.distribution, "levels", None)}
            | {"links": list(x.distribution.links.items()), "probe": probe}
            for x, probe in zip(self.outcomes, self._probes(), strict=True)
        ]
        return {"outcomes": each, **self.scales._asdict()}

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any], model: Model, terms: Terms) -> Self:
        outcomes = []
        for column, own in zip(model.outcomes, saved["outcomes"], strict=True):
            try:
                distribution = model._distribution(column)
            except ModelError as error:
                raise Refused(str(error)) from None
            if own["levels"] is not None:
                distribution = Categorical(tuple(own["levels"]))
            links = [list(pair) for pair in distribution.links.items()]
            if own.get("links", links) != links:
                raise _redefined(model, column)
            outcomes.append(Outcome(column, distribution, tuple(map(int, own["states"]))))
        scales = _Scales(*(np.array(saved[name], dtype=float) for name in _Scales._fields))
        require(
            len(scales.centres) == len(scales.units) == sum(x.size for x in outcomes), "outcomes"
        )
        part = cls(tuple(outcomes), scales, model, terms)
        for column, own, new in zip(model.outcomes, saved["outcomes"], part._probes(), strict=True):
            then, now = (np.array(x or [], dtype=float) for x in (own.get("probe", new), new))
            if then.shape != now.shape or not np.allclose(then, now, 1e-6, 1e-8, equal_nan=True):
                raise _redefined(model, column)
        return part

    @cached_property
    def _rows(self) -> pd.DataFrame:
        """Each predictor's outcome, state, parameter and link, and whether it takes covariates."""
        rows = [
            (x.column, state, name, link, k < x.distribution._regressed, x.distribution._regressed)
            for x in self.outcomes
            for k, (name, link) in enumerate(x.distribution.links.items())
            for state in x.states
        ]
        return pd.DataFrame(
            rows, columns=["outcome", "state", "parameter", "link", "regressed", "of"]
        )

    @cached_property
    def _regression(self) -> Regression:
        rows = self._rows
        return Regression(
            self.terms,
            [x if own else None for x, own in zip(rows["outcome"], rows["regressed"], strict=True)],
        )

    @property
    def start(self) -> np.ndarray:
        return self._regression.start

    def _values_at(self, links: np.ndarray) -> np.ndarray:
        return np.pad(
            (links - self.scales.centres) / self.scales.units, (0, len(self.start) - len(links))
        )

    @property
    def other_starts(self) -> list[np.ndarray]:
        return [*map(self._values_at, self.starts)]

    def relabelled(self, values: np.ndarray) -> np.ndarray | None:
        """Put the states in the order of the first outcome's first parameter."""
        count = len(self.outcomes[0].states)
        links = self.scales.centres + self.scales.units * values[: len(self._rows)]
        order = np.argsort(links[:count])
        if (
            not self.swap
            or (order == range(count)).all()
            or {x.states for x in self.outcomes} != {self.outcomes[0].states}
        ):
            return None
        return self._values_at(links.reshape(-1, count)[:, order].ravel())

    @property
    def ceilings(self) -> np.ndarray:
        spreads = ~self._rows["regressed"] & (self._rows["link"] == "log")
        return np.where(np.pad(spreads, (0, len(self.start) - len(spreads))), _FARTHEST, np.inf)

    @property
    def floors(self) -> np.ndarray:
        return -self.ceilings

    def degenerate(self, values: np.ndarray) -> np.ndarray:
        """A state gathers on one value as its deviation falls, or as a gamma's shape rises."""
        names = np.pad(self._rows["parameter"].to_numpy(str), (0, len(values) - len(self._rows)))
        low, high = values <= self.floors + 1e-9, values >= self.ceilings - 1e-9
        return np.select([names == "shape", names == "size"], [high, False], low)

    def parameters(self, model: Model) -> list[Parameter]:
        rows = list(self._rows.itertuples())
        labels = [f"{row.outcome} in {model.states[row.state]}" for row in rows]
        own = [
            Parameter(f"{labels[k]}: {row.parameter}", row.link, k) for k, row in enumerate(rows)
        ]
        ends = [f" on the {row.parameter}" * (row.of > 1) for row in rows]
        return own + self._regression.coefficients(labels, ends)

    def on_links(self, values: np.ndarray, at_zero: np.ndarray) -> np.ndarray:
        (intercepts, coefficients), (centres, units) = (
            self._regression.unscaled(values),
            self.scales,
        )
        own = centres + units * intercepts, coefficients * units[self._regression.cells[0]]
        return np.concatenate(own, axis=-1)

    def from_links(self, links: Any, at_zero: Any) -> Any:
        (centres, units), count = self.scales, len(self._rows)
        coefficients = links[count:] / units[self._regression.cells[0]]
        return self._regression.scaled((links[:count] - centres) / units, coefficients)

    def predictors(self, steps: Steps) -> Linear:
        return self._regression.linear(steps.design.matrix[steps.record])

    def _measurements(self, panel: Panel) -> np.ndarray:
        """Give [outcomes, visits]. They are read once for a panel, and not for each block."""
        if panel not in _READ:
            _READ[panel] = np.array([outcome.values(panel) for outcome in self.outcomes])
        return _READ[panel]

    def contribution(self, steps: Steps) -> Partial:
        y = self._measurements(steps.panel)[:, steps.record]
        there = ~np.isnan(y) & steps.closes
        # What stands in for a missing value must have a finite density, for the gradient's sake.
        some = [[own[used][0] if used.any() else 1.0] for own, used in zip(y, there, strict=True)]
        return Partial(_with_outcomes, self.outcomes, self.scales, np.where(there, y, some), there)

    def signature(self, panel: Panel, design: Design) -> list[np.ndarray]:
        return [*self._measurements(panel), *self._regression.read(design.matrix)]

    def distributions(self, values: np.ndarray, columns: np.ndarray) -> list[list[np.ndarray]]:
        """Give each outcome's parameters for some rows of the design, each [states, rows]."""
        centres, units = self.scales
        links = centres[:, None] + units[:, None] * self._regression.at(values, columns)
        each = np.split(links, np.cumsum([outcome.size for outcome in self.outcomes])[:-1])
        return [outcome.natural(own) for outcome, own in zip(self.outcomes, each, strict=True)]

    def draw_records(
        self, values: np.ndarray, seen: Seen, rng: np.random.Generator
    ) -> dict[str, Any]:
        drawn: dict[str, Any] = {}
        for outcome, parameters in zip(
            self.outcomes, self.distributions(values, seen.columns), strict=True
        ):
            at = np.flatnonzero(np.isin(seen.states, outcome.states))
            own, y = (
                np.searchsorted(outcome.states, seen.states[at]),
                np.full(len(seen.states), np.nan),
            )
            y[at] = outcome.distribution.sample(rng, *(x[own, at] for x in parameters))
            drawn[outcome.column] = y
            if isinstance(outcome.distribution, Categorical):
                levels = np.array([*typed(outcome.distribution.levels), None], dtype=object)
                drawn[outcome.column] = levels[np.nan_to_num(y, nan=-1).astype(int)]
        return drawn

    def statuses(self, values: np.ndarray, status: np.ndarray, errors: np.ndarray) -> np.ndarray:
        return np.where(self.degenerate(values) & (status != "fixed"), "collapsed", status)

    def facts(self, model: Model) -> dict[str, str]:
        text = "; ".join(f"{column} is {name}" for column, name in model.outcomes.items())
        order = (
            f" States that could swap are in the order of {self.outcomes[0].column}." * self.swap
        )
        return {"Outcomes": f"Given the true state, {text}.{order}"}

    def tables(self, model: Model, estimates: pd.DataFrame) -> dict[str, pd.DataFrame]:
        rows = self._rows.iloc[[*range(len(self._rows)), *self._regression.cells[0]]]
        keys = pd.DataFrame(
            {
                "outcome": rows["outcome"].to_numpy(),
                "state": pd.Index(list(model.states)).take(rows["state"]),
                "parameter": [
                    name.removeprefix(f"{row.outcome} in {model.states[row.state]}: ")
                    for name, row in zip(estimates["name"], rows.itertuples(), strict=True)
                ],
            }
        )
        order = np.lexsort((rows["state"], pd.factorize(rows["outcome"])[0]))
        return {
            "outcomes": keys.join(estimates.drop(columns="name")).take(order).reset_index(drop=True)
        }

    def cautions(self, model: Model, estimates: pd.DataFrame) -> tuple[list[str], list[str]]:
        warnings = without_errors(estimates)
        if names := listed(estimates["name"][estimates["status"] == "collapsed"]):
            warnings = [
                f"{names} has collapsed: that state has gathered on one value, where the "
                "likelihood grows without end. This is no maximum. Use fewer states, a "
                "distribution for counts or categories, `equal` spreads, or a prior."
            ]
        return [], warnings


_READ: WeakKeyDictionary[Panel, np.ndarray] = WeakKeyDictionary()


def _redefined(model: Model, column: str) -> Refused:
    return Refused(
        f"The distribution {model.outcomes[column]} is not the one that was fitted to "
        f"{quoted(column)}: it has been redefined. Define the class as it was, with the same "
        "values of any variables that it reads, and load again."
    )


def _outcome(panel: Panel, column: str) -> Outcome:
    """An absorbing state has no distribution if it is recorded, and never with a measurement."""
    there, model = measured(panel, column), panel.model
    distribution = model._distribution(column)
    given = variable(panel, column)[there]
    if len(pd.unique(given)) < 2:
        raise DataError(f"The outcome {quoted(column)} has fewer than two values. Leave it out.")
    if isinstance(distribution, Categorical):
        found = (
            given.remove_unused_categories().categories
            if isinstance(given, pd.Categorical)
            else np.unique(given)
        )
        if len(found) > MAX_LEVELS / 4:
            raise DataError(
                f"The outcome {quoted(column)} has {len(found):,} categories. Merge them, or give "
                "it a distribution for numbers."
            )
        distribution = replace(distribution, levels=tuple(map(text_of, found)))
    known = panel.states & (panel.states.sum(axis=1, keepdims=True) == 1)
    ends = ~can_leave(model) & known.any(axis=0) & ~known[there].any(axis=0)
    return Outcome(
        column,
        distribution,
        tuple(np.flatnonzero(panel.states[there].any(axis=0) & ~ends).tolist()),
    )


def _memberships(
    panel: Panel, outcomes: tuple[Outcome, ...], values: list[np.ndarray]
) -> list[np.ndarray]:
    """Give a few guesses at how much each visit belongs to each state, [visits, states]."""
    ranks = pd.DataFrame(np.transpose(values)).rank(pct=True).fillna(0.5).to_numpy() - 0.5
    axis = np.linalg.eigh(ranks.T @ ranks)[1][:, -1]
    score = pd.Series(ranks @ (axis if axis[0] >= 0 else -axis)).rank(pct=True).to_numpy()
    # The states in the order in which subjects pass through them.
    states = np.unique([state for outcome in outcomes for state in outcome.states])
    states = states[np.argsort(-panel.model.reachable.sum(axis=1)[states], kind="stable")]
    middles = (np.arange(len(states)) + 0.5) / len(states)
    guesses = []
    for ranked in (score, 1 - score, score**3, (1 - score) ** 3):
        shares = np.zeros(panel.states.shape)
        shares[:, states] = np.exp(-2 * ((ranked[:, None] - middles) * len(states)) ** 2) + 1e-9
        shares *= panel.states
        guesses.append(
            shares
            / (shares.sum(axis=1, keepdims=True) + 1e-300)
            * panel.weights[panel.subject, None]
        )
    return guesses


def _start(outcome: Outcome, y: np.ndarray, shares: np.ndarray) -> np.ndarray:
    there, distribution = ~np.isnan(y), outcome.distribution
    each = np.transpose([distribution.start(y[there], shares[there, k]) for k in outcome.states])
    return np.ravel(
        [_LINKS[link][0](x) for link, x in zip(distribution.links.values(), each, strict=True)]
    )


def _with_outcomes(
    outcomes: tuple[Outcome, ...], scales: _Scales, y: Array, there: Array, chances: Chances,
    predictors: Array,
) -> Chances:  # fmt: skip
    links, logs = scales.centres[:, None] + scales.units[:, None] * predictors, chances.log_records
    for k, outcome in enumerate(outcomes):
        own, links = links[: outcome.size], links[outcome.size :]
        densities = outcome.distribution.log_density(y[k], *outcome.natural(own, 2))
        rows = {state: densities[j] for j, state in enumerate(outcome.states)}
        never = jnp.full(len(y[k]), -jnp.inf)
        logs += jnp.where(there[k], jnp.stack([rows.get(j, never) for j in range(len(logs))]), 0.0)
    return chances._replace(log_records=logs)
