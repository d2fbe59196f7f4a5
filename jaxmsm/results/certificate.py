"""The Karush-Kuhn-Tucker conditions of a non-parametric fit, bin by bin, and its tied origins."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxmsm.core.discrete import kkt
from jaxmsm.model import Model
from jaxmsm.nonparametric.origins import Tie
from jaxmsm.prediction.tabulating import transition_columns
from jaxmsm.storage.archive import Contents, Reader, require


@dataclass(frozen=True, eq=False)
class TiedOrigins:
    """The ties, their fitted parts, and the violations of the tied model's KKT conditions.

    `levels` has one value for each tie and each of its bins with a dated entry, and `shares` one
    for each tie, transition and knot. `jump_violation` is [bins, transitions]: a tied jump has
    the largest of its level's and its shares'. `stay_violation` is [bins, states].
    """

    ties: tuple[Tie, ...]
    levels: np.ndarray
    shares: np.ndarray
    jump_violation: np.ndarray
    stay_violation: np.ndarray

    def contents(self) -> Contents:
        """Give what a saved fit holds of these."""
        arrays = {name: array for name, array in vars(self).items() if name != "ties"}
        return Contents({"ties": [tie._asdict() for tie in self.ties]}, {"tied": arrays})

    def describe(self, model: Model) -> str:
        """Say in one sentence what was tied."""
        return "; ".join(_describe(tie, model) for tie in self.ties)


def _describe(tie: Tie, model: Model) -> str:
    *others, last = (str(model.transitions[t][0]) for t in tie.transitions)
    state = model.transitions[tie.transitions[0]][1]
    count = len(tie.knots)
    shares = "constant shares (1 knot)" if count == 1 else f"smooth shares ({count} knots)"
    return f"dated entries into {state} come from {', '.join(others)} or {last} in {shares}"


def read_tied(file: Reader, model: Model, n_bins: int) -> TiedOrigins | None:
    """Invert `TiedOrigins.contents`."""
    ties = tuple(
        Tie(tuple(map(int, tie["transitions"])), tuple(map(float, tie["knots"])))
        for tie in file.manifest.get("ties", ())
    )
    for transitions, knots in ties:
        require(len(transitions) > 1 and np.ptp(model.targets[list(transitions)]) == 0, "ties")
        require(knots and np.isfinite(knots).all() and (np.diff(knots) > 0).all(), "knots")
    if not ties:
        return None
    return TiedOrigins(
        ties,
        file.amounts("tied/levels", None),
        file.amounts("tied/shares", sum(len(tie.transitions) * len(tie.knots) for tie in ties)),
        file.array("tied/jump_violation", n_bins, len(model.transitions)),
        file.array("tied/stay_violation", n_bins, len(model.states)),
    )


@dataclass(frozen=True, eq=False)
class Bins:
    """A non-parametric estimate on its full grid, with the likelihood's gradient there.

    `times` is [bins + 1]. `jumps` and `jump_gradient` are [bins, transitions], and the other
    arrays are [bins, states].
    """

    times: np.ndarray
    jumps: np.ndarray
    stays: np.ndarray
    jump_gradient: np.ndarray
    stay_gradient: np.ndarray
    at_risk: np.ndarray


class Certificate:
    """Whether a fit meets the first-order conditions for a maximum of the observed likelihood.

    Each jump or stay M, with gradient G and its row's Lagrange multiplier Y, must have G ≤ Y, with
    equality where M > 0. With n subjects, its violation is ``|min(M Y, (Y - G) / n)|``.
    Where origins are tied, each level must have a score of zero instead, and the shares at each
    knot must meet the same conditions as a row of M.

    Attributes
    ----------
    max_violation : float
        The largest violation on the full grid.
    """

    def __init__(
        self, model: Model, bins: Bins, n: float, max_violation: float,
        tied: TiedOrigins | None = None,
    ) -> None:  # fmt: skip
        self._model = model
        self._bins = bins
        self._n = n
        self._max_violation = max_violation
        self._tied = tied

    @property
    def max_violation(self) -> float:
        return self._max_violation

    @property
    def satisfied(self) -> bool:
        """Whether the largest violation is at most 1e-6."""
        return bool(self.max_violation <= kkt.TOLERANCE)

    def __repr__(self) -> str:
        return f"Certificate(satisfied={self.satisfied}, max_violation={self.max_violation:.2e})"

    def table(self) -> pd.DataFrame:
        """Show the conditions for every bin and transition.

        Returns
        -------
        DataFrame
            `time`, `from_state`, `to_state`, the jump's `estimate`, `left` (the bin's start),
            `gradient`, `multiplier`, `jump_violation`, `stay_violation` (that of staying in
            `from_state`), `violation` (the larger of the two) and `satisfied`. A tied jump's
            violation is the largest of its level's and its shares': its own gradient need not
            equal its multiplier.
        """
        model, bins = self._model, self._bins
        count, width = bins.jumps.shape
        # At any point, a row's multiplier is the sum of its entries times their gradients.
        multipliers = bins.stays * bins.stay_gradient
        np.add.at(multipliers.T, model.sources, (bins.jumps * bins.jump_gradient).T)
        if self._tied is None:
            stay = self._violation(bins.stays, bins.stay_gradient, multipliers)
            jump = self._violation(bins.jumps, bins.jump_gradient, multipliers[:, model.sources])
        else:
            jump, stay = self._tied.jump_violation, self._tied.stay_violation
        stay = stay[:, model.sources]
        multipliers = multipliers[:, model.sources]
        violation = np.maximum(jump, stay).ravel()
        return pd.DataFrame(
            {
                "time": np.repeat(bins.times[1:], width),
                **transition_columns(model, np.tile(np.arange(width), count)),
                "estimate": bins.jumps.ravel(),
                "left": np.repeat(bins.times[:-1], width),
                "gradient": bins.jump_gradient.ravel(),
                "multiplier": multipliers.ravel(),
                "jump_violation": jump.ravel(),
                "stay_violation": stay.ravel(),
                "violation": violation,
                "satisfied": violation <= kkt.TOLERANCE,
            }
        )

    def _violation(
        self, matrices: np.ndarray, gradient: np.ndarray, multipliers: np.ndarray
    ) -> np.ndarray:
        return kkt.residuals(matrices, gradient - multipliers, multipliers, self._n)
