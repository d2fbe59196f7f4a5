"""A share of the subjects who never make some moves: the mover-stayer model (Frydman 1984).

With one transition it is a mixture cure model. Every state from which such a move could still be
made is split in two, and a stayer's copy lacks those moves. So the forward vector carries the
mixture, and a stayer who has left those states is like anyone else. The values are a `Regression`
for the log odds of being a stayer, at the first visit.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import jax
import numpy as np
import pandas as pd
from jax.tree_util import Partial

from jaxmsm.core.continuous.forward import Chances, StateSpace
from jaxmsm.data.panel import Panel
from jaxmsm.design.matrix import Design
from jaxmsm.design.rows import FIRST
from jaxmsm.design.terms import Terms
from jaxmsm.errors import ModelError
from jaxmsm.model import Model
from jaxmsm.model.arguments import transition_name
from jaxmsm.process.part import Parameter, Part, Steps
from jaxmsm.process.predictors import Linear
from jaxmsm.process.regression import Regression, without_errors

_FIRST_LOG_ODDS = -1.0
# With this standard error in its logit, the share's interval covers nearly all from 0 to 1.
_VAGUE = 2.0


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Copies:
    """The hidden states and the moves that stayers have copies of."""

    states: tuple[int, ...]
    moves: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Stayers(Part):
    """Stayers never make the ``barred`` transitions. ``space`` has the states before this split."""

    kind = "stayers"
    place = 21
    conditions = ("stayer",)

    barred: tuple[int, ...]
    model: Model
    terms: Terms
    space: StateSpace | None = None

    @classmethod
    def formulas(cls, panel: Panel, options: Mapping[str, Any]) -> dict[str, str]:
        return {} if options.get("stayers") is None else {cls.kind: FIRST}

    @classmethod
    def of(cls, panel: Panel, design: Design, options: Mapping[str, Any]) -> Self | None:
        if (asked := options.get("stayers")) is None:
            return None
        names = [asked] if isinstance(asked, str) else asked
        if not (isinstance(names, list | tuple | set) and names):
            raise ModelError(
                f'stayers is a list of transitions, such as ["{transition_name(panel.model, 0)}"], '
                f"and not {asked!r:.80}."
            )
        return cls(
            tuple(sorted({*map(panel.model.transition_index, names)})), panel.model, design.spec
        )

    def to_dict(self) -> dict[str, Any]:
        return {"barred": self.barred}

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any], model: Model, terms: Terms) -> Self:
        return cls(tuple(range(len(model.transitions))[k] for k in saved["barred"]), model, terms)

    def on(self, space: StateSpace) -> Self:
        return self if space == self.space else replace(self, space=space)

    @cached_property
    def _regression(self) -> Regression:
        return Regression(self.terms, [self.kind])

    @property
    def start(self) -> np.ndarray:
        return self._regression.start

    @property
    def levels(self) -> np.ndarray:
        """Near zero the likelihood is linear in the odds, as it is in a rate."""
        return np.where(np.arange(len(self.start)), -1, 0)

    def parameters(self, model: Model) -> list[Parameter]:
        return [
            Parameter("stayers: share", "logit", 0),
            *self._regression.coefficients([self.kind]),
        ]

    def on_links(self, values: np.ndarray, at_zero: np.ndarray) -> np.ndarray:
        intercepts, coefficients = self._regression.unscaled(values)
        return np.concatenate([intercepts + _FIRST_LOG_ODDS, coefficients], axis=-1)

    def from_links(self, links: Any, at_zero: Any) -> Any:
        return self._regression.scaled(links[:1] - _FIRST_LOG_ODDS, links[1:])

    @cached_property
    def _copies(self) -> _Copies:
        assert self.space is not None
        matters: Any = self.model.reachable[:, self.model.sources[list(self.barred)]].any(axis=1)
        states = np.flatnonzero(matters[list(self.space.reported)])
        moves = np.isin(self.space.sources, states) & ~np.isin(self.space.transitions, self.barred)
        return _Copies(tuple(states.tolist()), tuple(np.flatnonzero(moves).tolist()))

    def expanded(self, space: StateSpace) -> StateSpace:
        states, moves = list(self._copies.states), list(self._copies.moves)
        copy = np.arange(len(space.reported))
        copy[states] = len(copy) + np.arange(len(states))

        def extended(field: tuple[Any, ...], copied: list[int], renumbered: bool) -> np.ndarray:
            own = np.array(field)[copied]
            return np.append(field, copy[own] if renumbered else own)

        return StateSpace.of(
            extended(space.reported, states, False),
            *(extended(field, moves, True) for field in (space.sources, space.targets)),
            *(extended(field, moves, False) for field in (space.transitions, space.dated)),
            extended(space.entries, states, True),
        )

    def given(
        self, conditions: Mapping[str, Any], values: np.ndarray, predictors: np.ndarray
    ) -> Any:
        if (stayer := conditions.get("stayer")) is None:
            return predictors
        return np.full_like(predictors, 1e3 if stayer else -1e3)

    def predictors(self, steps: Steps) -> Linear:
        return self._regression.linear(steps.columns[:, 0].T)

    def contribution(self, steps: Steps) -> Partial:
        return Partial(_with_stayers, self._copies)

    def within(self, larger: Self) -> bool:
        return self.barred == larger.barred

    def statuses(self, values: np.ndarray, status: np.ndarray, errors: np.ndarray) -> np.ndarray:
        vague = (self.levels == 0) & (status == "ok") & (errors > _VAGUE) & (len(values) == 1)
        return np.where(vague, "undetermined", status)

    def facts(self, model: Model) -> dict[str, str]:
        moves = " or ".join(transition_name(model, k) for k in self.barred)
        return {
            "Stayers": f"A share of the subjects, as they are at their first visit or at any time "
            f"`entered`, never make {moves}. Its rates and hazard ratios are among the others. "
            "Predictions are for the population."
        }

    def cautions(self, model: Model, estimates: pd.DataFrame) -> tuple[list[str], list[str]]:
        status = estimates["status"].iloc[0]
        if status == "boundary":
            return ["The share of stayers is on the boundary: the data show no mixture."], []
        if status == "undetermined":
            return [], [
                "The data barely determine the share of stayers, so it has no interval: slow "
                "movers look the same. That needs a longer follow-up, or a simpler baseline."
            ]
        return [], without_errors(estimates)


def _with_stayers(copies: _Copies, chances: Chances, predictors: Any) -> Chances:
    xp, size = predictors.__array_namespace__(), len(chances.log_first)
    log_odds, states = predictors[0] + _FIRST_LOG_ODDS, np.array(copies.states)
    moves = np.append(np.arange(len(chances.log_rates)), copies.moves).astype(int)
    # A subject is in a split state at the start of a chain only if that is their first visit.
    mover: Any = np.append(np.isin(np.arange(size), states), np.zeros(len(states)))[:, None]
    stayer = (np.arange(len(mover)) >= size)[:, None]
    shares = -mover * xp.logaddexp(0.0, log_odds) - stayer * xp.logaddexp(0.0, -log_odds)
    return chances.split(np.append(np.arange(size), states), chances.log_rates[moves], shares)
