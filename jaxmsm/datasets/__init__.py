"""Data to try jaxmsm on."""

from importlib.resources import files

import pandas as pd

from jaxmsm.datasets.teeth import tandmobiel

__all__ = ["example", "tandmobiel"]


def example() -> pd.DataFrame:
    """Give the visits of a simulated cohort of 400 people, followed for about 12 years.

    People move between ``healthy``, ``ill`` and ``dead``, as in the model
    ``"healthy->ill, healthy->dead, ill->dead"``. One in five is ill at the first visit. Illness
    is seen only at visits, about two years apart, while deaths are dated to the quarter: fit
    with ``exact=["dead"]``.

    Returns
    -------
    DataFrame
        One row a visit: ``id``, ``time`` (years since entry, to two decimals), ``state``,
        ``smoker`` (``"no"`` or ``"yes"``) and ``age`` (at entry).

    Notes
    -----
    The true cumulative hazards of a non-smoker aged 60 are ``(time / 11) ** 1.4`` for falling
    ill, ``0.025 * time`` for dying healthy and ``0.12 * time`` for dying ill. Smoking doubles
    the hazard of falling ill. Each year of age adds 0.05 to the log hazards of both deaths.

    Examples
    --------
    >>> visits = example()
    >>> list(visits.columns), visits["id"].nunique()
    (['id', 'time', 'state', 'smoker', 'age'], 400)
    """
    with files(__package__).joinpath("example.csv").open("rb") as file:
        return pd.read_csv(file)
