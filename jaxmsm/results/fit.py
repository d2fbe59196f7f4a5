"""What every kind of fit has in common."""

import math
import os
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from jaxmsm.data.panel import Panel
from jaxmsm.design.matrix import Design
from jaxmsm.errors import ModelError
from jaxmsm.model import Model
from jaxmsm.model.arguments import as_level
from jaxmsm.prediction.curves import Curves
from jaxmsm.prediction.prediction import Prediction, Predictor
from jaxmsm.prediction.uncertainty import DEFAULT_LEVEL, Uncertainty
from jaxmsm.results.cautions import span
from jaxmsm.results.effects import Effects, read_effects
from jaxmsm.results.predicting import Predicting
from jaxmsm.results.replicates import Draws, Replicates, read_draws
from jaxmsm.results.sample import Sample, read_sample
from jaxmsm.results.summary import Summary, summarise
from jaxmsm.storage import archive
from jaxmsm.storage.archive import Contents, Reader

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SAVED: dict[str, Any] = {
    "log_likelihood": float,
    "converged": bool,
    "n_iter": int,
    "options": dict,
    "device": str,
}
_HISTORY = {"iteration": "i", "log_likelihood": "f", "kkt_violation": "f"}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Predicting, Predictor):
    """A fitted multi-state model.

    Attributes
    ----------
    model : Model
    log_likelihood : float
    converged : bool
        Whether the fit met its stopping criterion.
    n_iter : int
        The number of updates made.
    options : dict
        The estimator's settings.
    device : str
        Where the fit was computed.
    """

    model: Model
    log_likelihood: float
    converged: bool
    n_iter: int
    options: dict[str, Any]
    device: str
    _sample: Sample
    _effects: Effects
    _history: dict[str, np.ndarray]
    _warnings: tuple[str, ...]
    _draws: Draws | None = None
    _wald_level: float = DEFAULT_LEVEL
    # A loaded fit has neither.
    _panel: Panel | None = None
    _design: Design | None = None

    @property
    def n_subjects(self) -> int:
        """The number of subjects fitted, whatever their weights."""
        return self._sample.n_subjects

    @property
    def n_visits(self) -> int:
        """The number of visits fitted."""
        return self._sample.n_visits

    @property
    def method(self) -> str:
        """The estimator's name, such as `"npmle"` or `"piecewise"`."""
        return str(self.options.get("method", "npmle"))

    @property
    def follow_up(self) -> tuple[float, float]:
        """The times of the earliest and the last visit."""
        return self._sample.origin, self._sample.end

    @property
    def unit(self) -> str | None:
        """The unit of time, if the visits declared one."""
        return self._sample.unit

    @property
    def notes(self) -> tuple[str, ...]:
        """Sentences on what was dropped, merged or split, and on where the data say nothing."""
        return self._sample.notes

    @property
    def counts(self) -> dict[str, int]:
        """How much was dropped, merged or split, by kind."""
        return dict(self._sample.counts)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Sentences on what makes this estimate fragile, each kind once."""
        if self._draws is None:
            return self._warnings
        converged, level = self._draws.converged, self._draws.level
        warnings = list(self._warnings)
        if not converged.all():
            warnings.append(unconverged_replicates(int((~converged).sum()), len(converged)))
        if len(converged) < (needed := math.ceil(round(2 / (1 - level), 6)) - 1):
            warnings.append(
                f"{len(converged)} replicates are too few for a {100 * level:g}% interval, which "
                f"needs at least {needed}. The intervals are their range, and too narrow."
            )
        return tuple(warnings)

    @property
    def history(self) -> pd.DataFrame:
        """The `log_likelihood` and `kkt_violation` at each `iteration`."""
        return pd.DataFrame(self._history)

    @property
    def replicates(self) -> Replicates | None:
        """The tables of each bootstrap replicate, or None before `jaxmsm.bootstrap`."""
        if self._draws is None or not self._effects.has_covariates:
            return self._mean_subject.replicates
        return _CoefficientsOnly(
            self.model, self._mean_subject._curves, (), self._draws, self._effects
        )

    def coefficients(self, *, level: float | None = None) -> pd.DataFrame:
        """Give the covariates' effects, one row for each transition and term.

        Parameters
        ----------
        level : float, optional
            The intervals' confidence level: by default 0.95, or the bootstrap's.

        Returns
        -------
        DataFrame
            `from_state`, `to_state`, `term`, `estimate` (the log hazard ratio), its `std_error`,
            `hazard_ratio`, that ratio's `ci_lower` and `ci_upper`, `p_value` and `status`.
            The status is `ok`, `infinite` if the coefficient runs off, or `boundary` if the data
            do not determine it. Only an `ok` row has a standard error.
        """
        draws = None if self._draws is None else self._draws.beta
        return self._effects.table(self.model, draws, self._at_level(level)._level)

    def covariance(self) -> pd.DataFrame:
        """Give the covariance matrix of the rows of `coefficients()`, in their order."""
        draws = None if self._draws is None else self._draws.beta
        return self._effects.covariance_table(self.model, draws)

    def summary(self) -> Summary:
        """Describe the data, the fit, and what to beware of, as text."""
        return self._summary(str)

    def _summary(self, reword: Callable[[str], str]) -> Summary:
        sample = self._sample
        weight = (
            ""
            if sample.total_weight == sample.n_subjects
            else (f" of total weight {sample.total_weight:,.10g}")
        )
        facts = {"Model": ", ".join(f"{a}->{b}" for a, b in self.model.transitions)}
        if self.model.exact:
            facts["Exactly timed"] = ", ".join(map(str, self.model.exact))
        facts["Data"] = (
            f"{sample.n_subjects:,} subject{'s' * (sample.n_subjects != 1)}{weight}, "
            f"{sample.n_visits:,} visits, times {span(sample.origin, sample.end)}"
            f"{f' {sample.unit}' if sample.unit else ''}"
        )
        facts |= {name: reword(text) for name, text in sample.facts().items()}
        facts["Log-likelihood"] = f"{self.log_likelihood:.4f}"
        verdict = "yes, after" if self.converged else "NO, stopped after"
        facts["Converged"] = f"{verdict} {self.n_iter:,} iteration{'s' * (self.n_iter != 1)}"
        facts |= self._facts()
        if self._draws is not None:
            converged = self._draws.converged
            facts["Intervals"] = (
                f"{100 * self._draws.level:g}% percentile, from {len(converged):,} bootstrap "
                f"replicates ({converged.sum():,} converged)"
            )
        elif self._level != DEFAULT_LEVEL:
            facts["Intervals"] = f"{100 * self._level:g}%"
        facts["Device"] = self.device
        tables = {**self._summary_tables(), "Coefficients": self.coefficients()}
        for name, table in self._record_tables().items():
            tables[name.replace("_", " ").capitalize()] = table
        lists = {"Notes": [*map(reword, self.notes)], "Warnings": [*map(reword, self.warnings)]}
        return summarise(self._title, facts, tables, lists)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit and its intervals to a file for `jaxmsm.load`, without subjects' rows."""
        manifest = {name: getattr(self, name) for name in _SAVED} | {
            "kind": self._kind,
            "model": self.model.to_dict(),
            "warnings": self._warnings,
            "sample": asdict(self._sample),
            "level": None,
            "wald_level": self._wald_level,
        }
        contents = Contents(manifest, {"history": self._history}).joined(self._effects.contents())
        if self._draws is not None:
            contents = contents.joined(self._draws.contents())
        archive.write(Path(path).expanduser(), contents.joined(self._own_contents()))

    @classmethod
    def _read(cls, file: Reader) -> Self:
        """Invert `save`."""
        saved = file.manifest
        model = Model.from_dict(saved["model"])
        effects = read_effects(file, model)
        fit = cls(
            model=model,
            **{name: kind(saved[name]) for name, kind in _SAVED.items()},
            _sample=read_sample(saved["sample"], model),
            _effects=effects,
            _history=file.columns("history", _HISTORY),
            _warnings=tuple(map(str, saved["warnings"])),
            _wald_level=as_level(saved.get("wald_level", DEFAULT_LEVEL)),
            **cls._read_own(file, model, len(effects.beta)),
        )
        if saved["level"] is not None:
            fit = replace(fit, _draws=read_draws(file, fit._estimate, fit._n_rows, cls._signed))
        # Parts that are each well formed and do not belong together fail here, as damage.
        fit.summary()
        return fit

    def plot_coefficients(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the hazard ratios and their intervals as a forest plot."""
        from jaxmsm import plots

        if not len(self._effects.beta):
            raise ModelError(
                "This fit has no covariates with hazard ratios, so there are none to plot."
            )
        return plots.forest(self.coefficients(), self.model, ax=ax)

    def plot_convergence(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the log-likelihood and the KKT violation against the iterations."""
        from jaxmsm import plots

        return plots.convergence(self.history, ax=ax)

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}(n_subjects={self.n_subjects}, "
            f"log_likelihood={self.log_likelihood:.4f}, converged={self.converged})"
        )

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @property
    def _level(self) -> float:
        return self._wald_level if self._draws is None else self._draws.level

    def _at_level(self, level: float | None) -> Self:
        if level is None:
            return self
        draws = self._draws and replace(self._draws, level=as_level(level))
        return replace(self, _wald_level=as_level(level), _draws=draws)

    @property
    def _one_subject(self) -> float:
        return self._sample.unit_weight

    @cached_property
    def _mean_subject(self) -> Prediction:
        return self.predict()

    @property
    def _curves(self) -> Curves:
        if self._effects.has_covariates:
            raise _needs_covariates()
        return self._mean_subject._curves

    @property
    def _uncertainty(self) -> Uncertainty | None:
        return self._mean_subject._uncertainty

    @property
    def _unit(self) -> str | None:
        return self._sample.unit


class _CoefficientsOnly(Replicates):
    """The replicates of a fit with covariates, whose curves need a subject as the fit's do."""

    @property
    def _curves(self) -> Curves:
        raise _needs_covariates()


def _needs_covariates() -> ModelError:
    return ModelError(
        "This fit has covariates, so its curves differ between subjects. Call "
        "predict({name: value, ...}) and ask that for tables and plots, or predict() for a "
        "subject at the mean covariates."
    )


def unconverged_replicates(failed: int, total: int) -> str:
    """Say how many bootstrap replicates did not converge."""
    return (
        f"{failed:,} of {total:,} bootstrap replicates did not converge. They are kept in the "
        "intervals, and replicates.converged marks them. If they are many, refit with a higher "
        "max_iter."
    )


def frozen(values: Any, dtype: type = float) -> np.ndarray:
    """Give a read-only NumPy view, so that a caller cannot change a fit through an array."""
    view: np.ndarray = np.asarray(values, dtype=dtype).view()
    view.setflags(write=False)
    return view
