import functools
import hashlib
import http.server
import sys
import threading

import pandas as pd
import pooch
import pytest

from jaxmsm import DataError, datasets
from jaxmsm.datasets import teeth


@pytest.fixture
def served(tmp_path, monkeypatch):
    """Give a folder that a loopback server offers in place of the real source."""
    folder = tmp_path / "served"
    folder.mkdir()
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=folder)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setattr(teeth, "URL", f"http://127.0.0.1:{server.server_port}/{teeth.FILE}")
        monkeypatch.setattr(pooch, "os_cache", lambda name: tmp_path / "cache")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("JAXMSM_DATA", raising=False)
        yield folder
        server.shutdown()


@pytest.fixture(scope="module")
def rda(public_data):
    return public_data(teeth.FILE)


@pytest.fixture(scope="module")
def visits(rda):
    return datasets.tandmobiel(rda)


def test_the_visits_are_those_of_the_paper(visits, public_data):
    paper = pd.read_csv(public_data("tandmobiel.csv")).drop_duplicates(ignore_index=True)
    pd.testing.assert_frame_equal(visits[paper.columns], paper)


def test_each_child_has_one_value_of_each_covariate(visits):
    covariates = visits.groupby("id")[["gender", "province", "school", "started_brushing"]]
    assert (covariates.nunique(dropna=False) == 1).all(axis=None)
    assert covariates.first().nunique().tolist() == [2, 5, 3, 6]


def test_the_file_is_found_by_its_folder_or_through_the_environment(rda, served, monkeypatch):
    assert teeth._locate(rda.parent) == rda
    monkeypatch.setenv("JAXMSM_DATA", str(rda.parent))
    assert teeth._locate(None) == rda


def test_a_download_gives_the_same_visits(rda, visits, served):
    (served / teeth.FILE).write_bytes(rda.read_bytes())
    pd.testing.assert_frame_equal(datasets.tandmobiel(), visits)


def test_the_file_is_downloaded_once(served, monkeypatch):
    monkeypatch.setattr(teeth, "SHA256", hashlib.sha256(b"teeth").hexdigest())
    (served / teeth.FILE).write_bytes(b"teeth")
    first = teeth._locate(None)
    (served / teeth.FILE).unlink()
    assert teeth._locate(None) == first
    assert first.read_bytes() == b"teeth"


@pytest.mark.parametrize("content", [None, b"something else"])
def test_a_failed_download_says_where_to_get_the_file_and_put_it(served, tmp_path, content):
    if content:
        (served / teeth.FILE).write_bytes(content)
    with pytest.raises(DataError, match=r"(?s)failed.*Get it from http://127.*JAXMSM_DATA"):
        datasets.tandmobiel()
    assert not list((tmp_path / "cache").glob("*"))


def test_a_missing_or_wrong_local_file_is_named(served, tmp_path, monkeypatch):
    monkeypatch.setenv("JAXMSM_DATA", str(tmp_path))
    with pytest.raises(DataError, match=r"There is no file .*tandmobAll\.rda\. Get it from"):
        datasets.tandmobiel()
    (tmp_path / teeth.FILE).write_bytes(b"something else")
    with pytest.raises(DataError, match="or is damaged"):
        datasets.tandmobiel()


def test_a_missing_extra_names_the_command(served, monkeypatch):
    monkeypatch.setitem(sys.modules, "rdata", None)
    with pytest.raises(ImportError, match=r"pip install .*\[formats\]"):
        datasets.tandmobiel()
