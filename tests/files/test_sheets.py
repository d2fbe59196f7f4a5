"""Workbooks, web pages saved as workbooks, headers of two rows, and single quotes."""

import csv
import datetime
import io

import openpyxl
import pandas as pd
import pytest

from jaxmsm import DataError, DataWarning, Visits
from jaxmsm.data.building import build_panel
from jaxmsm.design.matrix import build_design
from tests.files.test_reading import TABLE, assert_clean, read, resaved
from tests.reference import FILES

ROWS = [[1, 0, "well", 20.5], [1, 1.5, "ill", 20.5], [2, 0, "well", 31], [2, 2, "well", 31]]
NAMES = ["id", "time", "state", "bmi"]


def as_xlsx(rows):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    book.save(buffer)
    return buffer.getvalue()


def as_csv(rows):
    return "\n".join(",".join(map(str, row)) for row in rows)


def as_html(rows):
    body = "".join("<tr>" + "".join(f"<td>{x}" for x in row) for row in rows)
    return f"<table>{body}</table>"


FORMS = pytest.mark.parametrize("form", [as_csv, as_xlsx, as_html])


def test_the_cells_of_an_old_workbook():
    path = FILES / "cells.xls"
    assert Visits(path).to_frame().iloc[:, :3].to_numpy().tolist() == [[7, 0, 1], [7, 1.5, 2]]
    assert Visits(path, time="seen", origin="first").to_frame()["time"].tolist() == [0, 31]
    assert Visits(path, time="waited", unit="hours").to_frame()["time"].tolist() == [0, 36]
    with pytest.raises(DataError, match='"#DIV/0!" in row 3'):
        Visits(path, time="broken")


@FORMS
def test_an_error_cell_is_no_subject_and_no_category(form):
    with pytest.raises(DataError, match=r'"#REF!" in row 6.*error'):
        read(form([NAMES, *ROWS, ["#REF!", 0, "well", 1]]))
    rows = [[*row[:3], site] for row, site in zip(ROWS, ["a", "a", "#NAME?", "b"], strict=True)]
    with pytest.raises(DataError, match=r'"#NAME\?", which a spreadsheet shows for an error'):
        build_design(build_panel(read(form([NAMES, *rows])), "well->ill"), "bmi")
    with pytest.warns(DataWarning, match="1 row with no time"):
        build_panel(read(form([NAMES, *ROWS, [2, "#N/A", "well", 1]])), "well->ill")


def test_opendocument():
    buffer = io.BytesIO()
    TABLE.to_excel(buffer, engine="odf", startrow=2, index=False)
    assert_clean(io.BytesIO(buffer.getvalue()))


def test_dates_before_1900_are_refused_and_times_of_day_are_read():
    def book(*times):
        return as_xlsx([NAMES[:3], *([1, time, "well"] for time in times)])

    with pytest.raises(DataError, match='"#DATE BEFORE 1900!" in row 2'):
        read(book(datetime.date(1860, 1, 1), datetime.date(1861, 1, 1)), origin="first")
    for times in (("1860-01-01", "1860-01-01 06:00"), (datetime.time(0), datetime.time(6))):
        assert read(book(*times), origin="first").to_frame()["time"].tolist() == [0, 0.25]


def test_ids_too_long_for_a_workbook_are_refused():
    rows = [[1234567890123456 * 1000.0 + 300 * i, 0, "well", 1] for i in range(3)]
    with pytest.raises(DataError, match="Ids this long are rounded"):
        read(as_xlsx([NAMES, *rows]))


def test_names_that_are_merged_over_two_rows():
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for row in [NAMES, ["", "", "", "kg/m2"], *ROWS]:
        book.active.append(row)
    for column in "ABC":
        book.active.merge_cells(f"{column}1:{column}2")
    book.create_sheet("Empty")
    book.save(buffer)
    header = "<tr><th rowspan=2>id<th rowspan=2>time<th rowspan=2>state<th>bmi<tr><th>kg/m2"
    for source in (buffer.getvalue(), as_html(ROWS).replace("<table>", f"<table>{header}")):
        with pytest.warns(DataWarning, match="1 row with no time"):
            panel = build_panel(read(source), "well->ill")
        assert panel.covariates["bmi"].tolist() == [20.5, 20.5, 31, 31]


def test_a_formula_that_was_never_calculated():
    with pytest.raises(DataError, match='NOT CALCULATED!" in row 6'):
        read(as_xlsx([NAMES, *ROWS, [2, "=B5+1", "well", 31]]))


@FORMS
@pytest.mark.parametrize(
    "header",
    [
        [["Subject", "Visit", "", "Body"], NAMES],
        [["", "Visit", "", "bmi"], ["id", "time", "state", ""]],
        [["id", "Visit", "", "bmi"], ["", "time", "state", ""]],
        [["id", "time", "Seen", "bmi"], ["", "(years)", "state", "(kg/m2)"]],
    ],
)
def test_names_in_two_rows(form, header):
    table = read(form([*header, *ROWS])).to_frame()
    assert table.columns.tolist() == NAMES
    assert table.to_numpy().tolist() == ROWS


@FORMS
def test_a_column_named_by_its_group(form):
    header = [["id", "visit", "", "bmi"], ["", "time", "state", ""]]
    visits = read(form([*header, *ROWS]), time="visit time", state="visit state")
    assert visits.to_frame().to_numpy().tolist() == ROWS


@FORMS
@pytest.mark.parametrize(
    "second", [["", "years", "", "kg/m2"], ["Patient", "Wave 1 to 3", "1=well 2=ill", "Body mass"]]
)
def test_a_row_of_units_is_refused_with_the_cause(form, second):
    with pytest.raises(DataError, match=f'two header rows: row 2 has "{second[1]}" under "time"'):
        read(form([NAMES, second, *ROWS]))


def test_a_first_row_of_words_is_data_above_other_words():
    rows = [["A", "", "healthy"], *(["B", i, "2 diseases"] for i in range(3))]
    assert read(as_csv([NAMES[:3], *rows])).to_frame()["state"][0] == "healthy"


@FORMS
def test_units_under_covariates_alone_spoil_none(form):
    with pytest.warns(DataWarning, match="1 row with no time"):
        panel = build_panel(read(form([NAMES, ["", "", "", "kg/m2"], *ROWS])), "well->ill")
    assert panel.covariates["bmi"].tolist() == [20.5, 20.5, 31, 31]


PAGE = TABLE.to_html(index=False, float_format=str)
PAGES = {
    "a bare table": PAGE.encode(),
    "UTF-16": PAGE.encode("utf-16"),
    "a named encoding": f'<meta charset="mac-roman">{PAGE}'.encode("mac_roman"),
    "an unnamed encoding": PAGE.encode("cp1252"),
    "entities": PAGE.replace("<td>", "<td>&nbsp;").encode("ascii", "xmlcharrefreplace"),
    "inside a layout": f"<!-- x --><table><tr><td>Visits<td>{PAGE}<tr><td>End</table>".encode(),
    "styled": PAGE.replace("<td>", "<TD><style>b {}</style><b>\n").encode(),
    "in a form": PAGE.replace("<tbody>", "<form>").replace("</tbody>", "</form>").encode(),
    "tags left open": PAGE.replace("</td>", "").replace("<td>", "<td><b><span>").encode(),
    "a narrower table below": f"<html>{PAGE}</html><table><tr><td>End</table>".encode(),
    "hidden rows": PAGE.replace("<tr>", '<tr style="display:none">', 3).encode(),
    "a title": PAGE.replace("<thead>", "<thead><tr><th colspan=5>Visits</th></tr>").encode(),
    "XHTML": f'<?xml version="1.0" encoding="UTF-8"?><html><body>{PAGE}</body></html>'.encode(),
    "merged cells": TABLE.set_index(["id", "dose", "site", "state", "time"])
    .assign(x=1)
    .rename(index=str)
    .to_html()
    .encode(),
    "one file": f"MIME-Version: 1.0\nContent-Type: text/html\n\n{PAGE}".encode(),
}


@pytest.mark.parametrize("name", PAGES)
def test_a_web_page_saved_as_xls(tmp_path, name):
    (tmp_path / "visits.xls").write_bytes(PAGES[name])
    assert_clean(tmp_path / "visits.xls")


@pytest.mark.parametrize(
    ("declared", "used", "word"),
    [
        ("shift_jis", "shift_jis", "死亡"),
        ("iso-8859-5", "iso-8859-5", "умер"),
        ("iso-8859-1", "cp1252", "Crohn’s"),
        ("iso-8859-1", "utf-8", "décédé"),
        ("utf-8", "cp1252", "décédé"),
    ],
)
def test_the_encoding_that_a_page_declares_holds_if_it_can(declared, used, word):
    page = f'<meta charset="{declared}">' + as_html([NAMES[:3], [1, 0, word]])
    assert read(page.encode(used)).to_frame()["state"][0] == word


def test_a_web_page_with_two_tables_needs_a_choice():
    page = as_html([NAMES, *ROWS]) + as_html([NAMES, ["007", 0, "well", 1]])
    with pytest.raises(DataError, match=r'"1", "2".*`sheet`'):
        read(page)
    assert read(page, sheet="2").to_frame()["id"].tolist() == ["007"]


def test_a_web_page_that_was_cut_off_is_refused():
    with pytest.raises(DataError, match="ends inside a table"):
        read(PAGE[: len(PAGE) // 2])


def test_the_xml_of_excel_2003():
    def cell(value, kind="String", more=""):
        return f'<Cell {more}><Data ss:Type="{kind}">{value}</Data></Cell>'

    space = "urn:schemas-microsoft-com:office:spreadsheet"
    rows = [
        "".join(map(cell, ["id", "time", "state"])),
        cell(7, "Number", 'ss:MergeDown="1"')
        + cell("2020-01-11T00:00:00.000", "DateTime")
        + cell(1),
        cell("2020-02-11T12:00:00.000", "DateTime", 'ss:Index="2"') + cell(2),
    ]
    text = (
        f'<?xml version="1.0" encoding="UTF-8"?><Workbook xmlns="{space}" xmlns:ss="{space}">'
        f"<Worksheet><Table><Row>{'</Row><Row>'.join(rows)}</Row></Table></Worksheet></Workbook>"
    )
    assert read(text, origin="first").to_frame().to_numpy().tolist() == [[7, 0, 1], [7, 31.5, 2]]


@pytest.mark.parametrize("separator", ",;\t ")
@pytest.mark.parametrize("quoting", [csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC, csv.QUOTE_MINIMAL])
def test_single_quotes(separator, quoting):
    assert_clean(io.StringIO(resaved(quotechar="'", sep=separator, quoting=quoting)))


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        (["'O''Neil, J'", r"'O\'Neil'", "'O'Neil'"], ["O'Neil, J", "O'Neil", "O'Neil"]),
        (
            ["'a \"b\"'", "\"it's, 'c', d\"", "'e\nf'", "''"],
            ['a "b"', "it's, 'c', d", "e\nf", None],
        ),
        (["'s-Gravenhage", "O'Neil", "'t Zand", "boys'"], None),
    ],
)
def test_quotes_and_apostrophes(typed, meant):
    found = read(as_csv([NAMES, *([1, i, 1, text] for i, text in enumerate(typed))])).to_frame()
    assert [None if pd.isna(text) else text for text in found["bmi"]] == (meant or typed)
