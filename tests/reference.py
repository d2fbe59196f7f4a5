"""Values from other programs, and the simulated files behind some of them."""

import json
from pathlib import Path

from jaxmsm import Model, Visits

FILES = Path(__file__).parent / "fixtures"
REFERENCE = json.loads((FILES / "reference.json").read_text())
CASES = {case["file"].removesuffix(".csv"): case for case in REFERENCE["nonparametric"]["cases"]}
ILLNESS_DEATH = "1->2, 1->3, 2->3"


def study(case, public_data=None):
    """Give the visits and the model of a reference case."""
    name = case["file"]
    path = FILES / name if name.startswith("scenario") else public_data(name)
    model = Model(case["model"], exact=case.get("exact", ()), state_sets=case.get("state_sets"))
    return Visits(path, **case.get("columns", {})), model


CONTINUOUS = json.loads((FILES / "reference_continuous.json").read_text())
PAQUID = Model(
    "healthy->dementia, healthy->dead, dementia->dead",
    exact=["dead"],
    state_sets={"alive": ["healthy", "dementia"]},
)


def visits_of(case, public_data):
    """Give the visits of a reference case in continuous time."""
    return Visits(public_data(case["file"].split()[0]), **case["columns"])


PARTS = json.loads((FILES / "reference_parts.json").read_text())
