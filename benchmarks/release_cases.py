"""One case of `release_speed.py`, in a process of its own. It prints "name value" lines.

Usage: python release_cases.py CASE FILE MODEL [FORMULA]

All cases but `compiled_share` use only what version 0.1.0 has.
"""

import sys
import time
import warnings
from collections import Counter
from collections.abc import Callable
from functools import partial
from statistics import median
from typing import Any

import jax
import pandas as pd

import jaxmsm


def seconds(run: Callable[[], Any]) -> float:
    started = time.perf_counter()
    fit = run()
    taken = time.perf_counter() - started
    if not fit.kkt.satisfied:
        raise SystemExit("A fit was not certified.")
    return taken


def first(run: Callable[[], Any]) -> float:
    return seconds(run)


def warm(run: Callable[[], Any]) -> float:
    """The median of up to seven calls after the first."""
    seconds(run)
    times: list[float] = []
    while len(times) < 7 and sum(times) < 10:
        times.append(seconds(run))
    return median(times)


def bootstrap(run: Callable[[], Any]) -> float:
    warnings.simplefilter("error", jaxmsm.ConvergenceWarning)
    return seconds(partial(jaxmsm.bootstrap, run(), 200))


def compiled_share(run: Callable[[], Any]) -> float:
    """The share of a warm fit that is spent in kernels, with its starts one after another."""
    from jaxmsm.core.compiling import calling_through
    from jaxmsm.nonparametric import side_by_side

    def timed(kernel: Any, arguments: tuple[Any, ...]) -> Any:
        started = time.perf_counter()
        found = jax.block_until_ready(kernel.run(arguments))
        inside.append(time.perf_counter() - started)
        return found

    side_by_side._threads = lambda: 1
    inside: list[float] = []
    seconds(run)
    with calling_through(timed):
        total = sum(seconds(run) for _ in range(5))
    return sum(inside) / total


def calls_per_update(run: Callable[..., Any]) -> float:
    """Calls of Python and C functions for one more update of the paper's EM."""

    def calls(updates: int) -> int:
        events: Counter[str] = Counter()
        sys.setprofile(lambda _, event, __: events.update([event]))
        run(method="multinomial", tol=0, max_iter=updates)
        sys.setprofile(None)
        return events["call"] + events["c_call"]

    calls(1000)
    return (calls(1010) - calls(10)) / 1000


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    case, path, *arguments = sys.argv[1:]
    estimator = jaxmsm.fit_cox if len(arguments) > 1 else jaxmsm.fit
    print("figure", globals()[case](partial(estimator, pd.read_csv(path), *arguments)))
