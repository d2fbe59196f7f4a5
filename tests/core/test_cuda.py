"""Everything that jaxmsm compiles lowers for CUDA, in float64 and with no call back to the host."""

import ast
import inspect
import pkgutil
from importlib import import_module
from pathlib import Path

import jax
import numpy as np
import optax
import pytest

import jaxmsm
from jaxmsm import core
from jaxmsm.core import compiling
from tests.core.test_devices import with_covariates
from tests.reference import ILLNESS_DEATH

DYING = jaxmsm.Model(ILLNESS_DEATH, exact=[3])
GOMPERTZ = np.array([[-2.0, -3.0, -2.0], [0.0, 0.0, 0.0]])


def gompertz(params, time, x):
    return params[0] + params[1] * time


def check(function, *arguments):
    with jax.enable_x64(True):
        text = jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
    # The check of a function's indices takes no numbers if it has no index that could go wrong.
    assert "f64" in text or "@main()" in text
    assert "f32" not in text
    assert "custom_call" not in text


def use_everything(request):
    table = with_covariates(1, 100)
    for model in ILLNESS_DEATH, DYING:
        jaxmsm.uniqueness(jaxmsm.fit(table, model, starts=1))
    jaxmsm.fit(table, DYING, starts=1, share_knots=None)
    jaxmsm.fit(table, DYING, method="multinomial", max_iter=1)
    jaxmsm.fit_cox(table, DYING, "x", starts=1, max_iter=1)
    hidden = jaxmsm.Model(ILLNESS_DEATH, misclassification="1<->2")
    jaxmsm.decode(jaxmsm.fit_parametric(table, hidden, "gompertz", max_iter=2))
    jaxmsm.goodness_of_fit(jaxmsm.fit_parametric(table, DYING, "gompertz"))
    jaxmsm.fit_piecewise(table, "1<->2, 1->3, 2->3", fixed={"1->2: rate": 1e3, "2->1: rate": 1e3})
    options = {"penalty": lambda params: (params**2).sum(), "max_iter": 2}
    for optimizer in None, optax.adam(0.01):
        fit = jaxmsm.fit_custom(table, DYING, gompertz, GOMPERTZ, optimizer=optimizer, **options)
    fit.intensities([1.0])
    # On an accelerator the sums around the forward pass are kernels too.
    request.getfixturevalue("accelerator")
    jaxmsm.fit_parametric(with_covariates(1, 600), DYING, "gompertz", covariates="x")
    jaxmsm.influence(jaxmsm.fit_piecewise(table, DYING, frailty="id", max_iter=2))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxmsm.ConvergenceWarning", "ignore::jaxmsm.DataWarning")
def test_every_kernel_lowers(request):
    """A kernel enrols itself when it is made, so a new one fails here until it is used above."""
    for module in pkgutil.walk_packages(jaxmsm.__path__, "jaxmsm."):
        if not module.name.endswith("__main__"):
            import_module(module.name)
    lowered = set()

    def lowering(kernel, arguments):
        if (variant := (kernel, jax.tree.structure(arguments))) not in lowered:
            lowered.add(variant)
            check(kernel.function, *arguments)
        return kernel.run(arguments)

    with compiling.calling_through(lowering):
        use_everything(request)
    # Those made inside a function only wrap others, or are gone with their fit.
    ours = (kernel for kernel in compiling.Kernel.all if kernel.__module__.startswith("jaxmsm."))
    named = {kernel for kernel in ours if "<locals>" not in kernel.__qualname__}
    assert len(named) > 10
    assert not [kernel.__name__ for kernel in named - {kernel for kernel, _ in lowered}]


def test_nothing_is_compiled_but_kernels_and_the_public_core():
    def compiles(path):
        names = ast.walk(ast.parse(path.read_text("utf-8")))
        return sum("jit" in (getattr(n, "attr", ""), getattr(n, "name", "")) for n in names)

    root = Path(jaxmsm.__file__).parent
    found = {path.relative_to(root).as_posix(): compiles(path) for path in root.rglob("*.py")}
    # The last only takes a user's function's fingerprint.
    expected = {"core/compiling.py": 2, "core/api.py": 1, "process/traced.py": 1}
    expected["core/continuous/forward.py"] = 1  # A step of its loop, so that it is traced once.
    assert {name: count for name, count in found.items() if count} == expected


@pytest.mark.parametrize("name", [name for name in core.__all__ if name.islower()])
def test_every_public_function_lowers(name):
    table, function = with_covariates(1, 30), getattr(core, name)
    if name == "continuous_log_likelihoods":
        histories = jaxmsm.prepare_continuous(table, DYING, gompertz, GOMPERTZ)
        check(lambda *given: function(gompertz, *given), GOMPERTZ, histories)
        return
    intervals = jaxmsm.prepare(table, DYING)
    jumps = np.full((intervals.n_bins, 3), 1e-3)
    known = {"jumps": jumps, "hazards": jumps, "log_ratios": np.zeros(3), "intervals": intervals}
    needed = inspect.signature(function).parameters.values()
    check(function, *(known[each.name] for each in needed if each.default is each.empty))
