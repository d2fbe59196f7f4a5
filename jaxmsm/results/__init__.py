"""Frozen results, their tables, and the file that keeps them."""

from jaxmsm.prediction.prediction import Prediction
from jaxmsm.results.contrast import Contrast
from jaxmsm.results.custom import CustomFit
from jaxmsm.results.fit import Fit
from jaxmsm.results.nonparametric import CoxFit, NonparametricFit
from jaxmsm.results.parametric import ParametricFit
from jaxmsm.results.piecewise import PiecewiseFit
from jaxmsm.results.smooth import SmoothFit
from jaxmsm.results.stratified import StratifiedFit

__all__ = [
    "Contrast",
    "CoxFit",
    "CustomFit",
    "Fit",
    "NonparametricFit",
    "ParametricFit",
    "PiecewiseFit",
    "Prediction",
    "SmoothFit",
    "StratifiedFit",
]
