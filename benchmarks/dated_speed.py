"""Time each non-parametric fit with dated deaths against the same study with deaths at visits.

python benchmarks/dated_speed.py      # run, or resume, and write its table of results/speed.md
"""

import warnings
from functools import partial

from cox_inference import illness_death
from pages import SPEED, fill, markdown
from resuming import run_each
from speed_cases import timed
from speed_page import duration

import jaxmsm

ESTIMATORS = {"fit": jaxmsm.fit, "fit_cox": partial(jaxmsm.fit_cox, covariates="normal")}


def warm_seconds(name: str, n: int, dated: bool) -> float:
    """Give the fastest of up to five calls after a first, which compiles."""
    run = partial(ESTIMATORS[name], *illness_death(n, 1, dated), progress=False)
    if not run().kkt.satisfied:
        raise SystemExit(f"{name} was not certified on {n:,} subjects.")
    times: list[float] = []
    while len(times) < 5 and sum(times) < 20:
        times.append(timed(run)[1])
    return min(times)


def both_designs(name: str, n: int) -> dict[str, float]:
    return {"at_visits": warm_seconds(name, n, False), "dated": warm_seconds(name, n, True)}


def main() -> None:
    warnings.simplefilter("ignore")
    cases = [{"name": name, "n": n} for name in ESTIMATORS for n in (1000, 10_000)]
    found = run_each("dated_speed", both_designs, cases, jobs=1)
    rows = [
        [f"`{name}`", f"{n:,}", duration(at_visits), duration(dated), f"{dated / at_visits:.1f}"]
        for name, n, at_visits, dated in found.itertuples(index=False)
    ]
    text = markdown(["", "Subjects", "Deaths seen at visits", "Deaths dated", "Ratio"], rows)
    print(text)
    fill(SPEED, {"dated_speed": text})


if __name__ == "__main__":
    main()
