"""The curves of intensities that are any function of time, by the likelihood's own Magnus steps.

The steps are halved until the fitted curves stop changing. Curves at other parameters, such as a
replicate's, take the same steps, so that their differences are smooth.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from jaxmsm.arrays import chunks
from jaxmsm.core.continuous import magnus
from jaxmsm.design.jumps import own_jumps
from jaxmsm.design.terms import Profile
from jaxmsm.errors import ConvergenceWarning, NoValueError, warn
from jaxmsm.fitting.halving import halve_until
from jaxmsm.model import Model
from jaxmsm.prediction.curves import Curves, RiskSets, exits
from jaxmsm.prediction.exponentials import finite_exp
from jaxmsm.prediction.stepwise import Ask, Cohort, CurveSteps, walk
from jaxmsm.process.clock import clock_of
from jaxmsm.process.process import Process

# The follow-up has so many cells. Outside it, each is a little longer than the last.
_CELLS, _GROWTH = 64, 1.05
_GRADED_STEPS = 16
_TOLERANCE, _LARGEST_MESH, _MOST_WORK = 1e-6, 2**16, 2**23
_LONG_GONE = 1e-13
_MESHES_KEPT, _AT_ONCE = 128, 2**16


class Mesh(NamedTuple):
    """The nodes and weights of some steps, [nodes, steps].

    ``passed`` counts the steps before each time that was asked for.
    """

    nodes: np.ndarray
    weights: np.ndarray
    passed: np.ndarray


class _Partition(NamedTuple):
    """The ``edges`` of some cells of time, and how many ``steps`` each is cut into."""

    edges: np.ndarray
    steps: np.ndarray
    graded: bool

    def halved(self, _: bool = True) -> "_Partition":
        return self._replace(steps=2 * self.steps)

    def mesh(self, times: np.ndarray) -> Mesh:
        nodes, weights = magnus.nodes(self.edges[:-1], self.edges[1:], self.steps, self.graded)
        passed = np.append(0, np.cumsum(self.steps))[np.searchsorted(self.edges, times)]
        return Mesh(nodes, weights, passed)


@dataclass(frozen=True, eq=False)
class ContinuousCurves(Curves):
    """The process of the subjects in ``profile``."""

    model: Model
    origin: float
    end: float
    seen_first: np.ndarray
    process: Process
    vector: np.ndarray
    profile: Profile
    risk_sets: RiskSets
    mixed_entry: bool
    unit_weight: float = 1.0
    steps: bool = False
    conditions: Mapping[str, Any] = field(default_factory=dict)
    _fitted: "ContinuousCurves | None" = None
    _meshes: dict[tuple[float, bytes], Mesh] = field(default_factory=dict)
    _reached: dict[tuple[float, Ask, Any], int] = field(default_factory=dict)

    def at(self, vector: np.ndarray, seen_first: np.ndarray) -> Self:
        """Give the same subjects' curves at another vector of values."""
        process = self.process.revised(vector, if_needed=True)
        return replace(self, process=process, vector=vector, seen_first=seen_first, _fitted=self)

    def given(self, **conditions: Any) -> Self:
        known = {name: value for name, value in conditions.items() if value is not None}
        if not known:
            return self
        return replace(self, conditions={**self.conditions, **known}, _fitted=self._fitted or self)

    @cached_property
    def _columns(self) -> np.ndarray:
        """Each subject's row of the design at the origin, for the parts that have no time."""
        return self.profile.of_each(np.array([self.origin]))[0]

    @cached_property
    def _initials(self) -> np.ndarray:
        """Each subject's chances of the first states, [subjects, states]."""
        if self.process.estimates_first:
            return np.asarray(self.process.initial(self.vector, self._columns))
        return np.tile(self.seen_first, (len(self.shares), 1))

    def _first_states(self, start: float) -> np.ndarray:
        """Give the subjects' chances of the states, for curves that begin at `start`."""
        return self._initials

    @property
    def initial(self) -> np.ndarray:  # type: ignore[override]
        return self.initial_at(self.origin) if self.process.estimates_first else self.seen_first

    def initial_at(self, start: float) -> np.ndarray:
        chances = self._own_first_states(start)
        return super().initial_at(start) if chances is None else self.shares @ chances

    def _own_first_states(self, start: float) -> np.ndarray | None:
        """Give each subject's chances of the states, if they are "observed" or in the model."""
        if (observed := self.conditions.get("observed")) is not None:
            return np.asarray(observed.chances(self.profile, start, self.vector))
        return self._first_states(start) if self.process.estimates_first else None

    def _starting(self, subjects: slice, start: float) -> np.ndarray:
        """Give some subjects' shares among those who start in each state, [states, subjects].

        In a cohort "as entered", those with a higher chance of a first state are more of it.
        """
        shares = self.shares[None, subjects]
        if (
            not self.conditions.get("as_entered")
            or (chances := self._own_first_states(start)) is None
        ):
            return shares
        return shares * (chances[subjects] / (self.shares @ chances + 1e-300)).T

    def _cohort(self, start: float) -> Cohort:
        identity = np.eye(len(self.model.states))[..., None]
        return (
            super()
            ._cohort(start)
            ._replace(first=lambda who: identity * self._starting(who, start)[:, None])
        )

    @property
    def _held(self) -> Mapping[str, float]:
        return self.profile.terms.ageing if self.profile.changes is None else {}

    @property
    def seen_until(self) -> float:
        return min(self.end, self.profile.seen_until)

    @property
    def _breaks(self) -> np.ndarray:
        changes = self.profile.changes
        return self.process.breaks if changes is None else np.union1d(self.process.breaks, changes)

    @property
    def shares(self) -> np.ndarray:  # type: ignore[override]
        return self.profile.shares

    @property
    def default_times(self) -> np.ndarray:  # type: ignore[override]
        breaks = self._breaks[(self._breaks > self.origin) & (self._breaks < self.end)]
        return np.union1d(np.linspace(self.origin, self.end, 101)[1:], breaks)

    def intensities(self, times: np.ndarray) -> np.ndarray:
        return self._intensities(times)

    def rates(self, times: np.ndarray) -> np.ndarray:
        """Give the intensities as the model's parameters, [times, transitions]."""
        return self._intensities(times)

    def exit_rates(self, times: np.ndarray) -> np.ndarray:
        """Give one over each state's mean stay, if the rates of these times held for ever."""
        return self._intensities(times) @ exits(self.model)

    def stay_hazards(self, start: float, stays: np.ndarray) -> np.ndarray:
        """Give each transition's hazard after these stays in its state, if entered at ``start``."""
        return self._intensities(start + stays)

    def _intensities(self, times: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            if self._proportional:
                return np.exp(self.log_intensities(times)) * (self.shares @ np.exp(self.log_ratios))
            some = chunks(len(self.shares), _AT_ONCE // max(len(times), 1))
            return np.asarray(
                sum(self.shares[who] @ np.exp(self._logs(times, who)) for who in some)
            )

    def cumulative(self, times: np.ndarray) -> np.ndarray:
        mesh = self._mesh(self.origin, np.maximum(times, self.origin))
        return self._cumulative(mesh, self._intensities)

    def log_intensities(self, times: np.ndarray) -> np.ndarray:
        """Give the first subject's, [times, transitions]."""
        return self._logs(times, slice(1))[:, 0]

    @cached_property
    def log_ratios(self) -> np.ndarray:
        """Give each subject's against the first, in the middle of the follow-up."""
        if len(self.shares) == 1:
            return np.zeros((1, len(self.model.transitions)))
        logs = self._logs(np.array([(self.origin + self.end) / 2]), slice(None))[0]
        with np.errstate(invalid="ignore"):
            return np.where(logs == logs[0], 0.0, logs - logs[0])

    @property
    def _proportional(self) -> bool:
        return self.process.linear and not self.profile.terms.timed and self.profile.changes is None

    def _logs(self, times: np.ndarray, subjects: slice) -> np.ndarray:
        """Give the log intensities, [times, subjects, transitions]."""
        columns = self.profile.take(subjects).of_each(times)
        *shape, width = columns.shape
        flat = times.repeat(shape[1]), columns.reshape(shape[0] * shape[1], width)
        logs = self.process.log_intensities(self.vector, *flat)
        return logs.reshape(*shape, len(self.model.transitions))

    def _move_logs(self, times: np.ndarray, subjects: slice) -> np.ndarray:
        """Give the log rates of the cohort's moves, [moves, chains, times]."""
        return self._logs(times, subjects).T

    def _cumulative(
        self, mesh: Mesh, intensities: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        rates = intensities(mesh.nodes.ravel())
        with np.errstate(over="ignore", invalid="ignore"):
            hazards = rates.reshape(*mesh.nodes.shape, rates.shape[1]) * mesh.weights[..., None]
            return np.pad(np.cumsum(hazards.sum(axis=0), axis=0), ((1, 0), (0, 0)))[mesh.passed]

    def _steps(self, start: float, times: np.ndarray) -> CurveSteps:
        return self._steps_on(self._mesh(start, times))

    def _steps_on(self, mesh: Mesh) -> CurveSteps:
        """Give each step of the mesh as its exponential, or as the two of its Magnus step."""

        def halves(low: int, high: int, subjects: slice) -> np.ndarray:
            nodes, weights = mesh.nodes[:, low:high], mesh.weights[:, low:high]
            logs = self._move_logs(nodes.ravel(), subjects)
            rates = finite_exp(logs).reshape(*logs.shape[:2], *nodes.shape)
            return _exponents(rates * weights).swapaxes(1, 2)

        count = 1 if len(mesh.nodes) == 1 else 2
        moves: Callable[[slice, slice], tuple[np.ndarray, None]]
        if self._proportional and self.process.markov:
            first = halves(0, mesh.nodes.shape[1], slice(1))
            ratios = finite_exp(self.log_ratios).T[:, None]

            def moves(part: slice, subjects: slice) -> tuple[np.ndarray, None]:
                return first[:, part] * ratios[..., subjects], None
        else:

            def moves(part: slice, subjects: slice) -> tuple[np.ndarray, None]:
                hazards = halves(part.start // count, -(-part.stop // count), subjects)
                return hazards[:, part.start % count :][:, : part.stop - part.start], None

        return CurveSteps(_exponents(mesh.weights), count * mesh.passed, moves)

    def _doublings(self, start: float, ask: Ask) -> tuple[int, ...]:
        """Curves at other values first try the time that is just enough for the fitted ones."""
        usual, fitted = super()._doublings(start, ask), self._fitted
        if fitted is None or np.array_equal(fitted.vector, self.vector):
            return usual
        if (key := (start, ask, self.conditions.get("stayed"))) not in self._reached:
            chances = fitted.given(**self.conditions)._far(start, ask)[1]
            emptied = np.flatnonzero(self._moving(chances, ask).max(axis=1) < _LONG_GONE)
            self._reached[key] = int(max(1, min([*emptied, len(chances) - 1])))
        return self._reached[key], *(count for count in usual if count > self._reached[key])

    def _mesh(self, start: float, times: np.ndarray) -> Mesh:
        key = start, times.tobytes()
        if (mesh := self._meshes.get(key)) is None:
            if len(self._meshes) >= _MESHES_KEPT:
                self._meshes.clear()
            mesh = self._meshes[key] = (self._fitted or self)._hardest._fine_enough(start, times)
        return mesh

    @cached_property
    def _hardest(self) -> "ContinuousCurves":
        """The subjects who decide the steps. With proportional effects, those at most risk."""
        if not self._proportional or len(self.shares) == 1:
            return replace(self, conditions={}) if "stayed" in self.conditions else self
        rows = np.unique([0, *self.log_ratios.argmax(axis=0)])
        even = replace(self.profile.take(rows), shares=np.full(len(rows), 1 / len(rows)))
        return replace(self, profile=even, conditions={})

    def _fine_enough(self, start: float, times: np.ndarray) -> Mesh:
        last = times.max(initial=start)
        if last == start:
            return Mesh(np.zeros((3, 0)), np.zeros((3, 0)), np.zeros(len(times), int))
        if self.process.constant:
            edges = self._edges(start, times)
            widths = np.diff(edges)[None]
            return Mesh(edges[1:] - widths / 2, widths, np.searchsorted(edges, times))
        first = self._cells(start, times)
        most = min(_LARGEST_MESH, _MOST_WORK / len(self.shares))
        self._require_numbers(first.mesh(times))
        cells, _, error = halve_until(
            lambda cells: self._on(cells.mesh(times)), _change, first, _TOLERANCE,
            lambda cells: cells.steps.sum() <= most,
        )  # fmt: skip
        if not error <= _TOLERANCE:
            warn(
                f"The intensities change so abruptly between times {start:g} and {last:g} that "
                f"these curves may be off by {error:.0e} or more. Ask for a shorter time.",
                ConvergenceWarning,
            )
        return cells.mesh(times)

    def _edges(self, start: float, times: np.ndarray) -> np.ndarray:
        breaks = self._breaks[(self._breaks > start) & (self._breaks < times.max())]
        return np.unique(np.concatenate([[start], breaks, times]))

    def _cells(self, start: float, times: np.ndarray) -> _Partition:
        """Give the cells to begin with, in each of which the intensities are smooth."""
        clock = clock_of(self._of_a_few, start, times.max(), not self._proportional)
        rows = np.arange(len(self.profile.fixed))
        ends = np.full(len(rows), start), np.full(len(rows), times.max())
        of_subjects = own_jumps(self.profile.terms, self.profile.values, rows, *ends)[1]
        each = self._edges(start, times), self._grid(start, times.max()), clock.breaks, of_subjects
        edges = np.unique(np.concatenate(each))
        steps = np.ones(len(edges) - 1, dtype=int)
        if clock.graded:
            steps += (_GRADED_STEPS * magnus.graded_length(edges[:-1], edges[1:])).astype(int)
        return _Partition(edges, steps, clock.graded)

    def _of_a_few(self, times: np.ndarray) -> np.ndarray:
        return np.hstack([*self._logs(times, slice(16)).swapaxes(0, 1)])

    def _on(self, mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
        return walk(self._cohort(self.origin), self._steps_on(mesh), Ask())[0], self._cumulative(
            mesh, self._intensities
        )

    def _grid(self, start: float, last: float) -> np.ndarray:
        width = (self.end - self.origin) / _CELLS
        farthest = max(last - self.end, self.origin - start, 0.0) / width
        count = np.ceil(np.log1p(farthest * (_GROWTH - 1)) / np.log(_GROWTH))
        beyond = width * np.cumsum(_GROWTH ** np.arange(count))
        within = np.linspace(self.origin, self.end, _CELLS + 1)
        grid = np.concatenate([self.origin - beyond, within, self.end + beyond])
        return grid[(grid > start) & (grid < last)]

    def _require_numbers(self, mesh: Mesh) -> None:
        times = mesh.nodes.T.ravel()
        for node, transition in np.argwhere(np.isnan(self._intensities(times)))[:1]:
            source, target = self.model.transitions[transition]
            raise NoValueError(
                f"The log intensity of {source}->{target} is NaN at time {times[node]:g} for these "
                "covariates. Ask for times and covariates at which it has a value."
            )


def _change(coarse: tuple[np.ndarray, ...], fine: tuple[np.ndarray, ...]) -> tuple[float, bool]:
    """Compare two meshes' probabilities, and their cumulative intensities in proportion."""
    with np.errstate(invalid="ignore"):
        relative = np.abs(fine[1] - coarse[1]) / np.maximum(fine[1], 1.0)
    return max(np.abs(fine[0] - coarse[0]).max(), relative[fine[1] < 1e3].max(initial=0)), True


def _exponents(hazards: np.ndarray) -> np.ndarray:
    """From hazards [..., nodes, steps] to those of the steps' exponentials, in order of time."""
    if hazards.shape[-2] == 1:
        return hazards[..., 0, :]
    return np.stack(magnus.halves(hazards), axis=-1).reshape(
        *hazards.shape[:-2], 2 * hazards.shape[-1]
    )
