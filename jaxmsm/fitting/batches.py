"""Deal a study's subjects into random batches, each in a block of one and the same shape."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from jaxmsm.arrays import Floats, Ints, spread_out
from jaxmsm.fitting import passes
from jaxmsm.fitting.blocks import HostBlock, Layout, PassKind, PlacedBlock, pack
from jaxmsm.fitting.likelihood import Likelihood

_LEAST_DEPTH, _LANES_AT_ONCE = 16, 8


class Batch(NamedTuple):
    """Some ``subjects``. Each of their runs of visits has its ``owner`` and ``chain`` here."""

    subjects: Ints
    owner: Ints
    chain: Ints
    sheet: HostBlock


def dealt(layout: Layout, size: int, rng: np.random.Generator) -> Iterator[Batch]:
    """Yield the fewest batches of at most this ``size``, which are equal to within a subject."""
    study, n = layout.study, len(layout.study.panel.ids)
    runs = np.searchsorted(study.subject, np.arange(n + 1))
    pieces = np.searchsorted(study.pieces.chain, np.arange(study.n_chains + 1))
    before = np.append(0, np.cumsum(layout.steps))
    lengths = np.diff(before[pieces])
    depth, plans = max(int(lengths.max()), _LEAST_DEPTH), []
    for subjects in map(np.sort, np.array_split(rng.permutation(n), -(-n // size))):
        owner, own_runs = _members(runs, subjects)
        chains, chain = np.unique(study.member[own_runs], return_inverse=True)
        plans.append(
            (subjects, owner, chain, chains, *np.divmod(pack(lengths[chains], depth), depth))
        )
    lanes = (max(int(lane.max()) for *_, lane, _ in plans) // _LANES_AT_ONCE + 1) * _LANES_AT_ONCE
    room = 1 << max(len(chains) for *_, chains, _, _ in plans).bit_length()
    for subjects, owner, chain, chains, lane, row in plans:
        which, own = _members(pieces, chains)
        places = ((row - before[pieces[chains]])[which] + before[own]) * lanes + lane[which]
        yield Batch(subjects, owner, chain, layout.sheet(own, places, before, (depth, lanes), room))


def _members(firsts: Ints, chosen: Ints) -> tuple[Ints, Ints]:
    """List the members of some consecutive groups: whose each is among those, and its number."""
    group, position = spread_out(firsts[chosen + 1] - firsts[chosen])
    return group, firsts[chosen][group] + position


class Weighted(NamedTuple):
    """A batch's block, with weights that make it stand for the whole study."""

    block: PlacedBlock
    weights: Floats

    @classmethod
    def each(cls, likelihood: Likelihood, size: int, rng: np.random.Generator) -> list[Self]:
        found, place = [], likelihood.layout.place
        count = -(-len(likelihood.weights) // size)
        for subjects, owner, chain, sheet in dealt(likelihood.layout, size, rng):
            weights = np.bincount(chain, likelihood.weights[subjects][owner], len(sheet.chains))
            block = PlacedBlock.of([sheet], PassKind.GENTLE, place, kept=True)
            found.append(cls(block, place.put(count * weights)))
        return found

    @np.errstate(invalid="ignore", over="ignore")
    def at(self, vector: Floats) -> tuple[float, Floats]:
        """Estimate the study's log-likelihood and its gradient."""
        block, fetch = self.block, self.block.place.fetch
        found = block.run(inputs := block.inputs(vector))
        if not (fetch(found.forward.fastest) <= block.data.space.gentle).all():
            found = replace(block, kind=PassKind.STIFF).run(inputs)
        sums = block.compute(passes.totals, vector, block.terms, self.weights, found)
        (values, gradient, _), weights = fetch((sums, self.weights))
        return float(weights @ np.where(weights > 0, values, 0.0)), gradient
