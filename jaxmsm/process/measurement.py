"""One column that is measured at the visits, and its distribution in each true state."""

from dataclasses import dataclass, replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxmsm.arrays import Numeric
from jaxmsm.data.panel import Panel
from jaxmsm.design.covariates import column_of, variable
from jaxmsm.design.rows import measured
from jaxmsm.design.terms import MAX_LEVELS
from jaxmsm.errors import DataError
from jaxmsm.files import cells
from jaxmsm.model.arguments import can_leave
from jaxmsm.model.distributions import Categorical, Distribution, is_built_in
from jaxmsm.model.labels import quoted, text_of, typed
from jaxmsm.problems import counted
from jaxmsm.process.links import LINKS

# A user's distribution is known again by its log density at these values, among others.
_PROBES = (-1.0, 0.0, 0.3, 0.8, 1.0, 2.0, 7.0, 50.0)
# A fitted density is drawn at so many points.
_POINTS = 201


@jax.tree_util.register_static
@dataclass(frozen=True)
class Measurement:
    """A column, its distribution, and the states in which it can be measured."""

    column: str
    distribution: Distribution
    states: tuple[int, ...]

    @classmethod
    def of(cls, panel: Panel, column: str) -> Self:
        """Read a column. An absorbing state that is never measured has no distribution."""
        there, model = measured(panel, column), panel.model
        distribution = model._distribution(column)
        given = variable(panel, column)[there]
        if len(pd.unique(given)) < 2:
            raise DataError(
                f"The outcome {quoted(column)} has fewer than two values. Leave it out."
            )
        if isinstance(distribution, Categorical):
            found = (
                given.remove_unused_categories().categories
                if isinstance(given, pd.Categorical)
                else np.unique(given)
            )
            if len(found) > MAX_LEVELS / 4:
                raise DataError(
                    f"The outcome {quoted(column)} has {len(found):,} categories. Merge them, or "
                    "give it a distribution for numbers."
                )
            distribution = replace(distribution, levels=tuple(map(text_of, found)))
        known = panel.states & (panel.states.sum(axis=1, keepdims=True) == 1)
        ends = ~can_leave(model) & known.any(axis=0) & ~known[there].any(axis=0)
        return cls(
            column,
            distribution,
            tuple(np.flatnonzero(panel.states[there].any(axis=0) & ~ends).tolist()),
        )

    @property
    def size(self) -> int:
        return len(self.states) * len(self.distribution.links)

    def natural(self, links: Numeric) -> list[Numeric]:
        """Take predictors [parameters * states, ...] to a list of parameters, in NumPy or JAX."""
        by_parameter = links.reshape(-1, len(self.states), *links.shape[1:])
        each = (LINKS[name] for name in self.distribution.links.values())
        inverses = (x.inverse if isinstance(links, np.ndarray) else x.inverse_in_jax for x in each)
        return [inverse(x) for inverse, x in zip(inverses, by_parameter, strict=True)]

    def start(self, y: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Give links that suit the values, if each visit has these ``shares`` of the states."""
        there, kinds = ~np.isnan(y), self.distribution.links.values()
        each = np.transpose(
            [self.distribution.start(y[there], shares[there, k]) for k in self.states]
        )
        return np.ravel([LINKS[kind].function(x) for kind, x in zip(kinds, each, strict=True)])

    def probe(self, links: np.ndarray) -> list[str] | None:
        """Give some values of a user's own density, with the parameters at these links."""
        if is_built_in(self.distribution):
            return None
        parameters = self.natural(links[:, None] + 0.1)
        y = np.concatenate([_PROBES, parameters[0].ravel() * 1.1, parameters[0].ravel().round()])
        with jax.enable_x64(True):
            logs = self.distribution.log_density(jnp.asarray(y), *map(jnp.asarray, parameters))
        return [repr(x) for x in np.ravel(logs).tolist()]

    def values(self, panel: Panel) -> np.ndarray:
        """Give the value at each visit, or NaN. Refuse one that the distribution cannot give."""
        column = column_of(panel, self.column)
        there = measured(panel, self.column)
        if isinstance(self.distribution, Categorical):
            codes, texts = cells.labels(column)
            places = pd.Index(self.distribution.levels).get_indexer(pd.Index(texts))
            y = np.append(places, -1.0)[codes]
        else:
            y = cells.numbers(column)[0]
        wrong = np.flatnonzero(there)[~self.distribution._possible(y[there])]
        if len(wrong):
            named = (
                f"{quoted(column.iloc[k])} in row {panel.rows[k]} (subject "
                f"{panel.ids[panel.subject[k]]})"
                for k in wrong[:3]
            )
            raise DataError(
                f"The outcome {quoted(self.column)} is {panel.model.outcomes[self.column]}, and so "
                f"{self.distribution._takes}. It is not in {counted(len(wrong), 'row')}: "
                f"{', '.join(named)}. Correct or empty those cells, or choose another distribution."
                f"{self.distribution._remedy}"
            )
        return np.where(there, y, np.nan)

    def sample(
        self, parameters: list[np.ndarray], states: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw a value for visits in some true states, whose parameters are [states, visits]."""
        at = np.flatnonzero(np.isin(states, self.states))
        y = np.full(len(states), np.nan)
        row = np.searchsorted(self.states, states[at])
        y[at] = self.distribution.sample(rng, *(x[row, at] for x in parameters))
        if not isinstance(self.distribution, Categorical):
            return y
        levels = np.array([*typed(self.distribution.levels), None], dtype=object)
        return levels[np.nan_to_num(y, nan=-1).astype(int)]

    def grid(self, y: np.ndarray) -> np.ndarray:
        """Give values at which to draw the density: whole ones, for counts and categories."""
        if self.distribution._atom_at_zero:
            positive = y[y > 0] if y.any() else np.ones(1)
            return np.append(0.0, np.linspace(positive.min(), positive.max(), _POINTS))
        counts = not (y % 1).any() and not self.distribution._possible(y[:1] + 0.5).any()
        grid = np.linspace(y.min(), y.max(), _POINTS)
        if counts or isinstance(self.distribution, Categorical):
            return np.unique(grid.round()).astype(int)
        return grid

    def as_shown(self, y: np.ndarray) -> np.ndarray | pd.Categorical:
        """Put the labels of any categories in place of their numbers."""
        if isinstance(self.distribution, Categorical):
            return pd.Categorical.from_codes(y, list(self.distribution.levels))
        return y
