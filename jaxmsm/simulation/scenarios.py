"""The six scenarios of Gomon and Putter's simulation study."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmsm.model import Model
from jaxmsm.model.arguments import whole_number
from jaxmsm.simulation.hazards import Weibull
from jaxmsm.simulation.schedules import RandomVisits, Schedule, ScheduledVisits
from jaxmsm.simulation.simulator import simulate

END = 15.0


class Preset(NamedTuple):
    """What sets one scenario apart."""

    model: Model
    hazards: tuple[float | Weibull, ...]
    initial: dict[int, float]
    n_visits: int = 6
    scheduled: bool = False


_ILLNESS_DEATH = Model("1->2, 1->3, 2->3")
_CONSTANT = (0.1, 0.05, 0.1)
_VARYING = (Weibull(0.5, 5), Weibull(0.5, 10), Weibull(2, 10 / math.gamma(1.5)))
_HEALTHY, _MIXED = {1: 1.0}, {1: 0.5, 2: 0.5}
_PRESETS = {
    1: Preset(_ILLNESS_DEATH, _CONSTANT, _HEALTHY),
    2: Preset(_ILLNESS_DEATH, _CONSTANT, _MIXED),
    3: Preset(_ILLNESS_DEATH, _VARYING, _HEALTHY),
    4: Preset(Model("1->2, 1->3, 2->4", exact=[3, 4]), _CONSTANT, _HEALTHY),
    5: Preset(_ILLNESS_DEATH, _CONSTANT, _MIXED, scheduled=True),
    6: Preset(_ILLNESS_DEATH, _CONSTANT, _MIXED, n_visits=10),
}


def preset(number: int) -> Preset:
    """Look up a scenario."""
    if number not in _PRESETS:
        raise ValueError(f"The scenarios are numbered 1 to 6, and {number!r} is not among them.")
    return _PRESETS[number]


def scenario(number: int, n: int, seed: Any = None, *, n_visits: int | None = None) -> pd.DataFrame:
    """Simulate one data set from a scenario of Gomon and Putter (2024).

    All follow an illness-death model (1 healthy, 2 ill, 3 dead) for 15 years, with six visits at
    random times. The rates are 0.1 from 1 to 2, 0.05 from 1 to 3 and 0.1 from 2 to 3.

    1. Everyone starts healthy.
    2. Half start ill.
    3. Everyone starts healthy, and the hazards are Weibull.
    4. As 1, with death after illness a fourth state, and both deaths exactly observed.
    5. As 2, with visits every three years, give or take 0.1.
    6. As 2, with ten visits. The paper sets this against ``n_visits=4``.

    Parameters
    ----------
    number : int
        The scenario, from 1 to 6. ``truth(number).model`` is its model.
    n : int
        The number of subjects.
    seed : int or numpy.random.Generator, optional
        The same seed gives the same table.
    n_visits : int, optional
        Visits planned for each subject, the one at time 0 included. The gaps shrink or grow to
        cover the same span.

    Returns
    -------
    DataFrame
        One row a visit: ``id``, ``time``, ``state``.

    Examples
    --------
    >>> visits = scenario(4, 100, seed=1)
    >>> visits["id"].nunique(), sorted(set(visits["state"]))
    (100, [1, 2, 3, 4])
    """
    chosen = preset(number)
    count = whole_number("n_visits", chosen.n_visits if n_visits is None else n_visits, 2)
    visits: Schedule
    if chosen.scheduled:
        visits = ScheduledVisits(np.linspace(0, END, count), jitter=0.1)
    else:
        # The paper's longest gaps are 4.4, 2.44 and 7.33 for 6, 10 and 4 visits.
        visits = RandomVisits(count, max_gap=22 / (count - 1), end=END)
    return simulate(
        chosen.model, chosen.hazards, n, visits=visits, initial=chosen.initial, seed=seed
    )
