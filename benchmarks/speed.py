"""Time jaxmsm and each installed peer on the same data, and rewrite the tables of speed.

    python benchmarks/speed.py                 # everything
    python benchmarks/speed.py --resume        # go on with an interrupted run
    python benchmarks/speed.py --only scale    # the rows whose name has this text; writes nothing
    python benchmarks/speed.py --platform cuda # jaxmsm alone, on a GPU; writes nothing

The peers are the R packages icmstate, icenReg and msm. The public data sets are read from the
folder that JAXMSM_DATA names. Whatever is missing is reported and left out.
"""

import argparse
import json
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

from speed_designs import DEATHS, SIZES

# Linux starts a child's peak memory at its parent's, so this file imports nothing large.
HERE = Path(__file__).resolve().parent
WORK = HERE / "work" / "speed"
TEETH = "1->2, 2->3, 2->4, 3->5, 4->5, 4->7, 5->6, 7->6"
CAV = "1->2, 1->4, 2->1, 2->3, 2->4, 3->2, 3->4"


class Job(NamedTuple):
    name: str
    command: list[Any]
    package: str | None = None


def jobs() -> Iterator[Job]:
    def ours(name: str, *arguments: Any) -> Job:
        return Job(name, [sys.executable, HERE / "speed_cases.py", *arguments])

    def peer(name: str, package: str, *arguments: Any) -> Job:
        return Job(name, ["Rscript", HERE / "peers.R", *arguments], package)

    public = Path(os.environ.get("JAXMSM_DATA", "JAXMSM_DATA"))
    teeth, cav = public / "tandmobiel.csv", public / "cav.csv"
    simulated = HERE.parent / "tests" / "fixtures" / "scenario3_n500.csv"
    for name, path, model in [("teeth", teeth, TEETH), ("n500", simulated, "1->2, 1->3, 2->3")]:
        yield peer(f"{name} icmstate", "icmstate", "icmstate", path, model)
        yield ours(f"{name} em", "panel", path, model, "multinomial")
        yield ours(f"{name} npmle", "panel", path, model, "npmle")
    command = [sys.executable, "-m", "jaxmsm", "fit", teeth, "--model", TEETH, "--starts", 1]
    yield Job("teeth command", [*command, "--out", str(WORK / "out")])
    yield ours("teeth bootstrap", "bootstrap", teeth, TEETH)

    large, small, masses = (WORK / f"{name}.csv" for name in ("large", "small", "masses"))
    for path, n in {large: "100000", small: "10000"}.items():
        subprocess.run(ours("table", "write_one_event", n, path).command, check=True)
    yield peer("event icenReg", "icenReg", "ic_np", large, str(masses))
    yield ours("event icenReg certificate", "certify_masses", large, masses)
    yield ours("event npmle", "one_event", large)
    yield peer("cox icenReg", "icenReg", "ic_sp", small)
    yield ours("cox event", "one_event_cox", small)
    yield peer("cav msm", "msm", "msm", cav, CAV)
    yield ours("cav piecewise", "piecewise", cav, CAV)

    for n in SIZES:
        yield from (ours(f"scale {number} {n}", "scale", number, n) for number in (2, 3, 4))
    yield from (ours(f"nine {deaths}", "nine_states", 130_000, deaths) for deaths in DEATHS)
    for deaths in DEATHS:
        yield from (ours(f"cox {deaths} {n}", "cox", n, deaths) for n in (1000, 10_000))


def lacking(job: Job) -> str | None:
    if job.package is not None:
        probe = ["Rscript", "-e", f'quit(status = !nzchar(system.file(package = "{job.package}")))']
        if not shutil.which("Rscript") or subprocess.run(probe, check=False).returncode:
            return f"the R package {job.package} is not installed"
    absent = [part for part in job.command if isinstance(part, Path) and not part.exists()]
    return f"{absent[0].name} is missing" if absent else None


def run(job: Job) -> dict[str, Any]:
    """Run a whole process with an empty compilation cache, and collect what it prints."""
    with tempfile.TemporaryDirectory() as cache:
        environment = {**os.environ, "XDG_CACHE_HOME": cache, "JAX_COMPILATION_CACHE_DIR": cache}
        started = time.perf_counter()
        command = [str(part) for part in job.command]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as child:
            lines = [line.split() for line in child.stdout]
            _, status, usage = os.wait4(child.pid, 0)
        seconds = time.perf_counter() - started
    if status:
        raise RuntimeError(f"{job.name} failed")
    megabytes = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    figures: dict[str, Any] = {"process": seconds, "megabytes": megabytes}
    if job.name.endswith("command"):
        summary = json.loads((WORK / "out" / "summary.json").read_text())
        lines = [
            ("log_likelihood", summary["log_likelihood"]),
            ("kkt", summary["kkt_max_violation"]),
        ]
    return figures | {name: value if name == "device" else float(value) for name, value in lines}


def machine() -> dict[str, Any]:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    processor = names[0] if names else platform.processor()
    return {"processor": processor, "cores": cores, "jax": version("jax")}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", default="")
    parser.add_argument("--resume", action="store_true")
    parser.add_argument("--platform", help="JAX's name for the device, such as cuda")
    args = parser.parse_args()
    if args.platform:
        # JAX then fails where it has no such device, and does not fall back to the CPU.
        os.environ["JAX_PLATFORMS"] = args.platform
    whole = not (args.only or args.platform)
    WORK.mkdir(parents=True, exist_ok=True)
    draft = WORK / "figures.json"
    figures = json.loads(draft.read_text()) if args.resume else {"machine": machine()}
    for job in jobs():
        if job.name in figures or args.only not in job.name:
            continue
        if args.platform and (job.package or "icenReg" in job.name):
            continue
        if reason := lacking(job):
            print(f"{job.name}: left out, because {reason}", flush=True)
            continue
        figures[job.name] = run(job)
        print(f"{job.name}: {figures[job.name]}", flush=True)
        if whole:
            draft.write_text(json.dumps(figures, indent=1) + "\n")
    if whole:
        from speed_page import write_page

        shutil.copy(draft, HERE / "results" / "speed.json")
        write_page(figures)


if __name__ == "__main__":
    main()
