import pandas as pd
import pytest

import jaxmsm
from tests.cli.test_command import fit, summary
from tests.estimators.test_misclassification import PLAIN, study

pytestmark = pytest.mark.slow


@pytest.fixture
def command(tmp_path):
    study().assign(sure=study()["state"] == 3).to_csv(tmp_path / "visits.csv", index=False)
    return lambda *options: fit(
        tmp_path / "out", "--exact", 3, *options, file=tmp_path / "visits.csv"
    )


def test_the_command_fits_decodes_and_reports(command, tmp_path):
    errors = ["--misclassification", "1->2, 2->1=0.15", "--first-state", "estimate"]
    result = command(*errors, "--method", "piecewise", "--true-state", "sure", "--decode")
    assert result.exit_code == 0, result.stderr
    model = jaxmsm.Model(PLAIN, misclassification={"1->2": None, "2->1": 0.15})
    expected = jaxmsm.fit_piecewise(study(), model, first_state="estimate")
    assert summary(tmp_path / "out")["aic"] == pytest.approx(expected.aic)
    for name, table in {
        "misclassification": expected.misclassification(),
        "initial_probabilities": expected.initial_probabilities(),
        "decoded": jaxmsm.decode(expected).assign(row=lambda rows: rows["row"] + 2),
    }.items():
        pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "out" / f"{name}.csv"), table)
    page = (tmp_path / "out" / "report.html").read_text()
    assert "0.150<small>fixed</small>" in page
    assert f"{expected.initial_probabilities()['estimate'][0]:.3f}<small>" in page


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ([], "give the model --misclassification"),
        (["--misclassification", "1<->2"], "--method piecewise"),
        (["--misclassification", "1-"], "in quotes"),
        (["--misclassification", "1<->2=5"], "from 0 to 1"),
        (["--misclassification", "1<->2", "--decode"], "--decode does not apply"),
        (["--misclassification", "1<->2", "--first-state", "guess"], "--first-state must be"),
    ],
)
def test_a_mistake_names_its_flag(options, message, command):
    result = command(*options)
    assert (result.exit_code, message in result.stderr) == (2, True), result.stderr
