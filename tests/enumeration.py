"""A hidden Markov model by a sum over every sequence of true states. It shares no code."""

from itertools import pairwise, product

import numpy as np

from tests import kolmogorov


def path_chances(model, rates, errors, rows, initial=None):
    """Give every sequence of one subject's true states, and its chance jointly with the records.

    ``rows`` have a time and a state, and perhaps ``sure``. With no ``initial`` the first is true.
    """
    rows, size = rows.to_dict("records"), len(model.states)
    evidence = []
    for k, row in enumerate(rows):
        shown = kolmogorov.shown(model, row["state"]).astype(float)
        evidence.append(
            shown if row.get("sure") or (k == 0 and initial is None) else errors @ shown
        )
    matrices = [
        kolmogorov.step_matrix(model, lambda t, a=a: rates(t, a), a["time"], b["time"], b["state"])
        for a, b in pairwise(rows)
    ]
    paths = np.array(list(product(range(size), repeat=len(rows))))
    chances = np.ones(len(paths)) if initial is None else np.asarray(initial)[paths[:, 0]]
    for k, own in enumerate(evidence):
        chances = chances * own[paths[:, k]]
    for k, matrix in enumerate(matrices):
        chances = chances * matrix[paths[:, k], paths[:, k + 1]]
    return paths, chances


def error_matrix(fit):
    matrix = np.zeros((len(fit.model.states),) * 2)
    for row in fit.misclassification().itertuples():
        matrix[fit.model.index(row.true_state), fit.model.index(row.recorded_state)] = row.estimate
    return matrix + np.diag(1 - matrix.sum(axis=1))
