"""One case of `first_fit_speed.py`, in a process of its own. It prints "name value" lines.

Usage: python first_fit_cases.py FILE MODEL EXACT FIT...

Each FIT is the name of an estimator and its options in JSON, such as fit_smooth:{"segments": 5}.
"""

import json
import resource
import sys
import time
import warnings

import jax
import pandas as pd

import jaxmsm


def main() -> None:
    path, transitions, exact, *fits = sys.argv[1:]
    table, model = pd.read_csv(path), jaxmsm.Model(transitions, exact=json.loads(exact))
    jax.devices()
    warnings.simplefilter("ignore")
    for number, (name, _, options) in enumerate(fit.partition(":") for fit in fits):
        function, started = getattr(jaxmsm, name), time.perf_counter()
        fit = function(table, model, **json.loads(options or "{}"))
        print(f"fit{number}", time.perf_counter() - started)
        if not fit.converged:
            raise SystemExit(f"{name} did not converge.")
    print("megabytes", resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)


if __name__ == "__main__":
    main()
