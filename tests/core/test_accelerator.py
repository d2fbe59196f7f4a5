"""The paths that only an accelerator, or several devices, take. Each must give the CPU's fit."""

import json
import socket
import subprocess
import sys
from collections import Counter
from contextlib import contextmanager

import jax
import numpy as np
import pytest

import jaxmsm
from jaxmsm.core import compiling
from jaxmsm.nonparametric import side_by_side
from jaxmsm.nonparametric.objectives import walking
from jaxmsm.simulation import RandomVisits, Weibull
from tests.reference import ILLNESS_DEATH

DYING = jaxmsm.Model(ILLNESS_DEATH, exact=[3])
MISREAD = jaxmsm.Model(ILLNESS_DEATH, exact=[3], misclassification={"1->2": 0.05})


def study(n=300):
    rng = np.random.default_rng(1)
    effects = {move: {"x": 0.8} for move in DYING.transitions}  # Left out, it is a frailty.
    options = {"visits": RandomVisits(5, 2, end=10), "effects": effects, "seed": rng}
    columns = {"x": rng.normal(size=n)}
    return jaxmsm.simulate(DYING, [Weibull(1.5, 8), 0.07, 0.2], n, covariates=columns, **options)


FITS = {
    "smooth": lambda **own: jaxmsm.fit_smooth(study(), DYING, covariates="x", segments=4, **own),
    # With so many subjects, those who stay in a state have blocks of their own.
    "stays": lambda **own: jaxmsm.fit_parametric(study(600), DYING, "gompertz", **own),
    "hidden": lambda **own: jaxmsm.fit_parametric(study(), MISREAD, "weibull", **own),
    "frailty": lambda **own: jaxmsm.fit_piecewise(study(), DYING, frailty="id", **own),
    "stiff": lambda **own: jaxmsm.fit_piecewise(
        study(), "1<->2, 1->3, 2->3", fixed={"1->2: rate": 1e3, "2->1: rate": 2e3}, **own
    ),
}


def assert_same(found, expected):
    assert found.converged
    assert found.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-7)
    for column in "estimate", "std_error":
        np.testing.assert_allclose(found.estimates()[column], expected.estimates()[column], 1e-5)


@contextmanager
def kernel_calls():
    calls = Counter()

    def counted(kernel, arguments):
        calls[kernel.__name__] += 1
        return kernel.run(arguments)

    with compiling.calling_through(counted):
        yield calls


@pytest.mark.slow
@pytest.mark.parametrize("name", FITS)
def test_two_devices_give_the_fit_of_one(name):
    found = FITS[name](devices=2)
    assert found.device == "cpu:0, cpu:1"
    assert_same(found, FITS[name]())


@pytest.mark.slow
@pytest.mark.parametrize("name", FITS)
def test_an_accelerator_gives_the_fit_of_a_cpu(name, request):
    expected = FITS[name]()
    request.getfixturevalue("accelerator")
    with kernel_calls() as calls:
        assert_same(FITS[name](), expected)
    assert calls["wide_pass"] + calls["stiff_pass"] > 5
    assert calls["with_products"] + calls["by_chain"] > 5
    assert not calls["gentle_pass"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["hidden", "frailty"])
def test_the_log_density_is_sharded(name):
    fit = FITS[name]()
    whole, split = jaxmsm.log_density(fit), jaxmsm.log_density(fit, devices=jax.devices())
    assert any(not leaf.is_fully_replicated for leaf in jax.tree.leaves(split))
    with jax.enable_x64(True):
        both = jax.jit(jax.value_and_grad(lambda vector, density: density(vector)))
        # The frailty's own estimate is near zero, where it would test little.
        vector = np.maximum(whole.point, -1.0) + 0.1
        found, expected = (both(vector, density) for density in (split, whole))
    np.testing.assert_allclose(np.hstack(found), np.hstack(expected), rtol=1e-10)


IN_EACH_PROCESS = """
import json, sys, jax
jax.distributed.initialize(
    sys.argv[1], 2, int(sys.argv[2]), coordinator_bind_address=sys.argv[1]
)
import jaxmsm
from tests.core.test_accelerator import FITS
fit = FITS["smooth"](devices=jax.devices())
density = jaxmsm.log_density(fit, devices=jax.devices())
with jax.enable_x64(True):
    slope = jax.jit(jax.grad(lambda vector, density: density(vector)))(density.point + 0.1, density)
errors = fit.coefficients()["std_error"].tolist()
print(json.dumps([fit.device, fit.log_likelihood, *errors, *slope.tolist()]))
"""


@pytest.mark.slow
def test_two_processes_give_the_fit_of_one(pytestconfig):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    command = [sys.executable, "-c", IN_EACH_PROCESS, address]
    options = {"stdout": subprocess.PIPE, "text": True, "cwd": pytestconfig.rootpath}
    processes = [subprocess.Popen([*command, rank], **options) for rank in "01"]
    try:
        printed = [process.communicate(timeout=600)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    first, second = (json.loads(text.splitlines()[-1]) for text in printed)
    assert first == second
    assert first[0].count("cpu") == 2

    fit = FITS["smooth"]()
    density = jaxmsm.log_density(fit)
    with jax.enable_x64(True):
        slope = jax.jit(jax.grad(density))(density.point + 0.1)
    assert first[1] == pytest.approx(fit.log_likelihood, abs=1e-7)
    np.testing.assert_allclose(first[2:], [*fit.coefficients()["std_error"], *slope], 1e-5, 1e-6)


@pytest.mark.parametrize(
    ("devices", "message"),
    [(3, "from 1 to 2"), ("gpu", "a list such as"), ([], "a list such as"), (True, "a list such")],
)
def test_devices_that_are_not_there_are_refused(devices, message):
    with pytest.raises(ValueError, match=message):
        jaxmsm.fit_piecewise(study(20), DYING, devices=devices)


@pytest.mark.slow
def test_replicates_are_batched_on_the_card_and_not_sent_to_local_workers(request):
    def replicates(**options):
        return jaxmsm.bootstrap(fit, 4, **options).replicates.coefficients()["estimate"]

    fit = jaxmsm.fit_parametric(study(), DYING, "gompertz", covariates="x", tol=1e-9)
    with kernel_calls() as alone:
        expected = replicates()
    request.getfixturevalue("accelerator")
    with kernel_calls() as calls:
        np.testing.assert_allclose(replicates(n_jobs=2), expected, atol=1e-5)
    # The fit's own likelihood is rebuilt first. Every other pass is of all four at once.
    assert calls["wide_pass"] < 6 < calls["batch"] < 2 * alone["gentle_pass"]


def level(params, time, x):
    return params


@pytest.mark.slow
def test_a_users_function_and_penalty_are_batched_and_sharded(request):
    def replicates():
        return jaxmsm.bootstrap(fit, 3).replicates.state_probabilities(5)["estimate"]

    options = {"penalty": lambda params: 5 * (params**2).sum(), "tol": 1e-8}
    fit, split = (
        jaxmsm.fit_custom(study(100), DYING, level, np.full(3, -2.0), devices=devices, **options)
        for devices in (None, 2)
    )
    assert_same(split, fit)
    expected = replicates()
    request.getfixturevalue("accelerator")
    np.testing.assert_allclose(replicates(), expected, atol=1e-6)


@pytest.mark.slow
def test_batched_cox_passes_share_their_loops_and_give_their_own_results(monkeypatch):
    """Studies of different sizes have different numbers of batches, and of steps in each."""
    monkeypatch.setattr(walking, "_BLOCK", (16, 16))
    passes = []

    def kept(kernel, arguments):
        if kernel.__name__ == "walk":
            passes.append((kernel, arguments))
        return kernel.run(arguments)

    calls = []
    for n in 60, 100, 150:
        table = study(n).assign(state=lambda rows: rows["state"].astype(object))
        table.loc[(table["time"] > 0) & (table["state"] == 2) & (table.index % 3 == 0), "state"] = (
            "?"
        )
        model = jaxmsm.Model(ILLNESS_DEATH, state_sets={"?": [1, 2]})
        with compiling.calling_through(kept), pytest.warns(jaxmsm.ConvergenceWarning):
            jaxmsm.fit_cox(table, model, "x", starts=1, max_iter=0)
        calls.append(passes[-1][1])
    used = {np.count_nonzero(arguments[2].steps) for arguments in calls}
    assert len(used) > 1

    kernel = passes[-1][0]
    with jax.enable_x64(True):
        batched = side_by_side.batched(kernel)
        for found, arguments in zip(batched(*calls), calls, strict=True):
            expected = kernel(*arguments)
            used = np.count_nonzero(arguments[2].steps)
            pairs = (found[0][1:], expected[0][1:]), (found[1][:, :used], expected[1][:, :used])
            for ours, theirs in pairs:
                np.testing.assert_allclose(ours, theirs, rtol=1e-10, atol=1e-10)
        loops = list(_loops(batched.jitted.trace(*calls).jaxpr.jaxpr))
    assert len(loops) == 3
    assert all(loop.params["cond_jaxpr"].out_avals[0].shape == () for loop in loops)


def _loops(jaxpr):
    for equation in jaxpr.eqns:
        if equation.primitive.name == "while":
            yield equation
        for value in equation.params.values():
            if hasattr(inner := getattr(value, "jaxpr", value), "eqns"):
                yield from _loops(inner)
