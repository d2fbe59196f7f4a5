"""What the user declares of a sample: its kind of weights, its clusters, and `as_recorded`."""

from dataclasses import replace

import numpy as np

from jaxmsm.errors import DataError
from jaxmsm.files.table import Table
from jaxmsm.layouts import columns
from jaxmsm.layouts.records import ReadOptions, VisitRows
from jaxmsm.layouts.times import bad_cells


def with_declarations(records: VisitRows, table: Table, options: ReadOptions) -> VisitRows:
    """Add what the user declares in every layout. The column of clusters stays a covariate too."""
    weight_type, as_recorded = options.weight_type, options.as_recorded
    if not isinstance(as_recorded, bool | np.bool_):
        raise DataError(f"as_recorded is True or False, and not {as_recorded!r:.80}.")
    if weight_type not in (None, "frequency", "sampling"):
        raise DataError(f'weight_type must be "frequency" or "sampling", not {weight_type!r}.')
    weights = np.nan_to_num(records.weights)
    if weight_type is None and (weights % 1).any():  # No count has a fraction.
        weight_type = "sampling"
    elif weight_type is None and (weights > 1).any() and not records.problems:
        raise DataError(
            "The weights are whole numbers, so they may be counts, or a survey's weights that were "
            'rounded. Pass weight_type="frequency" if a weight of 3 means that three such subjects '
            'were seen, or weight_type="sampling" if one was seen and stands for three. Read as '
            "counts, a survey's weights give intervals and p-values that are far too small."
        )
    records = replace(records, weight_type=weight_type, as_recorded=bool(as_recorded))
    if options.cluster is None:
        return records
    position = table.locate([("cluster", options.cluster)])[0]
    of_row, _, problems = columns.read_ids(table, position)
    codes, subject = of_row[records.origin_row], records.subject
    filled = np.isfinite(records.time) & (records.state >= 0) & (subject >= 0)
    filled &= records.weights != 0
    of_subject = np.full(subject.max(initial=0) + 2, -1)
    np.maximum.at(of_subject, subject[filled], codes[filled])
    stateless = of_subject[subject] < 0  # Measurements may stand in for their states.
    np.maximum.at(of_subject, subject[stateless], codes[stateless])
    for wrong, title in (
        (codes < 0, "Rows with no cluster"),
        ((codes >= 0) & (codes != of_subject[subject]), "Clusters that differ within a subject"),
    ):
        rows = np.isin(np.arange(len(of_row)), records.origin_row[filled & wrong])
        remedy = "A cluster belongs to a subject: give the same one on each of its rows."
        problems += bad_cells(table.plain(position), rows, title, remedy)
    return replace(records, cluster=of_subject[subject], problems=(*records.problems, *problems))
