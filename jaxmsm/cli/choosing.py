"""Choose the estimator that the flags ask for, from the table of estimators."""

import inspect
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from jaxmsm.cli.inputs import Flags, numbers
from jaxmsm.design.parsing import ALL
from jaxmsm.estimators.loading import load
from jaxmsm.estimators.table import ESTIMATORS, Estimator
from jaxmsm.flags import FLAGS
from jaxmsm.model import Model
from jaxmsm.model.labels import listed, quoted, suggestion
from jaxmsm.options import PART_OPTIONS, comma_separated, pairs
from jaxmsm.results import Fit

_TAKEN_BY = " Use --method smooth, piecewise, weibull or gompertz."


def choose(options: Flags, model: Model) -> tuple[Callable[..., Fit], Flags]:
    """Give the estimator and its settings, and refuse any option that it would ignore."""
    rows = list(ESTIMATORS.values())
    known = {name for row in rows for name in _arguments(row)}
    given = {name: value for name, value in options.items() if name in known and value is not None}
    given = {name: value for name, value in given.items() if value not in ([], ())}
    if formulas := pairs("--covariates-on", options["covariates_on"] or [], "error 1->2=sex"):
        given["covariates"] = formulas | (
            {ALL: given["covariates"]} if "covariates" in given else {}
        )
    implied = [row for row in rows if given.keys() & row.chosen_by]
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
    if "shape" in arguments:
        # The method is the shape of every transition that --shape does not name.
        given["shape"] = [options["method"] or "constant", *given.get("shape", [])]
    if "seed" not in arguments and any(
        options[x] for x in ("bootstrap", "prevalence", "pearson_test")
    ):
        given.pop("seed", None)
    for name in [*given, *["decode"] * (options["decode"] and "first_state" not in arguments)]:
        if name not in arguments:
            context = (
                f"--method {method}"
                if row is first
                else f"a fit with --{next(x for x in row.chosen_by if x in given)}"
            )
            raise ValueError(
                f"{FLAGS.get(name, '--' + name)} does not apply to "
                f"{context}.{_TAKEN_BY * (name in PART_OPTIONS)}"
            )
    for name, read in _BY_TRANSITION.items():
        if name in given:
            given[name] = _by_transition(given[name], read, model)
    return row.function, {name: _READERS.get(name, lambda x: x)(x) for name, x in given.items()}


def _arguments(row: Estimator) -> list[str]:
    """The names after the visits and the model."""
    return list(inspect.signature(row.function).parameters)[2:]


def _share_knots(text: str) -> int | str | None:
    typed = text.strip().lower()
    return None if typed == "none" else int(typed) if typed.isdecimal() else typed


def _smoothing(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _by_transition(texts: list[str], read: Callable[[str], Any], model: Model) -> Any:
    """Read values for all transitions, and values such as "a->b=2" that take their place."""
    parts = [text.rpartition("=") for text in texts]
    for_all = [read(value.strip().lower()) for key, _, value in parts if not key]
    chosen = dict.fromkeys(model.transitions, for_all[-1]) if for_all else {}
    for key, _, value in parts:
        if key:
            chosen[model.transitions[model.transition_index(key)]] = read(value.strip().lower())
    return chosen


def _by_name(flag: str, texts: list[str], count: int) -> dict[str, Any]:
    """Read texts such as "1->2: sex=0.5", each with so many numbers."""
    values: dict[str, Any] = {}
    for name, _, text in (text.rpartition("=") for text in texts):
        if not name or len(found := numbers(flag, text)) != count:
            wanted = "NAME=VALUE" if count == 1 else "NAME=MEAN,SD"
            raise ValueError(
                f"{flag} takes {wanted}, named as in estimates.csv, not {quoted(name + _ + text)}."
            )
        if values.setdefault(name.strip(), found) != found:
            raise ValueError(f"{flag} names {quoted(name)} twice. Keep one.")
    return {name: found[0] if count == 1 else found for name, found in values.items()}


def _shared(texts: list[str]) -> dict[str, list[list[str]]]:
    groups: dict[str, list[list[str]]] = {}
    for term, _, transitions in (text.rpartition("=") for text in texts):
        groups.setdefault(term.strip(), []).append(comma_separated(transitions))
    return groups


def _init(texts: list[str]) -> Any:
    is_file = len(texts) == 1 and ("=" not in texts[0] or Path(texts[0]).is_file())
    return load(texts[0]) if is_file else _by_name("--init", texts, 1)


_BY_TRANSITION: dict[str, Callable[[str], Any]] = {
    "shape": str,
    "smoothing": _smoothing,
    "knots": partial(numbers, "--knots"),
}
_READERS: dict[str, Callable[[Any], Any]] = {
    "cuts": partial(numbers, "--cuts"),
    "share_knots": _share_knots,
    "shared": _shared,
    "fixed": lambda texts: _by_name("--fixed", texts, 1),
    # A term may hold == or >=, which part no names.
    "equal": lambda texts: [re.split(r"\s*(?<![<>=!])=(?![^()]*\)|=)\s*", text) for text in texts],
    "priors": lambda texts: _by_name("--prior", texts, 2),
    "init": _init,
    **{name: option.read for name, option in PART_OPTIONS.items()},
}
