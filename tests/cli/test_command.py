import json
import os
import signal
import subprocess
import sys

import joblib
import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import jaxmsm
from jaxmsm.cli import output, process
from jaxmsm.cli.commands import app
from jaxmsm.estimators import nonparametric
from tests.reference import FILES, REFERENCE

STUDY = FILES / "scenario1_n100.csv"
MODEL = "1->2, 1->3, 2->3"
ALWAYS = {
    "summary.json",
    "cumulative_intensities.csv",
    "transition_probabilities.csv",
    "fit.jaxmsm",
    "report.html",
}


def run(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def fit(out, *options, file=STUDY, model=MODEL):
    return run("fit", file, "--model", model, "--out", out, *options)


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


@pytest.fixture
def quick_report(monkeypatch):
    """Skip the drawing, which is most of a small fit's time and has its own tests."""
    monkeypatch.setattr(jaxmsm, "write_report", lambda _, path, **more: path.touch(), raising=False)


@pytest.fixture
def earlier(tmp_path):
    folder = tmp_path / "out"
    folder.mkdir()
    (folder / "summary.json").write_text('{"files": ["summary.json", "jumps.csv"]}')
    (folder / "jumps.csv").write_text("earlier")
    return folder


def test_fit_writes_a_certified_estimate(tmp_path):
    out = tmp_path / "new" / "out"
    result = fit(out, "--starts", 1)
    assert (result.exit_code, result.stderr) == (0, "")
    assert set(contents(out)) == ALWAYS | {"jumps.csv"}
    facts, loaded = summary(out), jaxmsm.load(out / "fit.jaxmsm")
    best = REFERENCE["nonparametric"]["cases"][0]["best_known"]
    assert facts["log_likelihood"] == pytest.approx(best, abs=1e-3)
    assert facts["converged"] and facts["n_subjects"] == 100 and facts["kkt_max_violation"] <= 1e-6
    assert loaded.summary() in result.stdout
    for name in ("jumps", "cumulative_intensities", "transition_probabilities"):
        pd.testing.assert_frame_equal(pd.read_csv(out / f"{name}.csv"), getattr(loaded, name)())


@pytest.mark.parametrize(("typed", "said"), [("3", "(3 knots)"), ("None", "--share-knots auto")])
def test_dated_deaths_are_tied_as_asked(tmp_path, quick_report, typed, said):
    dying = jaxmsm.Model(MODEL, exact=[3])
    schedule = jaxmsm.simulation.RandomVisits(6, 4.4, end=15)
    jaxmsm.simulate(dying, [0.1, 0.05, 0.2], 100, visits=schedule, seed=1).to_csv(
        tmp_path / "v.csv"
    )
    options = ("--exact", 3, "--starts", 1, "--share-knots")
    result = fit(tmp_path / "out", *options, typed, file=tmp_path / "v.csv")
    assert result.exit_code == 0
    assert said in " ".join(result.stdout.split())
    refused = fit(tmp_path / "out", *options, "few", file=tmp_path / "v.csv")
    assert refused.exit_code == 2
    assert "--share-knots must be" in refused.stderr


def test_an_unconverged_fit_is_written_and_exits_with_3(tmp_path, quick_report):
    result = fit(tmp_path, "--method", "multinomial", "--max-iter", 20)
    assert result.exit_code == 3
    assert result.stderr.startswith("Warning: The fit stopped after 20")
    expected = REFERENCE["nonparametric"]["cases"][0]["multinomial_after_0_1_20_updates"][2]
    assert summary(tmp_path)["log_likelihood"] == pytest.approx(expected, abs=1e-6)
    assert not summary(tmp_path)["converged"]


def test_warnings_name_flags_wherever_they_are_shown(tmp_path):
    result = fit(tmp_path, "--method", "multinomial", "--max-iter", 2)
    written = [(tmp_path / name).read_text("utf-8") for name in ("summary.json", "report.html")]
    for text in [result.stderr, " ".join(result.stdout.split()), *written]:
        assert "Raise --max-iter, or use --method npmle" in text
    assert 'use method="npmle"' in jaxmsm.load(tmp_path / "fit.jaxmsm").warnings[0]


def test_jobs_share_the_bootstrap_and_change_nothing(tmp_path, quick_report, monkeypatch):
    asked, parallel = [], joblib.Parallel
    monkeypatch.setattr(
        joblib, "Parallel", lambda n, **more: asked.append(n) or parallel(n, **more)
    )
    with joblib.parallel_config("threading"):
        for jobs in (1, 2):
            fit(tmp_path / str(jobs), "--cuts", "4, 8", "--bootstrap", 4, "--jobs", jobs)
    assert asked == [1, 2]
    assert contents(tmp_path / "1") == contents(tmp_path / "2")


def test_piecewise_replaces_the_files_of_an_earlier_fit(earlier, quick_report):
    (earlier / "coefficients.csv").write_text("the user's own")
    assert fit(earlier, "--method", "piecewise", "--cuts", "4, 8").exit_code == 0
    assert set(contents(earlier)) == ALWAYS | {
        "intensities.csv",
        "estimates.csv",
        "coefficients.csv",
    }
    expected = jaxmsm.fit_piecewise(pd.read_csv(STUDY), MODEL, cuts=[4, 8]).intensities()
    pd.testing.assert_frame_equal(pd.read_csv(earlier / "intensities.csv"), expected)


def test_covariates(tmp_path, quick_report):
    ends = [(0.5, 2)] * 2 + [(0.5, 1)] * 6 + [(1.5, 2)] * 4 + [(1.5, 1)] * 4 + [(None, 2)]
    rows = [(i, t, state if t else 1, x) for i, (x, state) in enumerate(ends) for t in (0, 1)]
    table = pd.DataFrame(rows, columns=["id", "time", "state", "x"])
    table.to_csv(tmp_path / "visits.csv", sep=";", decimal=",")
    options = ["--covariates", "x", "--missing", "drop", "--starts", 1]
    assert (
        fit(tmp_path / "out", *options, file=tmp_path / "visits.csv", model="1->2").exit_code == 0
    )
    # One visit each, with 2 and 4 events among 8: the ratio of the cumulative hazards.
    expected = np.log(np.log(4 / 8) / np.log(6 / 8))
    found = pd.read_csv(tmp_path / "out" / "coefficients.csv")
    np.testing.assert_allclose(found["estimate"], [expected], atol=1e-4)
    assert summary(tmp_path / "out")["n_subjects"] == 16


def test_bootstrap_and_labels_that_a_spreadsheet_would_run(tmp_path, quick_report):
    table = pd.read_csv(STUDY)
    table["state"] = table["state"].map({1: "-1", 2: "=1+1", 3: "@x"})
    table.to_csv(tmp_path / "visits.csv")
    model, out = "-1->=1+1, -1->@x, =1+1->@x", tmp_path / "out"
    result = fit(out, "--bootstrap", 3, "--starts", 1, file=tmp_path / "visits.csv", model=model)
    assert result.exit_code == 0
    found = pd.read_csv(out / "transition_probabilities.csv")
    assert set(found["to_state"]) == {"-1", "'=1+1", "'@x"}
    assert (found["ci_lower"] < found["ci_upper"]).any()


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (b"", [], "is empty"),
        (b"id,time,state\n", [], "no rows"),
        (b"\xff\xd8\xff\xe0", [], "a picture"),
        ("folder", [], "is a folder"),
        ("absent", [], "no file"),
        (b"id,time,state\n1,0,2\n1,1,1\n", [], "Subject 1 goes from"),
        (None, ["--model", "1<->2, 2->3"], "--method piecewise"),
        (None, ["--model", "1-"], "in quotes"),
        (None, ["--state-set", "1,2"], "needs a name"),
        (None, ["--method", "nmple"], 'Did you mean "npmle"'),
        (None, ["--method", "npmle", "--cuts", "5"], "--cuts does not apply"),
        (None, ["--method", "piecewise", "--starts", "2"], "--starts does not apply"),
        (None, ["--method", "poisson", "--covariates", "x"], "--covariates does not apply"),
        (None, ["--missing", "drop"], "only with --covariates"),
        (None, ["--cuts", "soon"], "takes numbers"),
        (None, ["--covariates", "x"], "not among the covariates"),
        (None, ["--criterion", "best"], "criterion must be"),
        (None, ["--starts", "0"], "--starts"),
        (None, ["--jobs", "2"], "only with --bootstrap"),
        (None, ["--bootstrap", "2", "--jobs", "0"], "and not 0"),
    ],
)
def test_bad_input_exits_with_2_and_touches_nothing(tmp_path, earlier, data, options, message):
    file = STUDY if data is None else tmp_path / "visits.csv"
    if isinstance(data, bytes):
        file.write_bytes(data)
    elif data == "folder":
        file.mkdir()
    before, result = contents(earlier), fit(earlier, *options, file=file)
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr
    assert contents(earlier) == before


def test_an_output_that_cannot_be_written_is_found_before_the_fit(earlier, monkeypatch):
    monkeypatch.setattr(nonparametric, "estimate", lambda *_: pytest.fail("fitted"))
    results = [fit(earlier / "jumps.csv" / "out"), fit(earlier, file=earlier / "jumps.csv")]
    (earlier / "report.html").mkdir()
    for result in [*results, fit(earlier)]:
        assert result.exit_code == 2
        assert result.stderr.startswith("Error: Cannot write to")


def test_a_failure_while_writing_leaves_earlier_results(earlier, monkeypatch):
    def full(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(jaxmsm, "write_report", full, raising=False)
    before, result = contents(earlier), fit(earlier, "--starts", 1)
    assert (result.exit_code, contents(earlier)) == (2, before)
    assert "No space left" in result.stderr


def test_check_shows_what_was_read(tmp_path):
    (tmp_path / "a.csv").write_text(
        "who,day,born,x,sure,n,age\n"
        "1,02/01/2020,01/01/2020,a,0,2,50\n1,03/01/2020,01/01/2020,ab,0,2,50\n"
        "1,05/01/2020,01/01/2020,b,1,2,50\n1,,01/01/2020,b,0,2,50\n"
    )
    options = "--id who --time day --state x --origin born --unit days --date-format %d/%m/%Y "
    options += (
        "--exact-time sure --weights n --weight-type frequency --state-set ab=a,b --model a->b"
    )
    result = run("check", tmp_path / "a.csv", *options.split())
    assert result.exit_code == 0
    for part in [
        "at times 1 to 4 days",
        '"age"',
        "1 row with no time",
        "3 visits of 1 subject can",
    ]:
        assert part in result.stdout


def test_check_lists_every_problem(tmp_path):
    (tmp_path / "a.csv").write_text("id,time,state\n1,0,2\n1,1,1\n2,x,1\n2,1,9\n")
    result = run("check", tmp_path / "a.csv", "--model", MODEL)
    assert result.exit_code == 2
    assert "Pairs of consecutive visits" in result.stdout
    for part in ["3 kinds of problem", "row 2", "row 3", '"x" in row 4', "row 5"]:
        assert part in result.stderr


def test_simulate(tmp_path):
    file = tmp_path / "visits.csv"
    result = run("simulate", "--scenario", 4, "--subjects", 30, "--seed", 5, "--out", file)
    assert "--exact 3 --exact 4" in result.stdout
    pd.testing.assert_frame_equal(pd.read_csv(file), jaxmsm.simulation.scenario(4, 30, 5))
    assert run("simulate", "--scenario", 7, "--out", file).exit_code == 2
    assert run("simulate", "--out", tmp_path).exit_code == 2


@pytest.mark.parametrize("label", ["=A1", "+1", "-1+1", "@a", " =1", "\t1"])
def test_no_cell_is_a_formula(tmp_path, label):
    output.write_csv(pd.DataFrame({"term": [label], "estimate": [-0.5]}), tmp_path / "a.csv")
    assert pd.read_csv(tmp_path / "a.csv").iloc[0].tolist() == [f"'{label}", -0.5]


def python(code, *arguments, **options):
    command = [sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=120, **options)


def test_check_loads_no_jax():
    code = "import atexit, runpy, sys\n"
    code += "atexit.register(lambda: print('jax' in sys.modules))\n"
    code += "runpy.run_module('jaxmsm', run_name='__main__')"
    result = python(code, "check", STUDY, "--model", MODEL)
    assert result.stdout.endswith("can be fitted.\nFalse\n")


@pytest.mark.skipif(os.name == "nt", reason="Windows has no such signal")
def test_ctrl_c_leaves_no_traceback_and_no_draft(earlier):
    code = "import signal, jaxmsm.cli, jaxmsm.cli.output as output\n"
    code += f"output.write_csv = lambda *_: signal.raise_signal({signal.SIGINT:d})\n"
    code += "jaxmsm.cli.main()"
    before, result = contents(earlier), python(code, "simulate", "--out", earlier / "jumps.csv")
    assert (result.returncode, result.stderr.strip()) == (130, "Interrupted.")
    assert contents(earlier) == before


def test_the_cache_goes_to_the_users_folder_if_it_can(tmp_path, monkeypatch):
    import jax

    updates = {}
    monkeypatch.setattr(type(jax.config), "values", {"jax_compilation_cache_dir": None})
    monkeypatch.setattr(jax.config, "update", updates.__setitem__)
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    process.keep_compiled_kernels()
    assert not updates
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    process.keep_compiled_kernels()
    assert updates["jax_compilation_cache_dir"] == str(tmp_path / "jaxmsm")
