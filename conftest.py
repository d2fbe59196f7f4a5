"""Settings for the tests and for the examples in docstrings."""

import os
import tempfile
from pathlib import Path
from types import SimpleNamespace

import jax
import matplotlib
import pytest

matplotlib.use("Agg")
# A second device lets the tests check that a fit honours jax.default_device.
jax.config.update("jax_num_cpu_devices", 2)
# Test processes share compiled kernels, since compiling is most of their time.
jax.config.update("jax_compilation_cache_dir", str(Path(__file__).parent / ".jax_cache"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
os.environ["XDG_CACHE_HOME"] = str(Path(tempfile.gettempdir()) / "jaxmsm-tests")


@pytest.fixture
def accelerator(monkeypatch):
    """The CPU passes for one, so that the code takes an accelerator's paths."""
    from jaxmsm.core import compiling

    device = SimpleNamespace(platform="gpu", id=0, device_kind="mock", memory_stats=dict)
    monkeypatch.setattr(compiling, "default_device", lambda: device)


@pytest.fixture(scope="session")
def public_data():
    """Give the path of a public data file, which the repository may not redistribute."""

    def path(name):
        folder = os.environ.get("JAXMSM_DATA")
        if not folder:
            pytest.skip("JAXMSM_DATA does not name a folder with the public data sets")
        file = Path(folder) / name
        if not file.is_file():
            pytest.fail(f"JAXMSM_DATA is set, but {file} is missing")
        return file

    return path
