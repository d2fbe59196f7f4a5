"""Check a user's function at its starting values, and move those if they are far off."""

import numpy as np
from scipy.optimize import least_squares

from jaxmsm.data.panel import Panel
from jaxmsm.data.periods import crude_counts
from jaxmsm.design.matrix import Design, sample_times
from jaxmsm.errors import ModelError
from jaxmsm.fitting.likelihood import Evaluation, Likelihood
from jaxmsm.fitting.mixture import likelihood_of
from jaxmsm.fitting.placement import as_placement
from jaxmsm.fitting.runtime import numerics
from jaxmsm.model.arguments import transition_name
from jaxmsm.model.labels import listed, quoted
from jaxmsm.process.custom import Custom
from jaxmsm.process.process import Process

_ROWS_MATCHED, _MOST_MATCHED = 500, 50


def _rows(panel: Panel, design: Design) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give a time within each interval between visits, the covariates then, and the visit."""
    visits = np.flatnonzero(~panel.last)
    return sample_times(panel)[visits], design.matrix[visits], visits


def require_numbers(panel: Panel, design: Design, family: Custom) -> None:
    """Refuse a function that reads out of range, or is NaN or infinite under observation."""
    times, columns, visits = _rows(panel, design)
    with numerics():
        family.require_indices_in_range(times, columns)
    values = family.log_intensities(family.start, times, columns)
    for row, transition in np.argwhere(~(values < np.inf))[:1]:
        arrow = transition_name(panel.model, transition)
        x = f" and x={columns[row].round(6).tolist()}" if columns.size else ""
        raise ModelError(
            f"log_intensities gives {'NaN' if np.isnan(values[row, transition]) else 'infinity'} "
            f"for {arrow} at the starting params, with time={times[row]:g}{x} (subject "
            f"{quoted(panel.ids[panel.subject[visits[row]]])}). Look for a log, root or division "
            "that is undefined there, or start from other values."
        )


def usable_start(
    panel: Panel, design: Design, family: Custom, keep: bool, devices: object
) -> tuple[Panel, Custom]:
    """Give the family with a start at which the objective and its gradient are finite.

    From intensities that are far off, as zeros often give, a search may end at a poor local
    maximum. So unless it is to ``keep`` a possible start, it tries the one nearest the crude rates.
    """
    penalty, crude = family.penalty, np.log(crude_counts(panel).rates)
    if penalty and not np.isfinite(
        penalty.value(family.start) + penalty.gradient(family.start).sum()
    ):
        raise ModelError(
            "penalty(params) or its gradient is not finite at the starting params. Look for a log, "
            "root or norm at zero, or start from other values."
        )
    process = Process.of(family, panel, design, {})
    likelihood = likelihood_of(panel, design, process, as_placement(devices))
    times, columns, _ = (x[:: len(x) // _ROWS_MATCHED + 1] for x in _rows(panel, design))

    def gaps(parameters: np.ndarray) -> np.ndarray:
        values = family.log_intensities(parameters, times, columns)
        return np.where(values == -np.inf, 0.0, values - crude).ravel()

    def objective(parameters: np.ndarray) -> float:
        return _at(likelihood, parameters).value - (penalty.value(parameters) if penalty else 0.0)

    at_start = objective(family.start)
    far = len(family.start) <= _MOST_MATCHED and np.mean(gaps(family.start) ** 2) > 1
    if at_start == -np.inf or (far and not keep):
        with np.errstate(all="ignore"):
            nearest = least_squares(gaps, family.start, x_scale="jac", max_nfev=30).x
        if objective(nearest) > at_start:
            note = (
                "The intensities at the starting params were far from the crude rates, so the "
                "search began where they are nearest."
            )
            panel, family = panel.with_notes(note), family.starting_at(nearest)
    _require_finite(panel, likelihood, family, crude)
    return panel, family


def _at(likelihood: Likelihood, parameters: np.ndarray) -> Evaluation:
    """Evaluate the function's parameters, with any other parts at their start."""
    return likelihood.at(np.append(parameters, likelihood.process.start[len(parameters) :]), False)


def _require_finite(
    panel: Panel, likelihood: Likelihood, family: Custom, crude: np.ndarray
) -> None:
    at = _at(likelihood, family.start)
    study = likelihood.study
    values = at.chain_values
    gradient = at.gradient
    if not np.isfinite(values).all():
        who = listed(panel.ids[np.unique(study.subject[~np.isfinite(values)[study.member]])], 5)
        raise ModelError(
            f"At the starting params, the likelihood is {'NaN' if np.isnan(values).any() else '0'} "
            f"for the subjects {who}. The function must be a number at every time of follow-up, "
            f"and allow the moves that were seen. The crude log rates: {crude.round(1).tolist()}."
        )
    if names := np.array(family.names)[~np.isfinite(gradient[: len(family.start)])].tolist():
        raise ModelError(
            f"The gradient of log_intensities is NaN in {listed(names, 5)} at the starting params. "
            "Look for a root or a power at zero, or a jnp.where whose other branch is undefined."
        )
