"""The leap along the ridge of a state's first dated exits."""

from functools import reduce

import numpy as np
import pandas as pd
import pytest

import jaxmsm
from jaxmsm.core.discrete.graph import Graph
from jaxmsm.nonparametric.algorithms import hybrid
from jaxmsm.nonparametric.algorithms.dated_entries import survivors_postponed


def test_postponing_the_survivors_keeps_every_exit_and_what_follows():
    graph = Graph(np.array([0, 1, 1]), np.array([1, 2, 3]), np.array([False, False, True, True]))
    jumps = np.array([[0.3, 0, 0, 0, 0.2], [0, 0.1, 0, 0.4, 0], [0, 0, 0.25, 0.1, 0]])
    before = graph.with_stays(jumps)
    after = survivors_postponed(before, graph, t=0, first=0, following=4)

    def occupancy(matrices, bins):
        dense = np.zeros((bins, 4, 4))
        dense[:, graph.rows, graph.columns] = matrices.T[:bins]
        return reduce(np.matmul, dense)[0]

    for bins in range(1, 5):
        np.testing.assert_allclose(occupancy(after, bins)[2:], occupancy(before, bins)[2:])
    assert occupancy(after, 4)[1] == 0
    np.testing.assert_allclose(occupancy(after, 5), occupancy(before, 5))


def test_a_death_before_anybody_is_seen_ill_is_fitted_in_few_updates(monkeypatch):
    """One of a million dies early. Those seen healthy later rule out any other early illness."""
    histories = [
        ([0, 2], [1, 3], 1),
        ([0, 3], [1, 1], 1e3),
        ([0, 1, 4], [1, 1, 1], 10),
        ([0, 4], [1, 2], 1e3),
        ([0, 4], [1, 1], 1e6),
    ]
    table = pd.concat(
        pd.DataFrame({"id": k, "time": times, "state": states, "n": n})
        for k, (times, states, n) in enumerate(histories)
    )
    visits, model = (
        jaxmsm.Visits(table, weights="n", weight_type="frequency"),
        jaxmsm.Model("1->2, 2->3", exact=[3]),
    )
    fit = jaxmsm.fit(visits, model, starts=1)
    assert fit.converged
    assert fit.jump_array[0, 0] == pytest.approx(1 / sum(n for *_, n in histories), rel=1e-4)
    assert fit.jump_array[1, 1] == 1
    monkeypatch.setattr(hybrid, "postpone_first_entrants", lambda point: point)
    assert fit.n_iter < jaxmsm.fit(visits, model, starts=1).n_iter
