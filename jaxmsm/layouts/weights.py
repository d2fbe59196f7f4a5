"""How the subjects were sampled: what their weights stand for, and their clusters."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxmsm.errors import DataError
from jaxmsm.files.table import Table
from jaxmsm.layouts import columns
from jaxmsm.layouts.records import VisitRows
from jaxmsm.layouts.times import bad_cells


def with_sampling(records: VisitRows, table: Table, weight_type: Any, cluster: Any) -> VisitRows:
    """Add the kind of weights, and the column of clusters, which stays a covariate too."""
    if not (weight_type is None or weight_type in ("frequency", "sampling")):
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
    records = replace(records, weight_type=weight_type)
    if cluster is None:
        return records
    position = columns.locate(table, {"cluster": cluster})["cluster"]
    of_row, _, problems = columns.read_ids(table, position)
    codes, subject = of_row[records.origin_row], records.subject
    filled = np.isfinite(records.time) & (records.state >= 0) & (subject >= 0)
    filled &= records.weights != 0
    own = np.full(subject.max(initial=0) + 2, -1)
    np.maximum.at(own, subject[filled], codes[filled])
    stateless = own[subject] < 0  # Measurements may stand in for their states.
    np.maximum.at(own, subject[stateless], codes[stateless])
    for wrong, title in (
        (codes < 0, "Rows with no cluster"),
        ((codes >= 0) & (codes != own[subject]), "Clusters that differ within a subject"),
    ):
        rows = np.isin(np.arange(len(of_row)), records.origin_row[filled & wrong])
        remedy = "A cluster belongs to a subject: give the same one on each of its rows."
        problems += bad_cells(table, table.plain(position), rows, title, remedy)
    return replace(records, cluster=own[subject], problems=(*records.problems, *problems))
