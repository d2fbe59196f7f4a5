"""Fits with spline intensities."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxmsm.prediction.tabulating import transition_columns
from jaxmsm.results.described import DescribedFit


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SmoothFit(DescribedFit):
    """The result of `jaxmsm.fit_smooth`. Its `log_likelihood` is without the penalty."""

    _kind = "smooth"
    _title = "Multi-state fit with smooth intensities"

    def smoothness(self) -> pd.DataFrame:
        """Give each baseline's penalty, and then those of `ContinuousFit.smoothness`."""
        family, maximum = self._family, self._maximum
        baselines = pd.DataFrame(
            {
                **transition_columns(self.model),
                "smoothing": np.where(
                    np.isinf(family.smoothing), np.inf, maximum.strengths[: len(family.smoothing)]
                ),
                "edf": (maximum.covariance.freedom[family.places] * family.used).sum(axis=0),
            }
        )
        if not len(terms := super().smoothness()):
            return baselines
        return pd.concat([baselines.assign(term="baseline"), terms], ignore_index=True)[
            terms.columns
        ]

    @property
    def _penalised(self) -> bool:
        return super()._penalised or bool(
            self._maximum.strengths[: len(self._family.smoothing)].any()
        )

    def _facts(self) -> dict[str, str]:
        counts = dict.fromkeys(str(knots.segments) for knots in self._family.knots)
        return super()._facts() | {"Segments": ", ".join(counts)}

    def _summary_tables(self) -> dict[str, pd.DataFrame]:
        return self._of_penalties()

    def _shape_in_words(self) -> str:
        chosen = np.isnan(self._family.smoothing).any()
        return (
            "was estimated as a smooth curve (a penalised spline), whose smoothness was "
            f"{'chosen from the data' if chosen else 'set beforehand'}."
        )
