"""Intensities and penalties that a user writes as JAX functions.

The function is differentiated by small kernels of its own. The likelihood's kernel sees only its
values, so a change of the function compiles little.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from jaxmsm.arrays import Numeric, PyTree
from jaxmsm.core.compiling import Kernel, kernel
from jaxmsm.core.continuous.subjects import at_nodes
from jaxmsm.design.terms import Terms
from jaxmsm.errors import ModelError
from jaxmsm.model import Model
from jaxmsm.process.part import Parameter, Part, Saved
from jaxmsm.process.pytrees import Tree, count, describe, rebuild
from jaxmsm.process.roles import Rates, Steps
from jaxmsm.process.traced import Traced
from jaxmsm.storage.archive import require

_TIMES_AT_ONCE = 512


@dataclass(frozen=True, eq=False)
class Unopened(Part):
    """What a file holds of a `Custom`, until the user gives the function again.

    ``probe`` has the function's values at a few points, by which it is known to be the same.
    """

    kind = "custom"
    place = 0

    names: list[str]
    structure: PyTree
    probe: np.ndarray

    @property
    def start(self) -> np.ndarray:
        return np.zeros(len(self.names))

    def parameters(self, model: Model) -> list[Parameter]:
        return [Parameter(name, "identity", k) for k, name in enumerate(self.names)]

    @classmethod
    def from_dict(cls, saved: Saved, model: Model, terms: Terms) -> Self:
        names = [*map(str, saved["names"])]
        structure = None if saved["structure"] is None else rebuild(saved["structure"])
        require(structure is None or count(structure) == len(names), "parameters")
        return cls(names, structure, np.array([*map(float, saved["probe"])]))


class Custom(Unopened, Rates):
    """``log_intensities(params, time, x)``, for so many columns and transitions."""

    linear = False

    def __init__(
        self,
        log_intensities: Callable[..., Array],
        tree: Tree,
        shape: tuple[int, int],
        penalty: Callable[[PyTree], Array] | None = None,
    ) -> None:
        super().__init__(tree.names, None, np.zeros(0))
        self.tree = tree
        n_columns, n_transitions = shape
        self._start = tree.vector
        self.n_columns = n_columns
        self._cuts: np.ndarray | None = None
        wanted = f"one value for each of the {n_transitions} transitions, in the model's order"
        self.function = Traced(
            "log_intensities", log_intensities, tree, n_transitions, wanted, (), (n_columns,)
        )
        self.penalty_function = None
        if penalty is not None:
            self.penalty_function = Traced("penalty", penalty, tree, None, "one number")

    @property
    def start(self) -> np.ndarray:
        return self._start

    def starting_at(self, start: np.ndarray) -> Self:
        moved = copy.copy(self)
        moved._start = start
        return moved

    def as_constant(self, cuts: np.ndarray) -> Self:
        """Take the user's word that the function is constant between some cuts."""
        other = copy.copy(self)
        other._cuts = cuts
        return other

    @property
    def constant(self) -> bool:
        return self._cuts is not None

    @property
    def breaks(self) -> np.ndarray:
        return super().breaks if self._cuts is None else self._cuts

    @property
    def penalty(self) -> "_WrittenPenalty | None":
        return None if self.penalty_function is None else _WrittenPenalty(self.penalty_function)

    def term(self, steps: Steps) -> "_Written":
        return _Written(
            steps.times,
            np.array(steps.columns[: self.n_columns]),
            self.function,
            0,
            len(self.names),
        )

    def log_intensities(
        self, values: np.ndarray, times: np.ndarray, columns: np.ndarray
    ) -> np.ndarray:
        if not len(times):
            return self.log_intensities(values, np.ones(1), np.ones((1, columns.shape[1])))[:0]
        columns = columns[:, : self.n_columns]
        # One size for all calls compiles once.
        rows = np.resize(np.arange(len(times)), (-(-len(times) // _TIMES_AT_ONCE), _TIMES_AT_ONCE))
        with jax.enable_x64(True):
            each = [
                _values(self.function, values, times[None, k], columns[k].T[:, None]) for k in rows
            ]
            return np.hstack(each).T[: len(times)]

    def require_indices_in_range(self, times: np.ndarray, columns: np.ndarray) -> None:
        """Refuse a function that indexes past the end of an array, which JAX would let pass."""
        columns = columns[:, : self.n_columns]
        rows = np.linspace(0, len(times) - 1, _TIMES_AT_ONCE).astype(int)
        order = np.argsort(times)[rows]
        # Each column's extremes are the likeliest to be out of range.
        extremes = np.append(columns.argmin(axis=0), columns.argmax(axis=0))[: len(order) - 2]
        order[1 : 1 + len(extremes)] = extremes
        calls = {"log_intensities": (self.function, self.start, times[order], columns[order])}
        if self.penalty_function is not None:
            calls["penalty"] = (self.penalty_function, self.start)  # type: ignore[assignment]
        for name, call in calls.items():
            if cause := _out_of_range(*call).get():
                raise ModelError(
                    f"{name} reads past the end of an array, where JAX would give its last entry "
                    f"instead: {cause.splitlines()[0].strip().rstrip('.')}. Look at the sizes of "
                    "params and of x, whose entries are counted from 0."
                )

    def to_dict(self) -> Saved:
        try:
            structure = describe(self.tree.of(self.start))
        except TypeError:
            structure = None
        return {"names": self.names, "structure": structure}


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class _Written:
    """The function at the nodes of some steps, as a `Predictor`."""

    times: np.ndarray
    columns: np.ndarray
    function: Traced
    first: int = field(metadata={"static": True})
    size: int = field(metadata={"static": True})

    def shifted(self, first: int) -> Self:
        return replace(self, first=first)

    def _run(self, compiled: Kernel, vector: Numeric, *rest: Numeric) -> Numeric:
        """Run a kernel for NumPy, and only its function inside other compiled code."""
        values = vector[self.first : self.first + self.size]
        arguments = self.function, values, self.times, self.columns, *rest
        if isinstance(vector, np.ndarray):
            return np.asarray(compiled(*arguments))
        return compiled.function(*arguments)

    def _placed(self, vector: Numeric, of_part: Numeric, axes: int = 1) -> Numeric:
        """Pad the first axes from this part's values to the whole vector."""
        margins = [(self.first, len(vector) - self.first - self.size)] * axes
        return vector.__array_namespace__().pad(of_part, margins + [(0, 0)] * (of_part.ndim - axes))

    def at(self, vector: Numeric) -> Numeric:
        return self._run(_values, vector)

    def gradient(self, vector: Numeric, slopes: Numeric) -> Numeric:
        return self._placed(vector, self._run(_gradient, vector, slopes))

    def by_step(self, vector: Numeric, slopes: Numeric, n_steps: int) -> Numeric:
        return self._placed(vector, self._run(_by_step, vector, slopes).T)

    def gram(self, vector: Numeric, weights: Numeric) -> Numeric:
        by_node = weights.reshape(-1, self.times.shape[1])

        def of_cell(marks: Numeric, by_step: Numeric) -> Numeric:
            slopes = self._run(_by_step, vector, marks.repeat(len(by_step)).reshape(weights.shape))
            return slopes.T * by_step @ slopes

        if isinstance(vector, np.ndarray):
            return self._placed(vector, sum(map(of_cell, np.eye(len(by_node)), by_node)), 2)
        zeros = np.zeros((self.size,) * 2)
        cells = (np.eye(len(by_node)), by_node)
        total = jax.lax.scan(lambda total, cell: (total + of_cell(*cell), None), zeros, cells)[0]
        return self._placed(vector, total, 2)


@kernel
def _values(function: Traced, values: Array, times: Array, columns: Array) -> Array:
    return at_nodes(partial(function, values), times, columns).reshape(-1, times.size)


@kernel
def _gradient(
    function: Traced, values: Array, times: Array, columns: Array, slopes: Array
) -> Array:
    return jax.grad(lambda at: (_values.function(function, at, times, columns) * slopes).sum())(
        values
    )


@kernel
def _by_step(function: Traced, values: Array, times: Array, columns: Array, slopes: Array) -> Array:
    """Give each step's own share of the `_gradient`, [steps, values]."""

    def of_step(times: Array, columns: Array, slopes: Array) -> Array:
        return _gradient.function(function, values, times[:, None], columns[..., None], slopes)

    return jax.vmap(of_step, -1)(times, columns, slopes.reshape(-1, *times.shape))


@kernel
def _out_of_range(function: Traced, values: Array, *rows: Array) -> Any:
    from jax.experimental import checkify

    checked = checkify.checkify(partial(function, values), checkify.index_checks)
    return (jax.vmap(checked)(*rows) if rows else checked())[0]


@jax.tree_util.register_static
class _Order(int):
    """The order of a derivative."""


@kernel
def _derivative(function: Traced, order: _Order, values: Array) -> Array:
    return (function, jax.grad(function), jax.hessian(function))[order](values)


@dataclass(frozen=True, eq=False)
class _WrittenPenalty:
    function: Traced

    def value(self, vector: np.ndarray) -> float:
        return float(_derivative(self.function, _Order(0), vector))

    def in_jax(self, vector: Array) -> Array:
        return self.function(vector)

    def gradient(self, vector: np.ndarray) -> np.ndarray:
        return np.asarray(_derivative(self.function, _Order(1), vector))

    def hessian(self, vector: np.ndarray, exact: bool = True) -> np.ndarray:
        return np.asarray(_derivative(self.function, _Order(2), vector))
