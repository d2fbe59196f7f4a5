import re

import numpy as np
import pytest

import jaxmsm
from jaxmsm.results.cautions import disagreeing_starts
from tests.results.fits import ILLNESS_DEATH, fitted, frame, visits

SURVIVAL = jaxmsm.Model("alive->dead", exact=["dead"])


def mentions(fit, phrase):
    return " ".join(fit.summary().split()).count(phrase)


def test_the_summary_names_the_fit_and_counts_what_was_dropped():
    table = visits()
    table.loc[len(table)] = [999, 0.0, 1, 50, "F"]
    with pytest.warns(jaxmsm.DataWarning):
        fit = jaxmsm.fit(table, ILLNESS_DEATH, starts=1)
    for phrase in ("100 subjects", f"{fit.log_likelihood:.4f}", "cpu", "1 subject with only one"):
        assert mentions(fit, phrase) == 1
    assert repr(fit.summary()) == str(fit.summary())
    assert fit.counts["one_visit"] == 1


def test_the_certificate_table_shows_where_an_unconverged_fit_fails():
    with pytest.warns(jaxmsm.ConvergenceWarning):
        early = jaxmsm.fit(visits(), ILLNESS_DEATH, method="multinomial", max_iter=3)
    assert mentions(early, "NOT satisfied") == 1
    for fit in (early, fitted("nonparametric"), fitted("cox")):
        table = fit.kkt.table()
        assert len(table) == fit.jump_array.size
        assert table["satisfied"].all() == fit.kkt.satisfied == (fit is not early)
    assert early.kkt.table()["violation"].max() == pytest.approx(early.kkt.max_violation)


def test_long_gaps_are_warned_of_once_and_only_where_there_are_some():
    scheduled = jaxmsm.fit(jaxmsm.simulation.scenario(5, 100, seed=1), ILLNESS_DEATH, starts=1)
    assert mentions(scheduled, "Long gaps") == 1
    assert mentions(fitted("nonparametric"), "Long gaps") == 0


def test_tiny_risk_sets_count_frequencies():
    table = frame([(0, "alive"), (1, "dead")], [(0, "alive"), (2, "alive")], n=[10, 10])
    assert mentions(jaxmsm.fit(table, SURVIVAL, starts=1), "Tiny risk sets") == 1
    many = jaxmsm.fit(
        jaxmsm.Visits(table, weights="n", weight_type="frequency"), SURVIVAL, starts=1
    )
    assert mentions(many, "Tiny risk sets") == 0


def test_only_converged_starts_can_disagree():
    reached = np.array([-10.0, -10.0001, -12.0])
    assert not disagreeing_starts({"log_likelihood": reached, "converged": reached > -11})
    (sentence,) = disagreeing_starts({"log_likelihood": reached, "converged": reached < 0})
    assert "-12.000 to -10.000" in sentence


def test_notes_say_where_the_data_say_nothing():
    table = frame([(0, 1), (1, 1), (2, 3)], [(0, 1), (3, 1)])
    fit = jaxmsm.fit(table, "1->2, 1->3", starts=1)
    assert mentions(fit, 'Nobody is seen in state "2"') == 1
    assert mentions(fit, "Nobody makes the move 1->2 ") == 1
    assert mentions(fit, "1->3 rests on about one subject") == 1


def test_a_collapse_under_delayed_entry_names_a_start_that_avoids_it():
    later = [[(5 + k / 3, "alive"), (20 + k, "dead" if k % 2 else "alive")] for k in range(8)]
    with pytest.warns(jaxmsm.DataWarning, match="collapse") as caught:
        fit = jaxmsm.fit(frame([(0, "alive"), (1, "dead")], *later), SURVIVAL, starts=1)
    start = float(re.search(r"start=([\d.]+)", str(caught[0].message))[1])
    assert fit.transition_matrix(0, 21).loc["alive", "alive"] == pytest.approx(0)
    assert fit.transition_matrix(end=21).loc["alive", "alive"] == pytest.approx(6 / 7)
    assert fit.transition_matrix(start, 21).loc["alive", "alive"] == pytest.approx(6 / 7)
    assert mentions(fit, "collapse") == 1
    assert mentions(fit, "(times 0 to 1 and 24 to 27)") == 1


def test_labels_stay_text_in_a_notebook():
    table = frame([(0, "ok"), (1, "<b>ill</b>")], [(0, "ok"), (2, "ok")])
    page = jaxmsm.fit(table, [("ok", "<b>ill</b>")], starts=1)._repr_html_()
    assert "<b>" not in page
    assert "&lt;b&gt;ill&lt;/b&gt;" in page
