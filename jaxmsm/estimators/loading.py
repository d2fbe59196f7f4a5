"""Open a saved fit, as the kind of result that the table of estimators names for it."""

import os
from pathlib import Path

from jaxmsm.estimators.table import ESTIMATORS
from jaxmsm.results.fit import Fit
from jaxmsm.storage import archive


def load(path: str | os.PathLike[str], *, max_bytes: int = 2**32) -> Fit:
    """Read a fit that `save` wrote. Nothing in the file is run.

    Parameters
    ----------
    path : str or path
    max_bytes : int
        Refuse a file that would unpack to more than this.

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
        return ESTIMATORS[file.manifest["kind"]].result._read(file)
