"""From the ``init`` argument to jumps on the grid."""

from typing import TypeAlias

import numpy as np
import pandas as pd

from jaxmsm.core.updates import uniform
from jaxmsm.data.grid import Grid
from jaxmsm.errors import DataError
from jaxmsm.estimators.options import one_of
from jaxmsm.model import Model
from jaxmsm.results.nonparametric import NonparametricFit
from jaxmsm.solvers.starts import Jumps, feasible, unfortunate

Init: TypeAlias = str | pd.DataFrame | NonparametricFit
_NAMED = {"uniform": uniform, "unfortunate": unfortunate}
_COLUMNS = ("time", "from_state", "to_state", "estimate")


def initial_jumps(init: Init, grid: Grid, model: Model) -> Jumps:
    """Each jump of a table goes to the bin that holds its time. The other bins start at zero."""
    if isinstance(init, str):
        return _NAMED[one_of("init", init, _NAMED)](grid.graph, grid.n_bins)
    table = init.jumps() if isinstance(init, NonparametricFit) else init
    if not isinstance(table, pd.DataFrame):
        raise ValueError(
            'init must be "uniform", "unfortunate", a table of jumps or an earlier '
            f"non-parametric fit, not a {type(init).__name__}."
        )
    if missing := [name for name in _COLUMNS if name not in table.columns]:
        raise DataError(
            f"The table given as init has no column {', '.join(missing)}. "
            f"It needs {', '.join(_COLUMNS)}, as fit.jumps() has."
        )
    time, size = (pd.to_numeric(table[c], errors="coerce").to_numpy(float) for c in _COLUMNS[::3])
    if (bad := np.flatnonzero(~(np.isfinite(time + size) & (size >= 0)))).size:
        raise DataError(
            f"Row {table.index[bad[0]]} of the table given as init needs a finite time and "
            "an estimate that is not negative. Correct or remove it."
        )
    codes, pairs = pd.MultiIndex.from_frame(table[["from_state", "to_state"]]).factorize()
    transition = np.array([model.transition_index(pair) for pair in pairs], int)[codes]
    bins = grid.times.searchsorted(time - 1e-13 * np.abs(grid.times).max()) - 1
    inside = (bins >= 0) & (bins < grid.n_bins)
    if time.size and not inside.any():
        raise DataError(
            f"No jump of init lies within the follow-up, ({grid.times[0]:g}, {grid.times[-1]:g}]. "
            "Give its times in the unit of the visits."
        )
    jumps = np.zeros((grid.graph.n_transitions, grid.n_bins))
    np.add.at(jumps, (transition[inside], bins[inside]), size[inside])
    return feasible(jumps, grid.graph, limit=1 + 1e-9)
