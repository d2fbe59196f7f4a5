"""What the built-in families of intensities share: a basis in time for each transition.

    log q(t) = log(crude rate) + b(t)' values

The functions b are of a size near 1 over the follow-up. So the search starts at zero, and is the
same in any unit of time. The effects of covariates are another part, which adds to this.
"""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxmsm.design.matrix import Design
from jaxmsm.model import Model
from jaxmsm.process.part import Saved
from jaxmsm.process.roles import LinearRates
from jaxmsm.storage.archive import require

# A log intensity that rises by more than this in half the follow-up is gathering into a spike.
_STEEPEST = 10.0


@dataclass(frozen=True, eq=False)
class Family(LinearRates):
    """``offsets`` has the log of each transition's crude rate."""

    place = 0

    offsets: np.ndarray

    @property
    @abstractmethod
    def used(self) -> np.ndarray:
        """Mark the functions that each transition has, [functions, transitions]."""

    @abstractmethod
    def basis(self, times: np.ndarray) -> np.ndarray:
        """Give the functions at a flat array of times, [times, functions]."""

    @cached_property
    def places(self) -> np.ndarray:
        used = self.used.T  # A transition's values are together.
        return np.where(used, np.cumsum(used).reshape(used.shape) - 1, -1).T

    @property
    def offset(self) -> np.ndarray:
        return self.offsets

    def functions(self, times: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self.basis(times)

    def basis_of(self, transition: int, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give one transition's functions at some times, and the positions of their values."""
        used = self.used[:, transition]
        return self.basis(times)[:, used], self.places[used, transition]

    def limits(self, design: Design) -> np.ndarray | float:
        return _STEEPEST

    def to_dict(self) -> Saved:
        return {"offsets": self.offsets.tolist()}

    @staticmethod
    def read_offsets(saved: Saved, model: Model) -> np.ndarray:
        offsets = np.array(saved["offsets"], dtype=float)
        require(offsets.shape == model.sources.shape and np.isfinite(offsets).all(), "offsets")
        return offsets
