"""The frailty of a Cox fit: its estimates, and the tables of a fit that may have one."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxmsm.confidence import (
    INTERVAL_COLUMNS,
    percentile_interval,
    symmetric_interval,
    wald_interval,
)
from jaxmsm.errors import DataError, ModelError
from jaxmsm.model import Model
from jaxmsm.process.frailty import Frailty
from jaxmsm.process.part import Fitted, Part
from jaxmsm.process.process import Process
from jaxmsm.process.roles import Normals
from jaxmsm.results.fit import Fit
from jaxmsm.storage.archive import Contents, Reader

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False)
class JumpsFrailty:
    """``sds`` has the standard deviation times each loading, and ``covariance`` is theirs.

    ``posterior`` has the groups' labels and the normals of their z, and no file holds it.
    """

    part: Frailty
    sds: np.ndarray
    covariance: np.ndarray
    status: tuple[str, ...]
    posterior: tuple[np.ndarray, Normals] | None = None

    @staticmethod
    def named(sds: np.ndarray) -> np.ndarray:
        """Give the standard deviation and the loadings, along the last axis."""
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.concatenate([np.abs(sds[..., :1]), sds[..., 1:] / sds[..., :1]], axis=-1)

    def values(self, sds: np.ndarray) -> np.ndarray:
        """Give the part's own values."""
        sd, *loadings = np.nan_to_num(self.named(sds))
        with np.errstate(divide="ignore"):
            return np.append(
                2 * (np.log(sd) - self.part.on_links(np.zeros(1))), np.subtract(loadings, 1)
            )

    def table(
        self, model: Model, draws: np.ndarray | None, level: float, df: float
    ) -> pd.DataFrame:
        parameters, estimate = self.part.parameters(model), self.named(self.sds)
        with np.errstate(invalid="ignore", divide="ignore"):
            slopes = np.eye(estimate.size) / self.sds[0]
            slopes[:, 0] = np.append(1, -estimate[1:] / self.sds[0])
            errors = np.sqrt(np.diag(slopes @ self.covariance @ slopes.T))
            vague = not errors[0] <= parameters[0].vague * estimate[0]
        status = np.where((np.array(self.status) == "ok") & (not vague), "ok", "undetermined")
        interval = np.array(symmetric_interval(estimate, errors, level, df))
        interval[:, :1] = wald_interval(estimate[:1], errors[:1], None, level, df)
        if draws is not None:
            interval = np.array(percentile_interval(self.named(draws), level, df))
        if not self.sds.any():
            status[0] = "boundary"
        # Replicates can leave the boundary, so their intervals mean something there.
        shown = (status == "ok") | (status == "boundary") & (draws is not None)
        ends = dict(zip(INTERVAL_COLUMNS, np.where(shown, interval, np.nan), strict=True))
        names = [parameter.name for parameter in parameters]
        return pd.DataFrame(
            {"name": names, "estimate": estimate, **ends, "status": status.tolist()}
        )

    def contents(self) -> Contents:
        manifest = {"frailty": self.part.to_dict() | {"status": self.status}}
        return Contents(manifest, {"frailty": {"sds": self.sds, "covariance": self.covariance}})


def read_frailty(file: Reader, model: Model, terms: Any) -> JumpsFrailty | None:
    """Invert `JumpsFrailty.contents`."""
    if (saved := file.manifest.get("frailty")) is None:
        return None
    part = Frailty.from_dict(saved, model, terms)
    count = part.loads.shape[1]
    arrays = file.array("frailty/sds", count), file.array("frailty/covariance", count, count)
    return JumpsFrailty(part, *arrays, tuple(map(str, saved["status"])))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class WithFrailty(Fit):
    """What a non-parametric fit says of its named parameters, which may include a frailty's."""

    _frailty: JumpsFrailty | None = None

    def estimates(self, *, level: float | None = None) -> pd.DataFrame:
        """Give the coefficients, and then any frailty's standard deviation and loadings.

        Returns
        -------
        DataFrame
            `name`, `estimate`, `std_error`, `ci_lower`, `ci_upper` and `status`. A frailty's status
            is `ok`, `boundary` if its variance is zero, or `undetermined`.
        """
        fit = self._at_level(level)
        table = fit.coefficients().assign(name=[*self.covariance().index])
        table[["ci_lower", "ci_upper"]] = np.log(table[["ci_lower", "ci_upper"]])
        table = table[["name", "estimate", *INTERVAL_COLUMNS, "status"]]
        of_parts = [fitted.estimates for fitted in fit._further_parts.values()]
        return pd.concat([table, *of_parts], ignore_index=True).astype({"name": str})

    def frailties(self, *, level: float | None = None) -> pd.DataFrame:
        """Give what the data say of each group's effect, as in continuous time.

        A loaded fit has those of centres, and none whose label may be a subject's id.
        """
        if (frailty := self._frailty) is None:
            raise ModelError('This fit has no frailty. Fit it with fit_cox(frailty="centre").')
        if frailty.posterior is None and (frailty.part.column is None or not frailty.part.whole):
            raise DataError("A loaded fit holds no subject's frailty. Fit it again, with init=fit.")
        values = frailty.values(frailty.sds)
        return frailty.part.hazard_ratios(values, self._at_level(level)._level, frailty.posterior)

    def plot_frailties(self, *, ax: "Axes | None" = None) -> "Axes":
        """Rank the `frailties` by their hazard ratios, with intervals."""
        from jaxmsm import plots

        return plots.frailties(self.frailties(), ax=ax)

    @property
    def _frailty_part(self) -> Frailty | None:
        return None if self._frailty is None else self._frailty.part

    @cached_property
    def _process(self) -> Process:
        return Process(self.model, () if self._frailty is None else (self._frailty.part,))

    @property
    def _further_parts(self) -> dict[Part, Fitted]:
        if (frailty := self._frailty) is None:
            return {}
        draws = self._draws and np.array([each.others for each in self._draws.estimates])
        table = frailty.table(self.model, draws, self._level, self._df)  # type: ignore[arg-type]
        fitted = Fitted(
            self, self.model, frailty.sds, table, table.cov, self._df, self._panel is not None
        )
        return {frailty.part: fitted}

    @property
    def _assumed(self) -> dict[str, str]:
        """Say what a frailty assumes."""
        return next((part.facts(fitted) for part, fitted in self._further_parts.items()), {})

    @property
    def _n_parameters(self) -> int:
        """Two fits that can be compared have the same baseline, so that does not count."""
        return len(self._effects.beta) + (0 if self._frailty is None else self._frailty.sds.size)

    def _require_followable(self) -> None:
        if self._frailty is not None:
            raise ModelError(
                "A Cox fit with a frailty gives curves by predict, and neither follows nor "
                "simulates single subjects. For that, use fit_smooth with the same frailty."
            )
