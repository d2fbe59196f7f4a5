"""The data frames in R's own files, with their dates and value labels."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxmsm.data.table import Table
from jaxmsm.model.labels import text_of

_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86400, "weeks": 7 * 86400}


@dataclass(frozen=True, eq=False)
class _Labelled:
    """A column that haven brought from Stata, SPSS or SAS."""

    codes: Any
    labels: pd.Categorical


def tables(data: bytes) -> dict[str, Table]:
    """Give the data frames of an RDS or RData file, by name."""
    import rdata

    is_workspace = data.startswith(b"RD")
    parsed = rdata.parser.parse_data(data, extension=".rda" if is_workspace else ".rds")
    # Without these, dates would arrive as bare counts of days or seconds.
    classes = dict(rdata.conversion.DEFAULT_CLASS_MAP) | {
        "Date": lambda x, _: pd.to_datetime(_floats(x) * 86400, unit="s"),
        "POSIXct": _moments,
        "difftime": lambda x, attributes: pd.to_timedelta(
            _floats(x) * _SECONDS[attributes["units"][0]], unit="s"
        ),
        "haven_labelled": _labelled,
        "data.frame": _table,
    }
    convert = rdata.conversion.SimpleConverter(
        classes, default_encoding=parsed.extra.encoding
    ).convert
    if is_workspace:
        # A workspace also holds functions and fitted models, which the library may fail on.
        found = {
            convert(name): convert(x)
            for name, x in _pairs(parsed.object)
            for attribute, value in _pairs(x.attributes)
            if convert(attribute) == "class" and "data.frame" in convert(value)
        }
    else:
        found = convert(parsed.object)
    objects = found if isinstance(found, Mapping) else {"data": found}
    return {str(name): x for name, x in objects.items() if isinstance(x, Table)}


def _pairs(node: Any) -> Iterator[tuple[Any, Any]]:
    """Walk one of R's linked lists of names and values."""
    while node is not None and node.tag is not None:
        yield node.tag, node.value[0]
        node = node.value[1]


def _floats(values: Any) -> Any:
    return np.ma.filled(np.ma.asarray(values).astype(float), np.nan)


def _moments(values: Any, attributes: Mapping[str, Any]) -> pd.DatetimeIndex:
    """Keep the time zone, in which a date's midnight is not the day before."""
    moments = pd.to_datetime(_floats(values), unit="s", utc=True)
    with suppress(KeyError, ValueError):
        return moments.tz_convert(str(attributes["tzone"][0]) or "UTC")
    return moments


def _labelled(values: Any, attributes: Mapping[str, Any]) -> Any:
    labels = attributes.get("labels")
    codes = _floats(values) if values.dtype.kind in "iuf" else values
    if labels is None or not labels.size:
        return codes
    names = dict(zip(labels.values.tolist(), labels[labels.dims[0]].values.tolist(), strict=True))
    column = pd.Series(codes)
    texts = {code: names.get(code, text_of(code)) for code in sorted(column.dropna().unique())}
    return _Labelled(codes, pd.Categorical(column.map(texts), list(dict.fromkeys(texts.values()))))


def _table(columns: Mapping[str, Any], attributes: Mapping[str, Any]) -> Table:
    """Build a data frame, less any column that is itself a table, such as a Surv object."""
    from rdata.conversion import dataframe_constructor

    shown, codes = {}, {}
    for name, column in dict(columns).items():
        shape = getattr(column, "shape", ())
        if isinstance(column, _Labelled):
            shown[name], codes[name] = column.labels, column.codes
        elif shape[1:] == (1,):  # As scale() gives.
            shown[name] = np.ma.ravel(column) if np.ma.isMA(column) else np.asarray(column).ravel()
        elif len(shape) < 2 and not isinstance(column, Table):
            shown[name] = column

    def frame(parts: Mapping[str, Any]) -> pd.DataFrame:
        built = dataframe_constructor(parts, attributes).rename(columns=str)
        return built.set_axis(pd.RangeIndex(1, len(built) + 1))

    return Table(frame(shown), codes=frame(shown | codes) if codes else None)
