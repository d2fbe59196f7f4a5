"""Each subject's log-likelihood for any function of time and covariates, as one pure function.

It runs `forward`, as the fits do, in the form that is right for hazards of any size.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxmsm.core.continuous.forward import Block, Chances, forward, safe_log
from jaxmsm.core.continuous.states import StateSpace


class ObservedBlock(NamedTuple):
    """A block of steps, with all that the data say of them.

    ``times`` and ``columns`` are the arguments of the intensities. ``allowed`` and ``opening`` are
    the states that the subject may be in after each step, and before it. ``shown`` is the record
    after it, or every state if that cannot be wrong. ``chain`` numbers the block's chains.
    """

    block: Block
    times: Float[ArrayLike, "nodes steps"]
    columns: Float[ArrayLike, "columns #nodes steps"]
    allowed: Bool[ArrayLike, "states steps"]
    opening: Bool[ArrayLike, "states steps"]
    shown: Bool[ArrayLike, "states steps"] | None
    chain: Int[ArrayLike, " steps"]


@dataclass(frozen=True)
class Ids:
    """The subjects' ids. All compare as equal, so that other ids compile nothing."""

    values: tuple[Any, ...] = field(compare=False)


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
    _batches: ObservedBlock
    _space: StateSpace
    # For each run of visits, where its chain is among those of all blocks, and whose it is.
    _place: Int[ArrayLike, " runs"]
    _subject: Int[ArrayLike, " runs"]
    _ids: Ids = field(metadata={"static": True})
    columns: tuple[str, ...] = field(metadata={"static": True})

    @property
    def subjects(self) -> tuple[Any, ...]:
        return self._ids.values

    def __repr__(self) -> str:
        return f"<Histories of {np.size(self.weights):,} subjects>"


def at_nodes(
    function: Callable[[Array, Array], Array],
    times: Float[ArrayLike, "nodes steps"],
    columns: Float[ArrayLike, "columns #nodes steps"],
) -> Float[Array, "transitions nodes steps"]:
    """Map a function of one time and one row of covariates over the nodes of all steps."""
    columns = jnp.broadcast_to(columns, (jnp.shape(columns)[0], *jnp.shape(times)))
    return jax.vmap(jax.vmap(function, -1, -1), (0, 1), 1)(jnp.asarray(times), columns)


def subject_log_likelihoods(
    log_intensities: Callable[[Array, Array], Array], histories: Histories, records: Array | None
) -> Float[Array, " subjects"]:
    """Run the forward algorithm block by block, and sum each subject's chains."""

    # Its work is done again for the gradient, so that the memory is that of one block.
    @jax.checkpoint
    def chains(batch: ObservedBlock) -> Array:
        allowed, opening = (jnp.where(x, 0.0, -jnp.inf) for x in (batch.allowed, batch.opening))
        if records is not None:
            allowed += safe_log(records @ jnp.asarray(batch.shown, float))
        chances = Chances(at_nodes(log_intensities, batch.times, batch.columns), allowed, opening)
        terms = forward(chances, batch.block, histories._space, stiff=True).terms
        return jax.ops.segment_sum(terms, batch.chain, len(terms))

    values = jax.lax.map(chains, histories._batches).ravel()[histories._place]
    return jax.ops.segment_sum(values, histories._subject, jnp.shape(histories.weights)[-1])
