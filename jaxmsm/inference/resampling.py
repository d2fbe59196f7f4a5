"""The subjects' weights in a bootstrap replicate."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from jaxmsm.arrays import Floats, Ints
from jaxmsm.errors import DataError


@dataclass(frozen=True, eq=False)
class Weights:
    """The study's weights, and how to draw others.

    If there are ``units``, those are drawn whole, and else the weights are counts of subjects.
    ``clustered`` says that the units are clusters. Each of the ``pools`` of subjects is drawn from
    by itself.
    """

    weights: Floats
    units: Ints | None
    clustered: bool
    stratum: Ints
    pools: list[Ints]

    @classmethod
    def of(cls, weights: Floats, units: Ints | None, clustered: bool, stratum: Ints) -> Self:
        pools = [np.flatnonzero(stratum == number) for number in range(stratum.max() + 1)]
        if units is not None:
            if min(np.unique(units[pool]).size for pool in pools) < 2:
                raise DataError(
                    "Some stratum has only one cluster or centre, so its curves cannot be "
                    "resampled. Merge strata, or use the fit's own standard errors."
                )
            if pd.Series(stratum).groupby(units).nunique().max() > 1:
                pools = [np.arange(weights.size)]
        return cls(weights, units, clustered, stratum, pools)

    def draw(self, rng: np.random.Generator) -> Floats:
        """Draw until every stratum has somebody, which only clusters across strata can prevent."""
        drawn = np.zeros(self.weights.size)
        while not np.bincount(self.stratum, drawn).all():
            for pool in self.pools:
                drawn[pool] = self._from(pool, rng)
        return drawn

    def _from(self, pool: Ints, rng: np.random.Generator) -> Floats:
        weights = self.weights[pool]
        if self.units is None:
            total = weights.sum()
            return rng.multinomial(max(round(total), 1), weights / total).astype(float)
        found, unit = np.unique(self.units[pool], return_inverse=True)
        # A mean of n draws from n clusters varies too little, by (n - 1) / n (Rao and Wu 1988).
        n, count = found.size, found.size - self.clustered
        return np.asarray(rng.multinomial(count, np.full(n, 1 / n))[unit] * (n / count) * weights)
