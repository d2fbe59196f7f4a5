"""The text that describes a fit, in a terminal and in a notebook."""

import html
import textwrap
from collections.abc import Mapping, Sequence

import pandas as pd

_WIDTH = 96


class Summary(str):
    """Text that shows itself without quotes at a prompt, and as tables in a notebook."""

    _html: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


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
