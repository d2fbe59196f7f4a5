"""The fitted chances of errors in the records, and of the first states."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import expit

from jaxmsm.core.continuous.recording import Recording
from jaxmsm.data.recording import table_of
from jaxmsm.model import Model
from jaxmsm.model.labels import listed
from jaxmsm.prediction.tables import labels
from jaxmsm.prediction.uncertainty import (
    DEFAULT_LEVEL,
    INTERVAL_COLUMNS,
    Delta,
    percentile_interval,
    wald_interval,
)
from jaxmsm.results.replicates import Draws, Estimate
from jaxmsm.storage.archive import Contents, Reader, require

# With this standard error in its logit, a chance's interval covers nearly all from 0 to 1.
_UNSETTLED = 4.0
_NEAR_BOUND = 1e-3


@dataclass(frozen=True, eq=False)
class FittedRecording:
    """A `Recording` and its fitted logits, whose covariance is NaN where the data leave it open.

    It is all NaN if the fit is not ``curved``: if it had too many parameters for a Hessian.
    """

    table: Recording
    estimates_first: bool
    logits: np.ndarray
    covariance: np.ndarray
    curved: bool = True

    @property
    def chances(self) -> np.ndarray:
        """From each true state to each record, and in the last row, of each first state."""
        return self.table.at(self.logits)

    def completed(self, estimate: Estimate, logits: np.ndarray | None = None) -> Estimate:
        """Give an estimate these logits, or the fitted ones, and the first states that follow."""
        logits = self.logits if logits is None else logits
        initial = self.table.at(logits)[-1] if self.estimates_first else estimate.initial
        return replace(estimate, logits=logits, initial=initial)

    def errors(self, model: Model, draws: Draws | None, level: float) -> pd.DataFrame:
        true, recorded = np.array([one[:2] for one in model._misreadings], int).reshape(-1, 2).T
        keys = {"true_state": labels(model, true), "recorded_state": labels(model, recorded)}
        cells = {name: cells[true, recorded] for name, cells in self._columns(draws, level).items()}
        return pd.DataFrame(keys | cells)

    def first_states(
        self, model: Model, draws: Draws | None, level: float, initial: np.ndarray
    ) -> pd.DataFrame:
        cells = {name: cells[-1] for name, cells in self._columns(draws, level).items()}
        states = labels(model, np.arange(len(initial)))
        return pd.DataFrame({"state": states} | cells | {"estimate": initial})

    def _columns(self, draws: Draws | None, level: float) -> dict[str, np.ndarray]:
        """Give the columns of a table, for every cell of `chances`."""
        chances, free = self.chances, np.any(self.table.odds, axis=2)
        varies = free | (np.greater(self.table.reference, 0) & free.any(axis=1, keepdims=True))
        room = 1 - np.sum(self.table.known, axis=1, keepdims=True)
        delta = Delta(self._cell_logits, self.covariance, slack=0.01)
        logits = self._cell_logits(np.zeros(len(self.logits)))
        of_logits = delta.std_error(lambda values: values, logits)
        if draws is not None and not self.curved:
            steps = (estimate.logits - self.logits for estimate in draws.estimates)
            of_logits = np.std([*map(self._cell_logits, steps)], axis=0)
        std_error = of_logits * chances * expit(-logits)
        settled, at_bound = of_logits < _UNSETTLED, expit(-np.abs(logits)) < _NEAR_BOUND
        status = np.select(
            [~varies, settled, at_bound], ["fixed", "ok", "boundary"], "undetermined"
        )
        interval, shown = wald_interval(chances, std_error, room, level), status == "ok"
        if draws is not None:
            each = np.array([self.table.at(estimate.logits) for estimate in draws.estimates])
            # Replicates can leave the boundary, so their intervals mean something there.
            interval, shown = percentile_interval(each, level), shown | (status == "boundary")
        ends = dict(zip(INTERVAL_COLUMNS, np.where(shown, interval, np.nan), strict=True))
        return {"estimate": chances, **ends, "status": status}

    def _cell_logits(self, step: np.ndarray) -> np.ndarray:
        """Give the log odds of each cell against the rest of its row, or 0 where it is fixed."""
        odds = self.table.reference + np.asarray(self.table.odds) @ np.exp(self.logits + step)
        others = odds @ (1 - np.eye(odds.shape[1]))
        return np.log(np.divide(odds, others, np.ones_like(odds), where=odds * others > 0))

    def cautions(self, model: Model) -> list[str]:
        """Warn of chances that are at a bound, are not determined, or swap two states."""
        if not (len(self.logits) and self.curved):
            return []
        chances, status = self.chances, self._columns(None, DEFAULT_LEVEL)["status"]
        errors = np.any(self.table.odds, axis=2)[:-1]

        def named(cells: np.ndarray) -> str:
            pairs = np.argwhere(errors & cells[:-1])
            return listed(f"{model.states[a]}->{model.states[b]}" for a, b in pairs)

        warnings = []
        if names := named((status == "boundary") & (chances < _NEAR_BOUND)):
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
        right = np.append(np.diag(chances), 1.0)[:, None]
        if names := named((status != "undetermined") & (chances > right)):
            warnings.append(
                f"The error {names} is likelier than a right record, or on the boundary at one, so "
                "the states of this fit may not mean what their names say. Fix error rates at "
                "known values, or mark visits with `true_state`."
            )
        if (status[-1] == "undetermined").any():
            warnings.append(
                "The data do not determine the initial probabilities: other values fit about as "
                "well. Curves that start from them are arbitrary, so ask for those from one state."
            )
        return warnings

    def notes(self, model: Model) -> list[str]:
        """Note the first states whose chance has run to zero."""
        if not self.estimates_first:
            return []
        columns = self._columns(None, DEFAULT_LEVEL)
        absent = (columns["status"][-1] == "boundary") & (columns["estimate"][-1] < _NEAR_BOUND)
        if not (names := listed(model.states[k] for k in np.flatnonzero(absent))):
            return []
        return [
            f"The initial probability of {names} is on the boundary, at zero. Intervals take that "
            "as known."
        ]

    def contents(self) -> Contents:
        if not (len(self.logits) or self.estimates_first):
            return Contents({}, {})
        first = np.sum(self.table.odds, axis=2)[-1] + np.asarray(self.table.reference)[-1]
        arrays = {"first": first, "logits": self.logits, "covariance": self.covariance}
        flags = {"estimates_first": self.estimates_first, "curved": self.curved}
        return Contents(flags, {"recording": arrays})


def read_recording(file: Reader, model: Model) -> FittedRecording:
    """Invert `FittedRecording.contents`."""
    if "estimates_first" not in file.manifest:
        table = table_of(model, None)
        require(not table.n_logits, "error rates")
        return FittedRecording(table, False, np.zeros(0), np.zeros((0, 0)))
    first = file.amounts("recording/first", len(model.states))
    require(first.max() == 1, "first states")
    table = table_of(model, first)
    logits = file.array("recording/logits", table.n_logits)
    require((logits < 700).all(), "error rates")
    covariance = file.array("recording/covariance", len(logits), len(logits))
    estimates_first, curved = (bool(file.manifest[key]) for key in ("estimates_first", "curved"))
    return FittedRecording(table, estimates_first, logits, covariance, curved)
