"""How a name that a user typed is matched to a state, a column or a category."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np

Label = int | str

_WHOLE = re.compile(r"(0|-?[1-9][0-9]{0,17})(\.0+)?")
_NUMBER = re.compile(r"([+-]?)0*([0-9]+)(?:[.,]([0-9]*?)0*)?")
_INVISIBLE = "\ufeff\u200b\u200e\u200f"


def trim(text: str) -> str:
    """Remove outer spaces, the invisible ones included, and store each accent in one way."""
    if text.isascii():
        return text.strip()
    return unicodedata.normalize("NFC", text.strip().strip(_INVISIBLE).strip())


def text_of(value: object) -> str:
    """Spell a label so that ``1``, ``1.0`` and ``" 1"`` are one."""
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    elif isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    text = trim(str(value))
    whole = _WHOLE.fullmatch(text)
    return whole[1] if whole else text


def typed(texts: Sequence[str]) -> tuple[Label, ...]:
    """Give integers when every label is one, and otherwise strings."""
    if all(_WHOLE.fullmatch(text) for text in texts):
        return tuple(int(text) for text in texts)
    return tuple(texts)


def loose(text: str) -> str:
    """Reduce a name to what survives a change of case, spacing or number format."""
    folded = " ".join(unicodedata.normalize("NFKC", text).casefold().split())
    number = _NUMBER.fullmatch(folded)
    if number:
        return f"{number[1].strip('+')}{number[2]}.{number[3] or ''}"
    return folded


def find(name: object, choices: Sequence[str]) -> list[int]:
    """Give the positions of the choices spelled as `name`, or failing that, loosely equal to it."""
    text = text_of(name)
    same = [i for i, choice in enumerate(choices) if choice == text]
    if same:
        return same
    key = loose(text)
    return [i for i, choice in enumerate(choices) if loose(choice) == key]


def printable(value: object) -> str:
    """Spell out the control characters in a user's text, which a terminal would obey."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(value))


def quoted(value: object) -> str:
    """Quote a user's text for a message, cut short if it is long."""
    text = str(value)
    return f'"{printable(text if len(text) <= 60 else text[:57] + "...")}"'


def listed(values: Iterable[object], limit: int = 12) -> str:
    """Quote the first few values, and count the rest."""
    values = list(values)
    shown = ", ".join(quoted(value) for value in values[:limit])
    return shown if len(values) <= limit else f"{shown} and {len(values) - limit:,} more"


def suggestion(name: object, choices: Sequence[str]) -> str:
    """Give a sentence, with a space before it, that offers the nearest choice if one is near."""
    by_key = {choice.casefold(): choice for choice in choices}
    near = difflib.get_close_matches(text_of(name).casefold()[:100], list(by_key), n=1)
    return f" Did you mean {quoted(by_key[near[0]])}?" if near else ""
