"""The EM step of the default solver, which never lowers the likelihood.

Without covariates it is the multinomial M-step of Gomon and Putter (2024). With them, it treats
the moves as latent Poisson counts (Zeng, Mao and Lin 2016): each hazard becomes its expected moves
over its exposure. It leaves coefficients alone.
"""

import numpy as np

from jaxmsm.core.discrete.graph import Matrices, ratio
from jaxmsm.core.discrete.hazards import hazard_gradient, to_hazards, to_matrices
from jaxmsm.nonparametric.objectives.base import JumpsPoint


def em_matrices(point: JumpsPoint) -> Matrices:
    graph = point.graph
    if not point.beta.size:
        return graph.normalised(np.maximum(point.matrices * point.gradient, 0))
    exposure = graph.jumps(point.exposure)
    slope = hazard_gradient(point.matrices, point.reduced_gradient, graph)
    growth = np.maximum(ratio(exposure + slope, exposure), 0)
    return to_matrices(to_hazards(point.matrices, graph) * growth, graph)


def em_step(point: JumpsPoint) -> JumpsPoint:
    trial = point.moved(em_matrices(point), None if point.tie is None else point.tie.em_update())
    return trial if trial.reaches(point) else point
