"""The ways to write a model: text, pairs, a dict or a square matrix."""

import numbers
import re
from collections.abc import Iterable, Mapping
from itertools import pairwise
from typing import Any

import numpy as np

from jaxmsm.errors import ModelError
from jaxmsm.model.labels import quoted, text_of

Pair = tuple[str, str]

ARROW = re.compile(r"->|→")
LINK = re.compile(r"(<->|↔|->|→)")
_EXAMPLE = '"healthy->ill, healthy->dead, ill->dead"'


def parse(form: Any) -> tuple[list[str], list[Pair]]:
    """Give the states and the transitions, as text, of a model in any form."""
    if isinstance(form, str):
        pairs = _from_text(form)
    elif isinstance(form, Mapping):
        pairs = [(label(a), label(b)) for a, targets in form.items() for b in several(targets)]
    elif hasattr(form, "columns") and hasattr(form, "index"):
        return _from_frame(form)
    elif _is_list(form):
        items = _items(form)
        if _is_matrix(items, is_array=hasattr(form, "shape")):
            return _from_matrix(items, [str(i + 1) for i in range(len(items))])
        pairs = [pair for item in items for pair in _from_item(item)]
    else:
        raise ModelError(
            f"A model is text such as {_EXAMPLE}, a list of pairs, a dict or a square matrix, "
            f"not {type(form).__name__}."
        )
    return list(dict.fromkeys(state for pair in pairs for state in pair)), pairs


def is_plain_matrix(form: Any) -> bool:
    """Say whether `parse` numbers the states itself."""
    if isinstance(form, Mapping) or hasattr(form, "columns") or not _is_list(form):
        return False
    return _is_matrix(_items(form), is_array=hasattr(form, "shape"))


def label(value: object) -> str:
    """Give the text of one state's name."""
    valid = isinstance(value, str | numbers.Real | np.bool_) and value == value
    if not valid or not text_of(value):
        raise ModelError(f"{value!r} cannot name a state. Use a word or a number.")
    return text_of(value)


def several(value: Any) -> list[Any]:
    """Take one label, or none, as a list of labels."""
    if value is None:
        return []
    if isinstance(value, set | frozenset):
        return sorted(value, key=str)
    return list(value) if _is_list(value) else [value]


def _is_list(value: Any) -> bool:
    scalar = isinstance(value, str | bytes) or getattr(value, "ndim", None) == 0
    return isinstance(value, Iterable) and not scalar


def _items(form: Iterable[Any]) -> list[Any]:
    """Give the items of a list, with each row or pair as a list too."""
    return [list(item) if _is_list(item) else item for item in form]


def _from_text(text: str) -> list[Pair]:
    pairs = []
    for piece in filter(str.strip, re.split(r"[,;\n]", text)):
        parts = LINK.split(piece)
        states = [text_of(part) for part in parts[::2]]
        if len(states) < 2 or not all(states):
            raise ModelError(
                f"{quoted(piece.strip())} is not a transition. Put an arrow between two states and "
                f"a comma between transitions, as in {_EXAMPLE}."
            )
        for (source, target), arrow in zip(pairwise(states), parts[1::2], strict=True):
            pairs.append((source, target))
            if arrow in ("<->", "↔"):
                pairs.append((target, source))
    return pairs


def _from_item(item: object) -> list[Pair]:
    if isinstance(item, str):
        return _from_text(item)
    if not isinstance(item, list) or len(item) != 2:
        raise ModelError(
            f"{quoted(item)} is not a transition. Give (from, to) pairs, or a matrix with as many "
            "rows as columns."
        )
    return [(label(item[0]), label(item[1]))]


def _is_matrix(rows: list[Any], *, is_array: bool) -> bool:
    if not rows or not all(isinstance(row, list) and len(row) == len(rows) for row in rows):
        return False
    if len(rows) != 2:
        return True
    # Two rows of two may also be two pairs, unless they make no sense as pairs.
    cells = rows[0] + rows[1]
    if any(isinstance(cell, str) for cell in cells):
        return False
    names = all(isinstance(cell, numbers.Real) and cell % 1 == 0 for cell in cells)
    if not names or any(a == b for a, b in rows) or min(cells) < 0:
        return True
    return is_array and cells[0] == cells[3] == 0


def _from_frame(frame: Any) -> tuple[list[str], list[Pair]]:
    columns = [label(name) for name in frame.columns]
    index = [text_of(name) for name in frame.index]
    cells = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    distinct = len(set(columns)) == len(columns)
    if sorted(index) == sorted(columns) and distinct:
        return _from_matrix([cells[index.index(name)] for name in columns], columns)
    if index == [str(i) for i in range(len(index))]:
        if _is_matrix(cells, is_array=True) and distinct:
            return _from_matrix(cells, columns)
        if len(columns) == 2:
            return parse([tuple(row) for row in cells])
    raise ModelError(
        "A table for a model must be square, with the same states on its rows and its columns, or "
        "have two columns: the state left and the state entered."
    )


def _from_matrix(rows: list[Any], states: list[str]) -> tuple[list[str], list[Pair]]:
    try:
        matrix = np.nan_to_num(np.array(rows, dtype=float).reshape(len(states), len(states)))
    except (TypeError, ValueError, OverflowError):
        raise ModelError(
            "A model's matrix holds numbers: a positive one where the row's state leads to the "
            "column's, and zero or a missing value elsewhere."
        ) from None
    np.fill_diagonal(matrix, 0)
    if (matrix < 0).any():
        raise ModelError("A model's matrix can be negative only on its diagonal.")
    sources, targets = np.nonzero(matrix)
    entries = matrix[sources, targets]
    # mstate numbers the transitions, and its users expect them in that order.
    if np.array_equal(np.sort(entries), np.arange(1, len(entries) + 1)):
        order = np.argsort(entries)
        sources, targets = sources[order], targets[order]
    return states, [(states[a], states[b]) for a, b in zip(sources, targets, strict=True)]
