"""The numbering of the cells that L-BFGS may move, which its preconditioners share."""

import numpy as np
from jaxtyping import Bool, Int

from jaxmsm.core.discrete.graph import Graph


class FreeCells:
    """The cells ``at`` an index. ``jumps`` and ``stays`` give their numbers, and -1 for others."""

    def __init__(self, free: Bool[np.ndarray, "cells bins"], graph: Graph) -> None:
        self.at, self._source = np.divmod(np.flatnonzero(free), free.shape[1]), graph.source
        number = np.full(free.shape, -1)
        number[self.at] = np.arange(self.at[0].size)
        self.jumps, self.stays = graph.split(number)

    def with_stays(
        self, transition: np.ndarray, bins: np.ndarray, gain: np.ndarray
    ) -> tuple[Int[np.ndarray, "2 ..."], np.ndarray]:
        """Give the cells that change when these jumps gain, and by how much.

        What a jump gains, its state's stay loses, unless that is not free.
        """
        stay = self.stays[self._source[transition], bins]
        cells = np.stack([self.jumps[transition, bins], stay.clip(0)])
        return cells, np.stack([gain, -gain * (stay >= 0)])
