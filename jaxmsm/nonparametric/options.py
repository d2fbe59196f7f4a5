"""The options of a non-parametric fit: their defaults, and what is wrong with bad ones."""

from numbers import Integral, Real
from typing import NamedTuple

from jaxmsm.core.discrete.em import UPDATES
from jaxmsm.core.discrete.kkt import CRITERIA, TOLERANCE
from jaxmsm.errors import ModelError
from jaxmsm.model import Model
from jaxmsm.model.arguments import one_of, whole_number
from jaxmsm.model.labels import listed
from jaxmsm.nonparametric.stopping import Stopping

METHODS = ("npmle", *UPDATES)


class JumpsOptions(NamedTuple):
    method: str
    criterion: str
    tol: float
    max_iter: int
    substeps: int
    seed: int
    share_knots: int | str | None = None

    @property
    def stopping(self) -> Stopping:
        return Stopping(self.criterion, self.tol, self.max_iter)


def resolve(
    model: Model, method: str, criterion: str | None, tol: float | None, max_iter: int | None,
    substeps: int, seed: int | None, share_knots: int | str | None = None,
) -> JumpsOptions:  # fmt: skip
    """Check the options, and fill in the defaults that depend on the method."""
    if method == "piecewise":
        raise ValueError("Piecewise-constant intensities have their own function: fit_piecewise.")
    if method in ("smooth", "weibull", "gompertz"):
        function = "fit_smooth" if method == "smooth" else "fit_parametric"
        raise ValueError(f"Such intensities have their own function: {function}.")
    ours = one_of("method", method, METHODS) == "npmle"
    if method == "poisson" and model.exact:
        raise ModelError(
            f"The Poisson EM has no likelihood for exactly observed states ({listed(model.exact)})."
            ' Use method="npmle" or "multinomial".'
        )
    if criterion is None:
        criterion = "kkt" if ours else "intensity"
    if tol is None:
        tol = TOLERANCE if criterion == "kkt" else 1e-4
    if isinstance(tol, bool) or not isinstance(tol, Real) or not 0 <= float(tol) < float("inf"):
        raise ValueError(f"tol must be a number that is not negative, not {tol!r}.")
    if max_iter is None:
        max_iter = 1000 if ours else 5000
    return JumpsOptions(
        method,
        one_of("criterion", criterion, CRITERIA),
        float(tol),
        whole_number("max_iter", max_iter, 0),
        whole_number("substeps", substeps, 1),
        0 if seed is None else whole_number("seed", seed, 0),
        _share_knots(share_knots, method),
    )


def _share_knots(value: object, method: str) -> int | str | None:
    if value is None or (isinstance(value, str) and value == "auto"):
        return value if method == "npmle" else None
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise ValueError(
            f"share_knots must be a whole number of at least 1, and not {value!r}. "
            'The default is share_knots="auto", and share_knots=None ties nothing.'
        )
    if method != "npmle":
        raise ValueError(
            f'The EM algorithms of the paper, such as method="{method}", never tie the origins of '
            'dated entries. Leave out share_knots, or use method="npmle".'
        )
    return int(value)
