"""Reword a message for someone who ran the command, and so has flags and not Python arguments.

Messages are written once, for Python, and name an option as `` `name` `` or ``name=value``. A new
option of the command needs only its line in `OPTIONS`.
"""

import re
from typing import Any

from jaxmsm.options import PART_OPTIONS

# Arguments whose flag has the same name, with hyphens.
OPTIONS = (
    "as_recorded",
    "cause",
    "censored",
    "changes",
    "cluster",
    "covariates",
    "criterion",
    "cuts",
    "date_format",
    "decimal",
    "devices",
    "discount",
    "encoding",
    "entered",
    "entry",
    "equal",
    "exact",
    "exact_time",
    "first_state",
    "fixed",
    "id",
    "init",
    "initial",
    "knots",
    "left",
    "level",
    "max_iter",
    "method",
    "misclassification",
    "missing",
    "next_state",
    "origin",
    "right",
    "scheduled",
    "seed",
    "segments",
    "shape",
    "share_knots",
    "shared",
    "sheet",
    "smoothing",
    "start",
    "starts",
    "state",
    "states",
    "status",
    "stop",
    "strata",
    "substeps",
    "time",
    "times",
    "tol",
    "true_state",
    "unit",
    "weight_type",
    "weights",
)
FLAGS = {name: "--" + name.replace("_", "-") for name in (*OPTIONS, *PART_OPTIONS)} | {
    "n_jobs": "--jobs",
    "outcomes": "--outcome",
    "priors": "--prior",
    "state_sets": "--state-set",
}
# What the command has in place of a function.
_FUNCTIONS = {
    "fit_piecewise": "--method piecewise",
    "fit_smooth": "--method smooth",
    "fit_parametric": "--method weibull",
    "fit_cox": "--covariates",
    "jaxmsm.fit": "--method npmle",
    "jaxmsm.bootstrap": "--bootstrap",
}
# Advice that the command has no flag for, as patterns and what to say instead.
_PHRASES: dict[str, Any] = {
    r"as_recorded=True(?: with the visits)?": "--as-recorded",
    r", or go on from here with init=fit and the same options": "",
    r", and replicates\.converged marks them": "",
    r"begin later, at start=": "begin later, at time ",
    r'priors=\{"([^"]*)": \((\S+), (\S+)\)\}': r'--prior "\1=\2,\3"',
    r"sojourn=\{([^}]*)\}": lambda found: " ".join(
        f'--sojourn "{state}={law}"' for state, law in re.findall(r'"([^"]*)": "(\w+)"', found[1])
    ),
    r'See estimates\("profile"\)': "See --profile",
    r" Or give its values as predict\(path=\.\.\.\)\.": "",
    r"A fit's estimates\(\) has all": "A fit's estimates.csv has all",
    r"give Visits the file itself": "give the command the file itself",
}

_TEXT = r'"[^"\n]*"'
_VALUE = rf"{_TEXT}|'[^'\n]*'|\[[^\]\n]*\]|[+-]?\w+(?:[.+-]\w+)*"
# A user's own text is in quotes, or part of a path or a transition, and stays as it is.
_MENTION = re.compile(
    rf"{_TEXT}|`(?P<marked>\w+)`"
    rf"|(?<![\w./\\>-])(?P<name>\w+(?:\.\w+)*)(?:(?P<equals>=)(?P<value>{_VALUE})?|(?![\w/\\-]))"
)
_ASIDE = re.compile(r" \(in the command, (--[\w-]+)[^)]*\)")


def as_flags(message: str) -> str:
    """Give a message with flags in place of Python's arguments and functions.

    Examples
    --------
    >>> as_flags('Raise max_iter, or use method="npmle" or fit_piecewise.')
    'Raise --max-iter, or use --method npmle or --method piecewise.'
    """
    for pattern, instead in _PHRASES.items():
        message = re.sub(pattern, instead, message)
    message = _MENTION.sub(_reword, message)
    plain = _ASIDE.sub("", message)
    return _ASIDE.sub(lambda aside: "" if aside[1] in plain else aside[0], message)


def _reword(mention: re.Match[str]) -> str:
    name = mention["marked"] or mention["name"]
    if name not in FLAGS:
        return _FUNCTIONS.get(name, mention[0])
    if mention["value"]:
        return f"{FLAGS[name]} {_as_typed(mention['value'])}"
    # Many options are ordinary words too, and then only their place shows that one is meant.
    leads = mention.start() == 0 and mention.string[mention.end() :].startswith((" is", " must"))
    meant = mention["marked"] or mention["equals"] or "_" in name or name == "tol" or leads
    return FLAGS[name] if meant else mention[0]


def _as_typed(value: str) -> str:
    """Spell a Python value as it is typed in a shell."""
    if value == "None":
        return "none"
    items = re.findall(rf"{_TEXT}|'[^']*'|[^,\s]+", value[1:-1]) if value[0] == "[" else [value]
    text = ",".join(item[1:-1] if item[0] in "\"'" else item for item in items)
    return text if re.fullmatch(r"-?\w([\w.,+-]*\w)?", text) else f'"{text}"'
