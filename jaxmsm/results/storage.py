"""Save and load fits. docs/saving.md describes the format."""

import os
from dataclasses import asdict
from importlib import metadata
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from jaxmsm.data.design import Terms
from jaxmsm.data.origins import Tie
from jaxmsm.model import Model
from jaxmsm.results import archive
from jaxmsm.results.certificate import Bins
from jaxmsm.results.curves import RiskSets
from jaxmsm.results.effects import Effects
from jaxmsm.results.fit import Fit
from jaxmsm.results.nonparametric import CoxFit, NonparametricFit
from jaxmsm.results.piecewise import PiecewiseFit, Rates
from jaxmsm.results.replicates import Draws, Estimate
from jaxmsm.results.sample import Sample
from jaxmsm.results.ties import TiedOrigins

_KINDS: dict[str, type[Fit]] = {
    "nonparametric": NonparametricFit,
    "cox": CoxFit,
    "piecewise": PiecewiseFit,
}
_HISTORY = {"iteration": "i", "log_likelihood": "f", "kkt_violation": "f"}
_STARTS = {"log_likelihood": "f", "converged": "b", "n_iter": "i", "kkt_violation": "f"}


def save(fit: Fit, path: str | os.PathLike[str]) -> None:
    """Write a fit atomically, with no pickle and no subject's rows."""
    effects, draws = fit._effects, fit._draws
    manifest = {
        "written_by": _version(),
        "kind": next(kind for kind, cls in _KINDS.items() if type(fit) is cls),
        "model": fit.model.to_dict(),
        "log_likelihood": fit.log_likelihood,
        "converged": fit.converged,
        "n_iter": fit.n_iter,
        "options": fit.options,
        "device": fit.device,
        "warnings": fit._warnings,
        "sample": asdict(fit._sample),
        "terms": None if effects.terms is None else effects.terms.to_dict(),
        "status": effects.status,
        "level": None if draws is None else draws.level,
    }
    groups: dict[str, dict[str, np.ndarray]] = {
        "history": fit._history,
        "effects": {name: getattr(effects, name) for name in ("beta", "covariance", "score")},
    }
    if isinstance(fit, NonparametricFit):
        manifest["max_violation"] = fit._max_violation
        groups |= {"bins": vars(fit._bins), "starts": fit._starts}
        manifest["ties"] = [tie._asdict() for tie in fit._ties]
        manifest["expected_moves"] = fit._expected_moves
        if fit._tied is not None:
            groups["tied"] = {name: a for name, a in vars(fit._tied).items() if name != "ties"}
    elif isinstance(fit, PiecewiseFit):
        groups |= {"rates": vars(fit._rates), "risk_sets": vars(fit._risk_sets)}
    if draws is not None:
        each = draws.estimates
        groups["replicates"] = {
            "converged": draws.converged,
            "offsets": np.cumsum([0, *(len(estimate.rows) for estimate in each)]),
            "rows": np.concatenate([estimate.rows for estimate in each]),
            "values": np.concatenate([estimate.values for estimate in each]),
            "stays": np.concatenate([estimate.stays for estimate in each]),
            "beta": draws.beta,
            "initial": np.stack([estimate.initial for estimate in each]),
        }
    arrays = {f"{g}/{name}": np.asarray(a) for g in groups for name, a in groups[g].items()}
    archive.write(Path(path).expanduser(), manifest, arrays)


def load(path: str | os.PathLike[str], *, max_bytes: int = 2**32) -> Fit:
    """Read a fit that `save` wrote. Nothing in the file is run.

    Parameters
    ----------
    path : str or path
    max_bytes : int
        Refuse a file that would unpack to more than this.

    Returns
    -------
    Fit
        With the tables of the saved fit. It has no data, so the functions that need them take
        `visits=`.

    Raises
    ------
    DataError
        If the file is truncated, damaged, too large, or from a newer version of the format.
    """
    with archive.reading(Path(path).expanduser(), max_bytes) as file:
        saved = file.manifest
        model, cls = Model.from_dict(saved["model"]), _KINDS[saved["kind"]]
        effects = _effects(file, model)
        if cls is PiecewiseFit:
            own = _piecewise(file, model, len(effects.beta))
            rows, stays = len(own["_rates"].values), 0
        else:
            own = _nonparametric(file, model)
            rows, stays = own["_bins"].stays.shape
        fit = cls(
            model=model,
            log_likelihood=float(saved["log_likelihood"]),
            converged=bool(saved["converged"]),
            n_iter=int(saved["n_iter"]),
            options=dict(saved["options"]),
            device=str(saved["device"]),
            _sample=_sample(saved["sample"], model),
            _effects=effects,
            _history=_columns(file, "history", _HISTORY),
            _warnings=tuple(map(str, saved["warnings"])),
            _draws=None if saved["level"] is None else _draws(file, model, effects, rows, stays),
            **own,
        )
        # Parts that are each well formed and do not belong together fail here, as damage.
        fit.summary()
        return fit


def _version() -> str:
    try:
        return f"jaxmsm {metadata.version('jaxmsm')}"
    except metadata.PackageNotFoundError:
        return "jaxmsm"


def _columns(file: archive.Reader, group: str, kinds: dict[str, str]) -> dict[str, np.ndarray]:
    columns = {name: file.array(f"{group}/{name}", None, kind=k) for name, k in kinds.items()}
    _require(len({len(column) for column in columns.values()}) == 1, group)
    return columns


def _require(holds: Any, part: str) -> None:
    if not holds:
        raise ValueError(f"its {part} cannot be right")


def _grid(file: archive.Reader, name: str, least: int) -> np.ndarray:
    times = file.array(name, None)
    _require(len(times) >= least and np.isfinite(times).all() and (np.diff(times) >= 0).all(), name)
    return times


def _amounts(file: archive.Reader, name: str, *shape: int | None) -> np.ndarray:
    values = file.array(name, *shape)
    _require((np.isfinite(values) & (values >= 0)).all(), name)
    return values


def _sample(saved: dict[str, Any], model: Model) -> Sample:
    _require(len(saved["initial"]) == len(saved["seen"]) == len(model.states), "sample")
    _require(saved["origin"] < saved["end"], "follow-up")
    return Sample(
        n_subjects=int(saved["n_subjects"]),
        n_visits=int(saved["n_visits"]),
        total_weight=float(saved["total_weight"]),
        origin=float(saved["origin"]),
        end=float(saved["end"]),
        unit=None if saved["unit"] is None else str(saved["unit"]),
        initial=tuple(map(float, saved["initial"])),
        seen=tuple(map(int, saved["seen"])),
        notes=tuple(map(str, saved["notes"])),
        counts={str(name): int(count) for name, count in saved["counts"].items()},
        fingerprint=str(saved["fingerprint"]),
        covariate_fingerprint=saved["covariate_fingerprint"],
        mixed_entry=bool(saved.get("mixed_entry", False)),
    )


def _effects(file: archive.Reader, model: Model) -> Effects:
    saved = file.manifest
    terms = None if saved["terms"] is None else Terms.from_dict(saved["terms"])
    count = 0 if terms is None else terms.n_coefficients
    _require(len(saved["status"]) == count, "coefficients")
    _require(terms is None or terms.slots.shape[1] == len(model.transitions), "terms")
    return Effects(
        terms,
        file.array("effects/beta", count),
        file.array("effects/covariance", count, count),
        file.array("effects/score", count),
        tuple(map(str, saved["status"])),
    )


def _nonparametric(file: archive.Reader, model: Model) -> dict[str, Any]:
    times = _grid(file, "bins/times", 2)
    by_move, by_state = ((len(times) - 1, len(axis)) for axis in (model.transitions, model.states))
    bins = Bins(
        times,
        _amounts(file, "bins/jumps", *by_move),
        file.array("bins/stays", *by_state),
        file.array("bins/jump_gradient", *by_move),
        file.array("bins/stay_gradient", *by_state),
        file.array("bins/at_risk", *by_state),
    )
    return {
        "_bins": bins,
        "_max_violation": float(file.manifest["max_violation"]),
        "_starts": _columns(file, "starts", _STARTS),
        "_tied": _tied(file, model, bins),
        "_expected_moves": _expected_moves(file.manifest, bins),
    }


def _expected_moves(saved: dict[str, Any], bins: Bins) -> np.ndarray | None:
    if saved["version"] == 1:  # Without covariates, they are the jumps times their gradients.
        return None if saved["status"] else np.einsum("kt,kt->t", bins.jumps, bins.jump_gradient)
    if saved["expected_moves"] is None:
        return None
    return np.array(saved["expected_moves"], float).reshape(bins.jumps.shape[1])


def _tied(file: archive.Reader, model: Model, bins: Bins) -> TiedOrigins | None:
    ties = tuple(
        Tie(tuple(map(int, tie["transitions"])), tuple(map(float, tie["knots"])))
        for tie in file.manifest.get("ties", ())
    )
    for transitions, knots in ties:
        _require(len(transitions) > 1 and np.ptp(model.targets[list(transitions)]) == 0, "ties")
        _require(knots and np.isfinite(knots).all() and (np.diff(knots) > 0).all(), "knots")
    if not ties:
        return None
    return TiedOrigins(
        ties,
        _amounts(file, "tied/levels", None),
        _amounts(file, "tied/shares", sum(len(tie.transitions) * len(tie.knots) for tie in ties)),
        file.array("tied/jump_violation", *bins.jumps.shape),
        file.array("tied/stay_violation", *bins.stays.shape),
    )


def _piecewise(file: archive.Reader, model: Model, n_coefficients: int) -> dict[str, Any]:
    cuts, times = _grid(file, "rates/cuts", 0), _grid(file, "risk_sets/times", 2)
    values = _amounts(file, "rates/values", len(cuts) + 1, len(model.transitions))
    size = values.size + n_coefficients
    covariance = file.array("rates/covariance", size, size)
    counts = _amounts(file, "risk_sets/counts", len(times) - 1, len(model.states))
    return {
        "_rates": Rates(cuts, values, covariance, file.array("rates/drift", size)),
        "_risk_sets": RiskSets(times, counts),
    }


def _draws(
    file: archive.Reader, model: Model, effects: Effects, n_rows: int, n_stays: int
) -> Draws:
    converged = file.array("replicates/converged", None, kind="b")
    count, level = len(converged), float(file.manifest["level"])
    offsets = file.array("replicates/offsets", count + 1, kind="i")
    rows = file.array("replicates/rows", int(offsets[-1]), kind="i")
    _require(count >= 2 and 0 < level < 1 and ((rows >= 0) & (rows < n_rows)).all(), "replicates")
    _require(offsets[0] == 0 and (np.diff(offsets) >= 0).all(), "replicates")
    values = _amounts(file, "replicates/values", len(rows), len(model.transitions))
    stays = file.array("replicates/stays", len(rows), n_stays)
    beta = file.array("replicates/beta", count, len(effects.beta))
    initial = _amounts(file, "replicates/initial", count, len(model.states))
    estimates = (
        Estimate(rows[low:high], values[low:high], stays[low:high], beta[k], initial[k])
        for k, (low, high) in enumerate(pairwise(offsets))
    )
    return Draws(tuple(estimates), converged, level)
