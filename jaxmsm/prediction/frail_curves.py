"""The step curves of a population with a frailty. Each subject is a mixture over its nodes.

As in `hidden`, those who are in a state later on are a selected group, unless the study had delayed
entry. The cumulative intensities are always those of a population followed from the origin.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxmsm.arrays import chunks
from jaxmsm.prediction.step_curves import StepCurves
from jaxmsm.prediction.stepwise import Cohort

_NUMBERS_AT_ONCE = 2**20


@dataclass(frozen=True, eq=False)
class FrailCurves(StepCurves):
    """Each subject stands once for each node of the frailty, and the nodes have ``weights``."""

    weights: np.ndarray = field(default_factory=lambda: np.ones(1))
    selected: bool = False

    @classmethod
    def of(
        cls,
        curves: StepCurves,
        log_ratios: Float[np.ndarray, "nodes transitions"],
        weights: np.ndarray,
        selected: bool,
    ) -> "FrailCurves":
        ratios = np.exp(log_ratios) * (1 if curves.ratios is None else curves.ratios[:, None])
        given: dict[str, Any] = {x.name: getattr(curves, x.name) for x in fields(curves)} | {
            "ratios": ratios.reshape(-1, log_ratios.shape[1]),
            "shares": np.outer(curves.shares, weights).ravel(),
        }
        return cls(**given, weights=weights, selected=selected)

    def _followed(self) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Yield some nodes, their jumps, and their shares of each state before each jump and after.

        The shares are [states, jumps + 1, nodes], and a state's sum to those subjects' share.
        """
        model, width = self.model, self.weights.size
        count, into = len(self.jumps), np.eye(len(model.states))[model.targets].T
        subjects = max(_NUMBERS_AT_ONCE // (width * (count + 1) * len(into)), 1)
        for some in chunks(len(self.shares), subjects * width):
            jumps, stays = self.of_subjects(some)
            inside = np.empty((len(into), count + 1, jumps.shape[2]))
            inside[:, 0] = self.initial[:, None]
            for k in range(count):
                now = inside[:, k]
                inside[:, k + 1] = now * stays[:, k] + into @ (now[model.sources] * jumps[:, k])
            means = (inside.reshape(*inside.shape[:2], -1, width) @ self.weights).repeat(width, 2)
            # Nobody has been selected in a state that nobody can be in.
            relative = np.where(means > 1e-250, inside / (means + 1e-300), 1.0)
            yield some, jumps, relative * self.shares[some]

    def _mean_jumps(self) -> np.ndarray:
        sources = self.model.sources
        each = ((jumps * shares[sources, :-1]).sum(axis=2) for _, jumps, shares in self._followed())
        return np.transpose(sum(each))

    def _cohort(self, start: float) -> Cohort:
        cohort, passed = super()._cohort(start), int(self.passed(start))
        if not (self.selected and passed):
            return cohort
        shares = np.hstack([shares[:, passed] for *_, shares in self._followed()])
        first = np.eye(len(shares))[..., None] * shares
        return cohort._replace(first=lambda who: first[..., who])
