"""Visits whose timing depends on the state, as a Markov-modulated Poisson process.

A subject in state g chooses to come at the rate v[g] (Lange and others 2015). So the time between
visits is spent without one, and a chosen visit has a density:

    f <- f exp((Q - diag v) time) diag(v)      at a visit that the subject chose
    f <- f exp((Q - diag v) time)              at a scheduled one, or a dated entry

The values are a `Regression` for each state's log rate, over the crude rate of visits.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.tree_util import Partial

from jaxmsm.core.continuous.forward import Chances
from jaxmsm.data.panel import Panel
from jaxmsm.design.matrix import Design
from jaxmsm.design.rows import FOLLOWED
from jaxmsm.design.terms import Terms
from jaxmsm.errors import DataError, ModelError
from jaxmsm.model import Model
from jaxmsm.model.arguments import can_leave
from jaxmsm.model.labels import listed
from jaxmsm.problems import counted
from jaxmsm.process.part import Parameter, Part, Steps
from jaxmsm.process.predictors import Linear
from jaxmsm.process.regression import Regression, without_errors

_HOW_TO_END = (
    "The silence after a last visit counts too. Add a row at each subject's end of follow-up, with "
    "an empty state or a set such as alive, and mark those rows and any other planned visits in a "
    'column, as in scheduled="planned".'
)


@dataclass(frozen=True, eq=False)
class VisitRates(Part):
    kind = "visits"
    place = 5

    log_crude: float
    model: Model
    terms: Terms

    @classmethod
    def formulas(cls, panel: Panel, options: Mapping[str, Any]) -> dict[str, str]:
        return {cls.kind: FOLLOWED} if options.get("informative_visits") else {}

    @classmethod
    def of(cls, panel: Panel, design: Design, options: Mapping[str, Any]) -> Self | None:
        if not isinstance(asked := options.get("informative_visits", False), bool | np.bool_):
            raise ModelError(f"informative_visits is True or False, and not {asked!r:.80}.")
        if not asked:
            return None
        if panel.only_intervals:
            raise DataError("informative_visits needs every visit, and intervals do not have them.")
        chosen, weights = _chosen(panel), panel.weights[panel.subject]
        if (
            open_ := panel.last & (chosen | panel.first) & (panel.states @ can_leave(panel.model))
        ).any():
            ids = panel.ids[panel.subject[open_]]
            raise DataError(
                f"With informative_visits, the end of follow-up must be in the data, and it is not "
                f"for {counted(len(ids), 'subject')}: {listed(ids, 5)}. {_HOW_TO_END}"
            )
        if not chosen.any():
            raise DataError(
                "No visit is of a subject's own choosing. Leave out informative_visits."
            )
        time = weights @ (np.diff(panel.time, append=0.0) * ~panel.last)
        return cls(float(np.log(weights @ chosen / time)), panel.model, design.spec)

    def to_dict(self) -> dict[str, Any]:
        return {"log_crude": self.log_crude}

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any], model: Model, terms: Terms) -> Self:
        return cls(float(saved["log_crude"]), model, terms)

    @cached_property
    def _states(self) -> np.ndarray:
        """Has a 1 for the state of each rate, [states, rates]. A dated end has none."""
        living = can_leave(self.model) | ~np.isin(range(len(self.model.states)), self.model.dated)
        return np.eye(len(living))[:, living]

    @cached_property
    def _regression(self) -> Regression:
        return Regression(self.terms, [self.kind] * self._states.shape[1])

    @property
    def start(self) -> np.ndarray:
        return self._regression.start

    @property
    def levels(self) -> np.ndarray:
        return np.where(np.arange(len(self.start)) < self._states.shape[1], 0, -1)

    def parameters(self, model: Model) -> list[Parameter]:
        labels = [f"visits in {model.states[k]}" for k in self._states.argmax(axis=0)]
        own = [Parameter(f"{label}: rate", "log", k, role="rate") for k, label in enumerate(labels)]
        return own + self._regression.coefficients(labels)

    def on_links(self, values: np.ndarray, at_zero: np.ndarray) -> np.ndarray:
        intercepts, coefficients = self._regression.unscaled(values)
        return np.concatenate([intercepts + self.log_crude, coefficients], axis=-1)

    def from_links(self, links: Any, at_zero: Any) -> Any:
        count = self._states.shape[1]
        return self._regression.scaled(links[:count] - self.log_crude, links[count:])

    def predictors(self, steps: Steps) -> Linear:
        return self._regression.linear(steps.columns[:, 0].T)

    def contribution(self, steps: Steps) -> Partial:
        chosen = steps.closes & _chosen(steps.panel, steps.record)
        return Partial(_with_visits, self._states, np.array(self.log_crude), chosen)

    def signature(self, panel: Panel, design: Design) -> list[np.ndarray]:
        return [_chosen(panel)]

    def visit_rates(self, values: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return (self._states @ np.exp(self._regression.at(values, columns) + self.log_crude)).T

    def recorded(
        self, values: np.ndarray, chances: np.ndarray, panel: Panel, design: Design
    ) -> np.ndarray:
        """That a visit was chosen speaks for the states in which more are."""
        rates = self.visit_rates(values, np.roll(design.matrix, 1, axis=0))
        chances = chances * np.where(_chosen(panel)[:, None], rates, 1.0)
        return chances / (chances.sum(axis=1, keepdims=True) + 1e-300)

    def facts(self, model: Model) -> dict[str, str]:
        return {
            "Visits": "They come at a rate for each state, and their times are in the likelihood."
        }

    def tables(self, model: Model, estimates: pd.DataFrame) -> dict[str, pd.DataFrame]:
        return {"visit_rates": estimates}

    def cautions(self, model: Model, estimates: pd.DataFrame) -> tuple[list[str], list[str]]:
        return [], without_errors(estimates)


def _chosen(panel: Panel, visits: Any = slice(None)) -> np.ndarray:
    """Mark the visits that the subject chose to make."""
    index = np.arange(len(panel.time))[visits] if isinstance(visits, slice) else visits
    later = (index > 0) & (panel.subject[index] == panel.subject[np.maximum(index - 1, 0)])
    scheduled = panel.marks["scheduled"][index] if "scheduled" in panel.marks else False
    return later & ~(panel.exact[index] | scheduled)


def _with_visits(
    states: Array, log_crude: Array, chosen: Array, chances: Chances, predictors: Array
) -> Chances:
    logs = predictors + log_crude
    return chances._replace(
        log_records=chances.log_records + jnp.where(chosen, states @ logs, 0.0),
        events=states @ jnp.exp(logs),
    )
