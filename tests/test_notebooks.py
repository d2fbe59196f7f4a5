"""The notebooks: what is stored is clean, and each runs from top to bottom."""

import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parent.parent / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def complaints(notebook):
    """Give the errors and warnings that a reader would see."""
    outputs = (output for cell in code_cells(notebook) for output in cell.outputs)
    return [
        out for out in outputs if out.output_type == "error" or "Warning:" in out.get("text", "")
    ]


@each_notebook
def test_the_stored_output_is_of_one_clean_run(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    cells = code_cells(notebook)
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert not complaints(notebook)
    assert any("image/png" in out.get("data", {}) for cell in cells for out in cell.outputs)
    assert not re.search(r"site-packages|ipykernel_\d|[ \"']/\w+/\w+/", path.read_text("utf-8"))


@pytest.mark.notebooks
@each_notebook
def test_it_runs_from_top_to_bottom(path, tmp_path, public_data, monkeypatch):
    if "tandmobiel" in path.stem:
        monkeypatch.setenv("JAXMSM_DATA", str(public_data("tandmobAll.rda").resolve().parent))
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": tmp_path}}).execute()
    assert not complaints(notebook)
