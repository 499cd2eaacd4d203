"""Drive sums over tiles from the host: in slices, on every core or device, and interruptibly."""

import functools
from collections.abc import Iterable, Sequence
from concurrent.futures import Future
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxpl._arrays import Count
from jaxpl.families._family import Family
from jaxpl.families._gaussian import GAUSSIAN
from jaxpl.runtime._compile import call, compiled
from jaxpl.runtime._devices import AXIS, SHARDED, default_device, on_mesh
from jaxpl.runtime._progress import Tally
from jaxpl.runtime._remembering import LatestSums
from jaxpl.runtime._threads import in_order, n_workers
from jaxpl.sums import _tile_kernels
from jaxpl.sums._interface import Information, Kernel
from jaxpl.sums._tiles import Pairs, TileSums

# A slice is the work between two chances to show progress or notice Ctrl-C.
_CHUNKS_PER_SLICE = 256
# Below this many Gaussian cells, over all fits, the passes are over before optimising their code would pay.
_QUICK_CELLS = 2**18


def range_total(kernel: Kernel, mesh: Mesh | None, pairs: Pairs, start: Count, stop: Count, *arguments: Any) -> Any:
    """A kernel's sum over a range of chunks. On a mesh each device takes a share of every chunk's tiles."""
    if mesh is None:
        return pairs.partial_total(kernel, start, stop, *arguments)

    def share(own: Pairs, *others: Any) -> Any:
        return jax.lax.psum(own.partial_total(kernel, *others), AXIS)

    whole = PartitionSpec()
    specs = replace(jax.tree.map(lambda _: whole, pairs), tiles=jax.tree.map(lambda _: SHARDED, pairs.tiles))
    sharded = jax.shard_map(
        share, mesh=mesh, in_specs=(specs, *[whole] * (2 + len(arguments))), out_specs=whole, check_vma=False
    )
    return sharded(pairs, start, stop, *arguments)


def placed(pairs: Pairs, mesh: Mesh | None) -> Pairs:
    """On a mesh, every device gets all rows and a share of each chunk's tiles."""
    if mesh is None:
        return jax.device_put(pairs, default_device())
    return on_mesh(replace(pairs, tiles=on_mesh(pairs.tiles, mesh, SHARDED)), mesh, PartitionSpec())


class Passes:
    """`total(kernel, *arguments)` for pair arrays that are sent to the devices once."""

    def __init__(self, pairs: Pairs, devices: Sequence[Any] | None, tally: Tally, n_fits: int) -> None:
        self._tally, likelihood = tally, pairs.layout.likelihood
        self._latest = LatestSums()
        self._n_chunks = int(np.count_nonzero(pairs.tiles.left[:, 0] < len(pairs.blocks) - 1))
        # Every slice returns sums for all PSUs, which must not cost more than its own work.
        scores = pairs.layout.n_psus * pairs.structure.n_parameters
        self._chunks_per_slice = max(_CHUNKS_PER_SLICE, scores * pairs.n_chunks // pairs.work)
        self._quick = n_fits * pairs.tiles.left.size * pairs.blocks.shape[1] ** 2 * likelihood.cost <= _QUICK_CELLS
        self._built_in = likelihood is GAUSSIAN or not isinstance(likelihood, Family)
        self._mesh = None if devices is None else Mesh(np.array(devices), (AXIS,))
        # XLA barely threads a cache-sized chunk, but runs whole slices side by side.
        self._workers = n_workers() if self._mesh is None and default_device().platform == "cpu" else 1
        self._pairs = placed(pairs, self._mesh)

    def _arguments(self, start: int, stop: int, arguments: tuple) -> tuple:
        small = np.array(start, np.int32), np.array(stop, np.int32), *arguments
        return self._pairs, *(small if self._mesh is None else on_mesh(small, self._mesh, PartitionSpec()))

    def prepare(self, kernel: Kernel, *arguments: Any) -> Future:
        """Start compiling a kernel that will be needed."""
        return compiled(
            range_total, (kernel, self._mesh), self._arguments(0, 0, arguments), self._quick, self._built_in
        )

    def __call__(self, kernel: Kernel, *arguments: Any) -> Any:
        return self._latest.or_new(self._sum, kernel, *arguments)

    def _sum(self, kernel: Kernel, *arguments: Any) -> Any:
        executable, workers = self.prepare(kernel, *arguments).result(), self._workers
        n_slices = min(-(-self._n_chunks // (self._chunks_per_slice * workers)) * workers, self._n_chunks)
        edges = np.linspace(0, self._n_chunks, n_slices + 1).astype(int)

        def one_slice(index: int) -> Any:
            return call(executable, *self._arguments(edges[index], edges[index + 1], arguments))

        parts = in_order(one_slice, range(n_slices)) if workers > 1 else map(one_slice, range(n_slices))
        sums = None
        for part in self._tally.one_pass(parts, n_slices):
            sums = part if sums is None else jax.tree.map(np.add, sums, part)
        return sums


def tile_sums(
    pairs: Pairs, informations: Iterable[Information], devices: Sequence[Any] | None, tally: Tally, n_fits: int
) -> TileSums:
    passes = functools.partial(Passes, devices=devices, tally=tally, n_fits=n_fits)
    sums, kernels = TileSums(pairs, passes), _tile_kernels
    needed: list[Kernel] = [getattr(kernels, f"{kind}_information") for kind in informations]
    if needed and pairs.layout.likelihood is GAUSSIAN:
        needed = [kernels.variance_information, kernels.gram, *(k for k in needed if k is kernels.observed_information)]
        needed += [] if sums.sums_scores else [kernels.variance_gradient]
    elif needed and not sums.sums_scores:
        needed.insert(0, kernels.gradient)
    assert isinstance(sums.total, Passes)
    by_urgency: list[Any] = [*needed[:1], kernels.psu_scores, *needed[1:]] if needed else []
    for kernel in by_urgency:
        sums.total.prepare(kernel, np.zeros(pairs.structure.n_parameters))
    return sums
