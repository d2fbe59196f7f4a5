"""Choose the estimator that the flags ask for, from the table of estimators."""

import inspect
from collections.abc import Callable
from typing import Any

from jaxmsm.cli.inputs import Options
from jaxmsm.estimators.table import ESTIMATORS, Estimator
from jaxmsm.model.labels import listed, quoted, suggestion
from jaxmsm.results import Fit


def choose(options: Options) -> tuple[Callable[..., Fit], Options]:
    """Give the estimator and its settings, and refuse any option that it would ignore."""
    rows = list(ESTIMATORS.values())
    known = {name for row in rows for name in _arguments(row)}
    given = {name: value for name, value in options.items() if name in known and value is not None}
    implied = [row for row in rows if row.chosen_by in given]
    method = given.pop("method", (implied or rows[:1])[-1].methods[0])
    methods = list(dict.fromkeys(name for row in rows for name in row.methods))
    if method not in methods:
        raise ValueError(
            f"--method is one of {listed(methods)}, and not {quoted(method)}."
            + suggestion(method, methods)
        )
    first = next(row for row in rows if method in row.methods)
    row = next((row for row in implied if method in row.methods), first)
    arguments = _arguments(row)
    if "method" in arguments:
        given["method"] = method
    if "seed" not in arguments and options["bootstrap"] is not None:
        given.pop("seed", None)
    for name in given:
        if name not in arguments:
            context = f"--method {method}" if row is first else f"a fit with --{row.chosen_by}"
            raise ValueError(f"--{name.replace('_', '-')} does not apply to {context}.")
    return row.function, {name: _READERS.get(name, lambda x: x)(x) for name, x in given.items()}


def _arguments(row: Estimator) -> list[str]:
    """The names after the visits and the model."""
    return list(inspect.signature(row.function).parameters)[2:]


def _cuts(text: str) -> list[float]:
    try:
        return [float(cut) for cut in text.split(",") if cut.strip()]
    except ValueError:
        raise ValueError(f"--cuts takes numbers such as 6,8,10, not {quoted(text)}.") from None


def _share_knots(text: str) -> int | str | None:
    typed = text.strip().lower()
    return None if typed == "none" else int(typed) if typed.isdecimal() else typed


_READERS: dict[str, Callable[[Any], Any]] = {"cuts": _cuts, "share_knots": _share_knots}
