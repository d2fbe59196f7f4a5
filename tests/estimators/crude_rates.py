"""A small kind of fit that the package does not have: moves seen over time between visits."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxmsm.data.building import build_panel
from jaxmsm.estimators.assembly import common_fields
from jaxmsm.fitting.loop import iterate
from jaxmsm.results import Fit
from jaxmsm.results.replicates import Estimate
from jaxmsm.storage.archive import Contents
from tests.results.fits import piecewise_curves


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CrudeFit(Fit):
    _kind = _likelihood_type = "crude"
    _title = "Crude rates"

    _rates: np.ndarray

    @property
    def _estimate(self):
        return Estimate.dense(self._rates[None], np.zeros(0), np.array(self._sample.initial))

    def _curves_of(self, estimate, row):
        return piecewise_curves(
            self.model, self.follow_up[1], [], estimate.values, estimate.initial
        )

    def _own_contents(self):
        return Contents({}, {"crude": {"rates": self._rates}})

    @classmethod
    def _read_own(cls, file, model, effects):
        return {"_rates": file.amounts("crude/rates", len(model.transitions))}


class Rates(NamedTuple):
    values: np.ndarray
    log_likelihood: float
    violation: float = 0.0


def _rates(panel, weights):
    before = np.flatnonzero(np.diff(panel.subject) == 0)
    leaving = panel.states[before][:, panel.model.sources].T * weights[panel.subject[before]]
    moves = (leaving * panel.states[before + 1][:, panel.model.targets].T).sum(axis=1)
    rates = moves / (leaving @ np.diff(panel.time)[before])
    return Rates(rates, moves @ (np.log(rates) - 1))


def fit_crude(visits, model):
    panel = build_panel(visits, model)
    found = _rates(panel, panel.weights)
    solution = iterate(found, iter(()), lambda _, new: new.violation == 0, max_iter=0)
    return CrudeFit(**common_fields(panel, solution, {"method": "crude"}), _rates=found.values)


def _refit(panel, weights, initial):
    return Estimate.dense(_rates(panel, weights).values[None], np.zeros(0), initial), True


def refitter(fit, panel, design):
    return partial(_refit, panel)
