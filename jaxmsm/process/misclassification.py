"""Records that may be wrong, which makes the model a hidden Markov model.

Each true state has a chance of each record (Satten and Longini 1996; Jackson and others 2003). The
chances that the model fixes are ``known``. The right record and the other errors share the rest, as
a multinomial logit in which the right record has odds of 1:

    chance = known + (1 - sum of known) odds / (sum of odds)

The values are the logs of the errors' odds, over their odds at the start of the search.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.tree_util import Partial

from jaxmsm.core.continuous.forward import Chances, safe_log
from jaxmsm.data.panel import Panel
from jaxmsm.design.matrix import Design
from jaxmsm.design.terms import Terms
from jaxmsm.model import Model
from jaxmsm.model.labels import listed
from jaxmsm.model.misreadings import known_chances
from jaxmsm.process.part import Parameter, Part, Steps
from jaxmsm.process.predictors import Linear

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

    @classmethod
    def of(cls, panel: Panel, design: Design, options: Mapping[str, Any]) -> Self | None:
        return cls(panel.model) if panel.model.misclassification else None

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any], model: Model, terms: Terms) -> Self:
        return cls(model)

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

    @property
    def start(self) -> np.ndarray:
        return np.zeros(len(self._errors.odds))

    def matrix(self, values: np.ndarray) -> np.ndarray:
        """Give the chances [..., true, recorded]."""
        return self._errors.chances(np.exp(values)[..., None], np.eye(len(self.model.states)))

    def parameters(self, model: Model) -> list[Parameter]:
        places, rest = iter(range(len(self.start))), 1 - self._errors.known.sum(axis=1)
        return [
            Parameter(
                f"error {model.states[true]}->{model.states[recorded]}",
                "logit",
                *((next(places), float(rest[true])) if chance is None else ()),
            )
            for true, recorded, chance in model._misreadings
        ]

    def on_links(self, values: np.ndarray, at_zero: np.ndarray) -> np.ndarray:
        return logits(self.matrix(values))[..., self._cells[0], self._cells[1]]

    def predictors(self, steps: Steps) -> Linear:
        return Linear.constant(len(self.start), len(steps.visit))

    def contribution(self, steps: Steps) -> Partial:
        first = records_at(steps.panel, steps.visit, steps.opens)
        later = records_at(steps.panel, steps.visit + 1, steps.closes)
        return Partial(
            _with_errors, self._errors, later, first if steps.panel.estimates_first else None
        )

    def signature(self, panel: Panel) -> list[np.ndarray]:
        return [*np.packbits(panel.recorded | ~panel.fallible[:, None], axis=1).T]

    def tables(self, model: Model, estimates: pd.DataFrame) -> dict[str, pd.DataFrame]:
        true, recorded = (pd.Index(list(model.states)).take(each) for each in self._cells)
        keys = pd.DataFrame({"true_state": true, "recorded_state": recorded})
        return {"misclassification": keys.join(estimates.drop(columns="name"))}

    def cautions(self, model: Model, estimates: pd.DataFrame) -> tuple[list[str], list[str]]:
        """Warn of chances that are at a bound, are not determined, or swap two states."""
        chances, status = estimates["estimate"].to_numpy(), estimates["status"].to_numpy()
        right = 1 - np.bincount(self._cells[0], chances)[self._cells[0]]

        def named(rows: np.ndarray) -> str:
            return listed(name.removeprefix("error ") for name in estimates["name"][rows])

        warnings = []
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


def _with_errors(
    errors: _Errors, later: Array, first: Array | None, chances: Chances, predictors: Array
) -> Chances:
    def log_chances(records: Array) -> Array:
        return safe_log(errors.chances(jnp.exp(predictors), records.astype(float)))

    return chances._replace(
        log_records=chances.log_records + log_chances(later),
        log_first=chances.log_first + (0.0 if first is None else log_chances(first)),
    )
