"""Tables in a web page or in Excel's XML, which many programs export under the name .xls."""

import email
import re
from contextlib import suppress
from dataclasses import dataclass, field
from html.parser import HTMLParser
from typing import Any
from xml.etree import ElementTree

import pandas as pd

from jaxmsm.errors import DataError
from jaxmsm.files.decoding import choose_encoding, decode
from jaxmsm.files.spreadsheets import Sheet, as_grid

_EXCEL = "{urn:schemas-microsoft-com:office:spreadsheet}"
_MAX_ROWS, _MAX_COLUMNS = 2**20, 2**14  # Excel's own.


def sheets(data: bytes, encoding: str | None) -> tuple[dict[str, Sheet], tuple[str, ...]]:
    """Give the tables, and any note on the encoding. A page's tables are named 1, 2, ..."""
    if re.match(rb"(?i)mime-version", data):  # A page with its parts in one file.
        parts = [p for p in email.message_from_bytes(data).walk() if "html" in p.get_content_type()]
        pages: list[Any] = [part.get_payload(decode=True) for part in parts]
        data = b"".join(pages)
    encoding, notes = choose_encoding(data, encoding)
    text = decode(data, encoding)
    if re.search(r"<(\w+:)?Workbook\b", text[:4096]) and _EXCEL[1:-1] in text[:4096]:
        found = _worksheets(text)
    else:
        page = _Page()
        page.feed(text)
        page.close()
        filled = [sheet for table in page.tables if (sheet := table.sheet()).grid.size]
        found = {str(i + 1): sheet for i, sheet in enumerate(filled)}
    if not found:
        raise DataError("The file is a web page or XML, with no table. Save the visits as CSV.")
    return found, notes


def _count(text: str | None, default: int, limit: int) -> int:
    return min(int(text), limit) if text and text.isdecimal() else default


@dataclass
class _Cells:
    """A table that is filled row by row, around the cells that reach down from above."""

    rows: list[list[Any]] = field(default_factory=list)
    merged: list[tuple[int, int, int]] = field(default_factory=list)
    taken_until: dict[int, int] = field(default_factory=dict)
    open_cell: list[str] | None = None

    def add(self, value: Any, height: int, width: int) -> None:
        top, row = len(self.rows) - 1, self.rows[-1]
        while self.taken_until.get(len(row), 0) > top:
            row.append("")
        if height > 1:
            self.merged.append((top, top + height, len(row)))
            self.taken_until |= dict.fromkeys(range(len(row), len(row) + width), top + height)
        row += [value, *[""] * (width - 1)]

    def sheet(self) -> Sheet:
        def value(cell: Any) -> Any:
            return " ".join("".join(cell).split()) if isinstance(cell, list) else cell

        return Sheet(as_grid(map(value, row) for row in self.rows), self.merged)


class _Page(HTMLParser):
    """Collects each table's text, untyped, so that an id such as 007 stays as it is."""

    def __init__(self) -> None:
        super().__init__()
        self.tables: list[_Cells] = []
        self._open: list[_Cells] = []

    def close(self) -> None:
        super().close()
        if self._open:
            raise DataError(
                "The file is a web page that ends inside a table, so rows may have been cut off. "
                "Download or export it again, or open it in a spreadsheet and save it as CSV."
            )

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        if tag == "table":
            self.tables.append(_Cells())
            self._open.append(self.tables[-1])
        if not self._open:
            return
        table, given = self._open[-1], dict(attrs)
        if tag == "tr" or (tag in ("td", "th") and not table.rows):
            table.rows.append([])
            table.open_cell = None
        if tag in ("td", "th"):
            table.open_cell = []
            height = _count(given.get("rowspan"), 1, _MAX_ROWS)
            table.add(table.open_cell, height, _count(given.get("colspan"), 1, 999))
        elif tag in ("br", "p", "div"):
            self.handle_data(" ")

    def handle_endtag(self, tag: str) -> None:
        if tag in ("body", "html"):
            self._open.clear()
        elif self._open and tag == "table":
            self._open.pop()
        elif self._open and tag in ("td", "th", "tr"):
            self._open[-1].open_cell = None

    def handle_data(self, data: str) -> None:
        cell = self._open[-1].open_cell if self._open else None
        if cell is not None and self.cdata_elem is None:
            cell.append(data)


def _worksheets(text: str) -> dict[str, Sheet]:
    found: dict[str, Sheet] = {}
    for worksheet in ElementTree.fromstring(text.lstrip()).iter(f"{_EXCEL}Worksheet"):
        table = _Cells()
        for row in worksheet.iter(f"{_EXCEL}Row"):
            number = _count(row.get(f"{_EXCEL}Index"), len(table.rows) + 1, _MAX_ROWS)
            table.rows += [[] for _ in range(max(1, number - len(table.rows)))]
            for cell in row.iter(f"{_EXCEL}Cell"):
                place, down, across = (
                    _count(cell.get(_EXCEL + key), 0, _MAX_COLUMNS)
                    for key in ("Index", "MergeDown", "MergeAcross")
                )
                table.rows[-1] += [""] * (place - 1 - len(table.rows[-1]))
                table.add(_typed(cell.find(f"{_EXCEL}Data")), down + 1, across + 1)
        found[worksheet.get(f"{_EXCEL}Name", str(len(found) + 1))] = table.sheet()
    return found


def _typed(data: ElementTree.Element | None) -> Any:
    if data is None:
        return ""
    text, kind = "".join(data.itertext()), data.get(f"{_EXCEL}Type")
    with suppress(ValueError):
        if kind == "Number":
            return int(text) if text.lstrip("-").isdecimal() else float(text)
        if kind == "DateTime":
            return pd.Timestamp(text)
    return text
