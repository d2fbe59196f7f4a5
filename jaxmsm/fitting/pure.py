"""A study's log-likelihood as a pure JAX function of the values, for optimisers and samplers.

It runs the fits' own forward pass on the same blocks, and takes the chain rule inside JAX. A block
whose hazards have grown too large for the series is squared instead, so it is right at any values.
The nodes of a random effect follow each group's posterior, by a few steps from where the fit left
them.
"""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxmsm.arrays import Numeric, PyTree
from jaxmsm.core.continuous.forward import Forward, forward
from jaxmsm.core.operations import across_batch
from jaxmsm.fitting.blocks import stacked
from jaxmsm.fitting.likelihood import Likelihood
from jaxmsm.fitting.mixture import Mixed
from jaxmsm.fitting.nodes import Nodes
from jaxmsm.fitting.passes import chances_of, inputs_at
from jaxmsm.fitting.placement import OnHost, on_shards

# With more of a CPU's blocks than this, each is run again for the gradient, to bound the memory.
_BLOCKS_KEPT = 16
# The steps that centre the nodes, where each subject is a group, and where groups are larger.
_STEPS_FOR_SUBJECTS, _STEPS_FOR_CENTRES = 1, 4


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class _Groups:
    """Each chain's group and its weight within it, and the nodes where the fit left them.

    ``which`` of the kernel's inputs has the effect. The nodes are centred so many ``steps``.
    """

    group: Numeric
    within: Numeric
    nodes: Nodes
    which: int = field(metadata={"static": True})
    steps: int = field(metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class PureLikelihood:
    """``blocks`` has each block's data and terms, and each step's chain or -1.

    With a ``mesh``, they are sharded over its devices. ``wide`` is as in `forward`.
    """

    blocks: PyTree
    weights: Numeric
    groups: _Groups | None
    # For `Mixed.entry`: that likelihood, and a chain of this one for each of its chains.
    entry: "tuple[PureLikelihood, Numeric] | None"
    mesh: Mesh | None = field(metadata={"static": True})
    wide: bool = field(metadata={"static": True})

    @classmethod
    def of(cls, likelihood: Likelihood) -> Self:
        place, groups, entry = likelihood.layout.place, None, None
        each = [
            (sheet.data, sheet.terms, sheet.chains.astype(np.int32)[sheet.terms.chain])
            for sheet in likelihood.layout.sheets()
        ]
        if isinstance(place, OnHost):
            each = [(data, terms.joined(), chain) for data, terms, chain in each]
        if isinstance(mixed := likelihood, Mixed):
            alone = mixed.process.centres(mixed.study.panel) is None
            steps = _STEPS_FOR_SUBJECTS if alone else _STEPS_FOR_CENTRES
            groups = _Groups(mixed.group, mixed.within, mixed.nodes, mixed.which, steps)
            if mixed.entry is not None:
                firsts = np.unique(mixed.group, return_index=True)[1]
                entry = cls.of(mixed.entry), firsts[mixed.entry.group]
        weights, groups = place.share((likelihood.chain_weights, groups))
        return cls(place.hold(stacked(each)), weights, groups, entry, place.mesh, place.accelerated)

    def __reduce__(self) -> tuple[object, ...]:
        # JAX would unpickle its own arrays in single precision, unless float64 were on by then.
        arrays = jax.device_get((self.blocks, self.weights, self.groups))
        return type(self), (*arrays, self.entry, None, self.wide)

    def __call__(self, vector: Array) -> Array:
        return jnp.where(self.weights > 0, self.weights * self.chain_values(vector), 0.0).sum()

    def chain_values(self, vector: Array) -> Array:
        """Give each chain's log-likelihood. The chains of a group share out the group's."""
        if (groups := self.groups) is None:
            return self._given(vector, None)

        def by_group(values: Array) -> Array:
            return jax.ops.segment_sum(
                groups.within * values, groups.group, len(groups.nodes.centres)
            )

        def at(vector: Array, places: Array) -> tuple[Array, Array]:
            values = self._given(vector, places[groups.group])
            return by_group(values), values

        def centred(_: int, nodes: Nodes) -> Nodes:
            return nodes.centred(
                jax.lax.map(partial(at, jax.lax.stop_gradient(vector)), nodes.places)[0]
            )

        three = jax.lax.fori_loop(0, groups.steps, centred, replace(groups.nodes, count=3))
        nodes = replace(jax.lax.stop_gradient(three), count=groups.nodes.count)
        logs, values = jax.lax.map(jax.checkpoint(partial(at, vector)), nodes.places)
        logs += nodes.log_weights
        # A node at which the likelihood underflows has no share in the mean.
        values = jnp.where(logs[:, groups.group] == -jnp.inf, 0.0, values)
        means = (jax.nn.softmax(logs, axis=0)[:, groups.group] * values).sum(axis=0)
        short = (jax.nn.logsumexp(logs, axis=0) - by_group(means)) / by_group(jnp.ones(()))
        values = means + short[groups.group]
        if self.entry is None:
            return values
        entry, chains = self.entry
        return values.at[chains].add(-entry.chain_values(vector) / groups.within[chains])

    def _given(self, vector: Array, effects: Array | None) -> Array:
        which = None if self.groups is None else self.groups.which

        def of_block(vector: Array, effects: Array | None, block: PyTree) -> Array:
            data, terms, chain = block
            inputs = list(inputs_at.function(vector, terms))
            if effects is not None and which is not None:
                inputs[which] = inputs[which].at[-1].set(effects[chain])

            def run(stiff: bool, inputs: PyTree) -> Forward:
                chances = chances_of(inputs, data)
                return forward(chances, data.block, data.space, stiff, wide=self.wide and not stiff)

            gentle = jax.lax.stop_gradient(run(False, inputs).fastest) <= data.space.gentle
            stiff = jax.checkpoint(lambda inputs: run(True, inputs).terms)
            return jax.lax.cond(
                across_batch(~gentle.all()), stiff, lambda inputs: run(False, inputs).terms, inputs
            )

        def of_blocks(shared: PyTree, blocks: PyTree) -> Array:
            one = partial(of_block, *shared)
            many = len(blocks[-1]) > (1 if self.wide else _BLOCKS_KEPT)
            return jax.lax.map(jax.checkpoint(one) if many else one, blocks)

        run = of_blocks if self.mesh is None else on_shards(of_blocks, self.mesh)
        terms = run((vector, effects), self.blocks)
        return jax.ops.segment_sum(terms.ravel(), self.blocks[-1].ravel(), len(self.weights))
