import pandas as pd
import pytest

import jaxmsm
from tests.cli.test_command import fit, quick_report, summary  # noqa: F401
from tests.estimators.studies import MODEL, fit_of, fitted, study

pytestmark = pytest.mark.slow


@pytest.fixture
def command(tmp_path, quick_report):  # noqa: F811
    study().to_csv(tmp_path / "visits.csv", index=False)

    def call(*options):
        more = ["--exact", 3, "--covariates", "z", *options]
        return fit(tmp_path / "out", *more, file=tmp_path / "visits.csv")

    return call


@pytest.mark.parametrize("method", ["smooth", "weibull", "gompertz"])
def test_a_method_is_its_function(method, command, tmp_path):
    assert command("--method", method).exit_code == 0
    facts, expected = summary(tmp_path / "out"), fitted(method)
    assert (facts["method"], facts["aic"]) == (method, pytest.approx(expected.aic))
    table = pd.read_csv(tmp_path / "out" / "intensities.csv")
    pd.testing.assert_frame_equal(table, expected.intensities(), rtol=1e-4)
    assert ("parameters.csv" in facts["files"]) == (method != "smooth")


def test_a_transition_takes_its_own_shape_or_smoothing(command, tmp_path):
    assert command("--method", "gompertz", "--shape", "1->2=weibull").exit_code == 0
    shapes = dict(zip(MODEL.transitions, ["weibull", "gompertz", "gompertz"], strict=True))
    assert summary(tmp_path / "out")["aic"] == pytest.approx(fit_of(shapes, study()).aic)
    assert command("--smoothing", 5, "--smoothing", "2->3=0.5").exit_code == 0
    loaded = jaxmsm.load(tmp_path / "out" / "fit.jaxmsm")
    assert loaded.smoothness()["smoothing"].tolist() == [5, 5, 0.5]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--method", "weibull", "--segments", 5], "--segments does not apply"),
        (["--method", "smooth", "--shape", "weibull"], "--shape does not apply"),
        (["--smoothing", "lots"], "--smoothing must be"),
        (["--shape", "1->2=normal"], "--shape must be"),
    ],
)
def test_a_misplaced_option_is_refused(options, message, command):
    result = command(*options)
    assert (result.exit_code, message in result.stderr) == (2, True)


def test_parameters_are_held_tested_and_profiled_by_name(command, tmp_path):
    held = ["--fixed", "1->3: z=0.25", "--equal", "1->3: shape = 2->3: shape"]
    more = ["--prior", "2->3: z=0,0.5", "--wald-test", "z", "--profile"]
    assert command("--method", "weibull", *held, *more).exit_code == 0
    options = {"fixed": {"1->3: z": 0.25}, "equal": [["1->3: shape", "2->3: shape"]]}
    expected, out = (
        fit_of("weibull", study(), **options, priors={"2->3: z": (0, 0.5)}),
        tmp_path / "out",
    )
    pd.testing.assert_frame_equal(
        pd.read_csv(out / "estimates.csv"), expected.estimates(), check_dtype=False, rtol=1e-4
    )
    assert pd.read_csv(out / "wald_tests.csv")["df"].tolist() == [2]
    profile = pd.read_csv(out / "profile_intervals.csv")
    assert profile["ci_upper"][0] == pytest.approx(expected.estimates()["ci_upper"][0], rel=0.1)


def test_curves_that_collapse_on_the_first_subject_start_later(public_data, tmp_path):
    model = ["--model", "healthy->dementia, healthy->dead, dementia->dead", "--exact", "dead"]
    more = ["--time", "age", "--state-set", "alive=healthy,dementia"]
    result = fit(tmp_path, *model, *more, file=public_data("paquid.csv"))
    assert result.exit_code == 0, result.output
    start = summary(tmp_path)["start"]
    assert 65 < start < 70
    table = pd.read_csv(tmp_path / "transition_probabilities.csv")
    stay = table.query("from_state == to_state == 'healthy' and time <= 75")["estimate"]
    assert stay.min() > 0.7
    assert "and not at the earliest visit" in (tmp_path / "report.html").read_text("utf-8")
