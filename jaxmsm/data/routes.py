"""Routes through another state that fit between two neighbouring visit times.

A non-parametric fit has one bin between two distinct times, and a bin allows one move. So someone
who goes from a through b to c within a bin counts as a direct move from a to c, and is missing from
the moves from a to b. Where visits are spread over time, bins are too short for that. Where they
come in waves, the direct move's jumps hold the route's too, and take on its covariates' effects.
Dated entries into c make shorter bins, but say nothing of who was in b. So they do not count as
visits here, and the intensity from b to c, whose time at risk nobody saw, is then wrong as well.

The number of such routes is estimated from the crude rates and the bins' widths. It matters once it
is as large as the sampling error of a transition's count of moves.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import expm

from jaxmsm.arrays import Bools, Floats
from jaxmsm.data.panel import Panel
from jaxmsm.data.periods import crude_counts
from jaxmsm.model import Model
from jaxmsm.model.arguments import transition_name

# However large the study, a count that is off by less than this share is taken as right.
_HARMLESS_SHARE = 0.01
# A coefficient is biased by about `errors` times the spread of its route's log hazard ratios, in
# standard errors. Up to this bias, a test at 5% rejects a true null at most 7% of the time.
_HARMLESS_BIAS = 0.4
# Bins are taken together if their widths agree to within about a tenth.
_WIDTHS_IN_A_DOUBLING = 8


@dataclass(frozen=True, eq=False)
class HiddenRoutes:
    """``counts`` has the routes within a bin, by their first move and the move that they pass for.

    ``moves`` has each transition's crude count.
    """

    model: Model
    counts: Floats
    moves: Floats

    @classmethod
    def of(cls, panel: Panel) -> Self:
        model, crude = panel.model, crude_counts(panel)
        sources = model.sources
        targets = model.targets
        size = len(model.states)
        generator = np.zeros((size, size))
        generator[sources, targets] = crude.rates
        leaving = generator.sum(axis=1)
        # An entry into an exactly observed state is seen, so no hidden route goes on from one.
        generator[model.dated] = 0
        generator -= np.diag(leaving)
        passes_for = np.equal.outer(sources, sources) & model.reachable[np.ix_(targets, targets)]
        passes_for &= ~np.eye(len(sources), dtype=bool) & ~np.isin(targets, model.dated)[:, None]

        counts = np.zeros(passes_for.shape)
        widths, time_at_risk = _time_at_risk_by_width(panel)
        for first in np.flatnonzero(passes_for.any(axis=1)):
            # One more state stands for the origin, and has no other move than this one.
            beginning = np.pad(generator, (0, 1))
            beginning[size, size] = -leaving[sources[first]]
            beginning[size, targets[first]] = crude.rates[first]
            chances = expm(beginning * widths[:, None, None])[:, size, targets]
            counts[first] = (time_at_risk[:, sources[first]] / widths) @ chances
        return cls(model, counts * passes_for, crude.moves[0])

    @property
    def errors(self) -> Floats:
        """The ``counts`` in sampling errors of the move that they pass for."""
        return self.counts / self._sampling_errors

    @property
    def _sampling_errors(self) -> Floats:
        return np.maximum(np.sqrt(self.moves + 1), _HARMLESS_SHARE * self.moves)

    @property
    def too_many(self) -> Bools:
        """Mark the direct moves whose jumps hold routes, by enough to matter."""
        return self.errors.sum(axis=0) > 1

    @property
    def unknown_at_risk(self) -> Bools:
        """Mark the dated moves that end the routes which pass for `too_many` direct moves."""
        model, marks = self.model, np.zeros(len(self.moves), dtype=bool)
        for first, direct in np.argwhere((self.counts > 0) & self.too_many):
            on_route = model.reachable[model.targets[first], model.sources]
            marks |= on_route & (model.targets == model.targets[direct])
        return marks & np.isin(model.targets, model.dated)

    @property
    def too_few(self) -> Bools:
        """Mark the moves whose jumps lack the first steps of such routes, by enough to matter."""
        return self.counts[:, self.too_many].sum(axis=1) > self._sampling_errors

    def biased(self, log_ratios: Floats, at_risk: Bools) -> Bools:
        """Mark the direct moves whose hazard ratios take on those of their routes.

        Both arguments are [visits, transitions].
        """
        model, bias = self.model, np.zeros(len(self.moves))
        for first, direct in np.argwhere(self.counts > 0):
            second = (model.sources == model.targets[first]) & (
                model.targets == model.targets[direct]
            )
            along = log_ratios[:, first] + log_ratios[:, second].sum(axis=1)
            if at_risk[:, first].any():
                bias[direct] += self.errors[first, direct] * along[at_risk[:, first]].std()
        # Where not one subject is expected to hide a route, large ratios are only noise.
        return (bias > _HARMLESS_BIAS) & (self.counts.sum(axis=0) >= 1)

    def touched(self, transitions: Bools) -> Bools:
        """Mark the direct moves that are among some transitions, or have one on a route."""
        model = self.model
        leads_on = model.reachable[np.ix_(model.targets, model.sources)]
        leads_to = model.reachable[np.ix_(model.targets, model.targets)]
        on_route = transitions[:, None] | (leads_on * transitions) @ leads_to
        return transitions | ((self.counts > 0) & on_route).any(axis=0)

    def describe(self, direct: Bools) -> str:
        """Say which routes pass for some direct moves."""
        model, each = self.model, []
        for move in np.flatnonzero(direct).tolist():
            through = model.states[model.targets[self.counts[:, move].argmax()]]
            each.append(f'{transition_name(model, move)} by way of "{through}"')
        return (
            "The visits come in waves, or their times are coarse: a subject can go "
            f"{' or '.join(each)} between two neighbouring visit times. A non-parametric fit "
            "allows one move there, and counts that as the direct one."
        )


def _time_at_risk_by_width(panel: Panel) -> tuple[Floats, Floats]:
    """Give some widths of bins, and the time in such bins by the state last seen."""
    times, place = np.unique(panel.time, return_inverse=True)
    edges = np.union1d(panel.time[~panel.exact], times[[0, -1]])
    widths, earlier = np.diff(edges), np.flatnonzero(~panel.last)
    within = np.searchsorted(edges, times[1:]) - 1
    weights = panel.weights[panel.subject[earlier]] / panel.unit_weight
    shares = panel.states[earlier].T * weights / panel.states[earlier].sum(axis=1)
    kind = np.unique(np.round(np.log2(widths) * _WIDTHS_IN_A_DOUBLING), return_inverse=True)[1]
    by_state = []
    for share in shares:
        changes = np.bincount(place[earlier], share, len(times))
        changes -= np.bincount(place[earlier + 1], share, len(times))
        by_state.append(np.bincount(kind[within], np.cumsum(changes)[:-1] * np.diff(times)))
    return np.bincount(kind, widths) / np.bincount(kind), np.transpose(by_state)
