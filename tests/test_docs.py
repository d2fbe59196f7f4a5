"""The Python on each page of the manual runs from top to bottom."""

import re
import shutil
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PUBLIC = re.compile(r'(?:Visits|read_csv)\("((?:paquid|cav|fev|nafld)\.csv)"')
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text("utf-8"))], ids=lambda p: p.name
)
@pytest.mark.slow
def test_page_runs(page, tmp_path, monkeypatch, public_data):
    for name in set(PUBLIC.findall(page.read_text("utf-8"))):
        shutil.copy(public_data(name), tmp_path)
    monkeypatch.chdir(tmp_path)
    names = {}
    try:
        for block in BLOCK.findall(page.read_text("utf-8")):
            exec(compile(block, page.name, "exec"), names)
    finally:
        plt.close("all")
    assert not jax.config.jax_enable_x64, "a page must not leave float64 on for other tests"
