"""What a fit keeps of its tied origins."""

from dataclasses import dataclass

import numpy as np

from jaxmsm.data.origins import Tie
from jaxmsm.model import Model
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
    state, count = model.transitions[tie.transitions[0]][1], len(tie.knots)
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
