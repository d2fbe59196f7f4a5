"""Bootstrap replicates: how a fit stores them, and the tables that open them to the user."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
import pandas as pd

from jaxmsm.model import Model
from jaxmsm.prediction.curves import Curves
from jaxmsm.prediction.tables import Tables
from jaxmsm.prediction.uncertainty import Quantity
from jaxmsm.results.effects import Effects
from jaxmsm.storage.archive import Contents, Reader, require


@dataclass(frozen=True, eq=False)
class Estimate:
    """The numbers that fix one set of curves.

    `values` holds jumps or intensities for the bins or periods in `rows`; all others are zero.
    `stays` goes with jumps, and has no columns for intensities. `logits` are those of any chances
    of errors and of first states.
    """

    rows: np.ndarray
    values: np.ndarray
    stays: np.ndarray
    beta: np.ndarray
    initial: np.ndarray
    logits: np.ndarray = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def dense(cls, values: np.ndarray, beta: np.ndarray, initial: np.ndarray) -> "Estimate":
        """Hold values for every row, and no stays."""
        return cls(np.arange(len(values)), values, np.zeros((len(values), 0)), beta, initial)

    @classmethod
    def of_jumps(
        cls, jumps: np.ndarray, stays: np.ndarray, beta: np.ndarray, initial: np.ndarray
    ) -> "Estimate":
        """Keep the bins that have a jump."""
        rows = np.flatnonzero(jumps.any(axis=1))
        return cls(rows, jumps[rows], stays[rows], beta, initial)


@dataclass(frozen=True, eq=False)
class Draws:
    """The replicates' estimates, and whether each of their fits converged."""

    estimates: tuple[Estimate, ...]
    converged: np.ndarray
    level: float

    @property
    def beta(self) -> np.ndarray:
        return np.stack([estimate.beta for estimate in self.estimates])

    def contents(self) -> Contents:
        """Give what a saved fit holds of these: the replicates' rows, laid end to end."""
        each = self.estimates
        arrays = {
            "converged": self.converged,
            "offsets": np.cumsum([0, *(len(estimate.rows) for estimate in each)]),
            "rows": np.concatenate([estimate.rows for estimate in each]),
            "values": np.concatenate([estimate.values for estimate in each]),
            "stays": np.concatenate([estimate.stays for estimate in each]),
            "beta": self.beta,
            "initial": np.stack([estimate.initial for estimate in each]),
        }
        if len(each[0].logits):
            arrays["logits"] = np.stack([estimate.logits for estimate in each])
        return Contents({"level": self.level}, {"replicates": arrays})


def read_draws(file: Reader, like: Estimate, n_rows: int, signed: bool) -> Draws:
    """Invert `Draws.contents`, for replicates of the estimate `like`, which has so many rows."""
    converged = file.array("replicates/converged", None, kind="b")
    count, level = len(converged), float(file.manifest["level"])
    offsets = file.array("replicates/offsets", count + 1, kind="i")
    rows = file.array("replicates/rows", int(offsets[-1]), kind="i")
    require(count >= 2 and 0 < level < 1 and ((rows >= 0) & (rows < n_rows)).all(), "replicates")
    require(offsets[0] == 0 and (np.diff(offsets) >= 0).all(), "replicates")
    read = file.array if signed else file.amounts
    values = read("replicates/values", len(rows), like.values.shape[1])
    stays = file.array("replicates/stays", len(rows), like.stays.shape[1])
    beta = file.array("replicates/beta", count, len(like.beta))
    initial = file.amounts("replicates/initial", count, len(like.initial))
    logits = np.zeros((count, 0))
    if len(like.logits):
        logits = file.array("replicates/logits", count, len(like.logits))
    estimates = (
        Estimate(rows[low:high], values[low:high], stays[low:high], beta[k], initial[k], logits[k])
        for k, (low, high) in enumerate(pairwise(offsets))
    )
    return Draws(tuple(estimates), converged, level)


class Replicates(Tables):
    """The estimates of each bootstrap replicate, for contrasts of your own.

    Every table takes the fit's arguments, and has one more column, `replicate`, counted from 0.

    Attributes
    ----------
    converged : array of bool
        Whether each replicate's fit converged. All of them enter the intervals.
    level : float
        The confidence level of the intervals.
    """

    def __init__(
        self, model: Model, fitted: Curves, each: Sequence[Curves], draws: Draws, effects: Effects
    ) -> None:
        self.model = model
        self.converged = draws.converged.copy()
        self.level = draws.level
        self._fitted, self._each, self._draws, self._effects = fitted, each, draws, effects

    def __len__(self) -> int:
        return len(self.converged)

    def __repr__(self) -> str:
        return f"<{len(self):,} bootstrap replicates, {self.converged.sum():,} converged>"

    @property
    def _curves(self) -> Curves:
        return self._fitted

    def coefficients(self) -> pd.DataFrame:
        """Give `replicate`, `from_state`, `to_state`, `term` and `estimate`."""
        which, scale, columns = self._effects.keys(self.model)
        return self._stack(pd.DataFrame(columns), self._draws.beta[:, which] / scale)

    def _table(
        self,
        quantity: Quantity,
        times: np.ndarray,
        keys: dict[str, np.ndarray],
        start: float | None,
        ceiling: np.ndarray | float | None,
        extrapolate: bool,
    ) -> pd.DataFrame:
        at = times if start is None else np.maximum(times, start)
        values = np.stack([quantity(curves, at) for curves in self._each])
        values[:, ~self._known(times, start, extrapolate)] = np.nan
        return self._stack(pd.DataFrame(self._key_columns(times, keys)), values)

    def _stack(self, keys: pd.DataFrame, values: np.ndarray) -> pd.DataFrame:
        table = keys.take(np.tile(np.arange(len(keys)), len(self))).reset_index(drop=True)
        table.insert(0, "replicate", np.repeat(np.arange(len(self)), len(keys)))
        return table.assign(estimate=values.ravel())
