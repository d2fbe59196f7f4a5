"""One table, written as each program would write it, gives one fit."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata
from rdata.conversion import convert_python_to_r_data

import jaxmsm
from jaxmsm.data.building import build_panel
from jaxmsm.design.matrix import build_design
from tests.reference import FILES

pytestmark = pytest.mark.filterwarnings("ignore::jaxmsm.DataWarning")

VISITS = pd.read_csv(FILES / "scenario1_n100.csv").query("id <= 40")
STATES = [["healthy", "ill", "dead"], ["sain", "malade", "décédé"], ["None", "Mild, early", "死亡"]]
STAGES = [["Mild", "Moderate", "Critical"], ["léger", "moyen", "élevé"], ["<5", "5 to 9", "10+"]]
IDS = [lambda i: i, "{:04}".format, "Ø-{}".format, lambda i: 190_000_000_000_000_000 + i]


@dataclass
class Study:
    """A table whose states and stages are codes, with NaN for whatever is missing."""

    table: pd.DataFrame
    labels: dict
    random: np.random.Generator

    def pick(self, *choices):
        return choices[self.random.integers(len(choices))]

    def in_words(self):
        def words(name):
            names = self.labels[name]
            return pd.Categorical(self.table[name].map(names), [names[x] for x in sorted(names)])

        return self.table.assign(state=words("state"), stage=words("stage"))

    def counted(self, epoch, per_day):
        """Give dates as counts, and ids as text where a double cannot hold them."""
        table = self.table.copy()
        for name in ("date", "born"):
            table[name] = (table[name] - pd.Timestamp(0)).dt.days
            table[name] = (table[name] - np.datetime64(epoch).astype(int)) * float(per_day)
        if table["id"].dtype.kind == "i" and table["id"].max() > 2**53:
            table["id"] = table["id"].astype(str)
        return table


def draw(seed):
    random = np.random.default_rng(seed)
    who, size = VISITS["id"].to_numpy() - 1, len(VISITS)
    codes = {name: random.choice(8, 3, replace=False).tolist() for name in ("state", "stage")}
    codes["stage"].sort()
    start = pd.to_datetime(random.integers(-9000, 15000, 40), unit="D")[who]
    table = pd.DataFrame(
        {
            "id": [IDS[seed % len(IDS)](int(i) + 1) for i in who],
            "date": start + pd.to_timedelta((VISITS["time"] * 365).round().to_numpy(), unit="D"),
            "born": start - pd.to_timedelta(random.integers(7000, 9000, 40)[who], unit="D"),
            "state": np.array(codes["state"], dtype=float)[VISITS["state"] - 1],
            "stage": random.choice(np.array(codes["stage"], dtype=float), 40)[who],
            "bmi": random.normal(26, 4, 40).round(1)[who],
        }
    )
    for name in ("date", "state", "stage", "bmi"):
        table.loc[random.choice(size, 3), name] = None
    words = {"state": STATES[seed % 3], "stage": STAGES[random.integers(3)]}
    labels = {name: dict(zip(codes[name], words[name], strict=True)) for name in codes}
    return Study(table.iloc[random.permutation(size)].reset_index(drop=True), labels, random)


def write_csv(study, path):
    separator, decimal = study.pick(",.", ";,", "\t.")
    options = {
        "na_rep": study.pick("", "NA", ".", "NULL"),
        "date_format": study.pick("%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d%b%Y"),
        "encoding": study.pick("utf-8", "utf-8-sig", "utf-16"),
    }
    study.in_words().to_csv(path, index=False, sep=separator, decimal=decimal, **options)


def write_xlsx(study, path):
    table = study.in_words().astype({"id": str})
    table.to_excel(path, index=False, na_rep=study.pick("", "NA", "#N/A"))


def write_parquet(study, path):
    table = study.in_words().convert_dtypes()
    table.reindex(range(len(table) + 1)).to_parquet(path)


def write_dta(study, path):
    form, per_day = study.pick(("%td", 1), ("%-tdCCYY-NN-DD", 1), ("%tc", 86_400_000))
    table, tagged = study.counted("1960-01-01", per_day), ["date", "state", "stage", "bmi"]
    table[tagged] = table[tagged].astype(object).where(table[tagged].notna(), "a")
    labels = study.labels | {"bmi": {}}
    pyreadstat.write_dta(
        table,
        str(path),
        version=study.pick(12, 13, 15),
        variable_value_labels={name: known | {"a": "Refused"} for name, known in labels.items()},
        missing_user_values={name: ["a"] for name in tagged},
        variable_format={"date": form, "born": form},
    )


def with_declared_codes(study, table):
    missing = {"state": 9, "stage": study.pick(-1, 9), "bmi": study.pick(-9, 999)}
    labels = {name: study.labels.get(name, {}) | {missing[name]: "Unknown"} for name in missing}
    return table.fillna(missing), labels, missing


def write_sav(study, path):
    table, labels, missing = with_declared_codes(study, study.counted("1582-10-14", 86_400))
    forms = ("DATE11", "EDATE10", "MOYR8", "QYR8", "DATETIME20")
    pyreadstat.write_sav(
        table,
        str(path),
        variable_value_labels=labels,
        missing_ranges={x: [study.pick(c, {"lo": c, "hi": c + 0.5})] for x, c in missing.items()},
        variable_format={"date": study.pick(*forms), "born": study.pick(*forms)},
    )


def write_xpt(study, path):
    form, per_day = study.pick(("DATE9", 1), ("MONYY7", 1), ("NLDATM30", 86_400))
    words = study.in_words()[["state", "stage"]].astype(object).fillna("")
    table = study.counted("1960-01-01", per_day).assign(**words)
    options = {"file_format_version": study.pick(5, 8)}
    pyreadstat.write_xport(
        table, str(path), variable_format={"date": form, "born": form}, **options
    )


def set_attributes(node, attributes):
    """Give an R object attributes, which R keeps as a linked list of symbols and values."""
    for name, value in attributes.items():
        rest = node.attributes or convert_python_to_r_data(None).object
        link = convert_python_to_r_data({name: np.array(value)}, file_type="rda").object
        link.value, node.attributes = (link.value[0], rest), link
        if isinstance(value, pd.Series):
            set_attributes(link.value[0], {"names": value.index.tolist()})
    node.info.attributes, node.info.object = True, node.info.object or "class" in attributes


def write_rds(study, path):
    kind, per_day = study.pick((["Date"], 1), (["POSIXct", "POSIXt"], 86_400))
    table, labels, missing = with_declared_codes(study, study.counted("1970-01-01", per_day))
    attributes = {"date": {"class": kind}, "born": {"class": kind}}
    if study.table["id"].dtype.kind == "i":
        table["id"] = study.table["id"].to_numpy().view(float)
        attributes["id"] = {"class": ["integer64"]}
    for name, code in missing.items():
        attributes[name] = {
            "class": ["haven_labelled_spss", "haven_labelled"],
            "labels": pd.Series(list(labels[name]), labels[name].values(), dtype=float),
        } | study.pick({"na_values": [float(code)]}, {"na_range": [code, code + 0.5]})
    data = convert_python_to_r_data({name: np.array(x.tolist()) for name, x in table.items()})
    set_attributes(data.object, {"class": ["data.frame"]})
    for name, column in zip(table, data.object.value, strict=True):
        if name in attributes:
            set_attributes(column, attributes[name])
    rdata.unparser.unparse_file(path, data)


WRITERS = {
    "csv": write_csv, "xlsx": write_xlsx, "parquet": write_parquet, "dta": write_dta,
    "sav": write_sav, "xpt": write_xpt, "rds": write_rds,
}  # fmt: skip
# These keep no order of levels, so the formula has to give it.
UNORDERED = ("csv", "xlsx", "xpt")


def sources(study, folder):
    """Give the visits, the model and the formula: from memory, and then from each file."""
    a, b, c = study.labels["state"].values()
    model = [(a, b), (a, c), (b, c)]
    ordered = f"C(stage, levels={list(study.labels['stage'].values())})"
    for suffix in ["", *WRITERS]:
        source = folder / f"visits.{suffix}" if suffix else study.in_words()
        if suffix:
            WRITERS[suffix](study, source)
        visits = jaxmsm.Visits(source, time="date", origin="born", unit="years")
        yield (
            suffix,
            visits,
            model,
            {(a, b): f"bmi + {ordered if suffix in UNORDERED else 'stage'}"},
        )


@pytest.mark.parametrize("seed", range(12))
def test_every_format_gives_the_estimators_the_same_arrays(tmp_path, seed):
    found = {}
    for suffix, visits, model, formula in sources(draw(seed), tmp_path):
        panel, design = build_design(build_panel(visits, model), formula, missing="drop")
        counts = {key: count for key, count in panel.counts.items() if key != "no_time"}
        found[suffix] = panel.fingerprint(), design.fingerprint(), list(map(str, panel.ids)), counts
    assert found == dict.fromkeys(found, found[""])
    assert found[""][3]["missing_covariate"] > 0


def test_every_format_gives_the_same_fit(tmp_path):
    fits = [
        jaxmsm.fit_piecewise(visits, model, covariates=formula, missing="drop")
        for _, visits, model, formula in sources(draw(7), tmp_path)
    ]
    assert fits[0].converged
    for fit in fits[1:]:
        assert fit.log_likelihood == fits[0].log_likelihood
        pd.testing.assert_frame_equal(
            fit.coefficients().drop(columns="term"), fits[0].coefficients().drop(columns="term")
        )
