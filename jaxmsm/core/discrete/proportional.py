"""The log-likelihood under proportional hazards.

An interval with covariates x has the hazards θ · exp(β · x) in each bin, which give its matrices as
in `hazards`: the grouped-time Cox model (Prentice and Gloeckler 1978), for many states. Matrices
now differ between intervals, so nothing can be tabulated. The forward algorithm carries each
interval's vector of state probabilities through its bins. Known stays need only cumulative hazards.

`subject_log_likelihoods` has loops of a fixed length, and any derivative. The solver's pass, in
`walks`, takes the same steps, but only as many as it needs.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmsm.arrays import Numeric
from jaxmsm.core.discrete.graph import Graph
from jaxmsm.core.discrete.hazards import jump_per_hazard, to_matrices
from jaxmsm.core.discrete.visit_intervals import VisitIntervals, chains, split_known
from jaxmsm.core.padding import bucket, padded

# One array for each state or transition. XLA vectorises these far better than one stacked array.
RowList = list[Array]
_CHAINS_AT_ONCE = 128


def unseen_step(
    graph: Graph, forward: RowList, hazards: RowList, tally: RowList | None = None
) -> RowList:
    """Multiply forward vectors by a bin's matrix, in which nobody enters a dated state.

    ``tally`` has a factor of one for each transition. It changes no value, and the log-likelihood's
    gradient in it is the expected number of moves.
    """
    after, moves = list(forward), []
    for state in np.unique(graph.source):
        exits = np.flatnonzero(graph.source == state)
        total = sum(hazards[t] for t in exits)
        after[state] *= jnp.exp(-total)
        leaving = forward[state] * jump_per_hazard(total)
        moves += [(t, leaving * hazards[t]) for t in exits if graph.unseen[t]]
    for t, moved in moves:
        after[graph.target[t]] += moved if tally is None else moved * tally[t]
    return after


@jax.tree_util.register_static
class Fixed(int):
    """A whole number that is fixed when compiling."""


class SubjectIntervals(NamedTuple):
    """A study's intervals, with the unobserved ones in tables of `chains`.

    After the ``unobserved`` comes one that goes nowhere and allows every state, to fill the gaps.
    None has more bins than the ``longest``, and ``dated`` says whether any ends in a dated entry.
    """

    graph: Graph
    known: VisitIntervals
    unobserved: VisitIntervals
    tables: tuple[Int[Numeric, "chains depth"], ...]
    longest: Fixed
    dated: Fixed

    @classmethod
    def of(cls, intervals: VisitIntervals, graph: Graph) -> Self:
        known, unobserved = split_known(intervals, graph)
        tables = [padded(each, bucket(each.shape[1], 128), -1).T for each in chains(unobserved)]
        longest = Fixed(bucket(int((unobserved.right - unobserved.left).max(initial=0)), 8))
        filled = VisitIntervals(*(padded(field.T, len(field) + 1).T for field in unobserved))
        filled.end[-1] = True
        return cls(graph, known, filled, tuple(tables), longest, Fixed(intervals.exact.any()))


def subject_log_likelihoods(
    hazards: Float[Array, "transitions bins"],
    log_ratios: Float[Array, "subjects transitions"],
    study: SubjectIntervals,
) -> Float[Array, " subjects"]:
    graph = study.graph
    ratios = jnp.exp(log_ratios).T
    known, unobserved = study.known, study.unobserved

    def closing(intervals: VisitIntervals) -> Float[Array, "states intervals"]:
        """The chance of what each interval's last visit showed, from each state just before it."""
        in_last_bin = hazards[:, intervals.last_bin] * ratios[:, intervals.subject]
        direct = graph.jumps(to_matrices(in_last_bin, graph)) * intervals.end.T[graph.target]
        return jnp.where(intervals.exact, graph.sum_exits(direct), intervals.end.T)

    def cross(forward: Array, interval: tuple[VisitIntervals, Array]) -> tuple[Array, None]:
        ends, seen = interval

        def through_bin(vector: RowList, k: Array) -> tuple[RowList, None]:
            acting = jnp.where(k < ends.unseen_until, hazards[:, k] * ratios[:, ends.subject], 0.0)
            return unseen_step(graph, vector, list(acting)), None

        bins = ends.left + jnp.arange(int(study.longest))
        return jnp.stack(jax.lax.scan(through_bin, list(forward), bins)[0]) * seen, None

    @jax.checkpoint
    def of_chain(chain: Int[Array, " depth"]) -> Array:
        start = unobserved.start[chain[jnp.argmax(chain >= 0)]]
        first = jax.nn.one_hot(start, graph.n_states, dtype=float)
        return jnp.log(jax.lax.scan(cross, first, (unobserved.take(chain), seen[chain]))[0].sum())

    running = jnp.pad(hazards.cumsum(axis=1), ((0, 0), (1, 0)))
    covered = (running[:, known.unseen_until] - running[:, known.left]) * ratios[:, known.subject]
    by_state = graph.sum_exits(covered), closing(known)
    leaving, entering = (jnp.take_along_axis(part, known.start[None], 0)[0] for part in by_state)
    total = jnp.zeros(len(log_ratios)).at[known.subject].add(jnp.log(entering) - leaving)
    seen = closing(unobserved).T
    for table in study.tables:
        of_chains = jax.lax.map(of_chain, table, batch_size=_CHAINS_AT_ONCE)
        total = total.at[unobserved.subject[table[:, -1]]].add(of_chains)
    return total
