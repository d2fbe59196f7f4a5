"""The functions in a formula that learn from the data: splines, polynomials and scaling.

formulaic computes them, but knows nothing of weights. So what it learns (knots, means, norms) is
learned again here, such that a visit of weight 3 counts as three visits.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxmsm.arrays import Floats
from jaxmsm.errors import NoValueError

_CUBIC = ("cr", "cs", "cc")
LEARNED = ("bs", *_CUBIC, "poly", "center", "scale", "standardize")
# The names of the first options of each function, which may be given by position.
_POSITIONAL = {
    "bs": ("df", "knots", "degree"),
    "scale": ("center", "scale"),
    "standardize": ("center", "rescale"),
}

Learnt = dict[str, Any]


def transform(
    function: str,
    x: Floats,
    arguments: Sequence[Any],
    named: Mapping[str, Any],
    state: Learnt,
    weights: Floats | None,
) -> Floats:
    """Give a function's columns. An empty `state` is filled, as JSON, with what `x` teaches."""
    from formulaic.transforms import TRANSFORMS

    if function in _CUBIC:
        # Without this the basis sums to one, and so repeats the baseline.
        named = {"constraints": "center", **named}
    if function == "bs" and state and "extrapolation" not in named:
        low, high = state["lower_bound"], state["upper_bound"]
        if (x < low).any() or (x > high).any():
            raise NoValueError(f"the spline covers only {low:g} to {high:g}. Give a value within.")

    def evaluate(working: Learnt, **changes: Any) -> Floats:
        if working.get("constraints") is not None:
            working["constraints"] = np.array(working["constraints"], dtype=float)
        result = TRANSFORMS[function](x, *arguments, _state=working, **{**named, **changes})
        result = getattr(result, "__wrapped__", result)
        return np.column_stack(list(result.values())) if isinstance(result, dict) else result

    if not state:
        learned: Learnt = {}
        evaluate(learned)
        if learned and weights is not None and (weights != 1).any():
            options = dict(zip(_POSITIONAL.get(function, ()), arguments, strict=False), **named)
            # Weights that average less than 1 are shares, and not counts of subjects.
            counts = weights / min(1.0, weights.mean())
            learned |= _weighted(function, x, counts, options, learned, evaluate)
        state.update({key: _plain(item) for key, item in learned.items()})
    return evaluate(dict(state))


def _weighted(
    function: str,
    x: Floats,
    counts: Floats,
    options: Mapping[str, Any],
    state: Learnt,
    evaluate: Callable[..., Floats],
) -> Learnt:
    """Give the parts of a function's state that depend on how often each value occurs."""
    if function == "bs":
        return _spline_knots(x, counts, options, state)
    if function == "poly":
        return _polynomial_recurrence(x, counts, degree=len(state["alpha"]))
    if function not in _CUBIC:
        return _centre_and_scale(x, counts, options, state)
    # A cubic spline's knots are quantiles of the distinct values, which repeats leave alone.
    if options["constraints"] != "center":
        return {}
    # formulaic centres the basis before it puts zeros in the rows that are out of bounds.
    changes = {"extrapolation": "extend"} if options.get("extrapolation") == "zero" else {}
    basis = evaluate(state | {"constraints": None}, **changes)
    return {"constraints": np.average(basis, axis=0, weights=counts)[None]}


def _spline_knots(x: Floats, counts: Floats, options: Mapping[str, Any], state: Learnt) -> Learnt:
    if not options.get("df"):
        return {}
    if options.get("extrapolation") != "extend":
        within = (x >= state["lower_bound"]) & (x <= state["upper_bound"])
        x, counts = x[within], counts[within]
    knots, repeats = list(state["knots"]), options.get("degree", 3) + 1
    shares = np.linspace(0, 1, len(knots) - 2 * repeats + 2)[1:-1]
    knots[repeats:-repeats] = _quantiles(x, counts, shares)
    return {"knots": knots}


def _quantiles(x: Floats, counts: Floats, shares: Floats) -> list[float]:
    """Give the quantiles of values that occur `counts` times, by the default rule of R and NumPy.

    Lay the sorted values end to end, each as long as its count, n in all. That rule's quantile p is
    their mean over a stretch of length 1 that starts at p (n - 1). Counts need not be whole.
    """
    values, which = np.unique(x, return_inverse=True)
    ends = np.append(0, np.cumsum(np.bincount(which, weights=counts)))
    quantiles = []
    for start in shares * max(ends[-1] - 1, 0):
        covered = np.diff(np.clip(ends - start, 0, 1))
        quantiles.append(float(values @ (covered / covered.sum())))
    return quantiles


def _polynomial_recurrence(x: Floats, counts: Floats, degree: int) -> Learnt:
    """Give the constants of P[k+1] = (x - alpha[k]) P[k] - (norms2[k] / norms2[k-1]) P[k-1].

    This is Stieltjes's recurrence for polynomials that are orthogonal over the weighted values.
    """
    alpha: list[float] = []
    norms2 = [counts.sum()]
    earlier, current = np.zeros_like(x), np.ones_like(x)
    for k in range(degree):
        alpha.append(counts @ (x * current**2) / norms2[k])
        ratio = norms2[k] / norms2[k - 1] if k else 0
        earlier, current = current, (x - alpha[k]) * current - ratio * earlier
        norms2.append(counts @ current**2)
    return {"alpha": alpha, "norms2": norms2}


def _centre_and_scale(
    x: Floats, counts: Floats, options: Mapping[str, Any], state: Learnt
) -> Learnt:
    centre, scale = state["center"], state["scale"]
    if options.get("center", True) is True:
        centre = np.average(x, axis=0, weights=counts)
    if scale is not None and options.get("scale", options.get("rescale", True)) is True:
        squares = counts @ (x if centre is None else x - centre) ** 2
        scale = np.sqrt(squares / (counts.sum() - state["ddof"]))
    return {"center": centre, "scale": scale}


def _plain(item: Any) -> Any:
    """Give a transform's state as JSON. A dict in it is a list in disguise, keyed by 0, 1, ..."""
    if isinstance(item, dict):
        item = [item[key] for key in sorted(item)]
    return np.asarray(item).tolist()
