"""Whole weights may be counts or a survey's, and only the user knows which."""

import numpy as np
import pytest

import jaxmsm
from jaxmsm import DataError, Visits
from tests.defaults.studies import DATED, case, command, path

ONE_ROW_EACH = {"id": [1, 2], "a": 1, "b": [1, 2], "t": [1, 2], "died": [0, 1], "w": [1, 2]}
READERS = {
    "visits": lambda **x: Visits(case("small_weights"), **x),
    "intervals": lambda **x: Visits.from_intervals(ONE_ROW_EACH, left="a", right="t", **x),
    "events": lambda **x: Visits.from_events(ONE_ROW_EACH, {"dead": ("t", "died")}, **x),
    "waves": lambda **x: Visits.from_waves(ONE_ROW_EACH, states=["a", "b"], times=[0, 1], **x),
    "spells": lambda **x: Visits.from_spells(
        ONE_ROW_EACH, start="died", stop="t", state="a", next_state="b", **x
    ),
}


@pytest.mark.parametrize("layout", READERS)
def test_whole_weights_need_their_type_in_every_layout(layout):
    with pytest.raises(DataError, match=r'weight_type="frequency" .* weight_type="sampling"'):
        READERS[layout](weights="w")
    assert "Visits" in repr(READERS[layout](weights="w", weight_type="frequency"))


@pytest.mark.parametrize(
    ("kind", "errors"), [("frequency", [0.10, 0.19, 0.14]), ("sampling", [0.17, 0.32, 0.24])]
)
def test_each_type_has_its_own_errors(kind, errors):
    visits = Visits(case("small_weights"), weights="w", weight_type=kind)
    found = jaxmsm.fit_piecewise(visits, DATED, covariates="x").coefficients()["std_error"]
    np.testing.assert_allclose(found, errors, atol=0.006)


def test_weights_that_only_choose_subjects_need_no_type():
    table = case("small_weights").assign(w=lambda rows: rows["id"] % 2)
    chosen = jaxmsm.fit_piecewise(Visits(table, weights="w"), DATED)
    alone = jaxmsm.fit_piecewise(table[table["w"] == 1], DATED)
    np.testing.assert_allclose(chosen.estimates()["std_error"], alone.estimates()["std_error"])


def test_the_command_names_its_flag():
    done = command("check", path("small_weights"), "--model", DATED, "--weights", "w")
    assert done.exit_code == 2
    assert "--weight-type sampling" in done.output
