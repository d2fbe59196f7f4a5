"""From the options that `fit` and `check` share to a model and its visits."""

import os
import re
from typing import Any

from jaxmsm.cli.layouts import read_layout
from jaxmsm.errors import ModelError
from jaxmsm.layouts.records import VisitRows
from jaxmsm.model import Model
from jaxmsm.model.forms import LINK
from jaxmsm.model.labels import quoted
from jaxmsm.options import name_and_value, pairs

Flags = dict[str, Any]


def as_typed(value: Any) -> Any:
    """Restore the letters of an argument that an ASCII locale could not decode."""
    if isinstance(value, dict):
        return {name: as_typed(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_typed(item) for item in value]
    if isinstance(value, str) and any("\udc80" <= letter <= "\udcff" for letter in value):
        return os.fsencode(value).decode(errors="replace")
    return value


def numbers(flag: str, text: str) -> list[float]:
    try:
        return [float(item) for item in text.split(",") if item.strip()]
    except ValueError:
        raise ValueError(f"{flag} takes numbers such as 6,8,10, not {quoted(text)}.") from None


def read_model(options: Flags) -> Model:
    """Give the model of --model, --exact, --state-set and --misclassification."""
    if "->" not in options["model"] and options["model"].rstrip().endswith("-"):
        raise ModelError(
            'Put the model in quotes, as in "a->b": a shell takes > for a redirection.'
        )
    sets: dict[str, list[str]] = {}
    for text in options["state_set"] or []:
        name, members = name_and_value(text)
        if not name.strip() or name in sets:
            raise ModelError(
                f"--state-set {quoted(text)} needs a name of its own, as in alive=healthy,ill."
            )
        sets[name] = [member for member in members.split(",") if member.strip()]
    exact = [state for text in options["exact"] or [] for state in text.split(",")]
    errors = _errors(options["misclassification"] or [])
    outcomes = pairs("--outcome", options["outcome"] or [], "fev=normal")
    return Model(
        options["model"], exact=exact, state_sets=sets, misclassification=errors, outcomes=outcomes
    )


def _errors(texts: list[str]) -> dict[str, float | None]:
    """Read errors such as "1<->2", and such as "2->3=0.05", whose chance is known."""
    errors: dict[str, float | None] = {}
    for piece in filter(str.strip, ",".join(texts).split(",")):
        known = re.fullmatch(r"(.*[^<>=])=\s*([-+]?[\d.]+(?:[eE][-+]?\d+)?)\s*", piece)
        name = (known[1] if known else piece).strip()
        if name in errors or not LINK.search(name):
            raise ModelError(
                f"--misclassification {quoted(piece.strip())} must name a new error, in quotes, as "
                'in "1->2" or "1->2=0.05".'
            )
        errors[name] = float(known[2]) if known else None
    return errors


def read_visits(options: Flags) -> VisitRows:
    """Read the file. Its problems stay with the records, to be listed with the model's."""
    if (
        options["missing"] is not None
        and options["covariates"] is None
        and not any(map(options.get, ["covariates_on", "strata", "frailty"]))
    ):
        raise ValueError("--missing applies only with --covariates, --strata or --frailty.")
    return read_layout(options)
