"""Measurements whose distribution depends on the true state: a hidden Markov model.

The outcomes at a visit are independent given the state (Jackson 2011), so each adds its log density
to the log chance of the record. The values are a `Regression` for every parameter in every state,
on its link scale. Each counts from a start that the data suggest, in a unit that suits the outcome.

A start ranks the visits by their outcomes, and gives each state a share of them in turn. The
ranking may go either way, so the search tries both. Angles are ranked along two axes in turn.

A mean angle moves freely round the circle, so its interval is one arc that may pass pi. Whole turns
are taken off only between searches, and in the table.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, Self
from weakref import WeakKeyDictionary

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.tree_util import Partial

from jaxmsm.arrays import Numeric, end_to_end
from jaxmsm.core.continuous.forward import Chances
from jaxmsm.data.panel import Panel
from jaxmsm.design.matrix import Design
from jaxmsm.design.rows import MEASURED
from jaxmsm.design.terms import Terms
from jaxmsm.errors import ModelError
from jaxmsm.model import Model
from jaxmsm.model.distributions import Categorical, wrapped
from jaxmsm.model.labels import listed, quoted
from jaxmsm.process.measurement import Measurement
from jaxmsm.process.part import Fitted, Parameter, Saved, not_nested, without_errors
from jaxmsm.process.regression import Regressed, Regression
from jaxmsm.process.roles import Records, Seen, Steps
from jaxmsm.storage.archive import Refused, require

# With this standard error, the interval of a mean angle goes round the whole circle.
_ANY_DIRECTION = np.pi / 2
# A fitted density is averaged over the covariates of so many visits.
_ROWS_AVERAGED = 2000


class _Scales(NamedTuple):
    """Each predictor's link at a value of 0, and its unit."""

    centres: Numeric
    units: Numeric


@dataclass(frozen=True, eq=False)
class Outcomes(Regressed, Records):
    """Measured outcomes. ``starts`` has other starting values, on the link scales.

    The states can ``swap`` if no record tells them apart, and are then put in order.
    """

    kind = "outcomes"
    place = 4
    many_records = at_records = True

    outcomes: tuple[Measurement, ...]
    scales: _Scales
    model: Model
    terms: Terms
    starts: tuple[np.ndarray, ...] = ()
    swap: bool = False

    @classmethod
    def formulas(cls, panel: Panel) -> dict[str, str]:
        return {column: MEASURED + column for column in panel.model.outcomes}

    @classmethod
    def of(cls, panel: Panel, design: Design, asked: object) -> Self | None:
        if not panel.model.outcomes:
            return None
        outcomes = tuple(Measurement.of(panel, column) for column in panel.model.outcomes)
        values = [outcome.values(panel) for outcome in outcomes]
        starts = [
            np.concatenate([x.start(y, shares) for x, y in zip(outcomes, values, strict=True)])
            for scores in _rankings(outcomes, values)
            for shares in _memberships(panel, outcomes, scores)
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

    def _by_outcome(self, links: np.ndarray) -> Iterator[tuple[Measurement, np.ndarray]]:
        """Yield each outcome with its own rows of all the predictors."""
        positions = end_to_end(outcome.size for outcome in self.outcomes)
        return ((x, links[rows]) for x, rows in zip(self.outcomes, positions, strict=True))

    def _probes(self) -> list[list[str] | None]:
        return [outcome.probe(links) for outcome, links in self._by_outcome(self.scales.centres)]

    def to_dict(self) -> Saved:
        each = [
            {"states": x.states, "levels": getattr(x.distribution, "levels", None)}
            | {"links": list(x.distribution.links.items()), "probe": probe}
            for x, probe in zip(self.outcomes, self._probes(), strict=True)
        ]
        return {"outcomes": each, **self.scales._asdict()}

    @classmethod
    def from_dict(cls, saved: Saved, model: Model, terms: Terms) -> Self:
        outcomes = []
        for column, entry in zip(model.outcomes, saved["outcomes"], strict=True):
            try:
                distribution = model._distribution(column)
            except ModelError as error:
                raise Refused(str(error)) from None
            if entry["levels"] is not None:
                distribution = Categorical(tuple(entry["levels"]))
            links = [list(pair) for pair in distribution.links.items()]
            if entry.get("links", links) != links:
                raise _redefined(model, column)
            outcomes.append(Measurement(column, distribution, tuple(map(int, entry["states"]))))
        scales = _Scales(*(np.array(saved[name], dtype=float) for name in _Scales._fields))
        require(
            len(scales.centres) == len(scales.units) == sum(x.size for x in outcomes), "outcomes"
        )
        part = cls(tuple(outcomes), scales, model, terms)
        for column, entry, new in zip(
            model.outcomes, saved["outcomes"], part._probes(), strict=True
        ):
            then, now = (np.array(x or [], dtype=float) for x in (entry.get("probe", new), new))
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
    def regression(self) -> Regression:
        keys = [row.outcome if row.regressed else None for row in self._rows.itertuples()]
        return Regression(self.terms, keys, *self.scales)

    def _values_at(self, links: np.ndarray) -> np.ndarray:
        return np.pad(
            (links - self.scales.centres) / self.scales.units, (0, len(self.start) - len(links))
        )

    @property
    def other_starts(self) -> list[np.ndarray]:
        return [*map(self._values_at, self.starts)]

    @cached_property
    def _mean_angles(self) -> np.ndarray:
        """The positions of the predictors that are directions on a circle."""
        circular = [x.column for x in self.outcomes if x.distribution._circular]
        return np.flatnonzero(self._rows["outcome"].isin(circular) & self._rows["regressed"])

    def relabelled(self, values: np.ndarray) -> np.ndarray | None:
        """Put the states in the first outcome's order, and any mean angles in (-pi, pi]."""
        first = self.outcomes[0]
        count = len(first.states)
        links = self.scales.centres + self.scales.units * values[: len(self._rows)]
        order = first.distribution._order(links[: first.size].reshape(-1, count))
        can_swap = self.swap and all(x.states == first.states for x in self.outcomes)
        if can_swap and (order != range(count)).any():
            links[self._mean_angles] = wrapped(links[self._mean_angles])
            return self._values_at(links.reshape(-1, count)[:, order].ravel())
        angles = self.on_links(values)[self._mean_angles]
        turns = np.zeros(len(values))
        turns[self._mean_angles] = (wrapped(angles) - angles) / self.scales.units[self._mean_angles]
        return values + turns if turns.any() else None

    def parameters(self, model: Model) -> list[Parameter]:
        distributions = {x.column: x.distribution for x in self.outcomes}
        intercepts, labels, ends = [], [], []
        for k, row in enumerate(self._rows.itertuples()):
            labels.append(f"{row.outcome} in {model.states[row.state]}")
            ends.append(f" on the {row.parameter}" if row.of > 1 else "")
            intercept = Parameter(f"{labels[k]}: {row.parameter}", row.link, k)
            if row.link == "log" and not row.regressed:
                limits = distributions[row.outcome]._limits(row.parameter)
                intercept = intercept._replace(
                    bounds=limits.around(float(self.scales.centres[k])),
                    at_bounds=(limits.at_floor, limits.at_ceiling),
                )
            if k in self._mean_angles:
                intercept = intercept._replace(vague=_ANY_DIRECTION)
            intercepts.append(intercept)
        return intercepts + self.regression.coefficients(labels, ends)

    @property
    def measured(self) -> tuple[str, ...]:
        return tuple(self.model.outcomes)

    @property
    def other_data(self) -> dict[str, str]:
        return {
            f"the outcome {column}": f"Only one fit has {quoted(column)} among its `outcomes`, so "
            "the two likelihoods are of different data. Compare fits with the same outcomes. If "
            "one's outcome is the other's recorded state, compare float() of each."
            for column in self.measured
        }

    def require_contains(self, smaller: Self | None) -> None:
        if smaller is not None and smaller.model.outcomes != self.model.outcomes:
            raise not_nested(self)

    def _measurements(self, panel: Panel) -> np.ndarray:
        """Give [outcomes, visits]. They are read once for a panel, and not for each block."""
        if panel not in _READ:
            _READ[panel] = np.array([outcome.values(panel) for outcome in self.outcomes])
        return _READ[panel]

    def contribution(self, steps: Steps) -> Partial:
        y = self._measurements(steps.panel)[:, steps.record]
        there = ~np.isnan(y) & steps.closes
        # What stands in for a missing value must have a finite density, for the gradient's sake.
        some = [
            [values[used][0] if used.any() else 1.0] for values, used in zip(y, there, strict=True)
        ]
        return Partial(_with_outcomes, self.outcomes, self.scales, np.where(there, y, some), there)

    def signature(self, panel: Panel, design: Design) -> list[np.ndarray]:
        return [*self._measurements(panel), *self.regression.read(design.matrix)]

    def draw_records(
        self, values: np.ndarray, visits: Seen, rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        return {
            outcome.column: outcome.sample(outcome.natural(links), visits.states, rng)
            for outcome, links in self._by_outcome(self.regression.at(values, visits.columns).T)
        }

    def densities(
        self, values: np.ndarray, column: str, panel: Panel, design: Design, chances: np.ndarray
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Give an outcome's values and weights, and each state's share of its fitted density.

        That share is a mean over the visits: of the state's ``chances`` there, times its density
        for the visit's covariates. A row that is an `atom` has a chance in its place. It needs
        64-bit JAX.
        """
        number = self.measured.index(column)
        y = self.outcomes[number].values(panel)
        weights = panel.weights[panel.subject]
        there = np.flatnonzero(~np.isnan(y))
        some = there[:: len(there) // _ROWS_AVERAGED + 1]
        predictors = self.regression.at(values, design.matrix[some]).T
        outcome, links = list(self._by_outcome(predictors))[number]
        if outcome.distribution._circular:
            y = wrapped(y)
        grid = outcome.grid(y[there])
        shares = (chances * weights[:, None])[:, outcome.states].T
        each = np.exp(
            outcome.distribution.log_density(grid[:, None, None] * 1.0, *outcome.natural(links))
        )
        # Some visits stand in for all, and are scaled to each state's whole share.
        scale = shares[:, there].sum(axis=1) / (shares[:, some].sum(axis=1) + 1e-300)
        seen = {"value": outcome.as_shown(y[there].astype(grid.dtype)), "weight": weights[there]}
        fitted = {
            "value": outcome.as_shown(grid).repeat(len(outcome.states)),
            "state": pd.Index(list(self.model.states)).take(np.tile(outcome.states, len(grid))),
            "density": ((each * shares[:, some]).sum(axis=2) * scale).ravel()
            / weights[there].sum(),
            "atom": ((grid == 0) & outcome.distribution._atom_at_zero).repeat(len(outcome.states)),
        }
        return pd.DataFrame(seen), pd.DataFrame(fitted)

    def figures(self, fitted: Fitted) -> dict[str, Callable[..., object]]:
        return {
            f"Each state's share of the measurements of {column}": partial(
                fitted.fit.plot_outcomes, column
            )
            for column in self.measured
            if fitted.has_visits
        }

    def files(self, fitted: Fitted, with_ids: bool) -> dict[str, pd.DataFrame]:
        return self.tables(fitted)

    def facts(self, fitted: Fitted) -> dict[str, str]:
        text = "; ".join(f"{column} is {name}" for column, name in self.model.outcomes.items())
        order = (
            f" States that could swap are in the order of {self.outcomes[0].column}." * self.swap
        )
        return {"Outcomes": f"Given the true state, {text}.{order}"}

    def tables(self, fitted: Fitted) -> dict[str, pd.DataFrame]:
        model, estimates = self.model, fitted.estimates.copy()
        angles = estimates.iloc[self._mean_angles].query("status not in ('fixed', 'infinite')")
        turns = wrapped(angles["estimate"].to_numpy()) - angles["estimate"].to_numpy()
        estimates.loc[angles.index, ["estimate", "ci_lower", "ci_upper"]] += turns[:, None]
        rows = self._rows.iloc[[*range(len(self._rows)), *self.regression.cells[0]]]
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

    def cautions(self, fitted: Fitted) -> tuple[list[str], list[str]]:
        if not (names := listed(fitted.estimates.query("status == 'collapsed'")["name"])):
            # A t with infinite degrees of freedom is a normal, which is no cause for a warning.
            endless = fitted.estimates["status"].ne("fixed") & np.array(
                [
                    row.at_bounds[1] == "infinite" and value >= row.bounds[1] - 1e-9
                    for row, value in zip(self.parameters(self.model), fitted.values, strict=True)
                ]
            )
            notes = [
                f"{quoted(name)} runs to infinity: in that state the outcome's tails are no "
                "heavier than a normal distribution's."
                for name in fitted.estimates["name"][endless]
            ]
            return notes, without_errors(fitted.estimates[~endless])
        return [], [
            f"{names} has collapsed: that state has gathered on one value, where the "
            "likelihood grows without end. This is no maximum. Use fewer states, a "
            "distribution for counts or categories, `equal` spreads, or a prior."
        ]


_READ: WeakKeyDictionary[Panel, np.ndarray] = WeakKeyDictionary()


def _redefined(model: Model, column: str) -> Refused:
    return Refused(
        f"The distribution {model.outcomes[column]} is not the one that was fitted to "
        f"{quoted(column)}: it has been redefined. Define the class as it was, with the same "
        "values of any variables that it reads, and load again."
    )


def _rankings(
    outcomes: tuple[Measurement, ...], values: list[np.ndarray]
) -> list[list[np.ndarray]]:
    """Give each way to rank the visits, as a score for every outcome."""
    each = [x.distribution._rankings(y) for x, y in zip(outcomes, values, strict=True)]
    return [[scores[k % len(scores)] for scores in each] for k in range(max(map(len, each)))]


def _memberships(
    panel: Panel, outcomes: tuple[Measurement, ...], values: list[np.ndarray]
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


def _with_outcomes(
    outcomes: tuple[Measurement, ...], scales: _Scales, y: Array, there: Array, chances: Chances,
    predictors: Array,
) -> Chances:  # fmt: skip
    links = scales.centres[:, None] + scales.units[:, None] * predictors
    logs = chances.log_records
    for k, outcome in enumerate(outcomes):
        its_links, links = links[: outcome.size], links[outcome.size :]
        densities = outcome.distribution.log_density(y[k], *outcome.natural(its_links))
        rows = {state: densities[j] for j, state in enumerate(outcome.states)}
        never = jnp.full(len(y[k]), -jnp.inf)
        logs += jnp.where(there[k], jnp.stack([rows.get(j, never) for j in range(len(logs))]), 0.0)
    return chances._replace(log_records=logs)
