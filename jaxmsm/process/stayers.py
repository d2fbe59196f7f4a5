"""A share of the subjects who never make some moves.

This is the mover-stayer model (Blumen, Kogan and McCarthy 1955). With one transition it is a
mixture cure model. Every state from which such a move could still be made is split in two, and a
stayer's copy lacks those moves. So the forward vector carries the mixture, and a stayer who has
left those states is like anyone else. The values are a `Regression` for the log odds of being a
stayer, at the first visit.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import jax
import numpy as np
from jax.tree_util import Partial

from jaxmsm.arrays import Numeric
from jaxmsm.core.continuous.forward import Chances
from jaxmsm.core.continuous.states import StateSpace
from jaxmsm.data.panel import Panel
from jaxmsm.design.matrix import Design
from jaxmsm.design.rows import FIRST
from jaxmsm.design.terms import Terms
from jaxmsm.errors import ModelError
from jaxmsm.model import Model
from jaxmsm.model.arguments import transition_name
from jaxmsm.process.part import Fitted, Parameter, Saved, not_nested
from jaxmsm.process.regression import Regressed, Regression
from jaxmsm.process.roles import Given, Split, Steps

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
class Stayers(Regressed, Split):
    """Stayers never make the ``barred`` transitions. ``space`` has the states before this split."""

    kind = option = "stayers"
    place = 21
    condition = "stayer"

    barred: tuple[int, ...]
    model: Model
    terms: Terms
    space: StateSpace | None = None

    @classmethod
    def formulas(cls, panel: Panel) -> dict[str, str]:
        return {cls.kind: FIRST}

    @classmethod
    def of(cls, panel: Panel, design: Design, asked: object) -> Self:
        names = [asked] if isinstance(asked, str) else asked
        if not (isinstance(names, list | tuple | set) and names):
            raise ModelError(
                f'stayers is a list of transitions, such as ["{transition_name(panel.model, 0)}"], '
                f"and not {asked!r:.80}."
            )
        return cls(
            tuple(sorted({*map(panel.model.transition_index, names)})), panel.model, design.spec
        )

    def to_dict(self) -> Saved:
        return {"barred": self.barred}

    @classmethod
    def from_dict(cls, saved: Saved, model: Model, terms: Terms) -> Self:
        return cls(tuple(range(len(model.transitions))[k] for k in saved["barred"]), model, terms)

    def on(self, space: StateSpace) -> Self:
        return self if space == self.space else replace(self, space=space)

    @cached_property
    def regression(self) -> Regression:
        return Regression(self.terms, [self.kind], _FIRST_LOG_ODDS)

    def parameters(self, model: Model) -> list[Parameter]:
        effects = self.regression.coefficients([self.kind])
        # With covariates, the share is that where they are zero, which may be far from the data.
        vague = np.inf if effects else _VAGUE
        return [Parameter("stayers: share", "logit", 0, period=0, vague=vague), *effects]

    @cached_property
    def _copies(self) -> _Copies:
        assert self.space is not None
        sources = self.model.sources[list(self.barred)]
        states = np.flatnonzero(
            self.model.reachable[np.ix_(np.array(self.space.reported), sources)].any(axis=1)
        )
        moves = np.isin(self.space.sources, states) & ~np.isin(self.space.transitions, self.barred)
        return _Copies(tuple(states.tolist()), tuple(np.flatnonzero(moves).tolist()))

    def expanded(self, space: StateSpace) -> StateSpace:
        states, moves = list(self._copies.states), list(self._copies.moves)
        # For each hidden state, the one that a stayer is in instead.
        copy_of = np.arange(len(space.reported))
        copy_of[states] = len(copy_of) + np.arange(len(states))
        return StateSpace.of(
            np.append(space.reported, np.array(space.reported)[states]),
            np.append(space.sources, copy_of[np.array(space.sources)[moves]]),
            np.append(space.targets, copy_of[np.array(space.targets)[moves]]),
            np.append(space.transitions, np.array(space.transitions)[moves]),
            np.append(space.dated, np.array(space.dated)[moves]),
            np.append(space.entries, copy_of[np.array(space.entries)[states]]),
        )

    def given(self, given: Given, predictors: np.ndarray) -> np.ndarray:
        if self.condition not in given:
            return predictors
        return np.full_like(predictors, 1e3 if given[self.condition] else -1e3)

    def contribution(self, steps: Steps) -> Partial:
        return Partial(_with_stayers, self._copies)

    def require_contains(self, smaller: Self | None) -> None:
        if smaller is not None and smaller.barred != self.barred:
            raise not_nested(self)

    def facts(self, fitted: Fitted) -> dict[str, str]:
        moves = " or ".join(transition_name(self.model, k) for k in self.barred)
        return {
            "Stayers": f"A share of the subjects, as they are at their first visit or at any time "
            f"`entered`, never make {moves}. Its rates and hazard ratios are among the others. "
            "Predictions are for the population."
        }

    def cautions(self, fitted: Fitted) -> tuple[list[str], list[str]]:
        status = fitted.estimates["status"].iloc[0]
        if status == "boundary":
            return ["The share of stayers is on the boundary: the data show no mixture."], []
        if status == "undetermined":
            return [], [
                "The data barely determine the share of stayers, so it has no interval: slow "
                "movers look the same. That needs a longer follow-up, or a simpler baseline."
            ]
        return super().cautions(fitted)


def _with_stayers(copies: _Copies, chances: Chances, predictors: Numeric) -> Chances:
    xp, size = predictors.__array_namespace__(), len(chances.log_first)
    log_odds = predictors[0] + _FIRST_LOG_ODDS
    states = np.array(copies.states)
    moves = np.append(np.arange(len(chances.log_rates)), copies.moves).astype(int)
    # A subject is in a split state at the start of a chain only if that is their first visit.
    mover: Numeric = np.append(np.isin(np.arange(size), states), np.zeros(len(states)))[:, None]
    stayer = (np.arange(len(mover)) >= size)[:, None]
    shares = -mover * xp.logaddexp(0.0, log_odds) - stayer * xp.logaddexp(0.0, -log_odds)
    return chances.split(np.append(np.arange(size), states), chances.log_rates[moves], shares)
