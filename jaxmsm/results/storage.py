"""The name `jaxmsm.results.storage.load`, which the first manual gave for `jaxmsm.load`."""

from importlib import import_module
from typing import Any


def __getattr__(name: str) -> Any:
    if name == "load":
        return import_module("jaxmsm").load
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
