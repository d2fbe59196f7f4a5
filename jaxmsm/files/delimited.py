"""Tables saved as text, with any separator."""

import csv
import io
import re
from collections.abc import Sequence
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np

from jaxmsm.errors import DataError
from jaxmsm.files.decoding import choose_encoding, decode
from jaxmsm.files.headers import HEADER_ROWS, below_header, find_header
from jaxmsm.files.table import Table
from jaxmsm.problems import problem, raise_any

_SEPARATORS = ",;\t| :"
_START = 2**18


def read_text(data: bytes, names: Sequence[str], encoding: str | None) -> Table:
    """Read delimited text whose header should hold `names`."""
    encoding, notes = choose_encoding(data, encoding)
    text = decode(data, encoding)
    if not text.strip():
        raise DataError("The file is empty. Give a header, and one row for each visit.")
    separator, header, width = _layout(text[:_START], names)
    if width == 1 and text.startswith('"'):
        text = _unquote_lines(text)
        separator, header, width = _layout(text[:_START], names)
    rows = _rows(_with_double_quotes(text, separator), separator)
    long = {
        number: len(row)
        for number, row in enumerate(rows[header + 1 :], header + 2)
        if len(row) > width and "".join(row[width:]).strip()
    }
    padding = ("",) * (width + 1)  # One spare column, for a header that lacks its first name.
    grid = np.array([(row + padding)[: width + 1] for row in rows], dtype=object)
    if long and _has_row_names(grid[header + 1 :], long):
        grid[header] = ["", *grid[header, :-1]]
    else:
        raise_any(
            problem(
                "Rows with more fields than the header",
                list(long.items()),
                lambda case: f"Row {case[0]} has {case[1]} fields, and the header has {width}.",
                f"Put quotes around a value that holds {separator!r}, such as a number with a "
                "decimal comma, or save the file with another separator.",
            )
        )
    frame = below_header(grid, header, names)
    return Table(frame, untyped=True, continental=separator == ";", notes=notes)


def _unquote_lines(text: str) -> str:
    """Undo the quotes of a spreadsheet that took each line for one cell, and saved it again."""
    lines = io.StringIO(text, newline=None).read().split("\n")
    if not all(re.fullmatch(r'("[^"]*")*', line) for line in lines):
        return text
    return "\n".join(line[1:-1].replace('""', '"') for line in lines)


def _with_double_quotes(text: str, separator: str) -> str:
    """Rewrite fields in 'single quotes', unless most such quotes are apostrophes, as in '007."""
    if "'" not in text:
        return text
    stop = rf"{re.escape(separator)}\r\n"
    padding = "" if separator == " " else " *+"
    begin = rf"(?<![^{stop}]){padding}"
    end = rf"(?={padding}(?![^{stop}]))"
    # Within one line, a quote inside a field may be doubled, escaped, or left as it is.
    inside = r"(?:[^']|'')*+|(?>''|\\.|[^\r\n]){0,1000}?"
    field = re.compile(rf"""{begin}(?:"(?:[^"]|"")*+"|'(?:({inside})'{end})?)""")
    opened = [match for match in field.finditer(text) if match[0].lstrip()[0] == "'"]
    if 2 * sum(match[1] is not None for match in opened) <= len(opened):
        return text

    def requoted(match: re.Match[str]) -> str:
        if match[1] is None:
            return match[0]
        value = re.sub(r"['\\]'", "'", match[1]).replace('"', '""')
        return f'"{value}"'

    return field.sub(requoted, text)


def _reader(text: str, separator: str, *, strict: bool) -> Any:
    lines = io.StringIO(text, newline=None)
    if separator == " ":
        return csv.reader(map(str.strip, lines), delimiter=" ", skipinitialspace=True)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _layout(start: str, names: Sequence[str]) -> tuple[str, int, int]:
    """Give the separator, the header's position and its number of fields."""
    declared = re.match(r'"?sep=(.)"?[\r\n]', start)
    # Any other sign that stands between two of the names may be the separator too.
    unusual = "".join(sign for sign in "~^!$@*/\\¦§\x1f" if sign in start)
    best = None
    for separator in declared[1] if declared else _SEPARATORS + unusual:
        try:
            reader = _reader(_with_double_quotes(start, separator), separator, strict=False)
            rows = list(islice(reader, HEADER_ROWS))
        except (csv.Error, ValueError):
            continue
        found, filled, header = find_header(rows, names)
        usual = separator in ",;\t|"
        score = (found if usual or found > 1 else 0, filled if usual else 1.5 * (filled > 1))
        if rows and (best is None or score > best[0]):
            best = score, (separator, header, len(rows[header]))
    if best is None:
        raise DataError("The file is not a table. Save the visits as CSV, with a header.")
    return best[1]


def _rows(text: str, separator: str) -> list[tuple[str, ...]]:
    """Give each row's fields, as tuples, which cost the garbage collector far less than lists."""
    with suppress(csv.Error):
        return list(map(tuple, _reader(text, separator, strict=True)))
    # Harmless slips, such as a space after a closing quote, fail the strict reading too. They are
    # told from a quote that was left open by keeping each row to one line.
    reader = _reader(text, separator, strict=False)
    rows: list[tuple[str, ...]] = []
    with suppress(csv.Error):
        for row in reader:
            if reader.line_num > len(rows) + 1:
                break
            rows.append(tuple(row))
        else:
            return rows
    raise DataError(
        f'A quote (") opens in row {len(rows) + 1} and is not properly closed, so the rows after '
        "it cannot be told apart. Remove or close the quote."
    )


def _has_row_names(body: np.ndarray, long: dict[int, int]) -> bool:
    """Tell whether every row starts with a name that the header lacks, as R's write.table does."""
    names = [name for name in body[:, 0] if name]
    return set(long.values()) == {body.shape[1]} and len(long) == len(names) == len(set(names))
