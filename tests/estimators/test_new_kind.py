"""One file and one line in the table give an estimator all that the others have."""

import json

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import jaxmsm
from jaxmsm.cli.commands import app
from jaxmsm.estimators.table import ESTIMATORS, Estimator
from tests.estimators.crude_rates import CrudeFit, fit_crude, refitter

# 30 of 100 subjects die within the 2 years between their visits.
VISITS = pd.DataFrame(
    [(i, t, "dead" if t and i < 30 else "alive") for i in range(100) for t in (0, 2)],
    columns=["id", "time", "state"],
)


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(ESTIMATORS, "crude", Estimator(CrudeFit, fit_crude, refitter, ("crude",)))


def test_it_has_a_summary_tables_the_bootstrap_saving_and_a_report(tmp_path):
    fit = fit_crude(VISITS, "alive->dead")
    assert fit.summary().startswith("Crude rates")
    assert fit.transition_matrix(0, 2).loc["alive", "alive"] == pytest.approx(np.exp(-0.3))
    assert jaxmsm.goodness_of_fit(fit)["observed"].tolist() == [70, 30]

    jaxmsm.bootstrap(fit, 400).save(tmp_path / "fit")
    loaded = jaxmsm.load(tmp_path / "fit")
    row = loaded.cumulative_intensities(2).iloc[0]
    assert type(loaded) is CrudeFit
    assert row["estimate"] == pytest.approx(0.3)
    assert row["std_error"] == pytest.approx(np.sqrt(0.3 * 0.7 / 100), rel=0.1)

    page = jaxmsm.write_report(loaded, tmp_path / "report.html").read_text("utf-8")
    assert "The method “crude”" in page
    assert 'id="bands-plot"' in page


def test_the_command_offers_it(tmp_path):
    VISITS.to_csv(tmp_path / "visits.csv")
    arguments = ["fit", str(tmp_path / "visits.csv"), "--model", "alive->dead", "--method", "crude"]
    arguments += ["--out", str(tmp_path / "out")]
    assert CliRunner().invoke(app, arguments, catch_exceptions=False).exit_code == 0
    assert json.loads((tmp_path / "out" / "summary.json").read_text())["method"] == "crude"
    refused = CliRunner().invoke(app, [*arguments, "--starts", "2"])
    assert "--starts does not apply to --method crude" in refused.stderr
