"""From a solver's solution to the fields that every fit has."""

from collections.abc import Mapping
from typing import Any

from jaxmsm.data.panel import Panel
from jaxmsm.design.matrix import Design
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
) -> dict[str, Any]:
    """Give the arguments of `Fit`. ``options`` must name the ``method``."""
    sample = describe(panel, design)
    return {
        "model": panel.model,
        "log_likelihood": float(solution.log_likelihoods[-1]),
        "converged": solution.converged,
        "n_iter": solution.n_iter,
        "options": dict(options),
        "device": device_name(),
        "_sample": sample,
        "_effects": effects or Effects.none(),
        "_history": solution.history,
        "_warnings": (*panel.warnings, *sample.cautions()),
        "_panel": panel,
        "_design": design,
    }
