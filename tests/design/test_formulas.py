"""Awkward names in formulas, and weights in the functions that learn from the data."""

import json

import numpy as np
import pandas as pd
import pytest

from jaxmsm import DataError, ModelError, Visits
from jaxmsm.data.building import build_panel
from jaxmsm.design.matrix import Terms, build_design, rebuild_design
from tests.reference import FILES, ILLNESS_DEATH

MICRO, MU = "\u00b5", "\u03bc"


@pytest.fixture(scope="module")
def table():
    visits = pd.read_csv(FILES / "scenario1_n100.csv")
    random, who = np.random.default_rng(1), visits["id"] - 1
    age = random.uniform(40, 80, 100)
    return visits.assign(
        age=age[who],
        years=age.round(-1)[who],
        dose=random.gamma(2, size=len(visits)),
        stage=random.integers(1, 4, 100)[who],
        w=np.where(age > 65, random.integers(2, 7, 100), random.integers(0, 3, 100))[who],
    )


def design_of(visits, formula):
    return build_design(build_panel(visits, ILLNESS_DEATH), formula)[1]


def names(design):
    return [column.name for column in design.spec.columns]


def saved_and_loaded(terms):
    return Terms.from_dict(json.loads(json.dumps(terms.to_dict(), allow_nan=False)))


BARE = [
    MICRO, "class", "lambda", "in", "if", "global", "m²", "ﬁbre", "2nd", "visit.1", "x.class",
    "âge", "आयु", "น้ำหนัก", "年齢", "℃", "log", "C", "masked0_",
]  # fmt: skip
QUOTED = ["None", "True", "1", ".", "a b", "BMI (kg/m²)", "it's", 'a"b', "a\\b", "x)", "a:b", "%"]


@pytest.mark.parametrize("typed", [*BARE, *(f"`{name}`" for name in BARE + QUOTED)])
@pytest.mark.parametrize(
    ("column", "formula"),
    [("age", "{0} + log({0}) + bs({0}, df=4):dose"), ("stage", "C({0}) + I({0} * dose)")],
)
def test_a_name_does_not_change_the_design(table, typed, column, formula):
    name = typed.strip("`")
    design = design_of(table.rename(columns={column: name}), formula.format(typed))
    np.testing.assert_array_equal(design.matrix, design_of(table, formula.format(column)).matrix)
    assert set(design.spec.variables) == {name, "dose"}
    assert all(name in term for term in names(design))
    row = saved_and_loaded(design.spec).encode({name: table[column][0], "dose": table["dose"][0]})
    np.testing.assert_allclose(row, design.matrix[0], atol=1e-10)


def test_names_that_python_would_merge_stay_apart(table):
    renamed = table.rename(columns={"age": MICRO, "dose": MU})
    design = design_of(renamed, f"log({MICRO}) + log({MU})")
    assert names(design) == [f"log({MICRO})", f"log({MU})"]
    np.testing.assert_array_equal(design.matrix, design_of(table, "log(age) + log(dose)").matrix)


def test_a_name_that_begins_another(table):
    renamed = table.rename(columns={"age": "a b c", "dose": "a b"})
    expected = design_of(table, "I(age / dose)").matrix
    np.testing.assert_array_equal(design_of(renamed, "I(`a b c` / `a b`)").matrix, expected)


def test_terms_have_one_name_however_they_are_typed(table):
    renamed = table.rename(columns={"stage": "class", "dose": "dose.mg"})
    formula = 'C(`class`,Treatment("2")) + log( `age` ) + `dose.mg` + dose.mg + I(age**2*1e-3)'
    assert names(design_of(renamed, formula)) == [
        "C(class, Treatment('2'))[T.1]",
        "C(class, Treatment('2'))[T.3]",
        "log(age)",
        "dose.mg",
        "I(age ** 2 * 0.001)",
    ]


def test_the_nesting_operator_is_no_column(table):
    expected = names(design_of(table, "C(stage) / age"))
    assert names(design_of(table, "age %in% C(stage)")) == expected


def test_a_level_may_hold_brackets(table):
    banded = table.assign(band=pd.cut(table["age"], [40, 60, 80], right=False))
    design = design_of(banded, 'C(band, Treatment("[60, 80)"))')
    assert names(design) == ["C(band, Treatment('[60, 80)'))[T.[40, 60)]"]
    np.testing.assert_allclose(design.matrix, design_of(table, "I(age < 60)").matrix)


def test_a_column_spelled_in_two_ways_needs_one_value(table):
    design = design_of(table, "age + log(AGE)")
    np.testing.assert_allclose(design.spec.encode({"age": table["age"][0]}), design.matrix[0])


def test_errors_show_the_names_as_typed(table):
    with pytest.raises(ModelError, match=r"cannot be read.*class.*`a b`") as caught:
        design_of(table, "`class` `a b`")
    assert "masked" not in str(caught.value)
    with pytest.raises(ModelError, match="cannot be used in a formula"):
        design_of(table, "I(age > 50 and dose > 1)")
    with pytest.raises(DataError, match=r"C\(`a b`\)"):
        design_of(table.assign(**{"a b": table["age"].astype(str)}), "`a b`")


LEARNING = [
    "bs(age, df=6)",
    "bs(dose, 5, None, 2)",
    "bs(years, df=2, degree=1)",
    "bs(age, knots=[50, 60])",
    "bs(age, df=5, lower_bound=45, upper_bound=75, extrapolation='clip')",
    "bs(age, df=5, lower_bound=45, upper_bound=75, extrapolation='extend')",
    "cr(age, df=3)",
    "cs(dose, knots=[1, 2])",
    "cc(age, df=3)",
    "cr(age, df=3, lower_bound=45, upper_bound=75, extrapolation='zero')",
    "poly(age, 3)",
    "poly(age, 2, raw=True)",
    "center(age):dose",
    "scale(age) + standardize(dose)",
    "scale(age, False) + scale(dose, center=2, ddof=0)",
    "scale(age, scale=10) + standardize(dose, rescale=False)",
    "bs(scale(log(dose)), df=4):C(stage)",
]


@pytest.mark.parametrize("formula", LEARNING)
def test_whole_weights_give_the_design_of_repeated_subjects(table, formula):
    copies = [table[table["w"] > k].assign(id=lambda t, k=k: t["id"] + 100 * k) for k in range(6)]
    repeated = design_of(pd.concat(copies), formula)
    panel, weighted = build_design(
        build_panel(Visits(table, weights="w", weight_type="frequency"), ILLNESS_DEATH), formula
    )
    # The first copy holds every subject once.
    np.testing.assert_allclose(weighted.matrix, repeated.matrix[: len(panel.time)], atol=1e-9)
    np.testing.assert_allclose(weighted.spec.centre, repeated.spec.centre, atol=1e-9)
    np.testing.assert_allclose(weighted.spec.spread, repeated.spec.spread, rtol=1e-9)
    rebuilt = rebuild_design(panel, saved_and_loaded(weighted.spec))[1]
    np.testing.assert_array_equal(rebuilt.matrix, weighted.matrix)


@pytest.mark.parametrize("formula", ["bs(age, df=6)", "poly(age, 2) + scale(dose)"])
def test_weights_that_are_not_whole(table, formula):
    def design(weights, **options):
        return design_of(Visits(table.assign(w=weights), weights="w", **options), formula)

    shares, plain = design(0.001), design_of(table, formula)
    np.testing.assert_allclose(shares.matrix, plain.matrix, atol=1e-9)
    np.testing.assert_allclose(shares.spec.spread, plain.spec.spread)
    nearly_whole = design(table["w"] * (1 + 1e-12), weight_type="frequency")
    whole = design(table["w"], weight_type="frequency")
    np.testing.assert_allclose(nearly_whole.matrix, whole.matrix, atol=1e-8)
    small, large = (design(table["w"] * scale).matrix for scale in (0.01, 100.1))
    np.testing.assert_allclose(small, large, atol=1e-8)


def test_saved_terms_keep_the_knots_and_names_that_they_were_fitted_with(table):
    saved = json.loads((FILES / "version1_terms.json").read_text(encoding="utf-8"))
    terms = Terms.from_dict(saved["terms"])
    renamed = table.rename(columns={"age": MICRO, "dose": "a b", "years": "âge"})
    np.testing.assert_allclose(terms.encode(saved["values"]), saved["row"], rtol=1e-12)
    panel = build_panel(Visits(renamed, weights="w", weight_type="frequency"), ILLNESS_DEATH)
    assert rebuild_design(panel, terms)[1].fingerprint() == saved["fingerprint"]
