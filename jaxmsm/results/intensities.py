"""The names that an earlier manual gave to two classes."""

from jaxmsm.prediction.intensities import WithIntensities
from jaxmsm.results.continuous import ContinuousFit as FitWithIntensities

__all__ = ["FitWithIntensities", "WithIntensities"]
