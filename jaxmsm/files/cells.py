"""The meaning of a column's cells: missing values, labels, ids, numbers and yes or no."""

import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxmsm.arrays import Bools, Floats, Ints
from jaxmsm.errors import DataError
from jaxmsm.model.labels import quoted, text_of, trim

MISSING = frozenset([
    "", ".", "..", "-", "--", "–", "—", "?", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan",
    "-nan", "nat", "null", "(null)", "#null!", "none", "nil", "missing", "\\n",
])  # fmt: skip
_YES = frozenset(["1", "true", "t", "yes", "y", "wahr", "vrai"])
_NO = frozenset(["0", "false", "f", "no", "n", "falsch", "faux"])
_SPACED = re.compile(r"[+-]?[0-9]{1,3}([ \u00a0\u202f\u2009'’][0-9]{3})+([.,][0-9]*)?")
_DIGITS = re.compile(r"[+-]?[0-9.,]*[0-9][0-9.,]*([eE][+-]?[0-9]+)?")
_PLAIN = re.compile(r"[+-]?(([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?|inf|infinity)", re.I)
_ERROR = re.compile(r"#[^a-z]+[!?]|#{3,}|Err:[0-9]{3}")
_EXPONENT = re.compile(r"[1-9]([.,][0-9]+)?[eE]\+(1[5-9]|[2-9][0-9])")
_GROUPED = {
    ",": re.compile(r"[+-]?[1-9][0-9]{0,2}(,[0-9]{3})+(\.[0-9]*)?"),
    ".": re.compile(r"[+-]?[1-9][0-9]{0,2}(\.[0-9]{3})+(,[0-9]*)?"),
}
_ROUNDED = (
    "Ids this long are rounded when they are stored as numbers in this way, so different subjects "
    "may now share one. Export the ids again, as text."
)
_ERRORS = "That is a spreadsheet's error, which different subjects may share. Correct the cells."


def is_missing(text: str) -> bool:
    """Tell whether text is a usual spelling of a missing value."""
    return text.casefold() in MISSING


def is_blank(text: str) -> bool:
    """Tell whether text is a missing category. "None" is an answer there, as in treatment: none."""
    return is_missing(text) and text.casefold() not in ("none", "nil")


def is_error(text: str) -> bool:
    """Tell whether text is a spreadsheet's error value, such as #REF!, in any language."""
    return bool(_ERROR.fullmatch(text)) and not is_missing(text)


def is_numeric(column: pd.Series) -> bool:
    """Tell whether a column is stored as real numbers, or as true and false."""
    return column.dtype.kind in "iufb"


def distinct(column: pd.Series) -> tuple[Ints, list[Any]]:
    """Give each cell's position among the column's distinct values, or -1, and those values."""
    try:
        codes, values = pd.factorize(column)
    except (TypeError, NotImplementedError):
        codes, values = pd.factorize(column.astype(object).map(str, na_action="ignore"))
    return codes, values.tolist()


def labels(column: pd.Series) -> tuple[Ints, tuple[str, ...]]:
    """Give each cell's position among the distinct labels, or -1 if it is empty, and the labels."""
    codes, values = distinct(column)
    places: dict[str, int] = {}
    recode = [places.setdefault(text, len(places)) if text else -1 for text in map(text_of, values)]
    return np.array([*recode, -1], dtype=np.intp)[codes], tuple(places)


def subjects(column: pd.Series) -> tuple[Ints, NDArray[Any]]:
    """Give each cell's position among the sorted ids, or -1 if it has none, and those ids."""
    if column.dtype.kind in "iuf":
        codes, values = pd.factorize(column, sort=True)
        ids = np.asarray(values)
        if ids.dtype.kind == "f":
            _refuse_ids(column, ids[np.abs(ids) > 2 ** (np.finfo(ids.dtype).nmant + 1)], _ROUNDED)
        whole = ids.dtype.kind == "f" and (np.abs(ids) < 2**53).all() and (ids % 1 == 0).all()
        return codes, ids.astype(np.int64) if whole else ids
    codes, texts = labels(column)
    _refuse_ids(column, _rounded(column, texts), _ROUNDED)
    _refuse_ids(column, [x for x in texts if x[0] == "#" and is_error(x)], _ERRORS)
    ids = np.array(texts, dtype=object)
    value = pd.to_numeric(ids, errors="coerce").astype(float)
    order = np.flatnonzero([not is_missing(text) for text in texts])
    whole_ids = np.where(np.abs(value) < 2**53, value, 0).astype(np.int64)
    if list(map(str, whole_ids[order].tolist())) == ids[order].tolist():
        ids = whole_ids
    else:
        order = np.array(sorted(order.tolist(), key=texts.__getitem__), dtype=np.intp)
    order = order[np.argsort(value[order], kind="stable")]
    rank = np.full(len(ids) + 1, -1)
    rank[order] = np.arange(len(order))
    return rank[codes], ids[order]


def _rounded(column: pd.Series, texts: tuple[str, ...]) -> list[Any]:
    """Give the ids that show signs of having been numbers of at most 15 digits."""
    found: list[Any] = [text for text in texts if "+" in text and _EXPONENT.fullmatch(text)]
    if found or max(map(len, texts), default=0) <= 15:
        return found
    long = [x for x in distinct(column)[1] if isinstance(x, int | float) and abs(x) >= 1e15]
    if all(not text_of(x)[15:].strip("0") for x in long):
        return long
    return [x for x in long if isinstance(x, float) and abs(x) >= 2**53]


def _refuse_ids(column: pd.Series, ids: Any, cause: str) -> None:
    if len(ids):
        row = column.index[int(np.argmax(column.isin(ids[:1]).to_numpy(bool)))]
        raise DataError(
            f"The column {quoted(column.name)} has the id {quoted(text_of(ids[0]))} in row {row}. "
            f"{cause}"
        )


def yes_or_no(column: pd.Series) -> tuple[Bools, Bools, Bools]:
    """Tell which cells say yes, which are missing, and which cannot be understood."""
    codes, texts = labels(column)
    words = [re.sub(r"[.,]0+$", "", text.casefold()) for text in texts]
    yes = np.array([*(word in _YES for word in words), False])
    absent = np.array([*(word in MISSING for word in words), True])
    no = np.array([*(word in _NO for word in words), False])
    return yes[codes], absent[codes], ~(yes | no | absent)[codes]


def numbers(
    column: pd.Series, decimal: str | None = None, *, continental: bool = False
) -> tuple[Floats, Bools]:
    """Give a column's numbers, NaN where there is none, and which cells hold something else.

    `decimal` is the decimal mark, if known. `continental` says that the file is separated by
    semicolons, as it is where 1.234 is more than a thousand.
    """
    if column.dtype.kind == "f" and getattr(column.dtype, "itemsize", 8) == 4:
        # Single precision stores 7.7 as 7.69999981, which would fall on the wrong side of 7.7.
        short, codes = np.unique(column.to_numpy(np.float32, na_value=np.nan), return_inverse=True)
        return short.astype(str).astype(float)[codes], np.zeros(len(column), dtype=bool)
    if is_numeric(column):
        return column.to_numpy(float, na_value=np.nan, copy=True), np.zeros(len(column), dtype=bool)
    codes, cells = distinct(column)
    values = np.full(len(cells) + 1, np.nan)
    bad = np.zeros(len(cells) + 1, dtype=bool)
    written = []
    for i, cell in enumerate(cells):
        try:
            if isinstance(cell, str):
                written.append(i)
            else:
                values[i] = float(cell)
        except (TypeError, ValueError, OverflowError):
            bad[i] = True
    texts = [cells[i] for i in written]
    values[written], bad[written] = _parse(texts, decimal, continental, column.name)
    return values[codes], bad[codes]


def _parse(
    texts: list[str], decimal: str | None, continental: bool, name: object
) -> tuple[Floats, Bools]:
    if decimal != "," and not continental:
        try:  # Most columns are this plain, and a million cells then take a tenth of a second.
            if "_" not in "".join(texts):
                plain = [np.nan if text in ("", "NA") else float(text) for text in texts]
                return np.array(plain, dtype=float), np.zeros(len(texts), dtype=bool)
        except ValueError:
            pass
    texts = [unicodedata.normalize("NFKC", trim(text)) for text in texts]
    texts = [text.replace("−", "-").replace("∞", "inf") for text in texts]
    texts = [re.sub(r"[^0-9.,+-]", "", t) if _SPACED.fullmatch(t) else t for t in texts]
    mark = decimal or _decimal_mark([t for t in texts if _DIGITS.fullmatch(t)], continental, name)
    group = "," if mark == "." else "."
    values = np.full(len(texts), np.nan)
    bad = np.zeros(len(texts), dtype=bool)
    for i, text in enumerate(texts):
        number = text.replace(group, "") if _GROUPED[group].fullmatch(text) else text
        if group not in number and _PLAIN.fullmatch(number := number.replace(",", ".")):
            values[i] = float(number)
        else:
            bad[i] = not is_missing(text)
    return values, bad


def _decimal_mark(texts: list[str], continental: bool, name: object) -> str:
    """Find a column's decimal mark from cells that can be read in only one way."""
    votes, unclear = {".": 0, ",": 0}, {}
    for text in texts:
        for mark, other in (".,", ",."):
            if mark not in text:
                continue
            if not _GROUPED[mark].fullmatch(text):
                votes[mark] += 1
            elif text.count(mark) > 1:
                votes[other] += 1
            else:
                unclear[mark] = text
    if any(votes.values()):
        return max(votes, key=lambda mark: votes[mark])
    whole = [text.lstrip("+-") for text in texts if text.lstrip("+-").isdigit()]
    ungrouped = any(len(text) > 3 for text in whole)
    # Among values that all have three decimals, 365 beside 1,095 hints at thousands.
    small = any(text.strip("0") for text in whole)
    for mark, text in unclear.items():
        doubtful = small if continental else mark == ","
        if len(unclear) == 2 or (doubtful and not ungrouped):
            raise DataError(
                f"In the column {quoted(name)}, {quoted(text)} may be {text.replace(',', '.')} or "
                f'{re.sub("[.,]", "", text)}. Say which mark is the decimal one: pass decimal="," '
                'or decimal="." (in the command, --decimal).'
            )
    return "," if "," in unclear else "."


def _is_name(text: str) -> bool:
    """Tell a word, or a code such as 007, from what may be a quantity."""
    if text.isdigit():
        return text[0] == "0" and len(text) > 1
    return text[:1].isalpha() and not is_missing(text) and not _PLAIN.fullmatch(text)


def covariate(column: pd.Series, decimal: str | None, *, continental: bool) -> pd.Series:
    """Turn a column that was read as text into numbers if it holds only numbers, or clean text."""
    codes, cells = distinct(column)
    texts = [trim(cell) if isinstance(cell, str) else cell for cell in cells]
    if not any(isinstance(text, str) and _is_name(text) for text in texts[:50]):
        try:
            values, bad = numbers(column, decimal, continental=continental)
        except DataError:
            pass  # It stays text, which is refused only if a formula uses it as a number.
        else:
            if not bad.any():
                whole = (np.abs(values) < 2**53).all() and (values % 1 == 0).all()
                return pd.Series(values.astype(np.int64) if whole else values, name=column.name)
    kept = [None if is_blank(str(text)) else text for text in texts]
    return pd.Series(np.array([*kept, None], dtype=object)[codes], name=column.name)
