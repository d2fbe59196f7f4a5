"""A new part is one file and the line of its option, and gets all that the built-in ones get."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxmsm
from jaxmsm.simulation import RandomVisits

pytestmark = pytest.mark.slow

AMPLITUDE, PERIOD = 0.6, 2.5
OPTION = """PART_OPTIONS = {
    "seasons": PartOption("The length of a year.", "TIME", lambda texts: float(texts[-1])),
"""
ANALYSIS = """
import json, jaxmsm, pandas as pd

model, visits = jaxmsm.Model("1->2, 1->3, 2->3", exact=[3]), pd.read_csv("visits.csv")
fit, loaded = jaxmsm.fit_piecewise(visits, model, seasons=2.5), jaxmsm.load("out/fit.jaxmsm")
again = loaded.simulate(2000, visits=range(11), seed=1)
fits = {
    "library": fit,
    "loaded": loaded,
    "resampled": jaxmsm.bootstrap(loaded, 10, seed=1, visits=visits),
    "simulated": jaxmsm.fit_piecewise(again, model, seasons=2.5),
}
found = {name: x.estimates().iloc[-1].to_dict() for name, x in fits.items()}
found["deaths"] = fit.intensities([5, 6.25]).query("from_state == 2")["estimate"].tolist()
found["without"] = jaxmsm.likelihood_ratio_test(jaxmsm.fit_piecewise(visits, model), fit)._asdict()
print(json.dumps(found))
"""


def python(folder, *arguments):
    """Run in a process that imports the copy of the package in this folder."""
    return subprocess.run([sys.executable, *arguments], cwd=folder, capture_output=True, text=True)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A copy of the package with the part added, and a study whose deaths follow the seasons."""
    folder, package = tmp_path_factory.mktemp("new_part"), Path(jaxmsm.__file__).parent
    copy = shutil.copytree(package, folder / "jaxmsm")
    shutil.copy(Path(__file__).with_name("seasons.py"), copy / "process" / "seasons.py")
    options = copy / "options.py"
    options.write_text(options.read_text("utf-8").replace("PART_OPTIONS = {\n", OPTION), "utf-8")

    grid = np.linspace(0, 12, 4001)
    seasonal = np.cumsum(np.exp(AMPLITUDE * np.cos(2 * np.pi * grid / PERIOD))) * grid[1]
    deaths = [
        lambda t, r=rate: r * np.interp(t, grid, seasonal - seasonal[0]) for rate in (0.05, 0.2)
    ]
    model = jaxmsm.Model("1->2, 1->3, 2->3", exact=[3])
    table = jaxmsm.simulate(model, [0.15, *deaths], 500, visits=RandomVisits(8, 2, end=10), seed=1)
    table.to_csv(folder / "visits.csv", index=False)
    return folder


def command(folder, *flags):
    usual = "-m", "jaxmsm", "fit", "visits.csv", "--model", "1->2, 1->3, 2->3", "--exact", "3"
    return python(folder, *usual, "--out", "out", *flags)


@pytest.fixture(scope="module")
def printed(folder):
    result = command(folder, "--method", "piecewise", "--seasons", str(PERIOD))
    assert result.returncode == 0, result.stderr
    return result.stdout


@pytest.fixture(scope="module")
def found(folder, printed):
    result = python(folder, "-c", ANALYSIS)
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


def test_it_is_estimated_tested_and_reaches_the_curves(found):
    row, (winter, summer) = found["library"], found["deaths"]
    assert row["name"] == "winter excess"
    assert row["ci_lower"] < AMPLITUDE < row["ci_upper"] < row["ci_lower"] + 0.5
    assert np.log(winter / summer) == pytest.approx(2 * row["estimate"])
    assert (found["without"]["df"], found["without"]["p_value"] < 1e-4) == (1, True)


def test_it_is_saved_and_resampled(found):
    assert found["loaded"] == pytest.approx(found["library"])
    resampled, wald = (found[name]["std_error"] for name in ("resampled", "library"))
    assert resampled != wald
    assert resampled == pytest.approx(wald, rel=0.6)


def test_it_is_simulated(found):
    assert found["simulated"]["estimate"] == pytest.approx(found["library"]["estimate"], abs=0.12)


def test_the_command_takes_its_option_and_writes_its_table(folder, printed, found):
    table = pd.read_csv(folder / "out" / "seasons.csv")
    assert table["estimate"].item() == pytest.approx(found["library"]["estimate"])
    for text in printed, (folder / "out" / "report.html").read_text("utf-8"):
        assert "winter excess" in text
        assert "a year of 2.5" in text


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--seasons", "2.5"], "--seasons does not apply to --method npmle"),
        (["--method", "smooth", "--seasons", "-1"], "--seasons must be a positive"),
    ],
)
def test_a_mistake_names_its_flag(folder, flags, message):
    assert message in command(folder, *flags).stderr
