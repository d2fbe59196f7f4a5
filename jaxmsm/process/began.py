"""A process that began before the study, which sees only those who are not yet absorbed.

Everyone was in the state g at the time t0. At a first visit at t, the hidden states have the
chances

    e_g P(t0, t),      scaled to a sum of 1 over the states in which a subject can enter

That gives the phases of those who were already ill, the true states behind first records, and the
frailty of those who lived to enter. It is left truncation, and has no parameter. The covariates
before a first visit are taken to be those at it.
"""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxmsm.arrays import Bools
from jaxmsm.core.continuous.forward import Chances
from jaxmsm.data.panel import Beginning, Panel
from jaxmsm.design.matrix import Design
from jaxmsm.design.terms import Terms
from jaxmsm.errors import DataError, ModelError
from jaxmsm.model import Model
from jaxmsm.model.arguments import can_leave
from jaxmsm.model.labels import listed
from jaxmsm.problems import counted
from jaxmsm.process.part import Fitted, Parameter, Saved
from jaxmsm.process.roles import FirstStates, Steps
from jaxmsm.storage.archive import require


@dataclass(frozen=True, eq=False)
class Began(FirstStates):
    kind = option = "began"
    place = 3

    beginning: Beginning
    model: Model

    @classmethod
    def prepared(cls, panel: Panel, asked: object, missing: str) -> Panel:
        state, time = asked if isinstance(asked, tuple | list) and len(asked) == 2 else (None, None)
        if not (isinstance(time, Real) and np.isfinite(float(time))):
            raise ModelError(
                f'began is a state and a time, such as ("{panel.model.states[0]}", 50), and not '
                f"{asked!r:.80}."
            )
        # A study that has nobody in some state at a first visit may have been unable to.
        entering = panel.shown[panel.first].any(axis=0) & can_leave(panel.model)
        beginning = Beginning(panel.model.index(state), float(time), tuple(entering.tolist()))
        return replace(panel, beginning=beginning)

    @classmethod
    def of(cls, panel: Panel, design: Design, asked: object) -> Self:
        assert panel.beginning is not None
        part = cls(panel.beginning, panel.model)
        part.require_subjects(panel, None, np.ones(len(panel.ids), dtype=bool))
        return part

    def require_subjects(
        self, panel: Panel, common_start: tuple[int, float] | None, remembered: Bools
    ) -> None:
        model, (state, time, _) = self.model, self.beginning
        if (panel.marks.get("entered", np.inf) < panel.time).any():
            raise DataError(
                "`began` and `entered` both say what came before a first visit. Use one."
            )
        states, times = panel.states[panel.first], panel.time[panel.first]
        reached = states @ (model.reachable[state] & can_leave(model))
        if (wrong := np.where(times > time, ~reached, (times < time) | ~states[:, state])).any():
            raise DataError(
                f"With `began`, a first visit is at time {time:g} or later, in a state that is not "
                f"absorbing and can by then have been reached from "
                f"{listed([model.states[state]])}. It is not for "
                f"{counted(int(wrong.sum()), 'subject')}: {listed(panel.ids[wrong], 5)}. Correct "
                f"`began`, or leave them out."
            )

    def to_dict(self) -> Saved:
        return self.beginning._asdict()

    @classmethod
    def from_dict(cls, saved: Saved, model: Model, terms: Terms) -> Self:
        entering = tuple(map(bool, saved["entering"]))
        require(0 <= int(saved["state"]) < len(entering) == len(model.states), "beginning")
        return cls(Beginning(int(saved["state"]), float(saved["time"]), entering), model)

    @property
    def start(self) -> np.ndarray:
        return np.zeros(0)

    def parameters(self, model: Model) -> list[Parameter]:
        return []

    def initial(self, values: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return np.eye(len(self.model.states))[np.full(len(columns), self.beginning.state)]

    def contribution(self, steps: Steps) -> Partial:
        logs = np.where(np.arange(len(self.model.states)) == self.beginning.state, 0.0, -np.inf)
        return Partial(_from_the_beginning, logs[:, None], steps.opens)

    def facts(self, fitted: Fitted) -> dict[str, str]:
        state, time, entering = self.beginning
        states = " or ".join(str(self.model.states[k]) for k in np.flatnonzero(entering))
        return {
            "Beginning": f"Everyone was in {self.model.states[state]} at time {time:g}, and is in "
            f"the study because they were in {states} at their first visit. A prediction from a "
            "state is for those who are in it then, unless it is told how long they have stayed."
        }


def _from_the_beginning(logs: Array, opens: Array, chances: Chances, predictors: Array) -> Chances:
    return chances._replace(log_first=jnp.where(opens, logs, chances.log_first))
