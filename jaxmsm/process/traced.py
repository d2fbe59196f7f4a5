"""A user's JAX function, kept as it was when the fit began.

In a notebook, a function outlives the variables that it reads. A fit must not change with them,
nor must its copies, and JAX must not reuse the kernels of their earlier values.
"""

import hashlib
import pickle
from collections.abc import Callable
from contextlib import suppress
from types import FunctionType
from typing import Any, Self
from weakref import WeakValueDictionary

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import jaxpr_as_fun

from jaxmsm.arrays import Numeric, Unchecked
from jaxmsm.errors import ModelError
from jaxmsm.process.pytrees import Tree

_ALIVE: WeakValueDictionary[bytes, "Traced"] = WeakValueDictionary()


@jax.tree_util.register_static
class Traced:
    """``function(params, ...)`` as a function of a vector of parameters and other arrays.

    It keeps the trace, and equals another if their programs are the same. ``size`` is that of the
    result, or None for one number, and ``wanted`` says so in the user's terms.
    """

    def __init__(
        self, name: str, function: Unchecked, tree: Tree, size: int | None, wanted: str,
        *shapes: tuple[int, ...],
    ) -> None:  # fmt: skip
        self._call = name, tree, size, wanted, shapes
        self._run: Callable[..., list[Array]] | None
        self._run, self._key = self._trace(function)
        # Another process must trace the function again, with its variables as they are now.
        self._function, self._frozen = function, None
        with suppress(pickle.PicklingError, TypeError):
            self._frozen = cloudpickle.dumps(_by_value(function))
        _ALIVE[self._key] = self

    def _trace(self, function: Unchecked) -> tuple[Callable[..., list[Array]], bytes]:
        name, tree, size, wanted, shapes = self._call
        with jax.enable_x64(True):
            examples = [jax.ShapeDtypeStruct(x, float) for x in (tree.vector.shape, *shapes)]
            # A new wrapper has no earlier trace in JAX's cache.
            program = jax.make_jaxpr(
                lambda *arrays: _checked(name, function, tree, size, wanted, *arrays)
            )(*examples)
            run = jaxpr_as_fun(program)
            text = jax.jit(run).trace(*examples).lower(lowering_platforms=("cpu",)).as_text()
        digest = hashlib.sha256(text.encode())
        for constant in program.consts:
            digest.update(np.asarray(constant).tobytes())
        return run, digest.digest()

    def __call__(self, *arrays: Numeric) -> Array:
        if self._run is None:
            run, key = self._trace(
                self._function if self._frozen is None else pickle.loads(self._frozen)
            )
            if key != self._key:
                raise ModelError(
                    f"{self._call[0]} is no longer the function that was fitted: something that it "
                    "reads, or the version of JAX, differs in this process. Define all that it "
                    "needs inside it. To move a fit between sessions, use save and load."
                )
            self._run = run
        return self._run(*arrays)[0]

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Traced) and self._key == other._key

    def __deepcopy__(self, _: object) -> Self:
        return self

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_run": None, "_function": None if self._frozen else self._function}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if (twin := _ALIVE.get(self._key)) is not None:
            self._run = twin._run


def _by_value(function: Unchecked) -> Unchecked:
    """Copy a function, so that it is pickled with its global variables and not by its name."""
    if not isinstance(function, FunctionType):
        return function
    parts = function.__name__, function.__defaults__, function.__closure__
    copy = FunctionType(function.__code__, function.__globals__, *parts)
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy


def _checked(
    name: str,
    function: Unchecked,
    tree: Tree,
    size: int | None,
    wanted: str,
    vector: Array,
    *rest: Array,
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
