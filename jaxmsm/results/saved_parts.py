"""What a saved fit in continuous time holds, and how files of earlier versions are read.

Version 3 holds a list of parts and one vector of their values. Versions 1 and 2 held the family of
intensities, the coefficients and the chances of records apart, and a piecewise fit's rates and
their covariance in a form of its own.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from jaxmsm.fitting.covariance import Covariance
from jaxmsm.fitting.fast_rates import Limit
from jaxmsm.fitting.sandwich import root
from jaxmsm.model import Model
from jaxmsm.prediction.curves import RiskSets
from jaxmsm.process.constraints import Constraints
from jaxmsm.process.part import ZERO, Saved, is_zero
from jaxmsm.process.process import Process
from jaxmsm.results.effects import Effects
from jaxmsm.results.maximum import Maximum
from jaxmsm.results.replicates import Estimate
from jaxmsm.storage.archive import Contents, Reader, require

_OF_LIMITS = ("vector", "direction", "loss")


def continuous_contents(maximum: Maximum, risk_sets: RiskSets) -> Contents:
    manifest: Saved = {
        "parts": maximum.process.to_list(),
        "constraints": maximum.constraints.to_dict(),
    }
    if maximum.optimism is not None:
        manifest["optimism"] = repr(float(maximum.optimism))
    groups = {
        "parameters": {"values": maximum.vector, "strengths": maximum.strengths},
        "curvature": maximum.covariance._asdict(),
        "risk_sets": vars(risk_sets),
    }
    if maximum.limits:
        groups["limits"] = {
            name: np.array([getattr(limit, name) for limit in maximum.limits])
            for name in _OF_LIMITS
        }
    if maximum.zero_costs is not None:
        manifest["zero_costs"] = True
        groups["zeros"] = {"costs": maximum.zero_costs}
    return Contents(manifest | {"limits": len(maximum.limits)}, groups)


def read_continuous(file: Reader, model: Model, effects: Effects) -> tuple[Maximum, RiskSets]:
    """Invert `continuous_contents`, or read the same from an earlier version."""
    saved, terms = file.manifest, effects.terms
    if terms is None:
        raise ValueError("it has no terms")
    parts = saved["parts"] if saved["version"] >= 3 else _earlier_parts(file, model, effects)
    # What an earlier release saved of a part may need the number of subjects to be understood.
    counted = [part | {"n_subjects": saved["sample"]["n_subjects"]} for part in parts]
    process = Process.from_list(counted, model, terms)
    require(parts[0]["kind"] == saved["kind"], "parts")
    size, count = len(process.start), int(saved.get("limits", 0))
    if saved["version"] < 3 and saved["kind"] == "piecewise":
        vector, covariance = _earlier_piecewise(file, process, effects)
        strengths = np.zeros(0)
    else:
        vector = file.array("parameters/values", None)
        strengths = file.amounts("parameters/strengths", None)
        if saved["version"] < 3 and "estimates_first" in saved:
            vector = np.append(vector, file.array("recording/logits", None))
        determined = file.array("curvature/determined", None, kind="b")
        covariance = Covariance(
            file.array("curvature/directions", size, len(determined)),
            determined,
            file.array("curvature/open", size, kind="b"),
            file.array("curvature/freedom", size),
            file.array("curvature/drift", size)
            if saved["version"] >= 3
            else _earlier_drift(process, vector, effects),
        )
    require(len(vector) == size and np.isfinite(vector).all(), "parameters")
    require(len(strengths) == len(process.ridge.strengths), "smoothing")
    limits: Iterable[Limit] = ()
    if count:
        shapes = zip(_OF_LIMITS, [(count, size), (count, size), (count,)], strict=True)
        limits = map(Limit, *(file.array(f"limits/{name}", *shape) for name, shape in shapes))
    constraints = Constraints.of(process, **saved.get("constraints", {}))
    optimism = None if saved.get("optimism") is None else float(saved["optimism"])
    times = file.times("risk_sets/times", 2)
    risk_sets = RiskSets(times, file.amounts("risk_sets/counts", len(times) - 1, len(model.states)))
    costs = file.amounts("zeros/costs", 2, size) if saved.get("zero_costs") else None
    found = vector, covariance, strengths, tuple(limits), optimism, costs
    return Maximum(constraints, *found), risk_sets


def _earlier_parts(file: Reader, model: Model, effects: Effects) -> list[Saved]:
    saved, family = file.manifest, file.manifest.get("family")
    if saved["kind"] == "piecewise":
        family = {"offsets": np.zeros(len(model.transitions)), "cuts": file.times("rates/cuts", 0)}
    parts = [{"kind": saved["kind"], **family}]  # type: ignore[dict-item]
    parts += [{"kind": "effects"}] * bool(len(effects.beta))
    parts += [{"kind": "misclassification"}] * bool(model.misclassification)
    if saved.get("estimates_first"):
        parts += [
            {"kind": "first state", "odds": file.amounts("recording/first", len(model.states))}
        ]
    return parts


def _earlier_drift(process: Process, vector: np.ndarray, effects: Effects) -> np.ndarray:
    """Version 2 kept only which coefficients ran off."""
    infinite = effects.marked("infinite")
    first = len(process.family.start)
    return vector * np.pad(infinite, (first, len(vector) - first - len(infinite)))


def _earlier_piecewise(
    file: Reader, process: Process, effects: Effects
) -> tuple[np.ndarray, Covariance]:
    """The file has rates by period, and a covariance of their logs with NaN where it is open."""
    size, shape = len(process.start), process.family.used.shape
    logits: ArrayLike = (
        file.array("recording/logits", None) if "estimates_first" in file.manifest else []
    )
    vector = np.concatenate([_logs(file.amounts("rates/values", *shape)), effects.beta, logits])
    count = shape[0] * shape[1]
    order = np.append(np.arange(count).reshape(shape).T, np.arange(count, size))
    matrix = file.array("rates/covariance", size, size)[np.ix_(order, order)]
    drift = file.array("rates/drift", size)[order]
    open_ = np.isnan(np.diag(matrix))
    errors = root(np.nan_to_num(matrix)) * (np.diag(matrix) > 0)[:, None]
    flat = [*np.eye(size)[open_], *([drift / np.abs(drift).max()] if drift.any() else [])]
    directions = np.column_stack([errors, *flat])
    determined = np.arange(directions.shape[1]) < size
    return vector, Covariance(directions, determined, open_ | is_zero(vector), np.ones(size), drift)


def _logs(rates: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.where(rates > 0, np.log(rates), ZERO).T.ravel()


def earlier_piecewise_replicate(estimate: Estimate) -> Estimate:
    """Versions 1 and 2 held a replicate's rates by period."""
    values = _logs(estimate.values)[None]
    return replace(estimate, rows=np.arange(1), values=values, stays=np.zeros((1, 0)))
