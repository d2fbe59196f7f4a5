"""Tables in a web page or in Excel's XML, which many programs export under the name .xls."""

import email
import io
import re
from collections import defaultdict
from contextlib import suppress
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from jaxmsm.errors import DataError
from jaxmsm.files.decoding import choose_encoding, decode
from jaxmsm.files.refusals import check_size, refusing

_EXCEL = "{urn:schemas-microsoft-com:office:spreadsheet}"
# Patterns and their replacements, which leave a table nothing but plain rows of plain cells.
_PLAIN_ROWS = {
    r"<(script|style)\b.*?</\1>": "",
    # pandas would take headings for the columns' names, although they may be a title.
    r"<(/?)th\b": r"<\1td",
    r"(?=<(p|div|br)\b)": " ",
    # pandas passes over a row or a cell that is inside any other tag, such as a form.
    r'</?(?!t(able|r|d)\b)[a-z](="[^"]*"|[^>])*+>': "",
}


class _AllText(defaultdict[int, type]):
    """The converters of columns that pandas takes: `str`, however many columns a table has."""

    def __missing__(self, column: int) -> type:
        return str


def sheets(data: bytes, encoding: str | None) -> tuple[dict[str, np.ndarray], tuple[str, ...]]:
    """Give each table as a grid, and any note on the encoding. A page's are named 1, 2, ..."""
    if re.match(rb"(?i)mime-version", data):  # A page with its parts in one file.
        parts: Any = email.message_from_bytes(data).walk()
        data = b"".join(x.get_payload(decode=True) for x in parts if "html" in x.get_content_type())
    encoding, notes = choose_encoding(data, encoding)
    text = decode(data, encoding)
    is_workbook = re.search(r"<(\w+:)?Workbook\b", text[:4096])
    return _worksheets(text) if is_workbook else _page_tables(text), notes


def _page_tables(page: str) -> dict[str, np.ndarray]:
    """Read a page's tables as text, so that an id such as 007 stays as it is."""
    count = page.lower().count
    if not count("<table"):
        raise DataError("The file is a web page or XML, with no table. Save the visits as CSV.")
    if count("<table") > count("</table") and not count("</body") + count("</html"):
        raise DataError(
            "The file is a web page that ends inside a table, so rows may have been cut off. "
            "Download or export it again, or open it in a spreadsheet and save it as CSV."
        )
    for pattern, replacement in _PLAIN_ROWS.items():
        page = re.sub(pattern, replacement, page, flags=re.IGNORECASE | re.DOTALL)
    with refusing("HTML", ValueError):
        frames = pd.read_html(
            io.BytesIO(page.encode()),
            encoding="utf-8",
            flavor="lxml",
            converters=_AllText(),
            thousands=None,
            keep_default_na=False,
            displayed_only=False,
        )
    return {str(number): frame.to_numpy(object) for number, frame in enumerate(frames, 1)}


def _worksheets(text: str) -> dict[str, np.ndarray]:
    """Read the XML of Excel 2003, which calamine does not."""
    with refusing("XML", ElementTree.ParseError, ValueError):
        book = ElementTree.fromstring(text.lstrip())
        return {
            sheet.get(f"{_EXCEL}Name", str(number)): _grid(sheet)
            for number, sheet in enumerate(book.iter(f"{_EXCEL}Worksheet"), 1)
        }


def _grid(sheet: ElementTree.Element) -> np.ndarray:
    """Place a worksheet's cells. A row or a cell that follows a gap has an index, from 1."""

    def number(element: ElementTree.Element, name: str, default: int = 0) -> int:
        return int(element.get(_EXCEL + name, default))

    cells, top = {}, 0
    for row in sheet.iter(f"{_EXCEL}Row"):
        top, left = number(row, "Index", top + 1), 0
        for cell in row.iter(f"{_EXCEL}Cell"):
            left = number(cell, "Index", left + 1)
            while (top, left) in cells:  # A merged cell reaches down from above.
                left += 1
            for below in range(number(cell, "MergeDown") + 1):
                cells[top + below, left] = _typed(cell.find(f"{_EXCEL}Data"))
            left += number(cell, "MergeAcross")
    height, width = np.max([(0, 0), *cells], axis=0).tolist()
    check_size(8 * height * width)
    grid = np.full((height + 1, width + 1), "", dtype=object)
    for place, value in cells.items():
        grid[place] = value
    return grid[1:, 1:]


def _typed(data: ElementTree.Element | None) -> Any:
    """Give the value of a cell, from the element that holds its text and its type."""
    if data is None:
        return ""
    text, kind = "".join(data.itertext()), data.get(f"{_EXCEL}Type")
    with suppress(ValueError):  # Some programs give every cell of a column one type.
        if kind == "Number":
            return int(text) if text.lstrip("-").isdecimal() else float(text)
        if kind == "DateTime":
            return pd.Timestamp(text)
    return text
