"""The log-likelihood in continuous time, with its gradient and its information.

Everything here is a sum of `passes` over a layout's blocks. Use it with 64-bit JAX enabled.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import reduce
from itertools import chain, product
from typing import ClassVar, NamedTuple, Self, TypeVar

import numpy as np
from scipy.sparse import csr_array

from jaxmsm.arrays import Numeric, PyTree
from jaxmsm.fitting import hessian, passes
from jaxmsm.fitting.blocks import Layout, PlacedBlock
from jaxmsm.fitting.passes import Pass, Which
from jaxmsm.process.process import Process
from jaxmsm.process.roles import Records

# A stretch of time in which hardly anybody is seen counts for this share of a usual one.
_LEAST_SHARE = 0.2
Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The log-likelihood at one vector. ``likelihood`` has steps that suit its hazards there.

    Attributes
    ----------
    moves : [transitions]
        The expected number of each move, given the records.
    outer
        The sum of the outer products of the chains' scores, which estimates the information
        (Berndt, Hall, Hall and Hausman 1974). It is poor for a move that few make.
    guide
        ``outer`` less X' diag(slopes in the log rates) X, for the design X, which is exact for such
        a move. For a part with `many_records`, it sums the squares of single records' scores.
    matrices_from
        If both matrices were kept from a vector nearby, that vector.
    """

    likelihood: "Likelihood"
    value: float
    chain_values: np.ndarray
    gradient: np.ndarray
    moves: np.ndarray
    outer: np.ndarray
    guide: np.ndarray
    matrices_from: np.ndarray | None = None


class Check(NamedTuple):
    """A ``vector`` at which the steps in time and any nodes were fine enough, and their ``error``.

    ``for_hessian`` has the fewest steps that were found to be accurate enough for a Hessian.
    """

    vector: np.ndarray
    error: float
    for_hessian: Layout


class Likelihood:
    """The log-likelihood of a layout, for one set of the subjects' weights.

    If it ``keeps`` its blocks, they are cached between passes. Otherwise each pass builds them.
    """

    # Whether each chain's log-likelihood can be computed without the others.
    separable: ClassVar[bool] = True
    # The error of the quadrature over a random effect, when its nodes were last refined.
    node_error = 0.0
    checked: Check | None = None

    def __init__(self, layout: Layout, weights: np.ndarray, keeps: bool = True) -> None:
        self.layout, self.weights, self.keeps = layout, weights, keeps
        self.study, self.process = layout.study, layout.study.process
        self.chain_weights = layout.study.chain_weights(weights)

    def on(self, layout: Layout, keeps: bool = True) -> Self:
        """Give the same likelihood with other steps in time."""
        other = copy(self)
        other.layout, other.keeps, other.checked = layout, keeps, None
        return other

    def weighted(self, weights: np.ndarray) -> Self:
        """Give the same likelihood for other weights of the subjects."""
        other = self.on(self.layout, self.keeps)
        other.weights = weights
        other.chain_weights = self.study.chain_weights(weights)
        return other

    @property
    def fineness(self) -> object:
        """A key that changes when the steps in time or the number of quadrature nodes do."""
        return self.layout.steps.tobytes()

    def integrated(self, at: Evaluation, vector: np.ndarray) -> Evaluation:
        """Refine any integral over a random effect, and give the evaluation then."""
        return at

    def with_more_nodes(self) -> Iterator[Self]:
        """Give this likelihood with ever more nodes, for any integral over a random effect."""
        return iter(())

    def for_subjects(
        self, vector: np.ndarray, chances: Callable[["Likelihood"], np.ndarray]
    ) -> np.ndarray:
        """Give some ``chances`` [subjects, ...], each averaged over any effect of its subject's."""
        return chances(self)

    def having_learnt(self, vector: np.ndarray) -> Process:
        """Give the model, with what the data say of any centres' effects, for new subjects."""
        return self.process

    def blocks(self) -> Iterable[PlacedBlock]:
        return self.layout.blocks if self.keeps else self.layout.make_blocks()

    def each(
        self, vector: np.ndarray, read: Callable[[PlacedBlock, Pass], Result]
    ) -> Iterator[Result]:
        """Pass over every block, and yield what is ``read`` off it.

        The steps are not checked here. ``self.at(vector).likelihood`` has steps that suit it.
        """
        return self.layout.place.map(lambda x: read(x, x.run(x.inputs(vector))), self.blocks())

    @np.errstate(invalid="ignore", over="ignore")
    def at(self, vector: np.ndarray, matrices: bool = True) -> Evaluation:
        """Evaluate the log-likelihood. Without ``matrices``, leave out `outer` and `guide`."""
        values, fastest = self._room()
        place, records = self.layout.place, self.process.having(Records)
        many = {self.process.input_of(part): at for part, at in records if part.many_records}

        def sums(placed: PlacedBlock, found: Pass) -> list[np.ndarray]:
            of_block = placed.terms, placed.weights(self.chain_weights), found
            if matrices:
                of_chains, *others = placed.compute(
                    passes.with_products, (vector, Which(many)), *of_block
                )
            else:
                of_chains, *others = placed.compute(passes.totals, vector, *of_block)
            placed.note(of_chains, found, values, fastest)
            return place.total(others)

        gradient, moves, *products = reduce(
            lambda a, b: [*map(np.add, a, b)], self.each(vector, sums)
        )
        if (gentler := self._gentler(vector, fastest)) is not None:
            return gentler.at(vector, matrices)
        outer, of_rates, of_records = products or np.zeros((3, 0, 0))
        guide, values = outer - of_rates, values[:-1]
        for positions in many.values():
            guide[positions], guide[:, positions] = 0.0, 0.0
        value = float(self.chain_weights @ np.where(self.chain_weights > 0, values, 0.0))
        return Evaluation(self, value, values, gradient, moves, outer, guide + of_records)

    def chain_values(self, vector: np.ndarray) -> np.ndarray:
        """Give each chain's log-likelihood, which takes less time than `at` does."""
        values, fastest = self._values_alone(vector)
        gentler = self._gentler(vector, fastest)
        return values if gentler is None else gentler.chain_values(vector)

    @np.errstate(invalid="ignore", over="ignore")
    def _values_alone(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give each chain's log-likelihood and each step's `Forward.fastest`, unchecked."""
        values, fastest = self._room()

        def read(placed: PlacedBlock, found: Pass) -> None:
            of_chains = placed.compute(
                passes.chain_values, None, placed.terms, placed.chains, found
            )
            placed.note(of_chains, found, values, fastest)

        list(self.each(vector, read))
        return values[:-1], fastest

    def _room(self) -> tuple[np.ndarray, np.ndarray]:
        """Give zeros for each chain and for each step, with a last place for the padding."""
        return np.zeros(self.study.n_chains + 1), np.zeros(self.layout.steps.sum() + 1)

    def _gentler(self, vector: np.ndarray, fastest: np.ndarray) -> Self | None:
        """Give the likelihood with other steps, if some were too fast for the series."""
        if (fastest[:-1] <= self.study.space.gentle).all() or not np.isfinite(vector).all():
            return None
        steps = self.layout.steps
        by_piece = np.maximum.reduceat(fastest[:-1], np.cumsum(steps) - steps)
        return self.on(self.layout.suited(by_piece), self.keeps)

    def by_step(
        self, vector: np.ndarray, read: Callable[[PlacedBlock, Pass], Sequence[Numeric]]
    ) -> list[np.ndarray]:
        """Gather arrays [..., steps] from every block, as [steps, ...] by chain and time."""
        gathered: list[np.ndarray] = []
        fetch, size = self.layout.place.fetch, self.layout.steps.sum() + 1
        for step, arrays in self.each(vector, lambda x, found: (x.step, read(x, fetch(found)))):
            gathered = gathered or [np.zeros((size, *x.T.shape[1:])) for x in arrays]
            for whole, array in zip(gathered, arrays, strict=True):
                whole[step] = array.T
        return [whole[:-1] for whole in gathered]

    def hidden_at(self, vector: np.ndarray, visits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give values of any random effect, [nodes, visits], and the chances at some last visits.

        Those are of each value with each hidden state, [nodes, hidden, visits].
        """
        (filtered,) = self.by_step(vector, lambda _, found: (found.forward.filtered,))
        ends = np.cumsum(self.layout.steps)[self.study.piece_at[visits]] - 1
        return np.zeros((1, len(visits))), filtered[ends].T[None]

    def step_matrices(self, vector: np.ndarray) -> np.ndarray:
        """Give what each step multiplies the forward vector by, [steps, hidden, hidden].

        A row comes from a pass in which every step is a chain that starts in that row's state.
        """
        carried = self.study.space.carried
        matrices = np.empty((self.layout.steps.sum() + 1, len(carried), len(carried)))
        general = self.on(replace(self.layout, shortcuts=False), keeps=False)
        for placed, (row, state) in product(general.blocks(), enumerate(carried)):
            block = placed.data.block
            forced = np.arange(len(placed.data.forced)) == state
            every = np.ones(np.shape(block.first), dtype=bool)
            data = placed.data._replace(block=block._replace(first=every, given=~every.ravel()))
            alone = replace(placed, data=data._replace(forced=forced))
            found = placed.place.fetch(alone.run(placed.inputs(vector)).forward)
            matrices[placed.step, row] = found.filtered.T * np.exp(found.terms)[:, None]
        return matrices[:-1]

    def chain_scores(self, vector: np.ndarray) -> np.ndarray:
        """Give the gradient of each chain's log-likelihood, [chains, values]."""
        scores = np.zeros((self.study.n_chains + 1, len(vector)))

        def read(placed: PlacedBlock, found: Pass) -> None:
            rows = placed.compute(
                passes.by_chain, (vector, Which()), placed.terms, placed.chains, found
            )
            scores[placed.chains] = placed.place.fetch(rows)[..., 1 : 1 + len(vector)]

        list(self.each(vector, read))
        return scores[:-1]

    def by_subject(self, of_chains: np.ndarray) -> np.ndarray:
        """Sum values or scores over each subject's chains."""
        study = self.study
        return csr_array((np.ones(len(study.member)), (study.subject, study.member))) @ of_chains

    def subject_scores(self, vector: np.ndarray) -> np.ndarray:
        """Give the gradient of each subject's log-likelihood, [subjects, values]."""
        return self.by_subject(self.chain_scores(vector))

    def gram(self, vector: np.ndarray) -> np.ndarray:
        """Give G, such that d' G d is the mean square change in the predictors from a step d.

        The mean is over the time under observation, and the squares of the channels are summed.
        A stretch of time in which few are observed counts for a little more than its share.
        """
        place = self.layout.place
        ends = np.array(self.study.panel.span, dtype=float)

        def of_block(placed: PlacedBlock) -> tuple[PyTree, ...]:
            return placed.terms, placed.of_chains(self.chain_weights), *placed.nodes

        def exposure(placed: PlacedBlock) -> np.ndarray:
            return place.total(placed.compute(passes.exposure, ends, *of_block(placed)))

        def squares(placed: PlacedBlock) -> np.ndarray:
            arguments = (vector, ends, bin_weights), *of_block(placed), placed.inputs(vector)
            return place.total(placed.compute(passes.gram_of_block, *arguments))

        seen: Numeric = sum(place.map(exposure, self.layout.blocks))
        # Time outside the main follow-up has no weight, so that a stray visit cannot dominate.
        mean = seen[1:-1].mean()
        bin_weights = np.pad(1 + _LEAST_SHARE * mean / (seen[1:-1] + 1e-3 * mean), 1)
        return sum(place.map(squares, self.layout.blocks)) / (bin_weights @ seen)

    @np.errstate(invalid="ignore", over="ignore")
    def information(self, vector: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """Give minus the `hessian`. ``scale`` is about how far each value moves a log rate."""
        place = self.layout.place
        total = np.zeros((len(vector), len(vector)))

        def jobs(placed: PlacedBlock) -> list[Callable[[], hessian.HessianRows]]:
            weights = placed.weights(self.chain_weights)
            return hessian.row_jobs(placed, weights, vector, scale, self.process.nonlinear)

        every = chain.from_iterable(place.map(jobs, self.blocks()))
        for rows, change in place.map(lambda job: job(), every):
            total[rows] += change
        return -(total + total.T) / 2
