"""Frozen results, their tables, and the file that keeps them."""

from jaxmsm.results.fit import Fit
from jaxmsm.results.nonparametric import CoxFit, NonparametricFit
from jaxmsm.results.piecewise import PiecewiseFit
from jaxmsm.results.prediction import Prediction

__all__ = ["CoxFit", "Fit", "NonparametricFit", "PiecewiseFit", "Prediction"]
