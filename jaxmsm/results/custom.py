"""Fits of intensities that a user wrote.

A saved one holds numbers and no code. It holds also the function's values at a few points, by which
`jaxmsm.load` knows that it has been given the same function.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import compress
from typing import Self, cast

import jax
import numpy as np
import pandas as pd

from jaxmsm.arrays import PyTree, Unchecked
from jaxmsm.design.matrix import Terms
from jaxmsm.errors import ModelError
from jaxmsm.model.labels import listed
from jaxmsm.process.custom import Custom, Unopened
from jaxmsm.process.pytrees import Tree
from jaxmsm.results.described import DescribedFit
from jaxmsm.results.summary import Sections
from jaxmsm.storage.archive import Contents

_PROBES, _MOST_SHOWN = 32, 40


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CustomFit(DescribedFit):
    """The result of `jaxmsm.fit_custom`. Its `log_likelihood` is without any penalty."""

    _kind = "custom"
    _title = "Multi-state fit with user-written intensities"

    _optimizer: Unchecked = None

    @property
    def params(self) -> PyTree:
        """The fitted pytree, of NumPy arrays."""
        return self._family.tree.of(self._params_vector.copy())

    @property
    def columns(self) -> tuple[str, ...]:
        """The name of each entry of the function's ``x``."""
        terms = cast(Terms, self._effects.terms)
        return tuple(column.name for column in terms.columns[: terms.n_for_rates])

    def parameters(self, *, level: float | None = None) -> pd.DataFrame:
        """Give every number in `params`.

        Returns
        -------
        DataFrame
            `parameter`, `estimate`, `std_error`, `ci_lower`, `ci_upper` and `status`. That is `ok`,
            `fixed`, `undetermined` where the data leave the parameter open and it has no standard
            error, or `unbounded` where it sets a rate that is too fast for the visits.
        """
        return self.estimates(level=level)[: len(self._params_vector)].rename(
            columns={"name": "parameter"}
        )

    @property
    def _params_vector(self) -> np.ndarray:
        return self._maximum.vector[: len(self._family.names)]

    @property
    def _penalised(self) -> bool:
        return super()._penalised or bool(self.options["penalty"])

    def _cautions(self, made: np.ndarray) -> list[str]:
        # What a penalty holds is held on purpose, as a network's weights are.
        names = list(compress(self._family.names, self._maximum.covariance.open))
        if not (self.converged and names and (~self._maximum.covariance.determined).any()):
            return []
        return [
            f"The data do not determine {listed(names, 5)}: other values fit as well. Whatever "
            "depends on them has no standard error. Remove them, or add a penalty."
        ]

    def _facts(self) -> dict[str, str]:
        facts = super()._facts()
        facts["Parameters"] = f"{len(self._params_vector):,}{', with a penalty' * self._penalised}"
        return facts | ({"Columns of x": ", ".join(self.columns)} if self.columns else {})

    def _summary_tables(self) -> dict[str, pd.DataFrame]:
        return {"Parameters": self.parameters()} if len(self._params_vector) <= _MOST_SHOWN else {}

    def _shape_in_words(self) -> str:
        return (
            f"is a function that the analyst wrote, with {len(self._params_vector):,} parameters."
        )

    def _report_sections(self) -> Sections:
        sections = super()._report_sections()
        if not self._effects.has_covariates:
            return sections
        mean = " It has covariates, and the curves below are for a subject at their means."
        return sections._replace(shape=sections.shape + mean)

    def _probe(self) -> np.ndarray:
        """Give the function's values at some times, for covariates about their means."""
        times = np.linspace(*self.follow_up, _PROBES + 1)[1:]
        means = cast(Terms, self._effects.terms).mean_row
        columns = means + np.sin(np.outer(np.arange(_PROBES), np.arange(1, len(means) + 1))) ** 2
        return self._family.log_intensities(self._params_vector, times, columns)

    def _further_contents(self) -> Contents:
        contents = super()._further_contents()
        contents.manifest["parts"][0]["probe"] = [repr(x) for x in self._probe().ravel().tolist()]
        return contents

    def _with_code(self, code: Mapping[str, Unchecked]) -> Self:
        saved = cast(Unopened, self._family)
        if "log_intensities" not in code:
            raise ModelError(
                "This fit is of a user-written function, and a saved fit holds no code. Give the "
                "same function, as in load(path, log_intensities=f)."
            )
        if saved.structure is None and "params" not in code:
            raise ModelError(
                "This fit's parameters are in a class of your own, which no file may create. Give "
                "a pytree of the same shape too, as in load(path, log_intensities=f, params=p)."
            )
        tree = Tree(code.get("params", saved.structure))
        if len(tree.vector) != len(self._params_vector):
            raise ModelError(
                f"params has {len(tree.vector):,} numbers, and the saved fit has "
                f"{len(self._params_vector):,}. Give a pytree of the shape that was fitted."
            )
        shape = len(self.columns), len(self.model.transitions)
        family = Custom(code["log_intensities"], tree, shape, code.get("penalty"))
        maximum = self._maximum.of(self._process.with_part(family.starting_at(self._params_vector)))
        fit = replace(self, _maximum=maximum, _optimizer=code.get("optimizer"))
        if not np.allclose(fit._probe().ravel(), saved.probe, 1e-6, 1e-8, equal_nan=True):
            raise ModelError(
                "This log_intensities gives other values than the one that was fitted. Give the "
                "same function, with the same values of any variables that it reads."
            )
        with jax.enable_x64(True):
            penalty = 0.0 if family.penalty is None else family.penalty.value(self._params_vector)
        if "penalty" in code and not np.isclose(penalty, self.options["penalty_value"], 1e-6, 1e-9):
            raise ModelError("This penalty is not the one that was fitted. Give the same function.")
        return fit
