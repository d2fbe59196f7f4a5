"""The expressions allowed in a formula, and an interpreter for them that can run nothing else.

Python's parser builds the tree, and this module walks it. No text ever reaches `eval`, so a
formula read from a saved fit is as harmless as one that was typed.

The parser refuses keywords (``class``) and words such as ``2nd`` or ``visit.1``, and it rewrites
some letters: the micro sign becomes a Greek mu. Such column names are therefore masked from it.
"""

import ast
import keyword
import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping
from typing import Any, cast

import numpy as np
import pandas as pd

from jaxmsm.arrays import Floats
from jaxmsm.design import smooths
from jaxmsm.design.transforms import LEARNED, transform
from jaxmsm.errors import DataError, ModelError, NoValueError
from jaxmsm.model.labels import find, listed, quoted, text_of

_LETTER = r"(?:[\w.]|[^\0-\x7f\s])"
_TOKEN = re.compile(
    r"""(?P<text>"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')"""
    r"|`(?P<quoted>[^`]*)`|%in%"
    rf"|(?:[0-9][0-9_]*\.?[0-9]*|\.[0-9]*)(?:[eE][+-]?[0-9]+)?(?!{_LETTER})"
    rf"|(?P<word>{_LETTER}+)"
)
_CONSTANTS = ("True", "False", "None")
# After a word, these show it to be a function or an operator, as in "log(x)" or "a and b".
_OPERAND = re.compile(r"""\s*[\w(\[`'"]""")


def is_python_name(name: str) -> bool:
    """Tell whether Python reads a name, such as ``age`` or ``dose.mg``, as it is written."""
    plain = all(part.isidentifier() and not keyword.iskeyword(part) for part in name.split("."))
    return plain and unicodedata.is_normalized("NFKC", name)


def written(name: str) -> str:
    """Give a column's name as it is typed in a formula."""
    return name if name.isidentifier() and name not in _CONSTANTS else f"`{name}`"


def _substitute(code: str, change: Callable[[str, str], str | None]) -> str:
    """Pass each "text", "quoted" name and "word" to `change`, which gives None to keep it."""

    def replace(match: re.Match[str]) -> str:
        kind = match.lastgroup
        syntax = kind == "word" and (match[0] in _CONSTANTS or _OPERAND.match(code, match.end()))
        return match[0] if kind is None or syntax else change(kind, match[kind]) or match[0]

    return _TOKEN.sub(replace, code)


def as_python(code: str) -> str:
    """Rewrite an expression with ``Q("name")`` for each name that Python cannot take bare."""

    def change(kind: str, name: str) -> str | None:
        awkward = kind == "quoted" or (kind == "word" and not is_python_name(name))
        return f"Q({name!r})" if awkward else None

    return _substitute(code, change)


class Masked:
    """A formula with a plain stand-in for each awkward name and each quoted text.

    Texts are masked because formulaic counts the brackets in them, as in the level "[40, 50)".
    """

    def __init__(self, formula: str) -> None:
        self._stem = "masked"
        while self._stem in formula:
            self._stem += "_"
        self._hidden: list[tuple[str, str]] = []
        self.formula = _substitute(formula, self._hide)

    def _hide(self, kind: str, name: str) -> str | None:
        if kind != "text" and name.isascii() and is_python_name(name):
            if kind == "word" or name.isidentifier():
                return f" {name} " if kind == "quoted" else None
        elif kind == "quoted" and keyword.iskeyword(name) and name not in _CONSTANTS:
            kind = "word"  # With backticks or without, it is one name.
        if (kind, name) not in self._hidden:
            self._hidden.append((kind, name))
        mask = f"{self._stem}{self._hidden.index((kind, name))}_"
        return f"'{mask}'" if kind == "text" else f" {mask} "

    def restore(self, code: str, *, bare: bool = False) -> str:
        """Put the names and texts back. `bare` leaves out backticks, for a name on its own."""

        def original(match: re.Match[str]) -> str:
            kind, name = self._hidden[int(match[2])]
            if kind == "text":
                # Quoted as Python prints it, so that a term has one name however it was typed.
                return name if "\\" in name else repr(name[1:-1])
            return f"`{name}`" if kind == "quoted" and not bare else name

        return re.sub(rf"('?){self._stem}([0-9]+)_\1", original, code)


_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide,
    ast.Pow: np.power, ast.FloorDiv: np.floor_divide, ast.Mod: np.mod,
    ast.USub: np.negative, ast.UAdd: np.positive,
    ast.BitAnd: np.logical_and, ast.BitOr: np.logical_or, ast.Invert: np.logical_not,
    ast.Eq: np.equal, ast.NotEq: np.not_equal, ast.Lt: np.less, ast.LtE: np.less_equal,
    ast.Gt: np.greater, ast.GtE: np.greater_equal,
}  # fmt: skip
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "I": np.positive, "offset": np.positive,
    "log": np.log, "log2": np.log2, "log10": np.log10, "log1p": np.log1p,
    "exp": np.exp, "sqrt": np.sqrt, "square": np.square, "abs": np.abs, "floor": np.floor,
    "sin": np.sin, "cos": np.cos, "minimum": np.minimum, "maximum": np.maximum,
}  # fmt: skip
_REFERENCE = ("contr.treatment", "Treatment")
_ALLOWED = ", ".join(["C", *_FUNCTIONS, *LEARNED, "s", "ridge"])
_MAX_LENGTH = 1000
_MAX_SIZE = 100


class Expression:
    """One factor of a formula, such as ``log(age)`` or ``C(stage)``."""

    def __init__(self, code: str) -> None:
        self.code = code
        self.is_offset = code.startswith("offset(")
        self.is_smooth = code.startswith("s(")
        self.variables: list[str] = []
        # The column that a smooth term is multiplied by.
        self.by: str | None = None
        try:
            if len(code) > _MAX_LENGTH:
                raise ValueError
            self._tree = ast.parse(as_python(code).strip(), mode="eval").body
            self._check(self._tree)
        except ModelError:
            raise
        except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError):
            raise ModelError(
                f"{quoted(code)} cannot be used in a formula, which may hold column names, "
                f"numbers, arithmetic, comparisons and the functions {_ALLOWED}. Compute anything "
                "else as a column of the table."
            ) from None

    def _check(self, node: ast.expr) -> None:
        name = _column(node)
        parts: list[ast.expr] = []
        if name is not None:
            self.variables += [] if name in self.variables else [name]
        elif isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
            parts = [node.left, node.right]
        elif isinstance(node, ast.UnaryOp) and type(node.op) in _OPERATORS:
            parts = [node.operand]
        elif isinstance(node, ast.Compare) and all(type(op) in _OPERATORS for op in node.ops):
            parts = [node.left, *node.comparators]
        elif isinstance(node, ast.Call) and node.args:
            function = _function(node)
            if function in _FUNCTIONS and not node.keywords:
                parts = node.args
                if len(parts) != getattr(_FUNCTIONS[function], "nin", 1):
                    raise ValueError
            elif function in LEARNED:
                parts = node.args[:1]
                _options(node)
            elif function == "s" and node is self._tree:
                by = _smooth_options(node)[0]
                parts = [*node.args, *filter(None, [by])]
                self.by = None if by is None else _column(by)
            elif function == "C":
                parts = node.args[:1]
                _ordering(node)
            else:
                raise ValueError
        elif not (isinstance(node, ast.Constant) and isinstance(node.value, int | float | str)):
            raise ValueError
        for part in parts:
            self._check(part)

    def evaluate(
        self, columns: Mapping[str, Any], learned: dict[str, Any], weights: Floats | None = None
    ) -> Any:
        """Give a Categorical, or an array with one row for each row of `columns`.

        `learned` holds the transforms' knots and means as JSON. What it lacks is taken from these
        columns, with the rows' `weights`, and added to it.
        """
        try:
            with np.errstate(all="ignore"):
                return self._value(self._tree, columns, learned, weights)
        except NoValueError as error:
            raise NoValueError(
                f"The term {quoted(self.code)} cannot be computed: {error}"
            ) from None
        except (DataError, ModelError):
            raise
        except (ValueError, TypeError, LookupError, ArithmeticError) as error:
            raise DataError(f"The term {quoted(self.code)} cannot be computed: {error}") from None

    def without_by(self) -> "Expression":
        """Give the curve of a smooth term, for everyone alike."""
        call = cast(ast.Call, self._tree)
        kept = [word for word in call.keywords if word.arg != "by"]
        return Expression(ast.unparse(ast.Call(call.func, call.args, kept)))

    @property
    def category(self) -> str | None:
        """The column, if the expression is one, or makes categories of one as it is."""
        tree = self._tree
        return _column(
            tree.args[0] if isinstance(tree, ast.Call) and _function(tree) == "C" else tree
        )

    def added_to(self, name: str) -> list[str]:
        """Give the columns that the expression adds to one, as ``born + time`` does to the time."""
        sums = (
            x
            for x in ast.walk(self._tree)
            if isinstance(x, ast.BinOp) and isinstance(x.op, ast.Add)
        )
        pairs = ({_column(x.left), _column(x.right)} for x in sums)
        return [other for pair in pairs if name in pair for other in pair - {name} if other]

    def steps(self, columns: Mapping[str, Any], learned: dict[str, Any]) -> list[Any]:
        """Give the values of the comparisons and roundings, which change wherever a term jumps."""
        parts: list[ast.expr] = []
        for node in ast.walk(self._tree):
            if isinstance(node, ast.Compare):
                parts += [ast.Compare(left, [op], [right]) for left, op, right in _links(node)]
            elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.FloorDiv | ast.Mod):
                parts.append(ast.BinOp(node.left, ast.FloorDiv(), node.right))
            elif isinstance(node, ast.Call) and _function(node) == "floor":
                parts.append(node)
        with np.errstate(all="ignore"):
            return [self._value(part, columns, learned | {"timed": True}, None) for part in parts]

    def _value(
        self,
        node: ast.expr,
        columns: Mapping[str, Any],
        learned: dict[str, Any],
        weights: Floats | None,
    ) -> Any:
        def value(part: ast.expr) -> Any:
            return self._value(part, columns, learned, weights)

        def number(part: ast.expr) -> Any:
            result = value(part)
            if isinstance(result, pd.Categorical | str):
                raise DataError(
                    f"The term {quoted(self.code)} needs numbers, and {ast.unparse(part)} holds "
                    "text. Correct the column, or use it as a category."
                )
            return np.asarray(result, dtype=float)

        name = _column(node)
        if name is not None:
            return columns[name]
        if isinstance(node, ast.BinOp):
            return _OPERATORS[type(node.op)](number(node.left), number(node.right))
        if isinstance(node, ast.UnaryOp):
            return _OPERATORS[type(node.op)](number(node.operand))
        if isinstance(node, ast.Compare):
            result: Any = True
            for a, op, b in _links(node):
                sides = value(a), value(b)
                worded = any(isinstance(side, pd.Categorical | str) for side in sides)
                as_texts = worded and isinstance(op, ast.Eq | ast.NotEq)
                operands = map(_as_text, sides) if as_texts else map(number, (a, b))
                result = result & _OPERATORS[type(op)](*operands)
            return result
        if not isinstance(node, ast.Call):
            return ast.literal_eval(node)
        function = _function(node)
        if function == "C":
            return _categories(value(node.args[0]), node, fitting=not learned.get("fitted"))
        if function in _FUNCTIONS:
            return _FUNCTIONS[function](*map(number, node.args))
        x = number(node.args[0])
        if not np.isfinite(x).all():
            raise ValueError(f"{ast.unparse(node.args[0])} is not always a finite number.")
        if function == "s":
            by, segments = _smooth_options(node)
            given = by and value(by)
            if "s" not in learned:
                of_time = _column(node.args[0]) == learned.get("clock")
                learned["s"] = smooths.learn(x, given, weights, segments, of_time)
            return smooths.columns(x, given, learned["s"], bool(learned.get("timed")))
        arguments, named = _options(node)
        state = learned.setdefault(ast.unparse(node), {})
        if function == "bs" and learned.get("timed") and "extrapolation" not in named:
            x = np.clip(x, state["lower_bound"], state["upper_bound"])
        return transform(function, x, arguments, named, state, weights)


def _column(node: ast.expr) -> str | None:
    """Give the column that a node names, if it does: ``age``, ``age.group`` or ``Q("a b")``."""
    if isinstance(node, ast.Name):
        return node.id
    if isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name | ast.Attribute):
        stem = _column(node.value)
        return stem and f"{stem}.{node.attr}"
    if isinstance(node, ast.Call) and _function(node) == "Q" and len(node.args) == 1:
        return None if node.keywords else str(ast.literal_eval(node.args[0]))
    return None


def _function(node: ast.Call) -> str:
    return ast.unparse(node.func).removeprefix("np.").removeprefix("numpy.")


def _links(node: ast.Compare) -> Iterator[tuple[ast.expr, ast.cmpop, ast.expr]]:
    """Split a chain such as ``1 < x < 2`` into single comparisons."""
    return zip([node.left, *node.comparators], node.ops, node.comparators, strict=False)


def _options(node: ast.Call) -> tuple[list[Any], dict[str, Any]]:
    """Give a call's arguments after the first, which must be plain values."""
    values = [ast.literal_eval(argument) for argument in node.args[1:]]
    named = {str(word.arg): ast.literal_eval(word.value) for word in node.keywords}
    sizes = [*values, named.get("df"), named.get("degree")]
    too_large = any(isinstance(size, int | float) and size > _MAX_SIZE for size in sizes)
    if too_large or any(name.startswith("_") for name in named):
        raise ValueError
    return values, named


def _smooth_options(node: ast.Call) -> tuple[ast.expr | None, int]:
    """Give the ``by`` of a call to ``s``, which is a column, and its ``segments``."""
    named = {word.arg: word.value for word in node.keywords}
    by, segments = named.pop("by", None), named.pop("segments", ast.Constant(smooths.SEGMENTS))
    count = ast.literal_eval(segments)
    in_range = isinstance(count, int) and 1 <= count <= smooths.MOST_SEGMENTS
    if named or len(node.args) > 1 or not in_range or (by and not _column(by)):
        raise ModelError(
            f"{quoted(ast.unparse(node))} cannot be used. Write s(x), with any by=column, and any "
            f"segments from 1 to {smooths.MOST_SEGMENTS}. The data choose how smooth it is."
        )
    return by, count


def _ordering(node: ast.Call) -> tuple[Any, list[str] | None]:
    """Give the reference level and the levels that a call to ``C`` asks for."""
    reference, levels = None, None
    for word in [*(ast.keyword("contrasts", arg) for arg in node.args[1:]), *node.keywords]:
        given = word.value
        if word.arg == "levels":
            levels = [text_of(level) for level in ast.literal_eval(given)]
        elif isinstance(given, ast.Call) and _function(given) in _REFERENCE:
            for choice in [*given.args, *(inner.value for inner in given.keywords)]:
                reference = ast.literal_eval(choice)
        elif ast.unparse(given) not in _REFERENCE:
            raise ValueError
    return reference, levels


def _as_text(values: Any) -> np.ndarray:
    if np.ndim(values) == 0:
        return np.array(text_of(values), dtype=object)
    return np.asarray(categorical(values), dtype=object)


def categorical(values: Any) -> pd.Categorical:
    """Give values as categories of text, with numbers in numerical order."""
    if isinstance(values, pd.Categorical):
        return values
    levels, codes = np.unique(values, return_inverse=True)
    return pd.Categorical.from_codes(codes, [text_of(level) for level in levels.tolist()])


def _categories(values: Any, node: ast.Call, *, fitting: bool) -> pd.Categorical:
    result = categorical(values)
    if not fitting:
        return result
    reference, levels = _ordering(node)
    seen = list(result.remove_unused_categories().categories)
    if levels is not None and not set(seen) <= set(levels):
        raise ValueError(f"its levels lack {listed(x for x in seen if x not in levels)}.")
    order = seen if levels is None else [level for level in levels if level in seen]
    if reference is not None:
        found = find(reference, order)
        if len(found) != 1:
            raise ValueError(f"the reference {quoted(reference)} is not among {listed(order)}.")
        order.insert(0, order.pop(found[0]))
    return result.set_categories(order)
