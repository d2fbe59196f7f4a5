import pickle

import numpy as np
import pandas as pd
import pytest

import jaxmsm
from jaxmsm import Model, ModelError

CHAIN = "well->mild->severe"
BOTH = {("well", "mild"): None, ("mild", "well"): None}
MATRIX = [[0.9, 0.1, 0], [0.2, 0.8, 0], [0, 0, 1]]
NAMES = ["well", "mild", "severe"]


@pytest.mark.parametrize(
    "form",
    [
        "well<->mild",
        [("mild", "well"), ("well", "mild")],
        {"well": ["mild"], "mild": "well"},
        {"well<->mild": None},
        BOTH,
        MATRIX,
        np.array(MATRIX),
        pd.DataFrame(MATRIX, index=NAMES, columns=NAMES),
    ],
)
def test_every_form_gives_the_same_model(form):
    assert Model(CHAIN, misclassification=form).misclassification == BOTH


def test_a_plain_matrix_follows_numbered_states_and_not_their_order():
    model = Model("1->3, 1->2", misclassification=MATRIX)
    assert set(model.misclassification) == {(1, 2), (2, 1)}


@pytest.mark.parametrize("errors", ["well<->mild", {"well->mild": 0.05, "mild->well": None}])
def test_errors_survive_copies_and_tell_models_apart(errors):
    model = Model(CHAIN, misclassification=errors)
    copies = Model(model), Model.from_dict(model.to_dict()), pickle.loads(pickle.dumps(model))
    assert {*copies, eval(repr(model))} == {model}
    assert model != Model(CHAIN) == Model(model, misclassification="")
    assert "may be recorded as mild" in model._repr_html_()


@pytest.mark.parametrize(
    ("errors", "message"),
    [
        ("well->mlid", 'misclassification.*"mlid" is not a state.*"mild"'),
        ("well->well", "no error"),
        ("well->mild, well<->mild", "twice"),
        ({"well->mild": 5}, "from 0 to 1"),
        ({"well->mild": "0.1"}, "from 0 to 1"),
        ({"well->mild": float("nan")}, "from 0 to 1"),
        ({"mild->well": 0.6, "mild->severe": 0.6}, "add up to 1.2"),
        ({"mild->well": 1, "mild->severe": None}, "leave room"),
        ("mild->severe", "exactly observed"),
    ],
)
def test_bad_errors_are_refused(errors, message):
    with pytest.raises(ModelError, match=message):
        Model(CHAIN, exact=["severe"] if "exact" in message else [], misclassification=errors)


def test_the_simulator_makes_errors_at_their_rates():
    model = Model(CHAIN, misclassification={"well->mild": 0.1, "severe->mild": None})
    with pytest.raises(ModelError, match='chance of the errors "severe->mild"'):
        jaxmsm.simulate(model, [0.3, 0.3], 10, visits=range(9))
    options = {"visits": range(9), "misclassification": {"severe->mild": 0.3}, "seed": 1}
    table = jaxmsm.simulate(model, [0.3, 0.3], 4000, **options)
    assert len(table) == 9 * 4000
    wrong = (table["state"] != table["hidden_state"]).groupby(
        [table["time"] > 0, table["hidden_state"]]
    )
    expected = {(False, "well"): 0, (True, "well"): 0.1, (True, "mild"): 0, (True, "severe"): 0.3}
    assert wrong.mean().to_dict() == pytest.approx(expected, abs=0.012)
