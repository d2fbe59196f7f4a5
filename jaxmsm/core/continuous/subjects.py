"""Each subject's log-likelihood for any function of time and covariates, as one pure function."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxmsm.core.continuous import forward
from jaxmsm.core.continuous.forward import Block, Incidence, Rates


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Histories:
    """Subjects' visits, cut into steps of time. `jaxmsm.prepare_continuous` makes it.

    It is a pytree, so pass it to a jitted function as an argument.

    Attributes
    ----------
    weights : array [subjects]
        ``weights @ continuous_log_likelihoods(...)`` is the log-likelihood of the study.
    subjects : tuple
        The ids, in the order of the results.
    columns : tuple of str
        The name of each entry of ``x``.
    """

    weights: Float[ArrayLike, " subjects"]
    _blocks: Block
    _incidence: Incidence
    # For each run of visits, where its chain is among those of all blocks, and whose it is.
    _place: Int[ArrayLike, " runs"]
    _subject: Int[ArrayLike, " runs"]
    subjects: tuple[Any, ...] = field(metadata={"static": True}, repr=False)
    columns: tuple[str, ...] = field(metadata={"static": True})
    # If records may be wrong: whether the matrices have each of the model's states.
    _carried: tuple[bool, ...] | None = field(metadata={"static": True}, default=None)

    def __repr__(self) -> str:
        return f"<Histories of {len(self.subjects):,} subjects>"


def at_nodes(
    function: Callable[[Array, Array], Array],
    times: Float[Array, "nodes steps"],
    columns: Float[Array, "columns #nodes steps"],
) -> Rates:
    """Map a function of one time and one row of covariates over the nodes of all steps."""
    columns = jnp.broadcast_to(columns, (len(columns), *times.shape))
    return jax.vmap(jax.vmap(function, -1, -1), (0, 1), 1)(times, columns)


def subject_log_likelihoods(
    log_intensities: Callable[[Array, Array], Array], histories: Histories, records: Array | None
) -> Float[Array, " subjects"]:
    """Run the forward algorithm block by block, and sum each subject's chains."""
    chances = None
    if records is not None:
        inside = np.flatnonzero(np.array(histories._carried))
        chances = jnp.pad(records[np.ix_(inside, inside)], ((0, 1), (0, 0)))[..., None]

    # Its work is done again for the gradient, so that the memory is that of one block.
    @jax.checkpoint
    def chains(block: Block) -> Array:
        rates = jnp.exp(at_nodes(log_intensities, *block.inputs))
        matrices = forward.block_matrices(rates, chances, block, histories._incidence)
        terms = forward.log_likelihoods(matrices, block)
        return jax.ops.segment_sum(terms, block.chain, len(terms))

    values = jax.lax.map(chains, histories._blocks).ravel()[histories._place]
    return jax.ops.segment_sum(values, histories._subject, len(histories.subjects))
