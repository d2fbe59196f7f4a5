"""Two predictions on one axes look different, and carry their labels."""

import matplotlib.pyplot as plt
import pytest

from tests.estimators.studies import fitted

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    "plot",
    ["plot", "plot_transition_probabilities", "plot_cumulative_intensities", "plot_intensities"],
)
def test_a_second_prediction_has_its_own_style_and_label(plot):
    fit, (_, ax) = fitted("weibull"), plt.subplots()
    getattr(fit.predict({"z": 0}), plot)(ax=ax, label="untreated")
    first = list(ax.lines)
    getattr(fit.predict({"z": 1}), plot)(ax=ax, label="treated")

    def looks(lines):
        curves = [line for line in lines if len(line.get_xdata()) > 2]
        return {(str(line.get_color()), line.get_linestyle()) for line in curves}

    later = looks(line for line in ax.lines if line not in first)
    assert later
    assert not later & looks(first)
    names = [text.get_text().removeprefix("colours: ") for text in ax.get_legend().get_texts()]
    assert [name for name in names if "treated" in name] == ["untreated", "treated"]
