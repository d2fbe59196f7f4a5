"""Fits whose intensities are jumps on the grid of visit times."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxmsm.core.discrete.kkt import TOLERANCE
from jaxmsm.design.matrix import Design
from jaxmsm.design.terms import Profile
from jaxmsm.model import Model
from jaxmsm.nonparametric.origins import Tie
from jaxmsm.prediction.curves import RiskSets
from jaxmsm.prediction.exponentials import finite_exp
from jaxmsm.prediction.frail_curves import FrailCurves
from jaxmsm.prediction.jump_errors import read_jump_errors
from jaxmsm.prediction.prediction import Prediction
from jaxmsm.prediction.step_curves import Miscounted, StepCurves, hazards_of, jumps_and_stays
from jaxmsm.prediction.tabulating import transition_columns
from jaxmsm.prediction.uncertainty import Uncertainty
from jaxmsm.process.part import Saved
from jaxmsm.results.certificate import Bins, Certificate, TiedOrigins, read_tied
from jaxmsm.results.effects import Effects
from jaxmsm.results.estimated import CurvesOf, Exports, SubjectValues
from jaxmsm.results.fit import frozen
from jaxmsm.results.jumps_frailty import WithFrailty, read_frailty
from jaxmsm.results.replicates import Draws, Estimate, read_draws
from jaxmsm.results.summary import Check, Section, Sections
from jaxmsm.simulation.sources import OfJumps, Source
from jaxmsm.storage.archive import Contents, Reader

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STARTS = {"log_likelihood": "f", "converged": "b", "n_iter": "i", "kkt_violation": "f"}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class NonparametricFit(WithFrailty):
    """The result of `jaxmsm.fit`: the tables and plots of `Fit`, with jumps and a certificate."""

    _kind = "nonparametric"
    _title = "Non-parametric multi-state fit"
    _likelihood_type = "non-parametric"

    _bins: Bins
    _max_violation: float
    _starts: dict[str, np.ndarray]
    _tied: TiedOrigins | None = None
    # Files in version 1 of the format lack the expected moves of a fit with covariates.
    _expected_moves: np.ndarray | None = None
    _miscounted: Miscounted = field(default_factory=Miscounted)
    # For a stratum: the weight of all the subjects whom its certificate is for.
    _study_weight: float | None = None
    # Whether it is a stratum with too few subjects or clusters for intervals.
    _too_small: bool = False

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
        n = self._study_weight or self._sample.total_weight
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
            expected number `at_risk` in `from_state`. Where visits come in waves, a jump is only
            the chance to be in `to_state` at the bin's end. A column `status` then says whether it
            "includes other routes", "omits those who moved on", or is "ok".
        """
        bins, model = self._bins, self.model
        rows, columns = np.nonzero(bins.jumps)
        table = pd.DataFrame(
            {
                "time": bins.times[rows + 1],
                **transition_columns(model, columns),
                "estimate": bins.jumps[rows, columns],
                "left": bins.times[rows],
                "at_risk": bins.at_risk[rows, model.sources[columns]],
            }
        )
        if not self._miscounted.too_many:
            return table
        kinds = [np.isin(columns, transitions) for transitions in self._miscounted]
        statuses = ["includes other routes", "omits those who moved on"]
        return table.assign(status=np.select(kinds, statuses, "ok").tolist())

    def plot_kkt(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw each bin's violation of the KKT conditions."""
        from jaxmsm import plots

        return plots.kkt_residuals(self.kkt.table(), self.model, unit=self.unit, ax=ax)

    @property
    def _is_stratum(self) -> bool:
        return self._study_weight is not None

    def _uncertainty_of(
        self, resampled: Uncertainty | None, curves: CurvesOf
    ) -> Uncertainty | None:
        return None if self._too_small else resampled

    @property
    def _ties(self) -> tuple[Tie, ...]:
        return () if self._tied is None else self._tied.ties

    @cached_property
    def _estimate(self) -> Estimate:
        initial = np.array(self._sample.initial)
        estimate = Estimate.of_jumps(
            self._bins.jumps, self._bins.stays, self._effects.beta, initial
        )
        return estimate if self._frailty is None else replace(estimate, others=self._frailty.sds)

    def _curves_of(self, estimate: Estimate, log_ratios: np.ndarray | float = 0.0) -> StepCurves:
        """Give an estimate's curves, with these log hazard ratios against the mean subject."""
        bins, sample = self._bins, self._sample
        jumps, stays = estimate.values, estimate.stays
        if np.any(log_ratios):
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
            unit_weight=sample.unit_weight,
            sound_start=sample.sound_start,
            ageing=self._effects.ageing,
            miscounted=self._miscounted,
            errors=self._errors,
        )

    def _over_frailty(self, curves: StepCurves, estimate: Estimate) -> StepCurves:
        """Give the curves of a population with these covariates, or those at a given frailty."""
        if (frailty := self._frailty) is None:
            return curves
        part, named = frailty.part, np.nan_to_num(frailty.named(estimate.others), nan=1.0)
        effects, weights = np.array([self._given.get(part.condition, 0.0)]), np.ones(1)
        if part.condition not in self._given:
            places, weights = part.nodes(frailty.values(estimate.others))
            effects = named[0] * places
        log_ratios = np.outer(effects, part.loads @ np.append(1, named[1:]))
        return FrailCurves.of(curves, log_ratios, weights, not self._sample.delayed_entry)

    def _predict_one(self, values: SubjectValues | None) -> Prediction:
        effects, row = self._effects, self._effects.encode(values)

        def of_subject(estimate: Estimate) -> StepCurves:
            curves = self._curves_of(estimate, effects.log_ratios(row, estimate.beta))
            return self._over_frailty(replace(curves, design=row[None, None]), estimate)

        return self._prediction(of_subject)

    def _curves_for(self, subjects: Profile) -> CurvesOf:
        rows, effects = subjects.of_each(np.zeros(1))[0], self._effects

        def of_population(estimate: Estimate) -> StepCurves:
            ratios = np.exp(np.clip(effects.log_ratios(rows, estimate.beta), -200.0, 200.0))
            curves = replace(
                self._curves_of(estimate),
                ratios=ratios,
                shares=subjects.shares,
                design=rows[:, None],
            )
            return self._over_frailty(curves, estimate)

        def along_path(estimate: Estimate) -> StepCurves:
            by_jump = subjects.of_each(self._bins.times[estimate.rows + 1])[:, 0]
            curves = self._curves_of(estimate, effects.log_ratios(by_jump, estimate.beta))
            return self._over_frailty(replace(curves, ageing={}, design=by_jump[None]), estimate)

        return of_population if subjects.changes is None else along_path

    def _with_ratios(
        self, estimate: Estimate, design: Design | None
    ) -> tuple[StepCurves, np.ndarray]:
        """Give the mean subject's curves, and the hazard ratios after each visit of a design."""
        ratios = np.ones((1, 1))
        if design is not None and len(estimate.beta):
            ratios = finite_exp(self._effects.log_ratios(design.matrix, estimate.beta))
        return self._curves_of(estimate), ratios

    def _log_ratios_of(self, subjects: Profile) -> np.ndarray:
        rows = subjects.of_each(np.zeros(1))[0]
        return np.asarray(self._effects.log_ratios(rows, self._effects.beta))

    def _simulator(self) -> Source:
        self._require_followable()
        curves = self._mean_subject._curves
        return OfJumps(self._process, np.zeros(0), self._effects.terms, curves, self._log_ratios_of)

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
            **self._assumed,
            **({"Intervals": self._by_jackknife} if self._errors else {}),
            "Grid": f"{len(self._bins.jumps):,} bins",
        }

    @property
    def _by_jackknife(self) -> str:
        return f"{100 * self._level:g}%, by the infinitesimal jackknife, since every path is known"

    def _summary_tables(self) -> dict[str, pd.DataFrame]:
        model, jumps = self.model, self._bins.jumps
        table = {
            **transition_columns(model),
            "jumps": np.count_nonzero(jumps, axis=0),
        }
        if self._expected_moves is not None:
            table["expected_moves"] = self._miscounted.withheld(self._expected_moves.round(1))
        table["cumulative_intensity"] = self._miscounted.withheld(jumps.sum(axis=0))
        where = ", with the intensity at the mean covariates" if len(self._effects.beta) else ""
        return {f"Transitions over the whole follow-up{where}": pd.DataFrame(table)}

    def _report_sections(self) -> Sections:
        shape = "was estimated without assuming any shape over time."
        if self._tied is not None:
            shape += (
                " Where nobody saw which state a dated entry came from, the possible origins were"
                f" tied: {self._tied.describe(self.model)}."
            )
        starts = self.starts
        shown = {
            "Start": starts["start"],
            "Log-likelihood": starts["log_likelihood"].map("{:.4f}".format),
            "Converged": np.where(starts["converged"], "yes", "no"),
        }
        caption = "The search began from several starting points, and the best was kept"
        table = Section("starts", "computation", caption, pd.DataFrame(shown))
        sections = Sections(
            shape,
            at_risk="expected to be in",
            check=Check(self.kkt.satisfied, self._max_violation, TOLERANCE),
            credit="The non-parametric model is that of Gomon and Putter (2024), arXiv:2409.07176.",
            tables=(table,) if len(starts) > 1 else (),
        )
        for part, fitted in self._further_parts.items():
            figures = tuple(part.figures(fitted).items())
            sections = sections._replace(
                assumptions=" ".join(self._assumed.values()), figures=figures
            )
        return sections

    def _exports(self) -> Exports:
        named = {} if self._frailty is None else {"estimates": self.estimates()}
        return {"jumps": self.jumps(), **named}, {"kkt_satisfied": self.kkt.satisfied}

    def _read_draws(self, file: Reader) -> Draws:
        return read_draws(file, self._estimate, len(self._bins.jumps), signed=False)

    @property
    def _at_maximum(self) -> bool:
        return self.kkt.satisfied

    def _further_contents(self) -> Contents:
        manifest = {
            "max_violation": self._max_violation,
            "expected_moves": self._expected_moves,
            "miscounted": self._miscounted._asdict(),
        }
        contents = Contents(manifest, {"bins": vars(self._bins), "starts": self._starts})
        if self._frailty is not None:
            contents = contents.joined(self._frailty.contents())
        if self._errors is not None:
            contents = contents.joined(self._errors().contents())
        return contents if self._tied is None else contents.joined(self._tied.contents())

    @classmethod
    def _read_further(cls, file: Reader, model: Model, effects: Effects) -> dict[str, Any]:
        times = file.times("bins/times", 2)
        by_move, by_state = (
            (len(times) - 1, len(axis)) for axis in (model.transitions, model.states)
        )
        bins = Bins(
            times,
            file.amounts("bins/jumps", *by_move),
            file.array("bins/stays", *by_state),
            file.array("bins/jump_gradient", *by_move),
            file.array("bins/stay_gradient", *by_state),
            file.array("bins/at_risk", *by_state),
        )
        errors = None
        if "jackknife" in file.manifest:
            shape = effects.slots(len(model.transitions)).shape
            n_jumps = int(bins.jumps.any(axis=1).sum())
            errors = read_jump_errors(file, n_jumps, len(model.states), shape).itself
        return {
            "_errors": errors,
            "_frailty": read_frailty(file, model, effects.terms),
            "_bins": bins,
            "_max_violation": float(file.manifest["max_violation"]),
            "_starts": file.columns("starts", _STARTS),
            "_tied": read_tied(file, model, len(bins.jumps)),
            "_expected_moves": _expected_moves(file.manifest, bins),
            "_miscounted": Miscounted(
                **{k: tuple(map(int, x)) for k, x in file.manifest.get("miscounted", {}).items()}
            ),
        }


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CoxFit(NonparametricFit):
    """The result of `jaxmsm.fit_cox`: see `coefficients`, `predict` and `frailties`."""

    _kind = "cox"
    _title = "Proportional-hazards multi-state fit, with non-parametric baselines"


def _expected_moves(saved: Saved, bins: Bins) -> np.ndarray | None:
    if saved["version"] == 1:  # Without covariates, they are the jumps times their gradients.
        return None if saved["status"] else np.einsum("kt,kt->t", bins.jumps, bins.jump_gradient)
    if saved["expected_moves"] is None:
        return None
    return np.array(saved["expected_moves"], float).reshape(bins.jumps.shape[1])
