"""Write measured figures into a page, between markers, so that each stands once."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

_HERE = Path(__file__).resolve().parent
ACCURACY = _HERE / "results" / "accuracy.md"
SPEED = _HERE / "results" / "speed.md"
PERFORMANCE = _HERE.parent / "docs" / "performance.md"


def markdown(header: list[str], rows: Iterable[list[Any]]) -> str:
    lines = [header, ["---"] + ["--:"] * (len(header) - 1), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def fill(page: Path, parts: Mapping[str, str]) -> None:
    """Replace what stands between ``<!-- name -->`` and the next ``<!-- end -->``."""
    text = page.read_text("utf-8")
    for name, part in parts.items():
        marked = f"(?s)(<!-- {name} -->\n).*?(<!-- end -->)"
        text, found = re.subn(marked, rf"\g<1>\n{part}\n\n\g<2>", text)
        if found != 1:
            raise SystemExit(f"{page} must have one part marked <!-- {name} -->.")
    page.write_text(text, "utf-8")
