from concurrent.futures import ThreadPoolExecutor

import jax
import pytest
from threadpoolctl import threadpool_info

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
    with pytest.raises(MemoryError, match="Round the times"), runtime.numerics():
        jax.numpy.zeros(2**46).block_until_ready()


def test_other_failures_of_xla_pass_unchanged():
    with pytest.raises(jax.errors.JaxRuntimeError, match="INTERNAL"), runtime.numerics():
        raise jax.errors.JaxRuntimeError("INTERNAL: something else")
