"""The chances of the true states at a subject's first visit, as a multinomial logit.

Without this part, the likelihood is conditional on each first visit. With it, a first record may be
wrong, or a set of states. The commonest first record has odds of 1. The values are the logs of the
other states' odds, over their odds at the start of the search. Each is a `Regression` on any
covariates.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import jax
import jax.numpy as jnp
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
from jaxmsm.process.part import Fitted, Parameter, Saved, without_errors
from jaxmsm.process.regression import Regressed, Regression, logits
from jaxmsm.process.roles import FirstStates, Steps
from jaxmsm.storage.archive import require


@dataclass(frozen=True, eq=False)
class FirstState(Regressed, FirstStates):
    """``odds`` has each state's odds at the start, and is 0 for one in which nobody can start."""

    kind = "first state"
    place = 3

    odds: np.ndarray
    terms: Terms
    beginning: None = None

    @classmethod
    def formulas(cls, panel: Panel) -> dict[str, str]:
        return {cls.kind: FIRST} if panel.estimates_first and not panel.beginning else {}

    @classmethod
    def of(cls, panel: Panel, design: Design, asked: object) -> Self | None:
        if not panel.estimates_first or panel.beginning:
            return None
        first = panel.first
        shown = panel.shown[first]
        counts = (panel.weights / panel.weights.mean() / shown.sum(axis=1)) @ shown
        counts = (counts + 0.01 * counts.sum()) * panel.states[first].any(axis=0)
        return cls(counts / counts.max(), design.spec)

    def to_dict(self) -> Saved:
        return {"odds": self.odds}

    @classmethod
    def from_dict(cls, saved: Saved, model: Model, terms: Terms) -> Self:
        odds = np.array(saved["odds"], dtype=float).reshape(len(model.states))
        require(odds.max() == 1 and odds.min() >= 0, "first states")
        return cls(odds, terms)

    @property
    def _others(self) -> np.ndarray:
        """The states that have a value."""
        return np.setdiff1d(np.flatnonzero(self.odds), self.odds.argmax())

    @cached_property
    def regression(self) -> Regression:
        return Regression(self.terms, [self.kind] * len(self._others))

    def initial(self, values: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self._chances(self.regression.at(values, columns))

    def _chances(self, predictors: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            logs = np.log(self.odds) + predictors @ np.eye(len(self.odds))[self._others]
        return softmax(logs, axis=-1)

    def parameters(self, model: Model) -> list[Parameter]:
        places = {state: place for place, state in enumerate(self._others.tolist())}
        names = {k: f"first state {model.states[k]}" for k in np.flatnonzero(self.odds).tolist()}
        chances = [Parameter(name, "logit", places.get(k, -1)) for k, name in names.items()]
        return chances + self.regression.coefficients([names[k] for k in places])

    def on_links(self, values: np.ndarray) -> np.ndarray:
        intercepts, coefficients = np.split(super().on_links(values), [len(self._others)], -1)
        chances = logits(self._chances(intercepts))[..., self.odds > 0]
        return np.concatenate([chances, coefficients], axis=-1)

    def from_links(self, links: Array) -> Array:
        possible = np.flatnonzero(self.odds)
        chances = jax.nn.sigmoid(links[np.searchsorted(possible, self._others)])
        intercepts = jnp.log(chances / (1 - chances.sum()) / self.odds[self._others])
        return super().from_links(jnp.append(intercepts, links[len(possible) :]))

    def contribution(self, steps: Steps) -> Partial:
        with np.errstate(divide="ignore"):
            starting = np.log(self.odds)[:, None]
        return Partial(_with_first, starting, np.eye(len(self.odds))[:, self._others], steps.opens)

    def tables(self, fitted: Fitted) -> dict[str, pd.DataFrame]:
        possible, estimates = np.flatnonzero(self.odds), fitted.estimates
        table = estimates[: len(possible)].drop(columns="name").set_axis(possible)
        table = table.reindex(range(len(self.odds))).fillna({"estimate": 0.0, "status": "fixed"})
        table.insert(0, "state", pd.Index(list(fitted.model.states)))
        effects = estimates[len(possible) :].reset_index(drop=True)
        return {"initial_probabilities": table, "effects on the first state": effects}

    def files(self, fitted: Fitted, with_ids: bool) -> dict[str, pd.DataFrame]:
        return {"initial_probabilities": fitted.fit.initial_probabilities()}

    def cautions(self, fitted: Fitted) -> tuple[list[str], list[str]]:
        table, effects = self.tables(fitted).values()
        notes, warnings = [], without_errors(effects)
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
    return chances._replace(log_first=chances.log_first + jnp.where(opens, logs, 0.0))
