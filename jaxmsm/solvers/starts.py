"""Where a non-parametric solver starts, other than at the uniform jumps.

The likelihood can have several local maxima, which random starts help to find.
"""

import numpy as np
from jaxtyping import Float

from jaxmsm.core.discrete.graph import Graph
from jaxmsm.core.discrete.updates import uniform

Jumps = Float[np.ndarray, "transitions bins"]


def feasible(jumps: Jumps, graph: Graph, limit: float = 1 - 1e-9) -> Jumps:
    """Scale down each state's jumps where they sum past the limit, to leave a chance to stay."""
    total = graph.sum_exits(jumps)[graph.source]
    exits = np.bincount(graph.source)[graph.source, None]
    return np.where(total > limit, jumps / np.maximum(total, limit) * exits / (exits + 1), jumps)


def unfortunate(graph: Graph, n_bins: int) -> Jumps:
    """The paper's bad start: 90% of each transition's mass in the first 10% of the bins."""
    early = max(n_bins // 10, 1)
    masses = np.where(np.arange(n_bins) < early, 0.9 / early, 0.1 / max(n_bins - early, 1))
    return feasible(np.tile(masses, (graph.n_transitions, 1)), graph)


def scattered(graph: Graph, n_bins: int, rng: np.random.Generator) -> Jumps:
    """The uniform start times log-normal noise, for each jump and for each transition."""
    noise = rng.normal(0, 1.5, (graph.n_transitions, n_bins))
    noise += rng.normal(0, 1, (graph.n_transitions, 1))
    return feasible(uniform(graph, n_bins) * np.exp(noise), graph)
