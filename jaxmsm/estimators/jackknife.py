"""The infinitesimal jackknife (Jaeckel 1972), for a non-parametric fit whose paths are all known.

A subject's *influence* is the derivative of the estimates in their weight: the inverse information
times their score. The covariance is the sum of the influences' outer products, by cluster if there
are any. It needs no Markov assumption. What is kept is a triangular root of that sum.

A large study has too many jumps for that, so neighbours share one error, as a block.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from jaxtyping import Float
from scipy.sparse import csr_array

from jaxmsm.arrays import Bools, chunks, first_of_run
from jaxmsm.core.discrete.hazards import to_hazards
from jaxmsm.data.panel import Panel
from jaxmsm.fitting.sandwich import small_sample_factor
from jaxmsm.nonparametric.known_paths import KnownPaths
from jaxmsm.nonparametric.problem import JumpsProblem
from jaxmsm.prediction.jump_errors import JumpErrors
from jaxmsm.results.nonparametric import NonparametricFit
from jaxmsm.results.sample import FirstVisits

# The most blocks, and limits on the arithmetic and the memory that they take in a large study.
_MOST_BLOCKS, _MOST_WORK, _MOST_NUMBERS = 1500, 2e10, 2e7
_UNITS_AT_ONCE = 4000


def with_jackknife(
    problem: JumpsProblem, panel: Panel, fits: list[NonparametricFit], members: list[Bools]
) -> list[NonparametricFit]:
    """Give a study's one fit, or those of its strata, their errors if every path is known."""
    if problem.room.intervals or problem.groups or not all(fit.kkt.satisfied for fit in fits):
        return fits
    jackknife = _Jackknife(problem, panel, fits, members)
    return [replace(fit, _errors=partial(jackknife.of, k)) for k, fit in enumerate(fits)]


@dataclass(frozen=True, eq=False)
class _Jackknife:
    """It takes longer than many a fit, and so waits until some table needs it."""

    problem: JumpsProblem
    panel: Panel
    fits: list[NonparametricFit]
    members: list[Bools]

    def of(self, stratum: int) -> JumpErrors:
        return self._each[stratum]

    @cached_property
    def _each(self) -> list[JumpErrors]:
        fits, effects = self.fits, self.fits[0]._effects
        matrices = np.hstack([np.hstack([fit._bins.jumps, fit._bins.stays]).T for fit in fits])
        hazards = to_hazards(matrices, self.problem.grid.graph)
        paths = KnownPaths(self.problem, self.panel.weights, hazards, effects.beta)
        stratum_of_bin = np.repeat(range(len(fits)), [len(fit._bins.jumps) for fit in fits])
        transition, bins = np.nonzero(hazards)
        block = self._blocks(paths.hazards, transition * len(fits) + stratum_of_bin[bins])
        n_blocks = block.max(initial=-1) + 1
        root = self._root(paths, np.append(block, n_blocks + np.arange(effects.beta.size)))
        of_blocks, of_beta, of_initial = np.split(root, [n_blocks, n_blocks + effects.beta.size], 1)
        slots = effects.slots(len(hazards))
        of_effects = np.pad(of_beta, ((0, 0), (0, 1)))[:, slots]

        blocks, spreads = np.full(hazards.shape, -1), np.zeros(hazards.shape)
        blocks[transition, bins] = block
        variances = self.panel.unit_weight / paths.information.diagonal()[: block.size]
        spreads[transition, bins] = np.sqrt(np.minimum(variances, 1))
        each = []
        for k, own_initial in enumerate(np.split(of_initial, len(fits), axis=1)):
            jumping = (stratum_of_bin == k) & hazards.any(axis=0)
            own = blocks[:, jumping].T
            present = own >= 0
            used, own[present] = np.unique(own[present], return_inverse=True)
            spread, seed = spreads[:, jumping].T[present], k if n_blocks < block.size else None
            each.append(JumpErrors(of_blocks[:, used], of_effects, own_initial, own, spread, seed))
        return each

    @cached_property
    def _by_unit(self) -> csr_array:
        """Takes the subjects' influences to terms whose outer products sum to the covariance."""
        panel, units = self.panel, self.panel.independent_units
        subjects = np.arange(len(panel.weights))
        if units is None:  # A frequency stands for so many independent subjects.
            return csr_array((np.sqrt(panel.weights), (subjects, subjects)))
        return csr_array((panel.weights * np.sqrt(small_sample_factor(panel)), (units, subjects)))

    def _blocks(self, hazards: np.ndarray, family: np.ndarray) -> np.ndarray:
        """Number blocks within each family. A large hazard, from few at risk, has few others."""
        affordable = (
            np.sqrt(_MOST_WORK / self._by_unit.shape[0]),
            _MOST_NUMBERS / (hazards.size + 1),
        )
        most = min(_MOST_BLOCKS, *affordable)
        if hazards.size <= most:
            return np.arange(hazards.size)
        sizes = np.minimum(hazards, 1)
        passed = np.cumsum(1 / sizes.size + sizes / sizes.sum()) * most / 2
        return np.cumsum(first_of_run(passed.astype(int)) | first_of_run(family)) - 1

    def _root(self, paths: KnownPaths, group: np.ndarray) -> Float[np.ndarray, "directions all"]:
        """Give the root for groups of the parameters, and after them for the first states."""
        joining = csr_array(
            (np.ones(group.size), (np.arange(group.size), group)),
            (group.size, group.max(initial=-1) + 1),
        )
        extended, size = paths.extended(joining.toarray()), joining.shape[1]
        scores, of_initial = self._by_unit @ paths.by_subject, self._by_unit @ self._of_initial()
        root = np.zeros((0, size + of_initial.shape[1]))
        for some in chunks(scores.shape[0], _UNITS_AT_ONCE):
            more = np.hstack([scores[some] @ extended, of_initial[some]])
            root = np.asarray(np.linalg.qr(np.vstack([root, more]), mode="r"))
        information = (joining.T @ paths.information @ joining).toarray()
        root[:, :size] = np.linalg.solve(information, root[:, :size].T).T
        return np.asarray(np.linalg.qr(root, mode="r"))

    def _of_initial(self) -> Float[np.ndarray, "subjects strata*states"]:
        influences = np.zeros(
            (len(self.panel.weights), len(self.fits), len(self.panel.model.states))
        )
        for k, (fit, inside) in enumerate(zip(self.fits, self.members, strict=True)):
            assert fit._panel is not None
            influences[inside, k] = FirstVisits.of(fit._panel).influences(fit._panel.weights)
        return influences.reshape(len(influences), -1)
