"""Where fits run, how often they compile, and what they leave alone."""

import gc
import subprocess
import sys
from functools import lru_cache
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jaxmsm
from jaxmsm import core
from jaxmsm.core import compiling
from jaxmsm.core.continuous import derivatives
from jaxmsm.core.continuous.study import Clock
from jaxmsm.core.discrete import aggregation, curvature, likelihood, proportional
from jaxmsm.data.chains import Inputs, arrange
from jaxmsm.data.design import build_design
from jaxmsm.data.grid import lay_on_grid
from jaxmsm.data.origins import dated_entries, find_ties, tied_cells
from jaxmsm.data.panel import build_panel
from jaxmsm.intensities.parametric import Parametric
from jaxmsm.solvers.objectives import aggregated
from tests.reference import ILLNESS_DEATH


def visits(seed, n=100):
    return jaxmsm.simulation.scenario(1, n, seed)


def test_a_fit_runs_on_the_default_device_and_leaves_its_data_there(monkeypatch):
    second, seen = jax.devices("cpu")[1], []

    def watched(matrices, data):
        out = likelihood.sweep(matrices, data)
        seen.append((data, out[1].devices() | data.known.devices()))
        return out

    monkeypatch.setattr(aggregated, "sweep", watched)
    with jax.default_device(second):
        fit = jaxmsm.fit(visits(1), ILLNESS_DEATH, starts=1)
    assert "cpu:1" in fit.summary()
    assert len(seen) > 10
    assert all(data is seen[0][0] and devices == {second} for data, devices in seen)


def test_fits_of_similar_size_share_compiled_code():
    events = []

    def count(name, *_, **__):
        events.append(name == "/jax/core/compile/jaxpr_to_mlir_module_duration")

    jax.clear_caches()
    jax.monitoring.register_event_duration_secs_listener(count)
    try:
        first = jaxmsm.fit(visits(0), ILLNESS_DEATH)
        compiled = sum(events)
        jaxmsm.bootstrap(first, 5)
        for seed in range(1, 6):
            jaxmsm.fit(visits(seed, 95 + seed), ILLNESS_DEATH, starts=1)
            jaxmsm.fit(visits(seed), ILLNESS_DEATH, method="poisson", criterion="likelihood", tol=1)
    finally:
        jax.monitoring.unregister_event_duration_listener(count)
    assert 1 <= compiled <= 2
    assert sum(events) == compiled


def test_intervals_go_in_chunks_on_a_cpu_and_all_at_once_on_the_device_in_use(monkeypatch):
    assert aggregation._chunks(16384) == 16
    monkeypatch.setattr(aggregation, "default_device", lambda: SimpleNamespace(platform="gpu"))
    assert aggregation._chunks(16384) == 1


def test_only_the_latest_kernels_are_kept(monkeypatch):
    """A process that keeps them all runs out of memory mappings, and crashes."""
    monkeypatch.setattr(compiling, "_looping", lru_cache(2)(compiling._looping.__wrapped__))
    double, client = compiling.looping_kernel(lambda x: 2 * x), jax.devices()[0].client
    counts = []
    for size in range(1, 8):
        assert np.asarray(double(np.ones(size))).sum() == 2 * size
        gc.collect()
        counts.append(len(client.live_executables()))
    assert counts[-1] <= counts[1]


def continuous_calls():
    panel, design = build_design(build_panel(visits(1), ILLNESS_DEATH), None)
    family = Parametric(np.zeros(3), design.spec.slots, ("gompertz",) * 3, 0.0, 15.0)
    study = arrange(panel, design, Clock(np.zeros(0)))
    block, chains = next(study.blocks(study.steps, Inputs(design, family.inputs)))
    process, weights = derivatives.Process(family.rates, study.incidence), np.ones(len(chains))
    for kernel in (derivatives.value_and_gradient, derivatives.scores, derivatives.hessian):
        yield kernel.__wrapped__, family.start, process, block, weights
    yield derivatives.chain_values.__wrapped__, family.start, process, block
    yield derivatives.gram.__wrapped__, family.start, family.log_rates, block, weights


def hidden_calls():
    model = jaxmsm.Model(ILLNESS_DEATH, misclassification="1<->2")
    panel, design = build_design(build_panel(visits(1), model, "estimate"), None)
    family = Parametric(np.zeros(3), design.spec.slots, ("gompertz",) * 3, 0.0, 15.0)
    study = arrange(panel, design, Clock(np.zeros(0)))
    block, chains = next(study.blocks(study.steps, Inputs(design, family.inputs)))
    process = derivatives.Process(family.rates, study.incidence, study.recording)
    start = np.pad(family.start, (0, study.n_logits))
    yield derivatives.scores.__wrapped__, start, process, block, np.ones(len(chains))
    yield derivatives.matrices.__wrapped__, start, process, block


def tied_call():
    model = jaxmsm.Model(ILLNESS_DEATH, exact=[3])
    panel = build_panel(visits(1), model)
    grid, data = lay_on_grid(panel), jaxmsm.prepare(visits(1), model)._packed
    ties = find_ties(grid, panel.weights, 2)
    cells = tied_cells(ties, grid, dated_entries(grid), panel.weights)
    parameters = np.full(data.known.shape, 0.1), cells.dated, np.full(cells.knot.size, 0.5)
    rows = curvature.tied_hessian_rows.__wrapped__
    return rows, *parameters, cells, grid.graph, data, np.zeros((2, 8), int)


def test_every_kernel_lowers_for_cuda():
    intervals = jaxmsm.prepare(visits(1), ILLNESS_DEATH)
    jumps = np.full((intervals.n_bins, 3), 1e-3)
    matrices, count = np.full(intervals._packed.known.shape, 0.1), intervals._owner.size
    scanned = (jumps.T, np.zeros((1, 3)), np.zeros((count, 1)), np.ones(count), intervals._batch)
    calls = [
        (likelihood.sweep.__wrapped__, matrices, intervals._packed),
        (curvature.hessian_rows.__wrapped__, matrices, intervals._packed, np.zeros((2, 8), int)),
        (proportional.sweep, *scanned),
        (core.subject_log_likelihoods, jumps, np.zeros(3), intervals),
        *((f, jumps, intervals) for f in (core.em_step, core.kkt_violation, core.product_integral)),
        *continuous_calls(),
        *hidden_calls(),
        tied_call(),
    ]
    with jax.enable_x64(True):
        for function, *arguments in calls:
            text = jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
            assert "f64" in text
            assert "custom_call" not in text


@pytest.mark.parametrize(
    ("code", "unloaded"),
    [
        ("", ["jax", "pandas"]),
        (
            "import jax; before = dict(jax.config.values)\n"
            "jaxmsm.fit(jaxmsm.simulation.scenario(1, 20, 1), '1->2, 1->3, 2->3').summary()\n"
            "assert dict(jax.config.values) == before",
            ["matplotlib", "formulaic", "jinja2", "openpyxl", "rdata"],
        ),
    ],
)
def test_no_setting_changes_and_no_library_loads_before_it_is_needed(code, unloaded):
    script = f"import sys, jaxmsm\n{code}\nprint([m for m in {unloaded} if m in sys.modules])"
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert (done.stdout, done.stderr) == ("[]\n", "")
