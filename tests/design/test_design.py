import json
import pickle

import formulaic
import numpy as np
import pandas as pd
import pytest

from jaxmsm import DataError, ModelError
from jaxmsm.data.building import build_panel
from jaxmsm.design.matrix import Terms, build_design, rebuild_design
from jaxmsm.layouts.visits import Visits
from tests.reference import FILES

MODEL = "1->2, 1->3, 2->3"


@pytest.fixture
def table():
    visits = pd.read_csv(FILES / "scenario1_n100.csv")
    random, who = np.random.default_rng(0), visits["id"] - 1
    return visits.assign(
        age=random.uniform(40, 80, 100)[who],
        sex=random.choice(["M", "F"], 100)[who],
        stage=random.choice([2, 10, 1], 100)[who],
        dose=random.gamma(2, size=len(visits)),
    )


def design_of(table, formula, model=MODEL, **options):
    return build_design(build_panel(table, model), formula, **options)


def names(design):
    return [column.name for column in design.spec.columns]


def not_last(panel):
    return np.append(np.diff(panel.subject) == 0, False)


FORMULAS = [
    "age + sex",
    "age * sex + C(stage)",
    "sex:age",
    "sex * C(stage)",
    "sex:C(stage)",
    "np.log(dose) + I(age ** 2) + {age / 10}",
    "bs(age, df=4) + sex",
    "cr(age, df=3, constraints='center'):sex",
    "poly(age, 2) + scale(dose)",
    "C(sex, contr.treatment('M')) + center(age)",
]


@pytest.mark.parametrize("formula", FORMULAS)
def test_columns_equal_those_of_formulaic(table, formula):
    panel, design = design_of(table, formula)
    rows = not_last(panel)
    expected = formulaic.model_matrix(formula, panel.covariates[rows]).drop(columns="Intercept")
    assert sorted(names(design)) == sorted(expected.columns)
    found = design.matrix[rows] * design.spec.spread + design.spec.centre
    np.testing.assert_allclose(found, expected[names(design)], atol=1e-9)
    np.testing.assert_allclose(design.matrix[rows].mean(axis=0), 0, atol=1e-12)
    np.testing.assert_allclose(design.matrix[rows].std(axis=0), 1)
    assert not design.matrix[~rows].any()


@pytest.mark.parametrize(
    "formula", [*FORMULAS, "cr(age, df=3)", "I(sex == 'M') + I(50 < age < 60)"]
)
def test_saved_terms_encode_and_rebuild_the_same_rows(table, formula):
    panel, design = design_of(table, formula)
    loaded = Terms.from_dict(json.loads(json.dumps(design.spec.to_dict(), allow_nan=False)))
    for visit in np.flatnonzero(not_last(panel))[:20:4]:
        values = {name: panel.covariates[name][visit] for name in loaded.variables}
        np.testing.assert_allclose(loaded.encode(values), design.matrix[visit], atol=1e-10)
    assert rebuild_design(panel, loaded)[1].fingerprint() == design.fingerprint()
    assert pickle.loads(pickle.dumps(design)).spec.to_dict() == loaded.to_dict()


@pytest.mark.parametrize("formula", [None, "", "1", "~ 1", {}])
def test_no_terms(table, formula):
    panel, design = design_of(table, formula)
    assert design.matrix.shape == (len(panel.time), 0)
    loaded = Terms.from_dict(design.spec.to_dict())
    assert (loaded.n_coefficients, loaded.slots.shape, loaded.rows()) == (0, (0, 3), [])
    assert loaded.encode({}).shape == (0,)


def test_a_formula_for_each_transition_and_a_shared_term(table):
    formulas = {"1->2": "age + sex", (1, 3): "age"}
    spec = design_of(table, formulas, shared={"age": ["1->2", "1->3"]})[1].spec
    assert spec.rows() == [(0, 0, "age"), (1, 0, "sex[T.M]"), (0, 1, "age")]
    np.testing.assert_array_equal(spec.scale, spec.spread)
    spec = design_of(table, "C(stage)", shared={"C(stage)": ["1->3", "2->3"]})[1].spec
    assert spec.slots.tolist() == [[0, 2, 2], [1, 3, 3]]


def test_reference_level(table):
    assert names(design_of(table, "C(stage)")[1]) == ["C(stage)[T.2]", "C(stage)[T.10]"]
    table["sex"] = pd.Categorical(table["sex"], ["unused", "M", "F"])
    assert names(design_of(table, "0 + sex")[1]) == ["sex[T.F]"]


@pytest.mark.parametrize("form", ["{} kg/m2", "{}%", "${}.50"])
def test_numbers_with_a_unit_are_not_taken_for_categories(table, form):
    with pytest.raises(DataError, match=r"with the unit.*C\(x\)"):
        design_of(table.assign(x=(table["id"] % 12).map(form.format)), {"1->2": "x"})
    for x, formula in [
        ((table["id"] % 12).map(form.format), "C(x)"),
        ((table["id"] % 12).map("Site {}".format), "x"),
        ((table["id"] % 3).map(form.format), "x"),
    ]:
        assert len(names(design_of(table.assign(x=x), {"1->2": formula})[1])) == x.nunique() - 1


def test_numbers_as_text_are_categories_only_where_that_is_plausible(table):
    counts = (table["id"] % 3).astype(str)
    assert len(names(design_of(table.assign(x=counts.replace("2", "2+")), "x")[1])) == 2
    sites = table.assign(x=pd.Categorical(table["id"] % 11))
    assert len(names(design_of(sites, {"1->2": "x"})[1])) == 10
    for text in (counts.replace("2", "#DIV/0!"), counts + ",5"):
        with pytest.raises(DataError, match=r"holds numbers.*C\(x\)"):
            design_of(table.assign(x=text), "x")


def test_awkward_column_names(table):
    table = table.rename(columns={"age": "Age at entry", "dose": "dose.mg"})
    design = design_of(table, "`age at entry` + log(dose.mg) + log(`Age at entry`) + SEX")[1]
    assert len(names(design)) == 4


def test_units_and_offsets_leave_the_matrix_alone(table):
    plain = design_of(table, "age")[1]
    cents = design_of(table.assign(age=1e9 + 1e5 * table["age"]), "age")[1]
    np.testing.assert_allclose(cents.matrix, plain.matrix, atol=1e-9)
    np.testing.assert_allclose(cents.spec.scale, 1e5 * plain.spec.scale)
    assert len(names(design_of(table.assign(y=2020 - table["age"]), "y + I(y**2)")[1])) == 2


def test_weights_centre_as_repeated_subjects(table):
    table["w"] = np.where(table["id"] <= 30, 2, 1)
    repeated = pd.concat([table, table[table["id"] <= 30].assign(id=lambda t: t["id"] + 100)])
    weighted, plain = (
        design_of(Visits(table, weights="w", weight_type="frequency"), "age")[1],
        design_of(repeated, "age")[1],
    )
    np.testing.assert_allclose(weighted.spec.centre, plain.spec.centre)
    np.testing.assert_allclose(weighted.spec.spread, plain.spec.spread)


def test_missing_values(table):
    last = table["id"] != table["id"].shift(-1)
    clean = design_of(table, "age + sex")[1]
    table.loc[last, ["age", "sex"]] = None
    assert design_of(table, "age + sex")[1].fingerprint() == clean.fingerprint()
    table.loc[table["id"] <= 2, "age"] = np.nan
    table.loc[table["id"].isin([2, 3]), "sex"] = None
    with pytest.raises(DataError, match=r'3 subjects of 100 \("age": 2, "sex": 2\).*"drop"'):
        design_of(table, "age + sex")
    panel, design = design_of(table, "age + sex", missing="drop")
    assert (len(panel.ids), panel.counts["missing_covariate"]) == (97, 3)
    assert design.fingerprint() == design_of(table[table["id"] > 3], "age + sex")[1].fingerprint()
    assert rebuild_design(build_panel(table, MODEL), design.spec)[0].ids[0] == 4


def test_a_value_may_be_missing_where_its_transition_is_out_of_reach(table):
    table.loc[table["state"] != 1, "dose"] = np.nan
    assert design_of(table, {"1->2": "dose"})[1].spec.n_coefficients == 1


@pytest.mark.parametrize(
    ("formula", "error", "message"),
    [
        ("age + one", DataError, '"one" is constant'),
        ("age + word", DataError, '"word" is constant'),
        ("age + sex + born", DataError, '"born" is collinear with "age" among'),
        ("well", DataError, '"well" is constant among those at risk of 1->2'),
        ("aeg", DataError, 'Did you mean "age"'),
        ("log(age - 60)", DataError, "not a finite number for"),
        ("log(sex)", DataError, "needs numbers"),
        ("spoiled", DataError, 'holds numbers, but also "<45"'),
        ("day", DataError, "holds dates"),
        ("C(sex, Treatment('X'))", DataError, 'reference "X"'),
        ("bs(age, df=1)", DataError, "cannot be computed"),
        ("y ~ age", ModelError, "only the right side"),
        ("age +* (", ModelError, "cannot be read"),
        ("print(age)", ModelError, "cannot be used in a formula"),
        ({"1->4": "age"}, ModelError, "not a state"),
        (3, ModelError, "covariates is a formula"),
    ],
)
def test_bad_formulas(table, formula, error, message):
    table = table.assign(
        one=0.1,
        word="a",
        born=2020 - table["age"],
        well=table["state"] == 1,
        spoiled=table["age"].astype(str).where(table["age"] > 45, "<45"),
        day=pd.Timestamp("2020-01-01"),
    )
    with pytest.raises(error, match=message):
        design_of(table, formula)


def test_sharing_can_identify_a_term_that_one_transition_cannot(table):
    table["x"] = table["dose"].where(table["state"] == 2, 0)
    shared = {"x": ["1->2", "2->3"]}
    assert design_of(table, {"1->2": "x", "2->3": "x"}, shared=shared)[1].spec.n_coefficients == 1
    with pytest.raises(ModelError, match="whose formula lacks it"):
        design_of(table, {"2->3": "x"}, shared=shared)


def test_duplicate_rows_that_disagree_matter_only_when_used(table):
    table = pd.concat([table, table[:1].assign(age=1.0, sex=None)], ignore_index=True)
    assert design_of(table, "sex")[1].spec.n_coefficients == 3
    with pytest.raises(DataError, match='Subject 1 has two values of "age"'):
        design_of(table, "age")


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"age": 60, "sex": "X", "stage": 1}, '"X" is not a category of "sex"'),
        ({"age": 60, "sex": "F", "stage": 3}, '"3" is not a category of "C.stage."'),
        ({"age": 60, "stage": 1}, 'Give also "sex"'),
        ({"agee": 60}, 'Did you mean "age"'),
        ({"age": "old", "sex": "F", "stage": 1}, "needs a number"),
        ({"age": [50, 60], "sex": "F", "stage": 1}, "one value"),
        ({"age": 200, "sex": "F", "stage": 1}, "spline covers only"),
    ],
)
def test_bad_predictions(table, values, message):
    with pytest.raises(DataError, match=message):
        design_of(table, "bs(age, df=3) + sex + C(stage)")[1].spec.encode(values)


@pytest.mark.parametrize(
    "code",
    [
        "open('{path}', 'w')",
        "I(age + open('{path}', 'w').close())",
        "np.save('{path}', age)",
        "bs(age, df=open('{path}', 'w'))",
        "C(age, Treatment(open('{path}', 'w')))",
        "age.tofile('{path}')",
        "age.__class__",
        "(lambda: age)()",
        "[age for age in age]",
        "log(age, age)",
        "poly(age, 1000000000)",
    ],
)
def test_a_saved_formula_cannot_run_code(table, tmp_path, code):
    saved = design_of(table, "age")[1].spec.to_dict()
    saved["factors"][0]["code"] = code.format(path=tmp_path / "written")
    with pytest.raises(DataError, match="saved formula"):
        Terms.from_dict(saved)
    assert not list(tmp_path.iterdir())


def test_one_category_in_two_spellings_is_refused():
    table = pd.DataFrame({"id": np.repeat(range(6), 2), "time": [0, 1] * 6, "state": [1, 2] * 6})
    panel = build_panel(table.assign(gene=np.repeat(["AA", "Aa", "aa"], 4)), "1->2")
    with pytest.raises(DataError, match=r'both "AA" and "Aa".*C\(gene\)'):
        build_design(panel, "gene")
    names = [column.name for column in build_design(panel, "C(gene)")[1].spec.columns]
    assert names == ["C(gene)[T.Aa]", "C(gene)[T.aa]"]
