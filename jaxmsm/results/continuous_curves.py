"""The curves of intensities that change with time, by the likelihood's own Magnus steps.

The steps are halved until the fitted curves stop changing. Curves at other parameters, such as a
replicate's, take the same steps, so that their differences are smooth.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxmsm.core.continuous import magnus
from jaxmsm.errors import ConvergenceWarning, ModelError, warn
from jaxmsm.intensities.family import Family
from jaxmsm.intensities.jumps import clock_of
from jaxmsm.model import Model
from jaxmsm.results.curves import RiskSets, default_initial, running_products
from jaxmsm.results.generators import exponentials, generators_of, with_clock

# The follow-up has so many cells. Outside it, each is a little longer than the last.
_CELLS, _GROWTH = 64, 1.05
_GRADED_STEPS = 16
_TOLERANCE, _MOST_STEPS = 1e-6, 2**16
_MESHES_KEPT = 8


class _Mesh(NamedTuple):
    """The nodes and weights of some steps, [nodes, steps], and the covariates at the nodes.

    ``passed`` counts the steps before each time that was asked for.
    """

    nodes: np.ndarray
    weights: np.ndarray
    columns: np.ndarray
    passed: np.ndarray


@dataclass(frozen=True, eq=False)
class ContinuousCurves:
    """One subject's process. ``profile`` gives their covariates at any times, [times, columns]."""

    model: Model
    origin: float
    end: float
    initial: np.ndarray
    family: Family
    parameters: np.ndarray
    profile: Callable[[np.ndarray], np.ndarray]
    may_jump: bool
    risk_sets: RiskSets
    mixed_entry: bool
    steps: bool = False
    _fitted: "ContinuousCurves | None" = None
    _meshes: dict[tuple[float, bytes], _Mesh] = field(default_factory=dict)

    def at(self, parameters: np.ndarray, initial: np.ndarray | None = None) -> "ContinuousCurves":
        """Give the same subject's curves at other parameters."""
        first = self.initial if initial is None else initial
        return replace(self, parameters=parameters, initial=first, _fitted=self)

    @property
    def default_times(self) -> np.ndarray:
        return np.linspace(self.origin, self.end, 101)[1:]

    def initial_at(self, start: float) -> np.ndarray:
        return default_initial(self.initial, self.risk_sets if self.mixed_entry else None, start)

    def at_risk(self, times: np.ndarray) -> np.ndarray | None:
        return self.risk_sets(times)

    def intensities(self, times: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.exp(self.log_intensities(times))

    def cumulative(self, times: np.ndarray) -> np.ndarray:
        return self._cumulative(self._mesh(self.origin, np.maximum(times, self.origin)))

    def probabilities(self, start: float, times: np.ndarray) -> np.ndarray:
        return self._walk(self._mesh(start, times))

    def expected_time(self, start: float, times: np.ndarray) -> np.ndarray:
        size, span = len(self.model.states), self.end - self.origin
        return self._walk(self._mesh(start, times), span)[:, :size, size:] * span

    def log_intensities(self, times: np.ndarray) -> np.ndarray:
        return self.family.log_intensities(self.parameters, times, self.profile(times))

    def _logs_on(self, mesh: _Mesh) -> np.ndarray:
        """Give the log intensities, [transitions, nodes, steps]."""
        logs = self.family.log_intensities(self.parameters, mesh.nodes.ravel(), mesh.columns)
        return logs.T.reshape(len(self.model.transitions), *mesh.nodes.shape)

    def _cumulative(self, mesh: _Mesh) -> np.ndarray:
        with np.errstate(over="ignore", invalid="ignore"):
            hazards = (np.exp(self._logs_on(mesh)) * mesh.weights).sum(axis=1).T
            return np.pad(np.cumsum(hazards, axis=0), ((1, 0), (0, 0)))[mesh.passed]

    def _walk(self, mesh: _Mesh, span: float | None = None) -> np.ndarray:
        """Multiply the steps' matrices. With a ``span``, they add up the time in each state too."""
        # Past this, a move is as certain as it would be at infinity.
        rates = np.exp(np.minimum(self._logs_on(mesh), 200.0))
        generators = generators_of(self.model, np.hstack(magnus.halves(rates * mesh.weights)).T)
        if span is not None:
            generators = with_clock(generators, np.hstack(magnus.halves(mesh.weights / span)))
        first, second = np.split(exponentials(generators, len(self.model.states)), 2)
        matrices = np.concatenate([np.eye(generators.shape[1])[None], first @ second])
        return running_products(matrices)[mesh.passed]

    def _mesh(self, start: float, times: np.ndarray) -> _Mesh:
        key = start, times.tobytes()
        if (mesh := self._meshes.get(key)) is None:
            if len(self._meshes) >= _MESHES_KEPT:
                self._meshes.clear()
            mesh = self._meshes[key] = (self._fitted or self)._fine_enough(start, times)
        return mesh

    def _fine_enough(self, start: float, times: np.ndarray) -> _Mesh:
        last = times.max(initial=start)
        if last == start:
            none = np.zeros((3, 0))
            return _Mesh(
                none, none, self.profile(np.array([self.end]))[:0], np.zeros(len(times), int)
            )
        clock = clock_of(self.log_intensities, start, last, self.may_jump)
        edges = np.unique(np.concatenate([[start], self._grid(start, last), clock.breaks, times]))
        steps = np.ones(len(edges) - 1, dtype=int)
        if clock.graded:
            steps += (_GRADED_STEPS * magnus.graded_length(edges[:-1], edges[1:])).astype(int)
        with_steps = partial(self._with_steps, edges, times, clock.graded)
        mesh = with_steps(steps)
        self._require_numbers(mesh)
        earlier = self._walk(mesh), self._cumulative(mesh)
        while True:
            steps = 2 * steps
            finer = with_steps(steps)
            chances, hazards = self._walk(finer), self._cumulative(finer)
            with np.errstate(invalid="ignore"):
                relative = np.abs(hazards - earlier[1]) / np.maximum(hazards, 1.0)
            error = max(np.abs(chances - earlier[0]).max(), relative[hazards < 1e3].max(initial=0))
            if error <= _TOLERANCE:
                return mesh
            if steps.sum() > _MOST_STEPS:
                break
            mesh, earlier = finer, (chances, hazards)
        warn(
            f"The intensities change so abruptly between times {start:g} and {last:g} that these "
            f"curves may be off by {error:.0e} or more. Ask for a shorter stretch of time.",
            ConvergenceWarning,
        )
        return finer

    def _grid(self, start: float, last: float) -> np.ndarray:
        width = (self.end - self.origin) / _CELLS
        farthest = max(last - self.end, self.origin - start, 0.0) / width
        count = np.ceil(np.log1p(farthest * (_GROWTH - 1)) / np.log(_GROWTH))
        beyond = width * np.cumsum(_GROWTH ** np.arange(count))
        within = np.linspace(self.origin, self.end, _CELLS + 1)
        grid = np.concatenate([self.origin - beyond, within, self.end + beyond])
        return grid[(grid > start) & (grid < last)]

    def _with_steps(
        self, edges: np.ndarray, times: np.ndarray, graded: bool, steps: np.ndarray
    ) -> _Mesh:
        nodes, weights = magnus.nodes(edges[:-1], edges[1:], steps, graded)
        passed = np.append(0, np.cumsum(steps))[np.searchsorted(edges, times)]
        return _Mesh(nodes, weights, self.profile(nodes.ravel()), passed)

    def _require_numbers(self, mesh: _Mesh) -> None:
        for transition, node, step in np.argwhere(np.isnan(self._logs_on(mesh)))[:1]:
            source, target = self.model.transitions[transition]
            raise ModelError(
                f"The log intensity of {source}->{target} is NaN at time {mesh.nodes[node, step]:g}"
                " for these covariates. Ask for times and covariates at which it has a value."
            )
