"""The data to go with a fit: those that it was fitted to, or any other subjects."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from jaxmsm.arrays import Bools, Unchecked
from jaxmsm.data.building import build_panel
from jaxmsm.data.panel import Panel
from jaxmsm.design.covariates import column_of, variable
from jaxmsm.design.matrix import Design, rebuild_design
from jaxmsm.design.strata import Strata
from jaxmsm.design.terms import Terms
from jaxmsm.errors import DataError, DataWarning, warn
from jaxmsm.layouts.visits import as_records
from jaxmsm.process.roles import Contributor, Latent, Normals
from jaxmsm.results.centres import priors_of_centres
from jaxmsm.results.fit import Fit, require_fit
from jaxmsm.results.sample import fingerprint_of


def data_of(fit: Fit, visits: Unchecked = None) -> tuple[Panel, Design | None]:
    """Give the fit's own data, or `visits` once they are shown to be the same."""
    require_fit(fit)
    if fit._sample.imputations:
        raise DataError(
            "A pooled fit has no one table of its own. Ask this of each fit before pooling. What "
            'takes any subjects needs them as visits=, and bootstrap needs method="normal".'
        )
    if visits is None:
        if fit._panel is None:
            raise DataError(
                "A loaded fit holds no data. Pass the ones it was fitted to as visits=."
            )
        return fit._panel, fit._design
    # The fingerprint shows whether these are the fitted data, so no slip needs vouching for.
    records = replace(as_records(visits, needs_state=not fit._process.measured), as_recorded=True)
    panel = build_panel(records, fit.model, fit._first_state)
    sample = fit._sample
    panel = replace(panel, usual_range=sample.span)
    # Fits from before version 0.3 left out every subject with one visit.
    alone = (panel.first & panel.last)[panel.first]
    left_out = sample.counts.get("one_visit", 0) - panel.counts.get("one_visit", 0)
    if len(panel.ids) != sample.n_subjects and 0 < alone.sum() <= left_out:
        panel = panel.select(~alone)
    panel, design = _complete_cases(fit, panel, "drop")
    if fingerprint_of(panel) != sample.fingerprint:
        raise DataError(
            f"These visits ({len(panel.weights):,} subjects, {len(panel.time):,} visits) differ "
            f"from the data that were fitted ({sample.n_subjects:,} subjects, {sample.n_visits:,} "
            "visits) in their subjects, times, states, outcomes, weights or clusters. Pass the "
            "same data, with the same columns declared."
        )
    if sample.weight_type is not None and panel.sampling != (sample.weight_type == "sampling"):
        raise DataError(f'The fit had weight_type="{sample.weight_type}". Pass the same.')
    _require_same_layout(panel, fit)
    _require_same_groups(fit, panel)
    if design is not None and design.fingerprint() != sample.covariate_fingerprint:
        raise DataError(
            "These visits have other covariate values than the data that were fitted. "
            "Pass the same data."
        )
    return panel, design


class Subjects(NamedTuple):
    """Some subjects' visits and covariates, and whether they are the ones that were ``fitted``.

    If not, ``centres`` has what else the fit knows of their centres' random effects.
    """

    panel: Panel
    design: Any
    fitted: bool
    centres: Normals | None = None


def subjects_of(
    fit: Fit, visits: Unchecked = None, open_ended: bool = False, new: bool | None = None
) -> Subjects:
    """Give the fit's own subjects, or any others, even with one visit.

    If ``open_ended``, the covariates at each last visit count too. One that is missing there is
    carried forward from the visit before. A loaded fit has no ids, and ``new`` tells it whether
    these subjects were fitted. Only a forecast insists on knowing.
    """
    require_fit(fit)
    fit._require_followable()
    terms, sample = fit._effects.terms, fit._sample
    if visits is None:
        (panel, design), fitted = data_of(fit), True
    else:
        panel = build_panel(visits, fit.model, fit._first_state, lone=True)
        _require_same_layout(panel, fit)
        if panel.estimates_first and fit._first_state == "known":
            raise DataError(
                "This fit takes each first state as known. Give it at every first visit."
            )
        given = len(panel.ids)
        dropping = "missing_covariate" in sample.counts
        panel, design = _complete_cases(fit, panel, "drop" if dropping else "refuse")
        for note in panel.notes if len(panel.ids) < given else ():
            if "missing covariate" in note:
                warn(note, DataWarning)
        followed = ~(panel.first & panel.last)[panel.first]
        same = [panel, panel.select(followed)] if not followed.all() else [panel]
        same = [one for one in same if fingerprint_of(one) == sample.fingerprint]
        if fitted := bool(same):
            _require_same_groups(fit, same[0])
            panel = replace(panel, usual_range=sample.span)
        else:
            _require_usable(fit, panel, open_ended)
    centres = (
        None if fitted else priors_of_centres(fit, panel, cast(Design, design), new, open_ended)
    )
    if open_ended:
        panel = replace(panel, open_ended=True, covariates=_carried_forward(panel, terms))
        design = None if terms is None else rebuild_design(panel, terms, "refuse")[1]
    return Subjects(panel, design, fitted, centres)


def by_stratum(fit: Fit, subjects: Subjects) -> Iterator[tuple[Fit, Subjects, Bools]]:
    """Yield the fit and the subjects of each stratum that has any, and their marks among all."""
    if fit._strata is None:
        yield fit, subjects, np.ones(len(subjects.panel.ids), bool)
        return
    for number, members, panel, design in fit._strata.split(subjects.panel, subjects.design):
        yield cast(Fit, fit._each[number]), subjects._replace(panel=panel, design=design), members


def _complete_cases(fit: Fit, panel: Panel, missing: str) -> tuple[Panel, Any]:
    """Give the subjects who have all that the fit reads, and their design if it has terms."""
    panel = replace(panel, beginning=fit._process.beginning)
    if fit._strata is not None:
        panel = Strata.complete_cases(panel, fit._strata.column, missing)
    if (effect := fit._process.random_effect) is not None:
        panel = effect.complete_cases(panel, missing)
    terms = fit._effects.terms
    return (panel, None) if terms is None else rebuild_design(panel, terms, missing)


def _require_same_groups(fit: Fit, panel: Panel) -> None:
    if (effect := fit._process.random_effect) is not None:
        effect.require_same_groups(panel)
    if fit._strata is not None:
        found = [fingerprint_of(stratum.panel) for stratum in fit._strata.split(panel, None)]
        if found != [stratum._sample.fingerprint for stratum in fit._each]:
            raise DataError(
                "These subjects are in other strata than were fitted. Pass the same data."
            )


def _require_usable(fit: Fit, panel: Panel, only_future: bool) -> None:
    """Refuse new subjects of whom some part of the model needs to know more."""
    process = fit._process
    remembered = np.ones(len(panel.ids), dtype=bool)
    if only_future and len(process.having(Latent)) == 1:
        # The future of someone who is seen in a state that is not split starts afresh there.
        afresh = panel.states @ np.bincount(process.space.reported) == 1
        afresh &= panel.exact | ~panel.states[:, process.clocked].any(axis=1)
        remembered = np.bincount(panel.subject, afresh) == 0
    for part, _ in process.having(Contributor):
        part.require_subjects(panel, fit._sample.common_start, remembered)


def _carried_forward(panel: Panel, terms: Terms | None) -> pd.DataFrame:
    table = panel.covariates.copy(deep=False)
    for name in [] if terms is None else terms.for_curves:
        lacking = pd.isna(variable(panel, name)) & panel.last & ~panel.first
        column = column_of(panel, name)
        table[column.name] = column.take(np.arange(len(table)) - lacking).array
    return table


def _require_same_layout(panel: Panel, fit: Fit) -> None:
    if panel.model != fit.model:
        raise DataError(
            "These visits come in a layout that times more moves exactly than the data that were "
            "fitted. Read them in the same layout."
        )
