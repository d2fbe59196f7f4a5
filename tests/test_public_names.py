"""Programs are written against these names and arguments, so none may go or change.

A new name, or a new optional argument, gets its place in ``fixtures/public_names.txt`` by
``python -m tests.test_public_names``. Nothing that is already there may be edited.
"""

import dataclasses
import importlib
import inspect
from functools import cached_property

import pytest
import typer

import jaxmsm
from jaxmsm.cli.commands import app
from jaxmsm.inference.likelihood_ratio import LikelihoodRatioTest
from jaxmsm.inference.uniqueness import Uniqueness
from jaxmsm.results.certificate import Certificate
from jaxmsm.results.replicates import Replicates
from tests.reference import FILES

PINNED = FILES / "public_names.txt"
RETURNED = [Certificate, LikelihoodRatioTest, Replicates, Uniqueness]


def signature(function):
    found = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"]
    return str(inspect.Signature(bare))


def members(name, kind):
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    for member in sorted({*dir(kind), *(field.name for field in fields)}):
        inherited = issubclass(kind, tuple) and hasattr(tuple, member)
        if inherited or member.startswith(("_", "tree_")):
            continue
        value = getattr(kind, member, None)
        method = inspect.isroutine(value) and not isinstance(value, cached_property)
        yield f"{name}.{member}{signature(value) if method else ''}"


def names(module):
    for name in module.__all__:
        value, name = getattr(module, name), f"{module.__name__}.{name}"
        if inspect.ismodule(value):
            yield from names(value)
        elif not inspect.isclass(value):
            yield name + signature(value)
        elif issubclass(value, Exception):
            yield f"{name} is a {value.__base__.__name__}"
        else:
            made_by_users = not name.startswith(("jaxmsm.results", "jaxmsm.core"))
            yield name + (signature(value) if made_by_users else "")
            yield from members(name, value)


def interface():
    yield from names(jaxmsm)
    yield from names(jaxmsm.results)
    for kind in RETURNED:
        yield from members(kind.__name__, kind)
    for name, command in typer.main.get_command(app).commands.items():
        yield from (f"jaxmsm {name} {flag}" for option in command.params for flag in option.opts)


def test_the_interface_is_the_pinned_one():
    assert list(interface()) == PINNED.read_text("utf-8").splitlines()


@pytest.mark.parametrize(
    "path",
    [
        "data.grid.prepare",
        "estimators.cox.fit_cox",
        "estimators.nonparametric.fit",
        "estimators.piecewise.fit_piecewise",
        "inference.bootstrap.bootstrap",
        "inference.goodness.goodness_of_fit",
        "inference.likelihood_ratio.likelihood_ratio_test",
        "inference.uniqueness.uniqueness",
        "report.write_report",
        "results.storage.load",
    ],
)
def test_the_long_names_that_a_manual_has_given_still_work(path):
    module, _, name = path.rpartition(".")
    assert getattr(importlib.import_module(f"jaxmsm.{module}"), name) is getattr(jaxmsm, name)


if __name__ == "__main__":
    PINNED.write_text("".join(f"{line}\n" for line in interface()), "utf-8")
