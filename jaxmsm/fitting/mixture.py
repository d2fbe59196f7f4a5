"""The likelihood with a random effect, by quadrature over its `nodes`.

The subjects of a group share a standard normal effect z, and the group's likelihood is

    integral of L(z) phi(z) dz  =  sum over nodes k of w[k] L(z[k])

where L is the product over the group's chains. At each node the plain kernel runs. The gradient is
the posterior mean of the scores, and the information is the posterior mean of the informations less
the posterior variance of the scores (Louis 1982).

The frail are less likely to live to enter a study. If a subject's effect is normal at some time
before their first visit, L includes the chance S(z) of getting from there into the study, and the
integral is divided by that of S(z) phi(z). That is a second likelihood of the same kind.
"""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple, Self, cast

import numpy as np
from scipy.sparse import csr_array
from scipy.special import logsumexp, softmax

from jaxmsm.arrays import Numeric
from jaxmsm.data.panel import Panel
from jaxmsm.design.matrix import Design
from jaxmsm.fitting import halving, passes
from jaxmsm.fitting.blocks import Layout, PlacedBlock
from jaxmsm.fitting.likelihood import Evaluation, Likelihood
from jaxmsm.fitting.nodes import MOST_CENTRINGS, NODE_COUNTS, Nodes
from jaxmsm.fitting.passes import Pass, Which
from jaxmsm.fitting.placement import Placement
from jaxmsm.fitting.study import arrange
from jaxmsm.process.predictors import Linear
from jaxmsm.process.process import Process
from jaxmsm.process.roles import RandomEffect

# With fewer groups than this for each value, their scores say too little of the information.
_GROUPS_A_VALUE = 10


class _AtNode(Likelihood):
    """The plain likelihood, where each chain's effect and weight are given."""

    def __init__(self, mixed: "Mixed", effects: np.ndarray, chain_weights: np.ndarray) -> None:
        vars(self).update(vars(mixed))
        self.effects = effects
        self.chain_weights = chain_weights
        self.which = mixed.which

    def blocks(self) -> Iterator[PlacedBlock]:
        for placed in super().blocks():
            predictors = list(placed.terms.predictors)
            shape = (
                *placed.step.shape[:-1],
                placed.places[self.which].shape[1],
                placed.step.shape[-1],
            )
            offset = np.zeros(shape)
            offset[..., -1, :] = self.effects[
                self.study.pieces.chain[self.layout.piece[placed.step]]
            ]
            (of_effect,) = cast(tuple[Linear], predictors[self.which])
            predictors[self.which] = (replace(of_effect, offset=placed.place.put(offset)),)
            yield replace(placed, terms=placed.terms._replace(predictors=tuple(predictors)))


class _AtNodes(NamedTuple):
    """A pass at every node, by a ``likelihood`` whose steps suit the hazards there.

    ``logs`` [nodes, groups] are the log-likelihoods. ``means`` has the posterior means of each
    chain's log-likelihood, and of each group's scores and moves. ``central`` has each chain's slope
    in the effect and its scores, at the middle node.
    """

    likelihood: "Mixed"
    logs: np.ndarray
    means: tuple[np.ndarray, np.ndarray]
    central: np.ndarray


class Mixed(Likelihood):
    """``groups`` numbers each subject's group, and ``group`` each chain's. No chain is in two.

    In a centre, a frequency weight counts a subject's copies, who share the centre's effect: it
    multiplies the subject's log-likelihood inside the integral. Any other weight multiplies the
    log-likelihood of the group.
    """

    separable = False
    # The chance of entering the study, if that depends on the effect.
    entry: "Mixed | None" = None
    # That chance again, where the effect is a centre's and forecasts are wanted.
    eligible: "Mixed | None" = None

    def __init__(self, layout: Layout, weights: np.ndarray, effect: RandomEffect) -> None:
        super().__init__(layout, weights)
        study = self.study
        groups, labels = effect.groups(self.study.panel)
        self.effect, self.which = effect, study.process.input_of(effect)
        self.groups = groups
        self.group = np.zeros(study.n_chains, dtype=int)
        self.group[study.member] = groups[study.subject]
        shared = effect.column is not None and not study.panel.sampling
        self._in_group = weights if shared else np.ones(len(groups))
        self.within = study.chain_weights(self._in_group)
        self._sums = csr_array((self.within, (self.group, np.arange(study.n_chains))))
        self.nodes = Nodes(NODE_COUNTS[0], np.zeros(len(labels)), np.ones(len(labels)))

    @property
    def group_weights(self) -> np.ndarray:
        inside = np.bincount(self.groups, self._in_group)
        return np.bincount(self.groups, self.weights) / np.where(inside > 0, inside, 1.0)

    @property
    def fineness(self) -> object:
        return super().fineness, self.nodes.count, self.entry and self.entry.fineness

    def with_nodes(self, nodes: Nodes) -> Self:
        other = copy(self)
        other.nodes = nodes
        return other

    def with_more_nodes(self) -> Iterator[Self]:
        counts = (count for count in NODE_COUNTS if count > self.nodes.count)
        return (self.with_nodes(replace(self.nodes, count=count)) for count in counts)

    def with_entry(self, entry: "Mixed") -> Self:
        other = copy(self)
        other.entry = entry
        return other

    def weighted(self, weights: np.ndarray) -> Self:
        other = super().weighted(weights)
        return other if self.entry is None else other.with_entry(self.entry.weighted(weights))

    def starting_from(self, means: np.ndarray, sds: np.ndarray) -> Self:
        """Give each group's effect this normal prior, in place of the standard one."""
        other = self.with_nodes(Nodes(self.nodes.count, means, sds, (means, sds)))
        return (
            other if self.entry is None else other.with_entry(self.entry.starting_from(means, sds))
        )

    def _at_each_node(self, posterior: np.ndarray | None = None) -> Iterator[_AtNode]:
        for k, places in enumerate(self.nodes.places):
            shares = 1.0 if posterior is None else posterior[k, self.group]
            yield _AtNode(self, places[self.group], self.chain_weights * shares)

    @np.errstate(invalid="ignore", over="ignore", divide="ignore")
    def _passes(self, vector: np.ndarray) -> _AtNodes:
        """Sum the posterior means node by node, so that the memory does not grow with the nodes."""
        size, weights = len(vector) + 2, self.nodes.log_weights
        rows = np.zeros((self.study.n_chains + 1, size + len(self.process.model.transitions)))
        found, speeds, fastest = rows[:-1], self._room()[1], np.zeros(1)
        logs = np.zeros(weights.shape)

        def read(placed: PlacedBlock, one: Pass) -> None:
            of_block = (vector, Which([self.which])), placed.terms, placed.chains, one
            placed.note(placed.compute(passes.by_chain, *of_block), one, rows, speeds)

        total = np.full(weights.shape[1], -np.inf)
        values = np.zeros(len(found))
        sums = np.zeros((len(total), found.shape[1] - 2))
        for k, node in enumerate(self._at_each_node()):
            list(node.each(vector, read))
            fastest = np.maximum(fastest, speeds / self._leeway(k))
            by_group = self._sums @ found
            logs[k] = by_group[:, 0]
            total = np.logaddexp(total, logs[k] + weights[k])
            share = np.where(logs[k] == -np.inf, 0.0, np.exp(logs[k] + weights[k] - total))
            of_chains = share[self.group]
            values += np.where(of_chains == 0, 0.0, of_chains * (found[:, 0] - values))
            sums += np.where(share[:, None] == 0, 0.0, share[:, None] * (by_group[:, 2:] - sums))
            if k == len(logs) // 2:
                central = found[:, 1:size].copy()
        if (gentler := self._gentler(vector, fastest)) is not None:
            return gentler._passes(vector)
        return _AtNodes(self, logs, (values, sums), central)

    @np.errstate(invalid="ignore", over="ignore", divide="ignore")
    def at(self, vector: np.ndarray, matrices: bool = True) -> Evaluation:
        """Evaluate the log-likelihood, after moving any nodes that are off."""
        found, logs = self._centred(vector)
        mixed, (values, sums), weights = found.likelihood, found.means, self.group_weights
        if self.entry is not None:
            of_entry, logs_of_entry = self.entry._centred(vector)
            mixed = mixed.with_entry(of_entry.likelihood)
            logs, sums = logs - logs_of_entry, sums - of_entry.means[1]
        # Shift a group's chains equally, so that their weighted sum is its log-likelihood.
        shifts = (logs - self._sums @ values) / np.bincount(self.group, self.within)
        values = values + shifts[self.group]
        scores, moves = np.hsplit(np.where(weights[:, None] > 0, sums, 0.0), [len(vector)])
        outer = scores.T * weights @ scores if matrices else np.zeros((0, 0))
        if matrices and len(weights) < min(_GROUPS_A_VALUE * len(vector), len(self.groups)):
            outer = self._within_groups(found.central)
        value = float(weights @ np.where(weights > 0, logs, 0.0))
        return Evaluation(mixed, value, values, weights @ scores, weights @ moves, outer, outer)

    def _centred(self, vector: np.ndarray) -> tuple[_AtNodes, np.ndarray]:
        """Move the nodes until none is off. Give the passes there, and the log integrals."""
        mixed: Mixed = self
        for _ in range(MOST_CENTRINGS + 1):
            found = mixed._passes(vector)
            nodes = mixed.nodes.centred(found.logs)
            if not mixed.nodes.far_from(nodes):
                break
            mixed = found.likelihood.with_nodes(nodes)
        return found, logsumexp(found.logs + found.likelihood.nodes.log_weights, axis=0)

    def _within_groups(self, at_middle_node: np.ndarray) -> np.ndarray:
        """Sum the outer products of the chains' scores, with each group's effect eliminated."""
        effect_scores = at_middle_node[:, :1]
        scores = at_middle_node[:, 1:]
        squares = (self._sums @ effect_scores**2)[:, 0]
        cross = self._sums @ (effect_scores * scores)
        # Each effect's precision is its information, plus the 1 of its prior.
        explained = cross.T * (self.group_weights / (squares + 1)) @ cross
        return scores.T * self.chain_weights @ scores - explained

    @np.errstate(invalid="ignore", divide="ignore")
    def integrated(self, at: Evaluation, vector: np.ndarray) -> Evaluation:
        """Take more nodes until the log-likelihood stops changing.

        They are put at each posterior's mean and deviation, which suits a skewed one.
        """
        mixed, value, error = self, at.value, self.node_error
        if self.entry is not None:
            of_entry = self.entry.at(vector, matrices=False)
            value, entry = value + of_entry.value, cast(Mixed, halving.refine(of_entry, vector)[0])
            if entry.fineness != self.entry.fineness:
                mixed = self.with_entry(entry)
        nodes = self.nodes.moved_to(*self.effects(vector))
        for finer in mixed.with_nodes(nodes).with_more_nodes():
            logs = logsumexp(finer._joint(vector), axis=0)
            finer_value = self.group_weights @ np.where(self.group_weights > 0, logs, 0.0)
            if (error := abs(finer_value - value)) <= halving.limit(self):
                break
            mixed, value = finer, finer_value
        mixed.node_error = error
        return at if mixed is self else mixed.at(vector, matrices=False)

    def _joint(self, vector: np.ndarray) -> np.ndarray:
        """Give the log of each node's weight times the likelihood there, [nodes, groups]."""
        logs, fastest = self.nodes.log_weights, np.zeros(1)
        for k, node in enumerate(self._at_each_node()):
            values, speeds = node._values_alone(vector)
            logs[k] += self._sums @ values
            fastest = np.maximum(fastest, speeds / self._leeway(k))
        gentler = self._gentler(vector, fastest)
        return logs if gentler is None else gentler._joint(vector)

    def _leeway(self, node: int) -> float:
        """Give the factor by which a step's hazard may pass its limit, at a node of low weight."""
        return 1.5 - self.nodes.rule[1][node] / 6

    def chain_values(self, vector: np.ndarray) -> np.ndarray:
        return self.at(vector, matrices=False).chain_values

    @np.errstate(invalid="ignore")
    def posterior(self, vector: np.ndarray) -> np.ndarray:
        """Give the chance of each node, given its group's records: [nodes, groups]."""
        return softmax(self._joint(vector), axis=0)

    def effects(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give each group's posterior mean and standard deviation."""
        posterior, places = self.posterior(vector), self.nodes.places
        means = (posterior * places).sum(axis=0)
        return means, np.sqrt((posterior * (places - means) ** 2).sum(axis=0))

    def having_learnt(self, vector: np.ndarray) -> Process:
        if self.effect.column is None:
            return self.process
        return self.process.with_part(self.effect.knowing(self.study.panel, *self.effects(vector)))

    def by_step(
        self, vector: np.ndarray, read: Callable[[PlacedBlock, Pass], Sequence[Numeric]]
    ) -> list[np.ndarray]:
        """Give the posterior mean, over the nodes, of what is read at each step."""
        group = self.group[self.study.pieces.chain[self.layout.piece]]
        means = None
        for node, shares in zip(self._at_each_node(), self.posterior(vector), strict=True):
            each = [(x.T * shares[group]).T for x in node.by_step(vector, read)]
            means = each if means is None else [*map(np.add, means, each)]
        return cast(list[np.ndarray], means)

    def _of_subjects(self, vector: np.ndarray) -> np.ndarray:
        """Give the chance of each node for one who meets each subject, [nodes, subjects].

        A centre has its subjects however few survive to be eligible, so their number says nothing.
        But a survivor who is met is likelier to be from a centre where more survive.
        """
        logs = self._joint(vector)[:, self.groups]
        if self.eligible is not None:
            nodes = self.eligible.with_nodes(self.nodes)._at_each_node()
            logs += [node.by_subject(node.chain_values(vector)) for node in nodes]
        return softmax(logs, axis=0)

    def for_subjects(
        self, vector: np.ndarray, chances: Callable[[Likelihood], np.ndarray]
    ) -> np.ndarray:
        each = zip(self._at_each_node(), self._of_subjects(vector), strict=True)
        return cast(np.ndarray, sum((chances(node).T * shares).T for node, shares in each))

    def hidden_at(self, vector: np.ndarray, visits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        subjects = self.study.panel.subject[visits]
        each = np.concatenate([node.hidden_at(vector, visits)[1] for node in self._at_each_node()])
        return self.nodes.places[:, self.groups[subjects]], each * self._of_subjects(vector)[
            :, None, subjects
        ]

    def step_matrices(self, vector: np.ndarray) -> np.ndarray:
        """Give the steps' matrices at each group's likeliest effect."""
        node = _AtNode(self, self.nodes.centres[self.group], self.chain_weights)
        return node.step_matrices(vector)

    def chain_scores(self, vector: np.ndarray) -> np.ndarray:
        """Give the posterior mean of each chain's score. They add up to each group's score."""
        each = zip(self._at_each_node(), self.posterior(vector), strict=True)
        return sum(node.chain_scores(vector) * x[self.group, None] for node, x in each)  # type: ignore[return-value]

    def information(self, vector: np.ndarray, scale: np.ndarray) -> np.ndarray:
        # A group that a replicate has not drawn may be impossible.
        weights = self.group_weights
        posterior = np.where(weights > 0, self.posterior(vector), 0.0)
        total = np.zeros((len(vector),) * 2)
        mean = np.zeros((len(weights), len(vector)))
        for node, shares in zip(self._at_each_node(posterior), posterior, strict=True):
            if not shares.max() <= 1e-10:
                scores = self._sums @ node.chain_scores(vector)
                scores[shares * weights == 0] = 0.0
                total += node.information(vector, scale) - scores.T * (weights * shares) @ scores
                mean += shares[:, None] * scores
        total += mean.T * weights @ mean
        return total if self.entry is None else total - self.entry.information(vector, scale)

    def subject_scores(self, vector: np.ndarray) -> np.ndarray:
        scores = super().subject_scores(vector)
        return scores if self.entry is None else scores - self.entry.subject_scores(vector)


def likelihood_of(
    panel: Panel, design: Design, process: Process, place: Placement | None = None, **arranging: Any
) -> Likelihood:
    """Give a study's likelihood, with its own weights and its first steps in time."""
    layout = Layout.of(arrange(panel, design, process, **arranging), place)
    weights = panel.weights / panel.unit_weight
    effect = process.random_effect
    if effect is None:
        return Likelihood(layout, weights)
    mixed = Mixed(layout, weights, effect)
    selects = process.selects_effects(panel)
    if selects or ("ahead" in arranging and process.starts_earlier(panel)):
        before = Layout.of(arrange(panel, design, process, only_before=True), place)
        entry = Mixed(before, weights, effect)
        mixed.entry, mixed.eligible = (entry, None) if selects else (None, entry)
    return mixed
