"""The non-parametric maximum likelihood estimate."""

from typing import Any

from jaxmsm.data.building import build_panel
from jaxmsm.design.strata import Strata
from jaxmsm.estimators.init import Init
from jaxmsm.estimators.jumps import Search, estimate
from jaxmsm.estimators.strata import estimate_in_strata
from jaxmsm.model import as_model
from jaxmsm.nonparametric.options import resolve
from jaxmsm.options import markov_only


@markov_only
def fit(
    visits: Any,
    model: Any,
    *,
    strata: str | None = None,
    missing: str = "raise",
    method: str = "npmle",
    criterion: str | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    init: Init = "uniform",
    starts: int | None = None,
    substeps: int = 1,
    share_knots: int | str | None = "auto",
    seed: int | None = 0,
    progress: bool | None = None,
) -> Any:
    """Estimate the transition intensities of a model without loops, assuming no shape for them.

    Parameters
    ----------
    visits : Visits or DataFrame
        A DataFrame has the columns `id`, `time` and `state`.
    model : Model or str
        The transitions, such as ``"healthy->ill, healthy->dead, ill->dead"``.
    strata : str, optional
        A column with one value for each subject, such as the arm of a trial. Each value gets
        intensities of its own, which `predict` and `contrast` compare.
    missing : {"raise", "drop"}
        What to do about subjects with no stratum.
    method : {"npmle", "multinomial", "poisson", "canonical", "multinoulli"}
        The default climbs to a point that meets the KKT conditions. The others are the
        EM algorithms of Gomon and Putter (2024), update for update.
    criterion : {"kkt", "intensity", "likelihood", "reduced_gradient"}, optional
        What must fall to `tol`: the KKT violation (the default for "npmle"), the largest change
        in a jump (the default for the others), the change in the log-likelihood, or the
        paper's reduced gradient.
    tol : float, optional
        By default 1e-6 for "kkt", and 1e-4 for the other criteria.
    max_iter : int, optional
        The most updates from each start: by default 1,000 for "npmle", and else 5,000.
        Zero gives the start itself.
    init : {"uniform", "unfortunate"}, DataFrame or fit
        The first start. A table has the columns of `jumps()`; each of its jumps goes to the bin
        that holds its time, and those outside the follow-up play no part. With the same visits
        and options, a fit goes on where it stopped. A tied one keeps its knots under "auto".
    starts : int, optional
        How many starts to run, keeping the best that converged. The likelihood can have several
        local maxima. By default "npmle" from the uniform start takes 4 where there are at most
        5,000 bins and 5,000 distinct pairs of visits that hide a move, unless the first fails.
        Anything else takes 1.
    substeps : int
        Cut each bin in this many parts, to allow several moves between two visit times.
    share_knots : "auto", int or None
        Where an entry is dated and nobody saw which state it came from, as with a death between
        visits, the rival origins share each jump in proportions that are linear in time between
        this many knots. "auto" takes half the cube root of the number of entries, and at least 2.
        There are fewer if the origins are seen together at fewer dates. None gives the paper's
        estimator, which is biased there. The paper's methods never tie.
    seed : int
        Seeds the starts after the first.
    progress : bool, optional
        By default a long fit shows its progress in a terminal or a notebook.

    Returns
    -------
    NonparametricFit, or with `strata` a StratifiedFit

    Raises
    ------
    DataError, ModelError
        If the visits or the model cannot be fitted.

    Warns
    -----
    ConvergenceWarning
        If the criterion was not met.

    Examples
    --------
    >>> import jaxmsm
    >>> visits = jaxmsm.simulation.scenario(1, 100, seed=1)
    >>> fit = jaxmsm.fit(visits, "1->2, 1->3, 2->3")
    >>> fit.kkt.satisfied
    True
    >>> float(fit.transition_matrix(0, 10).loc[1].sum().round(6))
    1.0
    """
    as_model(model)._require_nonparametric()
    panel = build_panel(visits, model)
    options = resolve(panel.model, method, criterion, tol, max_iter, substeps, seed, share_knots)
    search = Search(options, init, starts, progress)
    if strata is None:
        return estimate(panel, search)
    return estimate_in_strata(Strata.complete_cases(panel, strata, missing), strata, search)
