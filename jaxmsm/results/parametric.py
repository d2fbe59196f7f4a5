"""Fits with constant, Weibull or Gompertz intensities."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxmsm.confidence import symmetric_interval
from jaxmsm.prediction.tabulating import transition_columns
from jaxmsm.prediction.uncertainty import delta_error
from jaxmsm.process.parametric import LEAST_SHAPE, PARAMETERS
from jaxmsm.results.described import DescribedFit
from jaxmsm.results.estimated import Exports

_IN_WORDS = {
    "constant": "to be constant",
    "weibull": "to be a power of time (Weibull)",
    "gompertz": "to grow or fall exponentially (Gompertz)",
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ParametricFit(DescribedFit):
    """The result of `jaxmsm.fit_parametric`."""

    _kind = "parametric"
    _title = "Multi-state fit with parametric intensities"

    def parameters(self, *, level: float | None = None) -> pd.DataFrame:
        """Give each transition's parameters, for a subject whose terms are all zero.

        A constant intensity is `rate`, a Weibull's is ``shape * rate * (rate * t)**(shape - 1)``,
        and a Gompertz's is ``rate * exp(slope * t)``.

        Returns
        -------
        DataFrame
            `from_state`, `to_state`, `parameter`, `estimate`, `std_error`, `ci_lower`, `ci_upper`.
        """
        family = self._family
        maximum = self._maximum
        fit = self._at_level(level)
        each = [PARAMETERS[shape] for shape in family.shapes]
        transitions = np.repeat(range(len(each)), [*map(len, each)])
        names = np.concatenate(each)
        table = fit.estimates()[: len(names)].drop(columns=["name", "status"])
        # A shape that is not positive has no log, and so no value among the estimates.
        shapes = family.weibull_shapes(maximum.vector[: len(names)])
        if (falling := (names == "shape") & (shapes[transitions] <= 0)).any():
            directions, determined = maximum.covariance[:2]
            # The shapes are 1 plus a linear function of the values.
            slopes = np.array([*map(family.weibull_shapes, directions[: len(names)].T)]) - 1
            errors = delta_error(slopes.reshape(-1, len(shapes)), determined, shapes)
            interval = symmetric_interval(shapes, errors, fit._level, fit._df)
            table.loc[falling] = np.transpose([shapes, *interval])[transitions[falling]]
        keys = {
            **transition_columns(self.model, transitions),
            "parameter": names.tolist(),
        }
        return pd.DataFrame(keys).join(table)

    def _cautions(self, made: np.ndarray) -> list[str]:
        warnings, table = super()._cautions(made), self.parameters()
        table["status"] = self.estimates()["status"]
        shapes = table[table["parameter"] == "shape"]

        def named(chosen: pd.Series) -> str:
            return ", ".join(f"{x.from_state}->{x.to_state}" for x in shapes[chosen].itertuples())

        if names := named(
            (shapes["status"] != "fixed") & np.isclose(shapes["estimate"], LEAST_SHAPE)
        ):
            warnings.append(
                f"The Weibull shape of {names} is at its least, {LEAST_SHAPE}: the intensity falls "
                "too fast for a Weibull. Use a constant or a Gompertz shape for it."
            )
        if names := named((shapes["estimate"] <= 0) & (shapes["std_error"] > 0)):
            warnings.append(
                f"The intensity of {names} falls faster than any Weibull's: its shape is not "
                "positive, so it has no rate. The curves hold over the follow-up, and not from "
                "time 0. Use a Gompertz shape or fit_smooth."
            )
        return warnings

    def _by_shape(self) -> dict[str, str]:
        """Give the transitions of each shape, or "" if they all have it."""
        groups: dict[str, list[str]] = {}
        for (a, b), shape in zip(self.model.transitions, self._family.shapes, strict=True):
            groups.setdefault(shape, []).append(f"{a}->{b}")
        several = len(groups) > 1
        return {shape: f" for {', '.join(names)}" * several for shape, names in groups.items()}

    def _facts(self) -> dict[str, str]:
        shapes = "; ".join(shape + which for shape, which in self._by_shape().items())
        return super()._facts() | {"Shape": shapes}

    def _summary_tables(self) -> dict[str, pd.DataFrame]:
        per = f", with time in {self.unit}" if self.unit else ""
        where = ", where every term is zero" if len(self._effects.beta) else ""
        return {f"Parameters{per}{where}": self.parameters()}

    def _shape_in_words(self) -> str:
        parts = (_IN_WORDS[shape] + which for shape, which in self._by_shape().items())
        return f"was taken {', and '.join(parts)}."

    def _exports(self) -> Exports:
        tables, keys = super()._exports()
        return tables | {"parameters": self.parameters()}, keys
