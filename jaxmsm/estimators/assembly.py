"""From a solver's solution to the fields that every fit has."""

from collections.abc import Mapping
from typing import Any

from jaxmsm.data.panel import Panel
from jaxmsm.design.matrix import Design
from jaxmsm.errors import DataWarning, warn
from jaxmsm.fitting.loop import Solution
from jaxmsm.fitting.runtime import device_name
from jaxmsm.results.effects import Effects
from jaxmsm.results.sample import describe


def common_fields(
    panel: Panel,
    solution: Solution,
    options: Mapping[str, Any],
    design: Design | None = None,
    effects: Effects | None = None,
    whole: bool = True,
) -> dict[str, Any]:
    """Give the arguments of `Fit`. ``options`` must name the ``method``.

    If the panel is not the ``whole`` study, its clusters say nothing of the effects.
    """
    sample = describe(panel, design)
    effects = effects or Effects.none()
    warnings = []
    if design is not None and whole:
        effects = effects.with_clusters_checked(panel, design)
    if whole and (names := effects.named(panel.model, "few clusters")):
        units = "subjects" if panel.cluster is None else "clusters"
        warnings.append(
            f"Too few {units} carry {names}. A robust standard error compares {units}, so here it "
            "would be far too small, and there is none, nor an interval for a prediction that "
            "depends on it. Merge categories, or leave the term out."
        )
        warn(warnings[0], DataWarning)
    return {
        "model": panel.model,
        "log_likelihood": float(solution.log_likelihoods[-1]),
        "converged": solution.converged,
        "n_iter": solution.n_iter,
        "options": dict(options),
        "device": device_name(),
        "_sample": sample,
        "_effects": effects,
        "_history": solution.history,
        "_warnings": (*sample.cautions(), *warnings),
        "_panel": panel,
        "_design": design,
    }
