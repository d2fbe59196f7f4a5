"""The robust covariance, for sampling weights and clusters (Binder 1983; Liang and Zeger 1986).

    V = H^-1 (sum over clusters of u u') H^-1

H is the weighted information, and u a cluster's weighted score. Without clusters, each subject is
one. V is the same for any scale of the weights. With G clusters the sum is multiplied by
G / (G - 1), since at the estimate their scores are forced to add up to zero.
"""

import numpy as np
from scipy.sparse import csr_array

from jaxmsm.data.panel import Panel


def small_sample_factor(panel: Panel) -> float:
    return 1.0 if panel.n_clusters is None else panel.n_clusters / (panel.n_clusters - 1)


def variance_of_score(scores: np.ndarray, weights: np.ndarray, clusters: np.ndarray) -> np.ndarray:
    """Give the sum of u u', from each subject's score, [subjects, parameters]."""
    totals = csr_array((weights, (clusters, np.arange(len(weights))))) @ scores
    return totals.T @ totals


def root(matrix: np.ndarray) -> np.ndarray:
    """Give R with R R' equal to a matrix that is positive, but for rounding."""
    # Its rows may differ in size by many digits.
    sizes = np.sqrt(np.where(np.diag(matrix) > 0, np.diag(matrix), 1.0))
    values, axes = np.linalg.eigh(matrix / np.outer(sizes, sizes))
    return sizes[:, None] * axes * np.sqrt(np.abs(values))
