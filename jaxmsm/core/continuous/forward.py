"""The likelihood of panel data in continuous time, by the forward algorithm.

A subject's chance of their records so far, jointly with each hidden state, is a row vector f. Each
step of time multiplies it by a transition matrix P (see `magnus`), and each visit by the chance e
of its record in each state (Kalbfleisch and Lawless 1985; Jackson 2011; Titman 2011):

    f <- f P diag(e)          at a visit
    f <- f P Q diag(e)        at a dated entry, where Q has the rates of the moves that make it

The vector is scaled to a sum of 1 after each step, and the logs of the scales add up to the
log-likelihood, so no history is long enough to underflow.

This file knows no parameter and no formula. It takes log rates and log chances, however they were
made. A *chain* is a subject's steps from one visit whose state is certain to the next such visit.
Chains are independent, and a `Block` has many, end to end in *lanes* that one scan runs down.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxmsm.core.continuous import exponential
from jaxmsm.core.continuous.magnus import halves

# The series is right to ten digits for a step with this hazard of leaving a state, in which a
# subject needs no more than this many moves. Its terms are for a step of one exponential, or two.
GENTLE, MOST_MOVES = 3.0, 2
_TERMS = {1: 22, 2: 16}


@jax.tree_util.register_static
@dataclass(frozen=True)
class StateSpace:
    """The hidden states that the vectors carry, and the moves between them.

    Attributes
    ----------
    reported
        For each hidden state, the model's state that it is reported as.
    sources, targets, transitions, dated
        For each move: its hidden states, the model's transition whose rate it has, and whether it
        is never made unseen. A dated move that ends a history has its source as its target.
    """

    reported: tuple[int, ...]
    sources: tuple[int, ...]
    targets: tuple[int, ...]
    transitions: tuple[int, ...]
    dated: tuple[bool, ...]

    @cached_property
    def cells(self) -> Float[np.ndarray, "states states moves"]:
        """Has a 1 where each move sits in a matrix."""
        cells = np.zeros((len(self.reported), len(self.reported), len(self.sources)))
        cells[self.sources, self.targets, np.arange(len(self.sources))] = 1.0
        return cells


class Block(NamedTuple):
    """A fixed number of steps: the rows of [depth, lanes], one after another.

    Attributes
    ----------
    spans
        The quadrature's weights, in units of time. Constant intensities have one node.
    first, last
        Whether the step begins its chain, and whether it ends it.
    at_risk
        The transitions out of the states that the subject may be in during the step.
    entered
        The transitions of which one ends the step, if it ends in a dated entry.
    """

    spans: Float[ArrayLike, "nodes steps"]
    first: Bool[ArrayLike, "depth lanes"]
    last: Bool[ArrayLike, " steps"]
    at_risk: Bool[ArrayLike, "transitions steps"]
    entered: Bool[ArrayLike, "transitions steps"]


class Chances(NamedTuple):
    """What a model says of each step, in the model's own states and transitions.

    ``log_records`` is the log chance of what is recorded after the step, in each state.
    ``log_first`` is that of each state, with its record, before a step that begins a chain.
    """

    log_rates: Float[Array, "transitions nodes steps"]
    log_records: Float[Array, "states steps"]
    log_first: Float[Array, "states steps"]


class Forward(NamedTuple):
    """The forward pass at each step.

    Attributes
    ----------
    terms
        Those of a chain sum to its log-likelihood.
    started, arrived
        The vector f at the start of the step, where it sums to 1, and f P before any record.
    filtered
        The chances of the hidden states after the step, given the chain's records so far.
    fastest
        The largest hazard of leaving a state. Above `GENTLE`, only a ``stiff`` pass is right.
    """

    terms: Float[Array, " steps"]
    started: Float[Array, "hidden steps"]
    arrived: Float[Array, "hidden steps"]
    filtered: Float[Array, "hidden steps"]
    fastest: Float[Array, " steps"]


def safe_log(chances: Array) -> Array:
    """Give the log, with a derivative of 0 and not NaN where the chance is 0."""
    return jnp.where(chances == 0, -jnp.inf, jnp.log(jnp.where(chances == 0, 1.0, chances)))


def forward(
    chances: Chances,
    block: Block,
    space: StateSpace,
    stiff: bool,
    lost: Float[Array, "transitions steps"] | None = None,
) -> Forward:
    """Run the forward algorithm down a block.

    ``lost`` is a dummy of zeros, which adds that multiple of each transition's rate as a loss. The
    gradient in it is minus the transition's cumulative hazard that the subject is expected to bear.
    """
    (depth, lanes), own = jnp.shape(block.first), np.array(space.transitions)
    log_rates = jnp.where(jnp.asarray(block.at_risk)[:, None], chances.log_rates, -jnp.inf)[own]
    rates = jnp.exp(_representable(log_rates, block, space) if stiff else log_rates)
    hazards = rates * block.spans
    hazards = hazards if hazards.shape[1] == 1 else jnp.stack(halves(hazards), axis=1)
    count, dated = hazards.shape[1], np.array(space.dated)
    leaving = space.cells.sum(axis=1)
    leaks = hazards * (dated[:, None] if lost is None else dated[:, None] + lost[own])[:, None]
    moves, leaks = jnp.tensordot(space.cells * ~dated, hazards, 1), jnp.tensordot(leaving, leaks, 1)
    exits = moves.sum(axis=1) + leaks
    entering = jnp.tensordot(space.cells, rates[:, -1] * jnp.asarray(block.entered)[own], 1)
    entering += np.eye(len(leaving))[:, :, None] * ~jnp.any(block.entered, axis=0)
    (records, of_records), (first, of_first) = (
        _scaled(logs[np.array(space.reported)]) for logs in chances[1:]
    )
    terms = _TERMS[count]

    def step(vectors: Array, row: tuple[Array, ...]) -> tuple[Array, tuple[Array, ...]]:
        begins, takes_time, first, moves, exits, after = row

        def exponentiate(f: Array, generator: tuple[Array, Array]) -> tuple[Array, None]:
            if stiff:
                return exponential.any_step(f, *generator, terms, GENTLE / count, takes_time), None
            return exponential.series(f, *generator, terms), None

        vectors = jnp.where(begins, first, vectors)
        arrived = jax.lax.scan(exponentiate, vectors, (moves, exits))[0]
        reached = (arrived[:, None] * after).sum(axis=0)
        # With the scales held fixed, the whole derivative is in the sum of a chain's last vector.
        scale = jax.lax.stop_gradient(reached.sum(axis=0))
        filtered = reached * jnp.where(scale > 0, 1 / scale, 0.0)
        return filtered, (scale, vectors, arrived, filtered)

    def by_row(values: Array) -> Array:
        return jnp.moveaxis(values.reshape(*values.shape[:-1], depth, lanes), -2, 0)

    generators = (by_row(jnp.moveaxis(x, -2, 0)) for x in (moves, leaks if stiff else exits))
    takes_time = by_row(jnp.asarray(block.at_risk)).any(axis=(1, 2))
    rows: Any = (block.first, takes_time, by_row(first), *generators, by_row(entering * records))
    scales, *vectors = jax.lax.scan(step, jnp.zeros((len(leaving), lanes)), rows)[1]
    started, arrived, filtered = (jnp.moveaxis(x, 0, 1).reshape(len(leaving), -1) for x in vectors)
    scales = scales.ravel()
    ending = jnp.log(jnp.where(block.last & (scales > 0), filtered.sum(axis=0), 1.0))
    constants = of_records + jnp.where(jnp.ravel(block.first), of_first, 0.0)
    fastest = count * exits.max(axis=(0, 1))
    return Forward(jnp.log(scales) + ending + constants, started, arrived, filtered, fastest)


def _scaled(logs: Array) -> tuple[Array, Array]:
    """Give each step's chances scaled to a sum of 1, and the log of their sum."""
    total = jax.nn.logsumexp(jax.lax.stop_gradient(logs), axis=0)
    total = jnp.where(total == -jnp.inf, 0.0, total)
    return jnp.exp(logs - total), total


def _representable(log_rates: Array, block: Block, space: StateSpace) -> Array:
    """Slow all of a state's exits alike, where their hazard would be above 1e28.

    The state is left at once at either speed, and for the same places. Without this an intensity
    that grows for thousands of years, as a Gompertz does, would overflow.
    """
    log_hazards = (log_rates + jnp.log(block.spans + 1e-300)).max(axis=1)
    excess = jnp.maximum(log_hazards - exponential.LARGEST_LOG_HAZARD, 0.0)
    of_states = (space.cells.sum(axis=1)[:, :, None] * excess).max(axis=1)
    return log_rates - of_states[np.array(space.sources), None]
