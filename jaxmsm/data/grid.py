"""The name `jaxmsm.data.grid.prepare`, which an earlier manual gave for `jaxmsm.prepare`."""

from importlib import import_module
from typing import Any


def __getattr__(name: str) -> Any:
    if name == "prepare":
        return import_module("jaxmsm").prepare
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
