"""Multi-state models for panel data, with a certified non-parametric estimate.

Names load on first use, so that importing the package costs next to nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxmsm.errors import ConvergenceWarning, DataError, DataWarning, ModelError

if TYPE_CHECKING:
    from jaxmsm import core, datasets, plots, simulation
    from jaxmsm.disk_cache import cache_compilations
    from jaxmsm.estimators.cox import fit_cox
    from jaxmsm.estimators.custom import fit_custom, prepare_continuous
    from jaxmsm.estimators.loading import load
    from jaxmsm.estimators.nonparametric import fit
    from jaxmsm.estimators.parametric import fit_parametric
    from jaxmsm.estimators.piecewise import fit_piecewise
    from jaxmsm.estimators.smooth import fit_smooth
    from jaxmsm.inference.bootstrap import bootstrap
    from jaxmsm.inference.decoding import decode
    from jaxmsm.inference.density import log_density
    from jaxmsm.inference.deriving import derive
    from jaxmsm.inference.forecasts import forecast, log_likelihoods
    from jaxmsm.inference.goodness import goodness_of_fit
    from jaxmsm.inference.imputation import impute
    from jaxmsm.inference.influence import influence
    from jaxmsm.inference.likelihood_ratio import likelihood_ratio_test
    from jaxmsm.inference.markov import markov_test
    from jaxmsm.inference.pearson import pearson_test
    from jaxmsm.inference.pooling import pool
    from jaxmsm.inference.prevalence import prevalence
    from jaxmsm.inference.proportional import proportional_test
    from jaxmsm.inference.uniqueness import uniqueness
    from jaxmsm.inference.validation import validate
    from jaxmsm.inference.wald import visit_test, wald_test
    from jaxmsm.layouts.visits import Visits
    from jaxmsm.model import Model
    from jaxmsm.model.distributions import Distribution
    from jaxmsm.nonparametric.grid import prepare
    from jaxmsm.report import write_report
    from jaxmsm.results.contrast import contrast
    from jaxmsm.simulation import simulate

__version__ = "0.4.0"

__all__ = [
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "Distribution",
    "Model",
    "ModelError",
    "Visits",
    "bootstrap",
    "cache_compilations",
    "contrast",
    "core",
    "datasets",
    "decode",
    "derive",
    "fit",
    "fit_cox",
    "fit_custom",
    "fit_parametric",
    "fit_piecewise",
    "fit_smooth",
    "forecast",
    "goodness_of_fit",
    "impute",
    "influence",
    "likelihood_ratio_test",
    "load",
    "log_density",
    "log_likelihoods",
    "markov_test",
    "pearson_test",
    "plots",
    "pool",
    "prepare",
    "prepare_continuous",
    "prevalence",
    "proportional_test",
    "simulate",
    "simulation",
    "uniqueness",
    "validate",
    "visit_test",
    "wald_test",
    "write_report",
]

_MODULES = {"core", "datasets", "plots", "results", "simulation"}
_HOMES = {
    "Distribution": "model.distributions",
    "Model": "model",
    "Visits": "layouts.visits",
    "bootstrap": "inference.bootstrap",
    "cache_compilations": "disk_cache",
    "contrast": "results.contrast",
    "decode": "inference.decoding",
    "derive": "inference.deriving",
    "fit": "estimators.nonparametric",
    "fit_cox": "estimators.cox",
    "fit_custom": "estimators.custom",
    "fit_parametric": "estimators.parametric",
    "fit_piecewise": "estimators.piecewise",
    "fit_smooth": "estimators.smooth",
    "forecast": "inference.forecasts",
    "goodness_of_fit": "inference.goodness",
    "impute": "inference.imputation",
    "influence": "inference.influence",
    "likelihood_ratio_test": "inference.likelihood_ratio",
    "load": "estimators.loading",
    "log_density": "inference.density",
    "log_likelihoods": "inference.forecasts",
    "markov_test": "inference.markov",
    "pearson_test": "inference.pearson",
    "pool": "inference.pooling",
    "prepare": "nonparametric.grid",
    "prepare_continuous": "estimators.custom",
    "prevalence": "inference.prevalence",
    "proportional_test": "inference.proportional",
    "simulate": "simulation",
    "uniqueness": "inference.uniqueness",
    "validate": "inference.validation",
    "visit_test": "inference.wald",
    "wald_test": "inference.wald",
    "write_report": "report",
}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"jaxmsm.{name}")
    if name in _HOMES:
        return getattr(import_module(f"jaxmsm.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'jaxmsm' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
