"""Fits whose intensities are jumps on the grid of visit times."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxmsm.core.kkt import TOLERANCE
from jaxmsm.data.design import Design
from jaxmsm.data.origins import Tie
from jaxmsm.data.panel import Panel
from jaxmsm.errors import DataWarning, warn
from jaxmsm.results import cautions
from jaxmsm.results.certificate import Bins, Certificate
from jaxmsm.results.curves import RiskSets, StepCurves, hazards_of, jumps_and_stays
from jaxmsm.results.effects import Effects
from jaxmsm.results.fit import Fit, frozen
from jaxmsm.results.replicates import Estimate
from jaxmsm.results.sample import describe
from jaxmsm.results.tables import labels
from jaxmsm.results.ties import TiedOrigins

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class NonparametricFit(Fit):
    """The result of `jaxmsm.fit`: the tables and plots of `Fit`, with jumps and a certificate."""

    _title = "Non-parametric multi-state fit"

    _bins: Bins
    _max_violation: float
    _starts: dict[str, np.ndarray]
    _tied: TiedOrigins | None = None
    # Files in version 1 of the format do not have them for a fit with covariates.
    _expected_moves: np.ndarray | None = None

    @property
    def times(self) -> np.ndarray:
        """The grid, [bins + 1]. Bin k is (times[k], times[k + 1]]."""
        return frozen(self._bins.times)

    @property
    def jump_array(self) -> np.ndarray:
        """The jumps as `jaxmsm.core` takes them, [bins, transitions]."""
        return frozen(self._bins.jumps)

    @property
    def kkt(self) -> Certificate:
        """The certificate: `max_violation`, `satisfied` and `table()`."""
        n = self._sample.total_weight
        return Certificate(self.model, self._bins, n, self._max_violation, self._tied)

    @property
    def starts(self) -> pd.DataFrame:
        """The `log_likelihood`, `converged`, `n_iter` and `kkt_violation` of each start."""
        return pd.DataFrame({"start": np.arange(len(self._starts["converged"])), **self._starts})

    def jumps(self) -> pd.DataFrame:
        """Give the jumps that are not zero. With covariates, they are those at the mean.

        A single jump has no interval: the data fix sums of neighbouring jumps, and a replicate
        puts its own at other times. See `cumulative_intensities`.

        Returns
        -------
        DataFrame
            `time`, `from_state`, `to_state`, `estimate`, `left` (the bin's start), and the
            expected number `at_risk` in `from_state`.
        """
        bins, model = self._bins, self.model
        rows, columns = np.nonzero(bins.jumps)
        return pd.DataFrame(
            {
                "time": bins.times[rows + 1],
                "from_state": labels(model, model.sources[columns]),
                "to_state": labels(model, model.targets[columns]),
                "estimate": bins.jumps[rows, columns],
                "left": bins.times[rows],
                "at_risk": bins.at_risk[rows, model.sources[columns]],
            }
        )

    def plot_kkt(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw each bin's violation of the KKT conditions."""
        from jaxmsm import plots

        return plots.kkt_residuals(self.kkt.table(), self.model, unit=self.unit, ax=ax)

    @property
    def _ties(self) -> tuple[Tie, ...]:
        return () if self._tied is None else self._tied.ties

    @cached_property
    def _estimate(self) -> Estimate:
        initial = np.array(self._sample.initial)
        return sparse_estimate(self._bins.jumps, self._bins.stays, self._effects.beta, initial)

    def _curves_of(self, estimate: Estimate, row: np.ndarray) -> StepCurves:
        bins, sample = self._bins, self._sample
        jumps, stays = estimate.values, estimate.stays
        log_ratios = np.asarray(self._effects.log_ratios(row, estimate.beta))
        if log_ratios.any():
            ratios = np.exp(np.clip(log_ratios, -600.0, 600.0))
            jumps, stays = jumps_and_stays(
                self.model, hazards_of(self.model, jumps, stays) * ratios
            )
        return StepCurves(
            self.model,
            sample.origin,
            sample.end,
            estimate.initial,
            bins.times[estimate.rows + 1],
            jumps,
            stays,
            RiskSets(bins.times, bins.at_risk),
            mixed_entry=sample.mixed_entry,
        )

    def _facts(self) -> dict[str, str]:
        options, count = self.options, len(self._starts["converged"])
        method = self.method
        if options.get("criterion") and options.get("tol") is not None:
            method += f", stopping on {options['criterion']} at {options['tol']:g}"
        verdict = "satisfied" if self.kkt.satisfied else "NOT satisfied"
        tied = {} if self._tied is None else {"Tied origins": self._tied.describe(self.model)}
        return {
            "KKT conditions": (
                f"{verdict} (largest violation {self._max_violation:.1e}, limit {TOLERANCE:.0e})"
            ),
            "Method": method + (f"; best of {count} starts" if count > 1 else ""),
            **tied,
            "Grid": f"{len(self._bins.jumps):,} bins",
        }

    def _summary_tables(self) -> dict[str, pd.DataFrame]:
        model, jumps = self.model, self._bins.jumps
        table = {
            "from_state": labels(model, model.sources),
            "to_state": labels(model, model.targets),
            "jumps": np.count_nonzero(jumps, axis=0),
        }
        if self._expected_moves is not None:
            table["expected_moves"] = self._expected_moves.round(1)
        table["cumulative_intensity"] = jumps.sum(axis=0)
        where = ", with the intensity at the mean covariates" if len(self._effects.beta) else ""
        return {f"Transitions over the whole follow-up{where}": pd.DataFrame(table)}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CoxFit(NonparametricFit):
    """The result of `jaxmsm.fit_cox`: see `coefficients` and `predict`."""

    _title = "Proportional-hazards multi-state fit, with non-parametric baselines"


def sparse_estimate(
    jumps: np.ndarray, stays: np.ndarray, beta: np.ndarray, initial: np.ndarray
) -> Estimate:
    """Keep the bins that have a jump."""
    rows = np.flatnonzero(jumps.any(axis=1))
    return Estimate(rows, jumps[rows], stays[rows], beta, initial)


def nonparametric_result(
    panel: Panel,
    bins: Bins,
    *,
    max_violation: float,
    log_likelihood: float,
    converged: bool,
    n_iter: int,
    history: Mapping[str, Any],
    starts: Mapping[str, Any],
    options: Mapping[str, Any],
    device: str,
    lone_entries: np.ndarray,
    expected_moves: np.ndarray,
    tied: TiedOrigins | None = None,
    notes: Sequence[str] = (),
    counts: Mapping[str, int] | None = None,
    warnings: Sequence[str] = (),
    design: Design | None = None,
    effects: Effects | None = None,
) -> NonparametricFit:
    """Assemble what a solver reached into a fit, a `CoxFit` if it has `effects`.

    Raises a `DataWarning` if the curves collapse under delayed entry. `warnings` are sentences
    for the summary that the estimator has already raised.
    """
    model = panel.model
    bins = Bins(**{name: frozen(array) for name, array in vars(bins).items()})
    reached = {name: np.asarray(column) for name, column in starts.items()}
    sample = describe(panel, design, tuple(notes), dict(counts or {}))
    silent = cautions.unseen_states(model, sample)
    silent += cautions.rare_moves(model, expected_moves, sample)
    collapsed = cautions.collapse(panel, bins, sample)
    for sentence in collapsed:
        warn(sentence, DataWarning)
    return (NonparametricFit if effects is None else CoxFit)(
        model=model,
        log_likelihood=float(log_likelihood),
        converged=bool(converged),
        n_iter=int(n_iter),
        options=dict(options),
        device=device,
        _sample=replace(sample, notes=(*sample.notes, *silent)),
        _effects=effects or Effects.none(),
        _history={name: np.asarray(column) for name, column in history.items()},
        _warnings=(
            *panel.warnings,
            *warnings,
            *collapsed,
            *cautions.lone_entries(model, expected_moves, sample, lone_entries),
            *cautions.tiny_risk_sets(model, bins, sample),
            *cautions.long_gaps(panel, bins),
            *cautions.disagreeing_starts(reached),
        ),
        _panel=panel,
        _design=design,
        _bins=bins,
        _max_violation=float(max_violation),
        _starts=reached,
        _tied=tied,
        _expected_moves=expected_moves,
    )
