"""Intensities and penalties that a user writes as JAX functions."""

import copy
import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import jaxpr_as_fun
from jax.tree_util import Partial

from jaxmsm.core.compiling import kernel
from jaxmsm.core.continuous.subjects import at_nodes
from jaxmsm.errors import ModelError
from jaxmsm.intensities.family import Family
from jaxmsm.process.penalties import Penalty
from jaxmsm.process.pytrees import Tree, count, describe, rebuild

_TIMES_AT_ONCE = 512


@jax.tree_util.register_static
class Traced:
    """A function of arrays, as it was when it was traced.

    In a notebook, a function outlives the variables that it reads. A fit must not change with them,
    and JAX must not reuse the kernels of their earlier values. So this keeps the trace, and equals
    another if their programs are the same.
    """

    def __init__(self, function: Callable[..., Array], *shapes: tuple[int, ...]) -> None:
        self._made_of = function, *shapes
        with jax.enable_x64(True):
            examples = [jax.ShapeDtypeStruct(shape, float) for shape in shapes]
            # A new wrapper has no earlier trace in JAX's cache.
            program = jax.make_jaxpr(lambda *arrays: function(*arrays))(*examples)
            self._run = jaxpr_as_fun(program)
            digest = hashlib.sha256(jax.jit(self._run).lower(*examples).as_text().encode())
        for constant in program.consts:
            digest.update(np.asarray(constant).tobytes())
        self._key = digest.digest()

    def __call__(self, *arrays: Any) -> Array:
        return self._run(*arrays)[0]

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Traced) and self._key == other._key

    def __reduce__(self) -> tuple[Any, ...]:
        return Traced, self._made_of


class Custom(Family):
    """``log_intensities(params, time, x)``, for so many columns and transitions."""

    linear = False

    def __init__(
        self,
        log_intensities: Callable[..., Any],
        tree: Tree,
        shape: tuple[int, int],
        penalty: Callable[[Any], Any] | None = None,
    ) -> None:
        self.tree, (n_columns, n_transitions) = tree, shape
        self.names, self._start, vector = tree.names, tree.vector, tree.vector.shape
        self.penalised = penalty is not None
        wanted = f"one value for each of the {n_transitions} transitions, in the model's order"
        checked = partial(_checked, "log_intensities", log_intensities, tree, n_transitions, wanted)
        self._function = Traced(checked, vector, (), (n_columns,))
        self.penalty_function: Callable[[Array], Array] = _no_penalty
        if penalty is not None:
            one = partial(_checked, "penalty", penalty, tree, None, "one number")
            self.penalty_function = Traced(one, vector)

    @property
    def start(self) -> np.ndarray:
        return self._start

    def starting_at(self, start: np.ndarray) -> Self:
        moved = copy.copy(self)
        moved._start = start
        return moved

    @property
    def penalty(self) -> Penalty:
        function = self.penalty_function
        return _Written(function) if isinstance(function, Traced) else Penalty()

    def inputs(self, times: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return times, columns

    @cached_property
    def log_rates(self) -> Partial:
        return Partial(_log_rates, Partial(self._function))

    def log_intensities(
        self, parameters: np.ndarray, times: np.ndarray, columns: np.ndarray
    ) -> np.ndarray:
        if not len(times):
            return self.log_intensities(parameters, np.ones(1), np.ones((1, columns.shape[1])))[:0]
        # One size for all calls compiles once.
        rows = np.resize(np.arange(len(times)), (-(-len(times) // _TIMES_AT_ONCE), _TIMES_AT_ONCE))
        with jax.enable_x64(True):
            parts = [_each(self._function, parameters, times[own], columns[own]) for own in rows]
            return np.concatenate(parts)[: len(times)]

    def to_dict(self) -> dict[str, Any]:
        try:
            structure = describe(self.tree.of(self.start))
        except TypeError:
            structure = None
        return {"names": self.names, "structure": structure}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "log_rates"}


@dataclass(frozen=True, eq=False)
class Unopened(Family):
    """What a file holds of a `Custom`, until the user gives the function again."""

    linear = False

    names: list[str]
    structure: Any
    probe: np.ndarray

    @property
    def start(self) -> np.ndarray:
        return np.zeros(len(self.names))

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> Self:
        names = [*map(str, saved["names"])]
        structure = None if saved["structure"] is None else rebuild(saved["structure"])
        if structure is not None and count(structure) != len(names):
            raise ValueError("its parameters cannot be right")
        return cls(names, structure, np.array([*map(float, saved["probe"])]))


def _checked(
    name: str, function: Any, tree: Tree, size: int | None, wanted: str, vector: Array, *rest: Array
) -> Array:
    """Call a user's function, and say what is wrong with it in their terms."""
    call = f"{name}(params{', time, x' if rest else ''})"
    if not callable(function):
        raise ModelError(f"{name} must be a function, {call}, and not {type(function).__name__}.")
    try:
        values = jnp.asarray(function(tree.of(vector), *rest), float)
    except Exception as error:
        given = f" Here time is one number, and x has shape {rest[1].shape}." if rest else ""
        cause = str(error).strip().partition("\n")[0].rstrip(".")
        raise ModelError(
            f"{call} failed with {type(error).__name__}: {cause}. "
            f"Write it with jax.numpy, and with jnp.where in place of if. It must give {wanted}."
            f"{given}"
        ) from error
    if values.size == 1 and size in (None, 1):
        return values.reshape(() if size is None else 1)
    if values.shape != (size,):
        raise ModelError(f"{call} gives an array of shape {values.shape}. It must give {wanted}.")
    return values


def _log_rates(function: Partial, parameters: Array, inputs: tuple[Array, Array]) -> Array:
    if parameters.shape[1] == 1:
        return at_nodes(partial(function, parameters[:, 0]), *inputs)

    def of_step(own: Array, times: Array, columns: Array) -> Array:
        return at_nodes(partial(function, own), times[:, None], columns[..., None])[..., 0]

    return jax.vmap(of_step, -1, -1)(parameters, *inputs)


@kernel
def _each(function: Traced, parameters: Array, times: Array, columns: Array) -> Array:
    return jax.vmap(function, (None, 0, 0))(parameters, times, columns)


def _no_penalty(parameters: Array) -> Array:
    return jnp.zeros(())


@jax.tree_util.register_static
class _Order(int):
    """That of a derivative."""


@kernel
def _derivative(function: Traced, order: _Order, parameters: Array) -> Array:
    return (function, jax.grad(function), jax.hessian(function))[order](parameters)


@dataclass(frozen=True, eq=False)
class _Written(Penalty):
    function: Traced
    others: int = 0

    def beside(self, others: int) -> Self:
        return replace(self, others=others)

    def _at(self, order: int, parameters: np.ndarray) -> np.ndarray:
        own = parameters[: len(parameters) - self.others]
        return np.asarray(_derivative(self.function, _Order(order), own))

    def value(self, parameters: np.ndarray) -> float:
        return float(self._at(0, parameters))

    def gradient(self, parameters: np.ndarray) -> np.ndarray:
        return np.pad(self._at(1, parameters), (0, self.others))

    def hessian(self, parameters: np.ndarray) -> np.ndarray:
        return np.pad(self._at(2, parameters), (0, self.others))
