"""``jaxmsm fit``: check everything that is quick to check, then fit, write and print."""

import json
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jaxmsm
from jaxmsm.cli import output
from jaxmsm.cli.inputs import Options, as_typed, read_model, read_visits
from jaxmsm.cli.process import keep_compiled_kernels
from jaxmsm.data.panel import build_panel
from jaxmsm.flags import as_flags
from jaxmsm.model.labels import listed, quoted, suggestion

if TYPE_CHECKING:
    from jaxmsm.results import Fit

METHODS = ("npmle", "piecewise", "multinomial", "poisson", "canonical", "multinoulli")
FILES = (
    "summary.json",
    "jumps.csv",
    "intensities.csv",
    "cumulative_intensities.csv",
    "transition_probabilities.csv",
    "coefficients.csv",
    "fit.jaxmsm",
    "report.html",
)
_NONPARAMETRIC = ("tol", "max_iter", "starts", "substeps", "share_knots", "seed")
_APPLY = {
    "fit": ("method", "criterion", *_NONPARAMETRIC),
    "fit_cox": ("covariates", "missing", *_NONPARAMETRIC),
    "fit_piecewise": ("cuts", "covariates", "missing", "tol", "max_iter"),
}


def run(options: Options) -> bool:
    """Do the whole job, and tell whether the fit converged."""
    options = as_typed(options)
    estimator, settings = _choose(options)
    model = read_model(options)
    if estimator != "fit_piecewise":
        model.require_no_loops()
    folder: Path = options["out"].expanduser()
    output.check_writable(folder, FILES, spare=options["file"].expanduser())
    records = read_visits(options)
    # Bad data are refused here, before the seconds that JAX takes to load.
    build_panel(records, model)

    keep_compiled_kernels()
    fit = getattr(jaxmsm, estimator)(records, model, **settings)
    if options["bootstrap"] is not None:
        seed, jobs = options["seed"] or 0, options["jobs"]
        fit = jaxmsm.bootstrap(fit, options["bootstrap"], seed=seed, n_jobs=jobs)
    with output.staged(folder, stale=_earlier_files(folder)) as draft:
        names = _write(fit, draft)
    print(f"{fit._summary(as_flags)}\n\nWrote {', '.join(names)} to {folder}.")
    return bool(fit.converged)


def _choose(options: Options) -> tuple[str, Options]:
    """Give the estimator's name and its settings, and refuse any option that it would ignore."""
    if options["jobs"] is not None and options["bootstrap"] is None:
        raise ValueError("--jobs applies only with --bootstrap.")
    if options["jobs"] == 0:
        raise ValueError("--jobs is a number of processes, or -1 for one on each core, and not 0.")
    given = {name: options[name] for names in _APPLY.values() for name in names}
    given = {name: value for name, value in given.items() if value is not None}
    method = given.pop("method", "piecewise" if "cuts" in given else "npmle")
    if method not in METHODS:
        raise ValueError(
            f"--method is one of {listed(METHODS)}, and not {quoted(method)}."
            + suggestion(method, METHODS)
        )
    if method == "piecewise":
        estimator, context = "fit_piecewise", "--method piecewise"
        if options["bootstrap"] is not None:
            given.pop("seed", None)
    elif "covariates" in given and method == "npmle":
        estimator, context = "fit_cox", "a fit with --covariates"
    else:
        estimator, context = "fit", f"--method {method}"
        given["method"] = method
    for name in given:
        if name not in _APPLY[estimator] and name != "missing":
            raise ValueError(f"--{name.replace('_', '-')} does not apply to {context}.")
    if "share_knots" in given:
        typed = given["share_knots"].strip().lower()
        given["share_knots"] = (
            None if typed == "none" else int(typed) if typed.isdecimal() else typed
        )
    if "cuts" in given:
        try:
            given["cuts"] = [float(cut) for cut in given["cuts"].split(",") if cut.strip()]
        except ValueError:
            raise ValueError(
                f"--cuts takes numbers such as 6,8,10, not {quoted(given['cuts'])}."
            ) from None
    return estimator, given


def _write(fit: "Fit", folder: Path) -> list[str]:
    """Write the files that this kind of fit has, and give their names."""
    subject = fit.predict()
    own = "intensities" if fit.method == "piecewise" else "jumps"
    tables = {
        own: getattr(fit, own)(),
        "cumulative_intensities": subject.cumulative_intensities(),
        "transition_probabilities": subject.transition_probabilities(),
    }
    if len(coefficients := fit.coefficients()):
        tables["coefficients"] = coefficients
    for name, table in tables.items():
        output.write_csv(table, folder / f"{name}.csv")
    fit.save(folder / "fit.jaxmsm")
    jaxmsm.write_report(fit, folder / "report.html")
    names = ["summary.json", *(f"{name}.csv" for name in tables), "fit.jaxmsm", "report.html"]
    text = json.dumps(_summary(fit) | {"files": names}, indent=2, allow_nan=False)
    (folder / "summary.json").write_text(text + "\n", encoding="utf-8")
    return names


def _summary(fit: Any) -> dict[str, Any]:
    piecewise = fit.method == "piecewise"
    violation = fit.history["kkt_violation"].iloc[-1] if piecewise else fit.kkt.max_violation
    summary = {
        "log_likelihood": _number(fit.log_likelihood),
        "converged": bool(fit.converged),
        "n_iter": int(fit.n_iter),
        "n_subjects": int(fit.n_subjects),
        "n_visits": int(fit.n_visits),
        "kkt_max_violation": _number(violation),
        **({"aic": _number(fit.aic)} if piecewise else {"kkt_satisfied": bool(fit.kkt.satisfied)}),
        "method": fit.method,
        "model": fit.model.to_dict(),
        "unit": fit.unit,
        "counts": fit.counts,
        "notes": list(map(as_flags, fit.notes)),
        "warnings": list(map(as_flags, fit.warnings)),
        "version": jaxmsm.__version__,
    }
    if fit.replicates is not None:
        converged = fit.replicates.converged
        summary["bootstrap"] = {"replicates": len(converged), "converged": int(converged.sum())}
    return summary


def _number(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def _earlier_files(folder: Path) -> list[str]:
    """Give the files that an earlier fit says it wrote here. Any others are the user's own."""
    try:
        written = json.loads((folder / "summary.json").read_bytes())["files"]
        return [name for name in FILES if name in written]
    except (OSError, ValueError, LookupError, TypeError):
        return []
