"""What each kind of fit answers for itself.

Summaries, saving, the bootstrap, tests, the report and the command ask a fit these questions, and
never which class it is. A new kind must answer those that raise, and may answer the others.
"""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import pandas as pd

from jaxmsm.model import Model
from jaxmsm.prediction.curves import Curves
from jaxmsm.prediction.uncertainty import Uncertainty
from jaxmsm.results.replicates import Estimate
from jaxmsm.results.summary import Sections
from jaxmsm.storage.archive import Contents, Reader

CurvesOf = Callable[[Estimate], Curves]


class Kind:
    # Its name in a saved file and in the table of estimators, and the heading of its summary.
    _kind: ClassVar[str]
    _title: ClassVar[str]
    # Fits of one family can be nested in each other.
    _family: ClassVar[str]
    # Whether an estimate's values may be negative.
    _signed: ClassVar[bool] = False

    converged: bool

    @property
    def _estimate(self) -> Estimate:
        """The fitted numbers, in the form that a bootstrap replicate has too."""
        raise NotImplementedError

    def _curves_of(self, estimate: Estimate, row: Any) -> Curves:
        """Give an estimate's curves for the subject with this row of the design matrix."""
        raise NotImplementedError

    def _wald_uncertainty(self, quick: CurvesOf, exact: CurvesOf) -> Uncertainty | None:
        """Give the errors of some curves without a bootstrap, if this kind has any.

        The ``quick`` curves change with the estimate as the ``exact`` ones do.
        """
        return None

    def _own_contents(self) -> Contents:
        """Give what a saved fit of this kind holds beyond what all do."""
        raise NotImplementedError

    @classmethod
    def _read_own(cls, file: Reader, model: Model, n_coefficients: int) -> dict[str, Any]:
        """Give this kind's own fields, from a file that has its `_own_contents`."""
        raise NotImplementedError

    def _with_code(self, code: Mapping[str, Any]) -> Self:
        """Give a loaded fit the functions that no file holds, named as `load`'s arguments are."""
        for name in code:
            raise ValueError(f"{name} applies only to a fit from fit_custom. Leave it out.")
        return self

    @property
    def _n_rows(self) -> int:
        """How many bins or periods an estimate can have values for."""
        return len(self._estimate.values)

    @property
    def _n_parameters(self) -> int:
        """The parameters that a likelihood-ratio test counts."""
        return self._estimate.values.size + self._estimate.beta.size + self._estimate.logits.size

    @property
    def _at_maximum(self) -> bool:
        return self.converged

    @property
    def _first_state(self) -> str:
        """The estimator's `first_state`."""
        return "known"

    @property
    def _penalised(self) -> bool:
        return False

    def _require_baseline_within(self, larger: Any) -> None:
        """Raise a `ModelError` if a larger fit of this family cannot express this baseline."""

    def _facts(self) -> dict[str, str]:
        """Give this kind's own lines of the summary."""
        return {}

    def _summary_tables(self) -> dict[str, pd.DataFrame]:
        """Give this kind's own tables of the summary, by heading."""
        return {}

    def _record_tables(self) -> dict[str, pd.DataFrame]:
        """Give any tables of `misclassification` and of `initial_probabilities`, by those names."""
        return {}

    def _report_sections(self) -> Sections:
        return Sections()

    def _exports(self) -> tuple[dict[str, pd.DataFrame], dict[str, Any]]:
        """Give the command this kind's own tables by file name, and its keys of summary.json."""
        return {}, {}
