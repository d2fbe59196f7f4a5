"""Column names in a formula that Python's parser would refuse or change.

It refuses keywords (``class``) and words such as ``2nd`` or ``visit.1``, and it rewrites some
letters: the micro sign becomes a Greek mu. Such names are therefore kept away from the parser.
"""

import keyword
import re
import unicodedata
from collections.abc import Callable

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
                return _as_python_quotes(name)
            return f"`{name}`" if kind == "quoted" and not bare else name

        return re.sub(rf"('?){self._stem}([0-9]+)_\1", original, code)


def _as_python_quotes(text: str) -> str:
    """Quote a text as Python prints it, so that a term has one name however it was typed."""
    return text if "\\" in text else repr(text[1:-1])
