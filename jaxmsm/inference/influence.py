"""Each subject's pull on a fit, from one step of Newton's method.

With U a subject's score and V the inverse of the information, the estimate would move by -V U
without them. U' V U is the square of that move, in standard errors along its own direction (Titman
and Sharples 2010, Statistical Methods in Medical Research 19:621).
"""

import numpy as np
import pandas as pd

from jaxmsm.arrays import Unchecked
from jaxmsm.errors import ModelError
from jaxmsm.fitting.covariance import covariance_at
from jaxmsm.fitting.runtime import numerics
from jaxmsm.results.at_maximum import fitted_point, maximum_of
from jaxmsm.results.fit import Fit
from jaxmsm.results.subjects import data_of


def influence(fit: Fit, *, visits: Unchecked = None) -> pd.DataFrame:
    """Give each subject's pull on the estimates of a fit in continuous time.

    Parameters
    ----------
    fit : Fit
    visits : Visits or DataFrame, optional
        The fitted data, if the fit was loaded from a file.

    Returns
    -------
    DataFrame
        `id`, and `influence`: the score residual U' V U, which is a quarter of msm's. Then, under
        each name of the fit's `estimates`, about how much the subject adds to it on its link scale.
        With frequencies, a row is for one of the subjects that it stands for.

    Examples
    --------
    >>> import jaxmsm
    >>> fit = jaxmsm.fit_piecewise(jaxmsm.simulation.scenario(1, 100, seed=1), "1->2, 1->3, 2->3")
    >>> list(jaxmsm.influence(fit).columns[:3])
    ['id', 'influence', '1->2: rate']
    """
    maximum = maximum_of(fit, "Influence")
    panel, design = data_of(fit, visits)
    if not maximum.has_errors:
        raise ModelError("This fit has no covariance, which influence needs.")
    with numerics():
        point = fitted_point(fit, panel, design)
        covariance = maximum.covariance
        if panel.independent_units is not None:  # V is the bread, and not the sandwich.
            covariance = covariance_at(point, None)[0]
        scores = point.likelihood.subject_scores(point.vector)
    errors = covariance.errors
    pulls = scores @ errors * (point.likelihood.weights[:, None] if panel.sampling else 1.0)
    changes = np.where(
        np.isnan(maximum.link_errors), np.nan, pulls @ maximum.slopes_along(errors.T)
    )
    table = pd.DataFrame({"id": panel.ids, "influence": (pulls**2).sum(axis=1)})
    return pd.concat([table, pd.DataFrame(changes, columns=maximum.process.names)], axis=1)
