"""A table that travels with another, as what a plot of it needs."""

from dataclasses import dataclass

import pandas as pd


@dataclass(frozen=True, eq=False)
class Attached:
    """A second table, in the first one's ``attrs``, which pandas must be able to compare."""

    table: pd.DataFrame
