"""What each kind of fit answers for itself.

Summaries, saving, the bootstrap, tests, the report and the command ask a fit these questions, and
never which class it is. A new kind must answer those that raise, and may answer the others.
"""

from typing import Any, ClassVar

import numpy as np
import pandas as pd

from jaxmsm.model import Model
from jaxmsm.results.curves import Curves
from jaxmsm.results.replicates import Estimate
from jaxmsm.results.sections import Sections
from jaxmsm.storage.archive import Contents, Reader


class Kind:
    # Its name in a saved file and in the table of estimators, and the heading of its summary.
    _kind: ClassVar[str]
    _title: ClassVar[str]
    # Fits of one family can be nested in each other.
    _family: ClassVar[str]

    converged: bool

    @property
    def _estimate(self) -> Estimate:
        """The fitted numbers, in the form that a bootstrap replicate has too."""
        raise NotImplementedError

    def _curves_of(self, estimate: Estimate, row: np.ndarray) -> Curves:
        """Give an estimate's curves for the subject with this row of the design matrix."""
        raise NotImplementedError

    def _own_contents(self) -> Contents:
        """Give what a saved fit of this kind holds beyond what all do."""
        raise NotImplementedError

    @classmethod
    def _read_own(cls, file: Reader, model: Model, n_coefficients: int) -> dict[str, Any]:
        """Give this kind's own fields, from a file that has its `_own_contents`."""
        raise NotImplementedError

    @property
    def _n_rows(self) -> int:
        """How many bins or periods an estimate can have values for."""
        return len(self._estimate.values)

    @property
    def _n_parameters(self) -> int:
        """The parameters that a likelihood-ratio test counts."""
        return self._estimate.values.size + self._estimate.beta.size

    @property
    def _at_maximum(self) -> bool:
        return self.converged

    def _require_baseline_within(self, larger: Any) -> None:
        """Raise a `ModelError` if a larger fit of this family cannot express this baseline."""

    def _facts(self) -> dict[str, str]:
        """Give this kind's own lines of the summary."""
        return {}

    def _summary_tables(self) -> dict[str, pd.DataFrame]:
        """Give this kind's own tables of the summary, by heading."""
        return {}

    def _report_sections(self) -> Sections:
        return Sections()

    def _exports(self) -> tuple[dict[str, pd.DataFrame], dict[str, Any]]:
        """Give the command this kind's own tables by file name, and its keys of summary.json."""
        return {}, {}
