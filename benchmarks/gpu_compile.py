"""Compile one gradient for an H100, and count its launches, its waits for the host and its bytes.

    pip install --no-deps jax-cuda13-plugin jax-cuda13-pjrt    # of JAX's own version
    python benchmarks/gpu_compile.py                           # writes a table of results/speed.md

It needs CUDA's ptxas, and no card. Nothing runs on a GPU, so it says nothing of one's speed. The
kernels are those that a fit would call on an accelerator. Batched Cox passes are also timed, on
the CPU.
"""

import math
import re
import warnings
from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any, NamedTuple
from unittest.mock import patch

import jax
import numpy as np
from jax.experimental import topologies
from pages import SPEED, fill, markdown
from speed_cases import DYING, dying_study, timed

import jaxmsm
from jaxmsm.core import compiling
from jaxmsm.fitting.runtime import numerics
from jaxmsm.nonparametric.side_by_side import batched
from jaxmsm.results.at_maximum import fitted_point
from jaxmsm.results.subjects import data_of

# NVIDIA's figures for the H100 SXM, in the fields that XLA's compiler reads.
H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 79 << 30,
    "memory_bandwidth": 3350 * 10**9,
    "l2_cache_size": 50 << 20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 1 << 16,
    "registers_per_core_limit": 1 << 16,
    "shared_memory_per_block": 48 << 10,
    "shared_memory_per_block_optin": 227 << 10,
    "shared_memory_per_core": 228 << 10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{major: 9}",
}
# Instructions that only name memory.
FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all"}
Call = tuple[compiling.Kernel, tuple[Any, ...]]


class Instruction(NamedTuple):
    size: int
    operation: str
    operands: list[str]
    rest: str


def card() -> Any:
    fields = " ".join(f"{name}: {value}" for name, value in H100.items())
    versions = "dnn_version_info {major: 9} runtime_version {major: 13}"
    config = f'platform_name: "CUDA" gpu_device_info {{{fields}}} {versions}'
    found = topologies.get_topology_desc("", "cuda", target_config=config, topology="1x1x1")
    return jax.sharding.SingleDeviceSharding(found.devices[0])


def parse(body: str) -> dict[str, Instruction]:
    """Read a computation of XLA's compiled text. The last instruction is its result."""
    found = {}
    for name, shapes, operation, operands, rest in re.findall(
        r"%([\w.-]+) = (.*?) ([a-z][a-z-]*)\(([^)\n]*)\)(.*)", body
    ):
        size = sum(
            int(bits or 8) // 8 * math.prod(map(int, re.findall(r"\d+", lengths)))
            for bits, lengths in re.findall(r"(?:pred|[a-z]+(\d+))\[([\d,]*)\]", shapes)
        )
        found[name] = Instruction(size, operation, re.findall(r"%([\w.-]+)", operands), rest)
    return found


def count(text: str) -> np.ndarray:
    """Give a module's launches, waits and bytes written, with every turn of its fixed loops.

    A loop of unknown length counts as one turn, and as one wait.
    """
    bodies = re.findall(r"(?ms)^(?:ENTRY )?%([\w.-]+) [^\n]*\{\n(.*?)^\}", text)
    bodies = {name: parse(body) for name, body in bodies}

    def called(each: Instruction) -> list[str]:
        listed = re.findall(r"(?:body|calls|to_apply|_computations?)=(\{[^}]*|\S+)", each.rest)
        return re.findall(r"%([\w.-]+)", " ".join(listed))

    def written(each: Instruction, body: dict[str, Instruction]) -> int:
        if each.operation == "fusion":
            inner = bodies[called(each)[0]]
            return written([*inner.values()][-1], inner)
        if each.operation in ("tuple", "bitcast"):
            return sum(written(body[name], body) for name in each.operands)
        # These two write into an array that is already there.
        update = {"dynamic-update-slice": 1, "scatter": -1}.get(each.operation)
        return each.size if update is None else body[each.operands[update]].size

    def within(name: str) -> np.ndarray:
        total = np.zeros(3, int)
        for each in bodies[name].values():
            turns = re.findall(r'trip_count":\{"n":"(\d+)', each.rest)
            if turns or each.operation == "call":
                total += int(turns[0] if turns else 1) * within(called(each)[0])
            elif each.operation in ("while", "conditional"):
                total += np.max([*map(within, called(each))], axis=0) + np.array([1, 1, 0])
            elif each.operation not in FREE and not each.operation.endswith("-done"):
                total += [1, 0, written(each, bodies[name])]
        return total

    return within(re.findall(r"ENTRY %([\w.-]+)", text)[0])


def cost(calls: list[Call]) -> list[str]:
    target, total = card(), np.zeros(3, int)

    def on_card(value: Any) -> Any:
        return jax.ShapeDtypeStruct(np.shape(value), jax.dtypes.result_type(value), sharding=target)

    for kernel, arguments in calls:
        lowered = jax.jit(kernel.function).lower(*jax.tree.map(on_card, arguments))
        total += count(lowered.compile().as_text())
    return [f"{total[0]:,}", f"{total[1]:,}", f"{total[2] / 1e6:,.0f} MB"]


def calls_of(work: Callable[[], Any]) -> list[Call]:
    calls: list[Call] = []

    def kept(kernel: compiling.Kernel, arguments: tuple[Any, ...]) -> Any:
        calls.append((kernel, arguments))
        return kernel.run(arguments)

    with compiling.calling_through(kept):
        work()
    return calls


def last_pass(work: Callable[[], Any]) -> Call:
    return [call for call in calls_of(work) if call[0].__name__ in ("sweep", "walk")][-1]


def batch_over_one(one: Call) -> float:
    """Give the ratio of the least times of four passes as a batch, and of one, taken in turns."""
    arguments = jax.device_put(one[1])
    runs = lambda: batched(one[0])(*[arguments] * 4), lambda: one[0](*arguments)
    each = [
        [timed(lambda run=run: jax.block_until_ready(run()))[1] for run in runs] for _ in range(30)
    ]
    return float(np.divide(*np.min(each, axis=0)))


def main() -> None:
    jax.config.update("jax_platforms", "cpu")  # Or the plugin would look for a card.
    warnings.simplefilter("ignore", jaxmsm.ConvergenceWarning)
    smooth = jaxmsm.fit_smooth(dying_study(100_000), DYING, covariates="x + z")
    claimed = {"bytes_limit": H100["device_memory_size"] * 3 // 4}
    mock = SimpleNamespace(platform="gpu", id=0, device_kind="gpu", memory_stats=lambda: claimed)
    cox_start = partial(jaxmsm.fit_cox, dying_study(5000), DYING, "x + z", max_iter=0)
    with numerics():
        slower = batch_over_one(last_pass(cox_start))
    with numerics(), patch.object(compiling, "default_device", lambda: mock):
        point = fitted_point(smooth, *data_of(smooth, None))
        gradient = calls_of(lambda: point.likelihood.at(point.vector, matrices=False))
        plain = last_pass(lambda: jaxmsm.fit(dying_study(10_000), DYING, max_iter=1))
        cox = last_pass(cox_start)
        four = batched(cox[0]), (cox[1],) * 4
        costs = {
            "`fit_smooth`, 100,000 subjects, two covariates": cost(gradient),
            "`fit`, 10,000 subjects": cost([plain]),
            "`fit_cox`, 5,000 subjects": cost([cox]),
            "Four of those, batched": cost([four]),
        }
    header = ["One gradient", "Launches", "Waits for the host", "Written"]
    text = markdown(header, ([title, *counts] for title, counts in costs.items()))
    text += f"\n\nOn the CPU, the batch of four takes {slower:.1f} times as long as one pass."
    print(text)
    fill(SPEED, {"gpu": text})


if __name__ == "__main__":
    main()
