"""Made-up studies in which a default could guess, and what the tests of those defaults share."""

import pandas as pd
from typer.testing import CliRunner

import jaxmsm
from jaxmsm.cli.commands import app
from tests.reference import FILES

UNDATED = jaxmsm.Model("1->2, 1->3, 2->3")
DATED = jaxmsm.Model(UNDATED, exact=[3])


def path(name):
    return FILES / "guesses" / f"{name}.csv"


def case(name):
    return pd.read_csv(path(name))


def saved_and_loaded(fit, folder, **code):
    fit.save(folder / "fit.jaxmsm")
    return jaxmsm.load(folder / "fit.jaxmsm", **code)


def command(*arguments):
    return CliRunner().invoke(app, [*map(str, arguments)])
