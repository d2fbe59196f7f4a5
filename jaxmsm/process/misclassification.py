"""Records that may be wrong, which makes the model a hidden Markov model.

Each true state has a chance of each record (Satten and Longini 1996; Jackson and others 2003). The
chances that the model fixes are ``known``. The right record and the other errors share the rest, as
a multinomial logit in which the right record has odds of 1:

    chance = known + (1 - sum of known) odds / (sum of odds)

The values are the logs of the errors' odds, over their odds at the start of the search. Each is a
`Regression` on any covariates, which are read on the row of the visit itself.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.tree_util import Partial

from jaxmsm.core.continuous.forward import Chances, safe_log
from jaxmsm.data.panel import Panel
from jaxmsm.design.matrix import Design
from jaxmsm.design.rows import FALLIBLE
from jaxmsm.design.terms import Terms
from jaxmsm.model import Model
from jaxmsm.model.labels import listed
from jaxmsm.model.misreadings import known_chances
from jaxmsm.process.part import Parameter, Part, Seen, Steps
from jaxmsm.process.predictors import Linear
from jaxmsm.process.regression import Regression, without_errors

# A search begins with these odds of a wrong record against a right one.
_FIRST_ODDS = 0.1


class _Errors(NamedTuple):
    """The ``known`` chances [true, recorded], and for each other error its states and first odds.

    ``true`` is [states, errors] and ``recorded`` [errors, states], each with one 1 for an error.
    """

    known: Any
    true: Any
    recorded: Any
    odds: Any

    def chances(self, factors: Any, records: Any) -> Any:
        """Give each true state's chance of some records [states, n], in NumPy or in JAX.

        ``factors`` [errors, n or 1] multiply the first odds.
        """
        odds, rest = self.odds * factors, abs(1 - self.known.sum(axis=1, keepdims=True))
        shown = records + self.true @ (odds * (self.recorded @ records))
        return self.known @ records + rest * shown / (1 + self.true @ odds)


@dataclass(frozen=True, eq=False)
class Misclassification(Part):
    kind = "misclassification"
    place = 2

    model: Model
    terms: Terms

    @classmethod
    def formulas(cls, panel: Panel, options: Mapping[str, Any]) -> dict[str, str]:
        errors = panel.model.misclassification.items()
        return {f"error {a}->{b}": FALLIBLE for (a, b), chance in errors if chance is None}

    @classmethod
    def of(cls, panel: Panel, design: Design, options: Mapping[str, Any]) -> Self | None:
        return cls(panel.model, design.spec) if panel.model.misclassification else None

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any], model: Model, terms: Terms) -> Self:
        return cls(model, terms)

    @cached_property
    def _errors(self) -> _Errors:
        identity = np.eye(len(self.model.states))
        known, sharing = known_chances(self.model._misreadings, len(identity))
        true, recorded = np.nonzero(sharing & (identity == 0))
        odds = _FIRST_ODDS / np.bincount(true)[true, None]
        return _Errors(known, identity[:, true], identity[recorded], odds)

    @cached_property
    def _cells(self) -> np.ndarray:
        """The true and the recorded state of every error that the model allows, [2, errors]."""
        return np.array([one[:2] for one in self.model._misreadings]).T

    @cached_property
    def _regression(self) -> Regression:
        states, errors = self.model.states, self._errors
        pairs = zip(errors.true.argmax(axis=0), errors.recorded.argmax(axis=1), strict=True)
        return Regression(self.terms, [f"error {states[a]}->{states[b]}" for a, b in pairs])

    @property
    def start(self) -> np.ndarray:
        return self._regression.start

    def parameters(self, model: Model) -> list[Parameter]:
        keys, rest = list(map(str, self._regression.keys)), 1 - self._errors.known.sum(axis=1)
        own = [
            Parameter(
                name := f"error {model.states[true]}->{model.states[recorded]}",
                "logit",
                *((keys.index(name), float(rest[true])) if chance is None else ()),
            )
            for true, recorded, chance in model._misreadings
        ]
        return own + self._regression.coefficients(keys)

    def on_links(self, values: np.ndarray, at_zero: np.ndarray) -> np.ndarray:
        intercepts, coefficients = self._regression.unscaled(values)
        matrix = self._errors.chances(np.exp(intercepts)[..., None], np.eye(len(self.model.states)))
        own = logits(matrix)[..., self._cells[0], self._cells[1]]
        return np.concatenate([own, coefficients], axis=-1)

    def from_links(self, links: Any, at_zero: Any) -> Any:
        errors, names = self._errors, [row.name for row in self.parameters(self.model)]
        chances = jax.nn.sigmoid(
            links[np.array([names.index(str(key)) for key in self._regression.keys], int)]
        )
        right = (1 - errors.known.sum(axis=1) - errors.true @ chances) @ errors.true
        intercepts = jnp.log(chances / right / errors.odds[:, 0])
        return self._regression.scaled(intercepts, links[len(self._cells[0]) :])

    def predictors(self, steps: Steps) -> Linear:
        return self._regression.linear(steps.design.matrix[steps.record])

    def contribution(self, steps: Steps) -> Partial:
        shown = records_at(steps.panel, steps.record, steps.closes)
        return Partial(_with_errors, self._errors, shown)

    def signature(self, panel: Panel, design: Design) -> list[np.ndarray]:
        shown = np.packbits(panel.recorded | ~panel.fallible[:, None], axis=1)
        return [*shown.T, *self._regression.read(design.matrix)]

    def recorded(
        self, values: np.ndarray, chances: np.ndarray, panel: Panel, design: Design
    ) -> np.ndarray:
        misread = self._misread(values, chances, design.matrix)
        return np.where(panel.fallible[:, None], misread, chances)

    def draw_records(
        self, values: np.ndarray, seen: Seen, rng: np.random.Generator
    ) -> dict[str, Any]:
        chances = self._misread(values, np.eye(len(self.model.states))[seen.states], seen.columns)
        drawn = rng.multinomial(1, chances / chances.sum(axis=1, keepdims=True)).argmax(axis=1)
        return {"state": np.where(seen.fallible, drawn, seen.states)}

    def _misread(self, values: np.ndarray, chances: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Take each row's chances of the true states to those of the records."""
        factors, states = np.exp(self._regression.at(values, columns)), np.eye(chances.shape[1])
        each = (self._errors.chances(factors, record[:, None]) for record in states)
        return np.column_stack([(chances * given.T).sum(axis=1) for given in each])

    def tables(self, model: Model, estimates: pd.DataFrame) -> dict[str, pd.DataFrame]:
        true, recorded = (pd.Index(list(model.states)).take(each) for each in self._cells)
        keys = pd.DataFrame({"true_state": true, "recorded_state": recorded})
        tables = {"misclassification": keys.join(estimates.drop(columns="name"))}
        effects = estimates[len(keys) :].reset_index(drop=True)
        return tables | ({"effects on errors": effects} if len(effects) else {})

    def cautions(self, model: Model, estimates: pd.DataFrame) -> tuple[list[str], list[str]]:
        """Warn of chances that are at a bound, are not determined, or swap two states."""
        estimates, effects = estimates[: len(self._cells[0])], estimates[len(self._cells[0]) :]
        chances, status = estimates["estimate"].to_numpy(), estimates["status"].to_numpy()
        right = 1 - np.bincount(self._cells[0], chances)[self._cells[0]]

        def named(rows: np.ndarray) -> str:
            return listed(name.removeprefix("error ") for name in estimates["name"][rows])

        warnings = without_errors(effects)
        if names := named((status == "boundary") & (chances < 0.5)):
            warnings.append(
                f"The error rate of {names} is on the boundary, at zero: no record needs it. It "
                "has no standard error, and the others take it as known. Leave it out of "
                "`misclassification`, or use jaxmsm.bootstrap."
            )
        if names := named(status == "undetermined"):
            warnings.append(
                f"The data do not determine the error rate of {names}: other values fit about as "
                "well. Fix it at a known value, leave it out, or mark visits with `true_state`."
            )
        if names := named(np.isin(status, ["ok", "boundary"]) & (chances > right)):
            warnings.append(
                f"The error {names} is likelier than a right record, or on the boundary at one, so "
                "the states of this fit may not mean what their names say. Fix error rates at "
                "known values, or mark visits with `true_state`."
            )
        return [], warnings


def logits(chances: np.ndarray) -> np.ndarray:
    """Give the log odds of each chance against the others on the last axis, with all its digits."""
    with np.errstate(divide="ignore"):
        return np.log(chances) - np.log(chances @ (1 - np.eye(chances.shape[-1])))


def records_at(panel: Panel, visit: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Give some visits' records, [states, visits]. One that cannot be wrong marks every state."""
    return (panel.recorded[visit] | ~(panel.fallible[visit] & counts)[:, None]).T


def _with_errors(errors: _Errors, shown: Array, chances: Chances, predictors: Array) -> Chances:
    logs = safe_log(errors.chances(jnp.exp(predictors), shown.astype(float)))
    return chances._replace(log_records=chances.log_records + logs)
