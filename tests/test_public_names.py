"""Programs are written against these names and arguments, so none may go or change.

A new name, or a new optional argument, gets its place in ``fixtures/public_names.txt`` by
``python -m tests.test_public_names``. A line that is already there changes only with an upgrade
step in the changelog.
"""

import dataclasses
import inspect
import re
from functools import cached_property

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
    return re.sub(r"<function (\w+) at \w+>", r"\1", str(inspect.Signature(bare)))


def shown(kind, member):
    """The manual shows a tuple's fields, and any member that a docstring describes."""
    value = inspect.getattr_static(kind, member, None)
    is_code = inspect.isroutine(value) or isinstance(value, property | cached_property)
    listed = any(re.search(rf"\b{member}\b", base.__doc__ or "") for base in kind.__mro__[:-1])
    listed |= member in getattr(kind, "_fields", ())
    return listed or (is_code and inspect.getdoc(getattr(kind, member)) is not None)


def members(name, kind):
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    for member in sorted({*dir(kind), *(field.name for field in fields)}):
        inherited = issubclass(kind, tuple) and hasattr(tuple, member)
        value = getattr(kind, member, None)
        if inherited or member.startswith(("_", "tree_")) or not shown(kind, member):
            continue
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


if __name__ == "__main__":
    PINNED.write_text("".join(f"{line}\n" for line in interface()), "utf-8")
