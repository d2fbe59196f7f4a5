"""A non-parametric fit with baselines for each stratum, made of an ordinary fit for each.

Its estimate has the strata's bins end to end, and their first states. So a replicate, and with it
a contrast, spans all of them.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd

from jaxmsm.arrays import Unchecked, end_to_end
from jaxmsm.design.strata import Strata
from jaxmsm.errors import DataError, DataWarning, ModelError, warn
from jaxmsm.model import Model
from jaxmsm.model.labels import Label, find, listed, quoted, typed
from jaxmsm.prediction.curves import Curves
from jaxmsm.prediction.mixed_curves import MixedCurves
from jaxmsm.prediction.population import row_weights
from jaxmsm.prediction.prediction import Prediction
from jaxmsm.results.effects import Effects
from jaxmsm.results.estimated import CurvesOf, Exports, SubjectValues
from jaxmsm.results.jumps_frailty import WithFrailty
from jaxmsm.results.nonparametric import CoxFit, NonparametricFit
from jaxmsm.results.replicates import Draws, Estimate, read_draws
from jaxmsm.results.saving import contents_of, read_fit
from jaxmsm.results.summary import Check, Sections
from jaxmsm.storage.archive import Contents, Reader, require

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# A stratum needs so many subjects or clusters for an interval, and so do any that make up this
# share of a mean.
LEAST_UNITS, _LARGE_SHARE = 6, 0.2


def stacked(estimates: Sequence[Estimate], places: list[slice]) -> Estimate:
    """Join the estimates of strata whose bins have these places."""
    rows = [estimate.rows + bins.start for estimate, bins in zip(estimates, places, strict=True)]
    values, stays, initial = (
        np.concatenate([getattr(estimate, name) for estimate in estimates])
        for name in ("values", "stays", "initial")
    )
    return replace(
        estimates[0], rows=np.concatenate(rows), values=values, stays=stays, initial=initial
    )


@dataclass(frozen=True, eq=False)
class StratifiedCertificate:
    """The `Certificate` of every stratum: `max_violation`, `satisfied` and `table()`."""

    max_violation: float
    satisfied: bool
    table: Callable[[], pd.DataFrame]

    def __repr__(self) -> str:
        return f"Certificate(satisfied={self.satisfied}, max_violation={self.max_violation:.2e})"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StratifiedFit(WithFrailty):
    """The result of `jaxmsm.fit` or `jaxmsm.fit_cox` with `strata`.

    `predict` takes the stratum as it takes a covariate, and the plots draw every stratum. The
    tables here have a first column that names it.
    """

    _kind = "stratified"
    _title = "Non-parametric multi-state fit, with baselines for each stratum"
    _likelihood_type = "non-parametric"

    _strata: Strata
    _fits: tuple[NonparametricFit, ...]

    @property
    def strata(self) -> dict[Label, NonparametricFit]:
        """Each stratum as a fit of its own, for `uniqueness`, `simulate` and `prevalence`."""
        return dict(zip(typed(self._strata.labels), self._each, strict=True))

    @property
    def kkt(self) -> StratifiedCertificate:
        """The certificate, which holds if that of each stratum does."""
        each = [fit.kkt for fit in self._each]
        worst = max(each, key=lambda certificate: certificate.max_violation)
        return StratifiedCertificate(
            worst.max_violation,
            worst.satisfied,
            lambda: self._by_stratum(lambda fit: fit.kkt.table()),
        )

    @property
    def starts(self) -> pd.DataFrame:
        """The outcome of each start. With coefficients, a start is one for all the strata."""
        return self._each[0].starts if self._shared else self._by_stratum(lambda fit: fit.starts)

    def jumps(self) -> pd.DataFrame:
        """Give each stratum's jumps, as `NonparametricFit.jumps` does."""
        return self._by_stratum(NonparametricFit.jumps)

    @property
    def notes(self) -> tuple[str, ...]:
        """Sentences on the whole study, and then on each stratum."""
        return self._with_those_of_strata(self._sample.notes, lambda fit: fit.notes)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Sentences on what makes this estimate fragile, with the stratum that each is of."""
        return self._with_those_of_strata(super().warnings, lambda fit: fit._warnings)

    def predict(
        self,
        values: SubjectValues | pd.DataFrame | None = None,
        *,
        weights: Unchecked = None,
        path: pd.DataFrame | None = None,
        **given: Any,
    ) -> Prediction:
        """Give the tables and plots of a subject or a population, as `Fit.predict` does.

        `values` or `path` must have the strata's column too. With neither, the strata are mixed as
        in the study. A mean over strata covers the times at which all of them were followed.
        """
        strata, fits = self._strata, self._fits
        if isinstance(values, pd.DataFrame) and path is None:
            of_row, shares = strata.of_rows(values), row_weights(values, weights)
            totals = np.bincount(of_row, shares)
            parts = {
                k: fits[k].predict(values[of_row == k], weights=shares[of_row == k], **given)
                for k in np.flatnonzero(totals).tolist()
            }
            return self._mixed(parts, totals[totals > 0])
        if values is None and path is None:
            parts = {k: fit.predict(weights=weights, **given) for k, fit in enumerate(fits)}
            return self._mixed(parts, np.array([fit._sample.total_weight for fit in fits]))
        if isinstance(path, pd.DataFrame):
            number, *others = np.unique(strata.of_rows(path)).tolist()
            if others:
                raise DataError(f"A subject stays in one stratum of {quoted(strata.column)}.")
        else:
            values = dict(values if isinstance(values, Mapping | pd.Series) else {})
            number = strata.number(values[key := strata.key_among([*values])])
            if self._effects.terms is None or not find(key, [*self._effects.terms.variables]):
                del values[key]
        part = fits[number].predict(values, weights=weights, path=path, **given)
        return self._mixed({number: part}, np.ones(1))

    def plot(self, *args: Any, ax: "Axes | None" = None, **options: Any) -> "Axes":
        """Stack the first stratum's `state_probabilities`, and draw the others' edges as lines."""
        return self._overlaid("plot", ax, *args, **options)

    def plot_transition_probabilities(
        self, *args: Any, ax: "Axes | None" = None, **options: Any
    ) -> "Axes":
        """Draw each stratum's probabilities in a kind of line of its own."""
        return self._overlaid("plot_transition_probabilities", ax, *args, **options)

    def plot_cumulative_intensities(self, *, ax: "Axes | None" = None, **options: Any) -> "Axes":
        """Draw each stratum's cumulative intensities in a kind of line of its own."""
        return self._overlaid("plot_cumulative_intensities", ax, **options)

    def _overlaid(self, plot: str, ax: Any, *args: Any, **options: Any) -> Any:
        for number, fit in enumerate(self._each):
            ax = getattr(fit, plot)(*args, ax=ax, **options | {"label": self._strata.name(number)})
        return ax

    @property
    def _shared(self) -> bool:
        """Whether the strata share coefficients, and so were fitted together."""
        return bool(self._n_parameters)

    @cached_property
    def _places(self) -> list[slice]:
        return end_to_end(len(fit.jump_array) for fit in self._fits)

    @cached_property
    def _estimate(self) -> Estimate:
        return stacked([fit._estimate for fit in self._fits], self._places)

    def _of_stratum(self, estimate: Estimate, number: int) -> Estimate:
        bins = self._places[number]
        own = slice(*estimate.rows.searchsorted([bins.start, bins.stop]))
        initial = estimate.initial.reshape(len(self._fits), -1)[number]
        rows = estimate.rows[own] - bins.start
        values, stays = estimate.values[own], estimate.stays[own]
        return replace(estimate, rows=rows, values=values, stays=stays, initial=initial)

    @cached_property
    def _each(self) -> list[NonparametricFit]:
        def completed(number: int, fit: NonparametricFit) -> NonparametricFit:
            draws = self._draws
            if draws is not None:
                estimates = tuple(self._of_stratum(each, number) for each in draws.estimates)
                draws = replace(draws, estimates=estimates)
            if self._moved is not None:
                fit = fit._moved_to(self._of_stratum(self._moved.estimate, number))
            weight = (self if self._shared else fit)._sample.total_weight
            return replace(
                fit,
                _draws=draws,
                _wald_level=self._wald_level,
                _study_weight=weight,
                _too_small=self._too_few(fit),
            )

        return [completed(number, fit) for number, fit in enumerate(self._fits)]

    def _too_few(self, stratum: NonparametricFit) -> bool:
        """Say whether a stratum has too few subjects or clusters to show how they vary."""
        sample = stratum._sample
        if self._sample.n_clusters:
            return (sample.n_clusters or 1) < LEAST_UNITS
        return (sample.n_subjects if sample.robust else sample.total_weight) < LEAST_UNITS

    def _mixed(self, parts: dict[int, Prediction], totals: np.ndarray) -> Prediction:
        """Give the mean of some strata's predictions, with the errors of the whole fit."""

        def mixing(each: list[CurvesOf]) -> CurvesOf:
            def curves_of(estimate: Estimate) -> Curves:
                own = (self._of_stratum(estimate, number) for number in parts)
                curves = tuple(make(x) for make, x in zip(each, own, strict=True))
                return MixedCurves(curves, totals / totals.sum()) if len(curves) > 1 else curves[0]

            return curves_of

        exact, quick = map(list, zip(*(part._curves_of for part in parts.values()), strict=True))
        prediction = self._prediction(mixing(exact), None if quick == exact else mixing(quick))
        notes = [note for part in parts.values() for note in part.notes]
        small = np.array([self._too_few(self._fits[number]) for number in parts])
        if prediction._uncertainty is not None and totals @ small > _LARGE_SHARE * totals.sum():
            names = listed((self._strata.name(number) for number in compress(parts, small)), 5)
            units = "clusters" if self._sample.n_clusters else "subjects"
            notes.append(
                f"There are no intervals, since {names} has fewer than {LEAST_UNITS} {units}."
            )
            warn(notes[-1], DataWarning)
            prediction._parts = prediction._curves, None, prediction._unit
        prediction.notes = tuple(
            dict.fromkeys(x.replace("whole study", "whole stratum") for x in notes)
        )
        return prediction

    def _predict_one(self, values: SubjectValues | None) -> Prediction:
        return self.predict(values)

    @property
    def _typical(self) -> tuple[Prediction, str]:
        largest = int(np.argmax([fit._sample.total_weight for fit in self._fits]))
        subject = self._mixed({largest: self._fits[largest].predict()}, np.ones(1))
        return subject, self._strata.name(largest)

    def _by_stratum(self, table_of: Callable[[NonparametricFit], pd.DataFrame]) -> pd.DataFrame:
        each = {label: table_of(fit) for label, fit in self.strata.items()}
        table = pd.concat(each, names=[self._strata.column])
        return table.reset_index(level=0, allow_duplicates=True).reset_index(drop=True)

    def _with_those_of_strata(
        self, own: tuple[str, ...], sentences_of: Callable[[NonparametricFit], Sequence[str]]
    ) -> tuple[str, ...]:
        """Name the stratum of each sentence, unless it is said of all."""
        each = [sentences_of(fit) for fit in self._fits]
        named = (
            text
            if all(text in others for others in each)
            else f"Where {self._strata.name(k)}: {text}"
            for k, sentences in enumerate(each)
            for text in sentences
        )
        return tuple(dict.fromkeys([*own, *named]))

    def _facts(self) -> dict[str, str]:
        worst = max(self._each, key=lambda fit: fit.kkt.max_violation)._facts()
        sizes = (f"{label} ({fit.n_subjects:,})" for label, fit in self.strata.items())
        facts = {"Strata": f"{self._strata.column}: {', '.join(sizes)}", **worst}
        if tied := [fit._facts()["Tied origins"] for fit in self._fits if fit._ties]:
            facts["Tied origins"] = "; ".join(dict.fromkeys(tied))
        return facts | {"Grid": f"{self._places[-1].stop:,} bins in all"}

    def _summary_tables(self) -> dict[str, pd.DataFrame]:
        (heading,) = self._fits[0]._summary_tables()
        return {heading: self._by_stratum(lambda fit: fit._summary_tables()[heading])}

    def _report_sections(self) -> Sections:
        sections = self._each[0]._report_sections()
        assert sections.check is not None
        shape = f"was estimated for each value of “{self._strata.column}”, assuming no shape."
        figures = sections.figures
        if not self._effects.ageing:
            figures += (("The probabilities in each stratum", self._plot_strata),)
        check = Check(self.kkt.satisfied, self.kkt.max_violation, sections.check.limit)
        tables = sections.tables if self._shared else ()
        return sections._replace(shape=shape, check=check, figures=figures, tables=tables)

    def _plot_strata(self, ax: "Axes") -> None:
        from jaxmsm import plots

        tables = {}
        for number, subject in enumerate(fit.predict() for fit in self._fits):
            times = np.linspace(subject._curves.start, subject._curves.end, 300)
            tables[self._strata.name(number)] = subject._to_plot(subject.state_probabilities(times))
        plots.compare(tables, self.model, ylabel="Probability", unit=self.unit, ax=ax)

    def _exports(self) -> Exports:
        tables = self._each[0]._exports()[0] | {"jumps": self.jumps()}
        asked = ["cumulative_intensities", "transition_probabilities"]
        for name in asked[: 1 if self._effects.ageing else 2]:
            tables[name] = self._by_stratum(lambda fit, name=name: getattr(fit.predict(), name)())  # type: ignore[misc]
        return tables, {"kkt_satisfied": self.kkt.satisfied}

    def _simulator(self) -> NoReturn:
        self._require_followable()
        raise ModelError(
            "A fit with strata is simulated one stratum at a time. Pass "
            f"fit.strata[{next(iter(self.strata))!r}] in its place, and likewise for the others."
        )

    @property
    def _at_maximum(self) -> bool:
        return self.kkt.satisfied

    def _read_draws(self, file: Reader) -> Draws:
        return read_draws(file, self._estimate, self._places[-1].stop, signed=False)

    def _further_contents(self) -> Contents:
        contents = Contents({"strata": self._strata._asdict()}, {})
        for number, fit in enumerate(self._fits):
            contents = contents.joined(contents_of(fit).within(f"stratum {number}"))
        return contents

    @classmethod
    def _read_further(cls, file: Reader, model: Model, effects: Effects) -> dict[str, Any]:
        saved = file.manifest["strata"]
        strata = Strata(str(saved["column"]), tuple(map(str, saved["labels"])))
        files = [file.within(f"stratum {number}") for number in range(len(strata.labels))]
        fits = [
            read_fit(CoxFit if x.manifest["kind"] == "cox" else NonparametricFit, x) for x in files
        ]
        require(fits and all(fit.model == model for fit in fits), "strata")
        return {"_strata": strata, "_fits": tuple(fits), "_frailty": fits[0]._frailty}
