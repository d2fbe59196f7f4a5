from concurrent.futures import ThreadPoolExecutor

import jax
import pytest
from threadpoolctl import threadpool_info

import jaxmsm
from jaxmsm.fitting import runtime


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_blas_is_restored_when_threads_leave_in_the_order_that_they_entered():
    runtime._thread_pools()
    first, second = runtime.numerics(), runtime.numerics()
    before = blas_threads()
    with ThreadPoolExecutor(1) as a, ThreadPoolExecutor(1) as b:
        a.submit(first.__enter__).result()
        b.submit(second.__enter__).result()
        during = a.submit(blas_threads).result()
        a.submit(first.__exit__, None, None, None).result()
        b.submit(second.__exit__, None, None, None).result()
    assert during <= {1}
    assert blas_threads() == before


def test_a_failure_to_allocate_is_a_memory_error():
    with pytest.raises(MemoryError, match="more `devices`"), runtime.numerics():
        jax.numpy.zeros(2**46).block_until_ready()


@pytest.mark.parametrize(
    ("estimator", "advice"), [("fit", "Round the times"), ("fit_piecewise", "more `devices`")]
)
def test_the_advice_for_a_full_device_suits_the_fit(estimator, advice, monkeypatch):
    def full(*_):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")

    monkeypatch.setattr("jaxmsm.core.compiling.Kernel.__call__", full)
    with pytest.raises(MemoryError, match=advice):
        getattr(jaxmsm, estimator)(jaxmsm.simulation.scenario(1, 50, seed=1), "1->2, 1->3, 2->3")


def test_other_failures_of_xla_pass_unchanged():
    with pytest.raises(jax.errors.JaxRuntimeError, match="INTERNAL"), runtime.numerics():
        raise jax.errors.JaxRuntimeError("INTERNAL: something else")
