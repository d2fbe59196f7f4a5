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

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxmsm.arrays import Numeric, PyTree
from jaxmsm.core.continuous import exponential
from jaxmsm.core.continuous.magnus import halves
from jaxmsm.core.continuous.scanning import scan_all, scan_first
from jaxmsm.core.continuous.sparsity import Sparsity
from jaxmsm.core.continuous.states import StateSpace
from jaxmsm.core.operations import across_batch, times

# A hazard whose chance of staying, exp(-hazard), leaves room for the digits of other factors.
NO_UNDERFLOW = 150.0


class Block(NamedTuple):
    """A fixed number of steps: the rows of [depth, lanes], one after another.

    Attributes
    ----------
    spans
        The quadrature's weights, in units of time. Constant intensities have one node.
    first, last
        Whether the step begins its chain, and whether it ends it.
    given
        Whether the likelihood is conditional on it, as on a step before the first visit.
    unwatched
        Whether it comes before the first visit or after the last, when even a dated move is unseen.
    during
        The states that the subject may be in during the step.
    entered
        The transitions of which one ends the step, if it ends in a dated entry.
    """

    spans: Float[ArrayLike, "nodes steps"]
    first: Bool[ArrayLike, "depth lanes"]
    last: Bool[ArrayLike, " steps"]
    given: Bool[ArrayLike, " steps"]
    unwatched: Bool[ArrayLike, " steps"]
    during: Bool[ArrayLike, "states steps"]
    entered: Bool[ArrayLike, "transitions steps"]


class Chances(NamedTuple):
    """What a model says of each step, for each hidden state and move.

    A dated move is made at the last node of its ``log_rates``, which may be one more than the
    quadrature has. ``log_records`` is the log chance of what is recorded after the step.
    ``log_first`` is that of each hidden state before a step that begins a chain. ``events`` are the
    rates of anything else that would have been recorded between two visits, such as another visit.
    """

    log_rates: Float[Array, "moves nodes steps"]
    log_records: Float[Array, "hidden steps"]
    log_first: Float[Array, "hidden steps"]
    events: Float[Array, "hidden steps"] | None = None

    def split(self, parents: np.ndarray, log_rates: Numeric, log_first: Numeric) -> "Chances":
        """Give the chances in more hidden states, each a part of its ``parents`` among these.

        ``log_rates`` is [moves, nodes, steps], for all the moves of the new states. ``log_first``
        has the log of each new state's share of its parent.
        """
        events = None if self.events is None else self.events[parents]
        log_first = self.log_first[parents] + log_first
        return Chances(log_rates, self.log_records[parents], log_first, events)


class Forward(NamedTuple):
    """The forward pass at each step.

    Attributes
    ----------
    terms
        The steps' shares of the log-likelihood. Summed over a chain, they give the chain's.
    started, arrived
        The vector f at the start of the step, where it sums to 1, and f P before any record.
    filtered
        The chances of the hidden states after the step, given the chain's records so far.
    fastest
        About the largest hazard of leaving a state. Above `StateSpace.gentle`, only a ``stiff``
        pass is right.
    """

    terms: Float[Array, " steps"]
    started: Float[Array, "carried steps"]
    arrived: Float[Array, "carried steps"]
    filtered: Float[Array, "carried steps"]
    fastest: Float[Array, " steps"]


def safe_log(chances: Array) -> Array:
    """Give the log, with a derivative of 0 and not NaN where the chance is 0."""
    return jnp.where(chances == 0, -jnp.inf, jnp.log(jnp.where(chances == 0, 1.0, chances)))


def forward(
    chances: Chances,
    block: Block,
    space: StateSpace,
    stiff: bool,
    tally: Float[Array, "transitions steps"] | None = None,
    wide: bool = False,
) -> Forward:
    """Run the forward algorithm down a block.

    ``tally`` is a dummy of zeros. Each move that is made multiplies the likelihood by 1 + its
    transition's tally, so the gradient in it is the expected number of such moves. With a
    tally, the pass can be differentiated in reverse mode only.

    A ``wide`` pass makes the matrices of all steps at once, and its scan only multiplies by them.
    That is more arithmetic in far fewer operations, which suits an accelerator.
    """
    during = _rows(block.during, space.reported)
    log_rates = jnp.where(_rows(during, space.sources)[:, None], chances.log_rates, -jnp.inf)
    rates = jnp.exp(_representable(log_rates, block, space) if stiff else log_rates)
    hazards = rates[:, : np.shape(block.spans)[0]] * block.spans
    hazards = hazards[None, :, 0] if hazards.shape[1] == 1 else jnp.stack(halves(hazards))

    counted = 1.0 if tally is None else 1 + _rows(tally, space.transitions)
    # Under observation, a dated move is never made unseen. One to an end takes the subject away.
    hidden_too = jnp.asarray(block.unwatched) & ~np.isin(space.targets, space.ends)[:, None]
    unseen = counted * ~(np.array(space.dated)[:, None] & ~hidden_too)
    entering = rates[:, -1] * _rows(block.entered, space.transitions) * counted
    events, of_events = other_events(chances, block, space)
    exits = space.leaving @ hazards + events / len(hazards)
    records, of_records = _scaled(_rows(chances.log_records, space.carried))
    first, of_first = _scaled(_rows(chances.log_first, space.carried))

    stepper = _Stepper(space, stiff, wide, reverse_only=tally is not None)
    exponents = stepper.exponents(hazards, unseen, exits, events)
    scales, started, arrived, filtered = stepper.scan(block, first, exponents, entering, records)

    ending = jnp.log(jnp.where(block.last & (scales > 0), filtered.sum(axis=0), 1.0))
    terms = jnp.where(block.given, 0.0, jnp.log(scales) + of_records + of_events)
    terms += ending + jnp.where(jnp.ravel(block.first), of_first, 0.0)
    fastest = len(hazards) * _size_of_series(hazards * unseen, exits, during, space)
    return Forward(terms, started, arrived, filtered, fastest)


@dataclass(frozen=True)
class _Stepper:
    """Carries the vectors f over steps and records. The fields are as in `forward`."""

    space: StateSpace
    stiff: bool
    wide: bool
    reverse_only: bool

    @cached_property
    def _sparsity(self) -> Sparsity:
        """The cells of a step's generator. Squaring fills them all."""
        moves = self.space.leaving @ self.space.arriving.T
        return Sparsity(moves + np.eye(len(moves)) + self.stiff > 0)

    def exponents(
        self, hazards: Array, unseen: Array, exits: Array, events: Array | float
    ) -> tuple[Array, Array]:
        """Give what `carry` takes of each step: a matrix for each exponential, and what is lost."""
        leaving, rows = self.space.leaving, self._sparsity.rows
        cells = (leaving[rows] * self.space.arriving).reshape(-1, len(self.space.sources))
        moves = (cells @ (hazards * unseen)).reshape(len(hazards), *rows.shape, -1)
        if self.stiff:  # Squaring takes only the hazard of leaving the matrix altogether.
            return moves, leaving @ (hazards * (1 - unseen)) + events / len(hazards)
        matrices, shifts = exponential.uniformised(moves, exits, self._sparsity)
        return matrices, jnp.exp(-shifts.sum(axis=0))

    def carry(
        self, vectors: Array, exponents: tuple[Array, Array], takes_time: Array | bool = True
    ) -> Array:
        """Give f P."""
        count = len(exponents[0])
        terms = self.space.series_length(count)
        limit = self.space.gentle / count

        def by_series(f: Array, matrices: Array) -> tuple[Array, None]:
            return exponential.summed(self._sparsity, terms, f, matrices, self.reverse_only), None

        def by_any(f: Array, exponent: tuple[Array, Array]) -> tuple[Array, None]:
            return exponential.any_step(f, *exponent, terms, limit, takes_time), None

        if self.stiff:
            return jax.lax.scan(by_any, vectors, exponents)[0]
        return jax.lax.scan(by_series, vectors, exponents[0])[0] * exponents[1]

    def record(self, arrived: Array, undated: Array, entering: Array, records: Array) -> Array:
        """Take f P to f P diag(e), or at a dated entry to f P Q diag(e)."""
        entered = self.space.arriving @ (self.space.leaving.T @ arrived * entering)
        return (arrived * undated + entered) * records

    def scan(
        self, block: Block, first: Array, exponents: PyTree, entering: Array, records: Array
    ) -> tuple[Array, Array, Array, Array]:
        """Run down the lanes. Give each step's scale, and its three vectors as in `Forward`."""
        depth, lanes = jnp.shape(block.first)
        size = len(self.space.carried)
        undated = ~jnp.any(block.entered, 0)
        inputs = [entering, records, exponents]
        if self.wide:
            matrices = self.carry(jnp.eye(size)[:, :, None] + jnp.zeros(depth * lanes), exponents)
            inputs = [self.record(matrices, undated, entering, records)]

        @jax.jit  # So that it is traced once.
        def step(vectors: Array, marks: PyTree, row: PyTree) -> tuple[Array, tuple[Array, ...]]:
            (begins, given, undated, takes_time), (first, *inputs) = marks, row
            arrived = vectors = jnp.where(begins, first, vectors)
            if self.wide:
                reached = times(vectors, *inputs)
            else:
                arrived = self.carry(vectors, inputs[2], takes_time.any())
                reached = self.record(arrived, undated, *inputs[:2])
            # With the scales held fixed, the whole derivative is in the sum of a chain's last f.
            total = reached.sum(axis=0)
            scale = jnp.where(given, total, jax.lax.stop_gradient(total))
            filtered = reached * jnp.where(scale > 0, 1 / jnp.where(scale > 0, scale, 1.0), 0.0)
            return filtered, (total, vectors, arrived)

        def by_row(values: Numeric) -> Array:
            return jnp.reshape(values, (*values.shape[:-1], depth, lanes))

        marks = block.first, *map(by_row, (block.given, undated, jnp.any(block.during, 0)))
        rows = jax.tree.map(by_row, (first, *inputs))
        nothing = jnp.zeros((size, lanes))
        if self.reverse_only and not (self.wide or self.stiff):
            used = (np.arange(1, depth + 1)[:, None] * by_row(block.last)).max()
            filtered, others = scan_first(step, across_batch(used), nothing, marks, rows)
        else:
            filtered, others = scan_all(step, nothing, marks, rows, unroll=4 if self.wide else 1)
        started, arrived, filtered = (x.reshape(size, -1) for x in (*others[1:], filtered))
        arrived = times(started, matrices) if self.wide else arrived
        return jax.lax.stop_gradient(others[0]).ravel(), started, arrived, filtered


def _rows(values: ArrayLike, which: Sequence[int] | np.ndarray) -> Array:
    """Give these rows, or zeros for -1."""
    return jnp.pad(jnp.asarray(values), ((0, 1), (0, 0)))[np.array(which)]


def _size_of_series(unseen: Array, exits: Array, during: Array, space: StateSpace) -> Array:
    """Give the largest row sum of each step's B, among the states that the subject may be in.

    What leaves those states for good needs no terms, only a factor that must not underflow.
    """
    largest = exits.max(axis=1)
    kept = space.leaving @ (unseen * _rows(during, space.targets))
    rows = jnp.where(_rows(during, space.carried), largest[:, None] - exits + kept, 0.0).max(axis=1)
    return jnp.maximum(rows, largest * (space.gentle / NO_UNDERFLOW)).max(axis=0)


def other_events(chances: Chances, block: Block, space: StateSpace) -> tuple[Numeric, Numeric]:
    """Split the hazards of other events into each state's excess, and the part that all share.

    Give the excess, and the log chance of escaping the shared part. That part needs no series,
    which keeps the steps gentle.
    """
    if chances.events is None:
        return 0.0, 0.0
    watched = jnp.sum(block.spans, axis=0) * ~jnp.asarray(block.unwatched)
    during = jnp.asarray(block.during)[np.array(space.reported)[space.carried]]
    hazards = chances.events[space.carried] * watched
    least = jax.lax.stop_gradient(jnp.where(during, hazards, hazards.max(axis=0)).min(axis=0))
    return jnp.where(during, hazards - least, 0.0), -least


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
    log_hazards = (log_rates[:, : np.shape(block.spans)[0]] + jnp.log(block.spans + 1e-300)).max(
        axis=1
    )
    excess = jnp.maximum(log_hazards - exponential.LARGEST_LOG_HAZARD, 0.0)
    of_states = (space.leaving[:, :, None] * excess).max(axis=1)
    return log_rates - of_states[space.leaving.argmax(axis=0), None]
