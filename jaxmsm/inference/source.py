"""The data behind a fit, which a live fit keeps and a loaded one must be given."""

from typing import Any

from jaxmsm.data.building import build_panel
from jaxmsm.data.panel import Panel
from jaxmsm.design.matrix import Design, rebuild_design
from jaxmsm.errors import DataError
from jaxmsm.results.fit import Fit


def require_fit(fit: Any) -> None:
    """Refuse anything but the result of an estimator."""
    if not isinstance(fit, Fit):
        raise TypeError(
            f"Expected the result of an estimator such as fit, not a {type(fit).__name__}."
        )


def data_of(fit: Fit, visits: Any = None) -> tuple[Panel, Design | None]:
    """Give the fit's own data, or `visits` once they are shown to be the same."""
    require_fit(fit)
    if visits is None:
        if fit._panel is None:
            raise DataError(
                "A loaded fit holds no data. Pass the ones it was fitted to as visits=."
            )
        return fit._panel, fit._design
    panel, design, sample = build_panel(visits, fit.model, fit._first_state), None, fit._sample
    if fit._effects.terms is not None:
        panel, design = rebuild_design(panel, fit._effects.terms)
    if panel.fingerprint() != sample.fingerprint:
        raise DataError(
            f"These visits ({len(panel.weights):,} subjects, {len(panel.time):,} visits) differ "
            f"from the data that were fitted ({sample.n_subjects:,} subjects, {sample.n_visits:,} "
            "visits) in their subjects, times, states, weights or clusters. Pass the same data, "
            "with the same columns declared."
        )
    if sample.weight_type is not None and panel.sampling != (sample.weight_type == "sampling"):
        raise DataError(f'The fit had weight_type="{sample.weight_type}". Pass the same.')
    if panel.model != fit.model:
        raise DataError(
            "These visits come in a layout that times more moves exactly than the data that were "
            "fitted. Read them in the same layout."
        )
    if design is not None and design.fingerprint() != sample.covariate_fingerprint:
        raise DataError(
            "These visits have other covariate values than the data that were fitted. "
            "Pass the same data."
        )
    return panel, design
