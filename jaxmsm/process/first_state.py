"""The chances of the true states at a subject's first visit, as a multinomial logit.

Without this part, the likelihood is conditional on each first visit. With it, a first record may be
wrong, or a set of states. The commonest first record has odds of 1. The values are the logs of the
other states' odds, over their odds at the start of the search. Each is a `Regression` on any
covariates.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import jax
import numpy as np
import pandas as pd
from jax import Array
from jax.tree_util import Partial
from scipy.special import softmax

from jaxmsm.core.continuous.forward import Chances
from jaxmsm.data.panel import Panel
from jaxmsm.design.matrix import Design
from jaxmsm.design.rows import FIRST
from jaxmsm.design.terms import Terms
from jaxmsm.model import Model
from jaxmsm.model.labels import listed
from jaxmsm.process.misclassification import logits
from jaxmsm.process.part import Parameter, Part, Steps
from jaxmsm.process.predictors import Linear
from jaxmsm.process.regression import Regression, without_errors
from jaxmsm.storage.archive import require


@dataclass(frozen=True, eq=False)
class FirstState(Part):
    """``odds`` has each state's odds at the start, and is 0 for one in which nobody can start."""

    kind = "first state"
    place = 3

    odds: np.ndarray
    terms: Terms

    @classmethod
    def formulas(cls, panel: Panel, options: Mapping[str, Any]) -> dict[str, str]:
        return {cls.kind: FIRST} if panel.estimates_first else {}

    @classmethod
    def of(cls, panel: Panel, design: Design, options: Mapping[str, Any]) -> Self | None:
        if not panel.estimates_first:
            return None
        first = panel.first
        shown = panel.shown[first]
        counts = (panel.weights / panel.weights.mean() / shown.sum(axis=1)) @ shown
        counts = (counts + 0.01 * counts.sum()) * panel.states[first].any(axis=0)
        return cls(counts / counts.max(), design.spec)

    def to_dict(self) -> dict[str, Any]:
        return {"odds": self.odds}

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any], model: Model, terms: Terms) -> Self:
        odds = np.array(saved["odds"], dtype=float).reshape(len(model.states))
        require(odds.max() == 1 and odds.min() >= 0, "first states")
        return cls(odds, terms)

    @property
    def _others(self) -> np.ndarray:
        """The states that have a value."""
        return np.setdiff1d(np.flatnonzero(self.odds), self.odds.argmax())

    @cached_property
    def _regression(self) -> Regression:
        return Regression(self.terms, [self.kind] * len(self._others))

    @property
    def start(self) -> np.ndarray:
        return self._regression.start

    def initial(self, values: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self._chances(self._regression.at(values, columns).T)

    def _chances(self, predictors: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            logs = np.log(self.odds) + predictors @ np.eye(len(self.odds))[self._others]
        return softmax(logs, axis=-1)

    def parameters(self, model: Model) -> list[Parameter]:
        places = {state: place for place, state in enumerate(self._others.tolist())}
        names = {k: f"first state {model.states[k]}" for k in np.flatnonzero(self.odds).tolist()}
        own = [Parameter(name, "logit", places.get(k)) for k, name in names.items()]
        return own + self._regression.coefficients([names[k] for k in places])

    def on_links(self, values: np.ndarray, at_zero: np.ndarray) -> np.ndarray:
        intercepts, coefficients = self._regression.unscaled(values)
        own = logits(self._chances(intercepts))[..., self.odds > 0]
        return np.concatenate([own, coefficients], axis=-1)

    def from_links(self, links: Any, at_zero: Any) -> Any:
        possible = np.flatnonzero(self.odds)
        chances = jax.nn.sigmoid(links[np.searchsorted(possible, self._others)])
        intercepts = jax.numpy.log(chances / (1 - chances.sum()) / self.odds[self._others])
        return self._regression.scaled(intercepts, links[len(possible) :])

    def predictors(self, steps: Steps) -> Linear:
        return self._regression.linear(steps.columns[:, 0].T)

    def contribution(self, steps: Steps) -> Partial:
        with np.errstate(divide="ignore"):
            starting = np.log(self.odds)[:, None]
        return Partial(_with_first, starting, np.eye(len(self.odds))[:, self._others], steps.opens)

    def tables(self, model: Model, estimates: pd.DataFrame) -> dict[str, pd.DataFrame]:
        possible = np.flatnonzero(self.odds)
        table = estimates[: len(possible)].drop(columns="name").set_axis(possible)
        effects = estimates[len(possible) :].reset_index(drop=True)
        table = table.reindex(range(len(self.odds))).fillna({"estimate": 0.0, "status": "fixed"})
        table.insert(0, "state", pd.Index(list(model.states)))
        return {"initial_probabilities": table} | (
            {"effects on the first state": effects} if len(effects) else {}
        )

    def cautions(self, model: Model, estimates: pd.DataFrame) -> tuple[list[str], list[str]]:
        table = self.tables(model, estimates)["initial_probabilities"]
        notes, warnings = [], without_errors(estimates[np.count_nonzero(self.odds) :])
        if names := listed(table.query("status == 'boundary' and estimate < 0.5")["state"]):
            notes.append(
                f"The initial probability of {names} is on the boundary, at zero. Intervals take "
                "that as known."
            )
        if (table["status"] == "undetermined").any():
            warnings.append(
                "The data do not determine the initial probabilities: other values fit about as "
                "well. Curves that start from them are arbitrary, so ask for those from one state."
            )
        return notes, warnings


def _with_first(
    starting: Array, states: Array, opens: Array, chances: Chances, predictors: Array
) -> Chances:
    logs = jax.nn.log_softmax(starting + states @ predictors, axis=0)
    return chances._replace(log_first=chances.log_first + jax.numpy.where(opens, logs, 0.0))
