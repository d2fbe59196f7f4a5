"""Plots of tidy tables and models. Each takes and returns matplotlib axes.

A state keeps its colour in every plot, and a transition takes the colour of the state that it
enters. Labels are shown as typed.
"""

from jaxmsm.plots.curves import (
    compare,
    contrast,
    cumulative_intensities,
    intensities,
    life_expectancy,
    probabilities,
    stacked,
)
from jaxmsm.plots.diagnostics import (
    calibration,
    convergence,
    goodness_of_fit,
    kkt_residuals,
    outcome,
    prevalence,
)
from jaxmsm.plots.effects import effect, forest, frailties, proportional_test
from jaxmsm.plots.graph import diagram
from jaxmsm.plots.subjects import decoded, histories

__all__ = [
    "calibration",
    "compare",
    "contrast",
    "convergence",
    "cumulative_intensities",
    "decoded",
    "diagram",
    "effect",
    "forest",
    "frailties",
    "goodness_of_fit",
    "histories",
    "intensities",
    "kkt_residuals",
    "life_expectancy",
    "outcome",
    "prevalence",
    "probabilities",
    "proportional_test",
    "stacked",
]
