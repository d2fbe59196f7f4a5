"""Draws of a fit's parameters, from a sampler or from the estimates' normal distribution."""

from dataclasses import dataclass
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmsm.arrays import Numeric, Unchecked
from jaxmsm.errors import ModelError
from jaxmsm.model.labels import listed
from jaxmsm.process.part import is_zero
from jaxmsm.process.process import Process
from jaxmsm.results.maximum import Maximum

_MOST_DRAWINGS, _ALL_BUT_ZERO = 100, -25.0


@dataclass(frozen=True, eq=False)
class Sampled:
    """The free parameters on their link scales, as a sampler takes them.

    ``rows`` has their positions among all the named parameters. Each named parameter has its
    ``source`` among the free ones, or -1 if it keeps its value in ``links``.
    """

    process: Process
    rows: np.ndarray
    source: np.ndarray
    links: np.ndarray

    @classmethod
    def of(cls, maximum: Maximum) -> Self:
        process, constraints = maximum.process, maximum.constraints
        # What is at zero starts from a value that is as good as zero, and has a slope.
        vector = np.where(is_zero(maximum.vector) & constraints.free, _ALL_BUT_ZERO, maximum.vector)
        links = process.on_links(constraints.solved(vector))
        groups = constraints.groups
        estimated = (process.coordinates >= 0) & ~constraints.is_fixed
        rows = np.flatnonzero(estimated)[
            np.sort(np.unique(groups[estimated], return_index=True)[1])
        ]
        if len(rows) != constraints.free.sum() or not np.isfinite(links[rows]).all():
            raise ModelError(
                "This fit's parameters cannot all be put on their link scales, as when a Weibull "
                "shape is not positive, or a constraint is on the commonest first state. Change "
                "that."
            )
        follows = np.equal.outer(groups, groups[rows]) & estimated[:, None]
        source = follows @ np.arange(1, len(rows) + 1) - 1
        return cls(process, rows, source, links)

    @property
    def names(self) -> list[str]:
        return [self.process.names[k] for k in self.rows]

    def all_links(self, free: Array) -> Array:
        return jnp.where(
            self.source >= 0, jnp.append(free, 0.0)[self.source], np.nan_to_num(self.links)
        )

    def vector(self, free: Numeric) -> Array:
        """Give the parts' values, in JAX."""
        return self.process.from_links(self.all_links(free))

    def vectors_of(self, draws: Unchecked) -> np.ndarray:
        """Take a sampler's draws to vectors of values."""
        names = self.names
        if not names:
            raise ModelError("Every parameter of this fit is fixed, so there is nothing to draw.")
        given = _in_order(draws, names, self.process.names)
        count = len(names)
        if given.ndim < 2 or given.shape[-1] != count or given.size < 2 * count:
            raise ValueError(
                f"draws must be two or more vectors of the log density, each with its {count} "
                f"parameters on the last axis, and not of shape {given.shape}."
            )
        with jax.enable_x64(True):
            vectors = np.asarray(jax.vmap(self.vector)(given.reshape(-1, count)))
        if not np.isfinite(vectors).all():
            raise ValueError("Some draws are not finite, or are outside the model. Leave them out.")
        return vectors


def _in_order(draws: Unchecked, wanted: list[str], known: list[str]) -> np.ndarray:
    """Give draws as an array [..., wanted]. Those of a table or a dict are taken by name."""
    if not (hasattr(draws, "columns") or hasattr(draws, "keys")):
        return np.asarray(draws, dtype=float)
    keys = list(draws.columns if hasattr(draws, "columns") else draws.keys())
    if hasattr(draws, "columns") and keys == [*range(len(keys))]:  # The columns have no names.
        return np.asarray(draws, dtype=float)
    if len(keys) == 1 and keys[0] not in known:  # A sampler's one name for the whole vector.
        return np.asarray(draws[keys[0]], dtype=float)
    if lacking := [name for name in wanted if keys.count(name) != 1]:
        raise ValueError(
            f"draws needs one column for each of the log density's `names`, and has none or "
            f"several for {listed(lacking, 5)}. Its columns are {listed(keys, 8)}. Rename them, or "
            "give an array in the order of those names."
        )
    return np.stack([np.asarray(draws[name], dtype=float) for name in wanted], axis=-1)


def normal_draws(maximum: Maximum, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draw vectors from the covariance. One that the model cannot have is drawn again."""
    errors, process = maximum.covariance.errors, maximum.process
    drawn = np.zeros((0, len(maximum.vector)))
    for _ in range(_MOST_DRAWINGS):
        vectors = maximum.vector + rng.normal(size=(count, errors.shape[1])) @ errors.T
        vectors = np.array([*map(maximum.constraints.solved, vectors)])
        inside = [process.revised(x, if_needed=True).within_bounds(x) for x in vectors]
        if len(drawn := np.vstack([drawn, vectors[inside]])) >= count:
            return drawn[:count]
    raise ModelError(
        'Most normal draws are outside the model\'s bounds. Leave out method="normal".'
    )
