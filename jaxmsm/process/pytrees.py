"""A user's pytree of parameters, as one vector and as plain JSON."""

import math
from collections.abc import Iterable, Iterator
from numbers import Real

import jax
import numpy as np

from jaxmsm.arrays import Numeric, PyTree
from jaxmsm.errors import ModelError
from jaxmsm.process.part import Saved


class Tree:
    """The layout of a pytree. Its numbers are the parameters, and any other leaf stays as it is."""

    def __init__(self, params: PyTree) -> None:
        paths, self._structure = jax.tree.flatten_with_path(params)
        self._leaves = [leaf for _, leaf in paths]
        self._shapes = [np.shape(leaf) if _is_numeric(leaf) else None for leaf in self._leaves]
        self.names = [
            f"params{jax.tree_util.keystr(path)}{list(index) if index else ''}"
            for (path, _), shape in zip(paths, self._shapes, strict=True)
            if shape is not None
            for index in np.ndindex(shape)
        ]
        if not self.names:
            raise ModelError(
                "params holds no numbers. Give the starting values, in a pytree such as "
                '{"level": jnp.zeros(3), "slope": jnp.zeros(3)}.'
            )
        numbers = [np.ravel(leaf) for leaf in self._leaves if _is_numeric(leaf)]
        self.vector = np.concatenate(numbers, dtype=float)

    def of(self, vector: Numeric, *, only_numbers: bool = False) -> PyTree:
        """Give the pytree with this vector's numbers."""
        leaves, used = [], 0
        for leaf, shape in zip(self._leaves, self._shapes, strict=True):
            if shape is None:
                leaves.append(None if only_numbers else leaf)
            else:
                leaves.append(vector[used : used + math.prod(shape)].reshape(shape))
                used += math.prod(shape)
        return jax.tree.unflatten(self._structure, leaves)


def _is_numeric(leaf: PyTree) -> bool:
    if hasattr(leaf, "dtype"):
        return any(jax.dtypes.issubdtype(leaf.dtype, kind) for kind in (np.floating, np.integer))
    return isinstance(leaf, Real) and not isinstance(leaf, bool)


@jax.tree_util.register_pytree_with_keys_class
class Record:
    """Stands in a loaded fit for a named tuple, whose class no file may create."""

    def __init__(self, fields: tuple[str, ...], values: Iterable[PyTree]) -> None:
        self._fields, self._values = fields, tuple(values)

    def __getattr__(self, name: str) -> PyTree:
        if name not in self.__dict__.get("_fields", ()):
            raise AttributeError(name)
        return self._values[self._fields.index(name)]

    def __iter__(self) -> Iterator[PyTree]:
        return iter(self._values)

    def __getitem__(self, position: int) -> PyTree:
        return self._values[position]

    def __repr__(self) -> str:
        return f"Record({dict(zip(self._fields, self, strict=True))})"

    def tree_flatten_with_keys(self) -> tuple[list[PyTree], tuple[str, ...]]:
        keys = map(jax.tree_util.GetAttrKey, self._fields)
        return list(zip(keys, self, strict=True)), self._fields

    @classmethod
    def tree_unflatten(cls, fields: tuple[str, ...], values: Iterable[PyTree]) -> "Record":
        return cls(fields, values)


def describe(node: PyTree) -> Saved:
    """Give a pytree's structure as JSON, or raise a TypeError if that would take code."""
    if node is None or isinstance(node, str | bool):
        return {"fixed": node}
    if _is_numeric(node):
        return {"shape": list(np.shape(node))}
    if isinstance(node, tuple | Record) and hasattr(node, "_fields"):
        return {"fields": list(node._fields), "items": [*map(describe, node)]}
    if type(node) in (list, tuple):
        return {type(node).__name__: [*map(describe, node)]}
    if type(node) is dict and all(type(key) in (str, int) for key in node):
        return {"keys": list(node), "items": [*map(describe, node.values())]}
    raise TypeError(type(node).__name__)


def rebuild(saved: Saved) -> PyTree:
    """Invert `describe`, with zeros that take no memory for the numbers."""
    if "fixed" in saved:
        return saved["fixed"]
    if "shape" in saved:
        return np.broadcast_to(0.0, saved["shape"])
    if "list" in saved or "tuple" in saved:
        ((kind, items),) = saved.items()
        return (list if kind == "list" else tuple)(map(rebuild, items))
    items = [*map(rebuild, saved["items"])]
    if "fields" in saved:
        return Record(tuple(map(str, saved["fields"])), items)
    return dict(zip(saved["keys"], items, strict=True))


def count(structure: PyTree) -> int:
    """Count the numbers in what `rebuild` gave."""
    return sum(np.size(leaf) for leaf in jax.tree.leaves(structure) if _is_numeric(leaf))
