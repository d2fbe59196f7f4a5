import re
import subprocess
import sys

import matplotlib
import pytest

import jaxmsm
from jaxmsm.model.arguments import round_times
from jaxmsm.results.summary import time_text

pytestmark = pytest.mark.slow


def test_a_loaded_fit_is_reported_without_pyplot(fits, pages, tmp_path):
    fits["bootstrap"].save(tmp_path / "fit.jaxmsm")
    script = (
        "import sys, jaxmsm; jaxmsm.write_report(jaxmsm.load('fit.jaxmsm'), 'new/report.html');"
        "assert 'matplotlib.pyplot' not in sys.modules"
    )
    subprocess.run([sys.executable, "-W", "error", "-c", script], cwd=tmp_path, check=True)

    def without_the_data(page):
        own = r'<figure id="pairs-table".*?</figure>|<h2 id="goodness">.*?(?=<h2 )'
        return re.sub(own, "", page.read_text(), flags=re.DOTALL).split()

    assert without_the_data(tmp_path / "new/report.html") == without_the_data(pages["bootstrap"])


def test_the_users_style_neither_changes_the_page_nor_is_changed(fits, pages, tmp_path):
    with matplotlib.rc_context({"font.size": 30, "axes.facecolor": "black"}):
        before = dict(matplotlib.rcParams)
        page = jaxmsm.write_report(fits["plain"], tmp_path / "report.html")
        assert dict(matplotlib.rcParams) == before
    assert page.read_bytes() == pages["plain"].read_bytes()


def test_pages_are_small(pages):
    assert max(page.stat().st_size for page in pages.values()) < 400_000


def test_only_a_fit_is_reported(fits, tmp_path):
    with pytest.raises(TypeError, match="not a Prediction"):
        jaxmsm.write_report(fits["plain"].predict(), tmp_path / "report.html")


@pytest.mark.parametrize(
    ("first", "last", "expected"),
    [
        (0, 12.9, "2 4 6 8 10 12"),
        (0, 0.6, "0.1 0.2 0.3 0.4 0.5 0.6"),
        (-3, 1, "-2 -1 0 1"),
        (2001.2, 2003.4, "2001.5 2002 2002.5 2003"),
        (0, 3.1e8, "50000000 100000000 150000000 200000000 250000000 300000000"),
    ],
)
def test_tables_are_at_round_times_in_any_unit(first, last, expected):
    assert " ".join(map(time_text, round_times(first, last))) == expected
