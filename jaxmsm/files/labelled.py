"""Columns of codes with value labels, as Stata, SPSS and R's haven keep them."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxmsm.arrays import Bools
from jaxmsm.files import cells
from jaxmsm.model.labels import text_of

_CODE = re.compile(r" \[code [^]]*\]$")
_NO_ANSWER = re.compile(
    r"\b(unknown|missing|refus(ed|al)|(not|\w+n['’]?t) (know|appl|avail|record|stated|asked)\w*)\b",
    re.IGNORECASE,
)
_USUAL_CODE = re.compile(r"-[1-9]|-?(9+[6-9]|8{2,}|7{2,})(\.9+)?")


@dataclass(frozen=True, eq=False)
class StoredColumn:
    """A column as a file stores it, and the label of each code that has one."""

    name: str
    values: pd.Series
    labels: Mapping[Any, str] = field(default_factory=dict)

    def shown(self) -> pd.Series:
        """Give the labels as categories in the order of their codes, or the values if none has one.

        Codes that share a label stay apart, since a model may name the states by their codes.
        """
        if not self.labels:
            return self.values
        places, found = pd.factorize(self.values, sort=True)
        codes = found.tolist()
        if not any(text_of(self.labels.get(code, "")) for code in codes):
            return self.values
        texts = [text_of(self.labels.get(code, "")) or text_of(code) for code in codes]
        uses = Counter(texts)
        names = [
            f"{text} [code {text_of(code)}]" if text and uses[text] > 1 else text
            for text, code in zip(texts, codes, strict=True)
        ]
        return categories(places, names)


def categories(places: Any, names: Sequence[str | None]) -> pd.Series:
    """Give the categories at these positions, in order. Names may repeat, or be missing."""
    order = {name: i for i, name in enumerate(dict.fromkeys(filter(None, names)))}
    recode = np.array([*(order[name] if name else -1 for name in names), -1])
    return pd.Series(pd.Categorical.from_codes(recode[places], list(order)))


def bare(label: str) -> str:
    """Give a label as the file has it, without the code that tells it from an equal one."""
    return _CODE.sub("", label)


def merged(column: pd.Series) -> pd.Series:
    """Make one category of the codes that share a label."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return column
    names = [bare(str(name)) for name in column.cat.categories]
    return categories(column.cat.codes.to_numpy(), names).rename(column.name)


def stand_ins(shown: pd.Series, values: pd.Series) -> Bools:
    """Tell which cells of a measurement hold a labelled code for no answer, such as 99 "Unknown".

    The label says so; or in any language, it marks a usual code outside the unlabelled values.
    """
    if not isinstance(shown.dtype, pd.CategoricalDtype) or shown.dtype == values.dtype:
        return np.zeros(len(shown), dtype=bool)
    places, found = cells.distinct(values)
    firsts = np.unique(places, return_index=True)[1][-len(found) :]
    texts = [bare(str(label)) for label in shown.iloc[firsts]]
    measured = [x for x, text in zip(found, texts, strict=True) if text == text_of(x)]
    ends = (min(measured), max(measured)) if measured and cells.is_numeric(values) else None

    def stands_in(value: Any, text: str) -> bool:
        outside = ends is not None and not ends[0] <= value <= ends[1]
        usual = outside and _USUAL_CODE.fullmatch(text_of(value))
        return bool(usual or _NO_ANSWER.search(text) or (text and cells.is_blank(text)))

    return np.array([*map(stands_in, found, texts), False])[places]
