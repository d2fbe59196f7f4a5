"""Where fits run, how often they compile, and what they leave alone."""

import gc
import subprocess
import sys
from collections import Counter
from contextlib import contextmanager

import jax
import numpy as np
import pytest

import jaxmsm
from jaxmsm.core import compiling
from jaxmsm.core.discrete import aggregation
from tests.reference import ILLNESS_DEATH

pytestmark = pytest.mark.slow

SOLVER = ["sweep", "vectors_at_ends"]


def visits(seed, n=100):
    return jaxmsm.simulation.scenario(1, n, seed)


def with_covariates(seed, n):
    table, rng = visits(seed, n), np.random.default_rng(seed)
    return table.assign(x=rng.normal(size=n + 1)[table["id"]], z=table["id"] % 2)


def python(script):
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    return done.stdout, done.stderr


@contextmanager
def compilations():
    """Count by name all that JAX compiles, starting with no kernel in memory."""
    counts = Counter()

    def count(event, _, fun_name="", **__):
        # Once in a process, an empty function tries each of the compiler's settings.
        if event.endswith("jaxpr_to_mlir_module_duration") and "lambda" not in fun_name:
            counts[fun_name.removeprefix("jit(").removesuffix(")")] += 1

    compiling.forget_kernels()
    jax.monitoring.register_event_duration_secs_listener(count)
    try:
        yield counts
    finally:
        jax.monitoring.unregister_event_duration_listener(count)


def test_a_fit_runs_on_the_default_device_and_leaves_its_data_there():
    second, devices, data = jax.devices("cpu")[1], set(), []

    def watched(kernel, arguments):
        found = kernel.run(arguments)
        devices.update(*(part.devices() for part in jax.tree.leaves(found)))
        if kernel.__name__ == "sweep":
            data.append(arguments[1].known)
        return found

    with jax.default_device(second), compiling.calling_through(watched):
        fit = jaxmsm.fit(visits(1), ILLNESS_DEATH, starts=1)
    assert "cpu:1" in fit.summary()
    assert devices.union(*(known.devices() for known in data)) == {second}
    assert len({id(known) for known in data}) == 1 < 20 < len(data)


def test_fits_of_similar_size_share_compiled_code():
    with compilations() as counts:
        jaxmsm.bootstrap(jaxmsm.fit(visits(0), ILLNESS_DEATH), 5)
        for seed in range(1, 6):
            jaxmsm.fit(visits(seed, 95 + seed), ILLNESS_DEATH, starts=1)
            jaxmsm.fit(visits(seed), ILLNESS_DEATH, method="poisson", tol=seed / 100, max_iter=99)
    assert counts == dict.fromkeys([*SOLVER, "run"], 1)


def test_all_working_sets_of_a_large_fit_share_compiled_code():
    with compilations() as counts:
        jaxmsm.fit(jaxmsm.simulation.scenario(3, 10_000, 1), ILLNESS_DEATH)
    assert counts == dict.fromkeys(SOLVER, 1)


def test_one_kernel_serves_cox_fits_of_any_formula_and_their_standard_errors():
    with compilations() as counts:
        for n, formula in (300, "x + z"), (300, {"1->2": "z"}), (500, "x"):
            jaxmsm.fit_cox(with_covariates(1, n), ILLNESS_DEATH, formula, starts=1)
    assert counts == {"walk": 1}


def test_small_studies_with_dated_deaths_share_compiled_code():
    dying = jaxmsm.Model(ILLNESS_DEATH, exact=[3])
    options = {"visits": jaxmsm.simulation.RandomVisits(6, 4.4, end=15), "seed": 1}
    tables = [jaxmsm.simulate(dying, [0.1, 0.05, 0.1], n, **options) for n in (200, 400, 700)]
    with compilations() as counts:
        for table in tables:
            jaxmsm.fit(table, dying, starts=1)
    assert counts == dict.fromkeys(SOLVER, 1)


def test_a_study_whose_paths_are_known_compiles_nothing():
    model = jaxmsm.Model(ILLNESS_DEATH, exact=[2, 3])
    columns = {"x": np.arange(100) % 2}
    table = jaxmsm.simulate(model, [0.1, 0.05, 0.1], 100, visits=[0, 9], covariates=columns, seed=1)
    with compilations() as counts:
        jaxmsm.bootstrap(jaxmsm.fit(table, model), 2)
        jaxmsm.fit_cox(table, model, "x")
    assert not counts


def test_one_more_update_of_the_papers_em_costs_next_to_no_python_calls():
    def calls(updates):
        count = Counter()
        sys.setprofile(lambda _, event, __: count.update([event]))
        try:
            with pytest.warns(jaxmsm.ConvergenceWarning):
                jaxmsm.fit(table, ILLNESS_DEATH, max_iter=updates, **options)
        finally:
            sys.setprofile(None)
        return count["call"] + count["c_call"]

    table, options = visits(1), {"method": "multinomial", "tol": 0, "progress": False}
    calls(1000)
    assert calls(1010) - calls(10) < 1000


def test_the_disk_cache_serves_another_process_even_if_turned_on_late(tmp_path):
    script = f"""
import jax, jaxmsm
jax.jit(lambda x: x + 1)(1.0)
print(jaxmsm.cache_compilations({str(tmp_path / "new")!r}).name)
jax.monitoring.register_event_listener(lambda name: name.endswith("hits") and print("hit"))
jax.jit(lambda x: x * 3)(1.0)
"""
    assert [python(script)[0].split() for _ in range(2)] == [["new"], ["new", "hit"]]


def test_a_cache_folder_that_cannot_be_written_changes_nothing(tmp_path):
    (tmp_path / "file").touch()
    before = dict(jax.config.values)
    with pytest.raises(OSError, match="Give another folder"):
        jaxmsm.cache_compilations(tmp_path / "file" / "cache")
    assert dict(jax.config.values) == before


def test_intervals_go_in_chunks_on_a_cpu_and_all_at_once_on_the_device_in_use(request):
    assert aggregation._chunks(16384) == 16
    request.getfixturevalue("accelerator")
    assert aggregation._chunks(16384) == 1


def test_kernels_are_forgotten_when_there_are_many(monkeypatch):
    """A process that keeps them all runs out of memory mappings, and crashes."""
    monkeypatch.setattr(compiling, "_MOST_COMPILED", 2)
    double, client = compiling.looping_kernel(lambda x: 2 * x), jax.devices()[0].client
    counts = []
    for size in range(1, 9):
        with jax.enable_x64(True):
            assert np.asarray(double(np.ones(size))).sum() == 2 * size
        gc.collect()
        counts.append(len(client.live_executables()))
    assert max(counts[-2:]) <= max(counts[2:4])


@pytest.mark.parametrize(
    ("code", "unloaded"),
    [
        ("", ["jax", "pandas"]),
        (
            "import jax; before = dict(jax.config.values)\n"
            "jaxmsm.fit(jaxmsm.simulation.scenario(1, 20, 1), '1->2, 1->3, 2->3').summary()\n"
            "assert dict(jax.config.values) == before",
            ["matplotlib", "formulaic", "jinja2", "chardet", "lxml", "python_calamine", "rdata"],
        ),
    ],
)
def test_no_setting_changes_and_no_library_loads_before_it_is_needed(code, unloaded):
    script = f"import sys, jaxmsm\n{code}\nprint([m for m in {unloaded} if m in sys.modules])"
    assert python(script) == ("[]\n", "")
