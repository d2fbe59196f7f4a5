import json
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.csgraph import shortest_path

from jaxmsm import Model, ModelError

ILLNESS_DEATH = Model("1->2, 1->3, 2->3")
NAN = float("nan")


@pytest.mark.parametrize(
    "form",
    [
        " 1 -> 2;1→3\n2.0->3, ",
        ["1->2", "1->3", "2->3"],
        [(1, 2), ("1", 3.0), (np.int64(2), 3)],
        np.array([[1, 2], [1, 3], [2, 3]]),
        {1: [2, 3], 2: 3, 3: []},
        [[0, 1, 1], [0, 0, 1], [0, 0, 0]],
        np.array([[-0.3, 0.2, 0.1], [0, -0.5, 0.5], [0, 0, 0]]),
        [[None, 1, 2], [None, None, 3], [None, None, None]],
        np.triu(np.ones((3, 3), dtype=bool)),
        pd.DataFrame({"from": [1, 1, 2], "to": [2, 3, 3]}),
        pd.DataFrame([[NAN] * 3, [NAN, NAN, 3], [NAN, 1, 2]], index=[3, 2, 1], columns=[1, 2, 3]),
        pd.DataFrame([[0, 1, 1], [0, 0, 1], [0, 0, 0]], columns=[1, 2, 3]),
        ILLNESS_DEATH,
    ],
)
def test_every_form_gives_one_model(form):
    assert Model(form) == ILLNESS_DEATH
    assert hash(Model(form)) == hash(ILLNESS_DEATH)


@pytest.mark.parametrize(
    ("form", "transitions"),
    [
        ([[1, 2], [2, 3]], ((1, 2), (2, 3))),
        ([(0, 1), (0, 2)], ((0, 1), (0, 2))),
        ([(0, 1), (1, 0)], ((0, 1), (1, 0))),
        (np.array([[0, 1], [1, 0]]), ((1, 2), (2, 1))),
        ([[0, 1], [0, 0]], ((1, 2),)),
        ([[-0.5, 0.5], [0.1, -0.1]], ((1, 2), (2, 1))),
        ([[NAN, 2, 1], [NAN, NAN, 3], [NAN] * 3], ((1, 3), (1, 2), (2, 3))),
        ("a<->b->c", (("a", "b"), ("b", "a"), ("b", "c"))),
        ("HIV-->HIV+", (("HIV-", "HIV+"),)),
        ("-1->0", ((-1, 0),)),
        ("007->7", (("007", "7"),)),
        ("1-><b>ill</b>->=1+1", (("1", "<b>ill</b>"), ("<b>ill</b>", "=1+1"))),
    ],
)
def test_forms_that_could_be_misread(form, transitions):
    assert Model(form).transitions == transitions


def test_states_and_transitions_match_by_text():
    model = Model([("Well", "ill, mildly"), ("Well", 3)], exact="3.0")
    assert (model.index(" well "), model.index(3.0), model.exact) == (0, 2, ("3",))
    assert model.transition_index("well -> ill, mildly") == 0
    assert model.transition_index(("Well", 3)) == 1
    assert Model("a->A").index("A") == 1
    with pytest.raises(ModelError, match='Did you mean "Well"'):
        model.index("Wel")
    with pytest.raises(ModelError, match="not a transition of the model"):
        model.transition_index("3->Well")


def test_a_model_survives_json_pickle_and_repr():
    model = Model("b->a, a->d, b->d", exact=["d"], state_sets={"alive": ["a", "b"]})
    assert Model.from_dict(json.loads(json.dumps(model.to_dict()))) == model
    assert pickle.loads(pickle.dumps(model)) == model
    assert eval(repr(model)) == model != Model("b->a, a->d, b->d")
    with pytest.raises(AttributeError):
        model.exact = ()
    with pytest.raises(ModelError, match="damaged"):
        Model.from_dict({**model.to_dict(), "states": ["a"]})


def test_labels_are_text_in_a_notebook():
    assert "&lt;b&gt;ill" in Model("a-><b>ill</b>")._repr_html_()


def test_a_loop_is_named():
    assert ILLNESS_DEATH.loop is None
    with pytest.raises(ModelError, match=r"b->c->d->b.*fit_piecewise"):
        Model("a->b->c->d->b, d->e").require_no_loops()


@pytest.mark.parametrize("seed", range(5))
def test_reachability_equals_a_graph_search(seed):
    direct = np.random.default_rng(seed).random((64, 64)) < 0.02
    np.testing.assert_array_equal(Model(direct).reachable, np.isfinite(shortest_path(direct)))


@pytest.mark.parametrize(
    ("form", "options", "message"),
    [
        ("", {}, "no transition"),
        ("a, b", {}, '"a" is not a transition'),
        ("a->", {}, "not a transition"),
        ("a->a", {}, "goes nowhere"),
        ("1->2, 1.0->2", {}, "listed twice"),
        (None, {}, "not NoneType"),
        ([(1, None)], {}, "cannot name a state"),
        ([[0, 1, 1], [0, 0, 1]], {}, "as many rows as columns"),
        ([[0, -1], [0, 0]], {}, "negative only on its diagonal"),
        ([(i, i + 1) for i in range(64)], {}, "65 states, and the limit is 64"),
        ("a->dead", {"exact": ["daed"]}, 'Did you mean "dead"'),
        ("a->b", {"state_sets": {"a": ["a", "b"]}}, "is taken"),
        ("a->b", {"state_sets": {"x": []}}, "is empty"),
    ],
)
def test_bad_models(form, options, message):
    with pytest.raises(ModelError, match=message):
        Model(form, **options)


ATOMS = st.one_of(st.text("ab1.0->,;< \n", max_size=12), st.integers(), st.floats(), st.none())
FORMS = st.recursive(
    ATOMS, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(ATOMS, inner, max_size=3)
)


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(FORMS, st.none() | FORMS)
def test_the_parser_gives_a_model_or_a_model_error(form, exact):
    try:
        model = Model(form, exact=exact)
    except ModelError:
        return
    assert Model.from_dict(model.to_dict()) == model
