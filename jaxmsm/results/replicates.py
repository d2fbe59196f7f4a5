"""Bootstrap replicates: how a fit stores them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
import pandas as pd

from jaxmsm.confidence import percentile_tail
from jaxmsm.model import Model
from jaxmsm.prediction.curves import Curves
from jaxmsm.prediction.prediction import Replicates
from jaxmsm.results.effects import Effects
from jaxmsm.storage.archive import Contents, Reader, require

NOUNS = {
    "resample": "bootstrap replicates",
    "normal": "draws from the estimates' normal distribution",
    "sampler": "draws from a sampler",
}


@dataclass(frozen=True, eq=False)
class Estimate:
    """The numbers that fix one set of curves.

    `values` holds jumps or intensities for the bins or periods in `rows`; all others are zero.
    `stays` goes with jumps, and has no columns for intensities. In continuous time there is one
    row, with the values of the family of intensities, and `others` has those of any further parts.
    """

    rows: np.ndarray
    values: np.ndarray
    stays: np.ndarray
    beta: np.ndarray
    initial: np.ndarray
    others: np.ndarray = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def of_jumps(
        cls, jumps: np.ndarray, stays: np.ndarray, beta: np.ndarray, initial: np.ndarray
    ) -> "Estimate":
        """Keep the bins that have a jump."""
        rows = np.flatnonzero(jumps.any(axis=1))
        return cls(rows, jumps[rows], stays[rows], beta, initial)


@dataclass(frozen=True, eq=False)
class Draws:
    """The replicates' estimates, and whether each of their fits converged.

    ``df`` is one less than the number of clusters or centres behind them, if there are any.
    """

    estimates: tuple[Estimate, ...]
    converged: np.ndarray
    level: float
    method: str = "resample"
    df: float = np.inf

    @property
    def noun(self) -> str:
        return NOUNS[self.method]

    @property
    def beta(self) -> np.ndarray:
        return np.stack([estimate.beta for estimate in self.estimates])

    def cautions(self) -> list[str]:
        """Point out replicates that did not converge, and too few for the level."""
        count, warnings = len(self.converged), []
        tail = max(percentile_tail(self.level, self.df), 1e-9)
        if not self.converged.all():
            warnings.append(unconverged_replicates(int((~self.converged).sum()), count))
        if count < (needed := math.ceil(round(1 / tail, 6)) - 1):
            warnings.append(
                f"{count} replicates are too few for a {100 * self.level:g}% interval, which "
                f"needs at least {needed:,}. The intervals are their range, and too narrow."
            )
        return warnings

    def opened(
        self, model: Model, effects: Effects, fitted: Curves, each: Sequence[Curves],
        kind: type[Replicates] = Replicates,
    ) -> Replicates:  # fmt: skip
        """Give the replicates' tables, from the fitted curves and those of each replicate."""
        which, scale, columns = effects.keys(model)
        coefficients = pd.DataFrame(columns), self.beta[:, which] / scale
        return kind(model, fitted, each, self.converged, self.level, coefficients, self.noun)

    def contents(self) -> Contents:
        """Give what a saved fit holds of these: the replicates' rows, laid end to end."""
        each = self.estimates
        arrays = {
            "converged": self.converged,
            "offsets": np.cumsum([0, *(len(estimate.rows) for estimate in each)]),
            **{
                name: np.concatenate([getattr(estimate, name) for estimate in each])
                for name in ("rows", "values", "stays")
            },
            "beta": self.beta,
            "initial": np.stack([estimate.initial for estimate in each]),
        }
        if len(each[0].others):
            arrays["logits"] = np.stack([estimate.others for estimate in each])
        manifest = {"level": self.level, "draws": self.method}
        manifest |= {"draws_df": self.df} if np.isfinite(self.df) else {}
        return Contents(manifest, {"replicates": arrays})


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
    if len(like.others):
        logits = file.array("replicates/logits", count, len(like.others))
    estimates = (
        Estimate(rows[low:high], values[low:high], stays[low:high], beta[k], initial[k], logits[k])
        for k, (low, high) in enumerate(pairwise(offsets))
    )
    require((method := file.manifest.get("draws", "resample")) in NOUNS, "replicates")
    require((df := float(file.manifest.get("draws_df", np.inf))) >= 1, "replicates")
    return Draws(tuple(estimates), converged, level, method, df)


def unconverged_replicates(failed: int, total: int) -> str:
    """Say how many bootstrap replicates did not converge."""
    return (
        f"{failed:,} of {total:,} bootstrap replicates did not converge. They are kept in the "
        "intervals, and replicates.converged marks them. If they are many, refit with a higher "
        "max_iter."
    )
