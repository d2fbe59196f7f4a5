"""The second-order check that goes with the KKT conditions: is the maximum locally unique?"""

from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd

from jaxmsm.arrays import Unchecked
from jaxmsm.estimators.init import first_start
from jaxmsm.estimators.jumps import problem_of
from jaxmsm.fitting.runtime import numerics
from jaxmsm.nonparametric.algorithms.hybrid import hybrid
from jaxmsm.nonparametric.algorithms.innermost import postpone_jumps
from jaxmsm.nonparametric.algorithms.support_reduction import drop_vanishing
from jaxmsm.nonparametric.second_order import find_flat_directions
from jaxmsm.nonparametric.stopping import Stopping
from jaxmsm.prediction.tabulating import transition_columns
from jaxmsm.results.nonparametric import NonparametricFit
from jaxmsm.results.subjects import data_of
from jaxmsm.results.summary import Summary, summarise

# A ridge looks curved from just beside it, so the check first climbs far past the certificate.
_SHARP = Stopping("kkt", 1e-10, 30)


@dataclass(frozen=True, eq=False, repr=False)
class Uniqueness:
    """What the data leave open at a fit's maximum.

    Attributes
    ----------
    unique : bool
        Nothing is open but the place of some jumps among neighbouring bins.
    unique_where_at_risk : bool
        The same, leaving aside the times at which nobody is in a transition's state. Those
        affect no probability from a state that subjects were in.
    least_curvature : float
        The least curvature in a direction that is not flat, as a share of what fully observed
        paths would give. Near zero, some contrast is determined only weakly.
    """

    unique: bool
    unique_where_at_risk: bool
    least_curvature: float
    _table: pd.DataFrame = field(kw_only=True)

    def table(self) -> pd.DataFrame:
        """List what is open: `from_state`, `to_state`, the period (`start`, `end`] and `kind`.

        The kinds are `undetermined` (other jumps fit as well), `nobody_at_risk` (any jump fits
        as well) and `placement` (harmless: the period's total is fixed, but not its timing).
        """
        return self._table.copy()

    def summary(self) -> Summary:
        """Give the verdict, and the periods in which more than a jump's place is open."""
        verdict = "NOT locally unique: other jumps fit the data as well"
        if self.unique_where_at_risk:
            verdict = "locally unique" + ("" if self.unique else " wherever somebody is at risk")
        harmless = self._table["kind"] == "placement"
        facts = {
            "Maximum": verdict,
            "Harmless": f"{harmless.sum():,} jump(s) could sit in any of a few neighbouring bins",
        }
        return summarise("Uniqueness", facts, {"Left open": self._table[~harmless]}, {})

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def uniqueness(fit: NonparametricFit, *, visits: Unchecked = None) -> Uniqueness:
    """Check whether the data single out the fit's maximum among its neighbours.

    This takes the Hessian of the log-likelihood, by autodiff, on the jumps that are not zero
    and on the zeros whose multiplier vanishes, and looks for directions without curvature.
    Where origins are tied, the levels and shares stand in for their jumps.
    It says nothing of distant maxima: see `fit.starts` for those.

    Parameters
    ----------
    fit : NonparametricFit
        A fit without covariates that meets the KKT conditions.
    visits : Visits or DataFrame, optional
        The fitted data, if the fit was loaded from a file.

    Returns
    -------
    Uniqueness

    Examples
    --------
    Two events lie in (0, 3] and (1, 4], so both fit in (1, 3]. A third subject's last visit
    cuts that period in two, and no visit tells the halves apart.

    >>> import jaxmsm, pandas as pd
    >>> visits = pd.DataFrame(
    ...     {"id": [1, 1, 2, 2, 2, 3, 3], "time": [0, 3, 0, 1, 4, 0, 2], "state": list("abaabbb")}
    ... )
    >>> found = uniqueness(jaxmsm.fit(visits, "a->b, b->c"))
    >>> found.table().query("kind == 'placement'")[["start", "end"]].to_numpy()
    array([[1., 3.]])
    """
    panel, _ = data_of(fit, visits)
    if fit._strata is not None and not len(fit.coefficients()):
        raise TypeError("uniqueness examines one stratum at a time. Pass each of fit.strata.")
    if not isinstance(fit, NonparametricFit) or len(fit.coefficients()):
        raise TypeError(
            "uniqueness examines a non-parametric fit without covariates. In other fits, the "
            "status column of coefficients() and intensities() says what the data leave open."
        )
    if not fit.kkt.satisfied:
        raise ValueError(
            "This fit does not meet the KKT conditions, so it is at no maximum. Reach one with "
            "jaxmsm.fit(visits, model, init=fit), and check that."
        )
    problem = problem_of(fit, panel)
    with numerics():
        objective = problem.objective(panel.weights)
        start = problem.first_point(objective, first_start(fit, problem, panel, None), climbs=True)
        point = _SHARP.run(partial(hybrid, problem.innermost_ends, warm=True), start).point
        # A trace of a jump would put a trace of a subject at risk, and open that state's cells.
        point = drop_vanishing(point, 1e-6, negligible=1e-6)
        found = find_flat_directions(
            objective, problem.innermost_ends, postpone_jumps(point, problem.innermost_ends)
        )

    runs = {
        "undetermined": _runs(found.undetermined),
        "nobody_at_risk": _runs(found.nobody_at_risk),
        "placement": found.placement,
    }
    t, first, last = np.array([run for kind in runs.values() for run in kind], int).reshape(-1, 3).T
    model = fit.model
    table = {
        **transition_columns(model, t),
        "start": fit.times[first],
        "end": fit.times[last + 1],
        "kind": [name for name, kind in runs.items() for _ in kind],
    }
    determined = not runs["undetermined"]
    unique = determined and not runs["nobody_at_risk"]
    return Uniqueness(unique, determined, found.least_curvature, _table=pd.DataFrame(table))


def _runs(marks: np.ndarray) -> list[tuple[int, int, int]]:
    """Give the row, the first column and the last column of each run of marks."""
    rows, edges = np.nonzero(np.diff(marks, axis=1, prepend=False, append=False))
    return list(zip(rows[::2], edges[::2], edges[1::2] - 1, strict=True))
