"""Each part's flags give what its arguments give."""

import pandas as pd
import pytest

import jaxmsm
from tests.cli.test_command import fit, summary
from tests.process.test_every_part import CASES, drawn, read

pytestmark = pytest.mark.slow

FLAGS = {
    "stay": (["--sojourn", "2=weibull"], "sojourn_hazards.csv"),
    "visits": (
        ["--informative-visits", "--scheduled", "scheduled", "--covariates-on", "visits=x"],
        "estimates.csv",
    ),
    "frailty": (["--frailty", "centre"], "frailties.csv"),
    "stayers": (["--stayers", "1->2", "--covariates-on", "stayers=x"], "estimates.csv"),
    "outcome": (["--outcome", "y=normal", "--covariates-on", "y=x"], "outcomes.csv"),
}


@pytest.fixture
def command(tmp_path):
    def call(table, *flags):
        table.to_csv(tmp_path / "visits.csv", index=False)
        usual = ["--exact", 3, "--method", "piecewise", "--covariates-on", "1->2=x"]
        return fit(tmp_path / "out", *usual, *flags, file=tmp_path / "visits.csv")

    return call


@pytest.mark.parametrize("name", FLAGS)
def test_a_part_s_flags_are_its_arguments(name, command, tmp_path):
    (model, options, _), (flags, file) = CASES[name], FLAGS[name]
    table = drawn(CASES[name], 300, 1)
    assert command(table, *flags).exit_code == 0
    expected = jaxmsm.fit_piecewise(read(table), model, **{"covariates": {"1->2": "x"}} | options)
    found = pd.read_csv(tmp_path / "out" / "estimates.csv")
    pd.testing.assert_frame_equal(found, expected.estimates(), rtol=1e-4, check_dtype=False)
    assert file in summary(tmp_path / "out")["files"]


def test_checks_draws_and_groups_reach_the_files_and_the_page(command, tmp_path):
    table, out = drawn(CASES["frailty"], 300, 1), tmp_path / "out"
    flags = ["--prevalence", "--pearson-test", 3, "--bootstrap", 40, "--normal-draws", "--by", "x"]
    assert command(table, *flags).exit_code == 0
    plain = jaxmsm.fit_piecewise(table, CASES["frailty"][0], covariates={"1->2": "x"})
    found = pd.read_csv(out / "pearson_test.csv")["statistic"].item()
    assert found == pytest.approx(jaxmsm.pearson_test(plain, 1).statistic, 1e-4)
    observed = pd.read_csv(out / "prevalence.csv")["observed"]
    assert observed.tolist() == jaxmsm.prevalence(plain)["observed"].tolist()
    page = (out / "report.html").read_text("utf-8")
    assert "x = 1, minus x = 0" in page
    assert "How well the model fits" in page


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--sojourn", "weibull"], "--sojourn takes a name and a value"),
        (["--frailty", "centre", "--frailty", "id"], "--frailty takes one column"),
        (["--normal-draws"], "--normal-draws applies only with --bootstrap"),
    ],
)
def test_a_mistake_names_its_flag(flags, message, command):
    result = command(drawn(CASES["frailty"], 60, 1), *flags)
    assert (result.exit_code, message in result.stderr) == (2, True)
