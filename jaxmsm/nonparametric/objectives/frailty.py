"""The proportional-hazards objective with a normal frailty (Gu, Zeng, Heiss and Lin 2024).

The subjects of a group share a standard normal z, which is one more covariate. Its coefficient is
the frailty's standard deviation, times any loading. A group's likelihood is an integral over z, at
the `Nodes` that continuous time uses too. So each interval stands once for each node:

1. A forward pass gives each group's log-likelihood at each node, and with that its posterior.
2. A whole pass, with the posterior as weights, gives the gradient (Fisher's identity).

The second is the E-step as before, so the solver and the certificate need no change.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int
from scipy.special import logsumexp, softmax

from jaxmsm.caching import cached_property
from jaxmsm.core.discrete.graph import Graph, ratio
from jaxmsm.core.discrete.hazards import to_hazards
from jaxmsm.core.discrete.visit_intervals import VisitIntervals
from jaxmsm.fitting.nodes import MOST_CENTRINGS, NODE_COUNTS, Nodes
from jaxmsm.nonparametric.objectives.base import JumpsPoint
from jaxmsm.nonparametric.objectives.evaluation import ByTransitionAndBin, EndVectors, Posterior
from jaxmsm.nonparametric.objectives.proportional import Covariates, CoxObjective, Swept

AtNodes = Float[np.ndarray, "nodes groups"]


class Groups(NamedTuple):
    """Who shares a frailty, and ``loads`` to mark the transitions of each of its coefficients.

    A subject counts so many times ``within`` one copy of their group. A group's weight, as in a
    replicate, is a number of independent copies.
    """

    of_subject: Int[np.ndarray, " subjects"]
    within: Float[np.ndarray, " subjects"]
    loads: Float[np.ndarray, "transitions coefficients"]

    def copies(self, weights: np.ndarray) -> Float[np.ndarray, " groups"]:
        return np.bincount(self.of_subject, weights) / np.bincount(self.of_subject, self.within)


@dataclass(eq=False, kw_only=True)
class FrailtyObjective(CoxObjective):
    """The design's last column is z, and each of its rows belongs to one group.

    A pass begins at the ``nodes``, and moves its own copy of them if they are off.
    """

    groups: Groups
    group_of_row: Int[np.ndarray, " rows"]
    copies: Float[np.ndarray, " groups"]
    nodes: Nodes

    @classmethod
    def of(
        cls,
        intervals: VisitIntervals,
        graph: Graph,
        n_bins: int,
        weights: np.ndarray,
        covariates: Covariates | None,
        groups: Groups,
        **common: Any,
    ) -> Self:
        row = intervals.visit
        if covariates is None:
            covariates, row = Covariates.none(graph), np.zeros_like(row)
        n_rows, copies = len(covariates.design), groups.copies(weights)
        pairs, pair = np.unique(
            groups.of_subject[intervals.subject] * n_rows + row, return_inverse=True
        )
        loaded = groups.loads.any(axis=1)
        of_z = np.where(loaded, covariates.n_coefficients + groups.loads.argmax(axis=1), -1)
        design = np.pad(covariates.design[pairs % n_rows], ((0, 0), (0, 1)))
        nodes = Nodes(NODE_COUNTS[0], np.zeros(copies.size), np.ones(copies.size))
        objective = cls.gather(
            intervals._replace(visit=pair),
            graph,
            n_bins,
            weights,
            Covariates(design, np.vstack([covariates.slots, of_z])),
            groups=groups,
            group_of_row=pairs // n_rows,
            copies=copies,
            nodes=nodes,
            **common,
        )
        objective.by_pattern, objective.spread[-1, -1] = False, 1.0
        return objective

    def integrated(self, point: JumpsPoint) -> tuple[float, Nodes]:
        """Give the log-likelihood at a point of this study, and the nodes that suit it best."""
        hazards = to_hazards(point.untied.matrices, self.graph)
        logs, nodes, *_ = replace(self, movable=hazards > 0)._at_nodes(hazards, point.beta)
        return float(self.copies @ logsumexp(logs, axis=0)), nodes.matched(logs - nodes.log_weights)

    @cached_property
    def _layout(self) -> tuple[Int[np.ndarray, " followed"], Int[np.ndarray, " followed"]]:
        """The node and the interval of each that a pass follows: first all the unobserved ones."""
        count, hidden = len(self.nodes.rule[0]), self.weight.size
        shapes = (count, hidden), (count, self.known_weight.size)
        unobserved, known = (np.indices(shape).reshape(2, -1) for shape in shapes)
        return np.append(unobserved[0], known[0]), np.append(unobserved[1], hidden + known[1])

    @property
    def _followed(self) -> tuple[VisitIntervals, int]:
        interval = self._layout[1]
        return self.intervals.take(interval), int(np.count_nonzero(interval < self.weight.size))

    @cached_property
    def _cell(self) -> Int[np.ndarray, " followed"]:
        """The place of each followed interval's node and group, in a flat `AtNodes`."""
        node, interval = self._layout
        return node * self.copies.size + self.group_of_row[self.intervals.visit[interval]]

    @cached_property
    def _weights(self) -> Float[np.ndarray, " followed"]:
        return np.append(self.weight, self.known_weight)[self._layout[1]]

    @cached_property
    def _at_every_node(self) -> Covariates:
        return self.covariates._replace(design=self._design[self._layout[1]])

    # At an outer node, a group's likelihood can underflow to zero.
    @np.errstate(divide="ignore", invalid="ignore")
    def _at_nodes(
        self, hazards: ByTransitionAndBin, beta: np.ndarray
    ) -> tuple[AtNodes, Nodes, Covariates, np.ndarray]:
        """Give the terms of each group's integral as logs, at nodes that suit its posterior."""
        better, covariates = self.nodes, self._at_every_node
        for _ in range(MOST_CENTRINGS):
            nodes, places = better, better.places
            covariates.design[:, -1] = places.take(self._cell)
            ratios = np.exp(covariates.log_ratios(beta))
            each = self._by_interval.log_likelihoods(hazards, ratios) * self._weights
            totals = np.bincount(self._cell, each, places.size).reshape(places.shape)
            logs = ratio(totals, self.copies)
            if not nodes.far_from(better := nodes.matched(logs)):
                break
        return logs + nodes.log_weights, nodes, covariates, ratios

    def _sweep(self, hazards: ByTransitionAndBin, beta: np.ndarray) -> Swept:
        logs, nodes, covariates, ratios = self._at_nodes(hazards, beta)
        posterior = Posterior(nodes.places, softmax(logs, axis=0))
        chances = posterior.chances.take(self._cell)
        sums = self._by_interval.sweep(hazards, ratios, self._weights * chances)
        of_nodes = chances[: len(logs) * self.weight.size]

        def mean(values: np.ndarray) -> np.ndarray:
            return (values * of_nodes).reshape(*values.shape[:-1], len(logs), -1).sum(axis=-2)

        def vectors() -> EndVectors:
            return sums.vectors()._replace(per_interval=mean)

        value = float(self.copies @ logsumexp(logs, axis=0))
        mixed = sums._replace(log_likelihood=value, vectors=vectors)
        # The outer nodes have extreme ratios, which are next to nobody's.
        return Swept(mixed, covariates, ratios[:, chances >= 1 / len(logs)], posterior)

    def _known_ratios(self, point: JumpsPoint) -> Float[np.ndarray, "transitions known"]:
        assert point.found.cox is not None and point.found.cox.posterior is not None
        places, chances = point.found.cox.posterior
        sds = np.append(point.beta, 0.0)[self.covariates.slots[-1]]
        means = (np.exp(sds[:, None, None] * places) * chances).sum(axis=1)
        return super()._known_ratios(point) * means[:, self.group_of_row[self.known.visit]]

    def _of_subjects(self, hazards: ByTransitionAndBin, beta: np.ndarray) -> np.ndarray:
        """The subjects of a group share its log-likelihood."""
        of_subject, within, _ = self.groups
        of_groups = logsumexp(self._at_nodes(hazards, beta)[0], axis=0)
        return np.asarray(of_groups / np.bincount(of_subject, within))[of_subject]
