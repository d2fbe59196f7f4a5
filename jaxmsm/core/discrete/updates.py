"""The M-steps of the EM algorithms of Gomon and Putter (2024), and their uniform start.

Each takes the matrices M and the gradient G of the observed log-likelihood. The expected
number of moves is ``d = M ⊙ G``, and the expected number at risk Y is d's row sum.
"""

from collections.abc import Callable

from jaxmsm.core.discrete.graph import AnyArray, Graph, namespace, ratio

Update = Callable[[AnyArray, AnyArray, Graph, AnyArray], AnyArray]


def uniform(graph: Graph, n_bins: int) -> AnyArray:
    """Jumps of ``1 / bins``, or less where that would leave a state no chance to stay."""
    xp = namespace(graph.source)
    ones = xp.ones((graph.n_transitions, n_bins))
    return ones / xp.maximum(n_bins, graph.sum_exits(ones)[graph.source] + 1)


def multinomial(matrices: AnyArray, gradient: AnyArray, graph: Graph, n: AnyArray) -> AnyArray:
    """``d / Y``, which also solves the linear system of the canonical likelihood."""
    return graph.normalised(matrices * gradient)


def multinoulli(matrices: AnyArray, gradient: AnyArray, graph: Graph, n: AnyArray) -> AnyArray:
    """``d / n``, the solution of the multinoulli likelihood's linear system."""
    return graph.with_stays(graph.split(matrices * gradient)[0] / n)


def poisson(matrices: AnyArray, gradient: AnyArray, graph: Graph, n: AnyArray) -> AnyArray:
    """The latent Poisson update, where R is the number under observation.

    It is ``(α (R - Y) + d exp(-other exits)) / R``.
    """
    expected = matrices * gradient
    jumps, moves = graph.split(matrices)[0], graph.split(expected)[0]
    at_risk = graph.sum_rows(expected)
    observed = at_risk.sum(axis=0)
    unopposed = namespace(jumps).exp(jumps - graph.sum_exits(jumps)[graph.source])
    latent = jumps * (observed - at_risk[graph.source]) + moves * unopposed
    return graph.with_stays(ratio(latent, observed))


UPDATES: dict[str, Update] = {
    "multinomial": multinomial,
    "canonical": multinomial,
    "poisson": poisson,
    "multinoulli": multinoulli,
}
