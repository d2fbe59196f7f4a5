"""Estimate the `Observed` shares of the states, from some subjects' first visits."""

from functools import lru_cache
from typing import cast

import numpy as np
import pandas as pd

from jaxmsm.arrays import Bools, Floats
from jaxmsm.data.panel import Panel
from jaxmsm.design.covariates import variable
from jaxmsm.design.terms import Terms, columns_at
from jaxmsm.errors import DataError
from jaxmsm.fitting.logit import Logit
from jaxmsm.fitting.runtime import numerics
from jaxmsm.fitting.sandwich import root
from jaxmsm.model.arguments import can_leave
from jaxmsm.model.labels import listed
from jaxmsm.prediction.observed import Observed
from jaxmsm.results import posterior
from jaxmsm.results.maximum import Maximum
from jaxmsm.results.subjects import Subjects


def observed_in(subjects: Subjects, maximum: Maximum) -> Observed:
    panel, terms = subjects.panel, cast(Terms, subjects.design.spec)
    living = (panel.states[panel.first] * can_leave(panel.model)).any(axis=1)
    times = panel.time[panel.first][living]
    evidence = _evidence(subjects, maximum)[living]
    states = np.flatnonzero(evidence.any(axis=0))
    if len(states) == 1 and np.ptp(times) > panel.moment and can_leave(panel.model).sum() > 1:
        raise DataError(
            f"Everyone entered this study in {listed([panel.model.states[states[0]]])}, whatever "
            "their age, so it does not show the population's shares of the states. Give those as "
            "`initial`, or a survey's subjects as `visits`."
        )
    rows = np.insert(_first_rows(panel, terms)[living], 0, times, axis=1)
    used = np.append(np.ptp(times) > panel.moment, _without_bends(terms))
    used &= np.ptp(rows, axis=0) > 1e-9 * np.abs(rows).max(axis=0)
    centre, spread = rows[:, used].mean(axis=0), rows[:, used].std(axis=0)
    columns = np.insert((rows[:, used] - centre) / spread, 0, 1.0, axis=1)
    weights, units = panel.weights[living] / panel.unit_weight, panel.independent_units

    @lru_cache(maxsize=4)
    def under(vector: bytes) -> Logit:
        own = _evidence(subjects, maximum.at(np.frombuffer(vector)))[living] if vector else evidence
        return Logit.of(columns, own[:, states], weights, None if units is None else units[living])

    def logit(vector: Floats) -> Logit:
        return under(vector.tobytes() if panel.estimates_first else b"")

    errors = root(under(b"").covariance) if len(states) > 1 else np.zeros((0, 0))
    entries = float(times.min()), float(times.max())
    return Observed(states, len(panel.model.states), used, centre, spread, logit, errors, entries)


def _evidence(subjects: Subjects, maximum: Maximum) -> Floats:
    """Give the likelihood of each subject's records, in proportion, for each living first state."""
    panel = subjects.panel
    if not panel.estimates_first:
        return panel.states[panel.first] * can_leave(panel.model) * 1.0
    with numerics():
        after = posterior.states_at_visits(maximum, subjects)[panel.first]
    before = cast(
        Floats, maximum.process.initial(maximum.vector, subjects.design.matrix[panel.first])
    )
    return np.divide(after, before, np.zeros(after.shape), where=before > 1e-12) * can_leave(
        panel.model
    )


def _first_rows(panel: Panel, terms: Terms) -> Floats:
    """Give the design's columns at the first visits, also where no transition needs them."""
    given = {name: variable(panel, name)[panel.first] for name in terms.for_curves}
    if lacking := [name for name, values in given.items() if pd.isna(values).any()]:
        raise DataError(
            f"Some first visits lack {listed(lacking)}. Fill them in, or leave them out."
        )
    times = panel.time[panel.first]
    fixed = np.resize(terms.fixed_parts(given), (len(times), len(terms.columns)))
    return columns_at(terms, fixed, given, np.arange(len(times)), times)


def _without_bends(terms: Terms) -> Bools:
    """Mark the columns that the logit takes. Of a penalised curve, that is the straight line."""
    smooth = [any(terms.factors[f].expression.is_smooth for f, _ in x.parts) for x in terms.columns]
    return ~(terms.shrunk.any(axis=1) & np.array(smooth, dtype=bool))
