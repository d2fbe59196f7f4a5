"""The log-likelihood under proportional hazards, and its gradient.

An interval with covariates x has the hazards θ · exp(β · x) in each bin, which give its matrices as
in `hazards`: the grouped-time Cox model (Prentice and Gloeckler 1978), for many states. Matrices
now differ between intervals, so nothing can be tabulated. The forward algorithm carries each
interval's vector of state probabilities through its bins, a batch of intervals at a time. Known
stays need only cumulative hazards.

`interval_log_likelihoods` has loops of a fixed length, and any derivative. `sweep` takes the same
steps, but only as many as each batch needs. JAX cannot reverse such a loop, so `sweep` runs it
backwards itself, with each step's derivative from autodiff.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmsm.arrays import Numeric, PyTree
from jaxmsm.core.discrete.batches import Batch, Chains, StaticGraph
from jaxmsm.core.discrete.hazards import jump_per_hazard, jump_per_hazard_slope
from jaxmsm.core.discrete.runs import Runs, Windows, summed_by_bin
from jaxmsm.core.operations import IN_BOUNDS, across_batch, read, write

# One array for each state or transition. XLA vectorises these far better than one stacked array.
RowList = list[Array]
BaselineHazards = Float[Array, "transitions bins"]


@jax.custom_jvp
def _stay_and_jump(total: Array) -> tuple[Array, Array]:
    """Give the chance to stay under a total hazard, and the jump for each unit of hazard."""
    stay = jnp.exp(-total)
    return stay, jump_per_hazard(total, stay)


@_stay_and_jump.defjvp
def _stay_and_jump_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    """Differentiate by formula, since autodiff of the series takes as long as the whole step."""
    (total,), (change,) = primals, tangents
    stay, jump = _stay_and_jump(total)
    return (stay, jump), (-stay * change, jump_per_hazard_slope(total, stay, jump) * change)


def _step(
    graph: StaticGraph, dated: Array | bool, forward: RowList, hazards: RowList, tally: list
) -> RowList:
    """Multiply forward vectors by a bin's matrix. Where it is ``dated``, a move must happen.

    ``tally`` has a factor of one for each transition. It changes no value, and the log-likelihood's
    gradient in it is the expected number of moves.
    """
    after, moves = list(forward), []
    for state in sorted(set(graph.source)):
        exits = np.flatnonzero(graph.source == state)
        stay, jump = _stay_and_jump(sum(hazards[t] for t in exits))
        after[state] *= stay
        moves += [(t, forward[state] * jump * hazards[t] * tally[t]) for t in exits]
    after = [jnp.where(dated, 0.0, row) for row in after]
    for t, moved in moves:
        target = graph.transitions[t][1]
        # Nobody enters an exactly observed state unseen.
        after[target] += jnp.where(dated, moved, 0.0) if graph.exact[target] else moved
    return after


def hazard_ratios(
    design: Float[Array, "*batches columns intervals"], effects: Float[Array, "columns transitions"]
) -> Float[Array, "*batches transitions intervals"]:
    """Give exp(β · x) for each transition and interval."""
    return jnp.exp((design[..., None, :] * effects[..., None]).sum(axis=-3))


def _tabulate(values: Float[Array, "rows bins"], batch: Batch) -> tuple[Array, Array]:
    """Sum values over what a step can take, and over each known stay.

    The steps' table has the bins and a zero, and then any runs and margins.
    """
    running = jnp.pad(jnp.cumsum(values, axis=1), ((0, 0), (1, 0)))

    def between(ends: Array) -> Array:
        left, right = (running.at[:, end.ravel()].get(**IN_BOUNDS) for end in ends)
        return right - left

    parts = [values, jnp.zeros((len(values), 1))]
    if batch.chains.margins is not None:
        runs = jnp.zeros_like(values).at[:, batch.run_of_bin].add(values, **IN_BOUNDS)
        parts += [runs, between(batch.chains.margins)]
    return jnp.concatenate(parts, axis=1), between(batch.stays.ends)


class _Walk(NamedTuple):
    """One batch, with the table of hazards and its intervals' hazard ratios."""

    graph: StaticGraph
    number: Array
    chains: Chains
    table: RowList
    ratios: RowList
    n_bins: int

    @classmethod
    def of(cls, batch: Batch, number: Array, table: RowList, ratios: Array, n_bins: int) -> "_Walk":
        margins = batch.chains.margins
        chains = jax.tree.map(lambda part: read(part, number), batch.chains._replace(margins=None))
        of_batch = list(read(ratios, number))
        return cls(batch.graph, number, chains._replace(margins=margins), table, of_batch, n_bins)

    def at(self, to_come: Array) -> tuple[Int[Array, " width"], Array | bool, RowList]:
        """Give the place in the table, the dated intervals and the hazards of one step.

        All intervals finish together, so the shorter ones first take steps with no hazard. A step
        is counted back from the end, as the number ``to_come`` after it.
        """
        chains = self.chains
        nothing = self.n_bins  # The place of the table's zero.
        dated: Array | bool = False
        # Dated entries take the very last step, so the other steps count from the one before it.
        back = to_come if chains.last is None else to_come - 1
        if chains.margins is None:
            place = jnp.where(back < chains.count, chains.end - 1 - back, nothing)
        else:
            # An interval takes the margin before its whole runs, the runs, and the margin after.
            width = chains.count.size
            before = 2 * nothing + 1 + 2 * width * self.number + jnp.arange(width, dtype=back.dtype)
            place = jnp.where(back == chains.count + 1, before, nothing)
            place = jnp.where(back <= chains.count, nothing + 1 + chains.end - back, place)
            place = jnp.where(back == 0, before + width, place)
        if chains.last is not None:
            dated = (back < 0) & (chains.last >= 0)
            place = jnp.where(back < 0, jnp.where(dated, chains.last, nothing), place)
        pairs = zip(self.table, self.ratios, strict=True)
        return place, dated, [row.at[place].get(**IN_BOUNDS) * ratio for row, ratio in pairs]

    def forward(self, vectors: RowList, to_come: Array) -> RowList:
        """Take the forward vectors through the step that has ``to_come`` more after it."""
        _, dated, hazards = self.at(to_come)
        return _step(self.graph, dated, vectors, hazards, [1.0] * len(hazards))

    def continued(
        self, side: int, others: Float[Array, "batches states width"], otherwise: Array
    ) -> Array:
        """Give the vector of the interval before (``side`` 0) or after (1) in the chain.

        An interval with no such neighbour gets ``otherwise``.
        """
        if self.chains.neighbours is None:
            return otherwise
        place = self.chains.neighbours[side]
        number, column = jnp.divmod(place, place.size)
        return jnp.where(place >= 0, others[number, :, column].T, otherwise)

    def first(self, ended: Array) -> Array:
        """Give the forward vectors at the left ends, from those at which all batches ``ended``."""
        start = jax.nn.one_hot(self.chains.start, len(self.graph.exact), dtype=float, axis=0)
        return self.continued(0, ended, start)


def _hazard_tables(
    hazards: BaselineHazards, batch: Batch
) -> tuple[RowList, Float[Array, "moves stays"]]:
    """The steps' hazards, and each transition's cumulative hazard in the stays that it bears on."""
    table, covered = _tabulate(hazards, batch)
    leaves = batch.graph.source[:, None] == batch.stays.state
    return list(table), jnp.where(leaves, covered, 0.0)


def _log_of_chains(ended: Array, counted: Array) -> Array:
    """Give the log-likelihood of the ``counted`` chains, from their last forward vectors."""
    return jnp.log(jnp.where(counted, ended.sum(axis=-2), 1.0))


def closes_chain(chains: Chains) -> Numeric:
    """Mark the intervals that are the last of their chain."""
    present = chains.interval >= 0
    return present if chains.neighbours is None else present & (chains.neighbours[:, 1] < 0)


def interval_log_likelihoods(
    hazards: BaselineHazards, log_ratios: Float[Array, "intervals transitions"], batch: Batch
) -> Float[Array, " intervals"]:
    """Each interval's log-likelihood. A chain's stands at its last interval."""
    chains = batch.chains
    stays = batch.stays
    table, covered = _hazard_tables(hazards, batch)
    ratios = jnp.exp(log_ratios[chains.interval]).swapaxes(1, 2)
    to_come = jnp.arange(int(batch.longest), dtype=np.int32)

    def follow(ended: Array, number: Array) -> tuple[Array, None]:
        walk = _Walk.of(batch, number, table, ratios, hazards.shape[1])

        @jax.checkpoint
        def cross(first: Array) -> Array:
            step = lambda vectors, to_come: (walk.forward(vectors, to_come), None)  # noqa: E731
            return jnp.stack(jax.lax.scan(step, list(first), to_come, reverse=True)[0])

        return write(ended, cross(walk.first(ended)) * walk.chains.seen, number), None

    numbers = jnp.arange(len(batch.steps), dtype=np.int32)
    ended = jax.lax.scan(follow, jnp.zeros(chains.seen.shape), numbers, reverse=True)[0]
    stayed = -(jnp.exp(log_ratios[stays.interval]).T * covered).sum(axis=0)
    total = jnp.zeros(len(log_ratios)).at[stays.interval].add(stayed)
    return total.at[chains.interval].add(_log_of_chains(ended, closes_chain(chains)))


class WeightedDesign(NamedTuple):
    """The covariates and the weights of the known stays, and of the intervals in chains."""

    stay_design: Float[Numeric, "columns stays"]
    stay_weight: Float[Numeric, " stays"]
    design: Float[Numeric, "batches columns width"]
    weight: Float[Numeric, "batches width"]


class Sums(NamedTuple):
    """The log-likelihood, its gradients in the hazards and the effects, and the E-step.

    ``at_risk`` has each state's number, and then each transition's, with hazard ratios.
    """

    value: Float[Array, ""]
    slope: BaselineHazards
    score: Float[Array, "columns transitions"]
    at_risk: Float[Array, "states+transitions bins"]
    moves: Float[Array, " transitions"]


class Parts(NamedTuple):
    """What a pass finds for single intervals.

    ``vectors`` has the forward vector at the left and right ends, and then the backward one.
    """

    vectors: Float[Array, "batches 4 states width"]
    stay_log_likelihoods: Float[Array, " stays"]
    chain_log_likelihoods: Float[Array, "batches width"]


class _Totals(NamedTuple):
    """What `sweep` carries from batch to batch. ``path`` is room for one batch's forward pass.

    ``inside`` has what the steps' gradient lacks inside the runs, for each unseen transition.
    """

    path: RowList
    by_step: RowList
    inside: dict[int, Windows]
    ended: Array
    vectors: Array
    by_interval: Float[Array, "batches sums transitions width"]


def _forward_backward(
    walk: _Walk,
    steps: Array,
    weight: Array,
    back: Array,
    totals: _Totals,
    runs: Runs | None,
) -> _Totals:
    """Add one batch's terms, with its backward pass only if ``back``.

    The forward pass keeps each step's vectors. The backward pass multiplies those by the backward
    vectors, which gives the gradient in each step's hazards, and adds it to the totals.
    """

    def forward(done: Array, carried: tuple[RowList, RowList]) -> tuple[RowList, RowList]:
        vectors, path = carried
        to_come = steps - 1 - done
        return walk.forward(vectors, to_come), [*map(partial(write, index=to_come), path, vectors)]

    def backward(to_come: Array, carried: tuple[PyTree, ...]) -> tuple[PyTree, ...]:
        later, at_right, by_step, inside, by_interval = carried
        place, dated, hazards = walk.at(to_come)
        vectors = [read(row, to_come) for row in path]
        step = partial(_step, walk.graph, dated)
        tally = [jnp.ones(place.size)] * len(hazards)
        earlier, slopes, moves = jax.vjp(step, vectors, hazards, tally)[1](later)
        occupancy = [*map(jnp.multiply, vectors, earlier)]
        at_risk = [occupancy[g] for g in walk.graph.source]
        terms = [*map(jnp.multiply, slopes + at_risk, walk.ratios * 2), *occupancy]
        pairs = zip(by_step, terms[: len(by_step)], strict=True)
        by_step = [row.at[place].add(term, **IN_BOUNDS) for row, term in pairs]
        by_interval = [*map(jnp.add, by_interval, [*map(jnp.multiply, slopes, hazards), *moves])]
        if runs is not None:
            span = place - walk.n_bins - 1  # The table has the bins and a zero before its runs.
            inside = runs.added(inside, span, walk.ratios, hazards, vectors, later)
        if walk.chains.last is not None:
            at_right = jax.tree.map(partial(jnp.where, to_come == 0), earlier, at_right)
        return earlier, at_right, by_step, inside, by_interval

    first = walk.first(totals.ended)
    zero = np.int32(0)
    last, path = jax.lax.fori_loop(zero, steps, forward, (list(first), totals.path))
    ended = jnp.stack(last) * walk.chains.seen
    closing = jnp.where(weight > 0, weight / ended.sum(axis=0), 0.0)
    later = list(walk.continued(1, totals.vectors[:, 2], closing) * walk.chains.seen)
    no_sums = [jnp.zeros(weight.size)] * (totals.by_interval[0].size // weight.size)
    carried = later, later, totals.by_step, totals.inside, no_sums
    earlier, at_right, *sums, by_interval_sums = jax.lax.fori_loop(
        zero, jnp.where(back, steps, 0), backward, carried
    )
    right = last if walk.chains.last is None else [row[0] for row in path]
    vectors = jnp.stack([*first, *right, *earlier, *at_right]).reshape(totals.vectors.shape[1:])
    new = (ended, vectors, jnp.stack(by_interval_sums).reshape(totals.by_interval.shape[1:]))
    return _Totals(path, *sums, *map(partial(write, index=walk.number), totals[3:], new))


def sweep(
    hazards: BaselineHazards,
    effects: Float[Array, "columns transitions"],
    who: WeightedDesign,
    batch: Batch,
    counts: bool = True,
) -> tuple[Sums, Parts]:
    """One pass over the data, in the memory of one batch's steps.

    Without ``counts`` it leaves out the E-step, whose arrays are then empty.
    """
    n_batches, n_states, width = batch.chains.seen.shape
    n_moves, n_bins = hazards.shape
    table, covered = _hazard_tables(hazards, batch)
    ratios = hazard_ratios(who.design, effects)
    # Further steps have no hazard, and further batches no weight, so batched fits can share loops.
    closing = -across_batch(-batch.used[0])
    used = across_batch(batch.used[1])
    all_steps = across_batch(batch.steps)
    runs = None if batch.spans is None else Runs.of(batch.graph, batch.spans, hazards)

    def add_batch(turn: Array, totals: _Totals) -> _Totals:
        """Go forwards through the chains' earlier intervals, and then backwards through all."""
        number = jnp.where(turn < 0, closing - 1 - turn, turn)
        walk = _Walk.of(batch, number, table, ratios, n_bins)
        steps = read(all_steps, number)
        weight = read(who.weight, number)
        return _forward_backward(walk, steps, weight, turn >= 0, totals, runs)

    # The E-step adds the numbers at risk to each step's sums, and the moves to each interval's.
    n_step_sums = 2 * n_moves + n_states if counts else n_moves
    n_interval_sums = 2 if counts else 1
    empty = _Totals(
        [jnp.zeros((int(batch.longest), width))] * n_states,
        [jnp.zeros_like(table[0])] * n_step_sums,
        {} if runs is None else runs.nothing(),
        jnp.zeros(batch.chains.seen.shape),
        jnp.zeros((n_batches, 4, n_states, width)),
        jnp.zeros((n_batches, n_interval_sums, n_moves, width)),
    )
    totals = jax.lax.fori_loop(closing - used, used, add_batch, empty)
    of_chains = _log_of_chains(totals.ended, closes_chain(batch.chains) & (who.weight > 0))

    stay_ratios = hazard_ratios(who.stay_design, effects)
    staying = (np.arange(n_states)[:, None] == batch.stays.state) * who.stay_weight
    exposed = staying[batch.graph.source] * stay_ratios
    of_stays = -(stay_ratios * covered).sum(0)
    to_bins = jax.linear_transpose(
        partial(_tabulate, batch=batch), jnp.zeros((n_step_sums, n_bins))
    )
    by_stay = jnp.concatenate([-exposed, exposed, staying])[:n_step_sums]
    (by_bin,) = to_bins((jnp.stack(totals.by_step), by_stay))
    slope = by_bin[:n_moves]
    exposure = by_bin[n_moves : 2 * n_moves]
    at_risk = by_bin[2 * n_moves :]
    for t, lacking in totals.inside.items():
        slope = slope.at[t].add(summed_by_bin(lacking))
    score = jnp.einsum("bcw,btw->ct", who.design, totals.by_interval[:, 0])
    sums = Sums(
        value=jnp.vdot(who.weight, of_chains) + who.stay_weight @ of_stays,
        slope=slope,
        score=score - who.stay_design @ (exposed * covered).T,
        at_risk=jnp.concatenate([at_risk, exposure]),
        moves=totals.by_interval[:, 1:].sum(axis=(0, 3)).ravel(),
    )
    return sums, Parts(totals.vectors, of_stays, of_chains)
