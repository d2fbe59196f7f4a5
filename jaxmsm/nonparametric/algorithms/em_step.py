"""The EM step of the default solver, which never lowers the likelihood.

Without covariates it is the multinomial M-step of Gomon and Putter (2024). With them, it treats
the moves as latent Poisson counts (Zeng, Mao and Lin 2016): each hazard becomes its expected moves
over its exposure. It leaves coefficients alone.
"""

from jaxmsm.core.compiling import looping_kernel
from jaxmsm.core.discrete.graph import Graph, Matrices, namespace, ratio
from jaxmsm.core.discrete.hazards import hazard_gradient, to_hazards, to_matrices
from jaxmsm.nonparametric.objectives.base import JumpsPoint
from jaxmsm.nonparametric.objectives.evaluation import JumpsEstimate, JumpsEvaluation, Setting
from jaxmsm.nonparametric.objectives.ties import TiedSlopes


def em_matrices(at: JumpsEvaluation, graph: Graph) -> Matrices:
    xp = namespace(at.matrices)
    if at.cox is None:
        return graph.normalised(xp.maximum(at.matrices * at.gradient, 0))
    exposure = graph.jumps(at.exposure)
    slope = hazard_gradient(at.matrices, at.reduced_gradient, graph)
    growth = xp.maximum(ratio(exposure + slope, exposure), 0)
    return to_matrices(to_hazards(at.matrices, graph) * growth, graph)


@looping_kernel
def em_proposal(at: JumpsEvaluation, setting: Setting) -> JumpsEstimate:
    parameters = at.parameters if at.tie is None else TiedSlopes.of(at, setting).em_update()
    return JumpsEstimate(em_matrices(at, setting.graph), parameters)


def em_step(point: JumpsPoint) -> JumpsPoint:
    trial = point.objective.at(em_proposal(point.on_device, point.objective.on_device))
    return trial if trial.reaches(point) else point
