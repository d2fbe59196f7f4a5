"""The options that call for further parts of a model, each declared once.

Every estimator in continuous time takes them as keyword arguments, and the command as flags. A part
names its own in `Part.option`, and checks its value. This file imports nothing slow, since the
command reads it before it loads JAX.
"""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import NamedTuple, ParamSpec, TypeVar

from jaxmsm.errors import ModelError

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class PartOption(NamedTuple):
    """An option's help in the command, and how that reads it.

    The flag may be repeated, and ``read`` takes its texts to the option's value. With no
    ``metavar``, it is a switch.
    """

    help: str
    metavar: str = ""
    read: Callable[[list[str]], object] = bool


def pairs(flag: str, texts: list[str], example: str) -> dict[str, str]:
    """Read texts that each give a name a value."""
    found = {name.strip(): value.strip() for name, value in map(name_and_value, texts)}
    if "" in found or len(found) < len(texts):
        raise ValueError(f'{flag} takes a name and a value, as in "{example}", and each name once.')
    return found


def name_and_value(text: str) -> tuple[str, str]:
    """Split at the first sign that is not part of a label such as "CD4>=200"."""
    for at, sign in enumerate(text):
        if sign == "=" and at and text[at - 1] not in "<>":
            return text[:at], text[at + 1 :]
    return "", text


def comma_separated(text: str) -> list[str]:
    return [item.strip() for item in text.split(",")]


def _sojourn(texts: list[str]) -> dict[str, str | int]:
    stays = pairs("--sojourn", texts, "ill=weibull")
    return {key: int(law) if law.isdecimal() else law for key, law in stays.items()}


def _frailty(texts: list[str]) -> str | dict[str, list[list[str]]]:
    columns, _, groups = zip(*(text.partition("=") for text in texts), strict=True)
    if len(set(columns)) > 1 or (len(texts) > 1 and not all(groups)):
        raise ValueError('--frailty takes one column. Repeat it only as in "centre=1->2,1->3".')
    return (
        {columns[0].strip(): [*map(comma_separated, groups)]} if groups[0] else columns[0].strip()
    )


def _began(texts: list[str]) -> tuple[str, float]:
    state, _, time = texts[-1].rpartition("=")
    try:
        return state.strip(), float(time)
    except ValueError:
        raise ValueError('--began takes a state and a time, as in "healthy=50".') from None


PART_OPTIONS = {
    "sojourn": PartOption(
        "The stay in a state: weibull, gamma or a number of phases. Repeatable.",
        "STATE=NAME",
        _sojourn,
    ),
    "informative_visits": PartOption("Let the rate of visits depend on the state."),
    "frailty": PartOption(
        'A random effect. Repeat "COLUMN=A->B,A->C" for groups of transitions.', "COLUMN", _frailty
    ),
    "began": PartOption(
        "The state that everyone was in at some earlier time.", "STATE=TIME", _began
    ),
    "stayers": PartOption(
        "A move that some subjects never make. Repeatable.",
        "A->B",
        lambda texts: comma_separated(",".join(texts)),
    ),
}


def takes_parts(estimator: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Show the options in the signature of an estimator that ends in ``**parts``, and no others."""
    signature = inspect.signature(estimator)
    options = [
        inspect.Parameter(
            name, inspect.Parameter.KEYWORD_ONLY, default=None if x.metavar else False
        )
        for name, x in PART_OPTIONS.items()
    ]
    signature = signature.replace(parameters=[*signature.parameters.values()][:-1] + options)

    @wraps(estimator)
    def checked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        for name in kwargs.keys() - signature.parameters:
            raise TypeError(f"{estimator.__name__}() got an unexpected keyword argument {name!r}")
        return estimator(*args, **kwargs)

    checked.__signature__ = signature  # type: ignore[attr-defined]
    return checked


def markov_only(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make a non-parametric estimator name the fits that take what it does not."""
    taken = inspect.signature(function).parameters.keys()

    @wraps(function)
    def checked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        for name in sorted((PART_OPTIONS.keys() & kwargs) - taken):
            raise ModelError(
                f"This non-parametric fit does not take `{name}`. Use fit_smooth, fit_parametric "
                f"or fit_piecewise, or in Python fit_custom."
                + " fit_cox takes it too."
                * (name == "frailty")
            )
        return function(*args, **kwargs)

    return checked
