import numpy as np
import pandas as pd
import pytest

import jaxmsm
from tests.cli.test_command import fit
from tests.estimators.studies import fit_of, study

pytestmark = pytest.mark.slow


@pytest.fixture
def command(tmp_path):
    study().assign(site=study()["id"] % 50).to_csv(tmp_path / "visits.csv", index=False)
    return lambda *options: fit(
        tmp_path / "out", "--exact", 3, *options, file=tmp_path / "visits.csv"
    )


def test_the_command_writes_and_reports_what_it_is_asked(command, tmp_path):
    asked = ["--life-expectancy", "0,5", "--discount", 0.03, "--by", "z", "--markov-test"]
    result = command(
        "--method", "weibull", "--covariates", "z", "--cluster", "site", "--level", 0.9, *asked
    )
    assert result.exit_code == 0, result.stderr
    expected = fit_of("weibull", jaxmsm.Visits(tmp_path / "visits.csv", cluster="site"))
    gap = jaxmsm.contrast(expected.predict({"z": 1}), expected.predict({"z": 0}))
    years, test = (
        gap.life_expectancy([0, 5], discount=0.03, level=0.9),
        jaxmsm.markov_test(expected),
    )
    found = pd.read_csv(tmp_path / "out" / "life_expectancy.csv").query("group == '1 less 0'")
    np.testing.assert_allclose(
        found[["estimate", "ci_lower"]], years[["estimate", "ci_lower"]], 1e-5
    )
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "out" / "markov_test.csv"), test)
    saved = jaxmsm.load(tmp_path / "out" / "fit.jaxmsm").coefficients()
    pd.testing.assert_frame_equal(saved, expected.coefficients(level=0.9))
    page = (tmp_path / "out" / "report.html").read_text()
    for text in (
        "90% confidence",
        "50 clusters",
        "years-plot",
        f"{years['estimate'][0]:.3g}<small>",
    ):
        assert text in page


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--discount", 0.03], "--discount applies only with --life-expectancy"),
        (["--life-expectancy", "old"], "--life-expectancy takes numbers"),
        (["--life-expectancy", "0", "--starts", 1], "Give a --horizon"),
        (["--level", 95], "--level must lie between"),
        (["--by", "z"], "--by applies only with --covariates"),
        (["--by", "site", "--covariates", "z", "--cuts", 4], "--by is one of the covariates"),
        (["--weight-type", "survey"], "--weight-type must be"),
    ],
)
def test_a_mistake_names_its_flag(options, message, command):
    result = command(*options)
    assert (result.exit_code, message in result.stderr) == (2, True), result.stderr
