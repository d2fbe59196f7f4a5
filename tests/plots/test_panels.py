"""Transitions that one pair of axes would hide get a panel each. Contrasts have plots."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxmsm
from jaxmsm import plots

CHAIN = jaxmsm.Model([(k, k + 1) for k in range(1, 7)])


def table(*rates):
    rows = [(t, k, k + 1, t * rate) for k, rate in enumerate(rates, 1) for t in (1.0, 2.0, 3.0)]
    return pd.DataFrame(rows, columns=["time", "from_state", "to_state", "estimate"])


@pytest.mark.parametrize(
    ("plot", "rates", "count"),
    [
        (plots.cumulative_intensities, (1, 2, 0), 1),
        (plots.cumulative_intensities, (1, 10), 2),
        (plots.cumulative_intensities, (1,) * 5, 5),
        (plots.intensities, (1, 10), 2),
        (plots.intensities, (1,) * 5, 5),
    ],
)
def test_many_or_unequal_curves_get_panels_but_never_on_the_users_axes(plot, rates, count):
    assert len(plot(table(*rates), CHAIN).figure.axes) == count
    assert len(plot(table(*rates), CHAIN, ax=plt.subplots()[1]).figure.axes) == 1


def test_a_later_table_goes_to_the_same_panels():
    ax = plots.cumulative_intensities(table(1, 10), CHAIN, label="a")
    assert plots.cumulative_intensities(table(2, 20, 5), CHAIN, ax=ax, label="b") is ax
    tops = {x.get_title("left"): [y.get_ydata()[-1] for y in x.lines] for x in ax.figure.axes}
    assert tops == {"1 → 2": [3, 6], "2 → 3": [30, 60], "3 → 4": [15]}
    assert [x.lines[-1].get_linestyle() for x in ax.figure.axes] == ["--"] * 3
    (legend,) = ax.figure.legends
    assert [text.get_text() for text in legend.get_texts()] == ["a", "b"]


def test_a_contrast_draws_its_tables_and_the_line_of_no_difference():
    model = jaxmsm.Model("healthy->ill, healthy->dead, ill->dead", exact=["dead"])
    fit = jaxmsm.fit_piecewise(jaxmsm.datasets.example(), model, covariates="smoker")
    pair = fit.predict({"smoker": "yes"}), fit.predict({"smoker": "no"})
    ax = jaxmsm.contrast(*pair, kind="ratio").plot_intensities()
    heights = [np.nanmean(line.get_ydata()) for line in ax.lines]
    assert set(np.round(heights, 6)) == {1, *fit.coefficients()["hazard_ratio"].round(6)}
    assert ax.get_yscale() == "log"
    gap = jaxmsm.contrast(*pair)
    for plot in gap.plot, gap.plot_transition_probabilities, gap.plot_cumulative_intensities:
        ax = plot()
        assert ax.get_ylim()[0] <= 0 < ax.get_ylim()[1]
        assert list(ax.lines[-1].get_ydata()) == [0, 0]
