"""Weighted times, mixtures, entries, paths of covariates and normal draws."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import jaxmsm
from tests.estimators import studies

pytestmark = pytest.mark.slow

PATH = pd.DataFrame({"time": [6.5, 0, 2.5], "z": [0.5, 0, 1]})


@cache
def fitted(kind):
    if kind == "cox":
        return jaxmsm.fit_cox(studies.study(), studies.MODEL, "z", starts=1)
    if kind == "piecewise":
        return jaxmsm.fit_piecewise(studies.study(), studies.MODEL, cuts=[4], covariates="z")
    return studies.fitted(kind)


@pytest.mark.parametrize("kind", ["cox", "piecewise", "weibull", "smooth", "custom"])
def test_a_path_s_probabilities_are_the_product_of_its_pieces(kind):
    fit = fitted(kind)
    pieces = [
        fit.predict({"z": z}).transition_matrix(*ends)
        for z, ends in ((0, (1, 2.5)), (1, (2.5, 6.5)), (0.5, (6.5, 9)))
    ]
    along = fit.predict(path=PATH)
    np.testing.assert_allclose(
        along.transition_matrix(1, 9), np.linalg.multi_dot(pieces), atol=2e-6
    )
    steady, fixed = fit.predict(path=PATH.assign(z=1)), fit.predict({"z": 1})
    pd.testing.assert_frame_equal(steady.expected_time(9), fixed.expected_time(9), atol=1e-5)
    difference = jaxmsm.contrast(along, fixed).transition_matrix(1, 9)
    np.testing.assert_allclose(
        difference, along.transition_matrix(1, 9) - fixed.transition_matrix(1, 9)
    )


@pytest.mark.parametrize("kind", ["cox", "weibull"])
def test_values_and_mixtures_are_weighted_sums(kind):
    curves, options = fitted(kind).predict({"z": 1}), {"start": 1, "discount": 0.03}
    each = curves.expected_time(9, **options)["estimate"].to_numpy().reshape(2, 3)
    table = curves.expected_time(9, initial={1: 0.8, 2: 0.2}, values={1: 0.9, 2: -0.1}, **options)
    assert table[["from_state", "to_state"]].to_numpy().tolist() == [["mixture", "total"]]
    assert table["estimate"][0] == pytest.approx([0.8, 0.2] @ each @ [0.9, -0.1, 0])
    years = curves.life_expectancy(
        1, initial=[0.8, 0.2, 0], values=[0.9, -0.1, 0], end=9, discount=0.03
    )
    assert years["estimate"].tolist() == pytest.approx(table["estimate"].tolist())
    # With no loop, a state is entered at most once.
    entered = curves.entry_probabilities(9, 1, 1)["estimate"] * [0, 1, 1]
    np.testing.assert_allclose(curves.expected_entries(9, 1, 1)["estimate"], entered, atol=1e-5)
    assert curves.expected_entries(9, 1, 1, values={2: 10})["estimate"][0] == pytest.approx(
        10 * entered[1], abs=1e-4
    )
    restricted = curves.first_passage_time(3, 1, 1, end=9)["estimate"][0]
    assert restricted == pytest.approx(curves.life_expectancy(1, 1, end=9)["estimate"].iloc[-1])


def test_a_negative_worth_has_an_interval_about_it():
    curves = fitted("weibull").predict({"z": 1})
    cost, ill = (
        curves.life_expectancy(0, 1, values={1: 0, 2: -2}).iloc[0],
        curves.life_expectancy(0, 1).iloc[1],
    )
    assert cost[["estimate", "std_error"]].tolist() == pytest.approx(
        [-2 * ill["estimate"], 2 * ill["std_error"]]
    )
    assert cost["ci_lower"] < cost["estimate"] < cost["ci_upper"] < 0
    assert curves.first_passage_time(2)["estimate"].tolist() == [np.inf, 0]


def test_normal_draws_agree_with_the_delta_method(tmp_path):
    fitted("piecewise").save(tmp_path / "fit")
    drawn = jaxmsm.bootstrap(jaxmsm.load(tmp_path / "fit"), 1000, method="normal", seed=1)
    drawn.save(tmp_path / "drawn")
    assert "normal distribution" in " ".join(jaxmsm.load(tmp_path / "drawn").summary().split())
    matrices = drawn.predict({"z": 0}).replicates.transition_matrix(1, 2)
    assert matrices.index.names == ["replicate", "from_state"]
    np.testing.assert_allclose(matrices.sum(axis=1), 1)
    delta = fitted("piecewise").predict({"z": 0}).transition_probabilities(2, 1, 1)
    assert matrices.xs(1, level=1)[2].std() == pytest.approx(delta["std_error"][1], 0.1)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (
            lambda fit: fit.predict({"z": 0}).expected_time(5, values={1: 1}),
            r"nothing for the states \[2\]",
        ),
        (lambda fit: fit.predict({"z": 0}).expected_time(5, from_state=1, initial=1), "not both"),
        (lambda fit: fit.predict({"z": 0}, path=PATH), "Leave out the others"),
        (lambda fit: fit.predict(path=PATH.assign(time=1)), "one time"),
        (lambda fit: fit.predict(path=PATH[["time"]]), 'one column "z"'),
        (lambda fit: fit.predict(stayed=-1), "zero or more"),
    ],
)
def test_bad_arguments(ask, message):
    with pytest.raises(ValueError, match=message):
        ask(fitted("piecewise"))
