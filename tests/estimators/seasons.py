"""Deaths that follow the seasons: a whole example of a part, which `test_new_part.py` installs.

log q(t) = log q(t) without it + excess cos(2 pi t / year)
"""

from dataclasses import dataclass

import numpy as np

from jaxmsm.model.arguments import can_leave, positive_number
from jaxmsm.process.part import Parameter
from jaxmsm.process.roles import LinearRates


@dataclass(frozen=True, eq=False)
class Seasons(LinearRates):
    """``deaths`` marks the transitions into an absorbing state."""

    kind = option = "seasons"

    year: float
    deaths: np.ndarray

    @classmethod
    def of(cls, panel, design, asked):
        model = panel.model
        return cls(positive_number("seasons", asked), ~can_leave(model)[model.targets])

    def to_dict(self):
        return {"year": self.year}

    @classmethod
    def from_dict(cls, saved, model, terms):
        return cls(float(saved["year"]), ~can_leave(model)[model.targets])

    @property
    def places(self):
        return np.where(self.deaths, 0, -1)[None]

    def functions(self, times, columns):
        return np.cos(2 * np.pi * times / self.year)[:, None]

    def parameters(self, model):
        return [Parameter("winter excess", "identity", 0)]

    def facts(self, fitted):
        return {"Seasons": f"Deaths follow a cosine, in a year of {self.year:g}."}

    def files(self, fitted, with_ids):
        return self.tables(fitted)
