"""Give a layout as `Histories`, for the public likelihood.

That is right for any hazards, so all its blocks are of one kind.
"""

import numpy as np

from jaxmsm.arrays import Floats, Ints
from jaxmsm.core.continuous.subjects import Histories, Ids, ObservedBlock
from jaxmsm.core.padding import padded
from jaxmsm.fitting.batches import dealt
from jaxmsm.fitting.blocks import HostBlock, Layout, stacked
from jaxmsm.fitting.study import Study
from jaxmsm.process.roles import Records


def of_study(layout: Layout) -> Histories:
    study, blocks = layout.study, []
    places = np.empty(study.n_chains, dtype=np.int32)
    for number, sheet in enumerate(layout.sheets()):
        chains = sheet.chains[sheet.chains >= 0]
        places[chains] = number * len(sheet.step) + np.arange(len(chains))
        blocks.append(_observed(study, sheet))
    panel = study.panel
    return _histories(study, blocks, panel.ids, panel.weights, places[study.member], study.subject)


def in_batches(layout: Layout, size: int, rng: np.random.Generator) -> list[Histories]:
    study, panel = layout.study, layout.study.panel
    each = [(*batch[:3], _observed(study, batch.sheet)) for batch in dealt(layout, size, rng)]
    most, runs = (max(len(batch[k]) for batch in each) for k in (0, 1))
    # A run that is padding belongs to a subject past the last, and is left out of every sum.
    return [
        _histories(
            study, [block], panel.ids[subjects], padded(panel.weights[subjects], most, 0),
            padded(chain, runs, 0), padded(owner, runs, most),
        )
        for subjects, owner, chain, block in each
    ]  # fmt: skip


def _observed(study: Study, sheet: HostBlock) -> ObservedBlock:
    steps, (block, allowed, opening, *_) = sheet.steps, sheet.data
    shown = steps.shown if study.process.having(Records) else None
    return ObservedBlock(
        block, steps.times, steps.columns, allowed, opening, shown, sheet.terms.chain
    )


def _histories(
    study: Study, blocks: list[ObservedBlock], ids: np.ndarray, weights: Floats, places: np.ndarray,
    owners: Ints,
) -> Histories:  # fmt: skip
    return Histories(
        weights,
        stacked(blocks),
        study.process.space,
        places.astype(np.int32),
        owners.astype(np.int32),
        Ids(tuple(ids.tolist())),
        tuple(column.name for column in study.design.spec.columns),
    )
