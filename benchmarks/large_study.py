"""Time `fit_smooth` on 100,000 and on a million subjects, with the share that the host takes.

    python benchmarks/large_study.py     # run, or resume, and write a table of results/speed.md
    python benchmarks/large_study.py N   # one size, in this process

The visits are checked beforehand, and a smaller study compiles the kernels. The host's share is
the time outside kernels, which an accelerator would not shorten. It is measured on one core.
"""

import os
import sys
import time
from typing import Any

from pages import SPEED, fill, markdown
from resuming import run_each
from speed import Job, run


def one_size(n: int) -> None:
    os.environ["OMP_NUM_THREADS"] = "1"  # So that no two kernels' times overlap.
    import jax
    from speed_cases import DYING, dying_study, say, timed

    import jaxmsm
    from jaxmsm.core import compiling

    def in_kernel(kernel: compiling.Kernel, arguments: tuple[Any, ...]) -> Any:
        started = time.perf_counter()
        found = jax.block_until_ready(kernel.run(arguments))
        times.append(time.perf_counter() - started)
        return found

    jaxmsm.fit_smooth(dying_study(20_000), DYING, covariates="x + z")
    visits, times = jaxmsm.Visits(dying_study(n)), []
    with compiling.calling_through(in_kernel):
        fit, seconds = timed(lambda: jaxmsm.fit_smooth(visits, DYING, covariates="x + z"))
    if not fit.converged:
        raise SystemExit("The fit did not converge.")
    say(warm=seconds, host=1 - sum(times) / seconds, updates=fit.n_iter)


def measure(n: int) -> dict[str, Any]:
    print(n, figures := run(Job(str(n), [sys.executable, __file__, n])), flush=True)
    return figures


def main() -> None:
    found = run_each("large_study", measure, [{"n": 100_000}, {"n": 1_000_000}], jobs=1)
    rows = [
        [
            f"{x.n:,}",
            f"{x.warm:,.0f} s",
            f"{x.warm / found['warm'][0]:.1f}",
            f"{x.updates:.0f}",
            f"{x.host:.1%}",
            f"{x.megabytes:,.0f} MB",
        ]
        for x in found.itertuples()
    ]
    header = ["Subjects", "Warm", "Ratio", "Updates", "The host's share", "Peak memory"]
    fill(SPEED, {"large_study": markdown(header, rows)})


if __name__ == "__main__":
    one_size(int(sys.argv[1])) if sys.argv[1:] else main()
