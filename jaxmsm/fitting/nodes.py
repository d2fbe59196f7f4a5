"""Where to evaluate a likelihood, to integrate it over each group's normal random effect.

It is adaptive Gauss-Hermite quadrature (Liu and Pierce 1994): the nodes are centred on the mode of
a group's posterior and scaled by its curvature, since the posterior of a large centre is narrow.
"""

from dataclasses import dataclass, field, replace
from functools import cache
from typing import Self

import jax
import numpy as np
from scipy.special import roots_hermitenorm, softmax

from jaxmsm.arrays import Numeric

NODE_COUNTS, MOST_CENTRINGS = (7, 11, 17, 27, 43, 69, 111), 30
# Nodes are off once a mode is this many scales from their centre, or a scale is off by this log.
_OFF_CENTRE, _OFF_SCALE = 0.75, 0.35


@cache
def _rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    roots, weights = roots_hermitenorm(count)
    kept = weights > 1e-11 * weights.sum()
    return roots[kept], np.log(weights[kept] / weights[kept].sum())


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Nodes:
    """So many nodes about each group's centre. The ``prior`` is a mean and a standard deviation."""

    count: int = field(metadata={"static": True})
    centres: Numeric
    scales: Numeric
    prior: tuple[Numeric, Numeric] = 0.0, 1.0

    @property
    def rule(self) -> tuple[np.ndarray, np.ndarray]:
        """The roots and the log weights for a standard normal, without those that cannot matter."""
        return _rule(self.count)

    @property
    def places(self) -> Numeric:
        """The values of the effect, [nodes, groups]."""
        return self.centres + self.scales * self.rule[0][:, None]

    @property
    def _log_prior(self) -> Numeric:
        return -(((self.places - self.prior[0]) / self.prior[1]) ** 2) / 2

    @property
    def log_weights(self) -> Numeric:
        """The integral is the sum of exp(these plus the log-likelihoods at the `places`)."""
        (roots, weights), xp = self.rule, self.scales.__array_namespace__()
        return (
            (weights + roots**2 / 2)[:, None]
            + xp.log(self.scales / self.prior[1])
            + self._log_prior
        )

    def centred(self, log_likelihoods: Numeric) -> Self:
        """Move to the top of the parabola through each log posterior's three highest nodes."""
        xp, sd = log_likelihoods.__array_namespace__(), self.prior[1]
        logs = log_likelihoods + self._log_prior
        middle = xp.clip(xp.nan_to_num(logs).argmax(axis=0), 1, len(logs) - 2)
        three = middle + np.arange(-1, 2)[:, None], np.arange(len(middle))
        places = self.places[three]
        widths = xp.diff(places, axis=0)
        before, after = xp.diff(logs[three], axis=0) / widths
        slope = (before * widths[1] + after * widths[0]) / widths.sum(axis=0)
        # A posterior is seldom wider than its prior, and a parabola says little far from its nodes.
        curvature = xp.maximum(2 * (before - after) / widths.sum(axis=0), 0.5 / sd**2)
        modes = places[1] + xp.clip(slope / curvature, -2 * sd, 2 * sd)
        return self.moved_to(modes, curvature**-0.5)

    def matched(self, log_likelihoods: np.ndarray) -> Self:
        """Move to each posterior's mean and deviation, which suits a skewed one.

        Where nearly all of a posterior is on one node, they are not known, and it is `centred`.
        """
        chances, modal = (
            softmax(log_likelihoods + self.log_weights, 0),
            self.centred(log_likelihoods),
        )
        means = (chances * self.places).sum(axis=0)
        sds = np.sqrt((chances * (self.places - means) ** 2).sum(axis=0))
        known = sds > self.scales / 2
        return self.moved_to(
            np.where(known, means, modal.centres), np.where(known, sds, modal.scales)
        )

    def moved_to(self, centres: Numeric, scales: Numeric) -> Self:
        """Move each group's nodes. Those of a group whose records are impossible stay."""
        xp = centres.__array_namespace__()
        known = xp.isfinite(centres + scales) & (scales > 0)
        return replace(
            self,
            centres=xp.where(known, centres, self.centres),
            scales=xp.where(known, scales, self.scales),
        )

    def far_from(self, other: Self, leeway: float = 1.0) -> bool:
        """Tell whether any group's nodes are too far from the other's to stand in for them."""
        shifts = np.abs(other.centres - self.centres) / self.scales
        stretches = np.abs(np.log(other.scales / self.scales))
        return bool((np.maximum(shifts / _OFF_CENTRE, stretches / _OFF_SCALE) > leeway).any())
