"""Covariate effects, from the estimator's scaled coefficients to the user's tables."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from jaxmsm.confidence import DEFAULT_LEVEL, percentile_interval, symmetric_interval, two_sided_p
from jaxmsm.data.panel import Panel
from jaxmsm.design.matrix import Design, Terms, effective_clusters
from jaxmsm.errors import DataError
from jaxmsm.model import Model
from jaxmsm.model.arguments import transition_name
from jaxmsm.prediction.tabulating import transition_columns
from jaxmsm.storage.archive import Contents, Reader, require

# With fewer than this many clusters behind a term, a robust test at 5% rejects far more often.
_FEW_CLUSTERS = 4.0


@dataclass(frozen=True, eq=False)
class Effects:
    """Coefficients of centred and scaled covariates. A fit without covariates has no terms.

    A Cox fit's ``inflation`` has each variance over the one that the likelihood's curvature gives.
    """

    terms: Terms | None
    beta: np.ndarray
    covariance: np.ndarray
    score: np.ndarray
    status: tuple[str, ...]
    inflation: tuple[float, ...] = ()

    @classmethod
    def none(cls) -> "Effects":
        return cls(None, np.zeros(0), np.zeros((0, 0)), np.zeros(0), ())

    def contents(self) -> Contents:
        """Give what a saved fit holds of these."""
        terms = None if self.terms is None else self.terms.to_dict()
        arrays = {"beta": self.beta, "covariance": self.covariance, "score": self.score}
        manifest = {"terms": terms, "status": self.status, "inflation": self.inflation}
        return Contents(manifest, {"effects": arrays})

    @property
    def has_covariates(self) -> bool:
        return self.terms is not None and bool(self.terms.for_curves)

    @property
    def ageing(self) -> Mapping[str, float]:
        return {} if self.terms is None else self.terms.ageing

    def marked(self, status: str) -> np.ndarray:
        """Mark the coefficients that have a status."""
        return np.array(self.status, dtype=str) == status

    def slots(self, n_transitions: int) -> np.ndarray:
        """Give each column's coefficient on each transition, or -1."""
        if self.terms is None or not len(self.beta):
            return np.zeros((0, n_transitions), int)
        return self.terms.slots

    def require_covariates_for(self, values: Mapping[str, Any] | None) -> None:
        if not (self.terms and self.terms.variables) and values is not None and len(values):
            raise DataError("This fit has no covariates. Ask the fit itself for its tables.")

    def encode(self, values: Mapping[str, Any] | None) -> np.ndarray:
        """Give a subject's row of the design matrix. With no values, it is the mean subject's."""
        self.require_covariates_for(values)
        if self.terms is None or not len(self.beta):
            return np.zeros(0)
        if values is None:
            return np.zeros(len(self.terms.slots))
        return np.asarray(self.terms.encode(values), dtype=float)

    def log_ratios(self, row: np.ndarray, beta: np.ndarray) -> np.ndarray | float:
        """Give each transition's log hazard ratio against the mean subject."""
        if self.terms is None or not len(beta):
            return 0.0
        return row @ np.where(self.terms.slots >= 0, beta[self.terms.slots], 0.0)

    def keys(self, model: Model) -> tuple[np.ndarray, np.ndarray, dict[str, Any]]:
        """Give each table row's coefficient, its scale, and the columns that name it."""
        rows = [] if self.terms is None else self.terms.rows()
        which = np.array([row[0] for row in rows], dtype=int)
        transitions = np.array([row[1] for row in rows], dtype=int)
        scale = np.ones(0) if self.terms is None else np.asarray(self.terms.scale)[which]
        columns = {
            **transition_columns(model, transitions),
            "term": pd.Index([row[2] for row in rows], dtype=str),
        }
        return which, scale, columns

    def table(
        self,
        model: Model,
        draws: np.ndarray | None = None,
        level: float = DEFAULT_LEVEL,
        df: float = np.inf,
    ) -> pd.DataFrame:
        """Tabulate the coefficients, with intervals from bootstrap `draws` if there are any."""
        which, scale, columns = self.keys(model)
        with np.errstate(invalid="ignore"):
            std_error = np.sqrt(np.diag(self.covariance))[which] / scale
        drawn = None if draws is None or not len(which) else draws[:, which] / scale
        status = np.array(self.status, dtype=str)[which]
        ratios = hazard_ratio_columns(self.beta[which] / scale, std_error, drawn, status, level, df)
        return pd.DataFrame(columns | ratios)

    def named(self, model: Model, status: str) -> str:
        """List the coefficients that have a status."""
        rows = [] if self.terms is None else self.terms.rows()
        each = (
            f"{term} on {transition_name(model, k)}"
            for j, k, term in rows
            if self.status[j] == status
        )
        return ", ".join(each)

    def cautions(self, model: Model, takes_priors: bool = False) -> list[str]:
        """Name the coefficients that run to infinity."""
        if not (names := self.named(model, "infinite")):
            return []
        which, scale, columns = self.keys(model)
        row = [self.status[k] for k in which].index("infinite")
        name = "{}->{}: {}".format(*(column[row] for column in columns.values()))
        deviation = min(1 / scale[row], 2.0)
        remedy = "Drop the term from that transition, or merge its categories."
        cause = "some group never makes that move, or always has"
        terms = cast(Terms, self.terms)
        parts = next(x.parts for x in terms.columns if x.name == columns["term"][row])
        if any(terms.factors[f].is_curve for f, _ in parts):
            cause = "few or none of those moves lie where that part of the curve acts"
            remedy = "Give the curve fewer degrees of freedom, or drop it from that transition."
        prior = f' Or give it a prior, such as priors={{"{name}": (0, {deviation:.1g})}}.'
        sentence = f"The coefficient of {names} runs to infinity: {cause}. {remedy}"
        return [sentence + prior * takes_priors]

    def with_clusters_checked(self, panel: Panel, design: Design) -> "Effects":
        """Take the standard error from each coefficient that too few clusters carry."""
        clusters = panel.independent_units
        if clusters is None or not len(self.beta):
            return self
        few = effective_clusters(panel, design, clusters) < min(
            _FEW_CLUSTERS, (clusters.max() + 1) / 2
        )
        status = np.where(few & self.marked("ok"), "few clusters", self.status)
        return replace(self, status=tuple(status.tolist()))

    def covariance_table(self, model: Model, draws: np.ndarray | None = None) -> pd.DataFrame:
        """Give the covariance in the user's units, with a row and a column for each table row."""
        which, scale, columns = self.keys(model)
        scaled = self.covariance
        if draws is not None and len(which):
            scaled = np.atleast_2d(np.cov(draws, rowvar=False))
        status = np.array(self.status, dtype=str)[which]
        scale = np.select([status == "ok", status == "fixed"], [scale, np.inf], np.nan)
        names = [f"{a}->{b}: {term}" for a, b, term in zip(*columns.values(), strict=True)]
        values = scaled[np.ix_(which, which)] / np.outer(scale, scale)
        return pd.DataFrame(values, index=names, columns=names)


@np.errstate(all="ignore")
def hazard_ratio_columns(
    estimate: np.ndarray, std_error: np.ndarray, draws: np.ndarray | None, status: np.ndarray,
    level: float, df: float,
) -> dict[str, Any]:  # fmt: skip
    """Describe some log hazard ratios. Any ``draws`` of them give the intervals."""
    interval = symmetric_interval(estimate, std_error, level, df)
    if draws is not None:
        interval = percentile_interval(draws, level, df)
    std_error, lower, upper = np.where(status == "ok", interval, np.nan)
    estimate = np.where(status == "infinite", np.copysign(np.inf, estimate), estimate)
    return {
        "estimate": estimate,
        "std_error": std_error,
        "hazard_ratio": np.exp(estimate),
        "ci_lower": np.exp(lower),
        "ci_upper": np.exp(upper),
        "p_value": two_sided_p(estimate / std_error, df),
        "status": pd.Index(status.tolist(), dtype=str),
    }


def read_effects(file: Reader, model: Model) -> Effects:
    """Invert `Effects.contents`."""
    saved = file.manifest
    terms = None if saved["terms"] is None else Terms.from_dict(saved["terms"])
    count = 0 if terms is None else terms.n_coefficients
    require(len(saved["status"]) == count, "coefficients")
    require(terms is None or terms.slots.shape[1] == len(model.transitions), "terms")
    inflation = tuple(map(float, saved.get("inflation", ())))
    require(len(inflation) in (0, count) and all(0 <= x < math.inf for x in inflation), "inflation")
    return Effects(
        terms,
        file.array("effects/beta", count),
        file.array("effects/covariance", count, count),
        file.array("effects/score", count),
        tuple(map(str, saved["status"])),
        inflation,
    )
