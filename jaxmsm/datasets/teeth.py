"""The Signal Tandmobiel study, as the visits that Gomon and Putter (2024) fitted."""

import hashlib
import importlib
import os
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxmsm.errors import DataError

FILE = "tandmobAll.rda"
URL = (
    "https://raw.githubusercontent.com/cran/icensBKL/"
    f"953625ee51b56979ec79d2fb375a9c6723847573/data/{FILE}"
)
SHA256 = "01f22f1cf73c6cedfce480da383dba2e2adc1d459a2153e3c091b48f9b9e7b28"

# Emergence (E) and caries (F) of each tooth. A state lists those that have happened, in order.
_EVENTS = {"P46": ("E", 46), "C46": ("F", 46), "P44": ("E", 44), "C44": ("F", 44)}
_STATES = {
    "": 1,
    "P46": 2,
    "P46 C46": 3,
    "P46 P44": 4,
    "P46 C46 P44": 5,
    "P46 C46 P44 C44": 6,
    "P46 P44 C44": 7,
}
_COVARIATES = {
    "GENDER": "gender",
    "PROVINCE": "province",
    "EDUC": "school",
    "STARTBR": "started_brushing",
}
# The one child whose tooth 44 came before tooth 46, a path that the paper's model leaves out.
_EXCLUDED_CHILD = 820


def tandmobiel(path: str | os.PathLike[str] | None = None) -> pd.DataFrame:
    """Give the emergence and caries of teeth 44 and 46 in 4,429 Flemish children.

    The data come from the Signal Tandmobiel study (Vanobbergen et al. 2000, KU Leuven), through
    the R package icensBKL 1.5 (GPL ≥ 2). They do not ship with jaxmsm, and reading them needs
    the ``formats`` extra.

    Parameters
    ----------
    path : str or path, optional
        The file ``tandmobAll.rda``, or its folder. By default that is the folder which the
        environment variable ``JAXMSM_DATA`` names. If it is not set, the file (146 kB) is
        downloaded once into the user's cache.

    Returns
    -------
    DataFrame
        One row a visit: ``id`` (from 1), ``time`` (age in years), ``state``, and the baseline
        covariates ``gender``, ``province``, ``school`` and ``started_brushing`` (an age class,
        missing for some).

    Notes
    -----
    The states 1 to 7 are D, P46, C46, P44+P46, P44+C46, C44+C46 and C44+P46, where D is deciduous
    teeth only, P a permanent tooth and C one with caries. The paper's model is
    ``"1->2, 2->3, 2->4, 3->5, 4->5, 4->7, 5->6, 7->6"``. As in the paper, the one child whose
    tooth 44 emerged first is left out.
    """
    rdata = _require("rdata")
    children = rdata.read_rda(_locate(path))["tandmobAll"]
    children = children[children["IDNR"] != _EXCLUDED_CHILD].reset_index(drop=True)

    def ends(side: str, missing: float) -> NDArray[np.float64]:
        columns = [f"{kind}{side}.{tooth}" for kind, tooth in _EVENTS.values()]
        return children[columns].fillna(missing).to_numpy(float)

    rows = [
        (child, time, state)
        for child, bounds in enumerate(zip(ends("BEG", 0), ends("END", np.inf), strict=True), 1)
        for time, state in _visits(*bounds)
    ]
    visits = pd.DataFrame(rows, columns=["id", "time", "state"]).drop_duplicates(ignore_index=True)
    for source, name in _COVARIATES.items():
        visits[name] = children[source].array.take(visits["id"].to_numpy() - 1)
    visits["gender"] = visits["gender"].astype(str)
    return visits


def _visits(left: NDArray[np.float64], right: NDArray[np.float64]) -> Iterator[tuple[float, int]]:
    """Turn the intervals that hold one child's events into visits."""
    names = np.array(list(_EVENTS))
    yield 0.0, 1
    for end in np.unique(right):
        yield left[right == end].min(), _STATES[" ".join(names[right < end])]
        if np.isfinite(end):
            yield end, _STATES[" ".join(names[right <= end])]


def _locate(path: str | os.PathLike[str] | None) -> Path:
    place = path if path is not None else os.environ.get("JAXMSM_DATA") or None
    if place is None:
        return _download()
    file = Path(place).expanduser()
    if path is None or file.is_dir():
        file /= FILE
    if not file.is_file():
        raise DataError(f"There is no file {file}. {_remedy()}")
    if hashlib.sha256(file.read_bytes()).hexdigest() != SHA256:
        raise DataError(f"{file} is not the {FILE} of icensBKL 1.5, or is damaged. {_remedy()}")
    return file


def _download() -> Path:
    pooch = _require("pooch")
    try:
        return Path(pooch.retrieve(URL, f"sha256:{SHA256}", FILE, pooch.os_cache("jaxmsm")))
    except (OSError, ValueError) as error:
        raise DataError(f"The download of {FILE} failed ({error}). {_remedy()}") from error


def _remedy() -> str:
    return (
        f"Get it from {URL} and put it in the folder that the environment variable JAXMSM_DATA "
        "names, or pass its path to tandmobiel()."
    )


def _require(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(
            f'The Tandmobiel data need {name}. Install it with: pip install "{name}", '
            'or with pip install ".[formats]" in a clone of jaxmsm.'
        ) from error
