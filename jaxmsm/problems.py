"""What is wrong with the data, gathered so that the user sees all of it at once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from jaxmsm.errors import DataError

EXAMPLES = 3


@dataclass(frozen=True)
class Problem:
    """One kind of fault, with its count, its first few cases and its remedy."""

    title: str
    count: int
    examples: tuple[str, ...]
    remedy: str

    def __str__(self) -> str:
        lines = [f"{self.title} ({self.count:,}):", *(f"  {case}" for case in self.examples)]
        if self.count > len(self.examples):
            lines.append(f"  ... and {self.count - len(self.examples):,} more.")
        return "\n".join([*lines, f"  {self.remedy}"])


def problem(title: str, cases: Any, describe: Callable[[Any], str], remedy: str) -> list[Problem]:
    """Give a list of one problem that describes the first few cases, or of none without cases."""
    if len(cases) == 0:
        return []
    return [Problem(title, len(cases), tuple(map(describe, cases[:EXAMPLES])), remedy)]


def raise_any(problems: Sequence[Problem]) -> None:
    """Raise one error that lists every problem, if there is any."""
    if len(problems) == 1:
        raise DataError(str(problems[0]))
    if problems:
        heading = f"The data have {len(problems)} kinds of problem."
        raise DataError("\n\n".join([heading, *map(str, problems)]))


def counted(count: int, noun: str) -> str:
    """Give "1 row" or "2,000 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
