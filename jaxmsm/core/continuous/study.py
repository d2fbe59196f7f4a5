"""One study as the piecewise-constant likelihood takes it, for any weights of its subjects."""

from dataclasses import dataclass

import numpy as np

from jaxmsm.core.continuous.piecewise import Layout


@dataclass(frozen=True, eq=False)
class PiecewiseStudy:
    """A panel ready to fit, with time measured in `time_unit`, the mean gap between visits.

    `members` gives, for each group of chains, the subject and the chain of every run of visits.
    `moves` and `exposure`, both [periods, transitions], are crude counts that set the starting
    values and the optimiser's scale. `reach` is the largest covariate under each coefficient.
    """

    layout: Layout
    members: tuple[tuple[np.ndarray, np.ndarray], ...]
    time_unit: float
    moves: np.ndarray
    exposure: np.ndarray
    reach: np.ndarray

    def chain_weights(self, weights: np.ndarray) -> tuple[np.ndarray, ...]:
        """Sum subjects' weights over the chains that they share."""
        return tuple(
            np.bincount(chain, weights[subject], np.shape(group.start)[0])
            for (subject, chain), group in zip(self.members, self.layout.groups, strict=True)
        )
