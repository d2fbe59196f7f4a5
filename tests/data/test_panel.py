import itertools
import pickle

import numpy as np
import pandas as pd
import pytest

from jaxmsm import DataError, DataWarning, Model, Visits
from jaxmsm.data.building import build_panel
from tests.reference import FILES, REFERENCE

MODEL = Model(
    "well->ill, well->dead, ill->dead", exact="dead", state_sets={"alive": ["well", "ill"]}
)


def table(*rows, more=()):
    return pd.DataFrame(rows, columns=["id", "time", "state", *more])


def shown(panel):
    return ["|".join(map(str, np.array(panel.model.states)[row])) for row in panel.states]


@pytest.mark.parametrize(
    "case", [c for c in REFERENCE["nonparametric"]["cases"] if "bins" in c], ids=lambda c: c["file"]
)
def test_the_grid_is_the_papers(case, public_data):
    path = FILES / case["file"] if "scenario" in case["file"] else public_data(case["file"])
    model = Model(case["model"], exact=case.get("exact"), state_sets=case.get("state_sets"))
    panel = build_panel(Visits(path, **case.get("columns", {})), model)
    assert len(np.unique(panel.time)) - 1 == case["bins"]


def test_sets_narrow_forwards_and_backwards():
    states = ["well", "alive", "well", "alive", "ill", "alive", "dead", "dead"]
    panel = build_panel({"id": [1] * 8, "time": range(8), "state": states}, MODEL)
    assert shown(panel) == ["well", "well", "well", "well|ill", "ill", "ill", "dead"]
    assert panel.exact.tolist() == [False] * 6 + [True]


@pytest.mark.parametrize("seed", range(150))
def test_narrowing_equals_a_search_over_all_paths(seed):
    random = np.random.default_rng(seed)
    direct = random.random((4, 4)) < 0.5
    direct[0, 1] = True
    direct = np.triu(direct, 1)
    exact = random.random(4) < 0.25
    sets = [{0}, *({*random.choice(4, random.integers(1, 4)).tolist()} for _ in range(3))]
    model = Model(
        direct,
        exact=np.flatnonzero(exact) + 1,
        state_sets={f"set{i}": [state + 1 for state in members] for i, members in enumerate(sets)},
    )
    unseen = np.linalg.matrix_power(np.eye(4) + direct * ~exact, 4) > 0
    entering = unseen @ direct

    def step(a, b, members):
        return entering[a, b] and len(members) == 1 if exact[b] and a != b else unseen[a, b]

    paths = [
        path for path in itertools.product(*sets) if all(map(step, path[:-1], path[1:], sets[1:]))
    ]
    visits = {"id": [1] * 4, "time": range(4), "state": [f"set{i}" for i in range(4)]}
    if not paths:
        with pytest.raises(DataError):
            build_panel(visits, model)
        return
    for visit, row in enumerate(build_panel(visits, model).states):
        assert set(np.flatnonzero(row)) == {path[visit] for path in paths}


def test_all_64_states_work():
    model = Model([(i, i + 1) for i in range(63)], state_sets={"late": [9, 40, 63]})
    panel = build_panel(table((1, 0, 10), (1, 1, "late"), (2, 0, 0), (2, 1, 63)), model)
    assert shown(panel) == ["10", "40|63", "0", "63"]


def test_only_a_change_of_state_is_an_exact_entry():
    rows = [(1, 0, "well", 1), (1, 1, "well", 1), (1, 2, "ill", "yes"), (1, 3, "ill", True)]
    visits = Visits(table(*rows, more=["known"]), exact_time="known")
    assert build_panel(visits, MODEL).exact.tolist() == [False, False, True, False]


def test_three_moves_at_one_time_follow_the_model():
    rows = [(1, 0, 1), (1, 4, 4), (1, 4, 2), (1, 4, 3), (2, 0, 1), (2, 3, 1)]
    panel = build_panel(table(*rows), Model("1->2->3->4", exact=[3, 4]))
    assert shown(panel)[:4] == ["1", "2", "3", "4"]
    np.testing.assert_allclose(panel.time[:4], [0, 4 - 2e-6, 4 - 1e-6, 4], rtol=1e-15)


def test_a_move_at_the_very_start_has_everyone_at_risk():
    panel = build_panel(table((1, 0, "well"), (1, 0, "dead"), (2, 0, "well"), (2, 2, "ill")), MODEL)
    np.testing.assert_allclose(panel.time, [-2e-6, 0, -2e-6, 0, 2])
    assert shown(panel) == ["well", "dead", "well", "well", "ill"]


def test_a_tie_that_could_go_either_way_is_refused():
    with pytest.raises(DataError, match="Two states at one time"):
        build_panel(table((1, 0, 1), (1, 1, 1), (1, 1, 2)), Model("1<->2", exact=[1, 2]))


def test_a_state_and_a_set_that_holds_it_are_one_visit():
    panel = build_panel(table((1, 0, "alive"), (1, 0, "ill"), (1, 1, "dead")), MODEL)
    assert (shown(panel), panel.counts) == (["ill", "dead"], {"duplicates": 1})


def test_every_problem_comes_at_once():
    rows = [
        *[(1, 0, "ill"), (1, 1, "well")],
        *[(2, 0, "dead"), (2, 1, "ill")],
        *[(3, 0, "well"), (3, 1, "il"), (3, "soon", "ill")],
        *[(4, 0, "alive"), (4, 1, "dead")],
        *[(5, 0, "well"), (5, 0, "ill"), (None, 3, "ill")],
    ]
    with pytest.raises(DataError) as caught:
        build_panel(table(*rows), MODEL)
    for part in [
        "7 kinds of problem",
        'Subject 1 goes from "ill" (time 0, row 0) to "well" (time 1, row 1)',
        'after an absorbing one (1):\n  Subject 2 goes from "dead"',
        '"il" is in 1 row: row 5 (subject 3). Did you mean "ill"?',
        '"time" has "soon" in row 6',
        'Subject 4 is in "alive" (time 0, row 7)',
        'Subject 5 is in "well" (time 0, row 9) and in "ill" (time 0, row 10)',
        'no id for "ill" (time 3, row 11)',
    ]:
        assert part in str(caught.value)


def test_an_exact_state_cannot_be_passed_unseen():
    with pytest.raises(DataError, match="unrecorded entry"):
        build_panel(table((1, 0, 1), (1, 1, 3)), Model("1->2->3", exact=[2]))


def test_nothing_to_fit():
    with pytest.raises(DataError, match=r"nothing to fit.*2 subjects with only one visit"):
        build_panel(table((1, 0, "well"), (2, 0, "dead"), (2, 1, "dead")), MODEL)


def test_covariates_follow_their_visits_and_subjects():
    rows = [(10, 1, "ill", "d"), (9, 2, "ill", "b"), (8, 0, "ill", "x"), (10, 0, "well", "c")]
    with pytest.warns(DataWarning):
        panel = build_panel(table(*rows, (9, 0, "well", "a"), more=["x"]), MODEL)
    assert panel.covariates["x"].tolist() == ["a", "b", "c", "d"]
    second = pickle.loads(pickle.dumps(panel)).select(np.array([False, True]))
    assert (second.ids.tolist(), second.covariates["x"].tolist()) == ([10], ["c", "d"])
    assert (
        second.fingerprint()
        == build_panel(table(rows[0], rows[3], more=["x"]), MODEL).fingerprint()
    )
    assert second.fingerprint() != panel.fingerprint()


def test_the_table_is_neither_changed_nor_followed():
    frame = table((1, 0.0, "well", 5.0), (1, 1.0, "ill", 6.0), more=["x"])
    copy, visits = frame.copy(), Visits(frame)
    build_panel(visits, MODEL)
    pd.testing.assert_frame_equal(frame, copy)
    frame.loc[0, ["time", "x"]] = -1.0
    pd.testing.assert_frame_equal(visits.to_frame(), copy)


def test_state_table():
    rows = [(1, 0, "well"), (1, 1, "ill"), (1, 1, "ill"), (1, 2, "NA"), (1, 3, "dead")]
    visits = Visits(table(*rows, (2, 5, "dead"), (2, 0, "ill"), (3, 0, "well"), (3, 1, "well")))
    counts = visits.state_table()
    assert list(counts) == ["well", "ill", "dead"]
    assert counts.to_numpy().tolist() == [[1, 1, 0], [0, 0, 2], [0, 0, 0]]
    assert list(visits.state_table("WELL->ILL")) == ["WELL", "ILL", "dead"]
    assert repr(visits) == "<Visits: 9 visits of 3 subjects, at times 0 to 5>"


def test_state_table_equals_a_crosstab():
    frame = pd.read_csv(FILES / "scenario2_n100.csv")
    expected = pd.crosstab(frame.groupby("id")["state"].shift(), frame["state"])
    found = Visits(frame.sample(frac=1, random_state=0)).state_table()
    np.testing.assert_array_equal(found.loc[[1, 2]], expected)
