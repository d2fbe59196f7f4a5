import io
import json
import os
import zipfile

import numpy as np
import pandas as pd
import pytest

import jaxmsm
from tests.reference import FILES
from tests.results.fits import KINDS, bootstrapped, curves_of, fitted, visits
from tests.storage import version2, version3


def tables(fit):
    curves = curves_of(fit)
    found = [fit.coefficients(), fit.covariance(), fit.history, curves.transition_matrix(1, 7)]
    for source in filter(None, [curves, curves.replicates]):
        found += [source.cumulative_intensities(), source.transition_probabilities()]
        found += [source.state_probabilities([2, 50]), source.expected_time(10)]
    if fit.method == "piecewise":
        return [*found, fit.intensities(), curves.sojourn_times()]
    return [*found, fit.jumps(), fit.kkt.table(), fit.starts]


@pytest.fixture
def path(tmp_path):
    fitted("piecewise_covariates").save(tmp_path / "fit.jaxmsm")
    return tmp_path / "fit.jaxmsm"


def rewrite(path, name, change):
    with zipfile.ZipFile(path) as archive:
        members = {member: archive.read(member) for member in archive.namelist()}
    members[name] = change(members.get(name))
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for member, content in members.items():
            archive.writestr(member, content)


def npy(array):
    buffer = io.BytesIO()
    np.save(buffer, array, allow_pickle=True)
    return buffer.getvalue()


@pytest.mark.parametrize("make", [fitted, bootstrapped])
@pytest.mark.parametrize("kind", KINDS)
def test_a_loaded_fit_gives_exactly_the_saved_tables(tmp_path, kind, make):
    fit = make(kind)
    fit.save(tmp_path / "a")
    loaded = jaxmsm.load(str(tmp_path / "a"))
    assert type(loaded) is type(fit)
    assert loaded.summary() == fit.summary()
    for mine, theirs in zip(tables(loaded), tables(fit), strict=True):
        pd.testing.assert_frame_equal(mine, theirs, check_exact=True)
    loaded.save(tmp_path / "b")
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()


@pytest.mark.parametrize("kind", KINDS)
def test_files_of_version_1_still_load(kind):
    fit = jaxmsm.load(FILES / f"version1_{kind}.jaxmsm")
    table = curves_of(fit).state_probabilities([5, 10])
    saved = pd.read_csv(FILES / "version1_tables.csv").query("kind == @kind")
    np.testing.assert_allclose(table, saved[table.columns], rtol=1e-9)
    assert len(jaxmsm.goodness_of_fit(fit, visits=visits())) == 15
    assert jaxmsm.bootstrap(fit, 2, visits=visits()).replicates.converged.all()


def test_a_tied_file_of_version_2_loads_and_is_still_at_its_maximum():
    fit = jaxmsm.load(FILES / "version2_tied.jaxmsm")
    again = jaxmsm.fit(jaxmsm.datasets.example(), fit.model, init=fit, max_iter=0)
    assert again.kkt.satisfied
    assert again.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-8)
    assert "(2 knots)" in again.summary()
    assert len(fit.replicates) == 2


@pytest.mark.parametrize("name", version2.FITS)
def test_files_of_version_2_open_whole_and_can_be_saved_again(name, tmp_path):
    code = {"log_intensities": version2.gompertz} if name == "custom" else {}
    fit = jaxmsm.load(FILES / "version2" / f"{name}.jaxmsm", **code)
    fit.save(tmp_path / "again")
    saved = pd.read_csv(FILES / "version2" / "tables.csv").query("fit == @name")
    for each in fit, jaxmsm.load(tmp_path / "again", **code):
        found = version2.numbers(each)
        assert found["status"].dropna().tolist() == saved["status"].dropna().tolist()
        numbers = version2.VALUES[:-1]
        np.testing.assert_allclose(found[numbers], saved[numbers], rtol=1e-7, atol=1e-10)


@pytest.mark.parametrize("name", version3.SAVED)
def test_files_of_version_3_open_whole_and_can_be_saved_again(name, tmp_path):
    fit = version3.load(FILES / "version3" / f"{name}.jaxmsm")
    fit.save(tmp_path / name)
    saved = version3.table("tables").query("fit == @name")
    for each in fit, version3.load(tmp_path / name):
        found = version3.numbers(each)
        assert found["status"].dropna().tolist() == saved["status"].dropna().tolist()
        numbers = version3.VALUES[:-1]
        np.testing.assert_allclose(found[numbers], saved[numbers], rtol=1e-7, atol=1e-10)


def test_the_file_holds_no_ids_and_no_covariate_values(tmp_path):
    table = visits().assign(id=lambda t: "patient" + t["id"].astype(str), name="Confidential")
    jaxmsm.fit_piecewise(table, "1->2, 1->3, 2->3", cuts=[4]).save(tmp_path / "fit")
    with zipfile.ZipFile(tmp_path / "fit") as archive:
        content = b"".join(archive.read(name) for name in archive.namelist())
    assert b"patient" not in content
    assert b"Confidential" not in content


def test_a_loaded_fit_takes_its_own_data_and_no_other(path):
    loaded, table = jaxmsm.load(path), visits()
    with pytest.raises(jaxmsm.DataError, match="visits="):
        jaxmsm.bootstrap(loaded, 5)
    with pytest.raises(jaxmsm.DataError, match="99 subjects"):
        jaxmsm.bootstrap(loaded, 5, visits=table[table["id"] != 1])
    with pytest.raises(jaxmsm.DataError, match="covariate values"):
        jaxmsm.bootstrap(loaded, 5, visits=table.assign(age=table["age"] + 1))
    again = jaxmsm.bootstrap(loaded, 5, seed=1, visits=table.iloc[::-1])
    expected = bootstrapped("piecewise_covariates").coefficients()
    pd.testing.assert_frame_equal(again.coefficients(), expected)


def test_a_truncated_or_corrupted_file_is_refused_or_unharmed(path):
    whole, summary = path.read_bytes(), jaxmsm.load(path).summary()
    for size in np.linspace(0, len(whole) - 1, 25).astype(int):
        path.write_bytes(whole[:size])
        with pytest.raises(jaxmsm.DataError, match="truncated"):
            jaxmsm.load(path)
    for place in np.random.default_rng(0).integers(len(whole), size=100):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0xFF]) + whole[place + 1 :])
        try:
            assert jaxmsm.load(path).summary() == summary
        except jaxmsm.DataError as error:
            assert path.name in str(error)


def test_a_newer_file_asks_for_an_upgrade(path):
    rewrite(path, "manifest.json", lambda text: json.dumps(json.loads(text) | {"version": 5}))
    with pytest.raises(jaxmsm.DataError, match=r"newer jaxmsm.*upgrade"):
        jaxmsm.load(path)


def test_an_oversized_file_is_refused(path):
    with pytest.raises(jaxmsm.DataError, match=r"too large.*max_bytes"):
        jaxmsm.load(path, max_bytes=1000)
    rewrite(path, "manifest.json", lambda text: text + b" " * 2**24)
    with pytest.raises(jaxmsm.DataError, match="too large"):
        jaxmsm.load(path)


@pytest.mark.parametrize(
    "content",
    [
        npy(np.array([{}], dtype=object)),
        npy(np.array([4.0, 5.0])),
        npy(np.array([np.nan])),
        npy(np.zeros(1)).replace(b"(1,), }" + b" " * 12, b"(1000000000000,), }"),
    ],
    ids=["pickle", "shape", "nan", "header"],
)
def test_a_wrong_array_is_refused(path, content):
    rewrite(path, "parameters/values.npy", lambda _: content)
    with pytest.raises(jaxmsm.DataError, match="damaged"):
        jaxmsm.load(path)


def test_a_saved_formula_runs_no_code(path):
    mark = path.with_name("ran")

    def plant(text):
        manifest = json.loads(text)
        manifest["terms"]["factors"][0]["code"] = f"open({str(mark)!r}, 'w')"
        return json.dumps(manifest)

    rewrite(path, "manifest.json", plant)
    with pytest.raises(jaxmsm.DataError, match="formula"):
        jaxmsm.load(path)
    assert not mark.exists()


def test_a_failed_save_leaves_the_earlier_file(path, monkeypatch):
    def full(_):
        raise OSError("No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        fitted("piecewise").save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]
    with pytest.raises(FileNotFoundError, match="does not exist"):
        fitted("piecewise").save(path.parent / "nowhere" / "fit")
