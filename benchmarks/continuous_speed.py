"""Time the fits in continuous time against SmoothHazard, nhm and msm, and as the study grows.

python benchmarks/continuous_speed.py            # writes its tables into the pages of speed
python benchmarks/continuous_speed.py --resume   # go on with an interrupted run
"""

import json
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pages import PERFORMANCE, SPEED, fill, markdown
from speed import HERE, WORK, Job, lacking, run

# For each case: what it is, the peer, and its file.
CASES = {
    "weibull": ("Weibull, Paquid", "SmoothHazard", "paquid.csv"),
    "splines": ("Splines that choose their smoothness, Paquid", "SmoothHazard", "paquid.csv"),
    "gompertz": ("Gompertz, cav", "nhm", "cav.csv"),
    "misclassified": ("Constant, with misclassification, cav", "msm", "cav.csv"),
}
GROWING = {
    "smooth": "`fit_smooth`",
    "weibull": "`fit_parametric`, Weibull",
    "misclassified": "`fit_piecewise`, with misclassification",
    "misclassified_smooth": "`fit_smooth`, with misclassification",
}
SIZES = (10_000, 100_000)


def jobs() -> Iterator[Job]:
    public, ours = (
        Path(os.environ.get("JAXMSM_DATA", "")),
        [sys.executable, HERE / "speed_cases.py"],
    )
    for case, (_, package, file) in CASES.items():
        yield Job(f"{case} peer", ["Rscript", HERE / "peers.R", case, public / file], package)
        yield Job(f"{case} ours", [*ours, "continuous", case, public / file])
    for kind in GROWING:
        yield from (Job(f"{kind} {n}", [*ours, "continuous_scale", kind, n]) for n in SIZES)


def write_tables(figures: dict[str, Any]) -> None:
    from speed_page import duration

    peers, growth = [], []
    for case, (title, package, _) in CASES.items():
        if (ours := figures.get(f"{case} ours")) and (peer := figures.get(f"{case} peer")):
            times = [
                duration(ours["first"]),
                duration(ours["warm"]),
                package,
                duration(peer["warm"]),
            ]
            reached = f"{ours['log_likelihood']:.3f}, {peer['log_likelihood']:.3f}"
            peers.append([title, *times, f"{peer['warm'] / ours['warm']:,.0f} times", reached])
    for kind, title in GROWING.items():
        small, large = (figures[f"{kind} {n}"] for n in SIZES)
        times = [duration(small["warm"]), duration(large["warm"])]
        ratio = f"{large['warm'] / small['warm']:.1f}"
        growth.append([title, *times, ratio, f"{large['megabytes']:,.0f} MB"])
    header = ["", "First call", "Warm", "Peer", "Its time", "Faster by", "Log-likelihoods"]
    sizes = [f"{n:,} subjects" for n in SIZES]
    fill(PERFORMANCE, {"continuous": markdown(header, peers)})
    fill(SPEED, {"continuous_growth": markdown(["", *sizes, "Ratio", "Peak memory"], growth)})


def main() -> None:
    WORK.mkdir(parents=True, exist_ok=True)
    draft = WORK / "continuous.json"
    figures = json.loads(draft.read_text()) if "--resume" in sys.argv else {}
    for job in jobs():
        if reason := lacking(job):
            print(f"{job.name}: left out, because {reason}", flush=True)
        elif job.name not in figures:
            figures[job.name] = run(job)
            print(f"{job.name}: {figures[job.name]}", flush=True)
            draft.write_text(json.dumps(figures, indent=1) + "\n")
    write_tables(figures)


if __name__ == "__main__":
    main()
