"""Records that may be wrong, which makes the model a hidden Markov model.

Each true state has a chance of each record (Satten and Longini 1996; Jackson and others 2003). The
chances that the model fixes are ``known``. The right record and the other errors share the rest, as
a multinomial logit in which the right record has odds of 1:

    chance = known + (1 - sum of known) odds / (sum of odds)

The values are the logs of the errors' odds, over their odds at the start of the search. Each is a
`Regression` on any covariates, which are read on the row of the visit itself.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.tree_util import Partial

from jaxmsm.arrays import Numeric
from jaxmsm.core.continuous.forward import Chances, safe_log
from jaxmsm.data.panel import Panel
from jaxmsm.design.matrix import Design
from jaxmsm.design.rows import FALLIBLE
from jaxmsm.design.terms import Terms
from jaxmsm.errors import ModelError
from jaxmsm.model import Model
from jaxmsm.model.labels import listed
from jaxmsm.model.misreadings import known_chances
from jaxmsm.process.part import Fitted, Parameter, Saved, without_errors
from jaxmsm.process.regression import Regressed, Regression, logits
from jaxmsm.process.roles import Records, Seen, Steps

# A search begins with these odds of a wrong record against a right one.
_FIRST_ODDS = 0.1


class _Errors(NamedTuple):
    """The ``known`` chances [true, recorded], and for each other error its states and first odds.

    ``true`` is [states, errors] and ``recorded`` [errors, states], each with one 1 for an error.
    """

    known: Numeric
    true: Numeric
    recorded: Numeric
    odds: Numeric

    def chances(self, factors: Numeric, records: Numeric) -> Numeric:
        """Give each true state's chance of some records [states, n], in NumPy or in JAX.

        ``factors`` [errors, n or 1] multiply the first odds.
        """
        odds = self.odds * factors
        rest = abs(1 - self.known.sum(axis=1, keepdims=True))
        shown = records + self.true @ (odds * (self.recorded @ records))
        return self.known @ records + rest * shown / (1 + self.true @ odds)


@dataclass(frozen=True, eq=False)
class Misclassification(Regressed, Records):
    kind = "misclassification"
    place = 2
    at_records = True

    model: Model
    terms: Terms

    @classmethod
    def formulas(cls, panel: Panel) -> dict[str, str]:
        errors = panel.model.misclassification.items()
        return {f"error {a}->{b}": FALLIBLE for (a, b), chance in errors if chance is None}

    @classmethod
    def of(cls, panel: Panel, design: Design, asked: object) -> Self | None:
        return cls(panel.model, design.spec) if panel.model.misclassification else None

    @classmethod
    def from_dict(cls, saved: Saved, model: Model, terms: Terms) -> Self:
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
    def regression(self) -> Regression:
        states, errors = self.model.states, self._errors
        pairs = zip(errors.true.argmax(axis=0), errors.recorded.argmax(axis=1), strict=True)
        return Regression(self.terms, [f"error {states[a]}->{states[b]}" for a, b in pairs])

    def parameters(self, model: Model) -> list[Parameter]:
        keys = list(map(str, self.regression.keys))
        rest = 1 - self._errors.known.sum(axis=1)
        chances = []
        for true, recorded, known in model._misreadings:
            name = f"error {model.states[true]}->{model.states[recorded]}"
            place = keys.index(name) if known is None else -1
            chances.append(Parameter(name, "logit", place, most=rest[true]))
        return chances + self.regression.coefficients(keys)

    def on_links(self, values: np.ndarray) -> np.ndarray:
        intercepts, coefficients = np.split(super().on_links(values), [len(self._errors.odds)], -1)
        matrix = self._errors.chances(np.exp(intercepts)[..., None], np.eye(len(self.model.states)))
        return np.concatenate([logits(matrix)[..., *self._cells], coefficients], axis=-1)

    def from_links(self, links: Array) -> Array:
        errors = self._errors
        names = [row.name for row in self.parameters(self.model)]
        rows = np.array([names.index(str(key)) for key in self.regression.keys], int)
        chances = jax.nn.sigmoid(links[rows])
        right = (1 - errors.known.sum(axis=1) - errors.true @ chances) @ errors.true
        intercepts = jnp.log(chances / right / errors.odds[:, 0])
        return super().from_links(jnp.append(intercepts, links[len(self._cells[0]) :]))

    def contribution(self, steps: Steps) -> Partial:
        return Partial(_with_errors, self._errors, steps.shown)

    def signature(self, panel: Panel, design: Design) -> list[np.ndarray]:
        shown = np.packbits(panel.recorded | ~panel.fallible[:, None], axis=1)
        return [*shown.T, *self.regression.read(design.matrix)]

    def recorded(
        self, values: np.ndarray, chances: np.ndarray, panel: Panel, design: Design
    ) -> np.ndarray:
        misread = self._misread(values, chances, design.matrix)
        return np.where(panel.fallible[:, None], misread, chances)

    def draw_records(
        self, values: np.ndarray, visits: Seen, rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        chances = self._misread(
            values, np.eye(len(self.model.states))[visits.states], visits.columns
        )
        drawn = rng.multinomial(1, chances / chances.sum(axis=1, keepdims=True)).argmax(axis=1)
        return {"state": np.where(visits.fallible, drawn, visits.states)}

    def _misread(self, values: np.ndarray, chances: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Take each row's chances of the true states to those of the records."""
        factors = np.exp(self.regression.at(values, columns).T)
        states = np.eye(chances.shape[1])
        each = (self._errors.chances(factors, record[:, None]) for record in states)
        return np.column_stack([(chances * given.T).sum(axis=1) for given in each])

    def require_contains(self, smaller: Self | None) -> None:
        """Allow only an error rate that the smaller model fixes above zero, and this estimates."""
        few = {} if smaller is None else smaller._allowed
        many = self._allowed
        if few.keys() != many.keys():
            raise ModelError(
                "The fits allow different errors in the records. An error rate of zero is on the "
                "boundary, where the chi-squared test does not hold. Compare the fits' aic."
            )
        if any(chance not in (None, few[pair]) for pair, chance in many.items()):
            raise ModelError(
                "The fits are not nested: the second fixes an error rate that the first does not "
                "fix at that value."
            )

    @property
    def _allowed(self) -> dict[tuple[object, object], float | None]:
        """The errors that can happen, each with its chance if that is known."""
        return {
            pair: chance for pair, chance in self.model.misclassification.items() if chance != 0
        }

    def tables(self, fitted: Fitted) -> dict[str, pd.DataFrame]:
        true, recorded = (pd.Index(list(self.model.states)).take(each) for each in self._cells)
        keys = pd.DataFrame({"true_state": true, "recorded_state": recorded})
        return {
            self.kind: keys.join(fitted.estimates.drop(columns="name")),
            "effects on errors": fitted.estimates[len(keys) :].reset_index(drop=True),
        }

    def files(self, fitted: Fitted, with_ids: bool) -> dict[str, pd.DataFrame]:
        return {self.kind: fitted.fit.misclassification()}

    def cautions(self, fitted: Fitted) -> tuple[list[str], list[str]]:
        """Warn of chances that are at a bound, are not determined, or swap two states."""
        count = len(self._cells[0])
        estimates = fitted.estimates[:count]
        effects = fitted.estimates[count:]
        chances = estimates["estimate"].to_numpy()
        status = estimates["status"].to_numpy()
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


def _with_errors(errors: _Errors, shown: Array, chances: Chances, predictors: Array) -> Chances:
    logs = safe_log(errors.chances(jnp.exp(predictors), shown.astype(float)))
    return chances._replace(log_records=chances.log_records + logs)
