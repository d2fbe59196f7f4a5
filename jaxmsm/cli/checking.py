"""``jaxmsm check``: what was read, who was seen to move where, and every problem."""

import warnings
from contextlib import suppress

from jaxmsm.cli.inputs import Flags, as_typed, read_model, read_visits
from jaxmsm.data.building import build_panel
from jaxmsm.design.matrix import build_design
from jaxmsm.errors import DataError, DataWarning
from jaxmsm.files import cells
from jaxmsm.flags import as_flags
from jaxmsm.layouts.states import state_table
from jaxmsm.layouts.visits import describe
from jaxmsm.model.labels import listed, printable
from jaxmsm.problems import counted

# A wider table of states would not fit a screen.
_MOST_STATES = 70


def run(options: Flags) -> None:
    """Print the description, and then raise if the data have problems."""
    options = as_typed(options)
    model = read_model(options)
    records = read_visits(options)
    print(f"Read {describe(records)}.")
    for kind, numeric in (("Numeric", True), ("Other", False)):
        names = [
            n for n, column in records.covariates.items() if cells.is_numeric(column) == numeric
        ]
        if names:
            print(f"{kind} covariates: {listed(names, 30)}.")
    with suppress(DataError):  # Too many labels, which the problems below report.
        table = state_table(records, model).rename(index=printable, columns=printable)
        if len(table) <= _MOST_STATES:
            print(f"\nPairs of consecutive visits:\n{table.to_string()}")
    print(flush=True)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # What is printed below says the same.
        panel = build_panel(records, model, options["first_state"])
    panel, design = build_design(
        panel,
        options["covariates"],
        missing=options["missing"] or "raise",
        trends=[()] * len(model.transitions),
    )
    for note in panel.notes:
        print(as_flags(note))
    if design.spec.columns:
        print(f"Terms: {listed([column.name for column in design.spec.columns], 30)}.")
    if model.loop or model.misclassification:
        has = "a loop" if model.loop else "misclassification"
        print(f"The model has {has}, so fit it with --method piecewise or --method smooth.")
    print(
        f"No problems: {counted(len(panel.as_seen.time), 'visit')} of "
        f"{counted(len(panel.ids), 'subject')} can be fitted."
    )
