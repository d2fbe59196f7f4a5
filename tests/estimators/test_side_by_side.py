"""Starts and replicates one after another on a CPU, and batched by vmap as on an accelerator."""

import threading
from collections import Counter
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from itertools import count

import jax
import numpy as np
import pytest

import jaxmsm
from jaxmsm.core import compiling
from jaxmsm.nonparametric import side_by_side as module
from jaxmsm.nonparametric.side_by_side import Lockstep, side_by_side
from tests.reference import ILLNESS_DEATH

halve = compiling.kernel(lambda x: x / 2)


@pytest.fixture(params=["in turn", "batches"])
def either_way(request, monkeypatch):
    monkeypatch.setattr(module, "_BATCH", 3)
    if request.param == "batches":
        request.getfixturevalue("accelerator")
    with jax.enable_x64(True):
        yield


def halvings(value):
    """Climbs of different lengths, and of two shapes."""
    values, steps = np.full(1 + value % 2, float(value)), 0
    while values[0] > 1:
        values, steps = np.asarray(halve(values)), steps + 1
    return steps


@pytest.mark.usefixtures("either_way")
def test_results_come_in_order():
    values = [1000, 1, 7, 64, 2, 33, 5, 0]
    assert list(side_by_side(halvings, values, 1)) == [10, 0, 3, 6, 1, 6, 3, 0]


@pytest.mark.usefixtures("either_way")
def test_an_error_reaches_the_caller_and_stops_the_other_climbs():
    def climb(number):
        halve(1.0)
        while number:
            halve(1.0)
        raise ZeroDivisionError

    before = threading.active_count()
    with pytest.raises(ZeroDivisionError):
        next(side_by_side(climb, count(), 1))
    assert threading.active_count() == before


def test_a_cancelled_cohort_does_not_wait_for_a_member_who_never_came():
    def climb():
        with lockstep.joined(0) as through:
            through(halve, (1.0,))

    lockstep = Lockstep(2, compiling.caller())
    with ThreadPoolExecutor(1) as pool:
        waiting = pool.submit(climb)
        assert not wait([waiting], timeout=0.1).done
        lockstep.cancel()
    assert isinstance(waiting.exception(), CancelledError)


@pytest.mark.usefixtures("accelerator")
def test_large_studies_climb_one_at_a_time_in_the_callers_thread():
    found = side_by_side(lambda _: threading.current_thread(), range(3), n_visits=10**7)
    assert set(found) == {threading.current_thread()}


@pytest.fixture(scope="module")
def table():
    return jaxmsm.simulation.scenario(1, 20, 3)


@pytest.mark.slow
def test_an_accelerator_batches_starts_and_replicates(table, request):
    def results():
        fit = jaxmsm.bootstrap(jaxmsm.fit(table, ILLNESS_DEATH, tol=1e-9), 4)
        assert fit.replicates.converged.all()
        return fit.starts["log_likelihood"], fit.replicates.state_probabilities([5])["estimate"]

    def counted(kernel, arguments):
        calls[kernel.__name__, len(arguments) if kernel.__name__ == "batch" else 1] += 1
        return kernel.run(arguments)

    calls = Counter()
    with compiling.calling_through(counted):
        expected, alone = results(), calls.total()
        calls.clear()
        request.getfixturevalue("accelerator")
        found = results()
    np.testing.assert_allclose(found[0], expected[0], atol=1e-8)
    np.testing.assert_allclose(found[1], expected[1], atol=1e-5)
    # The best start's table of the certificate is made once the climbs are over.
    assert calls.pop(("vectors_at_ends", 1)) == 1
    assert set(calls) == {("batch", 4)}
    assert calls.total() < 0.6 * alone
