"""Open a saved fit, as the kind of result that the table of estimators names for it."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jaxmsm.estimators.table import ESTIMATORS
from jaxmsm.results.fit import Fit
from jaxmsm.results.saving import read_fit
from jaxmsm.storage import archive


def load(
    path: str | os.PathLike[str],
    *,
    max_bytes: int = 2**32,
    log_intensities: Callable[..., Any] | None = None,
    params: Any = None,
    penalty: Callable[[Any], Any] | None = None,
    optimizer: Any = None,
) -> Fit:
    """Read a fit that `save` wrote. Nothing in the file is run.

    Parameters
    ----------
    path : str or path
    max_bytes : int
        Refuse a file that would unpack to more than this.
    log_intensities : function, optional
        For a fit from `fit_custom`, the same function. It is checked against saved values.
    params : pytree, optional
        For such a fit whose parameters are not in plain dicts, lists and tuples, a pytree of the
        same shape. Its values are ignored.
    penalty, optimizer : optional
        For such a fit, the same again. Only the bootstrap needs them.

    Returns
    -------
    Fit
        With the tables of the saved fit. It has no data, so the functions that need them take
        `visits=`.

    Raises
    ------
    DataError
        If the file is truncated, damaged, too large, or from a newer version of the format.
    """
    with archive.reading(Path(path).expanduser(), max_bytes) as file:
        fit = read_fit(ESTIMATORS[file.manifest["kind"]].result, file)
    code = {
        "log_intensities": log_intensities,
        "params": params,
        "penalty": penalty,
        "optimizer": optimizer,
    }
    return fit._with_code({name: given for name, given in code.items() if given is not None})
