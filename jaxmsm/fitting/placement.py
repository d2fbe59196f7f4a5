"""Where the work on a study's blocks is done: mostly in NumPy, on one device, or on several.

The forward pass is always compiled. The sums around it depend on the formula, so a small study
takes them in NumPy and compiles nothing more. A large study takes them on the device. With several
devices, a block is a stack of one block for each, sharded along its first axis. Every process of a
`jax.distributed` job then holds the whole table, gives its own devices their shards, and receives
all of the small results, so that all take the same steps.
"""

import threading
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from functools import cache, wraps
from numbers import Integral
from typing import TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxmsm.arrays import PyTree, Unchecked
from jaxmsm.core import compiling
from jaxmsm.core.compiling import Device, Kernel
from jaxmsm.fitting.runtime import device_name, in_threads

AXIS = "subjects"
# From so many steps on, compiling the sums takes less time than it saves.
_STEPS_WORTH_COMPILING = 60_000
_USUAL_MEMORY = 16 << 30

Shape = tuple[Hashable, ...]
"""What tells apart the blocks for which a kernel must be compiled again."""

Item = TypeVar("Item")
Result = TypeVar("Result")


class Placement:
    """Runs everything on JAX's default device, from which only small results come back."""

    count = 1
    mesh: Mesh | None = None

    def __init__(self) -> None:
        self.accelerated = compiling.on_accelerator()
        self._compiled: set[tuple[Kernel, Shape]] = set()
        self._compiling = threading.Lock()

    @property
    def name(self) -> str:
        return device_name()

    @property
    def memory(self) -> int:
        """The bytes that a pass may take on an accelerator: a quarter of what JAX has claimed."""
        return _memory_of(compiling.default_device())

    def put(self, tree: PyTree) -> PyTree:
        """Move what the sums read of a block to where they run."""
        return jax.device_put(tree)

    # These move what the forward pass reads of a block, and what all blocks have in common.
    hold = share = put

    def run(self, kernel: Kernel, shape: Shape, shared: PyTree, *of_block: PyTree) -> PyTree:
        """Call a kernel on a block. One thread alone makes the first call for a ``shape``."""
        if self.accelerated or (kernel, shape) in self._compiled:
            return kernel(shared, *of_block)
        with self._compiling:  # Two threads would each compile it.
            found = kernel(shared, *of_block)
        self._compiled.add((kernel, shape))
        return found

    def compute(self, kernel: Kernel, shape: Shape, shared: PyTree, *of_block: PyTree) -> PyTree:
        """Take one of the sums over a block, with the arguments of `run`."""
        return self.run(kernel, shape, shared, *of_block)

    def fetch(self, tree: PyTree) -> PyTree:
        """Bring a block's results to the host."""
        return jax.device_get(tree) if self.accelerated else jax.tree.map(np.asarray, tree)

    def total(self, tree: PyTree) -> PyTree:
        """Bring to the host results that are sums over a block, added over any devices."""
        return self.fetch(tree)

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """Yield the results in order. A CPU works on several at once."""
        return map(function, items) if self.accelerated else in_threads(function, items)


class OnHost(Placement):
    """Only the forward pass is compiled."""

    def put(self, tree: PyTree) -> PyTree:
        return tree

    def run(self, kernel: Kernel, shape: Shape, shared: PyTree, *of_block: PyTree) -> PyTree:
        return jax.tree.map(np.asarray, super().run(kernel, shape[:2], shared, *of_block))

    def compute(self, kernel: Kernel, shape: Shape, shared: PyTree, *of_block: PyTree) -> PyTree:
        return kernel.function(shared, *of_block)

    def fetch(self, tree: PyTree) -> PyTree:
        return tree


class Sharded(Placement):
    """Each device takes one block of every stack."""

    mesh: Mesh

    def __init__(self, devices: Sequence[Device]) -> None:
        self.mesh = Mesh(np.array(devices), (AXIS,))
        self.count = len(devices)
        self.accelerated = devices[0].platform != "cpu"

    @property
    def name(self) -> str:
        return ", ".join(map(device_name, self.mesh.devices))

    @property
    def memory(self) -> int:
        """All processes must make blocks of one shape, so then no device is asked."""
        if self.mesh.is_multi_process:
            return _USUAL_MEMORY // 4
        return min(map(_memory_of, self.mesh.devices))

    def put(self, tree: PyTree) -> PyTree:
        def sharded(array: PyTree) -> PyTree:
            if isinstance(array, jax.Array):
                return array
            sharding = NamedSharding(self.mesh, PartitionSpec(AXIS))
            return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)

        return jax.tree.map(sharded, tree)

    hold = put

    def share(self, tree: PyTree) -> PyTree:
        return jax.device_put(tree, NamedSharding(self.mesh, PartitionSpec()))

    def run(self, kernel: Kernel, shape: Shape, shared: PyTree, *of_block: PyTree) -> PyTree:
        return _on_each_device(kernel, self.mesh)(shared, *self.put(of_block))

    def fetch(self, tree: PyTree) -> PyTree:
        if self.mesh.is_multi_process:
            tree = _gathering(self.mesh)(tree)
        return jax.device_get(tree)

    def total(self, tree: PyTree) -> PyTree:
        return jax.tree.map(lambda each: each.sum(axis=0), self.fetch(tree))

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """All processes must call their kernels in the same order."""
        return map(function, items)


def _memory_of(device: Device) -> int:
    return int((device.memory_stats() or {}).get("bytes_limit", _USUAL_MEMORY)) // 4


def placement_for(n_steps: int) -> Placement:
    """Choose for a study of this size, on JAX's default device."""
    return (
        Placement() if n_steps > _STEPS_WORTH_COMPILING or compiling.on_accelerator() else OnHost()
    )


def as_placement(devices: Unchecked) -> Placement | None:
    """Check the argument ``devices``: a list of JAX's devices, one of them, or their number."""
    if devices is None:
        return None
    if isinstance(devices, Integral) and not isinstance(devices, bool):
        if not 1 <= int(devices) <= jax.device_count():
            raise ValueError(
                f"devices must be from 1 to {jax.device_count()}, which is the number that JAX has "
                f"here, and not {devices}. A fit on one CPU already uses its cores."
            )
        devices = jax.devices()[:devices]
    listed = isinstance(devices, list | tuple | np.ndarray)
    each = list(np.ravel(devices)) if listed else [devices]
    if not each or not all(isinstance(device, jax.Device) for device in each):
        raise ValueError(
            f"devices is a list such as jax.devices(), or their number, and not {devices!r:.80}."
        )
    if len(set(each)) < len(each) or len({device.platform for device in each}) > 1:
        raise ValueError("devices must name each device once, and all must be of one platform.")
    if jax.process_index() not in {device.process_index for device in each}:
        raise ValueError("devices has none of this process's own. Give jax.devices() in every one.")
    return Sharded(each)


def on_shards(function: Callable[..., PyTree], mesh: Mesh) -> Callable[..., PyTree]:
    """Run ``function(shared, stack)`` on every device, which has a part of the stack."""
    whole, split = PartitionSpec(), PartitionSpec(AXIS)
    return jax.shard_map(
        function, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False
    )


@cache
def _on_each_device(kernel: Kernel, mesh: Mesh) -> Kernel:
    def on_one(shared: PyTree, of_block: PyTree) -> PyTree:
        found = kernel.function(shared, *jax.tree.map(lambda stack: stack[0], of_block))
        return jax.tree.map(lambda array: array[None], found)

    @wraps(kernel.function, assigned=("__name__",))
    def on_all(shared: PyTree, *of_block: PyTree) -> PyTree:
        return on_shards(on_one, mesh)(shared, of_block)

    return Kernel(on_all, kernel.settings)


@cache
def _gathering(mesh: Mesh) -> Kernel:
    def gather(tree: PyTree) -> PyTree:
        return jax.lax.with_sharding_constraint(tree, NamedSharding(mesh, PartitionSpec()))

    return Kernel(gather, {})
