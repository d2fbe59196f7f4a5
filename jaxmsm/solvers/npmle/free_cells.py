"""The numbering of the cells that L-BFGS may move, which its preconditioners share."""

import numpy as np
from jaxtyping import Bool, Int

from jaxmsm.core.discrete.graph import Graph


class FreeCells:
    """``jumps`` and ``stays`` give each free cell its number, and any other -1."""

    def __init__(self, free: Bool[np.ndarray, "cells bins"], graph: Graph) -> None:
        self.size, self._source = int(free.sum()), graph.source
        number = np.full(free.shape, -1)
        number[free] = np.arange(self.size)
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
