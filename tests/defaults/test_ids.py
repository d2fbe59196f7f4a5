"""Nothing that is written holds an id, but for a table by subject that was asked for."""

import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest

import jaxmsm
from tests.defaults.studies import DATED, command, saved_and_loaded
from tests.reference import FILES
from tests.storage import version3

MARK = "MARK"
HELD = {"fixed": {"frailty: sd": 0.5}}


def marked(table):
    return table.assign(id=MARK + table["id"].astype(str))


def study():
    table = marked(version3.table("visits"))
    return table.assign(patient=table["id"])


def leaks(folder):
    """Name the files in which a mark stands."""

    def text(file):
        if not zipfile.is_zipfile(file):
            return file.read_bytes()
        with zipfile.ZipFile(file) as archive:
            return b"".join(map(archive.read, archive.namelist()))

    return sorted(file.name for file in folder.iterdir() if MARK.encode() in text(file))


def written(fit, folder):
    fit.save(folder / "fit.jaxmsm")
    jaxmsm.write_report(fit, folder / "report.html")
    (folder / "summary.txt").write_text(fit.summary(), "utf-8")
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(set(version3.FITS) - {"smooth_stray"}))
def test_no_estimator_or_part_writes_an_id(name, tmp_path, monkeypatch):
    table = version3.table
    monkeypatch.setattr(version3, "table", lambda name: marked(table(name)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxmsm.DataWarning)
        warnings.simplefilter("ignore", jaxmsm.ConvergenceWarning)
        assert leaks(written(version3.FITS[name](), tmp_path)) == []


@pytest.mark.filterwarnings("ignore::jaxmsm.DataWarning")
@pytest.mark.parametrize("method", ["piecewise", "npmle"])
def test_no_note_or_warning_of_untidy_data_has_an_id(method, tmp_path):
    table = marked(version3.table("stray")).assign(z=lambda table: np.arange(len(table)) % 3 / 2)
    table.loc[table["id"] == f"{MARK}3", "z"] = np.nan
    first = table.groupby("id").head(1)
    lone, blank = (
        first[:2].assign(id=[f"{MARK}a", f"{MARK}b"]),
        first[:2].assign(state=None, time=0.1),
    )
    pd.concat([table, table[:3], lone, blank]).to_csv(tmp_path / "visits.csv", index=False)
    flags = "--covariates z --missing drop" if method == "piecewise" else "--starts 1"
    done = command(
        "fit", tmp_path / "visits.csv", "--model", "1->2, 1->3, 2->3", "--exact", 3,
        "--as-recorded", "--method", method, *flags.split(), "--out", tmp_path / "out",
    )  # fmt: skip
    assert done.exit_code == 0, done.output
    assert leaks(tmp_path / "out") == []


def test_a_frailty_on_a_copy_of_the_id_is_saved_without_its_labels(tmp_path):
    fit = jaxmsm.fit_piecewise(study(), DATED, frailty="patient", **HELD)
    assert leaks(written(fit, tmp_path)) == []
    loaded = jaxmsm.load(tmp_path / "fit.jaxmsm")
    with pytest.raises(jaxmsm.DataError, match="visits="):
        loaded.frailties()
    pd.testing.assert_frame_equal(loaded.frailties(visits=study()), fit.frailties(), atol=1e-4)


def test_centres_keep_their_names_but_not_one_that_is_a_subject_s_id(tmp_path):
    table = study()
    named = table.assign(
        centre=table["centre"].astype(str).where(table["id"] != f"{MARK}3", "lone")
    )
    fit = jaxmsm.fit_piecewise(named, DATED, frailty="centre", **HELD)
    assert saved_and_loaded(fit, tmp_path).frailties().equals(fit.frailties())
    filled = named.replace({"centre": {"lone": f"at home, {MARK}3"}})
    fit = jaxmsm.fit_piecewise(filled, DATED, frailty="centre", **HELD)
    assert leaks(written(fit, tmp_path)) == []


@pytest.mark.slow
@pytest.mark.parametrize("column", ["id", "patient"])
@pytest.mark.parametrize(
    ("flags", "expected"), [([], []), (["--decode"], ["decoded.csv", "frailties.csv"])]
)
def test_the_command_names_subjects_only_when_it_is_asked_to(column, flags, expected, tmp_path):
    study().to_csv(tmp_path / "visits.csv", index=False)
    command(
        "fit", tmp_path / "visits.csv", "--model", "1->2, 1->3, 2->3", "--exact", 3,
        "--method", "piecewise", "--frailty", column, *flags, "--out", tmp_path / "out",
    )  # fmt: skip
    assert leaks(tmp_path / "out") == expected
    assert len(pd.read_csv(tmp_path / "out" / "frailties.csv")) == study()["id"].nunique()


def test_the_ids_in_an_earlier_file_are_not_written_again(tmp_path):
    fit = jaxmsm.load(FILES / "version3" / "patient_frailty.jaxmsm")
    assert fit.frailties()["patient"].str.startswith(MARK).all()
    assert leaks(written(fit, tmp_path)) == []
    (warning,) = jaxmsm.load(FILES / "version3" / "smooth_stray.jaxmsm").warnings[:1]
    assert "far from all the others" in warning
    assert "subject" not in warning
