"""The heights that the solver compares."""

import jax
import numpy as np
import pytest

from jaxmsm.core.updates import uniform
from jaxmsm.data.panel import build_panel
from jaxmsm.estimators.nonparametric import pose
from jaxmsm.estimators.options import resolve
from tests.reference import CASES, study


def test_rows_that_miss_one_by_rounding_do_not_change_the_height():
    panel = build_panel(*study(CASES["scenario4_n100"]))
    options = resolve(panel.model, "npmle", "kkt", None, None, 1, 0)
    surface = pose(panel, options, None).pooled(panel.weights)
    with jax.enable_x64(True):
        entries = np.asarray(surface.graph.with_stays(uniform(surface.graph, surface.n_bins)))
        point = surface.evaluate(entries, np.zeros(0))
        # Every subject at risk in every bin would gain this much, some 1e-8 in all.
        inflated = point.moved(entries * (1 + 1e-12))
    assert inflated.log_likelihood == pytest.approx(point.log_likelihood, abs=1e-11)
