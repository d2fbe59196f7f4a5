"""What a fit says of itself: as text in a terminal or a notebook, and in the report."""

import html
import math
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from jaxmsm.confidence import DEFAULT_LEVEL
from jaxmsm.problems import counted

_WIDTH = 96


class Summary(str):
    """Text that shows itself without quotes at a prompt, and as tables in a notebook."""

    _html: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def summary_of(fit: Any, reword: Callable[[str], str] = str) -> Summary:
    """Describe a fit. ``reword`` may put the command's flags in place of arguments."""
    sample = fit._sample
    weighted = sample.total_weight != sample.n_subjects
    weight = f" of total weight {sample.total_weight:,.10g}" if weighted else ""
    facts = {"Model": str(fit.model)}
    if fit.model.exact:
        facts["Exactly timed"] = ", ".join(map(str, fit.model.exact))
    facts["Data"] = (
        f"{counted(sample.n_subjects, 'subject')}{weight}, "
        f"{sample.n_visits:,} visits, times {span(sample.origin, sample.end)}"
        f"{f' {sample.unit}' if sample.unit else ''}"
    )
    facts |= {name: reword(text) for name, text in sample.facts().items()}
    facts["Log-likelihood"] = f"{fit.log_likelihood:.4f}"
    verdict = "yes, after" if fit.converged else "NO, stopped after"
    facts["Converged"] = f"{verdict} {counted(fit.n_iter, 'iteration')}"
    facts |= fit._facts()
    if (draws := fit._draws) is not None:
        facts["Intervals"] = (
            f"{100 * draws.level:g}% percentile, from {len(draws.converged):,} {draws.noun}"
        )
        if draws.method == "resample":
            facts["Intervals"] += f" ({draws.converged.sum():,} converged)"
    elif fit._level != DEFAULT_LEVEL:
        facts.setdefault("Intervals", f"{100 * fit._level:g}%")
    facts["Device"] = fit.device
    tables = fit._summary_tables() | fit._of_penalties()
    tables["Coefficients"] = fit._shown_effects(fit.coefficients())
    for name, table in fit._part_tables().items():
        tables[name.replace("_", " ").capitalize()] = table
    lists = {"Notes": [*map(reword, fit.notes)], "Warnings": [*map(reword, fit.warnings)]}
    return summarise(fit._title, facts, tables, lists)


def summarise(
    title: str,
    facts: Mapping[str, str],
    tables: Mapping[str, pd.DataFrame],
    lists: Mapping[str, Sequence[str]],
) -> Summary:
    """Lay out labelled facts, then tables, then lists of sentences, leaving out the empty ones."""
    tables = {name: table for name, table in tables.items() if len(table)}
    lists = {name: sentences for name, sentences in lists.items() if sentences}
    summary = Summary(_text(title, facts, tables, lists))
    summary._html = _page(title, facts, tables, lists)
    return summary


def _number(value: float) -> str:
    return f"{value:.4g}" if not 1e4 <= abs(value) < 1e15 else f"{value:.0f}"


def _wrap(text: str, lead: str) -> str:
    return textwrap.fill(
        text,
        _WIDTH,
        initial_indent=lead,
        subsequent_indent=" " * len(lead),
        break_long_words=False,
        break_on_hyphens=False,
    )


def _text(
    title: str,
    facts: Mapping[str, str],
    tables: Mapping[str, pd.DataFrame],
    lists: Mapping[str, Sequence[str]],
) -> str:
    width = max(map(len, facts))
    lines = [title, *(_wrap(value, f"  {name:<{width}}  ") for name, value in facts.items())]
    for name, table in tables.items():
        body = table.to_string(index=False, float_format=_number)
        lines += ["", name, textwrap.indent(body, "  ")]
    for name, sentences in lists.items():
        lines += ["", name, *(_wrap(sentence, "  - ") for sentence in sentences)]
    return "\n".join(lines)


def _page(
    title: str,
    facts: Mapping[str, str],
    tables: Mapping[str, pd.DataFrame],
    lists: Mapping[str, Sequence[str]],
) -> str:
    left = 'style="text-align: left"'
    rows = (
        f"<tr><th {left}>{k}</th><td {left}>{html.escape(v)}</td></tr>" for k, v in facts.items()
    )
    parts = [f"<h4>{html.escape(title)}</h4><table>{''.join(rows)}</table>"]
    for name, table in tables.items():
        body = table.to_html(index=False, float_format=_number, border=0)
        parts.append(f"<h5>{html.escape(name)}</h5>{body}")
    for name, sentences in lists.items():
        items = "".join(f"<li>{html.escape(sentence)}</li>" for sentence in sentences)
        parts.append(f"<h5>{name}</h5><ul>{items}</ul>")
    # These classes keep MathJax from reading a label's dollar signs as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


class Check(NamedTuple):
    """A check of the first-order conditions that is apart from the rule that stopped the fit."""

    satisfied: bool
    violation: float
    limit: float


class Section(NamedTuple):
    """A table for one `part` of the page.

    With `estimate`, and a `time` or a `start` and an `end`, it is laid out by those and by
    transition. Any other keeps its rows.
    """

    name: str
    part: Literal["intensities", "computation"]
    caption: str
    table: pd.DataFrame


class Sections(NamedTuple):
    """A fit's own parts of the report.

    `shape` ends the sentence "The rate of each move, its intensity, …", and `at_risk` stands in
    "the subjects under observation who are … each state". `computation` follows the log-likelihood,
    and `credit` ends the page. `effects` says what covariates do, and `plot` draws the intensities.
    Each of the further `figures` has a caption, and a function that draws it on `ax`.
    """

    shape: str
    check: Check | None
    at_risk: str = "last seen in"
    computation: str = ""
    credit: str = ""
    tables: tuple[Section, ...] = ()
    effects: str = (
        "Covariates multiply these rates by the same factor at all times (proportional hazards)."
    )
    plot: Callable[..., object] | None = None
    assumptions: str = (
        "The model assumes that a subject’s future depends on the present state and not on how or "
        "when it was reached, and that the times of the visits say nothing about the state."
    )
    figures: tuple[tuple[str, Callable[..., object]], ...] = ()


def time_text(time: float) -> str:
    """Show a time with the digits that tell it apart, and no exponent."""
    return number_text(time, 6 if abs(time) < 1e3 else 9, trim=True)


def number_text(value: float, digits: int = 3, trim: bool = False) -> str:
    """Show so many significant digits. `trim` drops the zeros at the end."""
    if math.isnan(value):
        return "–"
    if math.isinf(value):
        return "∞" if value > 0 else "−∞"
    if value == 0 or abs(value) >= 10**digits:
        return f"{value:.0f}" if abs(value) < 10 ** max(digits, 6) * 10 else f"{value:.2e}"
    if abs(value) < 1e-6:
        return f"{value:.2e}"
    text = f"{value:.{max(digits - 1 - math.floor(math.log10(abs(value))), 0)}f}"
    return text.rstrip("0").rstrip(".") if trim and "." in text else text


def span(low: float, high: float) -> str:
    """Write a range of times with enough digits to tell its ends apart."""
    digits = 4 + int(np.clip(np.log10(max(abs(low), abs(high), 1e-300) / (high - low)), 0, 11))
    ends = (np.format_float_positional(t, digits, fractional=False, trim="-") for t in (low, high))
    return " to ".join(ends)
