"""Studies that are simulated from a fit, with the real one's subjects and visits.

The counts of a check depend on when subjects happen to be seen. In these studies they are counted
in the same way.
"""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxmsm.data.building import build_panel
from jaxmsm.data.panel import Panel
from jaxmsm.design.matrix import rebuild_design
from jaxmsm.errors import DataWarning
from jaxmsm.results.fit import Fit
from jaxmsm.results.subjects import Subjects
from jaxmsm.simulation import plans, studies
from jaxmsm.simulation.follow_up import continued


def simulated_like(fit: Fit, panel: Panel, copies: int, rng: np.random.Generator) -> Subjects:
    """Simulate a study so many times over, as one panel."""
    source, n = fit._simulator(), len(panel.ids)
    plan = continued(plans.of_study(source, panel), panel, np.tile(np.arange(n), copies), rng)
    if (centre := source.process.centre_column) is not None and copies > 1:
        # Each copy has its own frailties.
        codes = pd.factorize(plan.subjects[centre])[0] + n * (np.arange(n * copies) // n)
        plan = replace(plan, subjects=plan.subjects.assign(**{centre: codes}))
    table = studies.visits(plan, rng)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # They would be about data that nobody sees.
        drawn = build_panel(
            studies.as_visits(table, plan, panel.sampling), fit.model, fit._first_state, lone=True
        )
    drawn = replace(drawn, usual_range=panel.span, beginning=source.process.beginning)
    terms = source.terms
    return Subjects(
        drawn, None if terms is None else rebuild_design(drawn, terms, "refuse")[1], True
    )
