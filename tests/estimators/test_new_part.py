"""A part that is defined here alone gets all that the built-in ones get."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

import jaxmsm
from jaxmsm.process.part import LinearRates, Parameter, Part
from jaxmsm.simulation import RandomVisits

pytestmark = pytest.mark.slow

MODEL = jaxmsm.Model("1->2, 1->3, 2->3", exact=[3], misclassification="1<->2")
AMPLITUDE, PERIOD = 0.6, 2.5


@pytest.fixture(scope="module", autouse=True)
def seasons():
    @dataclass(frozen=True, eq=False)
    class Seasons(LinearRates):
        """Deaths follow the seasons: their log intensities gain a cosine."""

        kind = "seasons"
        constant = False

        @classmethod
        def of(cls, panel, design, options):
            return cls()

        @property
        def places(self):
            return np.array([[-1, 0, 0]])

        def functions(self, times, columns):
            return np.cos(2 * np.pi * times / PERIOD)[:, None]

        def parameters(self, model):
            return [Parameter("winter excess", "identity", 0)]

    yield
    del Part.kinds["seasons"]


@pytest.fixture(scope="module")
def visits():
    grid = np.linspace(0, 12, 4001)
    seasonal = np.cumsum(np.exp(AMPLITUDE * np.cos(2 * np.pi * grid / PERIOD))) * grid[1]
    deaths = [
        lambda t, r=rate: r * np.interp(t, grid, seasonal - seasonal[0]) for rate in (0.05, 0.2)
    ]
    true = jaxmsm.Model("1->2, 1->3, 2->3", exact=[3])
    table = jaxmsm.simulate(true, [0.15, *deaths], 500, visits=RandomVisits(8, 2, end=10), seed=1)
    wrong = np.random.default_rng(1).random(len(table)) < 0.06
    wrong &= (table["state"] < 3) & (table["time"] > 0)
    return table.assign(state=np.where(wrong, 3 - table["state"], table["state"]))


@pytest.fixture(scope="module")
def fit(visits):
    return jaxmsm.fit_smooth(visits, MODEL)


def own_row(fit):
    return fit.estimates().set_index("name").loc["winter excess"]


def test_it_is_estimated_and_reaches_the_curves(fit):
    row = own_row(fit)
    assert row["ci_lower"] < AMPLITUDE < row["ci_upper"] < row["ci_lower"] + 0.5
    assert fit.misclassification()["estimate"].tolist() == pytest.approx([0.06] * 2, abs=0.03)
    winter, summer = fit.intensities([5, 6.25]).query("from_state == 2")["estimate"]
    assert np.log(winter / summer) == pytest.approx(2 * row["estimate"], abs=0.2)


def test_it_is_saved_and_resampled(fit, visits, tmp_path):
    fit.save(tmp_path / "fit")
    loaded = jaxmsm.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(loaded.estimates(), fit.estimates())
    pd.testing.assert_frame_equal(loaded.state_probabilities([3]), fit.state_probabilities([3]))
    resampled = own_row(jaxmsm.bootstrap(loaded, 10, seed=1, visits=visits))["std_error"]
    assert resampled != own_row(fit)["std_error"]
    assert resampled == pytest.approx(own_row(fit)["std_error"], rel=0.6)


def test_it_is_in_the_summary_and_the_report(fit, tmp_path):
    jaxmsm.write_report(fit, tmp_path / "report.html")
    assert "winter excess" in (tmp_path / "report.html").read_text("utf-8")
    assert "winter excess" in str(fit.summary())
