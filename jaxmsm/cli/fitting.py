"""``jaxmsm fit``: check everything that is quick to check, then fit, write and print."""

import inspect
import json
import math
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

import jaxmsm
from jaxmsm.cli import output
from jaxmsm.cli.inputs import Flags, as_typed, read_model, read_visits
from jaxmsm.cli.process import keep_compiled_kernels
from jaxmsm.data.building import build_panel
from jaxmsm.flags import as_flags

if TYPE_CHECKING:
    from jaxmsm.cli.answers import Answer
    from jaxmsm.results.presenting import Presentation

# What any fit may write. The parts of its model may add tables.
FILES = (
    "summary.json",
    "jumps.csv",
    "intensities.csv",
    "parameters.csv",
    "estimates.csv",
    "cumulative_intensities.csv",
    "transition_probabilities.csv",
    "coefficients.csv",
    "effects.csv",
    "prevalence.csv",
    "pearson_test.csv",
    "decoded.csv",
    "groups.csv",
    "life_expectancy.csv",
    "entry_probabilities.csv",
    "markov_test.csv",
    "proportional_test.csv",
    "profile_intervals.csv",
    "wald_tests.csv",
    "fit.jaxmsm",
    "report.html",
)
_ONLY_WITH = {
    "jobs": "bootstrap",
    "normal_draws": "bootstrap",
    "horizon": "life_expectancy",
    "discount": "life_expectancy",
}


def run(options: Flags) -> bool:
    """Do the whole job, and tell whether the fit converged."""
    options = as_typed(options)
    options = options | {"by": options["by"] or options["strata"]}
    for name, needed in _ONLY_WITH.items():
        if options[name] is not None and options[name] is not False and options[needed] is None:
            raise ValueError(f"--{name} applies only with --{needed}.".replace("_", "-"))
    if options["jobs"] == 0:
        raise ValueError("--jobs is a number of processes, or -1 for one on each core, and not 0.")
    model = read_model(options)
    folder: Path = options["out"].expanduser()
    data, stale = options["file"].expanduser(), _earlier_files(folder)
    output.check_writable(folder, [*FILES, *stale], spare=data)
    if options["changes"]:
        output.check_writable(folder, [*FILES, *stale], spare=options["changes"].expanduser())
    records = read_visits(options)
    # Bad data are refused here, before the seconds that JAX takes to load.
    panel = build_panel(
        records, model, options["first_state"] or ("estimate" if options["began"] else None)
    )

    from jaxmsm.cli import answers
    from jaxmsm.cli.choosing import choose
    from jaxmsm.results.presenting import Presentation
    from jaxmsm.results.summary import summary_of

    estimator, settings = choose(options, model)
    answers.check(
        options, panel, continuous="first_state" in inspect.signature(estimator).parameters
    )
    keep_compiled_kernels()
    fit = estimator(records, model, **settings)
    if options["bootstrap"] is not None:
        seed, jobs = options["seed"] or 0, options["jobs"]
        fit = jaxmsm.bootstrap(
            fit,
            options["bootstrap"],
            seed=seed,
            n_jobs=jobs,
            method="normal" if options["normal_draws"] else "resample",
        )
    shown = Presentation.of(fit, options["level"])
    asked = list(answers.gather(shown, options))
    with output.staged(folder, stale) as draft:
        names = _write(shown, draft, options, asked)
        output.check_writable(folder, names, spare=data)
    print(f"{summary_of(shown.fit, as_flags)}\n\nWrote {', '.join(names)} to {folder}.")
    return bool(fit.converged)


def _write(shown: "Presentation", folder: Path, options: Flags, asked: list["Answer"]) -> list[str]:
    """Write the files that this kind of fit has, and give their names."""
    from jaxmsm.cli.answers import for_the_page

    fit, subject = shown.fit, shown.subject
    tables, keys = shown.exports(options["decode"])
    if not shown.stratum:  # A fit with strata exports these for each of them.
        tables["cumulative_intensities"] = subject.cumulative_intensities()
        if not shown.ageing:
            tables["transition_probabilities"] = subject.transition_probabilities(start=shown.start)
    if len(coefficients := fit.coefficients()):
        tables["coefficients"] = coefficients
    if shown.curved:
        tables["effects"] = pd.concat(map(fit.effect, shown.curved), ignore_index=True)
    if options["decode"]:
        tables["decoded"] = jaxmsm.decode(fit)
    tables |= {answer.name: answer.table for answer in asked}
    for name, table in tables.items():
        output.write_csv(table, folder / f"{name}.csv")
    fit.save(folder / "fit.jaxmsm")
    shown_too = {one.caption: for_the_page(one.table, options["by"]) for one in asked}
    jaxmsm.write_report(fit, folder / "report.html", tables=shown_too)
    names = ["summary.json", *(f"{name}.csv" for name in tables), "fit.jaxmsm", "report.html"]
    text = json.dumps(_summary(shown, keys) | {"files": names}, indent=2, allow_nan=False)
    (folder / "summary.json").write_text(text + "\n", encoding="utf-8")
    return names


def _summary(shown: "Presentation", keys: dict[str, Any]) -> dict[str, Any]:
    fit = shown.fit
    summary = {
        "log_likelihood": _number(fit.log_likelihood),
        "converged": bool(fit.converged),
        "n_iter": int(fit.n_iter),
        "n_subjects": int(fit.n_subjects),
        "n_visits": int(fit.n_visits),
        "kkt_max_violation": _number(fit.history["kkt_violation"].iloc[-1]),
        **{name: _number(x) if isinstance(x, float) else x for name, x in keys.items()},
        "method": fit.method,
        "model": fit.model.to_dict(),
        "unit": fit.unit,
        "level": shown.level,
        "start": shown.start,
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
        summary = json.loads((folder / "summary.json").read_bytes())
        # Another program's summary may list files too.
        ours = "kkt_max_violation" in summary
        return [
            x for x in summary["files"] if x in FILES or (ours and re.fullmatch(r"\w+\.csv", x))
        ]
    except (OSError, ValueError, LookupError, TypeError):
        return []
