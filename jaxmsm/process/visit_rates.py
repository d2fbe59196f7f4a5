"""Visits whose timing depends on the state, as a Markov-modulated Poisson process.

A subject in state g chooses to come at the rate v[g] (Lange and others 2015). So the time between
visits is spent without one, and a chosen visit has a density:

    f <- f exp((Q - diag v) time) diag(v)      at a visit that the subject chose
    f <- f exp((Q - diag v) time)              at a scheduled one, or a dated entry

The values are a `Regression` for each state's log rate, over the crude rate of visits.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.tree_util import Partial

from jaxmsm.arrays import Bools
from jaxmsm.confidence import WaldTest, joint_test
from jaxmsm.core.continuous.forward import Chances
from jaxmsm.data.panel import Panel
from jaxmsm.design.matrix import Design
from jaxmsm.design.rows import FOLLOWED
from jaxmsm.design.terms import Terms
from jaxmsm.errors import DataError, ModelError
from jaxmsm.model import Model
from jaxmsm.model.arguments import can_leave, is_living
from jaxmsm.model.labels import listed
from jaxmsm.problems import counted
from jaxmsm.process.part import Fitted, Parameter, Saved
from jaxmsm.process.regression import Regressed, Regression
from jaxmsm.process.roles import Records, Seen, Steps

_HOW_TO_END = (
    "The silence after a last visit counts too. Add a row at each subject's end of follow-up, with "
    "an empty state or a set such as alive, and mark those rows and any other planned visits in a "
    'column, as in scheduled="planned".'
)


@dataclass(frozen=True, eq=False)
class VisitRates(Regressed, Records):
    kind = "visits"
    place = 5
    option = "informative_visits"
    explains_times = True

    log_crude: float
    model: Model
    terms: Terms

    @classmethod
    def formulas(cls, panel: Panel) -> dict[str, str]:
        return {cls.kind: FOLLOWED}

    @classmethod
    def of(cls, panel: Panel, design: Design, asked: object) -> Self:
        if not isinstance(asked, bool | np.bool_):
            raise ModelError(f"informative_visits is True or False, and not {asked!r:.80}.")
        if panel.only_intervals:
            raise DataError("informative_visits needs every visit, and intervals do not have them.")
        chosen, weights = _chosen(panel), panel.weights[panel.subject]
        unended = panel.last & (chosen | panel.first) & (panel.states @ can_leave(panel.model))
        if len(ids := panel.ids[panel.subject[unended]]):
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

    def to_dict(self) -> Saved:
        return {"log_crude": self.log_crude}

    @classmethod
    def from_dict(cls, saved: Saved, model: Model, terms: Terms) -> Self:
        return cls(float(saved["log_crude"]), model, terms)

    @cached_property
    def _states(self) -> np.ndarray:
        """Has a 1 for the state of each rate, [states, rates]. A dated end has none."""
        living = is_living(self.model)
        return np.eye(len(living))[:, living]

    @cached_property
    def regression(self) -> Regression:
        return Regression(self.terms, [self.kind] * self._states.shape[1], self.log_crude)

    def parameters(self, model: Model) -> list[Parameter]:
        labels = [f"visits in {model.states[k]}" for k in self._states.argmax(axis=0)]
        rates = [
            Parameter(f"{label}: rate", "log", k, "rate", period=0)
            for k, label in enumerate(labels)
        ]
        return rates + self.regression.coefficients(labels)

    def contribution(self, steps: Steps) -> Partial:
        chosen = steps.closes & _chosen(steps.panel, steps.record)
        return Partial(_with_visits, self._states, np.array(self.log_crude), chosen)

    def signature(self, panel: Panel, design: Design) -> list[np.ndarray]:
        return [_chosen(panel)]

    def require_subjects(
        self, panel: Panel, common_start: tuple[int, float] | None, remembered: Bools
    ) -> None:
        if "scheduled" not in panel.marks and _chosen(panel).any():
            raise DataError(
                "This fit learns from when subjects choose to come, so it must know which visits "
                "they did not choose. Mark those in a column, as in "
                "Visits(table, scheduled=column). If there are none, give a column of zeros."
            )

    @property
    def other_data(self) -> dict[str, str]:
        return {
            "the times of the visits": "One fit has `informative_visits`, so its likelihood is "
            "also of the times of the visits, and cannot be compared with the other's. To see "
            "whether the visits matter, use visit_test, or give the smaller fit `equal` rates of "
            "visits."
        }

    def _rates(self, values: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Give the rates of chosen visits for some rows of the design, [rows, states]."""
        return np.exp(self.regression.at(values, columns)) @ self._states.T

    def recorded(
        self, values: np.ndarray, chances: np.ndarray, panel: Panel, design: Design
    ) -> np.ndarray:
        """A chosen visit is evidence for the states that have a high rate of visits."""
        rates = self._rates(values, np.roll(design.matrix, 1, axis=0))
        chances = chances * np.where(_chosen(panel)[:, None], rates, 1.0)
        return chances / (chances.sum(axis=1, keepdims=True) + 1e-300)

    def draw_visits(
        self, values: np.ndarray, stays: Seen, lengths: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        every = np.arange(len(lengths))
        rates = self._rates(values, stays.columns)[every, stays.states]
        stay = every.repeat(rng.poisson(rates * lengths))
        return stay, lengths[stay] * rng.random(len(stay))

    def equal_rates_test(self, fitted: Fitted) -> WaldTest | None:
        """Test that every state has the same rate, if two or more rates have a standard error."""
        covariance = fitted.covariance()
        known = ~np.isnan(np.diag(covariance))
        terms = np.array([row.term for row in self.parameters(self.model)])[known]
        same = np.equal.outer(terms, terms)
        contrasts = np.eye(len(same)) - same / same.sum(axis=1)
        covariance = contrasts @ covariance[np.ix_(known, known)] @ contrasts.T
        # Rates that are constrained to be equal leave only rounding error.
        covariance[np.abs(covariance) <= 1e-14] = 0.0
        test = joint_test(contrasts @ self.on_links(fitted.values)[known], covariance, fitted.df)
        return None if test is None or np.isnan(test.p_value) else test

    def facts(self, fitted: Fitted) -> dict[str, str]:
        text = "They come at a rate for each state, and their times are in the likelihood."
        if (test := self.equal_rates_test(fitted)) is not None:
            text += f" A Wald test that the states have equal rates gives p = {test.p_value:.2g}."
        return {"Visits": text}

    def tables(self, fitted: Fitted) -> dict[str, pd.DataFrame]:
        return {"visit_rates": fitted.estimates}


def _chosen(panel: Panel, visits: np.ndarray | None = None) -> np.ndarray:
    """Mark which of some visits, or of all, the subject chose to make."""
    index = np.arange(len(panel.time)) if visits is None else visits
    scheduled = panel.scheduled[index]
    return ~(panel.first[index] | panel.exact[index] | scheduled)


def _with_visits(
    states: Array, log_crude: Array, chosen: Array, chances: Chances, predictors: Array
) -> Chances:
    logs = predictors + log_crude
    return chances._replace(
        log_records=chances.log_records + jnp.where(chosen, states @ logs, 0.0),
        events=states @ jnp.exp(logs),
    )
