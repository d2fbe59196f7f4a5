"""Checks on a user's options, times and states, and the times that are shown by default."""

import math
from collections.abc import Collection, Iterable, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from jaxmsm.errors import ModelError
from jaxmsm.model.graph import Model


def as_times(times: Any, name: str = "times", endless: bool = False) -> np.ndarray:
    """Give one or several times as a 1-d array of floats: finite ones, unless ``endless``."""
    advice = f"Give {name} as finite numbers, on the time scale of the fit."
    try:
        given = np.asarray(times)
        # NumPy would read a date as a count of nanoseconds.
        if given.dtype.kind in "mMbc":
            raise TypeError(given.dtype)
        values = np.atleast_1d(given.astype(float))
    except (TypeError, ValueError):
        raise ValueError(f"Cannot read {times!r:.80} as {name}. {advice}") from None
    if values.ndim != 1:
        raise ValueError(f"Give {name} as a number or a flat list, not in shape {values.shape}.")
    if not (np.isfinite(values) | (endless & (values == np.inf))).all():
        raise ValueError(f"Found a missing or infinite value in {name}. {advice}")
    return values


def as_start(start: Any, name: str = "start", endless: bool = False) -> float:
    """Give a single time as a float."""
    values = as_times(start, name, endless)
    if len(values) != 1:
        raise ValueError(f"Give {name} as one number, not {len(values)}.")
    return float(values[0])


def as_level(level: object) -> float:
    if not (isinstance(level, Real) and 0 < float(level) < 1):
        raise ValueError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")
    return float(level)


def as_discount(discount: Any) -> float:
    if not _is_amount(discount):
        raise ValueError(
            f"discount must be a rate of zero or more, such as 0.035, not {discount!r}."
        )
    return float(discount)


def _is_amount(value: object) -> bool:
    """Tell whether a value is a finite number of zero or more."""
    return isinstance(value, Real) and not isinstance(value, bool) and 0 <= float(value) < np.inf


def as_states(model: Model, states: Any) -> np.ndarray:
    """Give the positions of one or several states: by default, of those that can be left."""
    if states is None:
        return np.flatnonzero(can_leave(model))
    if isinstance(states, Mapping) or (isinstance(states, pd.Series) and states.dtype.kind == "f"):
        raise ValueError(
            "from_state takes a state or a list of states, each of which gets its own rows, and no "
            "shares. For a mixture of states, give them to state_probabilities as `initial`."
        )
    several = isinstance(states, Iterable) and not isinstance(states, str)
    return np.array([model.index(state) for state in (states if several else [states])], dtype=int)


def as_initial(model: Model, initial: Any) -> np.ndarray:
    """Give a starting distribution from a state, a mapping of states, or a list of shares."""
    shares = np.zeros(len(model.states))
    if isinstance(initial, Mapping | pd.Series):
        for state, share in initial.items():
            shares[model.index(state)] += float(share)
    elif np.ndim(initial) == 0:
        shares[model.index(initial)] = 1.0
    elif np.shape(initial) == shares.shape:
        shares = np.asarray(initial, dtype=float)
    else:
        raise ValueError(
            f"initial needs one probability for each of the {len(shares)} states "
            f"{list(model.states)}. It can also be one state, or a dict from states to shares."
        )
    if not ((shares >= 0).all() and abs(shares.sum() - 1) <= 1e-6):
        raise ModelError(
            f"The probabilities in initial must be at least 0 and sum to 1; got {shares.tolist()}."
        )
    return shares / shares.sum()


def whole_number(name: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def positive_number(name: str, value: object) -> float:
    if not (isinstance(value, Real) and 0 < float(value) < np.inf):
        raise ValueError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


def one_of(name: str, value: object, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value


def by_transition(name: str, value: Any, model: Model, default: Any) -> list[Any]:
    """Give an option's value for each transition, from one for all or from a dict."""
    if not isinstance(value, Mapping):
        return [value] * len(model.transitions)
    given = {model.transition_index(key): item for key, item in value.items()}
    if len(given) < len(value):
        raise ModelError(f"A transition is named twice in `{name}`. Keep one.")
    return [given.get(k, default) for k in range(len(model.transitions))]


def can_leave(model: Model) -> np.ndarray:
    """Mark the states that are not absorbing, [states]."""
    return np.bincount(model.sources, minlength=len(model.states)) > 0


def in_order(model: Model) -> np.ndarray:
    """Give the states' positions from the first to the last, by how many states each reaches."""
    return np.argsort(-model.reachable.sum(axis=1), kind="stable")


def is_living(model: Model) -> np.ndarray:
    """Mark every state but the dated ends of a history, such as death."""
    return np.array([not (x in model.exact and x in model.absorbing) for x in model.states])


def round_times(first: float, last: float) -> np.ndarray:
    """Choose at most seven round times within the follow-up."""
    power = 10.0 ** math.floor(math.log10((last - first) / 7))
    step = next(k * power for k in (1, 2, 5, 10, 20) if k * power * 7 >= last - first)
    multiples = np.arange(math.floor(first / step) + 1, math.ceil(last / step) + 1)
    # Through text, so that 3 × 0.1 is the 0.3 at which a visit took place.
    times = np.array([float(f"{k * step:.15g}") for k in multiples])
    return times[(times > first) & (times <= last)]


def transition_name(model: Model, position: int) -> str:
    """Spell a transition as the user would."""
    return "{}->{}".format(*model.transitions[position])


def transition_names(model: Model, chosen: np.ndarray | np.bool_) -> str:
    """List the transitions that a boolean array marks."""
    return ", ".join(transition_name(model, k) for k in np.flatnonzero(chosen).tolist())


def as_stay(stayed: Any) -> float | None:
    if stayed is None:
        return None
    if not _is_amount(stayed):
        raise ValueError(f"stayed must be one length of time, of zero or more, not {stayed!r:.80}.")
    return float(stayed)


def as_values(model: Model, values: Any) -> np.ndarray:
    """Give a worth for each state, from a list or a mapping that may leave out absorbing ones."""
    if isinstance(values, Mapping | pd.Series):
        given = {model.index(state): value for state, value in values.items()}
        if lacking := [model.states[k] for k in np.flatnonzero(can_leave(model)) if k not in given]:
            raise ValueError(
                f"values has nothing for the states {lacking}. Give each one, if only 0."
            )
        values = [given.get(k, 0.0) for k in range(len(model.states))]
    numbers = pd.to_numeric(pd.Series(values), errors="coerce").to_numpy(float)
    if len(numbers) != len(model.states) or not np.isfinite(numbers).all():
        raise ValueError(
            f"values needs a finite number for each of the states {list(model.states)}, as a dict "
            "or a list."
        )
    return numbers
